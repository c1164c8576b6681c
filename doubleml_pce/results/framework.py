"""A result as a ``DoubleMLFramework``, with the result's own intervals and tests."""

from typing import TYPE_CHECKING, Any, SupportsIndex

import pandas as pd
from doubleml import DoubleMLFramework

from doubleml_pce._upstream import Framework, StudentFramework
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import bound_names, check_joint, check_level

if TYPE_CHECKING:
    from doubleml_pce.results.estimates import Estimates


class ResultFramework(Framework):
    """A view of a result's framework. The two share their attributes, and so their bootstrap."""

    __slots__ = ("_result",)

    def __init__(self, result: "Estimates") -> None:
        self.__dict__ = result._framework.__dict__
        self._result = result

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return getattr, (self._result, "framework")

    @property
    def df(self) -> Array:
        """The degrees of freedom, which sums and multiples inherit."""
        return self._result.df

    @property
    def t_stats(self) -> Array:
        """The t statistics."""
        return self._result.t_stat

    @property
    def all_pvals(self) -> Array:
        """The p-values of each repetition."""
        return self._result._as_normal().all_pvals

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return the result's intervals, on the scale of its tests."""
        check_joint(joint)
        level = check_level(level)
        bounds = self._result._band(level) if joint else self._result._bounds((1 - level) / 2)
        return pd.DataFrame(bounds, index=self.treatment_names, columns=bound_names(level))

    def p_adjust(self, method: str = "romano-wolf") -> tuple[pd.DataFrame, Array]:
        """Adjust the result's p-values."""
        table, by_repetition = self._result._as_normal().p_adjust(method)
        return table.assign(thetas=self.thetas), by_repetition

    def __add__(self, other: DoubleMLFramework) -> DoubleMLFramework:
        return StudentFramework.of(super().__add__(other), self, other)

    def __sub__(self, other: DoubleMLFramework) -> DoubleMLFramework:
        return StudentFramework.of(super().__sub__(other), self, other)

    def __mul__(self, other: float) -> DoubleMLFramework:
        return StudentFramework.of(super().__mul__(other), self)
