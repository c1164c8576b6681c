"""The Wald interval, which is the rule of every result unless another one replaces it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from doubleml_pce._stored import Stored
from doubleml_pce.core.t_ratio import t_ratio
from doubleml_pce.core.types import Array

#: The weights of linear combinations, one row each.
Matrix: TypeAlias = Array | sparse.sparray

#: Tests are inverted up to this normal statistic, whose p-value is 1e-15.
_LARGEST_STATISTIC = 8.0
_BISECTIONS = 30
#: Nearer to one half, a quantile of the t distribution may round to zero.
LARGEST_TAIL = 0.4999


def quantile(probability: Any, df: Any) -> Any:
    """Return a quantile of the t distribution, which with infinite ``df`` is exactly the normal one."""
    return np.where(np.isinf(df), ndtri(probability), stdtrit(df, probability))


def wald_end(values: Any, errors: Any, df: Any, side: float, tail: Any) -> Array:
    """Return the lower (``side`` -1) or the upper (1) ends of intervals that leave out ``tail`` on that side."""
    return values - side * quantile(tail, df) * errors


def wald_ends(values: Any, errors: Any, df: Any, tail: Any = 0.025) -> Array:
    """Return the lower and the upper ends, along a new first axis."""
    return np.array([wald_end(values, errors, df, side, tail) for side in (-1, 1)])


def combined_loadings(matrix: Matrix, loadings: sparse.csr_array) -> sparse.csr_array:
    """Return the loadings of linear combinations of estimates. Parts that cancel are not stored."""
    combined = sparse.csr_array(sparse.csr_array(matrix) @ loadings)
    combined.eliminate_zeros()
    return combined


def wald_p_values(values: Array, errors: Array, df: Array) -> Array:
    """Return the two-sided p-values for zero."""
    return 2 * stdtr(df, -np.abs(t_ratio(values, errors)))


def statistics_from_ends(ends_at: Callable[[Array], Any], beyond: Array) -> Array:
    """Return the normal statistics of the tails at which intervals just reach zero. ``ends_at`` takes the tails.

    An interval that never does gets its statistic from ``beyond``, if that is larger than any that was tried.
    """
    excluding = np.zeros(beyond.shape)
    including = np.full(beyond.shape, _LARGEST_STATISTIC)
    for _ in range(_BISECTIONS):
        middle = (excluding + including) / 2
        low, high = ends_at(ndtr(-middle))
        excludes_zero = (low > 0) | (high < 0)
        excluding = np.where(excludes_zero, middle, excluding)
        including = np.where(excludes_zero, including, middle)
    return np.where(including == _LARGEST_STATISTIC, np.fmax(beyond, _LARGEST_STATISTIC), excluding)


class Normal(NamedTuple):
    """Estimates and their standard errors, one column a repetition, and their degrees of freedom."""

    values: Array
    errors: Array
    df: Array

    def take(self, marked: Array) -> "Normal":
        """Return some of the estimates."""
        return Normal(self.values[marked], self.errors[marked], self.df[marked])


@dataclass(frozen=True, eq=False)
class Wald(Stored):
    """A result's rule for its intervals and tests. Each other rule is a subclass.

    An estimate that is fixed by an assumption has no error, so its interval is a point.
    """

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        """Return the ends that each leave out ``tail``, of shape (side, estimate, repetition)."""
        return wald_ends(normal.values, normal.errors, normal.df[:, None], tail)

    def statistics(self, normal: Normal) -> Array:
        """Return the normal statistics that are as extreme as the tests for zero, by estimate and repetition."""
        sizes = np.abs(t_ratio(normal.values, normal.errors))
        df = normal.df[:, None]
        return np.where(np.isinf(df), sizes, -ndtri(stdtr(df, -sizes)))

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        """Mark the estimates whose interval does not follow from their standard error."""
        return np.zeros(len(normal.values), dtype=bool)

    def widened(self, normal: Normal) -> Array:
        """Mark the estimates whose interval is the span of a robust set."""
        return np.zeros(len(normal.values), dtype=bool)

    def assumed(self, normal: Normal) -> Array:
        """Mark the values that are assumed, and so have no test."""
        return np.zeros(len(normal.values), dtype=bool)

    def without_events(self, marked: Array) -> "Wald":
        """Return the rule under which the marked estimates are not taken for frequencies of events."""
        return self

    @property
    def usual(self) -> "Wald":
        """The rule that holds where the denominators are clear."""
        return self

    def remarks(self, normal: Normal) -> list[str]:
        """Return what a reader must be told of the intervals."""
        return []

    def combine(self, matrix: Matrix) -> "Wald":
        """Return the rule for linear combinations of the estimates, one for each row of ``matrix``."""
        return self

    def select(self, positions: Array, n_estimates: int) -> "Wald":
        """Return the rule for some of the estimates, which may repeat."""
        return self.combine(sparse.eye_array(n_estimates, format="csr")[positions])

    def inverted_statistics(self, normal: Normal, marked: Array) -> Array:
        """Return the statistics of the marked estimates, from the levels at which their intervals reach zero."""
        rule = self.select(np.flatnonzero(marked), len(marked))
        chosen = normal.take(marked)
        return statistics_from_ends(lambda tail: rule.ends(chosen, tail), np.zeros(chosen.values.shape))


WALD = Wald()
