"""Quantiles of a censored time, such as the median: the times at which the survival curves fall to given levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from doubleml_pce.analyses.curves.assembly import arms_of, curves
from doubleml_pce.analyses.curves.quantiles import check_levels, quantile_estimand
from doubleml_pce.analyses.effects.probabilities import outcome_sizes
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.designs.survival.fitted_hazards import FittedHazards
from doubleml_pce.designs.survival.outcome import censored_time
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.ranks import Inverse, if_needed

#: The curves are estimated at so many evenly spaced times, and at as many quantiles of the events' times.
_POINTS = 60
#: The density comes from the quantiles this far above and below a level, in a cell of the given effective size.
_BANDWIDTH = 0.1
_AT_SIZE = 250
#: Between two such times a curve is a straight line, unless so many events are tied at the later one.
_LEAST_TIES = 5


@dataclass(frozen=True, eq=False)
class _Curve:
    """The chance of an event by each of some rising times, joined by straight lines, and the rows behind it."""

    times: Array
    chances: Array
    size: float
    #: For each time, how many of its cell's events are tied at it, and the first event since the time before.
    ties: Array
    earliest: Array

    @property
    def steps(self) -> Array:
        """Marks the times with an event since the time before. At the others the curve is flat."""
        return self.earliest <= self.times

    def quantile(self, level: float) -> float:
        """Return the first time at which the curve reaches a level."""
        after = min(int(np.searchsorted(self.chances, level)), len(self.times) - 1)
        if after == 0 or self.ties[after] >= _LEAST_TIES:
            return float(self.times[after])
        step = slice(after - 1, after + 1)
        return float(np.interp(level, self.chances[step], self.times[step]))

    def sparsity(self, level: float) -> float:
        """Estimate one over the density, from the quantiles on both sides as far as the curve reaches."""
        width = min(_BANDWIDTH * (_AT_SIZE / self.size) ** 0.2, level, 1 - level)
        low = level - width
        high = min(level + width, self.chances[-1])
        # Inside a point mass the two quantiles are equal, and the mean slope keeps the standard error above zero.
        return (self.quantile(high) - self.quantile(low)) / (high - low) or self.quantile(level) / level


def time_quantiles(fit: Fit, levels: Any, arm: int | None) -> Estimates:
    """Estimate one arm's quantiles in each stratum, or the differences between two arms."""
    levels = check_levels(fit, levels)
    arms = arms_of(arm)
    start = censored_time(fit).start
    hazards = FittedHazards(fit, arms)
    found = _curves(fit, hazards)
    _require_reached(fit, found, levels.max())
    units = [fit.units(stratum, arms=arms) for stratum in fit.strata]

    units_of = dict(zip(fit.strata, units, strict=True))
    nominal_sizes = np.stack(outcome_sizes(fit, arms), axis=-1).reshape(len(found), fit.n_rep, 2)
    inverses: dict[tuple[int, float], list[Inverse]] = {key: [] for key in product(range(len(found)), levels)}

    def solution(level: float, rep: int) -> Iterator[tuple[float, Array]]:
        times = np.array([by_repetition[rep].quantile(level) for by_repetition in found.values()])
        for position, ((arm, stratum), record) in enumerate(zip(found, hazards.records(times), strict=True)):
            curve = found[arm, stratum][rep]
            _, influence = hazards.chance(record.residuals(rep), stratum, arm)
            [followed] = censored_time(fit).followed_part(fit.sample, fit.rows(stratum, arm), times[[position]])
            sizes = np.maximum(nominal_sizes[position, rep] * followed, 1)
            steps = (start + curve.times[curve.steps], curve.chances[curve.steps], start + curve.earliest[curve.steps])
            error = units_of[stratum].standard_error(influence)
            inverses[position, level].append(Inverse.of(steps, level, level, error, sizes))
            yield start + times[position], influence * curve.sparsity(level)

    solved = []
    for level in levels:
        solved.append(fit.collect(units * len(arms), (solution(level, rep) for rep in range(fit.n_rep))))
    ties = [by_repetition[0].ties[by_repetition[0].steps] for by_repetition in found.values()]
    needed = [if_needed(by_repetition, ties[position]) for (position, _), by_repetition in inverses.items()]
    estimand = quantile_estimand(fit, arm, str(fit.sample.names.y))
    return curves(fit, units, solved, levels, "level", estimand, inverses=needed)


#: The curves by (arm, stratum), one for each repetition.
_Curves = dict[tuple[int, str], list[_Curve]]


def _curves(fit: Fit, hazards: FittedHazards) -> _Curves:
    grid = censored_time(fit).grid
    evenly = np.linspace(0, 1, _POINTS + 1)
    times = np.union1d(evenly * grid.horizon, np.quantile(grid.times, evenly, method="lower"))
    survival = np.stack([values for values, _ in hazards.solved(times)], axis=-1)
    sizes = outcome_sizes(fit, hazards.arms).in_rows.reshape(len(survival), fit.n_rep)
    first_since = np.searchsorted(grid.times, np.r_[-np.inf, times[:-1]], side="right")
    earliest = np.r_[grid.times, np.inf][first_since]
    has_event = np.asarray(fit.sample.event) > 0
    found = {}
    for position, (arm, stratum) in enumerate(product(hazards.arms, fit.strata)):
        chances = np.sort(1 - survival[position])
        events = np.sort(fit.sample.y[fit.rows(stratum, arm) & has_event])
        ties = np.searchsorted(events, times, side="right") - np.searchsorted(events, times)
        found[arm, stratum] = [
            _Curve(times, chances[rep], sizes[position, rep], ties, earliest) for rep in range(fit.n_rep)
        ]
    return found


def _require_reached(fit: Fit, found: _Curves, level: float) -> None:
    highest = {place: min(curve.chances[-1] for curve in found[place]) for place in found}
    arm, stratum = min(highest, key=highest.__getitem__)
    if highest[arm, stratum] < level:
        raise RefusalError(
            f"The curve of {stratum} under {fit.arm_name(arm)} does not reach the level {level:g} by the horizon. The "
            f"highest level that it reaches is {np.floor(1000 * highest[arm, stratum]) / 1000:g}. Ask for that or "
            "less, or fit with a larger horizon.",
            "beyond_horizon",
        )
