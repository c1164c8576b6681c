"""What the messages about learners, folds and designs offer does work. Any warning that remains is an error here."""

import ast

import numpy as np
import pandas as pd
import pytest
import sklearn
from doubleml.utils import PSProcessorConfig
from messages import refused
from remedies import assert_exact, assert_near, heard, offered
from simulation import assert_same, draw, external, fit, model, one_sided, truth
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier
from study import Study

from doubleml_pce import DefierRatio, Monotonicity, PCEScore, StrataOddsRatio

pytestmark = pytest.mark.filterwarnings("ignore:Code in the outcome")
FRAME = draw(1500, 3)
GAPS = FRAME.assign(b=FRAME["b"].mask(FRAME.index < 150))
TEXT = FRAME.assign(town=np.resize(["Rome", "Oslo"], 1500))
WEIGHTED = FRAME.assign(w=np.resize([0.7, 1.3], 1500))
CLUSTERED = FRAME.assign(g=np.arange(1500) // 25)
LONE_LEVELS = FRAME.assign(town=[f"town {row % 2 if row % 3 else row}" for row in range(1500)])
RARE_LEVELS = FRAME.assign(town=[f"town {row % 500 if row % 3 else 0}" for row in range(1500)])


def search(estimator, cv):
    return GridSearchCV(estimator, {"cv": [GroupKFold(2)]} if hasattr(estimator, "cv") else {"tol": [1e-6]}, cv=cv)


def with_routing(action):
    with sklearn.config_context(enable_metadata_routing=True):
        return action()


NESTED = search(search(LinearRegression(), GroupKFold(2)), GroupKFold(2))
#: The words of the remedy, what provokes them, and what they ask for.
CASES = [
    ("such as LogisticRegression", lambda: fit(FRAME, "glm", LinearRegression()), LogisticRegression()),
    (
        "Wrap it in CalibratedClassifierCV",
        lambda: fit(FRAME, "glm", RidgeClassifier()),
        CalibratedClassifierCV(RidgeClassifier(), cv=2),
    ),
    (
        "Overfitted.*Regularise the learner",
        lambda: fit(FRAME, "glm", DecisionTreeClassifier(), "glm"),
        DecisionTreeClassifier(min_samples_leaf=100),
    ),
    ("Overfitted.*or use 'auto'", lambda: fit(FRAME, "glm", KNeighborsClassifier(2), "glm"), "auto"),
]


@pytest.mark.parametrize(("words", "provoke", "ml_m"), CASES, ids=[case[0] for case in CASES])
def test_another_learner_for_the_propensity(words, provoke, ml_m):
    offered(provoke, words)
    assert_near(fit(FRAME, "glm", ml_m, "glm"))


def outcome(frame, ml_g, **options):
    return lambda: fit(frame, ml_g, "glm", "glm", **options)


FITS = {
    "Use a regressor": (outcome(FRAME, LogisticRegression()), outcome(FRAME, LinearRegression())),
    "takes no sample_weight.*'auto'": (
        outcome(WEIGHTED, KNeighborsRegressor(), weights_col="w"),
        outcome(WEIGHTED, "auto", weights_col="w"),
    ),
    "Use n_folds=5": (outcome(FRAME, "gam", n_folds=1), outcome(FRAME, "gam", n_folds=5)),
    "one fold.*or 'glm'": (outcome(FRAME, "gam", n_folds=1), outcome(FRAME, "glm", n_folds=1)),
    "Name them in cluster_cols": (
        outcome(FRAME, search(LinearRegression(), GroupKFold(2))),
        outcome(CLUSTERED, search(LinearRegression(), GroupKFold(2)), cluster_cols="g"),
    ),
    "or use KFold": (
        outcome(FRAME, search(LinearRegression(), GroupKFold(2))),
        outcome(FRAME, search(LinearRegression(), KFold(2))),
    ),
    "enable_metadata_routing=True": (
        outcome(CLUSTERED, NESTED, cluster_cols="g"),
        lambda: with_routing(outcome(CLUSTERED, NESTED, cluster_cols="g")),
    ),
    "leave it out of x_cols": (
        lambda: fit(LONE_LEVELS, "glm", "auto", "auto"),
        outcome(LONE_LEVELS, "glm", x_cols=["a", "b"]),
    ),
    "leave horizon out": (outcome(FRAME, "glm", horizon=3), outcome(FRAME, "glm")),
    "leave calibration_method out": (
        outcome(WEIGHTED, "glm", weights_col="w", ps_processor_config=PSProcessorConfig(calibration_method="isotonic")),
        outcome(WEIGHTED, "glm", weights_col="w"),
    ),
}


@pytest.mark.parametrize("words", FITS)
def test_another_setting(words):
    provoke, follow = FITS[words]
    offered(provoke, words)
    assert_near(follow())


def test_overfitted_probabilities_do_not_refute_monotonicity():
    with refused("overfitted"):
        fit(RARE_LEVELS, "glm", "glm", "glm")
    assert_near(fit(RARE_LEVELS, "auto", "auto", "auto"))


def test_the_most_folds_that_two_cluster_variables_allow():
    frame = FRAME.assign(g=np.arange(1500) % 4, h=np.arange(1500) % 3)
    crossed = {"cluster_cols": ["g", "h"], "table_accept": ["numbered_within"]}
    most = int(offered(outcome(frame, "glm", n_folds=5, **crossed), r"really are only (\d+)"))
    assert len(fit(frame, n_folds=most, **crossed).smpls[0]) == 9


def test_folds_that_overlap_are_drawn_anew():
    pce = model(FRAME)
    rows = np.arange(1500)
    offered(lambda: pce.set_sample_splitting([(rows, rows[:750]), (rows, rows[750:])]), "draw_sample_splitting")
    assert_near(pce.draw_sample_splitting().fit(audit=False))


def test_several_arms_with_a_propensity_column():
    study = Study("arms")
    frame, options = study.observed()
    offered(lambda: model(frame.assign(p=0.3), propensity_col="p", **options), "Leave propensity_col out")
    control = np.where(frame["x"] == 0, 0.5, 0.25)
    chances = {0: control, 1: 0.75 - control, 2: 0.25}
    assert_exact(study, fit(frame, "glm", chances, "glm", n_folds=1, **options))


def test_external_predictions_of_a_known_probability_are_left_out():
    predictions = external(fit(FRAME))
    pce = model(FRAME, "glm", 0.5, "glm")
    offered(lambda: pce.fit(external_predictions=predictions), "ml_m is fixed by the design.*Leave them out")
    del predictions["z"]["ml_m"]
    assert_same(pce.fit(external_predictions=predictions, audit=False), fit(FRAME, "glm", 0.5, "glm"))


def test_the_largest_possible_horizon_is_possible():
    rng = np.random.default_rng(0)
    time = rng.exponential(4, 1500)
    end = np.where(FRAME["z"] == 1, 3.0, 2.5)
    frame = FRAME.assign(y=np.minimum(time, end), event=1 * (time <= end))
    options = {"event_col": "event", "ml_c": "glm", "n_bins": 4}
    horizon = float(offered(outcome(frame, "glm", horizon=4, **options), r"largest possible horizon is ([\d.]+),"))
    assert_near(fit(frame, horizon=horizon, **options), 0)


@pytest.mark.parametrize("strata", [None, ["compliers"]])
def test_the_opposite_monotonicity(strata):
    frame = FRAME.assign(s=1 - FRAME["s"])
    text = heard(outcome(frame, "glm", strata=strata))
    assert 'Use score=PCEScore(Monotonicity("decreasing"))' in text
    assert ("with strata=None" in text) == (strata is not None)
    pce = fit(frame, score=PCEScore(Monotonicity("decreasing")), strata=["defiers", "always_takers", "never_takers"])
    assert_near(pce)


def test_one_sided_data_name_the_models_that_they_allow():
    study = Study("one-sided")
    frame, options = study.observed()
    mirrored = frame.assign(s=1 - frame["s"])
    offered(lambda: model(mirrored, **options), r"Use score=PCEScore\(Monotonicity\('decreasing'\)\)")
    offered(lambda: model(mirrored, score=PCEScore(DefierRatio(2)), **options), "only admissible value is np.inf")
    offered(lambda: DefierRatio(1), "try StrataOddsRatio")
    expected = sorted(study.model().fit().coef)
    for assumption in (Monotonicity("decreasing"), DefierRatio(np.inf), StrataOddsRatio(2)):
        pce = fit(mirrored, n_folds=1, score=PCEScore(assumption), **options)
        np.testing.assert_allclose(sorted(pce.coef), expected, atol=1e-6)


def test_an_outcome_that_looks_truncated():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["s"] == 1, 0))
    strata = ast.literal_eval(offered(lambda: model(frame), r"pass strata=(\[.*\])"))
    assert_near(fit(frame, strata=strata), truth()[2])
    frame = one_sided(FRAME)
    text = heard(lambda: model(frame.assign(y=frame["y"].where(frame["s"] == 1, 0))))
    assert "no effect can be estimated" in text
    assert "always_takers" not in text


def test_small_pairs_are_pooled_only_if_the_pool_is_large():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=3000)
    before = rng.integers(3, size=3000)
    rises = (before == 0) & (rng.random(3000) < 0.7)
    frame = pd.DataFrame({"z": z, "s": before + z * rises, "a": rng.normal(size=3000)})
    frame["y"] = frame["s"] + rng.normal(size=3000)
    options = {"s_levels": [0, 1, 2]}
    strata = ast.literal_eval(offered(outcome(frame, "glm", **options), r"Pool the pairs with strata=(\[.*?\])"))
    assert_near(fit(frame, strata=strata, **options), 1)
    text = heard(outcome(frame.assign(s=before), "glm", **options))
    assert "Small stratum" in text
    assert "Pool" not in text
