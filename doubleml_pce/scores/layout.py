"""The cells of a design, and the principal strata that are seen in them."""

from dataclasses import dataclass

from doubleml_pce._stored import Stored
from doubleml_pce._types import Cell

COMPLIERS, NEVER_TAKERS, ALWAYS_TAKERS, DEFIERS = "compliers", "never_takers", "always_takers", "defiers"


@dataclass(frozen=True)
class Layout(Stored):
    """For each stratum, in the order of all results, its cell under control and its cell under treatment."""

    strata: dict[str, tuple[Cell, Cell]]

    @classmethod
    def binary(cls) -> "Layout":
        """Return the layout for two arms and two levels of S."""
        levels = {COMPLIERS: (0, 1), NEVER_TAKERS: (0, 0), ALWAYS_TAKERS: (1, 1), DEFIERS: (1, 0)}
        return cls({stratum: ((0, s0), (1, s1)) for stratum, (s0, s1) in levels.items()})

    @property
    def cells(self) -> list[Cell]:
        """All cells."""
        return self.cells_of(*self.strata)

    def cell(self, stratum: str, arm: int) -> Cell:
        """Return the cell in which a stratum is seen under control (0) or under treatment (1)."""
        return self.strata[stratum][arm]

    def cells_of(self, *strata: str) -> list[Cell]:
        """Return the cells in which any of the strata is seen."""
        return sorted({cell for stratum in strata for cell in self.strata[stratum]})

    def step(self, stratum: str) -> int:
        """Return 1 if treatment raises the stratum's S, -1 if it lowers it, and otherwise 0."""
        (_, before), (_, after) = self.strata[stratum]
        return (after > before) - (after < before)
