"""A function of the nuisances together with its first-order correction, carried through arithmetic."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from doubleml_pce.core.types import Array

Operand: TypeAlias = "Corrected | Array | float"


@dataclass(frozen=True, eq=False)
class Corrected:
    """A plug-in value, and the sum of its derivatives in the nuisances times their weighted residuals.

    The operators apply the rules of differentiation, so a formula for the value also gives its correction. Both parts
    are arrays by row, or numbers for a constant.
    """

    value: Any
    correction: Any = 0.0

    # An array on the left of an operator must leave the operation to this class.
    __array_ufunc__ = None

    @property
    def debiased(self) -> Array:
        """Values whose mean is that of the true function."""
        return self.value + self.correction

    def __add__(self, other: Operand) -> "Corrected":
        other = _as_corrected(other)
        return Corrected(self.value + other.value, self.correction + other.correction)

    def __sub__(self, other: Operand) -> "Corrected":
        other = _as_corrected(other)
        return Corrected(self.value - other.value, self.correction - other.correction)

    def __mul__(self, other: Operand) -> "Corrected":
        other = _as_corrected(other)
        return Corrected(self.value * other.value, self.correction * other.value + self.value * other.correction)

    def __rsub__(self, other: Operand) -> "Corrected":
        return _as_corrected(other) - self

    def __pow__(self, power: float) -> "Corrected":
        return Corrected(self.value**power, power * self.value ** (power - 1) * self.correction)

    def __abs__(self) -> "Corrected":
        return Corrected(np.abs(self.value), np.sign(self.value) * self.correction)

    __radd__ = __add__
    __rmul__ = __mul__


def _as_corrected(value: Operand) -> Corrected:
    return value if isinstance(value, Corrected) else Corrected(value)
