"""The scores, by exact sums over a discrete population."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from messages import refused
from population import OUTCOME_MODELS, STRATA_MODELS, Population
from simulation import fit

from doubleml_pce import DefierRatio, MeanDifference, MeanRatio, Monotonicity, PCEScore, StrataOddsRatio

every_model = pytest.mark.parametrize("case", list(product(STRATA_MODELS, OUTCOME_MODELS, [False, True])), ids=str)


def spoilt(population, *roles):
    wrong = np.array([0.11, -0.07, 0.09])
    return {
        key: values + wrong * (1 + 0.2 * position) * key.startswith(roles)
        for position, (key, values) in enumerate(population.nuisances().items())
    }


@every_model
def test_the_scores_mean_is_the_truth(case):
    population = Population(*case)
    control, treated, share = population.moments(population.nuisances()).T
    np.testing.assert_allclose(share, population.shares(), atol=1e-13)
    np.testing.assert_allclose(np.c_[control, treated] / share[:, None], population.means(), atol=1e-13)


@every_model
def test_the_slope_in_each_nuisance_is_zero(case):
    population = Population(*case)
    true = population.nuisances()
    for key, step in product(true, 1e-5 * np.eye(3)):
        up, down = (population.moments(true | {key: true[key] + sign * step}) for sign in (1, -1))
        np.testing.assert_allclose((up - down) / 2e-5, 0, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("strata", ["increasing", "decreasing", "defier ratio"])
@pytest.mark.parametrize("role", ["ml_m", "ml_r", "ml_g"])
def test_any_one_model_may_be_wrong(strata, role):
    population = Population(strata)
    np.testing.assert_allclose(population.estimates(spoilt(population, role)), population.effects(), atol=1e-13)


@pytest.mark.parametrize("roles", list(combinations(["ml_m", "ml_r", "ml_g"], 2)), ids=str)
def test_two_wrong_models_give_a_wrong_answer(roles):
    population = Population()
    assert np.abs(population.estimates(spoilt(population, *roles)) - population.effects()).min() > 1e-4


@every_model
def test_the_model_recovers_the_population_through_under_and_through_score(case):
    population = Population(*case)
    frame = pd.concat([population.table] * 200, ignore_index=True).astype({"x": "category"})
    assumptions = population.assumptions(frame["x"].to_numpy(dtype=int))
    options = {"weights_col": "mass", "n_folds": 1}
    direct = fit(frame, score=PCEScore(*assumptions), **options)
    assert direct.strata == list(population.e)
    np.testing.assert_allclose(direct.coef, population.effects(), atol=1e-8)
    np.testing.assert_allclose(direct.shares.coef, population.shares(), atol=1e-8)
    np.testing.assert_allclose(direct.means.coef, population.means().ravel(), atol=1e-8)
    direction = "decreasing" if case[0].endswith(("decreasing", "down")) else "increasing"
    plain = fit(frame, score=PCEScore(Monotonicity(direction)), **options)
    np.testing.assert_allclose(plain.under(*assumptions).coef, population.effects(), atol=1e-8)


def test_a_score_replaces_only_the_kind_of_model_given():
    score = PCEScore(DefierRatio(0.2), MeanRatio(1.1)).replace(MeanDifference(delta0=2))
    assert repr(score) == "PCEScore(DefierRatio(xi=0.2), MeanDifference(delta1=0, delta0=2))"


@pytest.mark.parametrize(
    ("build", "code"),
    [
        (lambda: DefierRatio(1), "inadmissible"),
        (lambda: DefierRatio(-0.1), "inadmissible"),
        (lambda: DefierRatio(np.nan), "inadmissible"),
        (lambda: DefierRatio(3, direction="down"), "bad_argument"),
        (lambda: StrataOddsRatio(np.inf), "inadmissible"),
        (lambda: StrataOddsRatio(0), "inadmissible"),
        (lambda: MeanRatio(np.array([1, -1, -2])), "inadmissible"),
        (lambda: MeanDifference(np.nan), "inadmissible"),
        (lambda: MeanDifference("0.1"), "wrong_type"),
        (lambda: Monotonicity("down"), "bad_argument"),
        (lambda: PCEScore(MeanRatio(), MeanDifference()), "conflicting_settings"),
        (lambda: PCEScore(MeanRatio), "wrong_type"),
    ],
)
def test_impossible_assumptions_are_refused(build, code):
    with refused(code):
        build()
