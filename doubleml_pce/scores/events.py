"""How treatment changes the chance of an event, such as "S = 1 and Y in a bin"."""

from dataclasses import dataclass

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.scores.residuals import Residuals


@dataclass(frozen=True, eq=False)
class Event:
    """An event that implies a level of S, by row. Events at one level can be subtracted from each other."""

    #: Values whose mean is its chance under treatment less that under control.
    change: Array
    #: Whether it happened, less its chance given X with the arms pooled. That is weighted for being seen.
    pooled_residual: Array

    @classmethod
    def at_level(cls, residuals: Residuals, level: int) -> "Event":
        """Return the event that S has a level."""
        cells = [(z, level) for z in residuals.layout.arms]
        control, treated = (residuals.q(cell) + residuals.q_correction(cell) for cell in cells)
        chance = _pooled(residuals, [residuals.q(cell) for cell in cells])
        return cls(treated - control, _weight_if_seen(residuals) * ((residuals.s == level) - chance))

    @classmethod
    def with_outcome(cls, residuals: Residuals, level: int) -> "Event":
        """Return the event that S has a level and the outcome, which is an indicator, is 1."""
        totals = []
        chances = []
        in_cells = np.zeros(len(residuals.z))
        for z in residuals.layout.arms:
            cell = (z, level)
            q = residuals.q(cell)
            mu = residuals.mu[cell]
            totals.append(mu * (q + residuals.q_correction(cell)) + q * residuals.residual(cell))
            chances.append(q * mu)
            # An outcome that is missing counts as its mean, and the residuals of the others make up for that.
            weight = residuals.cell_weight(cell)
            in_cells += (weight != 0) * mu + residuals.residual(cell) / np.where(weight != 0, weight, np.inf)
        return cls(totals[1] - totals[0], _weight_if_seen(residuals) * (in_cells - _pooled(residuals, chances)))

    def __sub__(self, other: "Event") -> "Event":
        return Event(self.change - other.change, self.pooled_residual - other.pooled_residual)

    def null_deviations(self, residuals: Residuals) -> Array:
        """Return values whose mean square is the variance of ``change`` if treatment does not change the chance."""
        return self.pooled_residual / np.sqrt(residuals.pi[0] * residuals.pi[1])


def _pooled(residuals: Residuals, by_arm: list[Array]) -> Array:
    """Average two arms' chances by the probabilities of those arms."""
    control, treated = residuals.pi
    return (control * by_arm[0] + treated * by_arm[1]) / (control + treated)


def _weight_if_seen(residuals: Residuals) -> Array:
    """Return one over the chance that S is seen, in the rows of either arm that have it, and 0 in all others."""
    assigned = residuals.assigned[0] + residuals.assigned[1]
    return (residuals.ipw[0] + residuals.ipw[1]) / np.where(assigned > 0, assigned, 1)
