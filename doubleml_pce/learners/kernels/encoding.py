"""A table's covariates as numbers on one scale, and as numbered levels."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.terms import SKEWED

#: A factor with more levels gets no indicators. Its levels are then a basis of their own.
MOST_INDICATORS = 8
#: A level with fewer rows gets none either.
_LEAST_MARKED = 5
#: The encoded numbers are clipped at so many standard deviations, so that no stray value decides a fit.
_REACH = 5.0
#: A skewed covariate's ranks are interpolated between its quantiles at these levels.
_RANK_LEVELS = (np.arange(64) + 0.5) / 64


class Table:
    """Some rows of covariates, and what has been worked out from them. Many bases share their encoded columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._kept: dict[Hashable, Array] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, encode: Callable[["Table"], Array]) -> Array:
        """Return what an encoder makes of these rows."""
        if encode not in self._kept:
            self._kept[encode] = encode(self)
        return self._kept[encode]

    def column(self, position: int) -> pd.Series:
        """Return a covariate as it is."""
        return self.frame.iloc[:, position]

    def numbers(self, position: int) -> Array:
        """Return a numeric covariate."""
        return self.column(position).to_numpy(dtype=float, na_value=np.nan)


@dataclass(frozen=True, eq=False)
class LevelCodes(Stored):
    """Numbers the values of one covariate. All values that it does not know, and missing ones, get the last number."""

    position: int
    known: pd.Index

    @classmethod
    def of(cls, x: Table, position: int) -> "LevelCodes":
        """Learn the values from some rows."""
        column = x.column(position).dropna()
        if pd.api.types.is_numeric_dtype(column):
            return cls(position, pd.Index(np.unique(column.to_numpy(dtype=float))))
        return cls(position, pd.Index(sorted(column.unique(), key=str), dtype=object, tupleize_cols=False))

    def __len__(self) -> int:
        return len(self.known) + 1

    def __call__(self, x: Table) -> Array:
        """Return each row's number."""
        codes, seen = pd.factorize(x.column(self.position))
        numbers = self.known.get_indexer(pd.Index(seen.to_numpy(dtype=self.known.dtype), dtype=self.known.dtype))
        return np.append(numbers, -1)[codes] % len(self)


@dataclass(frozen=True, eq=False)
class ScaledNumber(Stored):
    """A numeric covariate, with 0 for a missing value."""

    position: int
    centre: float
    scale: float

    def __call__(self, x: Table) -> Array:
        """Return the column."""
        return np.nan_to_num((x.numbers(self.position) - self.centre) / self.scale)


@dataclass(frozen=True, eq=False)
class NormalScore(Stored):
    """A skewed covariate's rank on a normal scale, with 0 for a missing value."""

    position: int
    quantiles: Array
    scores: Array

    def __call__(self, x: Table) -> Array:
        """Return the column."""
        return np.nan_to_num(np.interp(x.numbers(self.position), self.quantiles, self.scores))


@dataclass(frozen=True, eq=False)
class LevelMark(Stored):
    """Whether a covariate has one level. Two rows that differ in it are 2 apart, however rare the level is."""

    codes: LevelCodes
    level: int
    frequency: float

    def __call__(self, x: Table) -> Array:
        """Return the column."""
        return 2 * ((x[self.codes] == self.level) - self.frequency)


@dataclass(frozen=True, eq=False)
class MissingMark(Stored):
    """Whether a covariate is missing, scaled like a :class:`LevelMark`."""

    position: int
    frequency: float

    def __call__(self, x: Table) -> Array:
        """Return the column."""
        return 2 * (x.column(self.position).isna().to_numpy() - self.frequency)


@dataclass(frozen=True, eq=False)
class LevelScore(Stored):
    """A number for each level of a covariate, by which trees can order the levels."""

    codes: LevelCodes
    scores: Array

    def __call__(self, x: Table) -> Array:
        """Return the column."""
        return self.scores[x[self.codes]]


Column: TypeAlias = ScaledNumber | NormalScore | LevelMark | MissingMark | LevelScore


