"""What all assumptions share: parameters that are a number or one value a row."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._stored import Stored
from doubleml_pce._types import Array

Self = TypeVar("Self", bound="Assumption")


@dataclass(frozen=True, eq=False, repr=False)
class Assumption(Stored):
    """A model for something that the data cannot show."""

    #: The value of each parameter at which the default assumption holds.
    neutral: ClassVar[float] = 0.0
    #: Whether the parameters are ratios, whose departures are measured on the log scale.
    multiplicative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            if isinstance(value, str) or value is None:
                raise TypeError(
                    f"{name} must be a number, one value a row or a function of the covariates, not {value!r}."
                )
            if isinstance(value, Real | np.ndarray):
                self._check(name, np.asarray(value, dtype=float))

    def _check(self, name: str, values: Array) -> None:
        self._require(name, values, np.isfinite(values), "finite")
        if self.multiplicative:
            self._require(name, values, values > 0, "positive")

    def _require(self, name: str, values: Array, valid: Array, rule: str) -> None:
        if not np.all(valid):
            where = f" in {int((~valid).sum()):,} of the rows" if values.ndim else ""
            raise RefusalError(
                f"{name} of {type(self).__name__} must be {rule}, but is {values[~valid].flat[0]:g}{where}."
            )

    @property
    def parameters(self) -> dict[str, Any]:
        """The numeric parameters, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "direction"}

    def map_rows(self: Self, convert: Callable[[Any, str], Array]) -> Self:
        """Return the assumption with ``convert(value, name)`` in place of each parameter that is not a number."""
        changes = {
            name: convert(value, name) for name, value in self.parameters.items() if callable(value) or np.ndim(value)
        }
        return replace(self, **changes) if changes else self

    def _shown_parameters(self) -> str:
        return ", ".join(
            f"{name}={f'{value:g}' if isinstance(value, Real) else '<by row>'}"
            for name, value in self.parameters.items()
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown_parameters()})"


class ArmModel(Assumption):
    """An assumption with a parameter for arm 1 and one for arm 0, in that order, each of which moves only its arm."""

    def parameter(self, arm: int) -> tuple[str, Any]:
        """Return the name and value of an arm's parameter."""
        return list(self.parameters.items())[1 - arm]

    def departs(self, *arms: int) -> bool:
        """Say whether the model differs from the default assumption in an arm, or in either."""
        return bool(self.parameters) and any(np.any(self.parameter(arm)[1] != self.neutral) for arm in arms or (0, 1))


def plackett(a: Any, b: Any, theta: Any) -> tuple[Array, Array]:
    """Return C(a, b; theta) / a and the square root in it.

    C is the probability that two events both occur, given their probabilities and their odds ratio.
    """
    t = theta - 1
    root = np.sqrt(np.maximum(1 + 2 * t * (a * (1 - b) + b * (1 - a)) + (t * (a - b)) ** 2, 1e-300))
    return 2 * theta * b / (1 + t * (a + b) + root), root
