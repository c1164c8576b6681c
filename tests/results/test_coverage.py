"""Standard errors, by coverage in seeded simulations."""

import numpy as np
import pytest
from scipy.special import expit
from simulation import assert_rate, covered, draw, fit, members, truncated, truth

from doubleml_pce import MeanDifference

pytestmark = pytest.mark.slow
RUNS = range(300)


def test_effects_shares_means_contrasts_and_joint_intervals():
    shares = np.array([len(own) for own in members()]) / 2e6
    means = np.ravel([own[["y0", "y1"]].mean() for own in members()])
    true, events = truth(), []
    for seed in RUNS:
        pce = fit(draw(1500, seed), random_state=seed).bootstrap(n_rep_boot=1000)
        contrast = pce.effects().contrast({"compliers": 1, "never_takers": -1})
        single = [(pce, true), (pce.shares, shares), (pce.means, means), (contrast, true[0] - true[1])]
        events.append([*np.concatenate([covered(*pair) for pair in single]), covered(pce, true, joint=True).all()])
    assert_rate(events)


def test_clusters_are_needed_and_enough():
    true, clustered, naive = truth(), [], []
    for seed in RUNS:
        frame = draw(2000, seed, clusters={"school": 80})
        pce = fit(frame, cluster_cols="school", random_state=seed).bootstrap("wild")
        contrast = pce.effects().contrast({"compliers": 1, "never_takers": 1})
        clustered.append([*covered(pce, true), *covered(contrast, true[:2].sum()), all(covered(pce, true, joint=True))])
        naive += [covered(fit(frame, x_cols=["a", "b"]), true)] if seed < 100 else []
    assert_rate(clustered)
    assert np.mean(naive) < 0.88


def test_two_cluster_variables_are_conservative_by_at_most_root_two():
    fits = [fit(draw(3000, seed, clusters={"f": 50, "g": 50}), cluster_cols=["f", "g"]) for seed in range(150)]
    true = truth()
    assert np.mean([covered(pce, true) for pce in fits], axis=0).min() >= 0.93
    ratio = np.mean([pce.se for pce in fits], axis=0) / np.std([pce.coef for pce in fits], axis=0)
    assert ratio.max() < np.sqrt(2)


def test_weights_undo_a_biased_sample():
    true, weighted, unweighted = truth(), [], []
    for seed in RUNS:
        frame = draw(4000, seed)
        chance = 0.15 + 0.7 * expit(2 * frame["b"])
        frame = frame.assign(w=1 / chance)[np.random.default_rng([seed, 1]).random(4000) < chance]
        weighted.append(covered(fit(frame, weights_col="w", random_state=seed), true))
        unweighted += [covered(fit(frame, x_cols=["a", "b"]), true)] if seed < 100 else []
    assert_rate(weighted)
    assert np.mean(unweighted) < 0.8


def test_the_survivors_effect():
    true = truth()[2]
    assert_rate([covered(fit(truncated(draw(1000, seed)), random_state=seed), true) for seed in RUNS])


def test_ratios_and_odds_ratios():
    control, treated = np.array([own[["y0", "y1"]].mean() for own in members(binary=True)]).T
    true = {"ratio": treated / control, "odds_ratio": treated / (1 - treated) * (1 - control) / control}
    fits = (fit(draw(2000, seed, binary=True), random_state=seed) for seed in range(200))
    assert_rate([np.concatenate([covered(pce.effects(scale), true[scale]) for scale in true]) for pce in fits])


def test_a_sensitivity_model_repairs_a_real_violation():
    true, repaired, default = truth(delta=1.0), [], []
    for seed in RUNS:
        pce = fit(draw(2000, seed, delta=1.0), random_state=seed)
        repaired.append(covered(pce.under(MeanDifference(delta1=1.0)), true))
        default.append(covered(pce, true))
    assert_rate(repaired)
    assert np.mean(default, axis=0)[[0, 2]].max() < 0.3


def test_profiles():
    true = np.ravel([own[["a", "b"]].mean() for own in members()])
    tables = (fit(draw(1500, seed), random_state=seed).profile() for seed in range(200))
    assert_rate([(table["2.5 %"] <= true) & (true <= table["97.5 %"]) for table in tables])
