"""The cells of one treatment and the control, and the principal strata that are seen in them."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from doubleml_pce._stored import Stored
from doubleml_pce._types import Cell

COMPLIERS, NEVER_TAKERS, ALWAYS_TAKERS, DEFIERS = "compliers", "never_takers", "always_takers", "defiers"


def name_pairs(labels: Sequence[Any]) -> dict[str, tuple[int, int]]:
    """Name each pair of levels, under control and under treatment: upward pairs, stayers, then downward pairs."""
    pairs = sorted(
        product(range(len(labels)), range(len(labels))), key=lambda pair: (pair[0] >= pair[1], pair[0] > pair[1])
    )
    names = [f"{labels[before]}->{labels[after]}" for before, after in pairs]
    return dict(
        zip(names if len(labels) > 2 else [COMPLIERS, NEVER_TAKERS, ALWAYS_TAKERS, DEFIERS], pairs, strict=True)
    )


def arm_of(cell: Cell) -> int:
    """Return 0 for a cell of the control, and 1 for one of a treatment."""
    return int(cell[0] > 0)


@dataclass(frozen=True)
class Layout(Stored):
    """For each stratum, in the order of all results, its cell under control and its cell under treatment.

    An ``arm`` is 0 or 1 within the comparison; a cell holds the position of its value of Z among all arms.
    """

    strata: dict[str, tuple[Cell, Cell]]
    arms: tuple[int, int] = (0, 1)
    #: The levels of S that the comparison has.
    levels: tuple[int, ...] = (0, 1)
    #: With more than two levels, the pairs that make up the compliers and the defiers.
    unions: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Sequence[Any] = (0, 1), treated: int = 1, occupied: Container[Cell] | None = None) -> "Layout":
        """Lay out a comparison. Of more than two levels, those without an ``occupied`` cell are dropped."""

        def has(*cells: Cell) -> list[bool]:
            return [occupied is None or cell in occupied for cell in cells]

        levels = tuple(s for s in range(len(labels)) if len(labels) == 2 or any(has((0, s), (treated, s))))
        strata = {u: ((0, b), (treated, a)) for u, (b, a) in name_pairs(labels).items() if {b, a} <= set(levels)}
        unions = {
            name: tuple(u for u, cells in strata.items() if (cells[1][1] - cells[0][1]) * step > 0 and all(has(*cells)))
            for name, step in ((COMPLIERS, 1), (DEFIERS, -1))
            if len(labels) > 2
        }
        return cls(strata, (0, treated), levels, {name: pairs for name, pairs in unions.items() if pairs})

    @property
    def cells(self) -> list[Cell]:
        """All cells."""
        return self.cells_of(*self.strata)

    def pairs(self, stratum: str) -> tuple[str, ...]:
        """Return the strata that a name stands for: several if it is a pool."""
        return self.unions.get(stratum, (stratum,))

    def cell(self, stratum: str, arm: int) -> Cell:
        """Return the cell in which a stratum that is no pool is seen under control (0) or under treatment (1)."""
        return self.strata[stratum][arm]

    def cells_of(self, *strata: str, arms: Sequence[int] = (0, 1)) -> list[Cell]:
        """Return the cells in which any of the strata is seen, in both arms or in one."""
        return sorted({self.cell(pair, arm) for stratum in strata for pair in self.pairs(stratum) for arm in arms})

    def positions(self, stratum: str) -> tuple[int, int]:
        """Return where a stratum's S lies among the comparison's levels, under control and under treatment."""
        (_, before), (_, after) = self.strata[stratum]
        return self.levels.index(before), self.levels.index(after)

    def step(self, stratum: str) -> int:
        """Return 1 if treatment raises the stratum's S, -1 if it lowers it, and otherwise 0."""
        (_, before), (_, after) = self.strata[self.pairs(stratum)[0]]
        return (after > before) - (after < before)

    def mirror(self, stratum: str) -> str:
        """Return the stratum whose S moves the opposite way."""
        if stratum in self.unions:
            return DEFIERS if stratum == COMPLIERS else COMPLIERS
        return next(u for u in self.strata if self.positions(u) == self.positions(stratum)[::-1])

    @property
    def pools(self) -> dict[str, tuple[str, ...]]:
        return self.unions
