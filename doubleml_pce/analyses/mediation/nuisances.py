"""The two nuisances of mediation that see the mediators."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import pandas as pd

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.data.sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class MediatedOutcome(OutcomeMean):
    """The mean outcome in a cell, given the mediators."""

    mediators: pd.DataFrame
    #: In any other cell the mediators are stand-ins, so a shared model must not learn from it.
    cells_with_mediators: frozenset[Cell]

    @property
    def key(self) -> str:
        return f"{key_of(self.role, *self.levels)}_med"

    def rows(self, sample: Sample) -> Array:
        return super().rows(sample) & (self.levels in self.cells_with_mediators)

    def on_rows(self, rows: Array) -> Nuisance:
        return replace(self, mediators=self.mediators.take(rows).reset_index(drop=True))

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        return dict(self.mediators.items())


@dataclass(frozen=True, eq=False, kw_only=True)
class WhichCell(Nuisance):
    """The probability of a cell among itself and another, given the mediators."""

    mediators: pd.DataFrame
    other: Cell

    role = "ml_r"

    @property
    def key(self) -> str:
        return f"ml_r_med {key_of('', *self.levels)} {key_of('', *self.other)}"

    def rows(self, sample: Sample) -> Array:
        return sample.rows(*self.levels) | sample.rows(*self.other)

    def target(self, sample: Sample) -> Array:
        return sample.rows(*self.levels)

    def on_rows(self, rows: Array) -> Nuisance:
        return replace(self, mediators=self.mediators.take(rows).reset_index(drop=True))

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        return dict(self.mediators.items())

    def describe(self, sample: Sample) -> str:
        return f"ml_r_med ({sample.names.cell(*self.levels)} against {sample.names.cell(*self.other)})"
