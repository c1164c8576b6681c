"""The cells of one treatment and the control, and the principal strata that are seen in them."""

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Cell

COMPLIERS = "compliers"
NEVER_TAKERS = "never_takers"
ALWAYS_TAKERS = "always_takers"
DEFIERS = "defiers"
#: In the name of a stratum, this stands for any level of S.
ANY = "*"


def name_pairs(labels: Sequence[Hashable]) -> dict[str, tuple[int, int]]:
    """Name each pair of levels of S, under control and under treatment: upward pairs, stayers, then downward pairs."""
    if len(labels) == 2:
        return {COMPLIERS: (0, 1), NEVER_TAKERS: (0, 0), ALWAYS_TAKERS: (1, 1), DEFIERS: (1, 0)}
    pairs = list(product(range(len(labels)), repeat=2))
    upward = [(before, after) for before, after in pairs if before < after]
    stayers = [(before, after) for before, after in pairs if before == after]
    downward = [(before, after) for before, after in pairs if before > after]
    return {f"{labels[before]}->{labels[after]}": (before, after) for before, after in upward + stayers + downward}


def name_unions(labels: Sequence[Hashable]) -> dict[str, tuple[int | None, int | None]]:
    """Name each union that leaves S open in one arm or in both. None stands for any level."""
    unions: dict[str, tuple[int | None, int | None]] = {}
    for level, label in enumerate(labels):
        unions[f"{ANY}->{label}"] = (None, level)
    for level, label in enumerate(labels):
        unions[f"{label}->{ANY}"] = (level, None)
    unions[f"{ANY}->{ANY}"] = (None, None)
    return unions


def name_one_arm_strata(labels: Sequence[Hashable], s_arm: int) -> dict[str, tuple[int, int]]:
    """Name the strata of an S that exists in one arm only, and give the pair that each is computed as.

    The controls count as being at the lowest level if S exists under treatment, and otherwise the treated at the
    highest. So no pair goes downwards.
    """
    top = len(labels) - 1
    if s_arm == 1:
        return {f"{ANY}->{labels[after]}": (0, after) for after in [*range(1, top + 1), 0]}
    return {f"{labels[before]}->{ANY}": (before, top) for before in range(top + 1)}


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
    #: The pairs that make up each union. With more than two levels the compliers and the defiers are unions, and the
    #: others are those with ``ANY`` in their name that were asked for.
    unions: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        labels: Sequence[Hashable] = (0, 1),
        treated: int = 1,
        occupied: Container[Cell] | None = None,
        s_arm: int | None = None,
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
        pairs = name_pairs(labels) if s_arm is None else name_one_arm_strata(labels, s_arm)
        for stratum, (before, after) in pairs.items():
            if before not in levels or after not in levels:
                continue
            strata[stratum] = ((0, before), (treated, after))
            is_seen = all(cell in occupied for cell in strata[stratum])
            if ordered and s_arm is None and is_seen and before != after:
                union = COMPLIERS if after > before else DEFIERS
                unions[union] += (stratum,)
        return cls(strata, (0, treated), levels, {name: pairs for name, pairs in unions.items() if pairs})

    def with_unions(self, unions: dict[str, tuple[int | None, int | None]], present: Sequence[str]) -> "Layout":
        """Return the layout in which each of the unions has those of the ``present`` strata that it covers."""
        members = {}
        for name, (before, after) in unions.items():
            members[name] = tuple(stratum for stratum in present if self._is_covered(stratum, before, after))
        if all(self.unions.get(name) == pairs for name, pairs in members.items()):
            return self
        return replace(self, unions=self.unions | members)

    def _is_covered(self, stratum: str, before: int | None, after: int | None) -> bool:
        (_, under_control), (_, under_treatment) = self.strata[stratum]
        return before in (None, under_control) and after in (None, under_treatment)

    def is_open(self, stratum: str) -> bool:
        """Say whether a stratum is a union that leaves S open in an arm. Its pairs may then move in different ways."""
        return stratum in self.unions and stratum not in (COMPLIERS, DEFIERS)

    def stays_at(self, stratum: str) -> int | None:
        """Return the level of S that a pair has under both arms, or None if treatment moves it."""
        (_, before), (_, after) = self.strata[stratum]
        return before if before == after else None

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
        if self.is_open(stratum):
            return 0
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
