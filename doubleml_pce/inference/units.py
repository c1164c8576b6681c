"""The independent units behind a standard error: rows, or clusters with their leverage and degrees of freedom.

The correction follows Bell and McCaffrey (2002) and Imbens and Kolesár (2016).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample

#: A cluster with more than this part of an arm has a sum that the estimate itself pulls to zero.
DOMINANT = 0.45
_BLOCK_ROWS = 4096

#: A cluster variable's intracluster correlation, and its number of clusters.
Spread = tuple[float, int]


def nonzero(share: float) -> float:
    """Return a share that can be divided by."""
    if share == 0:
        raise RefusalError(
            "An estimated share is exactly 0, so a mean or effect within it is undefined. Leave out that stratum, "
            "or merge that group with another."
        )
    return share


def ratio(sample: Sample, numerator: Array, denominator: Array) -> tuple[float, Array]:
    """Return mean(numerator) / mean(denominator), and each row's unweighted influence value."""
    size = nonzero(sample.mean(denominator))
    value = sample.mean(numerator) / size
    return value, (numerator - value * denominator) / size


def quantile(probability: Any, df: Any) -> Any:
    """Return a quantile of the t distribution, which with infinite ``df`` is exactly the normal one."""
    return np.where(np.isinf(df), ndtri(probability), stdtrit(df, probability))


@dataclass(frozen=True, eq=False)
class Units:
    """How the rows behind one estimate add up to independent units.

    Clusters get their corrected sums. Two cluster variables are stacked, which is conservative by up to the square
    root of 2 in the standard error. The rows of a dominant cluster are units of their own.
    """

    sample: Sample
    df: Any = np.inf
    #: For each cluster variable, the factor on each cluster's sum: 0 for a dominant one.
    factors: tuple[Array, ...] = ()
    #: The factor on each row that is a unit of its own, or None if no cluster dominates.
    row_factors: Array | None = None

    @classmethod
    def of(
        cls, sample: Sample, masses: Sequence[Array], spread: Callable[[Any], Spread], arms: Sequence[int]
    ) -> "Units":
        """Find the units of a clustered estimate, from each row's weight in each arm.

        ``spread`` describes a cluster variable in the whole sample. The variance comes from the ``arms``.
        """
        by_variable = [Leverage.of(codes, masses, partial(spread, name)) for name, codes in sample.clusters.items()]
        df = min(each.df(each.shares[list(arms)]) for each in by_variable)
        return cls(sample, df, tuple(each.factors for each in by_variable), row_factors(by_variable))

    @property
    def count(self) -> int:
        """The number of units."""
        return sum(map(len, self.factors)) + len(self.sample) * (not self.factors or self.row_factors is not None)

    @property
    def n_estimates(self) -> int:
        """The number of estimates that share these units."""
        return int(np.size(self.df))

    def influence(self, rows: Array, count: int | None = None) -> Array:
        """Turn unweighted influence values of rows into those of ``count`` units, of which the last may be empty."""
        rows, count = self.sample.weigh(rows), count or self.count
        if not self.factors:
            return rows
        parts = self._cluster_sums(rows) + ([] if self.row_factors is None else [rows * self.row_factors])
        values = np.zeros((*rows.shape[:-1], count))
        values[..., : self.count] = np.concatenate(parts, axis=-1) * (count / len(self.sample))
        return values

    def _cluster_sums(self, rows: Array) -> list[Array]:
        pairs = zip(self.sample.clusters.values(), self.factors, strict=True)
        return [np.bincount(codes, rows) * factors for codes, factors in pairs]

    @cached_property
    def _adding(self) -> Any:
        """The sparse matrix that adds rows up to units, so that the norm of its product is the standard error."""
        n, weights = len(self.sample), self.sample.weigh(np.ones(len(self.sample))) / len(self.sample)
        pairs = zip(self.sample.clusters.values(), self.factors, strict=False)
        parts = [sparse.csc_array((weights * own[codes], codes, np.arange(n + 1))) for codes, own in pairs]
        if not parts or self.row_factors is not None:
            parts.append(sparse.diags_array(weights * (self.row_factors if parts else 1)))
        return sparse.vstack(parts, format="csr")

    def standard_errors(self, factor: Array, columns: Any, centres: Array) -> Array:
        """Return a standard error for each column, whose rows' influence values are ``factor * (column - centre)``."""
        if not sparse.issparse(columns):
            return np.array(
                [self.standard_error(factor * (own - c)) for own, c in zip(columns.T, centres, strict=True)]
            )
        own, common = self._adding @ (columns * factor[:, None]), self._adding @ factor
        return np.sqrt(
            np.maximum((own * own).sum(axis=0) - 2 * centres * (common @ own) + centres**2 * (common @ common), 0)
        )

    def standard_error(self, rows: Array) -> float:
        """Return the standard error of an estimate, from its rows' influence values."""
        return float(np.linalg.norm(self.influence(rows))) / self.count


