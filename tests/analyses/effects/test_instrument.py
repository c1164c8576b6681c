"""The exclusion restriction and the LATE."""

import numpy as np
import pytest
from messages import refused
from simulation import assert_rate, assert_same, covered, draw, fit, one_sided, truncated

from doubleml_pce import DefierRatio, Monotonicity, PCEScore


@pytest.mark.slow
def test_size_when_the_restriction_holds():
    events = []
    for seed in range(300):
        pce = fit(draw(1500, seed, direct=0), random_state=seed)
        events.append([pce.test_exclusion_restriction().pvalue > 0.05, *covered(pce.late(), 1)[:1]])
        events[-1].append(covered(pce.late(), 0)[2])
    assert_rate(events)


@pytest.mark.slow
def test_power_when_it_does_not():
    fits = [fit(draw(1500, seed, direct=0.6), random_state=seed) for seed in range(50)]
    assert np.mean([pce.test_exclusion_restriction().pvalue < 0.05 for pce in fits]) > 0.9
    assert np.mean([pce.late().pval[2] < 0.05 for pce in fits]) > 0.9


def test_without_covariates_the_late_is_the_wald_ratio(df):
    gaps = df.groupby("z")[["y", "s"]].mean().diff().iloc[1]
    pce = fit(df, x_cols=[], n_folds=1)
    late = pce.late()
    assert list(late.index) == ["late", "ate", "late - compliers"]
    np.testing.assert_allclose(late.coef, [gaps["y"] / gaps["s"], gaps["y"], gaps["y"] / gaps["s"] - pce.coef[0]])


def test_the_late_is_the_same_under_any_strata_model_or_choice_of_strata(df):
    late = fit(df, n_folds=1).late()
    assert_same(fit(df, n_folds=1, strata=["compliers"]).late(), late)
    np.testing.assert_allclose(fit(df, n_folds=1, score=PCEScore(DefierRatio(0.2))).late().coef, late.coef[:2])
    mirror = fit(df.assign(s=1 - df["s"]), n_folds=1, score=PCEScore(Monotonicity("decreasing"))).late()
    assert mirror.index[2] == "late + defiers"
    np.testing.assert_allclose(mirror.coef, late.coef * [-1, 1, -1])


@pytest.mark.parametrize("design", [one_sided, truncated])
def test_with_one_stratum_the_test_is_its_t_test(df, design):
    pce = fit(design(df))
    test = pce.test_exclusion_restriction()
    assert (test.df, test.statistic, test.pvalue) == pytest.approx((1, pce.t_stat[-1] ** 2, pce.pval[-1]))


def test_no_late_under_truncation(df):
    with refused("not_with_truncation"):
        fit(truncated(df)).late()
