"""The smallest departure from an assumption at which a conclusion changes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from doubleml_pce._types import Array
from doubleml_pce.analysis.sensitivity.assumptions import idle_parameters
from doubleml_pce.analysis.sensitivity.grid import Surface, surfaces
from doubleml_pce.inference.fit import Fit
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.strata import DefierRatio

FOUND, _NONE = "found", "none in range"
_AT_NEUTRAL, _AT_START = "reached without any departure", "reached at the start of the range"
_SCAN_POINTS = 81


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
        above, sample = self.axes["xi"] > 1, self.fit.sample
        lowers = np.median([sample.mean(each.margin(1) - each.margin(0)) for each in self.fit.repetitions()]) < 0
        return bool(above[0]) if len(above) == 1 or np.all(above == lowers) else self._relaxes_decreasing

    @property
    def _neutral(self) -> float:
        return np.inf if self._inverted else self.model.neutral

    def _position(self, values: Array) -> Array:
        if self._inverted:
            return _reciprocal(values)
        return np.log(values) if self.model.multiplicative else np.asarray(values, dtype=float)

    def _value(self, positions: Array) -> Array:
        if self._inverted:
            return _reciprocal(positions)
        return np.exp(positions) if self.model.multiplicative else np.asarray(positions)

    @cached_property
    def _box(self) -> Array:
        lines = [self._position(values) for values in self.axes.values()]
        # The opposite monotonicity is infinitely far away, but all that the data can allow lies before xi = 1.
        lines = [np.where(np.isinf(line), 1.0, line) for line in lines]
        return np.array([(line.min(), line.max()) for line in lines])

    @cached_property
    def _origin(self) -> Array:
        if isinstance(self.model, DefierRatio):
            outcome, needed = self.fit.score.outcome_model, set(self.fit.design.requested or ())
            if outcome.departs():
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
        lines = [
            np.union1d(np.linspace(low, high, _SCAN_POINTS), np.clip(origin, low, high))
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
        points, scanned = self._whole
        start, reference = self._origin, self._at(self._origin, stratum).get(stratum)
        if reference is None:
            # A stratum that monotonicity rules out is searched from the first point after it.
            start = points[~np.isnan(scanned[stratum].coef)][0]
            reference = self._at(start, stratum)[stratum]
        sign, share_sign = np.sign(reference.coef.item()) or 1.0, np.sign(np.median(reference.all_share))

        def margin(surface: Surface) -> Array:
            """Positive while the conclusion stands. NaN past a pole, where the share has changed sign."""
            value = surface.coef if level is None else surface.bound(-sign, level)
            return np.where(np.sign(np.median(surface.all_share, axis=-1)) == share_sign, sign * value, np.nan)

        if margin(reference).item() <= 0:
            neutral = np.all(self._value(start) == self._neutral)
            return self._value(start), _AT_NEUTRAL if neutral else _AT_START
        nearest = np.clip(start, *self._box.T)
        if margin(self._at(nearest, stratum)[stratum]).item() <= 0:
            return self._value(nearest), _AT_START
        edge = self._nearest_crossing(points, margin(scanned[stratum]))
        if edge is None:
            return None, self._never_reached(stratum)
        if len(self.axes) == 2:
            radius = np.linalg.norm(edge - self._origin, axis=1).max()
            points, scanned = self._scan(
                np.clip(self._origin[:, None] + [-radius, radius], self._box[:, :1], self._box[:, 1:])
            )
            closer = self._nearest_crossing(points, margin(scanned[stratum]))
            edge = edge if closer is None else closer
        return self._value(_root(lambda point: margin(self._at(point, stratum)[stratum]).item(), edge)), FOUND

    def _never_reached(self, stratum: str) -> str:
        """Tell an effect that withstands the departures from one that they cannot touch."""
        idle = idle_parameters(self.fit, self.model, self.axes, stratum)
        if not idle:
            return _NONE
        status = f"{' and '.join(idle)} {'does' if len(idle) == 1 else 'do'} not enter"
        return "; ".join([status, *(f"{_NONE} of {name}" for name in self.axes if name not in idle)])

    def _nearest_crossing(self, points: Array, margins: Array) -> Array | None:
        """Return the two neighbouring points between which the margin reaches zero nearest to the origin."""
        best, edge = np.inf, None
        for axis in range(margins.ndim):
            p, m = np.moveaxis(points, axis, 0), np.moveaxis(margins, axis, 0)
            crosses = ((m[:-1] > 0) & (m[1:] <= 0)) | ((m[:-1] <= 0) & (m[1:] > 0))
            low, high, before, after = p[:-1][crosses], p[1:][crosses], m[:-1][crosses], m[1:][crosses]
            distance = np.linalg.norm(low + (before / (before - after))[:, None] * (high - low) - self._origin, axis=1)
            if len(distance) and distance.min() < best:
                best, edge = distance.min(), np.array([low[distance.argmin()], high[distance.argmin()]])
        return edge


def _reciprocal(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(values, dtype=float)


def _root(margin: Callable[[Array], float], edge: Array) -> Array:
    ends = [margin(point) for point in edge]
    if ends[0] * ends[1] >= 0:
        # Only rounding can hide the scan's change of sign, so the root is at an end.
        return edge[int(np.argmin(np.abs(ends)))]
    return edge[0] + brentq(lambda t: margin(edge[0] + t * (edge[1] - edge[0])), 0, 1, xtol=1e-10) * (edge[1] - edge[0])
