"""The scores of the trimming bounds, in the dual form of Rockafellar and Uryasev (2000).

Y is at most t + max(Y - t, 0), so any threshold t that was learned on other rows gives a valid bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.scores.score import StratumScore


@dataclass(frozen=True, eq=False)
class SharedCell:
    """A cell that holds the movers and one other stratum, by row."""

    y: Array
    mu: Array
    #: The movers' part of the cell given X. It is negative where the fitted probabilities of S cross.
    part: Array
    #: Values whose mean is the movers' share.
    movers: Array
    #: Values whose mean is the share of both strata together.
    everyone: Array
    #: The weights under which the cell's outcomes stand for all who would be in it. They are 0 elsewhere.
    weights: Array
    #: What the cell's total outcome has beside its weighted residuals.
    remainder: Array

    @classmethod
    def of(cls, movers: StratumScore, cell: Cell) -> "SharedCell":
        """Collect the parts from the movers' score."""
        residuals = movers.residuals
        q = residuals.q(cell)
        return cls(
            y=residuals.y,
            mu=residuals.mu[cell],
            part=movers.e / q,
            movers=movers.delta,
            everyone=q + residuals.q_correction(cell),
            weights=q * residuals.outcome_weight(cell),
            remainder=q * residuals.remainder(cell),
        )

    def negated(self) -> "SharedCell":
        """Return the cell for minus the outcome, whose upper bound is minus the lower one."""
        return replace(self, y=-self.y, mu=-self.mu, remainder=-self.remainder)

    def take(self, rows: Array) -> "SharedCell":
        """Return some of the rows."""
        return SharedCell(
            y=self.y[rows],
            mu=self.mu[rows],
            part=self.part[rows],
            movers=self.movers[rows],
            everyone=self.everyone[rows],
            weights=self.weights[rows],
            remainder=self.remainder[rows],
        )

    def total(self) -> Array:
        """Return values whose mean is the total outcome of both strata."""
        return self._total(self.y, self.mu) + self.remainder

    def _total(self, values: Array, expected: Array | float) -> Array:
        """Return T[h], for the values of a function h of the outcome and its fitted mean in the cell."""
        return expected * self.everyone + self.weights * (values - expected)

    def excess(self, threshold: Array | float) -> Array:
        """Return how far each outcome lies above its threshold."""
        return np.maximum(self.y - threshold, 0)

    def most(self, threshold: Array | float, expected_excess: Array | float = 0.0) -> Array:
        """Return values whose mean is at least the movers' total outcome."""
        return threshold * self.movers + self._total(self.excess(threshold), expected_excess)
