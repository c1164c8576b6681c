"""Look for a few covariates whose cells differ in their mean residual.

Cut into bins, any function of a few covariates is a mean for each cell. So one statistic finds every shape.
"""

from collections.abc import Iterator
from itertools import combinations
from math import lgamma
from typing import NamedTuple

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array

#: The numbers of bins for one covariate, and for each of two. More covariates are cut into two or three.
_BINS_OF_ONE = (7, 40)
_BINS_OF_TWO = (3, 7)
_FINE_BINS_OF_TWO = 14
#: The best sets of each size, so many of them, are tried with every further covariate.
_EXTENDED = {2: 8, 3: 4, 4: 4}
#: Sets of four are also tried among so many covariates along which the residuals spread out most.
_SPREADING = 6
#: A step by level is tried at these quantiles. It must beat a slope by level by so much in log odds.
_STEP_QUANTILES = np.linspace(0.1, 0.9, 33)
_PRICE_OF_STEP = 3.0
#: Added to a cell's sum of squares, it keeps a cell of one or two rows from counting in full.
_PRIOR_ROWS = 2.0
#: No cell's noise is taken to be below this part of the average. Where an event is rare, a cell without one has equal
#: residuals, and would otherwise look certain to differ.
_LEAST_VARIANCE = 0.5


class ColumnSet(NamedTuple):
    """Some columns, and the log odds that their cells differ if each is cut into so many bins."""

    evidence: float
    columns: tuple[int, ...]
    bins: int


class LevelSet(NamedTuple):
    """One or two covariates read as levels, and the log odds that these differ: in mean, or in a column's slope."""

    evidence: float
    covariates: tuple[int, ...]
    slope: int | None


def standardised_scores(scores: Array) -> Array:
    """Return residuals with mean 0 and variance 1, whose tails are cut so that no few rows decide a test."""
    reach = 3.5 * scores.std()
    clipped = np.clip(scores - scores.mean(), -reach, reach)
    return ((clipped - clipped.mean()) / (clipped.std() + 1e-300)).astype(np.float32)


def _evidence(sums: Array, squares: Array, sizes: Array | float, axis: int | tuple[int, ...] = 0) -> Array:
    """Return the log likelihood ratio for cells that differ, from their sums of residuals and of squared residuals.

    ``sizes`` holds what the latter would be if all residuals had the size 1.
    """
    squares = np.maximum(squares, _LEAST_VARIANCE * sizes)
    statistic = (sums * sums / (squares + _PRIOR_ROWS)).sum(axis)
    freedom = (squares / (squares + _PRIOR_ROWS)).sum(axis) + 1e-9
    excess = np.maximum(statistic / freedom, 1)
    return freedom * (excess - 1 - np.log(excess)) / 2


def evidence_for(cells: Array, scores: Array) -> float:
    """Return the log likelihood ratio for a mean score that differs between some numbered cells."""
    return float(_evidence(np.bincount(cells, scores), np.bincount(cells, scores * scores), np.bincount(cells)))


def _sums_by_cell(cells: Array, weights: Array, values: Array) -> Array:
    return sparse.csc_array((weights, cells, np.arange(len(cells) + 1))) @ values


def _binned(values: Array, n_bins: int) -> Array:
    """Cut each column at its quantiles, and return the bins with one row a column. Tied values share a bin."""
    bins = np.empty(values.shape[::-1], dtype=np.intp)
    all_cuts = np.quantile(values, np.arange(1, n_bins) / n_bins, axis=0).T
    for position, (column, cuts) in enumerate(zip(values.T, all_cuts, strict=True)):
        bins[position] = (np.searchsorted(cuts, column, "left") + np.searchsorted(cuts, column, "right")) // 2
        if bins[position].min() == bins[position].max():
            bins[position] = column > column.min()
    return bins


def _indicators(bins: Array, n_bins: int) -> Array:
    n_columns, n_rows = bins.shape
    indicators = np.zeros((n_rows, n_columns * n_bins), dtype=np.float32)
    indicators[np.arange(n_rows), bins + n_bins * np.arange(n_columns)[:, None]] = 1
    return indicators


def marginal_evidence(values: Array, signals: list[Array]) -> Array:
    """Return, for each column, the most evidence that the mean of one of the signals differs between its bins."""
    bins = _binned(values, _BINS_OF_ONE[0])
    return np.array([max(evidence_for(column, signal) for signal in signals) for column in bins])


