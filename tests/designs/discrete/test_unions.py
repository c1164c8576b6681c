"""Unions of strata, by exact sums over a discrete population."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from population import OUTCOME_MODELS, STRATA_MODELS, TYPES, Population
from simulation import assert_same, fit, model, one_sided, truncated

from doubleml_pce import MeanDifference, Monotonicity, PCEScore

UNIONS = ["*->1", "*->0", "0->*", "1->*", "*->*"]


def covers(union, stratum):
    before, after = union.split("->")
    s1, s0 = TYPES[stratum]
    return before in ("*", str(s0)) and after in ("*", str(s1))


@pytest.mark.parametrize("case", list(product(STRATA_MODELS, OUTCOME_MODELS)), ids=str)
def test_a_union_is_the_sum_of_its_strata_under_every_assumption(case):
    population = Population(*case)
    frame = pd.concat([population.table] * 200, ignore_index=True).astype({"x": "category"})
    score = PCEScore(*population.assumptions(frame["x"].to_numpy(dtype=int)))
    pce = fit(frame, score=score, strata=UNIONS, weights_col="mass", n_folds=1)
    shares = np.array([[covers(union, stratum) for stratum in population.e] for union in UNIONS]) * population.shares()
    np.testing.assert_allclose(pce.coef, shares @ population.effects() / shares.sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(pce.shares.summary.loc[UNIONS, "coef"], shares.sum(axis=1), atol=1e-8)


def test_everyone_is_the_average_effect_whatever_the_outcome_model(df):
    pce = fit(df, strata=["*->*"], n_rep=2)
    ate = pce.late().summary.loc["ate"]
    np.testing.assert_allclose([*pce.coef, *pce.se], ate[["coef", "std err"]])
    assert_same(pce.under(MeanDifference(1, -2)), pce)
    with warned("ignored"):
        pce.sensitivity(MeanDifference, delta1=[0, 1])


def test_a_union_of_one_stratum_is_that_stratum(df):
    assert_same(fit(df, strata=["*->0", "1->*"]), fit(df, strata=["never_takers", "always_takers"]))


def test_levels_are_written_as_in_s_levels(df):
    named = fit(df.assign(s=df["s"].map({0: "no", 1: "yes"})), s_levels=["no", "yes"], strata=["*->yes"])
    assert_same(named, fit(df, strata=["*->1"]))
    assert "*->yes: all who would have s=yes if z=1" in str(named)


@pytest.mark.parametrize(
    ("change", "options", "code"),
    [
        (truncated, {"strata": ["*->1"]}, "not_identified"),
        (one_sided, {"strata": ["1->*"]}, "not_identified"),
        (pd.DataFrame, {"strata": ["*->2"]}, "unknown_stratum"),
        (one_sided, {"strata": ["*->1"], "score": PCEScore(Monotonicity("decreasing"))}, "one_sided"),
    ],
)
def test_refusals(df, change, options, code):
    with refused(code):
        model(change(df), **options)
