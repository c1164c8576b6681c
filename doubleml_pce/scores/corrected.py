"""A function of the nuisances together with its first-order correction, carried through arithmetic."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Corrected:
    """A plug-in value, and the sum of its derivatives in the nuisances times their weighted residuals."""

    value: Any
    correction: Any = 0.0

    # An array on the left of an operator must leave the operation to this class.
    __array_ufunc__ = None

    @property
    def debiased(self) -> Any:
        """Values whose mean is that of the true function."""
        return self.value + self.correction

    def __add__(self, other: Any) -> "Corrected":
        other = _lifted(other)
        return Corrected(self.value + other.value, self.correction + other.correction)

    def __sub__(self, other: Any) -> "Corrected":
        other = _lifted(other)
        return Corrected(self.value - other.value, self.correction - other.correction)

    def __mul__(self, other: Any) -> "Corrected":
        other = _lifted(other)
        return Corrected(self.value * other.value, self.correction * other.value + self.value * other.correction)

    def __rsub__(self, other: Any) -> "Corrected":
        return _lifted(other) - self

    def __pow__(self, power: float) -> "Corrected":
        return Corrected(self.value**power, power * self.value ** (power - 1) * self.correction)

    def __abs__(self) -> "Corrected":
        return Corrected(np.abs(self.value), np.sign(self.value) * self.correction)

    __radd__, __rmul__ = __add__, __mul__


def _lifted(value: Any) -> Corrected:
    return value if isinstance(value, Corrected) else Corrected(value)
