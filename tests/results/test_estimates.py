"""The one result type."""

import numpy as np
import pytest
from messages import refused
from simulation import draw, fit


def test_a_contrast_of_means_is_the_effect(df):
    pce = fit(df)
    contrast = pce.means.contrast({"effect": {("compliers", 1): 1, ("compliers", 0): -1}})
    np.testing.assert_allclose(contrast.summary.loc["effect"], pce.summary.loc["compliers"])


def test_shares_sum_to_one_without_error(pce):
    total = pce.shares.contrast(dict.fromkeys(pce.strata, 1))
    assert (total.coef.item(), total.se.item()) == pytest.approx((1, 0), abs=1e-9)


def test_a_negative_multiple_has_a_positive_error(df):
    effects = fit(df).effects()
    contrast = effects.contrast({"compliers": -2})
    assert list(contrast.index) == ["- 2 * compliers"]
    assert contrast.se.item() == pytest.approx(2 * effects.se[0])


@pytest.mark.parametrize(("scale", "link"), [("ratio", lambda m: m), ("odds_ratio", lambda m: m / (1 - m))])
def test_ratios_are_shown_as_ratios_and_tested_on_the_log_scale(scale, link):
    pce = fit(draw(2000, 0, binary=True))
    ratios, (control, treated) = pce.effects(scale), pce.means.coef.reshape(3, 2).T
    table = ratios.summary
    np.testing.assert_allclose(table["coef"], link(treated) / link(control))
    np.testing.assert_allclose(np.log(table["97.5 %"] / table["coef"]), 1.959964 * table["std err (log)"], rtol=1e-6)
    np.testing.assert_allclose(ratios.framework.thetas, np.log(ratios.coef))
    contrast = ratios.contrast({"compliers": 1, "never_takers": -1})
    assert list(contrast.index) == ["log compliers - log never_takers"]
    assert contrast.coef.item() == pytest.approx(np.log(ratios.coef[0] / ratios.coef[1]))


def test_joint_intervals_are_between_pointwise_and_bonferroni(df):
    means = fit(df).means
    widths = [np.ptp(means.confint(*options), axis=1) for options in [(False,), (True,), (False, 1 - 0.05 / 7)]]
    assert (np.diff(widths, axis=0) > 0).all()


def test_editing_a_result_changes_nothing(df):
    pce = fit(df)
    before = pce.summary
    pce.coef[:], pce.all_se[:], pce.predictions["ml_m"][:] = 0, 0, 0.5
    assert pce.summary.equals(before)
    assert pce.under().summary.equals(before)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda pce: pce.effects("ratio"), "mean_range"),
        (lambda pce: pce.effects("odds_ratio"), "outcome_range"),
        (lambda pce: pce.effects("risk"), "bad_argument"),
        (lambda pce: pce.shares.contrast({"complier": 1}), "unknown_label"),
        (lambda pce: pce.confint(level=95), "bad_argument"),
    ],
)
def test_refusals(pce, call, code):
    with refused(code):
        call(pce)
