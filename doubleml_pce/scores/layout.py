"""The cells of one treatment and the control, and the principal strata that are seen in them."""

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import product

from doubleml_pce._stored import Stored
from doubleml_pce._types import Cell

COMPLIERS = "compliers"
NEVER_TAKERS = "never_takers"
ALWAYS_TAKERS = "always_takers"
DEFIERS = "defiers"


def name_pairs(labels: Sequence[Hashable]) -> dict[str, tuple[int, int]]:
    """Name each pair of levels of S, under control and under treatment: upward pairs, stayers, then downward pairs."""
    if len(labels) == 2:
        return {COMPLIERS: (0, 1), NEVER_TAKERS: (0, 0), ALWAYS_TAKERS: (1, 1), DEFIERS: (1, 0)}
    pairs = list(product(range(len(labels)), repeat=2))
    upward = [(before, after) for before, after in pairs if before < after]
    stayers = [(before, after) for before, after in pairs if before == after]
    downward = [(before, after) for before, after in pairs if before > after]
    return {f"{labels[before]}->{labels[after]}": (before, after) for before, after in upward + stayers + downward}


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
    def of(
        cls, labels: Sequence[Hashable] = (0, 1), treated: int = 1, occupied: Container[Cell] | None = None
    ) -> "Layout":
        """Lay out a comparison. Of more than two levels of S, those without an ``occupied`` cell are dropped."""
        ordered = len(labels) > 2
        levels = tuple(range(len(labels)))
        if occupied is None:
            occupied = set(product((0, treated), levels))
        if ordered:
            levels = tuple(s for s in levels if (0, s) in occupied or (treated, s) in occupied)

        strata = {}
        unions: dict[str, tuple[str, ...]] = {COMPLIERS: (), DEFIERS: ()}
        for stratum, (before, after) in name_pairs(labels).items():
            if before not in levels or after not in levels:
                continue
            strata[stratum] = ((0, before), (treated, after))
            is_seen = all(cell in occupied for cell in strata[stratum])
            if ordered and is_seen and before != after:
                union = COMPLIERS if after > before else DEFIERS
                unions[union] += (stratum,)
        return cls(strata, (0, treated), levels, {name: pairs for name, pairs in unions.items() if pairs})

    @property
    def cells(self) -> list[Cell]:
        """All cells."""
        return self.cells_of(*self.strata)

    def pairs(self, stratum: str) -> tuple[str, ...]:
        """Return the strata that a name stands for: several if it is a union."""
        return self.unions.get(stratum, (stratum,))

    def cell(self, stratum: str, arm: int) -> Cell:
        """Return the cell in which a stratum, not a union, is seen under control (0) or under treatment (1)."""
        return self.strata[stratum][arm]

    def cells_of(self, *strata: str, arms: Sequence[int] = (0, 1)) -> list[Cell]:
        """Return the cells in which any of the strata is seen, in both arms or in one."""
        cells: set[Cell] = set()
        for stratum in strata:
            for pair in self.pairs(stratum):
                cells.update(self.cell(pair, arm) for arm in arms)
        return sorted(cells)

    def positions(self, stratum: str) -> tuple[int, int]:
        """Return where a stratum's S lies among the comparison's levels, under control and under treatment."""
        (_, before), (_, after) = self.strata[stratum]
        return self.levels.index(before), self.levels.index(after)

    def step(self, stratum: str) -> int:
        """Return 1 if treatment raises the stratum's S, -1 if it lowers it, and otherwise 0."""
        (_, before), (_, after) = self.strata[self.pairs(stratum)[0]]
        if after == before:
            return 0
        return 1 if after > before else -1

    def mirror(self, stratum: str) -> str:
        """Return the stratum whose S moves the opposite way."""
        if stratum in self.unions:
            return DEFIERS if stratum == COMPLIERS else COMPLIERS
        before, after = self.positions(stratum)
        return next(other for other in self.strata if self.positions(other) == (after, before))
