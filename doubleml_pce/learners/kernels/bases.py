"""The spaces of functions along which predictions are corrected. Each maps a table to many columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.boosting import threads_for
from doubleml_pce.learners.kernels.encoding import Encoding, LevelCodes, Table
from doubleml_pce.learners.kernels.metric import matern, whitening
from doubleml_pce.learners.kernels.ridge import Features

#: A column's own effect is a broken line with knots at these quantiles.
_KNOTS = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1)
#: So many trees are grown on each target. Each takes this part of what is left of it.
_TREES = 15
_LEARNING_RATE = 0.3
#: A tree has a leaf for so many rows, within limits. Smaller leaves remove more bias, and add more noise.
_ROWS_PER_LEAF = 100
_LEAVES = (6, 255)
#: With no more directions than this, a split can be placed four times as finely.
_FEW_DIRECTIONS = 9
#: An edge may slant between any two of so many columns.
_MOST_SLANTED = 6


class FunctionBasis(Stored):
    """Many functions of the covariates, whose coefficients are taken to be independent with one variance."""

    #: However little a fit is to be shrunk, it is penalised like so many rows. A lone row then cannot decide a cell.
    least_penalty: ClassVar[float] = 0.2

    def __call__(self, x: Table) -> Any:
        """Return the functions' values, as a dense or a sparse matrix."""
        raise NotImplementedError

    def features(self, x: Table) -> Features:
        """Return the values in the form that a ridge regression solves quickly."""
        columns = self(x)
        return Features(columns) if sparse.issparse(columns) else Features.uncorrelated(columns)


def _one_in_each(columns: Array, width: int, values: Array | None = None) -> sparse.csr_array:
    """Return the matrix that has, in each row, values or ones in the given columns."""
    entries = np.ones(columns.size, dtype=np.float32) if values is None else values.ravel()
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((entries, columns.ravel(), starts), shape=(len(columns), width))


@dataclass(frozen=True, eq=False)
class SmoothBasis(FunctionBasis):
    """Any function that is smooth in a learned metric."""

    encoding: Encoding
    columns: tuple[int, ...]
    metric: Array
    landmarks: Array

    least_penalty = 0.02

    def __call__(self, x: Table) -> Array:
        return matern(x[self.encoding][:, self.columns] @ self.metric, self.landmarks)[0]

    def features(self, x: Table) -> Features:
        return Features.uncorrelated(self(x), whitening(self.landmarks))

    @property
    def main_columns(self) -> tuple[int, ...]:
        """The encoded columns that count much in the metric."""
        sizes = np.linalg.norm(self.metric, axis=1)
        return tuple(column for column, size in zip(self.columns, sizes, strict=True) if size > sizes.max() / 4)

    @property
    def columns_by_size(self) -> list[int]:
        """The encoded columns, from the one that counts most in the metric."""
        return [self.columns[position] for position in np.argsort(-np.linalg.norm(self.metric, axis=1))]

    @property
    def edge_directions(self) -> Array:
        """The directions across which a target may jump."""
        plain = [column for column in self.columns_by_size if column < len(self.encoding.columns)]
        return edge_directions(self.encoding.width, sorted({*plain, *self.main_columns}), plain)


def edge_directions(width: int, columns: Sequence[int], slanted: Sequence[int]) -> Array:
    """Return the weights of each of some columns, and of the sum and the difference of any two of the first slanted."""
    axes = np.eye(width, dtype=np.float32)
    directions = [axes[column] for column in columns]
    for first, second in combinations(sorted(slanted[:_MOST_SLANTED]), 2):
        directions += [axes[first] + axes[second], axes[first] - axes[second]]
    return np.column_stack(directions)


