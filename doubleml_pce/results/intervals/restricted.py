"""The rule for results under the exclusion restriction, of which some are assumed and so are not tested."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.wald import Matrix, Normal, Wald, combined_loadings

_REMARK = (
    "For {} of these estimates, the value is assumed by the exclusion restriction, so there is no error and no test."
)


@dataclass(frozen=True, eq=False)
class Restricted(Wald):
    """The intervals are those of another rule, and an assumed value has no test.

    With a weak instrument, the test is Anderson and Rubin's: that the numerator of the estimate is zero. It can reject
    although the interval is the whole line, since the robust set may be two rays.
    """

    otherwise: Wald
    #: For each of the original estimates, whether it is assumed.
    is_assumed: Array
    #: The normal statistic of each one's numerator, by repetition. It is NaN where the other rule's test holds.
    of_numerators: Array
    #: Each estimate's weight on each of the original ones.
    loadings: sparse.csr_array

    @classmethod
    def of(cls, otherwise: Wald, is_assumed: Array, of_numerators: Array) -> "Restricted":
        """Describe the original estimates."""
        return cls(otherwise, is_assumed, of_numerators, sparse.eye_array(len(is_assumed), format="csr"))

    @classmethod
    def none(cls, otherwise: Wald, n_estimates: int, n_rep: int) -> "Restricted":
        """Describe estimates that all keep the other rule."""
        return cls.of(otherwise, np.zeros(n_estimates, dtype=bool), np.full((n_estimates, n_rep), np.nan))

    @classmethod
    def joined(cls, otherwise: Wald, parts: list["Restricted"]) -> "Restricted":
        """Put the estimates of several results one after the other, given their other rules as one."""
        return cls(
            otherwise,
            np.concatenate([part.is_assumed for part in parts]),
            np.vstack([part.of_numerators for part in parts]),
            sparse.csr_array(sparse.block_diag([part.loadings for part in parts])),
        )

    @property
    def usual(self) -> Wald:
        return self.otherwise.usual

    def assumed(self, normal: Normal) -> Array:
        return abs(self.loadings) @ (1.0 * ~self.is_assumed) == 0

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        return self.otherwise.ends(normal, tail, joint)

    def statistics(self, normal: Normal) -> Array:
        statistics = self.otherwise.statistics(normal)
        # The test of a numerator holds for its own estimate and for multiples of it, but not for a sum.
        single = np.flatnonzero(np.diff(self.loadings.indptr) == 1)
        of_numerators = self.of_numerators[self.loadings.indices[self.loadings.indptr[single]]]
        statistics[single] = np.where(np.isnan(of_numerators), statistics[single], of_numerators)
        statistics[self.assumed(normal)] = np.nan
        return statistics

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        return self.otherwise.replaced(normal, joint)

    def widened(self, normal: Normal) -> Array:
        return self.otherwise.widened(normal)

    def remarks(self, normal: Normal) -> list[str]:
        number = int(self.assumed(normal).sum())
        own = [_REMARK.format(f"{number:,}")] if number else []
        return [*self.otherwise.remarks(normal), *own]

    def combine(self, matrix: Matrix) -> "Restricted":
        loadings = combined_loadings(matrix, self.loadings)
        return replace(self, otherwise=self.otherwise.combine(matrix), loadings=loadings)
