"""Confounding that no learner has a term for, judged against the estimate that the true nuisances give."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulation import assert_same, draw, fit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.crossfit import predict
from doubleml_pce.crossfit.undersmoothing import learning, part

pytestmark = pytest.mark.slow

COVARIATES = [*"abcd", "ward", "before", "after"]
CONFOUNDERS = {
    "code": lambda x, rng: rng.normal(size=x["ward"].max() + 1)[x["ward"]],
    "slope by code": lambda x, rng: rng.normal(size=x["ward"].max() + 1)[x["ward"] % 20] * x["a"],
    "step by code": lambda x, rng: rng.normal(size=x["ward"].max() + 1)[x["ward"] % 20] * (x["a"] > 0.3),
    "product of three": lambda x, rng: x["a"] * x["b"] * x["c"],
    "change": lambda x, rng: x["after"] - x["before"],
    "index": lambda x, rng: np.cos(x["a"] + x["b"] - x["c"]),
    "rule": lambda x, rng: (x["a"] > 0.3) ^ (x["b"] > -0.3) ^ (x["c"] > 0),
}


def study(kind, seed=0, n=2000, n_wards=40, randomized=False):
    """Return a table in which taking the treatment adds 1, and its true nuisances."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    x = x.assign(ward=rng.integers(n_wards, size=n), before=rng.normal(80, 15, n))
    x["after"] = x["before"] + rng.normal(0, 0.5, n)
    values = np.asarray(CONFOUNDERS[kind](x, rng), dtype=float)
    confounder = np.clip((values - values.mean()) / values.std(), -2.5, 2.5)
    true = {
        "ml_m": np.full(n, 0.5) if randomized else expit(0.8 * confounder),
        "ml_r1": expit(0.5 + confounder) if randomized else np.full(n, 0.7),
        "ml_g00": confounder,
        "ml_g10": confounder,
        "ml_g11": confounder + 1,
    }
    z = rng.binomial(1, true["ml_m"])
    s = z * rng.binomial(1, true["ml_r1"])
    return x.assign(z=z, s=s, y=confounder + s + rng.normal(size=n), confounder=confounder), true


def default(frame, **options):
    return DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s", COVARIATES), random_state=0, **options)


def distance(pce, frame, true):
    """Return by how many standard errors the compliers' effect lies above the ideal one."""
    ideal = default(frame).fit(external_predictions={"z": true}, audit=False)
    assert pce.se[0] < 1.5 * ideal.se[0]
    return (pce.coef[0] - ideal.coef[0]) / pce.se[0]


def switch_off(monkeypatch):
    monkeypatch.setattr(predict, "undersmoothed", lambda sample, plan, fitted, keys: fitted)


@pytest.fixture(scope="module")
def coded():
    frame, true = study("code")
    return frame, true, default(frame).fit(store_models=True)


@pytest.mark.parametrize("kind", CONFOUNDERS)
def test_the_default_stays_near_the_ideal(kind):
    studies = [study(kind, seed, 3000) for seed in range(2)]
    assert abs(np.mean([distance(default(frame).fit(), frame, true) for frame, true in studies])) < 1.25


def test_it_is_this_step_that_adjusts_for_a_code(coded, monkeypatch):
    frame, true, pce = coded
    assert abs(distance(pce, frame, true)) < 1
    switch_off(monkeypatch)
    assert distance(default(frame).fit(audit=False), frame, true) > 2


def test_a_confounder_that_acts_only_through_s_is_adjusted_for():
    frame, true = study("code", randomized=True)
    assert abs(distance(default(frame, ml_m=0.5).fit(), frame, true)) < 1


def test_stored_models_give_the_corrected_predictions(coded):
    frame, _, pce = coded
    pce = pickle.loads(pickle.dumps(pce))
    for fold, (_, test) in enumerate(pce.smpls[0]):
        x = frame[COVARIATES].iloc[test]
        outcome, propensity = (pce.models[key]["z"][0][fold] for key in ("ml_g11", "ml_m"))
        np.testing.assert_allclose(outcome.predict(x), pce.predictions["ml_g11"][test, 0, 0], atol=1e-5)
        np.testing.assert_allclose(propensity.predict_proba(x)[:, 1], pce.predictions["ml_m"][test, 0, 0], atol=1e-5)


def test_the_choice_of_strata_changes_no_correction(coded):
    frame, _, pce = coded
    assert default(frame, strata="compliers").fit().coef[0] == pytest.approx(pce.coef[0], rel=1e-9)


def test_refitted_outcome_models_are_corrected_too(coded):
    _, _, pce = coded
    for result, truth in [(pce.quantiles([0.5]), 1), (pce.outcomes(["confounder"]), 0)]:
        assert abs(result.coef[0] - truth) < max(2.5 * result.se[0], 0.01)


def test_hazards_that_are_fitted_again_are_those_of_the_fit():
    frame, _ = study("code", n=1200)
    rng = np.random.default_rng(1)
    time = rng.exponential(np.exp(frame["confounder"]))
    lost = rng.exponential(3, len(frame))
    frame = frame.assign(y=np.minimum(time, lost), event=time <= lost)
    data = DoubleMLPCEData(frame, "y", "z", "s", ["a", "ward"], event_col="event")
    pce = DoubleMLPCE(data, horizon=1, n_bins=4, measure="risk", n_folds=3, random_state=0).fit()
    assert (np.abs(pce.coef) < 2.5 * pce.se).all()
    np.testing.assert_allclose(pce.survival([1]).coef, -pce.coef, atol=1e-9)


def test_a_table_on_dask_is_corrected_as_in_memory():
    frame, _ = study("code", n=1000)
    in_memory = default(frame, n_folds=2).fit()
    with dask.config.set({"scheduler": "synchronous", "doubleml_pce.collect_bytes": "1 B"}):
        assert_same(default(dd.from_pandas(frame, npartitions=3), n_folds=2).fit(), in_memory, rtol=1e-5)


@pytest.mark.parametrize(("kind", "n_wards"), [("product of three", 40), ("code", 800)])
def test_a_long_table_is_corrected_from_some_of_its_rows(kind, n_wards, monkeypatch):
    """Many codes need more rows than the limit, and get them."""
    monkeypatch.setattr(part, "MOST_ROWS", 5000)
    monkeypatch.setattr(learning, "SEARCH_ROWS", 2500)
    frame, true = study(kind, n=10_000, n_wards=n_wards)
    assert abs(distance(default(frame).fit(), frame, true)) < 1.5


def test_an_easy_study_is_hardly_changed(monkeypatch):
    frame = draw(1000, 0)
    corrected = fit(frame, *["auto"] * 3, n_folds=5)
    switch_off(monkeypatch)
    plain = fit(frame, *["auto"] * 3, n_folds=5)
    np.testing.assert_allclose(corrected.se, plain.se, rtol=0.05)
    assert (np.abs(corrected.coef - plain.coef) < 0.5 * plain.se).all()


@pytest.mark.filterwarnings("ignore:Identifier", "ignore:Unseen levels")
@pytest.mark.parametrize("rows_per_level", [1, 2])
def test_a_factor_whose_levels_hardly_repeat_can_be_fitted(rows_per_level):
    for seed in range(3):
        frame = draw(400, seed).assign(name=[f"no. {row // rows_per_level}" for row in range(400)])
        pce = fit(frame, *["auto"] * 3)
        assert (np.abs(pce.coef - fit(frame.drop(columns="name")).coef) < 2 * pce.se).all()
