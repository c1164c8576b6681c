"""Intervals for quantiles of tied values, or near the edge of the data, where no density can be estimated.

As Woodruff (1952) did, the interval of the distribution function is inverted. With equal weights and no covariates,
the ends are the order statistics of the exact binomial interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse
from scipy.special import bdtrik

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.binomial import effective_sizes
from doubleml_pce.results.intervals.wald import LARGEST_TAIL, Matrix, Normal, Wald, combined_loadings, quantile

_REMARK = (
    "For {} of these estimates, values are tied at the quantile, or few lie beyond it. Their intervals and p-values "
    "come from inverting those of the distribution function, not from the standard errors."
)

#: The Wald interval needs so many effective rows beyond the quantile.
_LEAST_ROWS = 10
#: Ties matter from so many rows on, if they weigh over this part of the distribution function's standard error.
_LEAST_TIES = 5
_HARMLESS_MASS = 0.25


@dataclass(frozen=True, eq=False)
class Inverse(Stored):
    """An estimated distribution function, and what is known of it at one level."""

    #: The rising values at which it is known, and its height at each. It need not reach 1.
    values: Array
    cumulative: Array
    #: For each value, the earliest at which the curve may have reached that height.
    earliest: Array
    level: float
    #: The height at which the quantile is read off. The score's correction moves it away from ``level``.
    height: float
    #: The effective number of rows: by their weights alone, and by the error of the curve.
    rows: float
    size: float

    @classmethod
    def of(
        cls, curve: tuple[Array, Array, Array], level: float, height: float, error: float, sizes: Array
    ) -> "Inverse":
        """Describe a curve that has a standard ``error`` at the quantile, and nominal ``sizes`` as in ``Sizes``."""
        values, cumulative, earliest = curve
        reached = cumulative[min(int(np.searchsorted(cumulative, height - 1e-12)), len(values) - 1)]
        rarer = np.clip(min(reached, 1 - reached), 0, None)
        in_rows, in_clusters = sizes
        size = min(effective_sizes(rarer, np.asarray(error), in_clusters), in_clusters)
        return cls(values, cumulative, earliest, level, height, float(in_rows), float(size))

    def defeats_wald(self, ties: Array) -> bool:
        """Say whether the quantile is at the edge, or near a value that many rows have. ``ties`` counts them."""
        error = np.sqrt(self.level * (1 - self.level) / self.size)
        if min(self.level, self.cumulative[-1] - self.level) * self.rows < _LEAST_ROWS:
            return True
        if self.height + 2 * error > self.cumulative[-1]:
            return True
        first, last = np.searchsorted(self.cumulative, [self.height - 2 * error, self.height + 2 * error])
        is_heavy = (ties >= _LEAST_TIES) & (np.diff(self.cumulative, prepend=0) > _HARMLESS_MASS * error)
        return bool(is_heavy[first : last + 1].any())

    def end(self, side: int, tail: float, df: float) -> tuple[float, float]:
        """Return the lower (``side`` -1) or upper (1) end of the interval, and the gap to the next value inside it."""
        # Few clusters are allowed for by a smaller sample, as in the binomial intervals.
        size = self.size * float(quantile(tail, np.inf) / quantile(tail, df)) ** 2
        outside = self.level if side < 0 else 1 - self.level
        if (1 - outside) ** size > tail:
            return side * np.inf, 0.0
        part = bdtrik(tail, size, outside) / size
        shift = self.height - self.level
        if side < 0:
            position = min(int(np.searchsorted(self.cumulative, part + shift, side="right")), len(self.values) - 1)
        else:
            position = int(np.searchsorted(self.cumulative, min(1 - part + shift, 1) - 1e-12))
        if position == len(self.values):
            return np.inf, 0.0
        end = (self.earliest if side < 0 else self.values)[position]
        inner = self.values[np.clip(position - side, 0, len(self.values) - 1)]
        return float(end), float(abs(end - inner))


def if_needed(by_repetition: list[Inverse], ties: Array) -> list[Inverse]:
    """Return a quantile's curves if the Wald interval fails in most repetitions, and otherwise none."""
    return by_repetition if np.mean([inverse.defeats_wald(ties) for inverse in by_repetition]) >= 0.5 else []


