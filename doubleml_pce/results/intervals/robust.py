"""Intervals for estimates that divide by something uncertain, such as the share of a small stratum.

Let r be the influence of the denominator, over the denominator. Fieller's (1954) set for an estimate t holds every
t - u for which u^2 <= c^2 (var t + 2 u cov(t, r) + u^2 var r). The interval is its span, which may be infinite.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.intervals.wald import Matrix, Normal, Wald, combined_loadings, quantile

_REMARK = (
    "For {} of these estimates, the share that they divide by is too uncertain for the normal approximation. Their "
    "intervals and p-values come from Fieller's robust set, not from the standard errors."
)

#: The Wald interval is kept if the denominator is this many standard errors from zero,
_CLEAR = 4.0
#: and if its correlation with the estimate is at most this many times that number. It then covers 93 % or more.
_HARMLESS_SKEW = 0.08
#: In a combination, a denominator counts if its estimates give this much of the variance that the first one's give.
_NOTABLE_PART = 0.25


class Noise(NamedTuple):
    """For each estimate, cov(t, r) and var r. The last axis is the repetitions."""

    covariance: Array
    variance: Array

    @classmethod
    def of(cls, denominator: Array, covariance: Array, variance: Array) -> "Noise":
        """Divide the moments of a denominator by its value. One that is not above zero bounds nothing."""
        is_positive = denominator > 0
        divisor = np.where(is_positive, denominator, np.inf)
        return cls(covariance / divisor, np.where(is_positive, variance / divisor**2, np.inf))

    def _capped_covariance(self, errors: Array) -> Array:
        limit = errors * np.sqrt(np.minimum(self.variance, 1e100))
        return np.clip(self.covariance, -limit, limit)

    def matters(self, errors: Array) -> Array:
        """Mark the estimates whose Wald interval would not keep its level."""
        skew = np.abs(self._capped_covariance(errors)) / np.where(errors > 0, errors, np.inf)
        return (np.median(self.variance, axis=-1) > _CLEAR**-2) | (np.median(skew, axis=-1) > _HARMLESS_SKEW)

    def ends(self, normal: Normal, usual: Array, tail: Array | float) -> Array:
        """Return the ``usual`` ends, of shape (side, estimate, repetition), or where it matters the set's.

        The set is built on how far the usual interval reaches, if that is further than the Wald interval.
        """
        matters = self.matters(normal.errors)
        if not matters.any():
            return usual
        critical = -quantile(tail, normal.df[:, None])
        ends = []
        with np.errstate(divide="ignore", invalid="ignore"):
            lead = 1 - critical**2 * self.variance
            for side, end in zip((-1, 1), usual, strict=True):
                reach = np.maximum(side * (end - normal.values), critical * normal.errors)
                shift = -side * critical**2 * self._capped_covariance(normal.errors)
                distance = np.where(lead > 0, (shift + np.sqrt(shift**2 + lead * reach**2)) / lead, np.inf)
                ends.append(normal.values + side * distance)
        return np.where(matters[:, None], ends, usual)


@dataclass(frozen=True, eq=False)
class Denominators(Stored):
    """The ratios that some estimates are made of, and what those divide by. The last axis is the repetitions."""

    #: For each ratio: the error that weighs it in a combination, its covariance with r, and its denominator's position.
    errors: Array
    covariances: Array
    owners: Array
    #: For each denominator, the variance of r.
    variances: Array
    #: Each estimate's weight on each ratio.
    loadings: sparse.csr_array

    @classmethod
    def separate(cls, errors: Array, noise: Noise) -> "Denominators":
        """Describe ratios that each have a denominator of their own."""
        identity = sparse.eye_array(len(errors), format="csr")
        return cls(errors, noise.covariance, np.arange(len(errors)), noise.variance, identity)

    @classmethod
    def of(cls, ratios: Influence, values: Array, influence: Influence, owners: Array) -> "Denominators":
        """Describe ratios, given the ``values`` and the ``influence`` of the denominators among which each has one."""
        n_shared = min(ratios.n_units, influence.n_units)
        products = ratios.dense()[..., :n_shared] @ influence.dense()[..., :n_shared].transpose(0, 2, 1)
        covariances = products[:, np.arange(len(owners)), owners].T / (ratios.n_units * influence.n_units)
        squares = influence.standard_errors() ** 2
        of_ratios = Noise.of(values[owners], covariances, squares[owners])
        variances = Noise.of(values, squares, squares).variance
        identity = sparse.eye_array(len(owners), format="csr")
        return cls(ratios.standard_errors(), of_ratios.covariance, owners, variances, identity)

    @classmethod
    def none(cls, n_estimates: int, n_rep: int) -> "Denominators":
        """Describe estimates that divide by nothing uncertain."""
        zeros = np.zeros((1, n_rep))
        return cls(zeros, zeros, np.zeros(1, dtype=int), zeros, sparse.csr_array((n_estimates, 1)))

    @classmethod
    def joined(cls, parts: list["Denominators"]) -> "Denominators":
        """Put the estimates of several results one after the other."""
        starts = np.cumsum([0, *(len(part.variances) for part in parts[:-1])])
        return cls(
            np.vstack([part.errors for part in parts]),
            np.vstack([part.covariances for part in parts]),
            np.concatenate([part.owners + start for part, start in zip(parts, starts, strict=True)]),
            np.vstack([part.variances for part in parts]),
            sparse.csr_array(sparse.block_diag([part.loadings for part in parts])),
        )

    def combine(self, matrix: Matrix) -> "Denominators":
        """Describe linear combinations of the estimates, one for each row of ``matrix``."""
        return replace(self, loadings=combined_loadings(matrix, self.loadings))

    def noise(self) -> Noise:
        """Return each estimate's noise. That is exact for a combination of ratios with one denominator.

        Of several, those with a notable part of the variance count by that part, and the most uncertain gives var r.
        """
        terms = self.loadings.tocoo()
        n_estimates = self.loadings.shape[0]
        keys = terms.row.astype(np.int64) * len(self.variances) + self.owners[terms.col]
        distinct, pair_of_term = np.unique(keys, return_inverse=True)
        rows, owners = np.divmod(distinct, len(self.variances))
        # The floor gives ratios without any error equal parts.
        squares = np.maximum(np.median(self.errors, axis=1) ** 2, 1e-100)
        pieces = np.bincount(pair_of_term, terms.data**2 * squares[terms.col])
        largest = np.zeros(n_estimates)
        np.maximum.at(largest, rows, pieces)
        bounds_nothing = np.isinf(self.variances[owners]).any(axis=1)
        counts = (pieces >= _NOTABLE_PART * largest[rows]) | bounds_nothing
        parts = counts * pieces / np.bincount(rows, pieces)[rows]

        covariance, variance = np.zeros((2, n_estimates, self.errors.shape[1]))
        np.add.at(covariance, terms.row, (parts[pair_of_term] * terms.data)[:, None] * self.covariances[terms.col])
        np.maximum.at(variance, rows[counts], self.variances[owners[counts]])
        return Noise(covariance, variance)


@dataclass(frozen=True, eq=False)
class Robust(Wald):
    """The rule for estimates that divide by something. Those whose denominator is clear keep their usual interval."""

    otherwise: Wald
    denominators: Denominators

    @property
    def usual(self) -> Wald:
        return self.otherwise

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        return self.denominators.noise().ends(normal, self.otherwise.ends(normal, tail, joint), tail)

    def statistics(self, normal: Normal) -> Array:
        statistics = self.otherwise.statistics(normal)
        marked = self.widened(normal)
        if marked.any():
            statistics[marked] = self.inverted_statistics(normal, marked)
        return statistics

    def widened(self, normal: Normal) -> Array:
        return self.denominators.noise().matters(normal.errors)

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        return self.otherwise.replaced(normal, joint) | self.widened(normal)

    def remarks(self, normal: Normal) -> list[str]:
        number = int(self.widened(normal).sum())
        own = [_REMARK.format(f"{number:,}")] if number else []
        return [*self.otherwise.remarks(normal), *own]

    def without_events(self, marked: Array) -> "Robust":
        return Robust(self.otherwise.without_events(marked), self.denominators)

    def combine(self, matrix: Matrix) -> "Robust":
        return Robust(self.otherwise.combine(matrix), self.denominators.combine(matrix))
