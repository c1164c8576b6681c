"""Recognise the study's design from its cells, and decide which strata it identifies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from doubleml_pce._types import Cell
from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.checks import missing_outcome
from doubleml_pce.data.sample import CELLS, Names, Sample
from doubleml_pce.data.table import suggestion
from doubleml_pce.scores.strata import ALWAYS_TAKERS, DEFIERS, STRATA, DefierRatio, Monotonicity, StrataModel, cells_of

#: A cell with fewer rows supports neither a model nor a normal approximation.
MIN_CELL = 10
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Design:
    """What the data contain, and which strata the user asked for."""

    names: Names
    counts: dict[Cell, int]
    truncated: bool
    requested: tuple[str, ...] | None

    @classmethod
    def of(cls, sample: Sample, strata: Any) -> "Design":
        """Read the design off a sample."""
        counts = {cell: int(sample.rows(*cell).sum()) for cell in CELLS}
        return cls(sample.names, counts, bool(np.isnan(sample.y[sample.rows(s=0)]).all()), _check_names(strata))

    @property
    def survivors_only(self) -> bool:
        """Whether the outcome is not to be looked at where S is 0."""
        return self.truncated or self.requested == (ALWAYS_TAKERS,)

    @property
    def occupied(self) -> list[Cell]:
        """The cells that have rows."""
        return [cell for cell in CELLS if self.counts[cell]]

    @property
    def thin(self) -> list[Cell]:
        """The cells that make the data nearly one-sided: a handful of rows, and under a tenth of their arm."""
        return [(z, s) for z, s in self.occupied if self.counts[z, s] < min(MIN_CELL, self.counts[z, 1 - s] / 9)]

    def present(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose share is not zero by assumption or by design."""
        present = tuple(u for u in model.strata if all(self.counts[cell] for cell in cells_of(u)))
        empty = " or with ".join(self.names.cell(*cell) for cell in CELLS if not self.counts[cell])
        if isinstance(model, DefierRatio) and not model.monotonicity and empty:
            ruled_out, left = ("a finite xi", "np.inf") if DEFIERS in present else ("xi > 0", "0")
            raise ValueError(
                f"No row has {empty}: one-sided data rule out {ruled_out}. The only admissible value is {left}."
            )
        if isinstance(model, Monotonicity | DefierRatio) and model.mover not in present:
            other = "decreasing" if model.mover == Monotonicity().mover else "increasing"
            raise ValueError(
                f"No row has {empty}, which contradicts {model!r}. Use score=PCEScore(Monotonicity({other!r})), "
                f"or check the coding of {self.names.z!r} and {self.names.s!r}."
            )
        return present

    def identified(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose effects are reported."""
        present = self.present(model)
        obstacles = {stratum: self._obstacle(stratum, model) for stratum in STRATA}
        if self.requested is None:
            found = tuple(stratum for stratum in present if not obstacles[stratum])
            if not found:
                reasons = "; ".join(f"{stratum}: {obstacles[stratum]}" for stratum in STRATA)
                raise ValueError(f"These data identify no stratum's effect ({reasons}). Check s_col and y_col.")
            return found
        for stratum in self.requested:
            if obstacles[stratum]:
                raise ValueError(
                    f"The effect for {stratum} cannot be estimated: {obstacles[stratum]}. Leave it out of strata."
                )
        return self.requested

    def _obstacle(self, stratum: str, model: StrataModel) -> str:
        if stratum not in model.strata:
            return f"{model!r} rules them out"
        for cell in cells_of(stratum):
            if not self.counts[cell] or cell in self.thin:
                return f"the cell {self.names.cell(*cell)} has {count(self.counts[cell], 'row')}"
        if self.truncated and stratum != ALWAYS_TAKERS:
            return f"{self.names.y!r} is missing wherever {self.names.s}=0 (truncation by death)"
        return ""


def _check_names(strata: Any) -> tuple[str, ...] | None:
    if strata is None:
        return None
    names = [strata] if isinstance(strata, str) else list(strata)
    for name in names:
        if name not in STRATA:
            raise ValueError(f"{name!r} is not a stratum. {suggestion(name, list(STRATA))}")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"strata must name at least one stratum, and each only once, but is {names}.")
    return tuple(names)


def require_outcome(sample: Sample, cells: list[Cell]) -> None:
    """Refuse an outcome that is missing in a cell whose mean is needed."""
    gaps = {cell: int(np.isnan(sample.y[sample.rows(*cell)]).sum()) for cell in cells}
    if any(gaps.values()):
        where = " or ".join(sample.names.cell(*cell) for cell in cells if gaps[cell])
        alternative = f" If it is undefined wherever {sample.names.s}=0, pass strata=['always_takers']."
        raise missing_outcome(sample.names, sum(gaps.values()), where, alternative)


def design_warnings(sample: Sample, design: Design, model: StrataModel) -> list[str]:
    """Return what the user should know before any learner is fitted."""
    names, messages = sample.names, []
    needed = cells_of(*design.identified(model))
    for cell in design.occupied:
        size = f"{names.cell(*cell)} has only {count(design.counts[cell], 'row')}"
        if cell in design.thin:
            lost = " and ".join(u for u in design.present(model) if cell in cells_of(u))
            messages.append(
                Symptom.THIN_CELL(
                    f"{size}, so the effect for {lost} is left out, and the probability of {names.s} in that arm is "
                    "fitted as a constant. If those rows are recording errors, correct them."
                )
            )
        elif cell in needed and design.counts[cell] < MIN_CELL:
            messages.append(Symptom.THIN_CELL(f"{size}. Do not trust the intervals of the strata seen in it."))
    unseen = sample.y[sample.rows(s=0)]
    if not design.survivors_only and np.ptp(unseen) == 0:
        messages.append(
            Symptom.CONSTANT_OUTCOME(
                f"{names.y!r} is {unseen[0]:g} in all {count(len(unseen), 'row')} with {names.s}=0. If that stands "
                'for "undefined", only the effect for those who survive either way exists: pass '
                'strata=["always_takers"].'
            )
        )
    for name, codes in sample.clusters.items():
        clusters = np.count_nonzero(np.bincount(codes[sample.rows()]))
        if clusters < _FEW_CLUSTERS:
            messages.append(
                Symptom.FEW_CLUSTERS(
                    f"{name!r} has {clusters} clusters. With fewer than {_FEW_CLUSTERS}, the intervals lean on the "
                    "clusters' effects being about normal, and on their degrees of freedom: see the column df."
                )
            )
    return messages
