"""The scores of the trimming bounds, in the dual form of Rockafellar and Uryasev (2000).

Y is at most t + max(Y - t, 0), so any threshold t that was learned on other rows gives a valid bound.
"""

from dataclasses import dataclass

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce.scores.score import StratumScore


@dataclass(frozen=True, eq=False)
class SharedCell:
    """A cell that holds the movers and one other stratum, by row."""

    y: Array
    mu: Array
    #: The movers' part of the cell given X. It is negative where the fitted probabilities of S cross.
    part: Array
    #: Values whose means are the movers' share, and the cell's.
    movers: Array
    everyone: Array
    #: The weights under which the cell's outcomes stand for all who would be in it. They are 0 elsewhere.
    weights: Array

    @classmethod
    def of(cls, movers: StratumScore, cell: Cell) -> "SharedCell":
        """Collect the parts from the movers' score."""
        residuals = movers.residuals
        q = residuals.q(cell)
        everyone, weights = q + residuals.q_correction(cell), q * residuals.outcome_weight(cell)
        return cls(residuals.y, residuals.mu[cell], movers.e / q, movers.delta, everyone, weights)

    def negated(self) -> "SharedCell":
        """Return the cell for minus the outcome, whose upper bound is minus the lower one."""
        return SharedCell(-self.y, -self.mu, self.part, self.movers, self.everyone, self.weights)

    def take(self, rows: Array) -> "SharedCell":
        """Return some of the rows."""
        return SharedCell(*(values[rows] for values in vars(self).values()))

    def total(self) -> Array:
        """Return values whose mean is the total outcome of both strata."""
        return self._total(self.y, self.mu)

    def _total(self, values: Array, expected: Array | float) -> Array:
        return expected * self.everyone + self.weights * (values - expected)

    def excess(self, threshold: Array | float) -> Array:
        """Return how far each outcome lies above its threshold."""
        return np.maximum(self.y - threshold, 0)

    def most(self, threshold: Array | float, expected_excess: Array | float = 0.0) -> Array:
        """Return values whose mean is at least the movers' total outcome."""
        return threshold * self.movers + self._total(self.excess(threshold), expected_excess)
