"""The smallest departure from an assumption at which a conclusion changes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.grid import Surface, surfaces
from doubleml_pce.analyses.sensitivity.idle import idle_parameters
from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.strata import DefierRatio

FOUND = "found"
RULED_OUT = "found, but ruled out by the data"
NONE_IN_RANGE = "none in range"
AT_NEUTRAL = "reached without any departure"
ASSUMED = "the effect is assumed"
_AT_START = "reached at the start of the range"
#: A margin counts as at most so many standard errors below zero.
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class TippingSearch:
    """Scans the range finely for a change of sign, and then solves for the root.

    Distance is Euclidean, in logarithms for ratios. It is measured from the neutral value, or from the top of the
    range where that value is infinite. From decreasing monotonicity, it is measured in compliers for each defier.
    """

    fit: Fit
    model: Assumption
    axes: dict[str, Array]

    @cached_property
    def _relaxes_decreasing(self) -> bool:
        """Whether the strata model, away from its ends, takes the defiers for the movers."""
        return self.fit.score.replace(self.model).strata_model.direction == "decreasing"

    @cached_property
    def _inverted(self) -> bool:
        """Whether the search starts from xi = infinity.

        No search can pass xi = 1, so a range that lies wholly on the data's side of 1 is searched from that side.
        """
        if not isinstance(self.model, DefierRatio):
            return False
        above_one = self.axes["xi"] > 1
        effects_on_s = [
            self.fit.sample.mean(residuals.margin(1) - residuals.margin(0)) for residuals in self.fit.repetitions()
        ]
        treatment_lowers_s = np.median(effects_on_s) < 0
        if len(above_one) == 1 or np.all(above_one == treatment_lowers_s):
            return bool(above_one[0])
        return self._relaxes_decreasing

    @property
    def _neutral(self) -> float:
        return np.inf if self._inverted else self.model.starting_point(self.fit.score.strata_model)

    def _position(self, values: Array) -> Array:
        """Put values of a parameter on the scale where distance is measured. :meth:`_value` is the inverse."""
        if self._inverted:
            return _reciprocal(values)
        return np.log(values) if self.model.multiplicative else np.asarray(values, dtype=float)

    def _value(self, positions: Array) -> Array:
        if self._inverted:
            return _reciprocal(positions)
        return np.exp(positions) if self.model.multiplicative else np.asarray(positions)

    @cached_property
    def _box(self) -> Array:
        """The lowest and the highest position of each parameter."""
        lines = [self._position(values) for values in self.axes.values()]
        # The opposite monotonicity is infinitely far away, but all that the data can allow lies before xi = 1.
        lines = [np.where(np.isinf(line), 1.0, line) for line in lines]
        return np.array([(line.min(), line.max()) for line in lines])

    @cached_property
    def _origin(self) -> Array:
        """The position from which distance is measured."""
        if isinstance(self.model, DefierRatio):
            needed = set(self.fit.design.requested or ())
            if self.fit.score.outcome_model.departs():
                needed.add(DEFIERS if self._relaxes_decreasing else COMPLIERS)
            if (COMPLIERS if self._inverted else DEFIERS) in needed:
                # Monotonicity rules out a stratum that was asked for, or that the outcome model describes.
                return self._box[:, 0]
        neutral = self._position(np.full(len(self.axes), self._neutral))
        return neutral if np.isfinite(neutral).all() else self._box[:, 1]

    def _evaluate(self, positions: list[Array], only: str | None = None) -> dict[str, Surface]:
        return surfaces(self.fit, self.model, dict(zip(self.axes, map(self._value, positions), strict=True)), only)

    def _at(self, point: Array, stratum: str) -> dict[str, Surface]:
        return self._evaluate(list(point[:, None]), stratum)

    def _scan(self, box: Array) -> tuple[Array, dict[str, Surface]]:
        """Return the points of a fine grid over a box, coordinates last, and the results there."""
        n_points = self.model.scan_points
        lines = [
            np.union1d(np.linspace(low, high, n_points), np.clip(origin, low, high))
            for (low, high), origin in zip(box, self._origin, strict=True)
        ]
        if isinstance(self.model, DefierRatio):
            lines = [line[np.abs(line - 1) > 1e-6] for line in lines]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), self._evaluate(lines)

    @cached_property
    def _whole(self) -> tuple[Array, dict[str, Surface]]:
        return self._scan(self._box)

    def find(self, stratum: str, level: float | None) -> tuple[Array | None, str]:
        """Return where the estimate (``level`` None) or its interval first reaches zero, and a status."""
        if self.fit.is_assumed(stratum):
            return None, ASSUMED
        points, scanned = self._whole
        start = self._origin
        reference = self._at(start, stratum).get(stratum)
        if reference is None:
            # A stratum that monotonicity rules out is searched from the first point after it.
            start = points[~np.isnan(scanned[stratum].coef)][0]
            reference = self._at(start, stratum)[stratum]
        sign = np.sign(reference.coef.item()) or 1.0
        share_sign = np.sign(np.median(reference.all_share))

        def margin(surface: Surface) -> Array:
            """Positive while the conclusion stands. NaN past a pole, where the share has changed sign."""
            value = surface.coef if level is None else surface.bound(-sign, level)
            # An infinite end has passed zero, and the search for the root needs a number.
            value = np.maximum(sign * value, -_FAR * np.median(surface.all_se, axis=-1) - 1e-300)
            return np.where(np.sign(np.median(surface.all_share, axis=-1)) == share_sign, value, np.nan)

        if margin(reference).item() <= 0:
            neutral = np.all(self._value(start) == self._neutral)
            return self._value(start), AT_NEUTRAL if neutral else _AT_START
        nearest = np.clip(start, *self._box.T)
        if margin(self._at(nearest, stratum)[stratum]).item() <= 0:
            return self._value(nearest), _AT_START
        edge = self._nearest_crossing(points, margin(scanned[stratum]))
        if edge is None:
            return None, self._never_reached(stratum)
        if len(self.axes) == 2:
            radius = np.linalg.norm(edge - self._origin, axis=1).max()
            # A second, finer scan covers only what could be nearer than the crossing that was found.
            smaller_box = np.clip(self._origin[:, None] + [-radius, radius], self._box[:, :1], self._box[:, 1:])
            points, scanned = self._scan(smaller_box)
            closer = self._nearest_crossing(points, margin(scanned[stratum]))
            edge = edge if closer is None else closer
        return self._value(_root(lambda point: margin(self._at(point, stratum)[stratum]).item(), edge)), FOUND

    def _never_reached(self, stratum: str) -> str:
        """Tell an effect that withstands the departures from one that they cannot touch."""
        idle = idle_parameters(self.fit, self.model, self.axes, stratum)
        if not idle:
            return NONE_IN_RANGE
        status = f"{' and '.join(idle)} {'does' if len(idle) == 1 else 'do'} not enter"
        return "; ".join([status, *(f"{NONE_IN_RANGE} of {name}" for name in self.axes if name not in idle)])

    def _nearest_crossing(self, points: Array, margins: Array) -> Array | None:
        """Return the two neighbouring points between which the margin reaches zero nearest to the origin."""
        shortest = np.inf
        edge = None
        for axis in range(margins.ndim):
            places = np.moveaxis(points, axis, 0)
            values = np.moveaxis(margins, axis, 0)
            # Both comparisons are spelt out, since NaN fails each of them.
            falls = (values[:-1] > 0) & (values[1:] <= 0)
            rises = (values[:-1] <= 0) & (values[1:] > 0)
            crosses = falls | rises
            low = places[:-1][crosses]
            high = places[1:][crosses]
            fraction = values[:-1][crosses] / (values[:-1][crosses] - values[1:][crosses])
            distances = np.linalg.norm(low + fraction[:, None] * (high - low) - self._origin, axis=1)
            if len(distances) and distances.min() < shortest:
                nearest = distances.argmin()
                shortest = distances[nearest]
                edge = np.array([low[nearest], high[nearest]])
        return edge


def _reciprocal(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(values, dtype=float)


def _root(margin: Callable[[Array], float], edge: Array) -> Array:
    ends = [margin(point) for point in edge]
    if ends[0] * ends[1] >= 0:
        # Only rounding can hide the scan's change of sign, so the root is at an end.
        return edge[int(np.argmin(np.abs(ends)))]
    start, end = edge
    fraction = brentq(lambda t: margin(start + t * (end - start)), 0, 1, xtol=1e-10)
    return start + fraction * (end - start)
