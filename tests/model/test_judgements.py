"""The model's refusals: each fires on its cause, is silent without it, and offers what leads to the right number."""

import re

import numpy as np
import pandas as pd
import pytest
from doubleml.utils import PSProcessorConfig
from messages import codes, refused, warned
from remedies import assert_near
from scipy.special import expit
from simulation import fit, model, timed, timed_fit
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, Monotonicity, PCEScore


def study(chance, n=1500, seed=0):
    """Taking part adds 1, and 3 more for the neediest third. ``chance`` gives that of treatment from the need."""
    rng = np.random.default_rng(seed)
    need = rng.normal(size=n)
    z = 1 * (rng.random(n) < chance(need))
    s = z * (rng.random(n) < 0.7)
    y = need + s * (1 + 3 * (need > 0.4)) + rng.normal(size=n)
    return pd.DataFrame({"need": need, "top": 1 * (need > 0.4), "z": z, "s": s, "y": y})


def offered(caught, frame, **roles):
    """Run the first line that a refusal offers."""
    line = re.search("`(.*?)`", str(caught.value))[1]
    data = DoubleMLPCEData(frame, "y", "z", "s", **roles)
    return eval(line, {"data": data, "DoubleMLPCE": DoubleMLPCE, "PCEScore": PCEScore, "Monotonicity": Monotonicity})


@pytest.mark.parametrize(("of_neediest", "population"), [(1, "overlap"), (0, "treated")])
def test_people_who_are_never_in_an_arm(of_neediest, population):
    frame = study(lambda need: np.where(need > 0.4, of_neediest, 0.5))
    with refused("extrapolation", naming=["z", "need"]) as caught:
        fit(frame, strata="compliers")
    assert f'.fit().target("{population}")' in str(caught.value)
    found = offered(caught, frame)
    assert list(found.summary.index) == ["compliers"]
    assert_near(found, 1)
    assert_near(fit(frame[frame["top"] == 0], x_cols=["need"]), [1, 0])


def test_the_offered_call_keeps_the_assumptions():
    frame = study(lambda need: np.where(need > 0.4, 1, 0.5))
    frame["s"] = 1 - frame["s"]
    with refused("extrapolation") as caught:
        fit(frame, score=PCEScore(Monotonicity("decreasing")), strata=["defiers"])
    assert_near(offered(caught, frame), 1)


def test_a_void_that_no_single_covariate_marks_and_one_in_a_factor():
    frame = study(lambda need: 0.5)
    frame["other"] = np.random.default_rng(1).normal(size=len(frame))
    kept = frame[(frame["z"] == 0) | (frame["need"] + frame["other"] < 0.5)]
    with refused("extrapolation"):
        fit(kept, x_cols=["need", "other"])
    frame["ward"] = np.where((frame["z"] == 0) & (frame.index % 3 == 0), "closed", "open")
    with refused("extrapolation", naming="ward"):
        fit(frame)


def test_what_was_accepted_is_listed():
    pce = fit(study(lambda need: np.where(need > 0.4, 1, 0.5), 600), accept=["extrapolation"], strata="compliers")
    assert codes(pce.notes) == ["extrapolation"]
    for text in (str(pce), pce.report()):
        assert "Refusals overruled by accept: extrapolation" in text
    with refused("bad_argument"):
        model(study(lambda need: 0.5), accept=["missing_code"])
    with refused("wrong_type"):
        model(study(lambda need: 0.5), accept=True)


@pytest.mark.filterwarnings("ignore:One row dominates")
@pytest.mark.parametrize("chance", [lambda need: expit(1.5 * need), lambda need: 0.04 * np.exp(0.5 * need)])
def test_an_arm_that_is_merely_rare_is_not_refused(chance):
    for seed in range(5):
        fit(study(chance, seed=seed), x_cols=["need"], strata="compliers")


