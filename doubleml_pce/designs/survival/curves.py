"""Survival and the cumulative incidence of each cause. The hazards are fitted again, once for all times."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from doubleml_pce.analyses.base import ONLY_EQUAL_DISTRIBUTIONS, ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import small_strata
from doubleml_pce.analyses.comparisons import across, labelled_strata
from doubleml_pce.analyses.curves.assembly import arms_of, check_points, curve_estimand, curves
from doubleml_pce.analyses.effects.probabilities import followed_parts, outcome_sizes
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.data.times import in_days
from doubleml_pce.designs.survival.fitted_hazards import FittedHazards
from doubleml_pce.designs.survival.horizon import check_cause
from doubleml_pce.designs.survival.outcome import CENSORED_TIMES, CensoredTime, censored_time
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.noted import Noted
from doubleml_pce.results.plots.curves import plot_arms
from doubleml_pce.results.plots.style import Panels, Plot, marking_small
from doubleml_pce.results.units.sizes import Sizes

_REFUSED = ONLY_EQUAL_DISTRIBUTIONS | ONLY_STRONG_INSTRUMENT


@analysis(needs=CENSORED_TIMES, refuses=_REFUSED, auditing=Auditing())
def survival(fit: Fit, times: ArrayLike, arm: int | None) -> Estimates:
    """Estimate the chance of no event by each time, in one arm of each stratum, or the difference between the arms."""
    return _Curves(fit, times, None, arms_of(arm)).of(arm)


@analysis(needs=CENSORED_TIMES, refuses=_REFUSED, auditing=Auditing(refits=("ml_g",)))
def incidence(fit: Fit, times: ArrayLike, cause: int, arm: int | None) -> Estimates:
    """Estimate the chance of an event of one cause by each time."""
    return _Curves(fit, times, _checked_cause(fit, cause), arms_of(arm)).of(arm)


@analysis(needs=CENSORED_TIMES, refuses=_REFUSED, by_comparison=False)
def plot_survival(fit: Fit, times: ArrayLike | None, cause: int | None, level: float, ax: Panels) -> Noted[Plot]:
    """Draw both arms' curves with joint bands, one panel a stratum."""
    outcome = censored_time(fit)
    if times is None:
        times = np.linspace(outcome.start, outcome.end, 41)
    if cause is not None:
        cause = _checked_cause(fit, cause)
    curves_of = {comparison: _Curves(comparison, times, cause, (0, 1)) for comparison in fit.comparisons.values()}

    def in_arm(comparison: Fit, arm: int) -> Estimates:
        return curves_of[comparison].of(arm)

    shown = {}
    for arm in (0, 1):
        curve = across(fit, in_arm, arm)
        band = np.clip(curve.confint(joint=True, level=level).to_numpy(), 0, 1)
        shown[fit.arm_name(arm)] = (curve.coef, band)
    first = next(iter(curves_of.values()))
    label = f"{first.quantity}\n({100 * level:g} % joint bands)"
    with marking_small(labelled_strata(fit, small_strata)):
        plot = plot_arms(labelled_strata(fit), first.points, shown, fit.sample.names.y, label, ax)
    # Both arms have the same notes.
    return Noted(plot, curve.notes)


def plotted_difference(fit: Fit, times: ArrayLike | None, cause: int | None) -> tuple[Any, ...]:
    """Return the analysis by which a plot is audited, and its arguments: the difference between the two curves."""
    plot_survival.require(fit)
    if times is None:
        outcome = censored_time(fit)
        times = np.linspace(outcome.start, outcome.end, 6)[1:]
    return (survival, times, None) if cause is None else (incidence, times, cause, None)


def _checked_cause(fit: Fit, cause: int) -> int:
    return check_cause(fit.sample, censored_time(fit).grid, cause)


def _check_times(fit: Fit, times: ArrayLike, outcome: CensoredTime) -> Array:
    points = check_points(fit, in_days(times), "times")
    # Taking the landmark off the horizon and adding it again may round.
    latest = outcome.end * (1 + 1e-12) if outcome.start else outcome.end
    if points.min() < outcome.start or points.max() > latest:
        earliest = f"the landmark {outcome.start:g}" if outcome.start else "0"
        raise RefusalError(
            f"times must lie between {earliest} and the horizon, so the largest possible is {outcome.end:g}, but they "
            f"run from {points.min():g} to {points.max():g}. For later times, fit with a larger horizon.",
            "beyond_horizon",
        )
    return points


class _Curves:
    """The estimates in some arms at each time, from which one arm's curves or their difference are put together."""

    def __init__(self, fit: Fit, times: ArrayLike, cause: int | None, arms: tuple[int, ...]) -> None:
        outcome = censored_time(fit)
        self.grid = outcome.grid
        self.fit = fit
        self.cause = cause
        self.arms = arms
        #: The times on the user's clock, and counted from any landmark.
        self.points = _check_times(fit, times, outcome)
        self.elapsed = self.points - outcome.start
        self.quantity = "Survival" if cause is None else f"Incidence of {fit.sample.names.event}={cause}"
        self.solved = list(FittedHazards(fit, arms, cause).solved(self.elapsed))

    def of(self, arm: int | None) -> Estimates:
        """Return one arm's curves, or with None their difference."""
        fit = self.fit
        n_strata = len(fit.strata)
        quantity = self.quantity
        effect = f"Effect of {fit.sample.names.z} on {quantity[0].lower()}{quantity[1:]}"
        estimand = curve_estimand(fit, "survival", arm, effect, quantity, cause=self.cause)
        wanted = slice(None)
        if arm is not None:
            start = n_strata * self.arms.index(arm)
            wanted = slice(start, start + n_strata)
        solved = []
        for values, influence in self.solved:
            solved.append((values[wanted], replace(influence, values=influence.values[:, wanted])))
        units = [fit.units(stratum, arms=arms_of(arm)) for stratum in fit.strata]
        falling = self.cause is None
        sizes = self._sizes(arms_of(arm))
        result = curves(fit, units, solved, self.points, "time", estimand, falling=falling, sizes=sizes)
        # At the start the chance is known, unless events can happen at once.
        is_unknown = (self.elapsed > 0) | (self.grid.times[0] == 0)
        return result._ruled(result._rule.combine(sparse.diags_array(np.tile(is_unknown.astype(float), n_strata))))

    def _sizes(self, arms: tuple[int, ...]) -> Sizes:
        """Return the cells' effective sizes, times the part of each that is not censored before each time."""
        followed = followed_parts(self.fit, arms, self.elapsed)
        return Sizes(*(np.maximum(size * followed, 1) for size in outcome_sizes(self.fit, arms)))
