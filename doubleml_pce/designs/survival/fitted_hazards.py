"""A fit's hazards, which it does not keep, fitted again to give the chance of an event by any time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from doubleml_pce.analyses.instrument.possible import possible_chances
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.designs.survival.hazards import CauseShare, cause_key
from doubleml_pce.designs.survival.outcome import censored_time
from doubleml_pce.designs.survival.reduction import reduce_cell
from doubleml_pce.designs.survival.score import Payoff
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import Residuals

#: So many times are worked out together, which bounds the memory.
_TIMES_AT_ONCE = 16


class FittedHazards:
    """Gives the survival, or the incidence of one cause, in some arms. Times count from any landmark."""

    def __init__(self, fit: Fit, arms: tuple[int, ...], cause: int | None = None) -> None:
        self.fit = fit
        self.arms = arms
        self.cause = cause
        self.cells = fit.cells_of(*fit.strata, arms=arms)
        self.plan = self._plan()
        self.hazards = fit_nuisances(fit.sample, self.plan, fit.n_jobs, description="Hazards").predictions

    def _plan(self) -> Plan:
        """Plan the cells' hazards of an event and of censoring and, for an incidence, the cause's share of events."""
        plan = self.fit.plan
        nuisances = [plan.table[key_of(role, *cell)] for role, cell in product(("ml_g", "ml_c"), self.cells)]
        if self.cause is None:
            return plan.with_entries(nuisances)
        grid = censored_time(self.fit).grid
        for cell in self.cells:
            learner = plan.table[key_of("ml_g", *cell)].learner
            nuisances.append(CauseShare(*cell, learner, grid=grid, cause=self.cause))
        if self.cause != censored_time(self.fit).cause:
            # What is known of the fit's own cause has the same keys, and must not be taken for this one.
            stale = {cause_key(*cell) for cell in self.cells}
            plan = replace(plan, external={key: plan.external[key] for key in plan.external if key not in stale})
            plan = replace(plan, groundwork=plan.groundwork and plan.groundwork.without(stale))
        return plan.with_entries(nuisances)

    def _payoff(self, time: float) -> Payoff:
        if self.cause is None:
            return Payoff(lambda event_time: event_time > time, 1.0)
        return Payoff(lambda event_time: event_time <= time, 0.0, self.cause)

    def records(self, times: Array) -> Iterator[Fit]:
        """Yield the record for the outcome at each time."""
        fit = self.fit
        for start in range(0, len(times), _TIMES_AT_ONCE):
            payoffs = [self._payoff(time) for time in times[start : start + _TIMES_AT_ONCE]]
            by_cell = [reduce_cell(fit.sample, self.plan, self.hazards, cell, payoffs) for cell in self.cells]
            for at_time in zip(*by_cell, strict=True):
                predictions = dict(fit.predictions)
                for of_cell in at_time:
                    predictions.update(of_cell)
                yield replace(fit, predictions=predictions)

    def chance(self, residuals: Residuals, stratum: str, arm: int) -> tuple[float, Array]:
        """Return a stratum's chance in an arm, and its rows' influence values, from the residuals of one record."""
        score = self.fit.score.of(residuals, stratum)
        return ratio(self.fit.sample, score.phi(arm), score.delta)

    def solved(self, times: Array) -> Iterator[tuple[Array, Influence]]:
        """Yield the chances at each time, ordered by (arm, stratum), with the influence values of their units."""
        fit = self.fit
        units = [fit.units(stratum) for stratum in fit.strata] * len(self.arms)

        def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
            for arm, stratum in product(self.arms, fit.strata):
                yield self.chance(residuals, stratum, arm)

        solved = (at_time.solve(units, solver) for at_time in tracked(self.records(times), len(times), "Times"))
        return possible_chances(fit, self.arms, times, solved, falling=self.cause is None)