class Screen:
    """Tests sets of columns, and covariates that are read as levels, against standardised scores."""

    def __init__(self, values: Array, levels: dict[int, Array]) -> None:
        self.values = np.clip(values, -2.5, 2.5)
        self.width = values.shape[1]
        self.levels = levels
        self.bins = {n: _binned(values, n) for n in {2, *_BINS_OF_ONE, *_BINS_OF_TWO, _FINE_BINS_OF_TWO}}
        self.indicators = {n: _indicators(self.bins[n], n) for n in _BINS_OF_TWO}
        self.sizes_of_pairs = {n: indicators.T @ indicators for n, indicators in self.indicators.items()}

    def spreading(self, scores: Array) -> list[int]:
        """Order the columns by how much the size of the scores depends on them, as it does on a product's factors."""
        sizes = standardised_scores(np.abs(scores))
        evidence = [evidence_for(column, sizes) for column in self.bins[_BINS_OF_ONE[0]]]
        return np.argsort(-np.array(evidence), kind="stable").tolist()

    def column_sets(self, scores: Array) -> list[ColumnSet]:
        """Return the most promising sets. Each one's evidence is less the log of the number of sets of its size."""
        found: dict[tuple[int, ...], ColumnSet] = {}

        def keep(candidates: Iterator[ColumnSet]) -> None:
            for evidence, columns, bins in candidates:
                columns = tuple(sorted(map(int, columns)))
                evidence -= len(columns) * np.log(self.width) - lgamma(len(columns) + 1)
                if columns not in found or evidence > found[columns].evidence:
                    found[columns] = ColumnSet(float(evidence), columns, bins)

        keep(self._singles(scores))
        keep(self._pairs(scores))
        keep(self._products_of_three(scores))
        keep(self._set(columns, 2, scores) for columns in combinations(self.spreading(scores)[:_SPREADING], 4))
        for size, count in _EXTENDED.items():
            for leading in sorted((each for each in found.values() if len(each.columns) == size), reverse=True)[:count]:
                keep(self._extensions(leading.columns, scores))
        return sorted(found.values(), reverse=True)

    def _cells(self, columns: tuple[int, ...], n_bins: int) -> Array:
        return np.ravel_multi_index(tuple(self.bins[n_bins][list(columns)]), [n_bins] * len(columns))

    def _set(self, columns: tuple[int, ...], n_bins: int, scores: Array) -> ColumnSet:
        return ColumnSet(evidence_for(self._cells(columns, n_bins), scores), columns, n_bins)

    def _singles(self, scores: Array) -> Iterator[ColumnSet]:
        for n_bins in _BINS_OF_ONE:
            yield from (self._set((column,), n_bins, scores) for column in range(self.width))

    def _pairs(self, scores: Array) -> Iterator[ColumnSet]:
        first, second = np.triu_indices(self.width, 1)
        for n_bins, indicators in self.indicators.items():
            shape = (self.width, n_bins, self.width, n_bins)
            weighted = indicators * scores[:, None]
            sums = (weighted.T @ indicators).reshape(shape)
            squares = (weighted.T @ weighted).reshape(shape)
            evidence = _evidence(sums, squares, self.sizes_of_pairs[n_bins].reshape(shape), (1, 3))[first, second]
            for pair in np.argsort(-evidence, kind="stable")[:10]:
                yield ColumnSet(evidence[pair], (first[pair], second[pair]), n_bins)
                yield self._set((first[pair], second[pair]), _FINE_BINS_OF_TWO, scores)

    def _products_of_three(self, scores: Array) -> Iterator[ColumnSet]:
        """Yield the best product that begins with each column. Three factors can hide from every pair among them."""
        squares = self.values * self.values
        for first in range(self.width - 2):
            later = slice(first + 1, None)
            weighted = scores * self.values[:, first]
            sums = (self.values[:, later].T * weighted) @ self.values[:, later]
            variances = (squares[:, later].T * weighted**2) @ squares[:, later]
            evidence = np.triu(_evidence(sums[None], variances[None], 0.0), 1)
            second, third = np.unravel_index(evidence.argmax(), evidence.shape)
            if second < third:
                yield ColumnSet(
                    evidence[second, third] - 1, (first, first + 1 + int(second), first + 1 + int(third)), 2
                )

    def _extensions(self, columns: tuple[int, ...], scores: Array) -> Iterator[ColumnSet]:
        """Yield the two best sets that have one column more."""
        n_bins = 3 if len(columns) < 4 else 2
        cells = self._cells(columns, n_bins)
        sums, squares, sizes = (
            _sums_by_cell(cells, scores**power, self.indicators[3]).reshape(-1, self.width, 3) for power in (1, 2, 0)
        )
        evidence = _evidence(sums, squares, sizes, (0, 2))
        further = [column for column in np.argsort(-evidence, kind="stable") if column not in columns]
        yield from (ColumnSet(evidence[column], (*columns, column), n_bins) for column in further[:2])

    def level_sets(self, scores: Array) -> list[LevelSet]:
        """Return each covariate's levels, its best slope by level, and each pair of covariates with few cells."""
        found = []
        rivals = np.log(max(len(self.levels), 1))
        for covariate, codes in self.levels.items():
            found.append(LevelSet(evidence_for(codes, scores) - rivals, (covariate,), None))
            if self.width:
                sums = _sums_by_cell(codes, scores, self.values)
                squares, sizes = (_sums_by_cell(codes, scores**power, self.values**2) for power in (2, 0))
                evidence = _evidence(sums, squares, sizes)
                slope = int(evidence.argmax())
                found.append(LevelSet(float(evidence[slope]) - rivals - np.log(self.width), (covariate,), slope))
        n_levels = {covariate: int(codes.max()) + 1 for covariate, codes in self.levels.items()}
        for first, second in combinations(self.levels, 2):
            if 3 * n_levels[first] * n_levels[second] <= len(scores):
                cells = self.levels[first] * n_levels[second] + self.levels[second]
                found.append(LevelSet(evidence_for(cells, scores) - 2 * rivals, (first, second), None))
        return sorted(found, key=lambda each: -each.evidence)

    def step_by_level(self, found: LevelSet, scores: Array) -> tuple[float, float] | None:
        """Return a cut and the part of the rows above it, if the levels differ in a step there more than in a slope."""
        values = self.values[:, found.slope]
        cuts = np.unique(np.quantile(values, _STEP_QUANTILES, method="inverted_cdf"))
        is_above = values[:, None] > cuts
        parts_above = is_above.mean(axis=0)
        factors = np.column_stack([values, 2 * (is_above - parts_above)])
        codes = self.levels[found.covariates[0]]
        # The likelihoods of least squares are compared. The screen's statistic levels off for a strong signal.
        sizes = _sums_by_cell(codes, np.ones_like(scores), factors * factors) + _PRIOR_ROWS
        of_slope, *of_steps = (_sums_by_cell(codes, scores, factors) ** 2 / sizes).sum(axis=0) / 2
        best = np.argmax(of_steps)
        return (float(cuts[best]), float(parts_above[best])) if of_steps[best] > of_slope + _PRICE_OF_STEP else None
