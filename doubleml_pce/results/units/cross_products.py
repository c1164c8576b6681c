"""The sums and cross products of many columns of influence values, which are never held all at once."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array
from doubleml_pce.results.units.base import Units
from doubleml_pce.results.units.surveys import StratifiedUnits

_BLOCK_ROWS = 4096

#: Returns a block of shape (column, row), given a slice or positions of rows.
Columns = Callable[[Any], Array]


def cross_products(units: Sequence[Units], columns: Columns) -> tuple[Array, Array]:
    """Return the weighted sums of some columns and, for each kind of units, the cross products of their units' sums."""
    sample = units[0].sample

    def weighted(rows: Any) -> Array:
        return columns(rows) if sample.weights is None else columns(rows) * sample.weights[rows]

    if sample.survey is not None:
        return _of_survey(units, columns)
    if sample.clusters:
        return _of_clusters(units, weighted)
    sums: Any = 0.0
    gram: Any = 0.0
    for start in range(0, len(sample), _BLOCK_ROWS):
        block = weighted(slice(start, start + _BLOCK_ROWS))
        sums = sums + block.sum(axis=1)
        gram = gram + block @ block.T
    return sums, np.array([gram] * len(units))


def _of_survey(units: Sequence[Units], columns: Columns) -> tuple[Array, Array]:
    """Add up the blocks' sums for each unit of the design, which are centred only once they are whole."""
    sample = units[0].sample
    weights = sample.weigh(np.ones(len(sample)))
    products = [_SurveyProducts(kind) for kind in units]
    sums: Any = 0.0
    for start in range(0, len(sample), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = columns(rows)
        sums = sums + block @ weights[rows]
        for of_kind in products:
            of_kind.add(rows, block)
    return sums, np.array([of_kind.gram() for of_kind in products]) * len(sample) ** 2


class _SurveyProducts:
    """The cross products of one kind of units. Those of units that are single rows are added up at once."""

    def __init__(self, units: Units) -> None:
        summation = sparse.csr_array(units._summation)
        is_single = np.diff(summation.indptr) == 1
        self._singles = np.sqrt(summation[is_single].power(2).sum(axis=0))
        self._to_totals = [summation[~is_single].tocsc()]
        if isinstance(units, StratifiedUnits):
            self._to_totals.append((units.centring @ summation).tocsc())
        self._totals: list[Any] = [0.0] * len(self._to_totals)
        self._of_singles: Any = 0.0

    def add(self, rows: slice, block: Array) -> None:
        if self._singles[rows].any():
            scaled = block * self._singles[rows]
            self._of_singles = self._of_singles + scaled @ scaled.T
        for position, matrix in enumerate(self._to_totals):
            self._totals[position] = self._totals[position] + matrix[:, rows] @ block.T

    def gram(self) -> Array:
        of_units, *of_strata = (totals.T @ totals for totals in self._totals)
        return self._of_singles + of_units - sum(of_strata)


def _of_clusters(units: Sequence[Units], weighted: Columns) -> tuple[Array, Array]:
    sums: Any = 0.0
    grams: list[Any] = [0.0] * len(units)
    for variable, codes in enumerate(units[0].sample.clusters.values()):
        # Every cluster variable visits all rows, but a row must be counted once.
        counts_rows = variable == 0
        for rows, block, clusters, totals in _cluster_totals(codes, weighted):
            if counts_rows:
                sums = sums + block.sum(axis=1)
            for position, kind in enumerate(units):
                scaled = totals * kind.factors[variable][clusters]
                if counts_rows and kind.row_factors is not None:
                    scaled = np.hstack([scaled, block * kind.row_factors[rows]])
                grams[position] = grams[position] + scaled @ scaled.T
    return sums, np.array(grams)


def _cluster_totals(codes: Array, weighted: Columns) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Visit the rows in the order of their clusters. Yield each block's rows, values, clusters and clusters' totals.

    A cluster that goes on in the next block has a total of zero here, and its whole total in the block where it ends.
    """
    order = np.argsort(codes, kind="stable")
    carried: Array = np.zeros(1)
    for start in range(0, len(order), _BLOCK_ROWS):
        end = start + _BLOCK_ROWS
        rows = order[start:end]
        block = weighted(rows)
        firsts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
        totals = np.add.reduceat(block, firsts, axis=1)
        totals[:, 0] += carried
        last_goes_on = end < len(order) and codes[order[end]] == codes[rows[-1]]
        carried = totals[:, -1].copy() if last_goes_on else np.zeros(1)
        totals[:, -1] -= carried
        yield rows, block, codes[rows[firsts]], totals
