"""What all assumptions share: parameters that are a number or one value a row."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.types import Array

#: A parameter as the formulas see it, once a function of the covariates has been evaluated.
NumberOrRows: TypeAlias = float | Array

Self = TypeVar("Self", bound="Assumption")


@dataclass(frozen=True, eq=False, repr=False)
class Assumption(Stored):
    """A model for something that the data cannot show."""

    #: The value of each parameter at which the default assumption holds.
    neutral: ClassVar[float] = 0.0
    #: Whether the parameters are ratios, whose departures are measured on the log scale.
    multiplicative: ClassVar[bool] = False
    #: Whether it is for an S that is any number.
    is_continuous: ClassVar[bool] = False
    #: At so many values of each parameter, the search for a tipping point looks for a change of sign.
    scan_points: ClassVar[int] = 81
    #: Whether a parameter may be None.
    takes_none: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            if isinstance(value, str) or (value is None and not self.takes_none):
                raise WrongTypeError(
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
                f"{name} of {type(self).__name__} must be {rule}, but is {values[~valid].flat[0]:g}{where}.",
                "inadmissible",
            )

    @property
    def parameters(self) -> dict[str, Any]:
        """The numeric parameters, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "direction"}

    def starting_point(self, fitted: "Assumption") -> float:
        """Return the value from which departures are measured, given the strata model of the fit."""
        return self.neutral

    def map_rows(self: Self, convert: Callable[[Any, str], Array]) -> Self:
        """Return the assumption with ``convert(value, name)`` in place of each parameter that is not a number."""
        changes = {}
        for name, value in self.parameters.items():
            if callable(value) or np.ndim(value) > 0:
                changes[name] = convert(value, name)
        return replace(self, **changes) if changes else self

    def _shown_parameters(self) -> str:
        shown = []
        for name, value in self.parameters.items():
            if isinstance(value, Real):
                shown.append(f"{name}={value:g}")
            else:
                shown.append(f"{name}=None" if value is None else f"{name}=<by row>")
        return ", ".join(shown)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown_parameters()})"


class ArmModel(Assumption):
    """An assumption with a parameter for arm 1 and one for arm 0, in that order, each of which moves only its arm."""

    def parameter(self, arm: int, step: int = 1) -> tuple[str, Any]:
        """Return the name and value of an arm's parameter, where treatment moves S in the direction of ``step``."""
        return list(self.parameters.items())[1 - arm]

    def departs(self, *arms: int) -> bool:
        """Say whether the model differs from the default assumption in any of the arms, by default in either."""
        if not self.parameters:
            return False
        for arm in arms or (0, 1):
            _, value = self.parameter(arm)
            if np.any(value != self.neutral):
                return True
        return False

    def unshifted(self) -> "ArmModel":
        """Return the model without anything that it adds to a mean, or the same object if it adds nothing."""
        return type(self)() if self.departs() and not self.multiplicative else self


def plackett(a: Array, b: Array, theta: NumberOrRows) -> tuple[Array, Array]:
    """Return C(a, b; theta) / a and the square root in it.

    C is Plackett's copula: the probability that two events both occur, given their probabilities and their odds ratio.
    """
    t = theta - 1
    # The floor keeps the derivatives finite, which divide by the root.
    root = np.sqrt(np.maximum(1 + 2 * t * (a * (1 - b) + b * (1 - a)) + (t * (a - b)) ** 2, 1e-300))
    return 2 * theta * b / (1 + t * (a + b) + root), root
