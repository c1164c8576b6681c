"""Turn a table with text, categories and missing values into numbers."""

from zlib import crc32

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array, Features


def categorical_positions(x: Features) -> list[int]:
    """Return the positions of a DataFrame's columns that do not hold numbers."""
    if not isinstance(x, pd.DataFrame):
        return []
    return [j for j, dtype in enumerate(x.dtypes) if not pd.api.types.is_numeric_dtype(dtype)]


def find_levels(x: pd.DataFrame) -> dict[int, pd.Index]:
    """Return the levels of each categorical column, in an order that ignores how it is stored."""
    return {
        j: pd.Index(sorted(x.iloc[:, j].dropna().unique(), key=str), dtype=object, tupleize_cols=False)
        for j in categorical_positions(x)
    }


def with_codes(x: Features, levels: dict[int, pd.Index]) -> Features:
    """Replace levels by their codes. A missing value, or a level not seen in training, becomes NaN."""
    if not levels:
        return x
    x = pd.DataFrame(x).copy(deep=False)
    for j, known in levels.items():
        if j < x.shape[1]:
            codes, seen = pd.factorize(x.iloc[:, j])
            lookup = np.append(known.get_indexer(pd.Index(seen.to_numpy(dtype=object), dtype=object)), -1)
            x.isetitem(j, np.where(lookup < 0, np.nan, lookup)[codes])
    return x


def informative_columns(x: Array) -> Array:
    """Return the positions of the columns that vary and do not repeat an earlier one."""
    kept: list[int] = []
    heads: set[bytes] = set()
    unhashed: dict[bytes, int] = {}
    by_checksum: dict[int, list[int]] = {}
    for j, column in enumerate(x.T):
        if _is_constant(column[:256]) and _is_constant(column):
            continue
        head = column[:256].tobytes()
        # Most columns differ in their first rows, so only those that share them are read to the end.
        if head not in heads:
            heads.add(head)
            unhashed[head] = j
            kept.append(j)
            continue
        if head in unhashed:
            first = unhashed.pop(head)
            by_checksum.setdefault(_checksum(head, x[:, first]), []).append(first)
        alike = by_checksum.setdefault(_checksum(head, column), [])
        if not any(np.array_equal(column, x[:, k], equal_nan=True) for k in alike):
            alike.append(j)
            kept.append(j)
    return np.array(kept, dtype=int)


def _checksum(head: bytes, column: Array) -> int:
    """Return a number that is the same for equal columns, whatever the signs of their later zeros and NaNs."""
    return crc32(head + np.where(np.isnan(column), np.nan, column + 0.0).tobytes())


def _is_constant(column: Array) -> bool:
    return bool((column == column[0]).all() or np.isnan(column).all())


class Dummies(Stored):
    """Expand coded columns for a linear model: one indicator a level, and one for each column with missing values.

    A missing number is filled with the column's mean. ``factor`` gives, for each output column, the input column
    whose level it indicates, or -1.
    """

    def __init__(self, x: Array, weights: Array, categorical: Array, max_levels: int | None = None) -> None:
        self.numeric = np.flatnonzero(~categorical)
        self.incomplete = np.flatnonzero(np.isnan(x.sum(axis=0)))
        self.means = (weights @ x / weights.sum())[self.numeric]
        for k in np.flatnonzero(np.isnan(self.means)):
            column = x[:, self.numeric[k]]
            seen = ~np.isnan(column)
            self.means[k] = np.average(column[seen], weights=weights[seen])
        self.levels: list[tuple[int, int]] = []
        for j in np.flatnonzero(categorical):
            seen = ~np.isnan(x[:, j])
            mass = np.bincount(x[seen, j].astype(int), weights[seen])
            common = np.argsort(-mass, kind="stable")[: np.count_nonzero(mass)][:max_levels]
            self.levels += [(int(j), int(code)) for code in sorted(common)]
        self.factor = np.array(
            [-1] * (len(self.numeric) + len(self.incomplete)) + [j for j, _ in self.levels], dtype=int
        )

    def __call__(self, x: Array) -> Array:
        """Return the expanded columns as a new array, with the numeric ones centred."""
        k = len(self.numeric)
        out = np.empty((len(x), len(self.factor)), order="F")
        numeric = out[:, :k]
        np.subtract(x if k == x.shape[1] else x[:, self.numeric], self.means, out=numeric)
        for j in np.flatnonzero(np.isnan(numeric.sum(axis=0))):
            np.nan_to_num(numeric[:, j], copy=False)
        out[:, k : k + len(self.incomplete)] = np.isnan(x[:, self.incomplete])
        for position, (column, code) in enumerate(self.levels, start=k + len(self.incomplete)):
            out[:, position] = x[:, column] == code
        return out
