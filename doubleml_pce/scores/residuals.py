"""The residuals r and R, from which every score is built. Only here is it known how a row is weighted."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce.scores.layout import Layout


def arm_weights(z: Array, arm: int, probability: Array) -> Array:
    """Return the weights under which an arm stands for the whole sample."""
    return (z == arm) / probability


@dataclass(frozen=True, eq=False)
class Residuals:
    """Complete data and their nuisances, as arrays whose last axis is the rows. Tuples are indexed by the arm.

    ``pi[z]`` is P(Z=z | X), ``p[z]`` is P(S=1 | Z=z, X), and ``mu[z, s]`` is E[Y | Z=z, S=s, X]. ``y`` is 0 where it
    was not seen.
    """

    layout: Layout
    z: Array
    s: Array
    y: Array
    pi: tuple[Array, ...]
    p: tuple[Array, ...]
    mu: dict[Cell, Array]
    #: What each arm's inverse probability weights are divided by.
    totals: tuple[Any, ...] | None = None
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
        plain = [arm_weights(self.z, arm, pi) for arm, pi in enumerate(self.pi)]
        return tuple(plain if self.totals is None else map(np.divide, plain, self.totals))

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which its values of S stand for the whole sample."""
        return self.assigned

    @cached_property
    def r(self) -> tuple[Array, ...]:
        """The weighted residual of S in each arm."""
        return tuple(ipw * (self.s - p) for ipw, p in zip(self.ipw, self.p, strict=True))

    def margin(self, arm: int) -> Array:
        """Return values whose mean is that of S in an arm, had everyone been in it."""
        return self.p[arm] + self.r[arm]

    def q(self, cell: Cell) -> Array:
        """Return P(S=s | Z=z, X)."""
        return self.p[cell[0]] if cell[1] else 1 - self.p[cell[0]]

    def q_correction(self, cell: Cell) -> Array:
        """Return the weighted residual of being in the cell."""
        return self.r[cell[0]] if cell[1] else -self.r[cell[0]]

    def cell_weight(self, cell: Cell) -> Array:
        """Return 1(Z=z, S=s) / P(Z=z, S=s | X), which is exactly 0 outside the cell."""
        if cell not in self._cell_weights:
            outside = (self.z != cell[0]) | (self.s != cell[1])
            self._cell_weights[cell] = self.ipw[cell[0]] * ~outside / (self.q(cell) + outside)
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
        for weighted, weights in [(sum(self.r), sum(self.ipw)), outcome]:
            yield weighted / np.where(weights > 0, weights, 1), np.asarray(weights > 0)

    def possibilities(self) -> Iterator[tuple[Array, "Residuals"]]:
        """Yield each thing that a row might have shown of Z and S: its probability given X, and the residuals then."""
        for z, s in self.layout.cells:
            if np.any(self.q((z, s))):
                yield self.pi[z] * self.q((z, s)), replace(self, z=np.full_like(self.z, z), s=np.full_like(self.s, s))

    def take(self, rows: Any) -> "Residuals":
        """Return some of the rows."""
        return self._taken(rows)

    def _taken(self, rows: Any, **more: Any) -> "Residuals":
        pi, p = (tuple(values[rows] for values in by_arm) for by_arm in (self.pi, self.p))
        mu = {cell: values[rows] for cell, values in self.mu.items()}
        return replace(self, z=self.z[rows], s=self.s[rows], y=self.y[rows], pi=pi, p=p, mu=mu, **more)
