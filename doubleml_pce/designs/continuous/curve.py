"""The effect as a smooth function of the change that treatment makes in S."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from doubleml_pce.analyses.base import Auditing, analysis
from doubleml_pce.analyses.curves.assembly import check_points
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.times import in_days
from doubleml_pce.designs.continuous.plots import Curve, plot_changes
from doubleml_pce.designs.continuous.projection import INTERCEPT, project
from doubleml_pce.designs.continuous.settings import (
    CONTINUOUS_S,
    at_correlation,
    continuous_design,
    continuous_residuals,
    correlation_warnings,
    with_correlation,
)
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.plots.style import Panels, Plot
from doubleml_pce.results.units.dominance import dominance_warnings

OTHER_PEOPLE = Symptom("other_people", quotes_rows=False)

_KNOT_LEVELS = np.array([0.05, 0.35, 0.65, 0.95])
#: The default knots come from the nodes of about so many rows.
_ROWS_FOR_KNOTS = 2000
_DEFAULT_POINTS = 21
_MOST_KNOTS = 20
#: Two changes that agree to this relative precision are the same but for rounding, as 0.3 - 0.2 and 0.2 - 0.1 are.
_ROUNDING = 1e-6
_OTHER_PEOPLE = "Each point is about other people, so this is not a dose-response curve."


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline of the change, which is a line if it has under three knots."""

    knots: Array
    #: Whether no change at all has a term of its own.
    has_zero: bool

    @property
    def terms(self) -> list[Hashable]:
        """The names of its terms."""
        bends = [f"the bend at the knot {knot:g}" for knot in self.knots[1:-1]]
        return [INTERCEPT, "change", *bends, *(["no change"] if self.has_zero else [])]

    def __call__(self, s1: Array, s0: Array) -> Array:
        """Return the terms along a new first axis."""
        change = s1 - s0
        span = np.ptp(self.knots) or 1.0
        x = (change - self.knots[0]) / span
        knots = (self.knots - self.knots[0]) / span
        terms = [np.ones(x.shape), x]
        if len(knots) > 2:
            beyond_last = _cube(x - 1)
            *cubics, last = ((_cube(x - knot) - beyond_last) / (1 - knot) for knot in knots[:-1])
            terms += [cubic - last for cubic in cubics]
        if self.has_zero:
            terms.append(1.0 * (change == 0))
        return np.array(terms)


def _cube(x: Array) -> Array:
    positive = np.maximum(x, 0)
    return positive * positive * positive


class EffectCurve(Estimates):
    """Estimates by the change in S, which are drawn as a curve."""

    #: The knots of the spline, which another fit can be given to estimate the same projection.
    knots: Array
    _has_zero: bool
    _axis_label: str
    _effect_label: str

    def _curve(self, level: float, joint: bool) -> Curve:
        bounds = self.confint(joint, level).to_numpy()
        return Curve(self.index.to_numpy(dtype=float), self.coef, bounds, self._has_zero)

    def plot(self, level: float = 0.95, joint: bool = False, ax: Panels = None) -> Plot:
        label = f"{self._effect_label}\n({_band_name(level, joint)})"
        return plot_changes({"": self._curve(level, joint)}, self._axis_label, label, ax)


def _band_name(level: float, joint: bool) -> str:
    return f"{100 * level:g} % {'joint band' if joint else 'pointwise intervals'}"


