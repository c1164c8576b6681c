"""The residuals r and R, from which every score is built. Only here is it known how a row is weighted."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.scores.assumption import Assumption, NumberOrRows
from doubleml_pce.scores.corrected import Corrected
from doubleml_pce.scores.layout import Layout, arm_of
from doubleml_pce.scores.ordered import Transitions

_Kind = TypeVar("_Kind", bound="Residuals")


def arm_weights(z: Array, arm: int, probability: Array) -> Array:
    """Return the weights under which an arm stands for the whole sample."""
    return (z == arm) / probability


@dataclass(frozen=True, eq=False)
class Residuals:
    """Complete data and their nuisances, as arrays whose last axis is the rows. Tuples are indexed by the arm.

    ``pi[arm]`` is its probability given X, ``p[z, s]`` is P(S >= s | Z=z, X) for each level of S but the lowest, and
    ``mu[z, s]`` is E[Y | Z=z, S=s, X]. ``y`` is 0 where it was not seen. Rows of other arms have no residuals.
    """

    layout: Layout
    z: Array
    s: Array
    y: Array
    pi: tuple[Array, ...]
    p: dict[Cell, Array]
    mu: dict[Cell, Array]
    #: What each arm's inverse probability weights are divided by: one number or, if balanced, one value a row.
    totals: tuple[Array, ...] | None = None
    #: The transitions of the last monotonicity model that was applied, which all of its strata share.
    transitions: dict[Assumption, Transitions] = field(default_factory=dict, init=False, repr=False)
    _cell_weights: dict[Cell, Array] = field(default_factory=dict, init=False, repr=False)

    def normalized(self, weights: Array | None) -> "Residuals":
        """Return the residuals with each arm's weights rescaled to mean one."""
        totals = []
        for assigned in self.assigned:
            weighted = assigned if weights is None else assigned * weights
            totals.append(np.mean(weighted, axis=-1, keepdims=True))
        return replace(self, totals=tuple(totals))

    def shifted(self, deltas: tuple[NumberOrRows, ...]) -> "Residuals":
        """Return the residuals if, in each arm, the mean outcome of nonrespondents is higher by its delta."""
        return self

    @cached_property
    def assigned(self) -> tuple[Array, ...]:
        """For each arm, 1(Z=z) / P(Z=z | X)."""
        plain = [arm_weights(self.z, z, pi) for z, pi in zip(self.layout.arms, self.pi, strict=True)]
        if self.totals is None:
            return tuple(plain)
        return tuple(weights / total for weights, total in zip(plain, self.totals, strict=True))

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which its values of S stand for the whole sample."""
        return self.assigned

    @cached_property
    def cumulative(self) -> list[list[Corrected]]:
        """For each arm, P(S >= s | Z, X) with its weighted residual r, at each level s and beyond the last."""
        by_arm = []
        for z, ipw in zip(self.layout.arms, self.ipw, strict=True):
            at_least = [Corrected(1.0)]
            for s in self.layout.levels[1:]:
                p = self.p[z, s]
                r = ipw * ((self.s >= s) - p)
                at_least.append(Corrected(p, r))
            at_least.append(Corrected(0.0))
            by_arm.append(at_least)
        return by_arm

    def _mean_s(self, arm: int) -> Corrected:
        """Return E[S | Z, X] in an arm, where S counts as the position of its level."""
        levels = self.layout.levels
        mean = Corrected(np.full(len(self.z), float(levels[0])))
        for k in range(1, len(levels)):
            mean = mean + self.cumulative[arm][k] * (levels[k] - levels[k - 1])
        return mean

    def margin(self, arm: int) -> Array:
        """Return values whose mean is that of the position of S in an arm, had everyone been in it."""
        return self._mean_s(arm).debiased

    def lifted(self) -> list[Corrected]:
        """Return, for each level of S but the lowest, how much treatment adds to the probability of reaching it."""
        return [self.cumulative[1][k] - self.cumulative[0][k] for k in range(1, len(self.layout.levels))]

    def _reaching_and_passing(self, cell: Cell) -> tuple[Corrected, Corrected]:
        """Return P(S >= s | Z=z, X) and P(S > s | Z=z, X)."""
        at_least = self.cumulative[arm_of(cell)]
        k = self.layout.levels.index(cell[1])
        return at_least[k], at_least[k + 1]

    def q(self, cell: Cell) -> Array:
        """Return P(S=s | Z=z, X)."""
        reaching, passing = self._reaching_and_passing(cell)
        return reaching.value - passing.value

    def q_correction(self, cell: Cell) -> Array:
        """Return the weighted residual of being in the cell."""
        reaching, passing = self._reaching_and_passing(cell)
        return reaching.correction - passing.correction

    def cell_weight(self, cell: Cell) -> Array:
        """Return 1(Z=z, S=s) / P(Z=z, S=s | X), which is exactly 0 outside the cell."""
        if cell not in self._cell_weights:
            z, s = cell
            outside = (self.z != z) | (self.s != s)
            # Outside the cell q may be 0. Adding 1 to it there avoids 0 / 0.
            self._cell_weights[cell] = self.ipw[arm_of(cell)] * ~outside / (self.q(cell) + outside)
        return self._cell_weights[cell]

    def outcome_weight(self, cell: Cell) -> Array:
        """Return the weights under which a cell's outcomes stand for the whole sample."""
        return self.cell_weight(cell)

    def residual(self, cell: Cell) -> Array:
        """Return R, the weighted residual of the outcome in a cell."""
        return self.outcome_weight(cell) * (self.y - self.mu[cell])

    def remainder(self, cell: Cell) -> Array | float:
        """Return what R has beside the weighted difference between the outcome and its mean."""
        return 0.0

    def errors(self) -> Iterator[tuple[Array, Array]]:
        """Yield the unweighted residuals of S and of the outcome, each with the rows that have one."""
        weighted_s = (self._mean_s(0) + self._mean_s(1)).correction
        yield _unweighted(weighted_s, self.ipw[0] + self.ipw[1])
        weighted_outcome = sum(self.residual(cell) for cell in self.mu)
        yield _unweighted(weighted_outcome, sum(self.outcome_weight(cell) for cell in self.mu))

    def possibilities(self) -> Iterator[tuple[Array, "Residuals"]]:
        """Yield each (Z, S) that a row might have shown: its probability given X, and the residuals in that case."""
        probabilities = self._cell_probabilities()
        # With several treatments a row may be in neither arm of the comparison, which Z = -1 stands for.
        probabilities[-1, 0] = np.maximum(1 - self.pi[0] - self.pi[1], 0)
        for (z, s), probability in probabilities.items():
            if np.any(probability > 1e-12):
                yield probability, replace(self, z=np.full_like(self.z, z), s=np.full_like(self.s, s))

    def _cell_probabilities(self) -> dict[Cell, Array]:
        """Return the probability, given X, of being seen in each cell."""
        return {cell: self.pi[arm_of(cell)] * self.q(cell) for cell in self.layout.cells}

    def unobserved(self) -> "Residuals":
        """Return the residuals of rows that are in neither arm. They are all 0, so a score keeps its plug-in part."""
        return replace(self, z=np.full_like(self.z, -1))

    def take(self, rows: Array | slice) -> "Residuals":
        """Return some of the rows."""
        return self._taken(rows)

    def _taken(self: _Kind, rows: Array | slice, **subclass_fields: Any) -> _Kind:
        pi = tuple(values[rows] for values in self.pi)
        p = {cell: values[rows] for cell, values in self.p.items()}
        mu = {cell: values[rows] for cell, values in self.mu.items()}
        totals = self.totals
        if totals is not None and len(totals[0]) == len(self.z):
            totals = tuple(values[rows] for values in totals)
        observed: dict[str, Any] = {"z": self.z[rows], "s": self.s[rows], "y": self.y[rows]}
        return replace(self, pi=pi, p=p, mu=mu, totals=totals, **(observed | subclass_fields))


def _unweighted(weighted: NumberOrRows, weights: NumberOrRows) -> tuple[Array, Array]:
    """Divide residuals by their weights, and mark the rows that have a weight."""
    has_weight = np.asarray(weights > 0)
    return weighted / np.where(has_weight, weights, 1), has_weight
