"""The strata's mean outcomes as frequencies of events, for their intervals where events are few.

In a binary outcome an event is a 1. Another outcome has events if most of some cell has its lowest or highest value, as
with revenue that is mostly zero, or with times of which most reach the horizon. Any other value is then an event.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Binomial, Logged, Proportions
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.results.units.sizes import Sizes, cluster_correlations, kish_sizes
from doubleml_pce.scores.assumption import ArmModel

#: A count has no ceiling, so each row is taken for this many trials. That makes the binomial interval Poisson's.
_TRIALS = 1000.0


class Average(NamedTuple):
    """A mean outcome, as the rows' values of its numerator and its denominator, and the weights of their outcomes."""

    numerator: Array
    denominator: Array
    weights: Array
    units: Units
    #: The part of its rows that is not censored before the horizon.
    followed: float = 1.0


class Events(NamedTuple):
    """A mean outcome is ``baseline + unit * p``, where p is the chance of an event in one of a row's ``trials``."""

    baseline: float = 0.0
    unit: float = 1.0
    trials: float = 1.0

    def proportions(self, means: Array, errors: Array, sizes: Sizes) -> Proportions:
        """Describe mean outcomes. The last axis is the repetitions."""
        in_trials = Sizes(*(np.maximum(size, 1) * self.trials for size in sizes))
        found = Proportions.of((means - self.baseline) / self.unit, errors / abs(self.unit), in_trials)
        return found.combine(self.unit * sparse.eye_array(len(found.values)))

    def of_averages(self, fit: Fit, by_repetition: Iterable[Iterable[Average]]) -> Proportions:
        """Describe the averages of each repetition."""
        correlations = _outcome_correlations(fit)

        def described(average: Average) -> list[float]:
            sample = average.units.sample
            mean, influence = ratio(sample, average.numerator, average.denominator)
            sizes = kish_sizes(sample, average.weights, correlations)
            return [mean, average.units.standard_error(influence), *np.multiply(sizes, average.followed)]

        means, errors, *sizes = np.transpose([list(map(described, averages)) for averages in by_repetition])
        return self.proportions(means, errors, Sizes(*sizes))


def events_of(fit: Fit) -> Events | None:
    """Return what counts as an event in the fit's outcome, if anything does."""
    outcome = fit.design.outcome
    sample = fit.sample
    if outcome.is_binary(sample, fit.cells):
        return Events()
    values = outcome.completed(sample)
    is_known = sample.seen & ~np.isnan(values)
    by_cell = [values[sample.rows(*cell) & is_known] for cell in fit.cells]
    used = np.concatenate(by_cell)
    if not len(used):
        return None
    has_horizon = np.isfinite(outcome.horizon)
    for baseline in [outcome.horizon] if has_horizon else [used.min(), used.max()]:
        if not any(2 * np.count_nonzero(in_cell == baseline) > len(in_cell) for in_cell in by_cell):
            continue
        departures = used - baseline
        # One more event, of the largest size that is known to be possible, guards against a few small ones.
        largest = -baseline if has_horizon else departures[np.abs(departures).argmax()]
        if largest:
            size = (departures @ departures + largest**2) / (departures.sum() + largest)
            return Events(float(baseline), float(size) * _TRIALS, _TRIALS)
    return None


def without_shifts(fit: Fit) -> Fit:
    """Return the record without any assumption that adds to a mean, since what is added is no frequency."""
    models = [model for model in fit.score.models if isinstance(model, ArmModel)]
    changed = [model.unshifted() for model in models if model.unshifted() is not model]
    return fit.rescored(fit.score.replace(*changed), fit.design) if changed else fit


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
            parts[side, position, :, 0] = _followed(fit, [stratum], arm, times)
    return parts


def followed_to_horizon(fit: Fit, strata: Sequence[str], arm: int) -> float:
    """Return the part of some strata's cells in an arm that is not censored before the horizon."""
    return float(_followed(fit, strata, arm, np.array([fit.design.outcome.horizon]))[0])


def _followed(fit: Fit, strata: Sequence[str], arm: int, times: Array) -> Array:
    rows = np.any([fit.rows(stratum, arm) for stratum in strata], axis=0) & fit.sample.seen
    return fit.design.outcome.followed_part(fit.sample, rows, times)


def mean_proportions(fit: Fit, events: Events) -> Proportions:
    """Describe the means by (stratum, arm). Those who are censored before the horizon do not count."""
    fit = without_shifts(fit)
    places = [(stratum, arm) for stratum in fit.strata for arm in (0, 1)]
    units = {(stratum, arm): fit.units(stratum, arms=[arm]) for stratum, arm in places}
    followed = {(stratum, arm): followed_to_horizon(fit, [stratum], arm) for stratum, arm in places}

    def averages(rep: int) -> Iterable[Average]:
        residuals = fit.residuals(rep)
        for stratum in fit.strata:
            score = fit.score.of(residuals, stratum)
            for arm in (0, 1):
                place = (stratum, arm)
                yield Average(score.phi(arm), score.delta, score.outcome_weights(arm), units[place], followed[place])

    return events.of_averages(fit, map(averages, range(fit.n_rep)))


def mean_rule(fit: Fit) -> Wald:
    """Return the rule for the means by (stratum, arm), as far as it concerns events."""
    events = events_of(fit)
    return WALD if events is None else Binomial(mean_proportions(fit, events))


def rule_of_other_means(fit: Fit, means: Estimates) -> Wald:
    """Return that rule for means that were estimated otherwise, from as many effective rows as the fit has."""
    events = events_of(fit)
    if events is None:
        return WALD
    if without_shifts(fit) is not fit:
        return mean_rule(fit)
    followed = followed_parts(fit, (0, 1), np.array([fit.design.outcome.horizon]))
    sizes = [(size * followed).swapaxes(0, 1).reshape(len(means), -1) for size in outcome_sizes(fit, (0, 1))]
    return Binomial(events.proportions(means.all_coef, means.all_se, Sizes(*sizes)))


def log_mean_rule(fit: Fit, means: Array, of_odds: bool) -> Wald:
    """Return the rule for the logarithms of the ``means``, or of their odds, by (stratum, arm) and repetition."""
    events = events_of(fit)
    if events is None:
        return WALD
    found = mean_proportions(fit, events)
    slopes = np.full(len(means), events.unit)
    identity = sparse.eye_array(len(means), format="csr")
    return Binomial(replace(found, loadings=identity, logged=Logged(means, slopes, of_odds)))


def treated_minus_control(n_pairs: int) -> sparse.csr_array:
    """Return the matrix that turns estimates by (anything, arm) into their differences."""
    return sparse.csr_array(sparse.kron(sparse.eye_array(n_pairs), np.array([[-1.0, 1.0]])))


def _outcome_correlations(fit: Fit) -> list[float]:
    """Return the outcome's intracluster correlations. They come from all cells, since one without events shows none."""
    if not fit.sample.clusters:
        return []
    _, (outcome_errors, rows) = fit.residuals(0).errors()
    return cluster_correlations(fit.sample, outcome_errors, rows)
