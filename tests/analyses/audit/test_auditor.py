"""The audit of the results that are asked for after a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulation import draw, fit, model
from study import Study

from doubleml_pce import PCEWarning
from doubleml_pce.analyses import fitted as results
from doubleml_pce.analyses.audit import rival
from doubleml_pce.analyses.audit.overall import Audit
from doubleml_pce.learners import AutoRegressor

pytestmark = pytest.mark.slow

TRIAL = ("glm", 0.5, "glm")


def small_group(n, seed=0, sign=1):
    """In 3 % of the rows, take-up and the outcome rise with x. The compliers' effect is 1 everywhere."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    group = rng.binomial(1, 0.03, n)
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, expit(0.4 + 2 * group * x))
    return pd.DataFrame({"x": x, "group": group, "z": z, "s": s, "y": s + sign * 1.2 * group * x + rng.normal(size=n)})


def test_a_misled_group_gets_the_stacks_result():
    frame = small_group(6000)
    # The group's slopes have the opposite signs in as many other rows, so the overall effect is right.
    other = small_group(6000, seed=1, sign=-1).assign(group=lambda table: 2 * table["group"])
    frame = pd.concat([frame, other], ignore_index=True)
    pce = model(frame, *TRIAL, strata="compliers").fit()
    assert not pce.learner_audit["flagged"].any()
    with pytest.warns(PCEWarning, match=r"Unreliable learner.*\('compliers', 1\) from 1\.\d+") as caught:
        groups = pce.gate("group")
    assert groups.notes == (str(caught[0].message),)
    assert (np.abs(groups.coef - 1) < 2.5 * groups.se).all()
    own = fit(frame, *TRIAL, strata="compliers").gate("group")
    assert (np.abs(own.coef - 1) > 2.5 * own.se).any()


def test_a_projection_is_audited_also_after_storing_and_on_a_long_table(monkeypatch):
    monkeypatch.setattr(rival, "MOST_ROWS", 6000)
    monkeypatch.setattr(results, "audit", Audit)
    pce = pickle.loads(pickle.dumps(model(small_group(18_000), *TRIAL, strata="compliers").fit()))
    with pytest.warns(PCEWarning, match="Unreliable learner.*'group'"):
        predicted = pce.cate("group").predict({"group": [1]})
    assert predicted.notes
    assert abs(predicted.coef[0] - 1) < 2.5 * predicted.se[0]


def test_misled_mediation_gets_the_stacks_result():
    rng = np.random.default_rng(1)
    frame = small_group(3000)
    frame["m"] = 0.5 * frame["s"] + (1 + 0.4 * frame["s"]) * rng.normal(size=3000)
    frame["y"] = frame["x"] + 0.5 * frame["m"] ** 2 + rng.normal(size=3000)
    pce = model(frame, *TRIAL, strata="compliers", x_cols=["x"]).fit()
    with pytest.warns(PCEWarning, match="Unreliable learner.*direct"):
        direct = pce.mediation("m", ml_nested="glm").summary.loc[("compliers", "direct")]
    assert abs(direct["coef"]) < 2.5 * direct["std err"]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda pce: pce.transformed(np.abs),
        lambda pce: pce.distribution(np.linspace(-3, 3, 9)),
        lambda pce: pce.quantiles([0.9]),
    ],
    ids=["transformed", "distribution", "quantiles"],
)
def test_a_spread_that_the_learner_misses_gets_the_stacks_result(analysis):
    """The mean is flat, so the effects pass. Take-up and the outcome's spread rise with the same square."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    driver = np.minimum(x**2, 3) - 1
    z = rng.binomial(1, 0.5, 4000)
    s = z * rng.binomial(1, expit(0.3 + 1.2 * driver))
    frame = pd.DataFrame({"x": x, "z": z, "s": s, "y": rng.normal(size=4000) * np.exp(0.5 * driver)})
    pce = model(frame, *TRIAL, strata="never_takers").fit()
    with pytest.warns(PCEWarning, match="Unreliable learner: this result is that of your learners stacked"):
        result = analysis(pce)
    assert (np.abs(result.coef) < 3 * result.se).all()


def test_a_learner_that_misleads_in_another_table_gets_the_stacks_result():
    """The effect is the square of x. A line misses it alike in both arms, which only matters for other people."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    z = rng.binomial(1, 0.5, 3000)
    s = z * rng.binomial(1, 0.7, 3000)
    frame = pd.DataFrame({"x": x, "z": z, "s": s, "y": 0.5 * s * x**2 + 2 * rng.normal(size=3000)})
    others = pd.DataFrame({"x": rng.normal(0, 0.3, 1000)})
    pce = model(frame, *TRIAL, strata="compliers").fit(store_models=True)
    with pytest.warns(PCEWarning, match="Unreliable learner.*changes it for compliers"):
        found = pce.target(others)
    assert abs(found.coef[0] - 0.5 * 0.3**2) < 2.5 * found.se[0]


@pytest.mark.filterwarnings("ignore:Small stratum", "ignore:Code in the outcome", "ignore:Immortal time")
@pytest.mark.parametrize("design", ["truncation", "attrition", "censoring", "levels", "arms", "clusters"])
def test_another_table_passes_with_right_learners_in_every_design(design):
    pce = Study(design).model(n_folds=5).fit(store_models=True)
    assert not pce.target(pd.DataFrame({"x": np.arange(300) % 3 // 2}), ml_t="glm").notes


def test_right_learners_pass_in_silence():
    frame = draw(1500, 0, clusters={"g": 100})
    pce = model(frame, cluster_cols="g").fit()
    found = [pce.gate(np.arange(1500) % 4), pce.cate("b").estimates, pce.transformed(np.negative)]
    assert not any(result.notes for result in found)


@pytest.mark.filterwarnings("ignore:Small stratum", "ignore:Immortal time")
@pytest.mark.parametrize("most_rows", [20_000, 8_000])
def test_curves_of_censored_times_in_several_arms_pass(most_rows, monkeypatch):
    monkeypatch.setattr(rival, "MOST_ROWS", most_rows)
    pce = Study("censoring", "arms").model(n_folds=2, strata="compliers").fit()
    found = [pce.survival([3, 5], arm=1), pce.incidence([4], cause=2), pce.gate("x")]
    assert not any(result.notes for result in found)
    assert pce.plot_survival()[0].axes


def test_nothing_is_audited_without_the_audit_and_a_failure_is_said(df, monkeypatch):
    audited = model(df).fit()
    monkeypatch.setattr(AutoRegressor, "_train", lambda *args: 1 / 0)
    assert not fit(df).transformed(np.negative).notes
    with pytest.warns(PCEWarning, match="Audit failed.*ZeroDivisionError"):
        np.testing.assert_allclose(audited.transformed(np.negative).coef, -audited.coef)
