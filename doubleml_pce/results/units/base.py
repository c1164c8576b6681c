"""The independent units behind a standard error: rows, or clusters with their leverage and degrees of freedom.

The correction follows Bell and McCaffrey (2002) and Imbens and Kolesár (2016).
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample

#: A cluster with more than this part of an arm has a sum that the estimate itself pulls to zero.
DOMINANT = 0.45

#: A cluster variable's intracluster correlation, and its number of clusters.
Spread = tuple[float, int]


def nonzero(share: float) -> float:
    """Return a share that can be divided by."""
    if share == 0:
        raise RefusalError(
            "An estimated share is exactly 0, so a mean or effect within it is undefined. Leave out that stratum, "
            "or merge that group with another.",
            "zero_share",
        )
    return share


def ratio(sample: Sample, numerator: Array, denominator: Array) -> tuple[float, Array]:
    """Return mean(numerator) / mean(denominator), and each row's unweighted influence value."""
    size = nonzero(sample.mean(denominator))
    value = sample.mean(numerator) / size
    return value, (numerator - value * denominator) / size


@dataclass(frozen=True, eq=False)
class Units:
    """How the rows behind one estimate add up to independent units.

    Clusters get their corrected sums. Two cluster variables are stacked, which is conservative by up to the square
    root of 2 in the standard error. The rows of a dominant cluster are units of their own.
    """

    sample: Sample
    #: The degrees of freedom, or one value for each of several estimates.
    df: Any = np.inf
    #: For each cluster variable, the factor on each cluster's sum: 0 for a dominant one.
    factors: tuple[Array, ...] = ()
    #: The factor on each row that is a unit of its own, or None if no cluster dominates.
    row_factors: Array | None = None

    @classmethod
    def of(
        cls, sample: Sample, masses: Sequence[Array], spread: Callable[[Hashable], Spread], arms: Sequence[int]
    ) -> "Units":
        """Find the units of a clustered estimate, from each row's weight in each arm.

        ``spread`` describes a cluster variable in the whole sample. The variance comes from the ``arms``.
        """
        by_variable = [Leverage.of(codes, masses, partial(spread, name)) for name, codes in sample.clusters.items()]
        df = min(leverage.df(leverage.shares[list(arms)]) for leverage in by_variable)
        factors = tuple(leverage.factors for leverage in by_variable)
        return cls(sample, df, factors, row_factors(by_variable))

    @property
    def has_rows(self) -> bool:
        """Whether single rows are among the units. They come after any clusters."""
        return not self.factors or self.row_factors is not None

    @property
    def count(self) -> int:
        """The number of units."""
        n_clusters = sum(map(len, self.factors))
        return n_clusters + len(self.sample) if self.has_rows else n_clusters

    @property
    def n_estimates(self) -> int:
        """The number of estimates that share these units."""
        return int(np.size(self.df))

    def influence(self, rows: Array, count: int | None = None) -> Array:
        """Turn unweighted influence values of rows into those of ``count`` units, of which the last may be empty."""
        weighted = self.sample.weigh(rows)
        if not self.factors:
            return weighted
        count = count or self.count
        blocks = self._cluster_sums(weighted)
        if self.row_factors is not None:
            blocks.append(weighted * self.row_factors)
        values = np.zeros((*weighted.shape[:-1], count))
        values[..., : self.count] = np.concatenate(blocks, axis=-1) * (count / len(self.sample))
        return values

    def _cluster_sums(self, rows: Array) -> list[Array]:
        pairs = zip(self.sample.clusters.values(), self.factors, strict=True)
        return [np.bincount(codes, rows) * factors for codes, factors in pairs]

    @cached_property
    def _summation(self) -> sparse.csr_array:
        """The matrix that adds rows up to units, so that the norm of its product is the standard error."""
        n = len(self.sample)
        weights = self.sample.weigh(np.ones(n)) / n
        if not self.factors:
            return sparse.diags_array(weights, format="csr")
        blocks = []
        for codes, factors in zip(self.sample.clusters.values(), self.factors, strict=True):
            # Each row is a column with a single entry, at its cluster.
            blocks.append(sparse.csc_array((weights * factors[codes], codes, np.arange(n + 1))))
        if self.row_factors is not None:
            blocks.append(sparse.diags_array(weights * self.row_factors))
        return sparse.vstack(blocks, format="csr")

    def errors(self, rows: Array) -> Array:
        """Turn influence values by (estimate, row) into what each unit adds to each estimate's error."""
        return (self._summation @ rows.T).T

    def standard_errors(self, factor: Array, columns: Any, centres: Array) -> Array:
        """Return a standard error for each column, whose rows' influence values are ``factor * (column - centre)``."""
        if not sparse.issparse(columns):
            pairs = zip(columns.T, centres, strict=True)
            return np.array([self.standard_error(factor * (column - centre)) for column, centre in pairs])
        # Centring would fill a sparse matrix, so the square is expanded instead.
        of_columns = self._summation @ (columns * factor[:, None])
        of_ones = self.errors(factor)
        variances = self._squares(of_columns) - 2 * centres * (of_ones @ of_columns) + centres**2 * (of_ones @ of_ones)
        return np.sqrt(np.maximum(variances, 0))

    def _squares(self, sums: Any) -> Array:
        """Return the variance of each column of the units' sums."""
        return (sums * sums).sum(axis=0)

    def covariances(self, errors: Array, factor: Array, columns: Any, centres: Array) -> Array:
        """Return the covariances of those columns' estimates with another, whose units add ``errors`` to its own."""
        by_row = (errors @ self._summation) * factor
        return by_row @ columns - centres * by_row.sum()

    def standard_error(self, rows: Array) -> float:
        """Return the standard error of an estimate, from its rows' influence values."""
        return float(np.linalg.norm(self.influence(rows))) / self.count

    def effective_size(self, weights: Array) -> float:
        """Return Kish's effective number of the units, for rows with these weights of mean one."""
        return self.standard_error(weights) ** -2


