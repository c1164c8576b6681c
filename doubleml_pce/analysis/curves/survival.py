"""Survival and the cumulative incidence of each cause. The hazards are fitted again, once for all times."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import tracked
from doubleml_pce._text import show
from doubleml_pce._types import Array
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.curves.distribution import arms_of, check_points, curves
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
from doubleml_pce.nuisance.restricted_mean import reduce_cell
from doubleml_pce.plots.estimates import plot_arms
from doubleml_pce.plots.style import Plot
from doubleml_pce.scores.censoring import Payoff, TimeGrid, still_followed
from doubleml_pce.scores.residuals import Residuals

#: So many times are worked out together, which bounds the memory.
_TIMES_AT_ONCE = 16


def survival(fit: Fit, times: Any, arm: int | None) -> Estimates:
    """Estimate the chance of no event by each time, in one arm of each stratum, or the difference between the arms."""
    return _Curves(fit, times, None, arms_of(arm)).of(arm)


def incidence(fit: Fit, times: Any, cause: Any, arm: int | None) -> Estimates:
    """Estimate the chance of an event of one cause by each time."""
    return _Curves(fit, times, _check_cause(fit, cause), arms_of(arm)).of(arm)


def plot_survival(fit: Fit, times: Any, cause: Any, level: float, ax: Any) -> Plot:
    """Draw both arms' curves with joint bands, one panel a stratum."""
    times = np.linspace(0, _grid(fit).horizon, 41) if times is None else times
    cause = None if cause is None else _check_cause(fit, cause)
    curves_of = {own: _Curves(own, times, cause, (0, 1)) for own in fit.comparisons.values()}
    both = next(iter(curves_of.values()))
    arms = {fit.arm_name(a): across(fit, lambda own, arm: curves_of[own].of(arm, quiet=bool(arm)), a) for a in (0, 1)}
    shown = {name: (each.coef, np.clip(each.confint(True, level).to_numpy(), 0, 1)) for name, each in arms.items()}
    label = f"{both.quantity}\n({100 * level:g} % joint bands)"
    return plot_arms(labelled_strata(fit), both.points, shown, fit.sample.names.y, label, ax)


def _grid(fit: Fit) -> TimeGrid:
    if fit.design.grid is None:
        raise RefusalError(
            "Survival and incidence are for censored times, but the data have no event_col. Name it, and give a "
            "horizon. For an outcome that is always seen, use distribution()."
        )
    return fit.design.grid


def _check_cause(fit: Fit, cause: Any) -> int:
    sample, horizon = fit.sample, _grid(fit).horizon
    codes = np.asarray(sample.event)[sample.rows() & sample.seen & (sample.y <= horizon)]
    present = np.unique(codes[codes > 0]).tolist()
    if np.ndim(cause) or cause not in present:
        raise RefusalError(
            f"cause must be one that occurs by the horizon, which are {show(present)}, but is {cause!r}."
        )
    return int(cause)


class _Curves:
    """The estimates in some arms at each time, from which one arm's curves or their difference are put together."""

    def __init__(self, fit: Fit, times: Any, cause: int | None, arms: tuple[int, ...]) -> None:
        horizon, names = _grid(fit).horizon, fit.sample.names
        require_ignorability(fit, "survival()" if cause is None else "incidence()")
        self.fit, self.cause, self.arms, self.points = fit, cause, arms, check_points(fit, in_days(times), "times")
        if self.points.min() < 0 or self.points.max() > horizon:
            raise RefusalError(
                f"times must lie between 0 and the horizon, so the largest possible is {horizon:g}, but they run from "
                f"{self.points.min():g} to {self.points.max():g}. For later times, fit with a larger horizon."
            )
        self.quantity = "Survival" if cause is None else f"Incidence of {names.event}={cause}"
        self.units = [fit.units(stratum) for stratum in fit.strata]
        self.solved = [
            each.solve(self.units * len(arms), self._solver)
            for each in tracked(self._fits(), len(self.points), "Times")
        ]

    def _solver(self, residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for arm in self.arms:
            for own in (self.fit.score.of(residuals, stratum) for stratum in self.fit.strata):
                value, influence = ratio(self.fit.sample, own.phi(arm), own.delta)
                yield float(np.clip(value, 0, 1)), influence

    def _payoff(self, time: float) -> Payoff:
        return Payoff(lambda u: u > time, 1.0) if self.cause is None else Payoff(lambda u: u <= time, 0.0, self.cause)

    def _fits(self) -> Iterator[Fit]:
        """Yield the record for the outcome at each time."""
        fit, sample = self.fit, self.fit.sample
        cells = fit.layout.cells_of(*fit.strata, arms=self.arms)
        entries = [fit.plan.table[key_of(role, *cell)] for role in ("ml_g", "ml_c") for cell in cells]
        if self.cause is not None:
            entries += [
                CauseShare(*cell, fit.plan.table[key_of("ml_g", *cell)].learner, grid=fit.design.grid, cause=self.cause)
                for cell in cells
            ]
        plan = fit.plan.with_entries(entries)
        raw = fit_nuisances(sample, plan, fit.n_jobs, description="Hazards").predictions
        for start in range(0, len(self.points), _TIMES_AT_ONCE):
            payoffs = [self._payoff(time) for time in self.points[start : start + _TIMES_AT_ONCE]]
            for by_cell in zip(*(reduce_cell(sample, plan, raw, cell, payoffs) for cell in cells), strict=True):
                yield replace(fit, predictions=fit.predictions | {key: each[key] for each in by_cell for key in each})

    def of(self, arm: int | None, quiet: bool = False) -> Estimates:
        """Return one arm's curves, or with None their difference."""
        fit, names, size = self.fit, self.fit.sample.names, len(self.fit.strata)
        own = slice(None) if arm is None else slice(size * self.arms.index(arm), size * (self.arms.index(arm) + 1))
        solved = [(values[own], replace(each, values=each.values[:, own])) for values, each in self.solved]
        units = [fit.units(stratum, arms=arms_of(arm)) for stratum in fit.strata]
        quantity = self.quantity[0].lower() + self.quantity[1:]
        label = f"Effect of {names.z} on {quantity}" if arm is None else f"{self.quantity} under {fit.arm_name(arm)}"
        falling = self.cause is None
        sizes = self._sizes(arms_of(arm))
        result = curves(fit, units, solved, self.points, "time", label, [], falling=falling, quiet=quiet, sizes=sizes)
        if result._proportions is not None:
            # At time 0 the chance is known, unless events can happen at once.
            unknown = (self.points > 0) | (_grid(fit).times[0] == 0)
            result._proportions = result._proportions.combine(sparse.diags_array(np.tile(1.0 * unknown, size)))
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