@pytest.mark.filterwarnings("ignore:Overfitted")
def test_clusters_that_were_assigned_together_are_neither_a_void_nor_a_mismatch():
    frame = study(lambda need: 0.5, 2000).assign(g=np.arange(2000) // 50)
    z = 1 * ((frame["g"] % 2 == 0) | (frame["g"] > 33))
    frame = frame.assign(z=z, s=z * (frame.index % 3 > 0), size=frame["g"])
    fit(frame, cluster_cols="g", x_cols=["need", "size"], strata="compliers")
    model(frame, "glm", 0.5, "glm", cluster_cols="g", x_cols=["need"])


@pytest.mark.filterwarnings("ignore:One row dominates")
def test_a_group_with_a_handful_in_an_arm_or_seen_gets_a_note():
    frame = study(lambda need: 0.5, 3000)
    handful = frame.query("top == 1 and s == 1").index[:3]
    is_kept = (frame["top"] == 0) | (frame["z"] == 0) | frame.index.isin(handful)
    options = {"x_cols": ["top"], "strata": "compliers", "n_folds": 1}
    with warned("overlap", naming="z"):
        fit(frame[is_kept], **options)
    with warned("rarely_seen", naming="y"):
        fit(frame.assign(y=frame["y"].where(is_kept | (frame["s"] == 0))), attrition="at_random", ml_c="glm", **options)


def test_people_who_are_never_seen():
    frame = study(lambda need: 0.5)
    frame["y"] = frame["y"].mask((frame["z"] == 1) & (frame["top"] == 1))
    options = {"attrition": "at_random", "ml_c": "glm", "x_cols": ["need"]}
    with refused("extrapolation", naming="need"):
        fit(frame, **options)
    assert_near(fit(frame[frame["top"] == 0], **options), [1, 0])


def test_people_who_are_never_followed_to_the_horizon():
    frame = timed(2500, 0, ratio=1)
    cut_short = (frame["a"] > 0.3) & (frame["y"] > 1)
    with refused("extrapolation", naming="a"):
        timed_fit(frame.assign(y=frame["y"].mask(cut_short, 1), event=frame["event"].mask(cut_short, 0)), horizon=2)
    assert_near(timed_fit(frame, horizon=0.9), 0)
    # Nothing is unknown of people who all have the event early.
    timed_fit(frame.assign(y=frame["y"].mask(cut_short, 1), event=frame["event"].mask(cut_short, 1)), horizon=2)


def test_a_probability_that_the_arms_refute():
    frame = study(lambda need: 0.4)
    with refused("sample_ratio_mismatch", naming="z") as caught:
        model(frame, "glm", 0.5, "glm")
    assert codes(offered(caught, frame).notes) == ["sample_ratio_mismatch"]
    assert_near(fit(frame, "glm", 0.4, "glm", strata="compliers").gate("top"), [1, 4])


def test_probabilities_that_are_right_only_on_average():
    frame = study(expit).assign(p=lambda table: expit(table["need"]))
    model(frame, propensity_col="p")
    with refused("sample_ratio_mismatch"):
        model(frame.assign(p=1 - frame["p"]), propensity_col="p")


def test_settings_that_would_be_ignored():
    frame = study(lambda need: 0.5, 300).assign(p=0.5, w=np.resize([0.7, 1.3], 300))
    calibrated = {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic"), "x_cols": ["need"]}
    with refused("ignored_setting", naming="p"):
        model(frame, "glm", "glm", "glm", propensity_col="p")
    with refused("ignored_setting"):
        model(frame, weights_col="w", **calibrated)
    with refused("ignored_setting"):
        model(frame, "glm", 0.5, "glm", **calibrated)


def by_name(estimator, column, remainder="drop"):
    return make_pipeline(make_column_transformer((StandardScaler(), [column]), remainder=remainder), estimator)


def test_a_pipeline_that_drops_the_mediator():
    frame = study(lambda need: 0.5)
    frame["m"] = frame["s"] + np.random.default_rng(1).normal(size=len(frame))
    frame["y"] = frame["need"] + 2 * frame["m"] + np.random.default_rng(2).normal(size=len(frame))

    def mediation(ml_g):
        return fit(frame, ml_g, 0.5, "glm", x_cols=["need"], strata="compliers").mediation("m")

    dropping = by_name(LinearRegression(), "need")
    for ml_g in (dropping, GridSearchCV(dropping, {}, cv=2)):
        with refused("dropped_column", naming="m"):
            mediation(ml_g)
    assert_near(mediation(by_name(LinearRegression(), "need", "passthrough")), [0, 2, 2])
    assert_near(mediation(make_pipeline(SelectKBest(f_regression, k=1), LinearRegression())), [0, 2, 2])


def test_a_pipeline_that_drops_s_or_the_bin_of_time():
    frame = study(lambda need: 0.5, 400)
    doses = frame.assign(s=frame["z"] * np.arange(400) / 400)
    with refused("dropped_column", naming="s"):
        fit(doses, by_name(LinearRegression(), "need"), 0.5, "glm", s_continuous=True)
    with refused("dropped_column", naming="time_bin"):
        timed_fit(timed(600, 0), learners=(by_name(LogisticRegression(), "a"), 0.5, "glm"), horizon=2)
