"""The residuals at one visit, which add up those of every step back to the baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.designs.visits.nuisances import completion_key, step_key
from doubleml_pce.scores.assumption import NumberOrRows
from doubleml_pce.scores.corrected import Corrected
from doubleml_pce.scores.layout import arm_of
from doubleml_pce.scores.residuals import Residuals


class _ChainOfS(NamedTuple):
    """One arm's values for each step, followed by those of S itself."""

    #: I: values whose mean, given the history up to the step, is the chance of S = 1.
    unbiased: Array
    #: v: the chance of being recorded again.
    chances: Array

    @classmethod
    def of(cls, attendance: Attendance, z: int, predictions: dict[str, Array]) -> "_ChainOfS":
        n_steps = max(attendance.visit, attendance.s_visit)
        unbiased = np.tile(1.0 * (attendance.s == 1), (n_steps + 1, 1))
        chances = np.ones(unbiased.shape)
        for number in reversed(range(attendance.s_visit)):
            at_risk, stays = attendance.step_of_s(number)
            chances[number] = np.where(at_risk, predictions.get(step_key(number, "ml_c", z), 1.0), 1.0)
            later = unbiased[number + 1]
            # Where nobody leaves, the step has no model.
            p = predictions.get(step_key(number, "ml_r", z), later)
            unbiased[number] = np.where(at_risk, p + stays * (later - p) / chances[number], later)
        return cls(unbiased, chances)


class CellChain(NamedTuple):
    """What the chain for the outcome gives in one cell, for each person of its arm."""

    #: E: the sum of the steps' weighted residuals.
    error: Array
    #: One over the chance of staying throughout, for those of the cell who did. It is 0 for all others.
    weight: Array
    #: omega: the chance, given the covariates, that the outcome is used.
    completion: Array
    #: The weighted residual of that chance.
    completion_error: Array

    @classmethod
    def of(
        cls, attendance: Attendance, cell: Cell, of_s: _ChainOfS, y: Array, predictions: dict[str, Array]
    ) -> "CellChain":
        """Go back through the steps. People with the other S go through them too, since they may count at first."""
        level = cell[1]
        v = of_s.chances
        membership = of_s.unbiased if level else 1 - of_s.unbiased
        visit = attendance.visit
        has_outcome = attendance.has_outcome
        error = np.zeros(len(y))
        weight = has_outcome * (attendance.s == level) / v[visit:].prod(axis=0)
        later_mean = y
        later_membership = membership[visit]
        for number in reversed(range(visit)):
            mean = predictions.get(step_key(number, "ml_g", *cell))
            if mean is None:
                continue
            measured, stays = attendance.step_of_y(level, number)
            factor = stays / (v[number] * predictions.get(step_key(number, "ml_c", *cell), 1.0))
            error = np.where(measured, factor * (error + (later_mean - mean) * later_membership), error)
            weight = np.where(measured, factor * weight, weight)
            later_mean = np.where(measured, mean, later_mean)
            later_membership = np.where(measured, membership[number], later_membership)
        omega = v[0] * predictions.get(step_key(0, "ml_c", *cell), 1.0) * predictions.get(completion_key(*cell), 1.0)
        return cls(error, weight, omega, has_outcome * membership[visit] - omega * membership[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitResiduals(Residuals):
    """Someone who left has no weight of their own, but has a residual for each step that they stayed through."""

    #: For each arm, values whose mean is the chance of S = 1.
    unbiased_s: tuple[Array, ...]
    #: For each arm, one over the chance that S is seen, for those whose S is.
    s_weights: tuple[Array, ...]
    chains: dict[Cell, CellChain]

    @classmethod
    def of(cls, complete: Residuals, attendance: Attendance, predictions: dict[str, Array]) -> "VisitResiduals":
        """Run both chains on predictions that are clipped already."""
        of_s = [_ChainOfS.of(attendance, z, predictions) for z in complete.layout.arms]
        return cls(
            *(complete.layout, complete.z, complete.s, complete.y, complete.pi, complete.p, complete.mu),
            unbiased_s=tuple(chain.unbiased[0] for chain in of_s),
            s_weights=tuple((attendance.s >= 0) / chain.chances.prod(axis=0) for chain in of_s),
            chains={
                cell: CellChain.of(attendance, cell, of_s[arm_of(cell)], complete.y, predictions)
                for cell in complete.mu
            },
        )

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which the people whose S is seen stand for the whole sample."""
        return tuple(assigned * weights for assigned, weights in zip(self.assigned, self.s_weights, strict=True))

    @cached_property
    def cumulative(self) -> list[list[Corrected]]:
        """For each arm, P(S >= s | Z, X) with its weighted residual r, at each level s and beyond the last."""
        by_arm = []
        for z, assigned, unbiased in zip(self.layout.arms, self.assigned, self.unbiased_s, strict=True):
            above = [Corrected(self.p[z, s], assigned * (unbiased - self.p[z, s])) for s in self.layout.levels[1:]]
            by_arm.append([Corrected(1.0), *above, Corrected(0.0)])
        return by_arm

    def _as_part_of_cell(self, cell: Cell, values: Array) -> Array:
        return self.assigned[arm_of(cell)] * values / self.q(cell)

    def outcome_weight(self, cell: Cell) -> Array:
        return self._as_part_of_cell(cell, self.chains[cell].weight)

    def residual(self, cell: Cell) -> Array:
        return self._as_part_of_cell(cell, self.chains[cell].error)

    def remainder(self, cell: Cell) -> Array:
        return self.residual(cell) - self.outcome_weight(cell) * (self.y - self.mu[cell])

    def shifted(self, deltas: tuple[NumberOrRows, ...]) -> "VisitResiduals":
        mu = {}
        chains = {}
        for cell, chain in self.chains.items():
            delta = deltas[arm_of(cell)]
            mu[cell] = self.mu[cell] + (1 - chain.completion) * delta
            chains[cell] = chain._replace(error=chain.error - delta * chain.completion_error)
        return replace(self, mu=mu, chains=chains)

    def take(self, rows: Array | slice) -> Residuals:
        return self._taken(
            rows,
            unbiased_s=tuple(values[rows] for values in self.unbiased_s),
            s_weights=tuple(values[rows] for values in self.s_weights),
            chains={cell: CellChain(*(values[rows] for values in chain)) for cell, chain in self.chains.items()},
        )
