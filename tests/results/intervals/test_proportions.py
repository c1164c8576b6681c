"""Intervals for probabilities near 0 or 1, against SciPy's exact binomial ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, binomtest, norm
from simulation import covered, fit

from doubleml_pce import MeanDifference, Monotonicity, PCEScore

PLAIN = {"x_cols": [], "n_folds": 1}


def table(*arms):
    """Each arm is a pair of its events and its rows. Everyone complies."""
    parts = [pd.DataFrame({"y": 1 * (np.arange(rows) < events), "z": z}) for z, (events, rows) in enumerate(arms)]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(s=1 * (frame["z"] > 0))


def exact(events, rows, level=0.95):
    return np.array(binomtest(events, rows).proportion_ci(level))


def assert_normal(result):
    reach = norm.ppf(0.975) * result.se
    np.testing.assert_allclose(result.confint(), np.column_stack([result.coef - reach, result.coef + reach]))
    assert "Korn" not in repr(result)


@pytest.mark.parametrize("events", [0, 1, 9, 395, 400])
@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_rare_mean_has_clopper_and_pearsons_interval(events, level):
    means = fit(table((100, 300), (events, 400)), **PLAIN).means
    np.testing.assert_allclose(means.confint(level=level).iloc[1], exact(events, 400, level), atol=1e-9)
    assert "For 1 of these estimates" in repr(means)
    assert_normal(means.contrast({("compliers", 0): 1}))


@pytest.mark.parametrize("arms", [[(11, 300), (388, 400)], [(15, 30), (12, 30)]])
def test_enough_events_keep_the_normal_interval(arms):
    pce = fit(table(*arms), **PLAIN)
    assert_normal(pce.means)
    assert_normal(pce.effects())


def test_a_rare_arm_beside_many_events_keeps_the_normal_interval_of_the_effect():
    assert_normal(fit(table((80, 400), (2, 400)), **PLAIN).effects())


@pytest.mark.parametrize("arms", [[(0, 300), (0, 400)], [(4, 400), (0, 400)], [(100, 2000), (0, 20)]])
def test_a_difference_has_newcombes_interval(arms):
    frame = table(*arms)
    # The outcome may not be constant, so the never-takers have some events.
    never_takers = pd.DataFrame({"y": np.arange(50) % 2, "z": 1, "s": 0})
    pce = fit(pd.concat([frame, never_takers], ignore_index=True), **PLAIN)
    control, treated = (events / rows for events, rows in arms)
    (control_low, control_high), (treated_low, treated_high) = (exact(*arm) for arm in arms)
    low = treated - control - np.hypot(treated - treated_low, control_high - control)
    high = treated - control + np.hypot(treated_high - treated, control - control_low)
    contrast = pce.means.contrast({("compliers", 1): 1, ("compliers", 0): -1})
    for result in (pce, contrast, pickle.loads(pickle.dumps(pce))):
        np.testing.assert_allclose(result.summary.iloc[0, 4:], [low, high], atol=1e-6)
    np.testing.assert_allclose(pce.__maketables_coef_table__[["ci95l", "ci95u"]].iloc[0], [low, high], atol=1e-6)


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    pce = fit(table((4, 400), (0, 400)), **PLAIN)
    assert abs(pce.t_stat[0]) > 1.96
    assert pce.pval[0] > 0.05
    assert pce.confint(level=1 - pce.pval[0]).iloc[0, 1] == pytest.approx(0, abs=1e-8)
    assert pce.p_adjust("holm")["pval"].iloc[0] == pce.pval[0]


def test_equal_rare_arms_in_clusters_have_a_p_value_of_one():
    frame = table((2, 400), (2, 400)).assign(g=np.arange(800) % 20)
    assert fit(frame, cluster_cols="g", **PLAIN).pval[0] == pytest.approx(1)


def test_weights_give_kishs_sample_size():
    frame = table((100, 300), (0, 400)).assign(w=np.resize([1, 3], 700))
    np.testing.assert_allclose(fit(frame, weights_col="w", **PLAIN).means.confint().iloc[1], exact(0, 320), atol=1e-9)


def test_clusters_widen_the_interval_as_far_as_the_other_arm_shows_them_to_matter():
    frame = table((100, 300), (0, 400))
    alike = fit(frame.assign(g=frame.index // 20), cluster_cols="g", **PLAIN).means.confint().iloc[1, 1]
    unrelated = fit(frame.assign(g=frame.index % 35), cluster_cols="g", **PLAIN).means.confint().iloc[1, 1]
    assert exact(0, 400)[1] < unrelated < exact(0, 350)[1]
    assert exact(0, 25)[1] < alike < exact(0, 15)[1]


def test_each_arm_and_each_group_has_its_interval():
    frame = table((3, 300), (0, 400), (2, 200))
    pce = fit(frame, arms=[0, 1, 2], **PLAIN)
    np.testing.assert_allclose(pce.means.confint().iloc[[1, 3]], [exact(0, 400), exact(2, 200)], atol=1e-9)
    # The second group is the half of each arm that has no events.
    groups = fit(table((3, 300), (1, 400)), **PLAIN).gate(np.repeat([0, 1, 0, 1], [150, 150, 200, 200]))
    np.testing.assert_allclose(groups.confint().iloc[1], [-exact(0, 150)[1], exact(0, 200)[1]], rtol=0.01)


@pytest.mark.filterwarnings("ignore:Nearly empty cell")
@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
def test_small_shares_have_the_intervals_of_their_cells(direction):
    took = np.r_[np.arange(300) % 100 == 0, np.arange(400) % 200 > 0]
    frame = table((100, 300), (100, 400)).assign(s=1 * (took if direction == "increasing" else ~took))
    intervals = fit(frame, score=PCEScore(Monotonicity(direction)), **PLAIN).shares.confint()
    stayers = ["always_takers", "never_takers"] if direction == "increasing" else ["never_takers", "always_takers"]
    np.testing.assert_allclose(intervals.loc[stayers], [exact(3, 300), exact(2, 400)], rtol=0.01)
    assert intervals.to_numpy().max() < 1


def test_an_added_shift_moves_the_binomial_interval():
    frame = table((5, 300), (9, 400)).assign(s=lambda d: d["z"] * (d.index % 4 > 0))
    pce = fit(frame, **PLAIN)
    shifted = pce.under(MeanDifference(delta0=0.001))
    np.testing.assert_allclose(shifted.confint(), pce.confint() + (shifted.coef - pce.coef)[:, None], atol=1e-5)


def test_survival_without_events_rests_on_those_who_are_still_followed():
    frame = table((100, 300), (0, 400)).rename(columns={"y": "e"})
    frame["y"] = np.where(frame["e"], 1.0, np.resize([2.0, 5.0], 700))
    pce = fit(frame, event_col="e", horizon=4, **PLAIN)
    expected = np.array([[0, 0], exact(0, 400), exact(0, 200)])
    np.testing.assert_allclose(pce.incidence([0, 2, 3], 1, arm=1).confint(), expected, atol=1e-9)
    np.testing.assert_allclose(pce.survival([0, 2, 3], arm=1).confint(), 1 - expected[:, ::-1], atol=1e-9)
    assert pce.survival([0, 2, 3], arm=1).confint(joint=True).iloc[2, 0] <= 1 - exact(0, 200)[1] + 1e-9


@pytest.mark.slow
def test_bands_of_a_distribution_cover_its_tails_with_repeated_splits():
    thresholds = np.array([0.005, 0.03, 0.5, 0.99])
    hits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        frame = table((0, 200), (0, 200)).assign(y=rng.random(400), a=rng.normal(size=400))
        curve = fit(frame, "glm", 0.5, "glm", n_rep=2, random_state=seed).distribution(thresholds, arm=1)
        band = curve.confint(joint=True).to_numpy()
        pointwise = curve.confint().to_numpy()
        assert (np.diff([np.zeros(4), band[:, 0], *pointwise.T, band[:, 1], np.ones(4)], axis=0) >= 0).all()
        hits.append(covered(curve, thresholds, joint=True).all())
    assert sum(hits) >= binom.ppf(0.001, 60, 0.95)
