"""Recognise the study's design from its cells, and decide which strata it identifies."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, suggestion
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.nuisances.keys import key_of, principal_score_key
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.designs.attrition.residuals import AttritionResiduals
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.designs.outcome import RESTRICTED_MEAN, RISK, CensoredRisk, CensoredTime, OutcomeKind, PlainOutcome
from doubleml_pce.designs.survival.score import TimeGrid
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import ANY, COMPLIERS, DEFIERS, Layout, name_one_arm_strata, name_pairs, name_unions
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataModel

#: A cell with fewer rows supports neither a model nor a normal approximation.
MIN_CELL = 10


@dataclass(frozen=True)
class Design(Stored):
    """What the data contain, and which strata the user asked for.

    With several treatments the whole study has no strata of its own. Each of its ``comparisons`` has.
    """

    names: Names
    layout: Layout
    #: The rows of every cell of the study.
    counts: dict[Cell, int]
    truncated: bool
    requested: tuple[str, ...] | None
    #: The bins of time, if the outcome is a censored time.
    grid: TimeGrid | None = None
    #: What is estimated of a censored time and, for a risk, the cause whose events count.
    measure: str = RESTRICTED_MEAN
    cause: int | None = None

    #: Whether the residuals are costly enough to be kept between analyses.
    keeps_residuals: ClassVar[bool] = False

    @classmethod
    def of(cls, sample: Sample, strata: str | Iterable[str] | None) -> "Design":
        """Read the design off a sample."""
        names = sample.names
        cells = product(range(names.n_arms), range(names.n_levels))
        counts = {cell: int(sample.rows(*cell).sum()) for cell in cells}
        requested = check_names(strata, _known_strata(names))
        whole = cls(names, Layout({}), counts, truncated=not sample.exists.all(), requested=requested)
        comparisons = list(whole.comparisons.values())
        for comparison in comparisons:
            comparison._refuse_skipped_levels()
        return whole if len(comparisons) > 1 else comparisons[0]

    @property
    def comparisons(self) -> dict[Hashable, "Design"]:
        """The design of each treatment against the control, by the treatment's label."""
        if self.layout.strata:
            return {self.names.arm(self.layout.arms[1]): self}
        names = self.names
        layouts = (Layout.of(_labels(names), z, self.occupied, names.s_arm) for z in range(1, names.n_arms))
        return {names.arm(layout.arms[1]): replace(self, layout=layout) for layout in layouts}

    def under(self, model: StrataModel) -> "Design":
        """Return the design in which each open union that was asked for has the pairs that a strata model allows."""
        unions = name_unions(_labels(self.names))
        pairs = _pairs(self.names)
        wanted = {name: unions[name] for name in self.requested or () if name in unions and name not in pairs}
        if not wanted or not self.layout.strata:
            return self
        layout = self.layout.with_unions(wanted, self.present(model))
        return self if layout is self.layout else replace(self, layout=layout)

    def comparisons_under(self, model: StrataModel) -> dict[Hashable, "Design"]:
        """Return the comparisons, each with its unions under a strata model."""
        return {label: comparison.under(model) for label, comparison in self.comparisons.items()}

    def require_score(self, score: PCEScore) -> None:
        """Refuse a score whose strata model has no meaning in this design."""
        model = score.strata_model
        if isinstance(model, StrataCorrelation):
            raise RefusalError(
                "StrataCorrelation is for an S that is any number. Pass s_continuous=True to DoubleMLPCEData, or use "
                "StrataOddsRatio for levels."
            )
        if self.names.s_arm is not None and repr(model) != repr(Monotonicity()):
            raise RefusalError(
                f"With s_arm, {self.names.s!r} exists in one arm only, so there is no joint distribution for "
                f"{model!r} to describe. Leave it out of the score."
            )

    @property
    def margin(self) -> float | None:
        """The largest change in S that counts as none, if the strata are defined by one."""
        return None

    @property
    def needs_strata_model(self) -> bool:
        """Whether the strata depend on how S under control goes with S under treatment."""
        return self.names.s_arm is None

    def models_used(self, score: PCEScore) -> list[Assumption]:
        """Return those of a score's assumptions that the results rest on."""
        return [model for model in score.models if self.needs_strata_model or model is not score.strata_model]

    @property
    def outcome(self) -> OutcomeKind:
        """The kind of outcome, which answers whatever differs between a plain value and a censored time."""
        if self.grid is None:
            return PlainOutcome()
        kind = CensoredRisk if self.measure == RISK else CensoredTime
        return kind(self.grid, self.names.landmark or 0.0, self.names.event, self.cause)

    def outcome_key(self, cell: Cell) -> str:
        """Return the name of a cell's outcome model."""
        return key_of("ml_g", *cell)

    def residuals(
        self, sample: Sample, pi: tuple[Array, Array], predictions: dict[str, Array], floor: float
    ) -> Residuals:
        """Build the residuals from predictions to be scored. A probability of being seen is raised to ``floor``."""
        p = self._probabilities_of_reaching(predictions)
        modelled = [cell for cell in self.cells if key_of("ml_g", *cell) in predictions]
        mu = {cell: predictions[key_of("ml_g", *cell)] for cell in modelled}
        y = self.outcome.values_to_score(sample, mu, predictions)
        has_attrition = key_of("ml_c", 0) in predictions
        if not has_attrition:
            return Residuals(self.layout, sample.z, sample.s, y, pi, p, mu)
        v = tuple(np.maximum(predictions[key_of("ml_c", z)], floor) for z in self.arms)
        c = {cell: self.outcome.response_probability(sample, cell, predictions, floor) for cell in modelled}
        return AttritionResiduals(self.layout, sample.z, sample.s, y, pi, p, mu, seen=sample.seen, v=v, c=c)

    def _probabilities_of_reaching(self, predictions: dict[str, Array]) -> dict[Cell, Array]:
        """Return P(S >= s | Z = z, X), the product of the continuation probabilities up to each level s."""
        n_levels = self.names.n_levels
        reaching: dict[Cell, Array] = {}
        for z in self.arms:
            reaching[z, 1] = predictions[principal_score_key(n_levels, z, 1)]
            for s in range(2, n_levels):
                reaching[z, s] = reaching[z, s - 1] * predictions[principal_score_key(n_levels, z, s)]
        return reaching

    @property
    def cells(self) -> list[Cell]:
        """The cells of the comparison, or of the whole study."""
        return self.layout.cells or [cell for cell in self.counts if self.names.is_cell(*cell)]

    @property
    def arms(self) -> list[int]:
        """The values of Z in those cells."""
        return sorted({z for z, _ in self.cells})

    @property
    def ordered(self) -> bool:
        """Whether S has more than two levels."""
        return self.names.n_levels > 2

    @property
    def survivors_only(self) -> bool:
        """Whether the outcome is not to be looked at where S is lowest."""
        if self.truncated:
            return True
        if self.requested is None:
            return False
        pairs = name_pairs(_labels(self.names))
        return all(min(pairs.get(stratum, (0,))) > 0 for stratum in self.requested)

    @property
    def occupied(self) -> list[Cell]:
        """The cells that have rows."""
        return [cell for cell in self.cells if self.counts[cell]]

    def is_thin(self, z: int, rows: int) -> bool:
        """Say whether so many rows of an arm are a handful, and under a tenth of it."""
        rest_of_arm = sum(self.counts[z, s] for s in range(self.names.n_levels)) - rows
        return rows < min(MIN_CELL, rest_of_arm / 9)

    @property
    def thin(self) -> list[Cell]:
        """The cells that make the data nearly one-sided."""
        return [cell for cell in self.occupied if self.is_thin(cell[0], self.counts[cell])]

    @property
    def empty(self) -> list[Cell]:
        """The cells without rows, which make the data one-sided."""
        return [cell for cell in self.cells if not self.counts[cell]]

    def has_thin_cell(self, stratum: str) -> bool:
        """Say whether a stratum is seen in a thin cell."""
        thin = self.thin
        return any(cell in thin for cell in self.layout.cells_of(stratum))

    def _span(self, z: int) -> tuple[int, int]:
        """Return the lowest and the highest level of S in an arm."""
        shown = [s for s in range(self.names.n_levels) if self.counts[z, s]]
        return shown[0], shown[-1]

    def _moves(self, z: int) -> Array:
        """Return by how much a treatment's lowest and highest level of S lie above the control's."""
        return np.subtract(self._span(z), self._span(0))

    def _refuse_skipped_levels(self) -> None:
        for z, s in self.empty:
            lowest, highest = self._span(z)
            if lowest < s < highest:
                raise RefusalError(
                    f"0 rows have {self.names.cell(z, s)}, although that arm has levels below and above it. Merge "
                    "that level with a neighbour, and shorten s_levels."
                )

    def present(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose share is not zero by assumption or by design."""
        if self.empty or self.ordered:
            self._require_possible(model)
        return tuple(stratum for stratum in model.allowed(self.layout) if self._has_rows_in_both_arms(stratum))

    def _has_rows_in_both_arms(self, stratum: str) -> bool:
        return all(self.counts.get(cell) for cell in self.layout.strata[stratum])

    def _require_possible(self, model: StrataModel) -> None:
        """Refuse a model for the strata that the empty cells contradict, or that needs two levels."""
        empty = " or with ".join(self.names.cell(*cell) for cell in self.empty)
        moves = self._moves(self.layout.arms[1])
        if isinstance(model, DefierRatio) and self.ordered:
            raise RefusalError(
                f"DefierRatio is not available with more than two s_levels. Recode {self.names.s!r} to two levels, or "
                "use StrataOddsRatio."
            )
        if isinstance(model, DefierRatio) and not model.monotonicity:
            is_decreasing = moves.min() < 0
            ruled_out = "a finite xi" if is_decreasing else "xi > 0"
            left = "np.inf" if is_decreasing else "0"
            raise RefusalError(
                f"No row has {empty}: one-sided data rule out {ruled_out}. The only admissible value is {left}."
            )
        if model.monotonicity and (moves * model.step).min() < 0:
            other = f"Monotonicity({'decreasing' if model.step > 0 else 'increasing'!r})"
            # One score holds for all comparisons, so no treatment may contradict the opposite direction.
            if any((self._moves(z) * model.step).max() > 0 for z in range(1, self.names.n_arms)):
                other = "StrataOddsRatio(...)"
            raise RefusalError(
                f"No row has {empty}, which contradicts {model!r}. Use score=PCEScore({other}), "
                f"or check the coding of {self.names.z!r} and {self.names.s!r}."
            )

    def identified(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose effects are reported."""
        present = self.present(model)
        in_arm = ""
        if self.names.n_arms > 2:
            in_arm = f" with {self.names.cell(self.layout.arms[1])}"
        allowed = model.allowed(self.layout)

        def obstacle(stratum: str) -> str:
            return self._obstacle(stratum, model, allowed)

        if self.requested is None:
            found = tuple(stratum for stratum in present if not obstacle(stratum))
            if not found:
                reasons = "; ".join(f"{stratum}: {obstacle(stratum)}" for stratum in self.layout.strata)
                raise RefusalError(
                    f"These data identify no stratum's effect{in_arm} ({reasons}). Check s_col and y_col."
                )
            return found
        for stratum in self.requested:
            if reason := obstacle(stratum):
                remedy = "Leave it out of strata" if len(self.requested) > 1 else "Name another, or leave strata unset"
                raise RefusalError(f"The effect for {stratum}{in_arm} cannot be estimated: {reason}. {remedy}.")
        return self.requested

    def _obstacle(self, stratum: str, model: StrataModel, allowed: tuple[str, ...]) -> str:
        """Say why a stratum's effect cannot be estimated. The text is empty if it can be."""
        pairs = self.layout.pairs(stratum)
        if not pairs:
            return f"under {model!r}, no stratum with rows belongs to it"
        if pairs[0] not in self.layout.strata:
            return "their cells have 0 rows"
        if pairs[0] not in allowed:
            return f"{model!r} rules them out"
        cells = self.layout.cells_of(stratum)
        # A union of strata can bear a thin cell, as long as some of its pairs have none.
        if len(pairs) == 1 or all(map(self.has_thin_cell, pairs)):
            for z, s in cells:
                n_rows = self.counts[z, s]
                if not n_rows or self.is_thin(z, n_rows):
                    return f"the cell {self.names.cell(z, s)} has {count(n_rows, 'row')}"
        if self.truncated and any(s == 0 for _, s in cells):
            return f"{self.names.y!r} is missing wherever {self.names.s}={self.names.level(0)} (truncation by death)"
        return ""

    def needed(self, model: StrataModel) -> list[Cell]:
        """Return the cells of all strata whose effects are reported."""
        cells: set[Cell] = set()
        for comparison in self.comparisons_under(model).values():
            cells.update(comparison.layout.cells_of(*comparison.identified(model)))
        return sorted(cells)

    def strata_outside(self, cells: list[Cell], model: StrataModel) -> list[str]:
        """Return the strata that every comparison reports, and that none sees in any of the cells."""
        comparisons = self.comparisons_under(model).values()
        first, *others = (comparison._strata_outside(set(cells), model) for comparison in comparisons)
        return [stratum for stratum in first if all(stratum in strata for strata in others)]

    def _strata_outside(self, cells: set[Cell], model: StrataModel) -> list[str]:
        return [stratum for stratum in self.identified(model) if cells.isdisjoint(self.layout.cells_of(stratum))]


def _labels(names: Names) -> list[Hashable]:
    return [names.level(s) for s in range(names.n_levels)]


def _pairs(names: Names) -> dict[str, tuple[int, int]]:
    if names.s_arm is None:
        return name_pairs(_labels(names))
    return name_one_arm_strata(_labels(names), names.s_arm)


def _known_strata(names: Names) -> list[str]:
    """Return every name that ``strata`` may hold."""
    if names.s_arm is not None:
        return [*_pairs(names), f"{ANY}->{ANY}"]
    return list(dict.fromkeys([*_pairs(names), COMPLIERS, DEFIERS, *name_unions(_labels(names))]))


def check_names(strata: str | Iterable[str] | None, known: list[str]) -> tuple[str, ...] | None:
    """Return the strata that were asked for, after checking them."""
    if strata is None:
        return None
    names = [strata] if isinstance(strata, str) else list(strata)
    for name in names:
        if name not in known:
            raise RefusalError(f"{name!r} is not a stratum. {suggestion(name, known)}")
    if not names or len(set(names)) < len(names):
        raise RefusalError(f"strata must name at least one stratum, and each only once, but is {names}.")
    return tuple(names)