@analysis(needs=CONTINUOUS_S, auditing=Auditing(same_question=lambda own: {"changes": own.index, "knots": own.knots}))
def effect_curve(fit: Fit, changes: ArrayLike | None, knots: ArrayLike | None, rho: float | None) -> EffectCurve:
    """Estimate the projection of the effect on a spline, at some changes."""
    fit = at_correlation(fit, rho)
    has_zero = _has_mass_at_zero(fit)
    spline = Spline(_default_knots(fit, has_zero) if knots is None else _checked_knots(fit, knots), has_zero)
    points = _default_changes(spline) if changes is None else _checked_changes(fit, changes, spline.knots)
    values, influence = project(fit, spline, spline.terms, spline(points, np.zeros(len(points))).T)

    index = pd.Index(points, name="change")
    clusters = dominance_warnings(pd.Index(["the curve"]), [fit.units()])
    notes = [*correlation_warnings(fit), *clusters]
    names = fit.sample.names
    estimand = with_correlation(fit, fit.effect(f", by the change in {names.s}", analysis="effect_curve"))
    curve = EffectCurve(index, values, influence, estimand, [*notes, OTHER_PEOPLE(_OTHER_PEOPLE)])
    axis_label = f"Change that {names.z} makes in {names.s}"
    return curve._with(knots=spline.knots, _has_zero=has_zero, _axis_label=axis_label, _effect_label=fit.title)


def plot_effect_curves(fit: Fit, curves: dict[Any, EffectCurve], level: float, ax: Axes | None) -> Plot:
    """Draw the curve under each of several correlations, with its joint band."""
    drawn = {f"rho = {rho:g}" if rho is not None else "": curve._curve(level, True) for rho, curve in curves.items()}
    axis_label = next(iter(curves.values()))._axis_label
    return plot_changes(drawn, axis_label, f"{fit.title}\n({_band_name(level, True)})", ax)


def _has_mass_at_zero(fit: Fit) -> bool:
    """Say whether, in one-sided data, enough rows of the other arm have the constant's value."""
    design = continuous_design(fit)
    if design.needs_strata_model:
        return False
    [varying] = design.varying_arms
    [constant] = design.grids[1 - varying]
    return bool((fit.sample.rows(varying) & (fit.sample.intermediate == constant)).sum() >= MIN_CELL)


def _default_knots(fit: Fit, has_zero: bool) -> Array:
    sample = fit.sample
    counted = np.flatnonzero(sample.rows())
    rows = counted[:: ceil(len(counted) / _ROWS_FOR_KNOTS)]
    residuals = continuous_residuals(fit, 0)
    changes, masses = residuals.node_changes(rows, residuals.correlation(fit.score))
    weights = sample.weigh(np.ones(len(sample)))[rows, None, None] * masses
    kept = changes != 0 if has_zero else np.ones(changes.shape, dtype=bool)
    if not kept.any():
        raise RefusalError(
            f"Treatment changes {sample.names.s!r} for hardly anyone, so there is no curve.",
            "no_change",
            [sample.names.s],
        )
    knots = quantiles(changes[kept], weights[kept], _KNOT_LEVELS)
    is_repeat = np.isclose(knots[1:], knots[:-1], rtol=_ROUNDING, atol=0)
    return np.r_[knots[0], knots[1:][~is_repeat]]


def _checked_knots(fit: Fit, knots: ArrayLike) -> Array:
    points = np.sort(check_points(fit, in_days(knots), "knots"))
    if len(points) > _MOST_KNOTS:
        raise RefusalError(
            f"knots has {len(points):,} values, but at most {_MOST_KNOTS} are supported. Use fewer.", "over_limit"
        )
    return points


def _default_changes(spline: Spline) -> Array:
    points = np.unique(np.linspace(spline.knots[0], spline.knots[-1], _DEFAULT_POINTS))
    return np.union1d(points, [0.0]) if spline.has_zero else points


def _checked_changes(fit: Fit, changes: ArrayLike, knots: Array) -> Array:
    """Return the user's changes. Beyond the outer knots the spline is a straight line, whatever the effect is."""
    points = check_points(fit, in_days(changes), "changes")
    nearest_inside = np.clip(points, knots[0], knots[-1])
    is_inside = np.isclose(points, nearest_inside, rtol=_ROUNDING, atol=0)
    beyond = points[~is_inside & (points != 0)]
    if len(beyond):
        raise RefusalError(
            f"changes has {count(len(beyond), 'value')} beyond the outer knots, {knots[0]:.7g} and {knots[-1]:.7g}, "
            "where the curve would only be continued as a straight line. Stay between them. If enough people have "
            "such changes, pass knots that reach as far.",
            "beyond_knots",
            [fit.sample.names.s],
        )
    return points
