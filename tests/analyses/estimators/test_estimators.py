"""The six estimators, and the refit bootstrap."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from population import Population
from simulation import draw, external, fit, model, one_sided, truncated
from sklearn.linear_model import LinearRegression

from doubleml_pce import DefierRatio, MeanDifference, Monotonicity, PCEScore
from doubleml_pce.analyses.estimators.comparison import all_estimators
from doubleml_pce.analyses.estimators.refit_bootstrap import refit_bootstrap
from doubleml_pce.crossfit.glm.bootstrap import BatchedGLM

SURVIVORS = {
    None: {"tp-ps", "tp-ps-stabilized", "tp-om", "tp-om-stabilized", "ps-om", "triply-robust"},
    "ml_g": {"tp-ps", "tp-ps-stabilized", "triply-robust"},
    "ml_r": {"tp-om", "tp-om-stabilized", "triply-robust"},
    "ml_m": {"ps-om", "triply-robust"},
}


@pytest.mark.filterwarnings("ignore:Overfitted")
@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
@pytest.mark.parametrize("wrong", SURVIVORS)
def test_each_estimator_is_exact_just_when_its_two_models_are_right(wrong, direction):
    population = Population(direction)
    frame = pd.concat([population.table] * 200, ignore_index=True)
    given = {
        key: (values + np.array([0.1, -0.06, 0.04]) * (1 + i / 5) * (key[:4] == wrong))[frame["x"]]
        for i, (key, values) in enumerate(population.nuisances().items())
    }
    pce = model(frame, weights_col="mass", score=PCEScore(Monotonicity(direction)))
    table = pce.fit(external_predictions={"z": given}).compare_estimators()["coef"]
    exact = {name for name in SURVIVORS[None] if np.allclose(table[name], population.effects(), atol=1e-10)}
    assert exact == SURVIVORS[wrong]


CASES = {
    "one fold": lambda df: fit(df, n_folds=1),
    "repeated splits": lambda df: fit(df, n_rep=2, normalize_ipw=True),
    "weights": lambda df: fit(df.assign(w=np.abs(df["a"]).round(1)), weights_col="w"),
    "clusters": lambda df: fit(draw(800, 0, clusters={"g": 50}), cluster_cols="g"),
    "one-sided": lambda df: fit(one_sided(df), "glm", "randomized", "glm"),
    "truncated": lambda df: fit(truncated(df)),
    "binary": lambda df: fit(draw(800, 0, binary=True).assign(c=["u", "v"] * 400)),
}


@pytest.mark.parametrize("case", CASES)
def test_batched_draws_equal_draws_refitted_one_by_one(df, case):
    pce = CASES[case](df)
    record = pce._results.fit
    assert BatchedGLM.of(record.sample, record.plan) is not None
    fast, slow = (refit_bootstrap(record, all_estimators, 8, None, batch)[0] for batch in (True, False))
    assert len(fast) == 8
    np.testing.assert_allclose(fast, slow, atol=1e-6)
    np.testing.assert_allclose(pce.compare_estimators().loc["triply-robust", "coef"], pce.coef)


def test_the_bootstrap_resamples_clusters():
    pce = fit(draw(2000, 0, clusters={"g": 60}), cluster_cols="g", n_folds=1)
    np.testing.assert_allclose(pce.compare_estimators(400).loc["triply-robust", "std err"], pce.se, rtol=0.15)


@pytest.mark.slow
def test_the_bootstrap_is_seeded_whatever_the_number_of_jobs(df):
    pce = fit(df, LinearRegression(), "glm", "glm")
    pd.testing.assert_frame_equal(pce.compare_estimators(6), pce.compare_estimators(6, n_jobs=2))


class SeesEachRowOnOneSide(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        self.trained_on_ = set(X["a"])
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        assert not self.trained_on_ & set(X["a"])
        return super().predict(X)


def test_copies_of_a_row_stay_in_one_fold(df):
    assert fit(df, SeesEachRowOnOneSide(), "glm", "glm").compare_estimators(4).attrs["failed_draws"] == 0


class FailsOnManyCopies(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        if X["a"].value_counts().max() > 5:
            raise ArithmeticError("too many copies")
        return super().fit(X, y, sample_weight)


class FailsOnce(LinearRegression):
    failures: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        if X["a"].duplicated().any() and not self.failures:
            self.failures.append(True)
            raise ArithmeticError("bad luck")
        return super().fit(X, y, sample_weight)


def test_a_few_failed_draws_are_counted_and_many_are_refused(df):
    with warned("failed_draws"):
        table = fit(df, FailsOnce(), "glm", "glm").compare_estimators(20)
    assert table.attrs["failed_draws"] == 1
    assert np.isfinite(table).all(axis=None)
    with refused("failed_draws") as caught:
        fit(df, FailsOnManyCopies(), "glm", "glm").compare_estimators(20)
    assert "too many copies" in str(caught.value)


def test_refusals(df):
    with refused("not_with_outcome_model"):
        fit(df, score=PCEScore(MeanDifference(0.1))).compare_estimators()
    with refused("not_with_strata_model"):
        fit(df, score=PCEScore(DefierRatio(0.2))).balance()
    with refused("external_not_refitted"):
        model(df).fit(external_predictions=external(fit(df), "ml_m")).compare_estimators(10)
