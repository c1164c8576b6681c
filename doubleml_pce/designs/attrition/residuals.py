"""The residuals when S or the outcome is missing at random."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.scores.assumption import NumberOrRows
from doubleml_pce.scores.layout import arm_of
from doubleml_pce.scores.residuals import Residuals


@dataclass(frozen=True, eq=False, kw_only=True)
class AttritionResiduals(Residuals):
    """Residuals that are also weighted by the probability of being seen. ``s`` is -1 where it was not seen."""

    #: Whether each row's outcome was seen.
    seen: Array
    #: For each arm, the probability given X that S is seen.
    v: tuple[Array, ...]
    #: For each cell, the probability given X that the outcome is seen, once S is.
    c: dict[Cell, Array]
    #: What a shift for nonresponse adds to each cell's residual.
    offsets: dict[Cell, Array] = field(default_factory=dict)

    @cached_property
    def ipw(self) -> tuple[Array, ...]:
        """For each arm, the weights under which the rows whose S is seen stand for the whole sample."""
        return tuple(weights * (self.s >= 0) / v for weights, v in zip(self.assigned, self.v, strict=True))

    def outcome_weight(self, cell: Cell) -> Array:
        return self.cell_weight(cell) * self.seen / self.c[cell]

    def residual(self, cell: Cell) -> Array:
        return super().residual(cell) + self.offsets.get(cell, 0.0)

    def shifted(self, deltas: tuple[NumberOrRows, ...]) -> "AttritionResiduals":
        mu = {}
        offsets = {}
        for cell, c in self.c.items():
            arm = arm_of(cell)
            delta = deltas[arm]
            v = self.v[arm]
            # This is the weighted residual of v * c, the part of the cell that responds.
            error = self.cell_weight(cell) * v * (self.seen - c) + c * self.assigned[arm] * ((self.s >= 0) - v)
            mu[cell] = self.mu[cell] + (1 - v * c) * delta
            # The first term undoes the shift of mu, so that respondents are still compared with their own mean.
            offsets[cell] = delta * (self.outcome_weight(cell) * (1 - v * c) - error)
        return replace(self, mu=mu, offsets=offsets)

    def _cell_probabilities(self) -> dict[Cell, Array]:
        probabilities = {}
        for cell, probability in super()._cell_probabilities().items():
            probabilities[cell] = probability * self.v[arm_of(cell)]
        for arm, z in enumerate(self.layout.arms):
            probabilities[z, -1] = self.pi[arm] * (1 - self.v[arm])
        return probabilities

    def take(self, rows: Array | slice) -> Residuals:
        v = tuple(values[rows] for values in self.v)
        c = {cell: values[rows] for cell, values in self.c.items()}
        return self._taken(rows, seen=self.seen[rows], v=v, c=c)
