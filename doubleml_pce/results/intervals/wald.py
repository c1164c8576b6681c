"""The Wald interval, which is the rule of every result unless another one replaces it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array

#: A confidence set, as the intervals (low, high) that it is made of.
Intervals = list[tuple[float, float]]


def quantile(probability: Any, df: Any) -> Any:
    """Return a quantile of the t distribution, which with infinite ``df`` is exactly the normal one."""
    return np.where(np.isinf(df), ndtri(probability), stdtrit(df, probability))


def wald_end(values: Any, errors: Any, df: Any, side: float, tail: Any) -> Array:
    """Return the lower (``side`` -1) or the upper (1) ends of intervals that leave out ``tail`` on that side."""
    return values - side * quantile(tail, df) * errors


def wald_ends(values: Any, errors: Any, df: Any, tail: Any = 0.025) -> Array:
    """Return the lower and the upper ends, along a new first axis."""
    return np.array([wald_end(values, errors, df, side, tail) for side in (-1, 1)])


def t_ratio(values: Array, errors: Array) -> Array:
    """Divide by a standard error, which is zero for a quantity that the design or an assumption fixes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, values / errors)


def wald_p_values(values: Array, errors: Array, df: Array) -> Array:
    """Return the two-sided p-values for zero."""
    return 2 * stdtr(df, -np.abs(t_ratio(values, errors)))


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

    def sets(self, level: float) -> dict[int, Intervals]:
        """Return the robust sets, by the positions of the estimates that have one."""
        return {}

    def remarks(self) -> list[str]:
        """Return what a reader must be told of the intervals."""
        return []

    def combine(self, matrix: Array) -> "Wald":
        """Return the rule for linear combinations of the estimates, one for each row of ``matrix``."""
        return self

    def select(self, matrix: Array) -> "Wald":
        """Return the rule for some of the estimates, each of which a row of ``matrix`` marks."""
        return self.combine(matrix)


WALD = Wald()
