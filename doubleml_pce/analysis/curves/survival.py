"""Survival and the cumulative incidence of each cause. The hazards are fitted again, once for all times."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import tracked
from doubleml_pce._text import show
from doubleml_pce._types import Array, Cell
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.curves.assembly import arms_of, check_points, curves
from doubleml_pce.analysis.effects.probabilities import outcome_sizes
from doubleml_pce.analysis.support import require_ignorability
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.read.times import in_days
from doubleml_pce.design.keys import key_of
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.sizes import Sizes
from doubleml_pce.inference.units import ratio
from doubleml_pce.nuisance.hazards import CauseShare
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.restricted_mean import reduce_cell
from doubleml_pce.plots.estimates import plot_arms
from doubleml_pce.plots.style import Panels, Plot
from doubleml_pce.scores.censoring import Payoff, still_followed
from doubleml_pce.scores.residuals import Residuals

#: So many times are worked out together, which bounds the memory.
_TIMES_AT_ONCE = 16


def survival(fit: Fit, times: ArrayLike, arm: int | None) -> Estimates:
    """Estimate the chance of no event by each time, in one arm of each stratum, or the difference between the arms."""
    return _Curves(fit, times, None, arms_of(arm)).of(arm)


def incidence(fit: Fit, times: ArrayLike, cause: int, arm: int | None) -> Estimates:
    """Estimate the chance of an event of one cause by each time."""
    return _Curves(fit, times, _check_cause(fit, cause), arms_of(arm)).of(arm)


def plot_survival(fit: Fit, times: ArrayLike | None, cause: int | None, level: float, ax: Panels) -> Plot:
    """Draw both arms' curves with joint bands, one panel a stratum."""
    horizon = fit.design.outcome.require_grid().horizon
    if times is None:
        times = np.linspace(0, horizon, 41)
    if cause is not None:
        cause = _check_cause(fit, cause)
    curves_of = {comparison: _Curves(comparison, times, cause, (0, 1)) for comparison in fit.comparisons.values()}

    def in_arm(comparison: Fit, arm: int) -> Estimates:
        # Both arms have the same warnings, which are given once.
        return curves_of[comparison].of(arm, quiet=arm == 1)

    shown = {}
    for arm in (0, 1):
        curve = across(fit, in_arm, arm)
        band = np.clip(curve.confint(joint=True, level=level).to_numpy(), 0, 1)
        shown[fit.arm_name(arm)] = (curve.coef, band)
    first = next(iter(curves_of.values()))
    label = f"{first.quantity}\n({100 * level:g} % joint bands)"
    return plot_arms(labelled_strata(fit), first.points, shown, fit.sample.names.y, label, ax)


def _check_cause(fit: Fit, cause: int) -> int:
    sample = fit.sample
    horizon = fit.design.outcome.require_grid().horizon
    codes = np.asarray(sample.event)[sample.rows() & sample.seen & (sample.y <= horizon)]
    present = np.unique(codes[codes > 0]).tolist()
    if np.ndim(cause) or cause not in present:
        raise RefusalError(
            f"cause must be one that occurs by the horizon, which are {show(present)}, but is {cause!r}."
        )
    return int(cause)


def _check_times(fit: Fit, times: ArrayLike, horizon: float) -> Array:
    points = check_points(fit, in_days(times), "times")
    if points.min() < 0 or points.max() > horizon:
        raise RefusalError(
            f"times must lie between 0 and the horizon, so the largest possible is {horizon:g}, but they run from "
            f"{points.min():g} to {points.max():g}. For later times, fit with a larger horizon."
        )
    return points


