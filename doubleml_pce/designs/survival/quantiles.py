"""Quantiles of a censored time, such as the median: the times at which the survival curves fall to given levels."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from doubleml_pce.analyses.curves.assembly import arms_of, curves
from doubleml_pce.analyses.curves.quantiles import check_levels, quantile_estimand
from doubleml_pce.analyses.effects.probabilities import outcome_sizes
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import EXTREME_QUANTILE, POINT_MASS
from doubleml_pce.core.types import Array
from doubleml_pce.designs.survival.fitted_hazards import FittedHazards
from doubleml_pce.designs.survival.outcome import censored_time
from doubleml_pce.results.estimates import Estimates

#: The curves are estimated at so many evenly spaced times, and at as many quantiles of the events' times.
_POINTS = 60
#: The density comes from the quantiles this far above and below a level, in a cell of the given effective size.
_BANDWIDTH = 0.1
_AT_SIZE = 250
#: A quantile needs about this many events before it, and a point mass this many on it.
_LEAST_EVENTS = 5


@dataclass(frozen=True, eq=False)
class _Curve:
    """The chance of an event by each of some rising times, joined by straight lines, and the rows behind it."""

    times: Array
    chances: Array
    size: float

    def quantile(self, level: float) -> float:
        """Return the first time at which the curve reaches a level."""
        after = int(np.searchsorted(self.chances, level))
        if after == 0:
            return float(self.times[0])
        step = slice(after - 1, after + 1)
        return float(np.interp(level, self.chances[step], self.times[step]))

    def sparsity(self, level: float) -> float:
        """Estimate one over the density, from the quantiles on both sides as far as the curve reaches."""
        width = min(_BANDWIDTH * (_AT_SIZE / self.size) ** 0.2, level, 1 - level)
        low = level - width
        high = min(level + width, self.chances[-1])
        return (self.quantile(high) - self.quantile(low)) / (high - low)


def time_quantiles(fit: Fit, levels: Any, arm: int | None) -> Estimates:
    """Estimate one arm's quantiles in each stratum, or the differences between two arms."""
    levels = check_levels(fit, levels)
    arms = arms_of(arm)
    start = censored_time(fit).start
    hazards = FittedHazards(fit, arms)
    found = _curves(fit, hazards)
    _require_reached(fit, found, levels.max())
    units = [fit.units(stratum, arms=arms) for stratum in fit.strata]

    def solution(level: float, rep: int) -> list[tuple[float, Array]]:
        times = np.array([by_repetition[rep].quantile(level) for by_repetition in found.values()])
        estimates = []
        for (arm, stratum), time, record in zip(found, times, hazards.records(times), strict=True):
            _, influence = hazards.chance(record.residuals(rep), stratum, arm)
            estimates.append((start + time, influence * found[arm, stratum][rep].sparsity(level)))
        return estimates

    solved = []
    for level in levels:
        solved.append(fit.collect(units * len(arms), (solution(level, rep) for rep in range(fit.n_rep))))
    return curves(fit, units, solved, levels, "level", quantile_estimand(fit, arm), _warnings(fit, found, levels))


#: The curves by (arm, stratum), one for each repetition.
_Curves = dict[tuple[int, str], list[_Curve]]


def _curves(fit: Fit, hazards: FittedHazards) -> _Curves:
    grid = censored_time(fit).grid
    evenly = np.linspace(0, 1, _POINTS + 1)
    times = np.union1d(evenly * grid.horizon, np.quantile(grid.times, evenly, method="lower"))
    survival = np.stack([values for values, _ in hazards.solved(times)], axis=-1)
    sizes = outcome_sizes(fit, hazards.arms).in_rows.reshape(len(survival), fit.n_rep)
    found = {}
    for position, place in enumerate(product(hazards.arms, fit.strata)):
        chances = np.sort(1 - survival[position])
        found[place] = [_Curve(times, chances[rep], sizes[position, rep]) for rep in range(fit.n_rep)]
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


def _warnings(fit: Fit, found: _Curves, levels: Array) -> list[Note]:
    """Warn of quantiles at which many events are tied, and of those with few events on one side."""
    tied = []
    extreme = []
    for level, (arm, stratum) in product(levels, found):
        curve = found[arm, stratum][0]
        place = f"{stratum} under {fit.arm_name(arm)} at {level:g}"
        if _is_at_point_mass(fit, fit.rows(stratum, arm), curve, level):
            tied.append(place)
        if min(level, 1 - level) * curve.size < _LEAST_EVENTS:
            extreme.append(place)
    messages = []
    if tied:
        detail = (
            f"many events in {fit.sample.names.y!r} are tied at the quantile for {'; '.join(tied)}. Those standard "
            "errors are not valid: use survival()."
        )
        messages.append(POINT_MASS(detail, columns=[fit.sample.names.y]))
    if extreme:
        detail = (
            f"fewer than {_LEAST_EVENTS} effective rows lie beyond the quantile for {'; '.join(extreme)}. Choose "
            "levels nearer to 0.5."
        )
        messages.append(EXTREME_QUANTILE(detail, columns=[fit.sample.names.y]))
    return messages


def _is_at_point_mass(fit: Fit, rows: Array, curve: _Curve, level: float) -> bool:
    """Say whether the ties at the first event from a quantile on outweigh the sampling error of the curve."""
    times = fit.sample.y[rows & (np.asarray(fit.sample.event) > 0)]
    later = times[times >= curve.quantile(level)]
    n_tied = int((later == later.min()).sum()) if len(later) else 0
    return bool(n_tied >= _LEAST_EVENTS and n_tied / rows.sum() > np.sqrt(level * (1 - level) / curve.size))
