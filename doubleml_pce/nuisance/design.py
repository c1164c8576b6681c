"""Recognise the study's design from its cells, and decide which strata it identifies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array, Cell
from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.table import suggestion
from doubleml_pce.nuisance.table import TREATMENT, key_of, residual_key
from doubleml_pce.scores.censoring import TimeGrid
from doubleml_pce.scores.gaps import GapResiduals
from doubleml_pce.scores.layout import ALWAYS_TAKERS, DEFIERS, Layout
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataModel

#: A cell with fewer rows supports neither a model nor a normal approximation.
MIN_CELL = 10
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Design(Stored):
    """What the data contain, and which strata the user asked for."""

    names: Names
    layout: Layout
    counts: dict[Cell, int]
    truncated: bool
    requested: tuple[str, ...] | None
    #: The bins of time, if the outcome is a censored time.
    grid: TimeGrid | None = None

    @classmethod
    def of(cls, sample: Sample, strata: Any) -> "Design":
        """Read the design off a sample."""
        layout = Layout.binary()
        counts = {cell: int(sample.rows(*cell).sum()) for cell in layout.cells}
        return cls(sample.names, layout, counts, not sample.exists.all(), _check_names(strata, list(layout.strata)))

    def residuals(self, sample: Sample, predictions: dict[str, Array], floor: float) -> Residuals:
        """Build the residuals from predictions to be scored. A chance of being seen is raised to ``floor``."""
        pi, cells = predictions[TREATMENT], self.layout.cells
        p = tuple(predictions[key_of("ml_r", z)] for z in self.arms)
        mu = {cell: predictions[key] for cell in cells if (key := key_of("ml_g", *cell)) in predictions}
        y = np.where(sample.seen, sample.y, 0.0)
        if self.grid is not None:
            # A censored time acts as a complete outcome with the same mean and residual.
            for cell in mu:
                y = np.where(sample.rows(*cell), mu[cell] + predictions[residual_key(cell)], y)
        complete = self.layout, sample.z, sample.s, y, (1 - pi, pi), p, mu
        if key_of("ml_c", self.arms[0]) not in predictions:
            return Residuals(*complete)
        v = tuple(np.maximum(predictions[key_of("ml_c", z)], floor) for z in self.arms)
        c = {
            cell: np.ones(len(sample)) if self.grid else np.maximum(predictions[key_of("ml_c", *cell)], floor)
            for cell in mu
        }
        return GapResiduals(*complete, seen=sample.seen, v=v, c=c)

    @property
    def arms(self) -> list[int]:
        """The values of Z."""
        return sorted({z for z, _ in self.counts})

    @property
    def survivors_only(self) -> bool:
        """Whether the outcome is not to be looked at where S is 0."""
        return self.truncated or self.requested == (ALWAYS_TAKERS,)

    @property
    def occupied(self) -> list[Cell]:
        """The cells that have rows."""
        return [cell for cell in self.counts if self.counts[cell]]

    @property
    def thin(self) -> list[Cell]:
        """The cells that make the data nearly one-sided: a handful of rows, and under a tenth of their arm."""
        return [(z, s) for z, s in self.occupied if self.counts[z, s] < min(MIN_CELL, self.counts[z, 1 - s] / 9)]

    @property
    def empty(self) -> list[Cell]:
        """The cells without rows, which make the data one-sided."""
        return [cell for cell in self.counts if not self.counts[cell]]

    def has_thin_cell(self, stratum: str) -> bool:
        """Say whether a stratum is seen in a thin cell."""
        return any(cell in self.thin for cell in self.layout.cells_of(stratum))

    def present(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose share is not zero by assumption or by design."""
        present = tuple(u for u in model.allowed(self.layout) if all(map(self.counts.get, self.layout.cells_of(u))))
        empty = " or with ".join(self.names.cell(*cell) for cell in self.empty)
        if isinstance(model, DefierRatio) and not model.monotonicity and empty:
            ruled_out, left = ("a finite xi", "np.inf") if DEFIERS in present else ("xi > 0", "0")
            raise ValueError(
                f"No row has {empty}: one-sided data rule out {ruled_out}. The only admissible value is {left}."
            )
        if isinstance(model, Monotonicity | DefierRatio) and not set(model.movers(self.layout)) & set(present):
            other = "decreasing" if model.step > 0 else "increasing"
            raise ValueError(
                f"No row has {empty}, which contradicts {model!r}. Use score=PCEScore(Monotonicity({other!r})), "
                f"or check the coding of {self.names.z!r} and {self.names.s!r}."
            )
        return present

    def identified(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose effects are reported."""
        present = self.present(model)
        obstacles = {stratum: self._obstacle(stratum, model) for stratum in self.layout.strata}
        if self.requested is None:
            found = tuple(stratum for stratum in present if not obstacles[stratum])
            if not found:
                reasons = "; ".join(f"{stratum}: {obstacle}" for stratum, obstacle in obstacles.items())
                raise ValueError(f"These data identify no stratum's effect ({reasons}). Check s_col and y_col.")
            return found
        for stratum in self.requested:
            if obstacles[stratum]:
                raise ValueError(
                    f"The effect for {stratum} cannot be estimated: {obstacles[stratum]}. Leave it out of strata."
                )
        return self.requested

    def _obstacle(self, stratum: str, model: StrataModel) -> str:
        if stratum not in model.allowed(self.layout):
            return f"{model!r} rules them out"
        for cell in self.layout.cells_of(stratum):
            if not self.counts[cell] or cell in self.thin:
                return f"the cell {self.names.cell(*cell)} has {count(self.counts[cell], 'row')}"
        if self.truncated and stratum != ALWAYS_TAKERS:
            return f"{self.names.y!r} is missing wherever {self.names.s}=0 (truncation by death)"
        return ""


def _check_names(strata: Any, known: list[str]) -> tuple[str, ...] | None:
    if strata is None:
        return None
    names = [strata] if isinstance(strata, str) else list(strata)
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not a stratum. {suggestion(name, known)}")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"strata must name at least one stratum, and each only once, but is {names}.")
    return tuple(names)


def design_warnings(sample: Sample, design: Design, model: StrataModel) -> list[str]:
    """Return what the user should know before any learner is fitted."""
    names, messages = sample.names, []
    needed = design.layout.cells_of(*design.identified(model))
    for cell in design.occupied:
        size = f"{names.cell(*cell)} has only {count(design.counts[cell], 'row')}"
        if cell in design.thin:
            lost = " and ".join(u for u in design.present(model) if cell in design.layout.cells_of(u))
            messages.append(
                Symptom.THIN_CELL(
                    f"{size}, so the effect for {lost} is left out, and the probability of {names.s} in that arm is "
                    "fitted as a constant. If those rows are recording errors, correct them."
                )
            )
        elif cell in needed and design.counts[cell] < MIN_CELL:
            messages.append(Symptom.THIN_CELL(f"{size}. Do not trust the intervals of the strata seen in it."))
    unseen = sample.y[sample.rows(s=0) & sample.seen]
    if not design.survivors_only and design.grid is None and np.ptp(unseen) == 0:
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