@dataclass(frozen=True, eq=False)
class Leverage:
    """What the clusters of one variable mean for one estimate."""

    codes: Array
    #: Each cluster's part of each arm, of shape (arm, cluster).
    shares: Array
    #: By what factor a dominant cluster's random effect raises the variance of its rows, and 0 for the other clusters.
    inflation: Array
    #: The degrees of freedom of each cluster's part of the variance.
    freedom: Array

    @classmethod
    def of(
        cls,
        codes: Array,
        masses: Sequence[Array],
        spread: Callable[[], Spread],
        shares: Array | None = None,
        dominant: Array | None = None,
    ) -> "Leverage":
        """Weigh the clusters, by default by their parts of the rows' ``masses`` in each arm."""
        totals = np.array([np.bincount(codes, mass) for mass in masses])
        shares = parts(totals) if shares is None else shares
        dominant = shares.max(axis=0) > DOMINANT if dominant is None else dominant
        inflation = np.zeros(len(dominant))
        freedom = np.ones(len(dominant))
        if dominant.any():
            squares = np.array([np.bincount(codes, mass**2)[dominant] for mass in masses])
            effective_rows = np.maximum(totals[:, dominant] ** 2 / np.maximum(squares, 1e-300), 1)
            correlation, n_clusters = spread()
            rho = min(correlation, 0.95)
            # The cluster's random effect cannot be estimated from its own rows, so the variance between the other
            # clusters is added. The effect cancels as far as the cluster has the same share of both arms.
            large = shares[:, dominant]
            added = rho / (1 - rho) * (large[1] - large[0]) ** 2 / (large**2 / effective_rows).sum(axis=0)
            inflation[dominant] = 1 + added
            freedom[dominant] = np.where(added > 1, n_clusters - 1, effective_rows.sum(axis=0) - 1)
        return cls(codes, shares, inflation, np.maximum(freedom, 1))

    @property
    def factors(self) -> Array:
        """What each cluster's sum is multiplied by."""
        leverage = np.minimum(self.shares.max(axis=0), DOMINANT)
        return np.where(self.inflation == 0, 1 / np.sqrt(1 - leverage), 0.0)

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
    inflations = [leverage.inflation[leverage.codes] for leverage in by_variable if leverage.inflation.any()]
    return np.sqrt(np.max(inflations, axis=0)) if inflations else None
