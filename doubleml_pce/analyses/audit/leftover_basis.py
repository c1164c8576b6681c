"""All covariates as one basis of uncorrelated columns, along which leftover confounding is sought."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigh

from doubleml_pce.core.types import Array

#: The largest factor is held as a sparse matrix if it has more levels than this.
_FEW_LEVELS = 30
#: Of any other factor, so many levels get a column.
_MOST_DUMMIES = 500
#: A standardised number is clipped here, so that a stray value cannot make up a bias.
_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns, as a dense and a sparse block."""

    #: Each block has one row for each row of the sample.
    blocks: list[Array | sparse.sparray]
    #: For each column of the blocks in turn, the position of its covariate. The intercept has the last position.
    sources: Array
    covariates: list[Hashable]

    @classmethod
    def of(cls, x: pd.DataFrame) -> "Basis":
        """Encode the covariates, and make their columns uncorrelated as far as the rows allow."""
        sizes = _factor_sizes(x)
        largest = max(sizes, key=sizes.__getitem__, default=None)
        if largest is not None and sizes[largest] <= _FEW_LEVELS:
            largest = None
        small_factors = [position for position in sizes if position != largest]
        numeric = [position for position in range(x.shape[1]) if position not in sizes]
        columns, sources = _encoded(x, small_factors, numeric)
        # Without a large factor all rows have one level, whose indicator is the intercept.
        if largest is None:
            levels = np.zeros(len(x), dtype=int)
        else:
            levels = pd.factorize(x.iloc[:, largest], use_na_sentinel=False)[0]
        counts = np.bincount(levels)
        indicators = sparse.csr_array((np.ones(len(x), dtype=np.float32), levels, np.arange(len(x) + 1)))
        columns -= ((indicators.T @ columns) / counts[:, None]).astype(np.float32)[levels]
        scaled_indicators = sparse.csr_array(indicators * np.sqrt(len(x) / counts).astype(np.float32))
        source_of_levels = np.full(len(counts), x.shape[1] if largest is None else largest)
        return cls([_whitened(columns), scaled_indicators], np.r_[sources, source_of_levels], list(x.columns))


def encoded_width(x: pd.DataFrame) -> int:
    """Return about how many dense columns the basis of a table like this one has."""
    dummies = sorted(min(size, _MOST_DUMMIES) for size in _factor_sizes(x).values())
    return x.shape[1] + sum(dummies[:-1])


def _factor_sizes(x: pd.DataFrame) -> dict[int, int]:
    return {j: x.iloc[:, j].nunique() for j, dtype in enumerate(x.dtypes) if not pd.api.types.is_numeric_dtype(dtype)}


def _encoded(x: pd.DataFrame, factors: list[int], numeric: list[int]) -> tuple[Array, Array]:
    """Return standardised numbers, indicators of their missing values and dummies, and each column's covariate."""
    numbers = x.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan, copy=True)
    missing = np.isnan(numbers)
    numbers[missing] = 0
    is_dummy = ((numbers == 0) | (numbers == 1)).all(axis=0)
    numbers -= numbers.sum(axis=0) / np.maximum(len(x) - missing.sum(axis=0), 1)
    numbers[missing] = 0
    spread = np.sqrt(np.einsum("rc,rc->c", numbers, numbers) / len(x))
    numbers /= np.where(spread > 0, spread, np.inf)
    reach = np.where(is_dummy, np.inf, _REACH)
    incomplete = missing.any(axis=0)
    parts = [np.clip(numbers, -reach, reach, out=numbers), missing[:, incomplete]]
    sources = [np.array(numeric, dtype=int), np.array(numeric, dtype=int)[incomplete]]
    for position in factors:
        levels = pd.factorize(x.iloc[:, position], use_na_sentinel=False)[0]
        common = np.argsort(-np.bincount(levels), kind="stable")[:_MOST_DUMMIES]
        parts.append(levels[:, None] == common)
        sources.append(np.full(len(common), position))
    return np.hstack(parts, dtype=np.float32), np.concatenate(sources)


def _whitened(centred: Array) -> Array:
    """Return the columns made uncorrelated with variance 1, each as like its original as can be.

    With over a quarter as many columns as rows, that would hide the signal. Then only the directions that vary more
    than pure noise are scaled down.
    """
    n, k = centred.shape
    if not k:
        return centred
    spread = np.sqrt(np.einsum("rc,rc->c", centred, centred) / n)
    columns = centred / np.where(spread > 1e-4, spread, np.inf)
    if 4 * k <= n:
        squares, directions = eigh(columns.T @ columns)
        varies = squares > 1e-4 * n
        directions = directions[:, varies]
        return columns @ (directions * np.sqrt(n / squares[varies]) @ directions.T)
    noise = float(np.sqrt(n) + np.sqrt(k))
    tall = columns if k <= n else columns.T
    squares, directions = eigh(tall.T @ tall, subset_by_value=(noise**2, np.inf))
    tall -= (tall @ directions) * (1 - noise / np.sqrt(squares)) @ directions.T
    return columns
