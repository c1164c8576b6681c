"""The observed data and the nuisances, with the residuals from which every score is built."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from doubleml_pce._types import Array, Cell


@dataclass(frozen=True, eq=False)
class ScoreInputs:
    """Arrays whose last axis is the rows. Pairs are indexed by the arm.

    ``ipw[z]`` is 1(Z=z) / P(Z=z | X), ``p[z]`` is P(S=1 | Z=z, X), and ``mu[z, s]`` is E[Y | Z=z, S=s, X].
    """

    z: Array
    s: Array
    y: Array
    ipw: tuple[Array, Array]
    p: tuple[Array, Array]
    mu: dict[Cell, Array]
    _cell_weights: dict[Cell, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def r(self) -> tuple[Array, ...]:
        """The weighted residual of S in each arm."""
        return tuple(ipw * (self.s - p) for ipw, p in zip(self.ipw, self.p, strict=True))

    def q(self, cell: Cell) -> tuple[Array, Array]:
        """Return P(S=s | Z=z, X) and its correction, the residual with the matching sign."""
        z, s = cell
        return (self.p[z], self.r[z]) if s else (1 - self.p[z], -self.r[z])

    def cell_weight(self, cell: Cell) -> Array:
        """Return 1(Z=z, S=s) / P(Z=z, S=s | X), which is exactly 0 outside the cell."""
        if cell not in self._cell_weights:
            z, s = cell
            outside = (self.z != z) | (self.s != s)
            self._cell_weights[cell] = self.ipw[z] * ~outside / ((self.p[z] if s else 1 - self.p[z]) + outside)
        return self._cell_weights[cell]

    @cached_property
    def filled_y(self) -> Array:
        """The outcome with 0 for NaN, which only occurs where every weight on it is 0."""
        return np.where(np.isnan(self.y), 0.0, self.y)

    def residual(self, cell: Cell) -> Array:
        """Return the weighted residual of the outcome in a cell."""
        return self.cell_weight(cell) * (self.filled_y - self.mu[cell])

    def take(self, rows: Any) -> "ScoreInputs":
        """Return some of the rows."""
        ipw, p = ((pair[0][rows], pair[1][rows]) for pair in (self.ipw, self.p))
        return ScoreInputs(self.z[rows], self.s[rows], self.y[rows], ipw, p, {c: m[rows] for c, m in self.mu.items()})