@dataclass(frozen=True, eq=False)
class Ranks(Wald):
    """The rule for estimates that are made of quantiles. Where none of those is irregular, it is the Wald interval."""

    #: The quantiles and their standard errors, of shape (quantile, repetition).
    values: Array
    errors: Array
    #: For each quantile, its curve in each repetition, or nothing if the Wald interval serves.
    inverses: Sequence[Sequence[Inverse]]
    #: Each estimate's weight on each quantile.
    loadings: sparse.csr_array

    @classmethod
    def of(cls, values: Array, errors: Array, inverses: Sequence[Sequence[Inverse]]) -> "Ranks":
        """Describe estimates that are quantiles themselves. The last axis is the repetitions."""
        shape = (len(inverses), -1)
        return cls(values.reshape(shape), errors.reshape(shape), inverses, sparse.eye_array(shape[0], format="csr"))

    @classmethod
    def joined(cls, parts: list["Ranks"]) -> "Ranks":
        """Put the estimates of several results one after the other."""
        return cls(
            np.vstack([part.values for part in parts]),
            np.vstack([part.errors for part in parts]),
            [inverse for part in parts for inverse in part.inverses],
            sparse.csr_array(sparse.block_diag([part.loadings for part in parts])),
        )

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        ends = super().ends(normal, tail)
        tails = np.broadcast_to(np.minimum(tail, LARGEST_TAIL), normal.values.shape)
        for row in np.flatnonzero(self.replaced(normal)).tolist():
            for (position, side), rep in product(enumerate((-1, 1)), range(tails.shape[1])):
                reach = self._reach(row, rep, side, tails[row, rep], normal.df[row], normal.errors[row, rep])
                ends[position, row, rep] = normal.values[row, rep] + side * reach
        return ends

    def _reach(self, row: int, rep: int, side: int, tail: float, df: float, error: float) -> float:
        """Return how far one estimate's interval reaches on a side. Those of its quantiles add up in squares."""
        terms = slice(*self.loadings.indptr[row : row + 2])
        positions = self.loadings.indices[terms]
        weights = self.loadings.data[terms]
        critical = -float(quantile(tail, df))
        errors = np.abs(weights) * self.errors[positions, rep]
        reaches = critical * errors
        gaps = np.zeros(len(weights))
        for term, (position, weight) in enumerate(zip(positions, weights, strict=True)):
            if self.inverses[position]:
                own_side = side if weight > 0 else -side
                end, gap = self.inverses[position][rep].end(own_side, tail, df)
                reaches[term] = abs(weight) * max(own_side * (end - self.values[position, rep]), 0)
                gaps[term] = min(abs(weight) * gap, reaches[term])
        covariance = critical**2 * max(error**2 - errors @ errors, 0)
        # Tied quantiles move in whole steps, so two can each be a step off, which their squares would not reach.
        return float(min(np.sqrt(np.sum(reaches**2) + covariance) + gaps.sum() - gaps.max(), reaches.sum()))

    def statistics(self, normal: Normal) -> Array:
        statistics = super().statistics(normal)
        marked = self.replaced(normal)
        if marked.any():
            statistics[marked] = self.inverted_statistics(normal, marked)
        return statistics

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        return abs(self.loadings) @ np.array([1.0 * bool(inverse) for inverse in self.inverses]) > 0

    def remarks(self, normal: Normal) -> list[str]:
        number = int(self.replaced(normal).sum())
        return [_REMARK.format(f"{number:,}")] if number else []

    def combine(self, matrix: Matrix) -> Wald:
        return replace(self, loadings=combined_loadings(matrix, self.loadings))