@dataclass(frozen=True, eq=False)
class Leverage:
    """What the clusters of one variable mean for one estimate."""

    codes: Array
    #: Each cluster's part of each arm, of shape (arm, cluster).
    shares: Array
    #: How much a dominant cluster's own shock adds to the variance of its rows, and 0 for the other clusters.
    inflation: Array
    #: The degrees of freedom of each cluster's part of the variance.
    freedom: Array

    @classmethod
    def of(
        cls, codes: Array, masses: Sequence[Array], spread: Callable[[], Spread], shares: Array | None = None
    ) -> "Leverage":
        """Weigh the clusters, by default by their parts of the rows' ``masses`` in each arm."""
        totals = np.array([np.bincount(codes, mass) for mass in masses])
        shares = parts(totals) if shares is None else shares
        dominant = shares.max(axis=0) > DOMINANT
        inflation, freedom = np.zeros(len(dominant)), np.ones(len(dominant))
        if dominant.any():
            squares = np.array([np.bincount(codes, mass**2)[dominant] for mass in masses])
            rows = np.maximum(totals[:, dominant] ** 2 / np.maximum(squares, 1e-300), 1)
            # A shock to the whole cluster cancels as far as the cluster has the same part of both arms.
            own, (correlation, clusters) = shares[:, dominant], spread()
            rho = min(correlation, 0.95)
            shock = rho / (1 - rho) * (own[1] - own[0]) ** 2 / (own**2 / rows).sum(axis=0)
            inflation[dominant] = 1 + shock
            freedom[dominant] = np.where(shock > 1, clusters - 1, rows.sum(axis=0) - 1)
        return cls(codes, shares, inflation, np.maximum(freedom, 1))

    @property
    def factors(self) -> Array:
        """What each cluster's sum is multiplied by."""
        return (self.inflation == 0) / np.sqrt(1 - np.minimum(self.shares.max(axis=0), DOMINANT))

    def df(self, shares: Array) -> float:
        """Return Satterthwaite's degrees of freedom, for a variance that is spread over the clusters as given.

        An arm's variance is taken to be proportional to its sum of squared shares, V. For an arm alone, and for arms
        that share their clusters equally, the result is 1/V - 1.
        """
        variances = (shares**2).sum(axis=1, keepdims=True)
        lost = np.where(self.inflation > 0, 1.0, np.maximum(1 - variances, 1e-12))
        pieces = (shares * variances / np.sqrt(lost)).sum(axis=0)
        return max(float(variances.sum() ** 2 / max((pieces**2 / self.freedom).sum(), 1e-300)), 1.0)


def parts(totals: Array) -> Array:
    """Divide each arm's totals by their sum, which is zero for an arm without rows."""
    return totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)


def row_factors(by_variable: Iterable[Leverage]) -> Array | None:
    """Return the factor on each row of a dominant cluster, or None if there is none."""
    inflations = [each.inflation[each.codes] for each in by_variable if each.inflation.any()]
    return np.sqrt(np.max(inflations, axis=0)) if inflations else None


def cross_products(units: Sequence[Units], columns: Callable[[Any], Array]) -> tuple[Array, Array]:
    """Return the weighted sums of some columns and, for each kind of units, the cross products of their units' sums.

    ``columns(rows)`` gives a block of shape (column, row). The sample is visited in blocks to save memory.
    """
    sample, starts = units[0].sample, range(0, len(units[0].sample), _BLOCK_ROWS)

    def weighted(rows: Any) -> Array:
        return columns(rows) if sample.weights is None else columns(rows) * sample.weights[rows]

    sums: Any = 0.0
    grams: list[Any] = [0.0] * len(units)
    if not sample.clusters:
        for block in (weighted(slice(start, start + _BLOCK_ROWS)) for start in starts):
            sums, grams[0] = sums + block.sum(axis=1), grams[0] + block @ block.T
        return sums, np.array(grams[:1] * len(units))
    for variable, codes in enumerate(sample.clusters.values()):
        order, carried = np.argsort(codes, kind="stable"), np.zeros(1)
        for start in starts:
            rows, end = order[start : start + _BLOCK_ROWS], start + _BLOCK_ROWS
            block, firsts = weighted(rows), np.flatnonzero(np.diff(codes[rows], prepend=-1))
            sums = sums + block.sum(axis=1) * (variable == 0)
            totals = np.add.reduceat(block, firsts, axis=1)
            totals[:, 0] += carried
            # The last cluster may go on in the next block.
            carried = totals[:, -1] * (end < len(order) and codes[order[end]] == codes[rows[-1]])
            totals[:, -1] -= carried
            for position, each in enumerate(units):
                scaled = totals * each.factors[variable][codes[rows[firsts]]]
                if variable == 0 and each.row_factors is not None:
                    scaled = np.hstack([scaled, block * each.row_factors[rows]])
                grams[position] = grams[position] + scaled @ scaled.T
    return sums, np.array(grams)
