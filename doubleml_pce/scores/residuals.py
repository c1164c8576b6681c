"""The residuals r and R, from which every score is built. Only here is it known how a row is weighted."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce.scores.corrected import Corrected
from doubleml_pce.scores.layout import Layout, arm_of


def arm_weights(z: Array, arm: int, probability: Array) -> Array:
    """Return the weights under which an arm stands for the whole sample."""
    return (z == arm) / probability


@dataclass(frozen=True, eq=False)
class Residuals:
    """Complete data and their nuisances, as arrays whose last axis is the rows. Tuples are indexed by the arm.

    ``pi[arm]`` is its probability given X, ``p[z, s]`` is P(S >= s | Z=z, X) for each level but the lowest, and
    ``mu[z, s]`` is E[Y | Z=z, S=s, X]. ``y`` is 0 where it was not seen. Rows of other arms have no residuals.
    """

    layout: Layout
    z: Array
    s: Array
    y: Array
    pi: tuple[Array, ...]
    p: dict[Cell, Array]
    mu: dict[Cell, Array]
    #: What each arm's inverse probability weights are divided by.
    totals: tuple[Any, ...] | None = None
    #: What the last model for the strata has worked out from these residuals.
    kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    _cell_weights: dict[Cell, Array] = field(default_factory=dict, init=False, repr=False)

    def normalized(self, weights: Array | None) -> "Residuals":
        """Return the residuals with each arm's weights rescaled to mean one."""
        weighted = (values if weights is None else values * weights for values in self.assigned)
        return replace(self, totals=tuple(np.mean(values, axis=-1, keepdims=True) for values in weighted))

    def shifted(self, deltas: tuple[Any, ...]) -> "Residuals":
        """Return the residuals if, in each arm, the mean outcome of nonrespondents is higher by its delta."""
        return self

    @cached_property
    def assigned(self) -> tuple[Array, ...]:
        """For each arm, 1(Z=z) / P(Z=z | X)."""
        plain = [arm_weights(self.z, z, pi) for z, pi in zip(self.layout.arms, self.pi, strict=True)]
        return tuple(plain if self.totals is None else map(np.divide, plain, self.totals))

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which its values of S stand for the whole sample."""
        return self.assigned

    @cached_property
    def cumulative(self) -> list[list[Corrected]]:
        """For each arm, P(S >= level | Z, X) with its weighted residual r, at each level and beyond the last."""
        return [
            [
                Corrected(1.0),
                *(Corrected(self.p[z, s], ipw * ((self.s >= s) - self.p[z, s])) for s in self.layout.levels[1:]),
                Corrected(0.0),
            ]
            for z, ipw in zip(self.layout.arms, self.ipw, strict=True)
        ]

    def _position(self, arm: int) -> Corrected:
        steps = zip(np.diff(self.layout.levels), self.cumulative[arm][1:], strict=False)
        return sum((p * step for step, p in steps), Corrected(np.full(len(self.z), float(self.layout.levels[0]))))

    def margin(self, arm: int) -> Array:
        """Return values whose mean is that of the position of S in an arm, had everyone been in it."""
        return self._position(arm).debiased

    def lifted(self) -> list[Corrected]:
        """Return, for each level but the lowest, how much treatment adds to the probability of reaching it."""
        return [treated - control for control, treated in zip(*self.cumulative, strict=True)][1:-1]

    def _around(self, cell: Cell) -> list[Corrected]:
        position = self.layout.levels.index(cell[1])
        return self.cumulative[arm_of(cell)][position : position + 2]

    def q(self, cell: Cell) -> Array:
        """Return P(S=s | Z=z, X)."""
        reaching, passing = self._around(cell)
        return reaching.value - passing.value

    def q_correction(self, cell: Cell) -> Array:
        """Return the weighted residual of being in the cell."""
        reaching, passing = self._around(cell)
        return reaching.correction - passing.correction

    def cell_weight(self, cell: Cell) -> Array:
        """Return 1(Z=z, S=s) / P(Z=z, S=s | X), which is exactly 0 outside the cell."""
        if cell not in self._cell_weights:
            outside = (self.z != cell[0]) | (self.s != cell[1])
            self._cell_weights[cell] = self.ipw[arm_of(cell)] * ~outside / (self.q(cell) + outside)
        return self._cell_weights[cell]

    def outcome_weight(self, cell: Cell) -> Array:
        """Return the weights under which a cell's outcomes stand for the whole sample."""
        return self.cell_weight(cell)

    def residual(self, cell: Cell) -> Array:
        """Return R, the weighted residual of the outcome in a cell."""
        return self.outcome_weight(cell) * (self.y - self.mu[cell])

    def errors(self) -> Iterator[tuple[Array, Array]]:
        """Yield the unweighted residuals of S and of the outcome, each with the rows that have one."""
        outcome = [sum(map(part, self.mu)) for part in (self.residual, self.outcome_weight)]
        for weighted, weights in [[(self._position(0) + self._position(1)).correction, sum(self.ipw)], outcome]:
            yield weighted / np.where(weights > 0, weights, 1), np.asarray(weights > 0)

    def possibilities(self) -> Iterator[tuple[Array, "Residuals"]]:
        """Yield each thing that a row might have shown of Z and S: its probability given X, and the residuals then."""
        for chance, (z, s) in [*self._chances(), (np.maximum(1 - self.pi[0] - self.pi[1], 0), (-1, 0))]:
            if np.any(chance > 1e-12):
                yield chance, replace(self, z=np.full_like(self.z, z), s=np.full_like(self.s, s))

    def _chances(self) -> list[tuple[Array, Cell]]:
        return [(self.pi[arm_of(cell)] * self.q(cell), cell) for cell in self.layout.cells]

    def take(self, rows: Any) -> "Residuals":
        """Return some of the rows."""
        return self._taken(rows)

    def _taken(self, rows: Any, **more: Any) -> "Residuals":
        pi = tuple(values[rows] for values in self.pi)
        p, mu = ({cell: values[rows] for cell, values in by_cell.items()} for by_cell in (self.p, self.mu))
        return replace(self, z=self.z[rows], s=self.s[rows], y=self.y[rows], pi=pi, p=p, mu=mu, **more)