class _Curves:
    """The estimates in some arms at each time, from which one arm's curves or their difference are put together."""

    def __init__(self, fit: Fit, times: ArrayLike, cause: int | None, arms: tuple[int, ...]) -> None:
        self.grid = fit.design.outcome.require_grid()
        require_ignorability(fit, "survival()" if cause is None else "incidence()")
        self.fit = fit
        self.cause = cause
        self.arms = arms
        self.points = _check_times(fit, times, self.grid.horizon)
        self.quantity = "Survival" if cause is None else f"Incidence of {fit.sample.names.event}={cause}"
        units = [fit.units(stratum) for stratum in fit.strata] * len(arms)
        fits = tracked(self._fits(), len(self.points), "Times")
        self.solved = [at_time.solve(units, self._solver) for at_time in fits]

    def _solver(self, residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for arm, stratum in product(self.arms, self.fit.strata):
            score = self.fit.score.of(residuals, stratum)
            value, influence = ratio(self.fit.sample, score.phi(arm), score.delta)
            yield float(np.clip(value, 0, 1)), influence

    def _payoff(self, time: float) -> Payoff:
        if self.cause is None:
            return Payoff(lambda event_time: event_time > time, 1.0)
        return Payoff(lambda event_time: event_time <= time, 0.0, self.cause)

    def _hazard_plan(self, cells: list[Cell]) -> Plan:
        """Plan the cells' hazards of an event and of censoring and, for an incidence, the cause's share of events."""
        table = self.fit.plan.table
        nuisances = [table[key_of(role, *cell)] for role, cell in product(("ml_g", "ml_c"), cells)]
        if self.cause is not None:
            for cell in cells:
                learner = table[key_of("ml_g", *cell)].learner
                nuisances.append(CauseShare(*cell, learner, grid=self.grid, cause=self.cause))
        return self.fit.plan.with_entries(nuisances)

    def _fits(self) -> Iterator[Fit]:
        """Yield the record for the outcome at each time."""
        fit = self.fit
        cells = fit.layout.cells_of(*fit.strata, arms=self.arms)
        plan = self._hazard_plan(cells)
        hazards = fit_nuisances(fit.sample, plan, fit.n_jobs, description="Hazards").predictions
        for start in range(0, len(self.points), _TIMES_AT_ONCE):
            payoffs = [self._payoff(time) for time in self.points[start : start + _TIMES_AT_ONCE]]
            by_cell = [reduce_cell(fit.sample, plan, hazards, cell, payoffs) for cell in cells]
            for at_time in zip(*by_cell, strict=True):
                predictions = dict(fit.predictions)
                for of_cell in at_time:
                    predictions.update(of_cell)
                yield replace(fit, predictions=predictions)

    def of(self, arm: int | None, quiet: bool = False) -> Estimates:
        """Return one arm's curves, or with None their difference."""
        fit = self.fit
        n_strata = len(fit.strata)
        quantity = self.quantity
        if arm is None:
            wanted = slice(None)
            title = f"Effect of {fit.sample.names.z} on {quantity[0].lower()}{quantity[1:]}"
        else:
            start = n_strata * self.arms.index(arm)
            wanted = slice(start, start + n_strata)
            title = f"{quantity} under {fit.arm_name(arm)}"
        solved = []
        for values, influence in self.solved:
            solved.append((values[wanted], replace(influence, values=influence.values[:, wanted])))
        units = [fit.units(stratum, arms=arms_of(arm)) for stratum in fit.strata]
        falling = self.cause is None
        sizes = self._sizes(arms_of(arm))
        result = curves(fit, units, solved, self.points, "time", title, falling=falling, quiet=quiet, sizes=sizes)
        if result._proportions is not None:
            # At time 0 the chance is known, unless events can happen at once.
            is_unknown = (self.points > 0) | (self.grid.times[0] == 0)
            keep_unknown = sparse.diags_array(np.tile(is_unknown.astype(float), n_strata))
            result._proportions = result._proportions.combine(keep_unknown)
        return result

    def _sizes(self, arms: tuple[int, ...]) -> Sizes:
        """Return the cells' effective sizes, times the part of each that is not censored before each time."""
        fit = self.fit
        sample = fit.sample
        weights = sample.weigh(np.ones(len(sample)))
        censored = np.asarray(sample.event) == 0
        followed = np.empty((len(arms), len(fit.strata), len(self.points), 1))
        for side, arm in enumerate(arms):
            for position, stratum in enumerate(fit.strata):
                rows = fit.rows(stratum, arm) & sample.seen
                followed[side, position, :, 0] = still_followed(
                    sample.y[rows], censored[rows], weights[rows], self.points
                )
        return Sizes(*(np.maximum(size * followed, 1) for size in outcome_sizes(fit, arms)))