@dataclass(frozen=True, eq=False)
class Encoding(Stored):
    """Maps a table to some columns, followed by weighted sums of them."""

    columns: tuple[Column, ...]
    #: The weights of the sums, by (column, sum).
    directions: Array

    @classmethod
    def of(cls, x: Table, positions: Iterable[int]) -> "Encoding":
        """Encode those of some covariates that vary in these rows."""
        columns = [column for position in positions for column in _columns_for(x, position)]
        return cls(tuple(columns), np.empty((len(columns), 0)))

    @property
    def width(self) -> int:
        """The number of columns and sums."""
        return len(self.columns) + self.directions.shape[1]

    def select(self, positions: Array) -> "Encoding":
        """Return the encoding of some of the columns, without any sums."""
        return Encoding(tuple(self.columns[j] for j in positions), np.empty((len(positions), 0)))

    def with_directions(self, directions: Array) -> "Encoding":
        """Return the encoding with these sums."""
        return replace(self, directions=directions)

    def after(self, columns: Sequence[Column]) -> "Encoding":
        """Return the encoding with further columns before its own."""
        if not columns:
            return self
        return Encoding((*columns, *self.columns), np.pad(self.directions, ((len(columns), 0), (0, 0))))

    def positions_of(self, other: "Encoding", positions: Sequence[int]) -> list[int]:
        """Return where some columns of an encoding of the same table are in this one, as far as it has them."""
        if other is self:
            return list(positions)
        own = {_source_of(column): position for position, column in enumerate(self.columns)}
        sources = (_source_of(other.columns[position]) for position in positions if position < len(other.columns))
        return [own[source] for source in sources if source in own]

    def unclipped(self, x: Table) -> Array:
        """Return the columns alone, in full precision."""
        values = np.empty((len(x), len(self.columns)), order="F")
        for position, column in enumerate(self.columns):
            values[:, position] = column(x)
        return values

    def __call__(self, x: Table) -> Array:
        """Return the columns and their sums."""
        values = self.unclipped(x)
        return np.clip(np.hstack([values, values @ self.directions]), -_REACH, _REACH).astype(np.float32)


def _source_of(column: Column) -> Hashable:
    """Return what a column is made from, which does not depend on the rows that it was scaled in."""
    if isinstance(column, LevelMark | LevelScore):
        return column.codes.position, getattr(column, "level", None)
    return column.position, type(column).__name__


def _columns_for(x: Table, position: int) -> list[Column]:
    if not pd.api.types.is_numeric_dtype(x.column(position)):
        return _level_marks(x, position)
    values = x.numbers(position)
    seen = values[~np.isnan(values)]
    columns: list[Column] = []
    if 0 < len(seen) < len(values):
        columns.append(MissingMark(position, 1 - len(seen) / len(values)))
    if not len(seen) or seen.min() == seen.max():
        return columns
    if not ((seen > seen.min()) & (seen < seen.max())).any():
        return [*columns, ScaledNumber(position, seen.mean(), np.ptp(seen) / 2)]
    columns.append(ScaledNumber(position, seen.mean(), seen.std()))
    standardised = (seen - seen.mean()) / seen.std()
    if abs(np.mean(standardised * standardised * standardised)) > SKEWED:
        quantiles, tie = np.unique(np.quantile(seen, _RANK_LEVELS), return_inverse=True)
        if len(quantiles) > MOST_INDICATORS:
            columns.append(NormalScore(position, quantiles, np.bincount(tie, ndtri(_RANK_LEVELS)) / np.bincount(tie)))
    return columns


def _level_marks(x: Table, position: int) -> list[Column]:
    codes = LevelCodes.of(x, position)
    frequencies = np.bincount(x[codes]) / len(x)
    levels = np.flatnonzero(frequencies * len(x) >= _LEAST_MARKED)
    if len(codes.known) > MOST_INDICATORS:
        return []
    # Of two levels, one says all.
    marked = levels if len(levels) > 2 else levels[1:]
    return [LevelMark(codes, int(level), float(frequencies[level])) for level in marked]
