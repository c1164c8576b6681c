"""The strata's mean outcomes as probabilities, for their intervals near 0 or 1."""

from collections.abc import Sequence

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.members import Group
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Proportions
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.results.units.sizes import Sizes, cluster_correlations, kish_sizes


def estimates_probabilities(fit: Fit) -> bool:
    """Say whether the strata's means are weighted frequencies of a binary outcome, without an added shift."""
    if not fit.design.outcome.is_binary(fit.sample, fit.cells):
        return False
    for model in (fit.score.outcome_model, fit.score.response_model):
        if model is not None and model.departs() and not model.multiplicative:
            return False
    return True


def outcome_sizes(fit: Fit, arms: tuple[int, ...]) -> Sizes:
    """Return the effective sample sizes behind the mean outcomes, of shape (arm, stratum, 1, repetition)."""
    correlations = _outcome_correlations(fit)
    sizes = np.empty((2, len(arms), len(fit.strata), 1, fit.n_rep))
    for rep, residuals in enumerate(fit.repetitions()):
        for position, stratum in enumerate(fit.strata):
            score = fit.score.of(residuals, stratum)
            for side, arm in enumerate(arms):
                sizes[:, side, position, 0, rep] = kish_sizes(fit.sample, score.outcome_weights(arm), correlations)
    return Sizes(*sizes)


def followed_parts(fit: Fit, arms: tuple[int, ...], times: Array) -> Array:
    """Return the part of each stratum's cell that is not censored before each time, by (arm, stratum, time, 1)."""
    parts = np.empty((len(arms), len(fit.strata), len(times), 1))
    for side, arm in enumerate(arms):
        for position, stratum in enumerate(fit.strata):
            rows = fit.rows(stratum, arm) & fit.sample.seen
            parts[side, position, :, 0] = fit.design.outcome.followed_part(fit.sample, rows, times)
    return parts


def mean_proportions(fit: Fit, means: Estimates) -> Proportions:
    """Describe the means by (stratum, arm). For a risk, those who are censored before the horizon do not count."""
    followed = followed_parts(fit, (0, 1), np.array([fit.design.outcome.horizon]))
    sizes = []
    for by_arm_and_stratum in outcome_sizes(fit, (0, 1)):
        sizes.append(np.maximum(by_arm_and_stratum * followed, 1).swapaxes(0, 1).reshape(len(means), -1))
    return Proportions.of(means.all_coef, means.all_se, Sizes(*sizes))


def effect_proportions(fit: Fit, means: Estimates) -> Proportions:
    """Describe each effect as the difference of two means, from whose intervals its own is built if events are few."""
    treated_minus_control = np.kron(np.eye(len(fit.strata)), [-1, 1])
    return mean_proportions(fit, means).combine(treated_minus_control)


def group_proportions(fit: Fit, groups: Sequence[Group], units: Sequence[Sequence[Units]]) -> Proportions:
    """Describe the means of a binary outcome by (arm, stratum, group). ``units`` are given by (stratum, group)."""
    correlations = _outcome_correlations(fit)
    found = np.empty((4, 2, len(fit.strata), len(groups), fit.n_rep))
    for rep, residuals in enumerate(fit.repetitions()):
        for position, stratum in enumerate(fit.strata):
            score = fit.score.of(residuals, stratum)
            for arm in (0, 1):
                phi = score.phi(arm)
                weights = score.outcome_weights(arm)
                for number, group in enumerate(groups):
                    mean, influence = ratio(group.part, phi[group.rows], score.delta[group.rows])
                    error = units[position][number].standard_error(influence)
                    sizes = kish_sizes(group.part, weights[group.rows], correlations)
                    found[:, arm, position, number, rep] = (mean, error, *sizes)
    means, errors, in_rows, in_clusters = found
    followed = followed_parts(fit, (0, 1), np.array([fit.design.outcome.horizon]))
    return Proportions.of(means, errors, Sizes(in_rows * followed, in_clusters * followed))


def _outcome_correlations(fit: Fit) -> list[float]:
    """Return the outcome's intracluster correlations. They come from all cells, since one without events shows none."""
    if not fit.sample.clusters:
        return []
    _, (outcome_errors, rows) = fit.residuals(0).errors()
    return cluster_correlations(fit.sample, outcome_errors, rows)