@dataclass(frozen=True, eq=False)
class LevelBasis(FunctionBasis):
    """A mean, or else a slope or a step in one encoded column, for each level of a covariate or each cell of two."""

    codes: tuple[LevelCodes, ...]
    encoding: Encoding | None = None
    slope: int = 0
    #: The value of that column above which the step is taken, and the part of the rows that are above it.
    step: tuple[float, float] | None = None

    @property
    def n_levels(self) -> int:
        """The number of levels, or of cells."""
        return int(np.prod([len(codes) for codes in self.codes]))

    def __call__(self, x: Table) -> sparse.csr_array:
        sizes = [len(codes) for codes in self.codes]
        cells = np.ravel_multi_index([x[codes] for codes in self.codes], sizes)
        return _one_in_each(cells[:, None], self.n_levels, self._factor(x))

    def _factor(self, x: Table) -> Array | None:
        """Return what each row's level is multiplied by."""
        if self.encoding is None:
            return None
        values = x[self.encoding][:, self.slope]
        if self.step is None:
            return np.clip(values, -2.5, 2.5)
        cut, part_above = self.step
        return (2 * ((values > cut) - part_above)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class GridBasis(FunctionBasis):
    """A mean for each cell of some encoded columns that are cut at thresholds."""

    encoding: Encoding
    columns: tuple[int, ...]
    cuts: tuple[Array, ...]

    def __call__(self, x: Table) -> sparse.csr_array:
        sizes = [len(cuts) + 1 for cuts in self.cuts]
        bands = list(map(np.searchsorted, self.cuts, x[self.encoding][:, self.columns].T))
        return _one_in_each(np.reshape(np.ravel_multi_index(bands, sizes), (-1, 1)), int(np.prod(sizes)))


@dataclass(frozen=True)
class ConstantBasis(FunctionBasis):
    """An intercept."""

    def __call__(self, x: Table) -> Array:
        return np.ones((len(x), 1), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class LineBasis(FunctionBasis):
    """An intercept, and a straight line in each encoded column."""

    encoding: Encoding

    def __call__(self, x: Table) -> Array:
        return np.hstack([np.ones((len(x), 1), dtype=np.float32), x[self.encoding]])


@dataclass(frozen=True, eq=False)
class CurveBasis(FunctionBasis):
    """A broken line in each encoded column. The sums of columns get none."""

    encoding: Encoding
    knots: tuple[Array, ...]

    @classmethod
    def of(cls, encoding: Encoding, values: Array) -> "CurveBasis":
        """Place the knots, given the encoded rows."""
        quantiles = np.quantile(values[:, : len(encoding.columns)], _KNOTS, axis=0, method="inverted_cdf")
        return cls(encoding, tuple(map(np.unique, quantiles.T)))

    @property
    def owners(self) -> Array:
        """For each function, the encoded column that it depends on."""
        return np.repeat(np.arange(len(self.knots)), [len(knots) for knots in self.knots])

    def at(self, values: Array) -> Array:
        """Return the functions' values, given the encoded rows. Each function is 1 at one knot and 0 at the others."""
        hats = np.empty((len(self.owners), len(values)), dtype=np.float32)
        heights = (height for knots in self.knots for height in np.eye(len(knots)))
        for position, (column, height) in enumerate(zip(self.owners, heights, strict=True)):
            hats[position] = np.interp(values[:, column], self.knots[column], height)
        return hats.T

    def __call__(self, x: Table) -> Array:
        return self.at(x[self.encoding])


@dataclass(frozen=True, eq=False)
class LeafBasis(FunctionBasis):
    """The leaves of boosted trees. They are small where the trees' target varies, and have edges where it jumps."""

    encoding: Encoding
    #: The weighted sums of encoded columns that the trees split on, by (column, sum).
    directions: Array
    boosters: tuple[Any, ...]
    n_leaves: int

    @classmethod
    def grown_on(
        cls,
        encoding: Encoding,
        directions: Array,
        values: Array,
        targets: list[Array],
        weights: Array | None = None,
    ) -> "LeafBasis":
        """Grow trees on each target, given the encoded rows."""
        import lightgbm

        n_leaves = int(np.clip(len(values) // _ROWS_PER_LEAF, *_LEAVES))
        params = {
            "objective": "l2",
            "learning_rate": _LEARNING_RATE,
            "num_leaves": n_leaves,
            "min_data_in_leaf": 10,
            "max_bin": 63 if directions.shape[1] > _FEW_DIRECTIONS else 255,
            "num_threads": threads_for(len(values)),
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        chosen = values @ directions
        boosters = [lightgbm.train(params, lightgbm.Dataset(chosen, each, weight=weights), _TREES) for each in targets]
        return cls(encoding, directions, tuple(boosters), n_leaves)

    @property
    def n_trees(self) -> int:
        """The number of trees, in each of which a row has one leaf."""
        return sum(booster.num_trees() for booster in self.boosters)

    def __call__(self, x: Table) -> sparse.csr_array:
        values = x[self.encoding] @ self.directions
        by_booster = [
            booster.predict(values, pred_leaf=True, num_threads=threads_for(len(x))) for booster in self.boosters
        ]
        leaves = np.hstack([np.reshape(found, (len(x), -1)) for found in by_booster])
        return _one_in_each(leaves + self.n_leaves * np.arange(self.n_trees), self.n_leaves * self.n_trees)

    def features(self, x: Table) -> Features:
        return Features(self(x), overlap=max(self.n_trees / 4, 1))
