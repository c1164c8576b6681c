"""The residuals when S or the outcome is missing at random."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from doubleml_pce._types import Array, Cell
from doubleml_pce.scores.layout import arm_of
from doubleml_pce.scores.residuals import Residuals


@dataclass(frozen=True, eq=False, kw_only=True)
class AttritionResiduals(Residuals):
    """``s`` is -1 where it was not seen. ``v[arm]`` is the chance of seeing it, and ``c[z, s]`` then that of Y."""

    seen: Array
    v: tuple[Array, ...]
    c: dict[Cell, Array]
    #: What a shift for nonresponse adds to each cell's residual.
    offsets: dict[Cell, Array] = field(default_factory=dict)

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which its rows with S stand for the whole sample."""
        return tuple(weights * (self.s >= 0) / v for weights, v in zip(self.assigned, self.v, strict=True))

    def outcome_weight(self, cell: Cell) -> Array:
        return self.cell_weight(cell) * self.seen / self.c[cell]

    def residual(self, cell: Cell) -> Array:
        return super().residual(cell) + self.offsets.get(cell, 0.0)

    def shifted(self, deltas: tuple[Any, ...]) -> "AttritionResiduals":
        mu, offsets = {}, {}
        for cell, c in self.c.items():
            delta, v = deltas[arm_of(cell)], self.v[arm_of(cell)]
            # The error of v * c, the part of the cell that responds.
            error = self.cell_weight(cell) * v * (self.seen - c) + c * self.assigned[arm_of(cell)] * ((self.s >= 0) - v)
            mu[cell] = self.mu[cell] + (1 - v * c) * delta
            # The respondents' residuals stay those about their own mean.
            offsets[cell] = delta * (self.outcome_weight(cell) * (1 - v * c) - error)
        return replace(self, mu=mu, offsets=offsets)

    def _chances(self) -> list[tuple[Array, Cell]]:
        unseen = [(pi * (1 - v), (z, -1)) for z, pi, v in zip(self.layout.arms, self.pi, self.v, strict=True)]
        return [(chance * self.v[arm_of(cell)], cell) for chance, cell in super()._chances()] + unseen

    def take(self, rows: Any) -> Residuals:
        c = {cell: values[rows] for cell, values in self.c.items()}
        return self._taken(rows, seen=self.seen[rows], v=tuple(values[rows] for values in self.v), c=c)


GapResiduals = AttritionResiduals
