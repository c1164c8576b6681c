"""The principal strata, and models for their probabilities."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce.scores.assumption import Assumption, plackett

COMPLIERS, NEVER_TAKERS, ALWAYS_TAKERS, DEFIERS = "compliers", "never_takers", "always_takers", "defiers"
#: The values (S1, S0) that each stratum takes with and without treatment, in the order of all results.
STRATA = {COMPLIERS: (1, 0), NEVER_TAKERS: (0, 0), ALWAYS_TAKERS: (1, 1), DEFIERS: (0, 1)}


def cell_of(stratum: str, arm: int) -> Cell:
    """Return the cell in which a stratum is seen in an arm."""
    return arm, STRATA[stratum][1 - arm]


def cells_of(*strata: str) -> list[Cell]:
    """Return the cells in which any of the strata is seen."""
    return sorted({cell_of(stratum, arm) for stratum in strata for arm in (0, 1)})


class StrataModel(Assumption):
    """Gives the probability of being an always-taker; the other three follow from it."""

    @property
    def mover(self) -> str:
        """The stratum that outcome models compare with the others."""
        return COMPLIERS

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata that the model allows."""
        return tuple(STRATA)

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        """Return the always-takers' probability, and its derivatives in p1 and in p0."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Monotonicity(StrataModel):
    """Treatment moves S in one direction only. This is the default.

    Parameters
    ----------
    direction : {"increasing", "decreasing"}
        ``"increasing"`` rules out defiers, ``"decreasing"`` compliers.
    """

    direction: str = "increasing"

    def __post_init__(self) -> None:
        if self.direction not in ("increasing", "decreasing"):
            raise ValueError(f"direction must be 'increasing' or 'decreasing', but is {self.direction!r}.")

    def __repr__(self) -> str:
        return f"Monotonicity({self.direction!r})"

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def mover(self) -> str:
        return COMPLIERS if self.direction == "increasing" else DEFIERS

    @property
    def strata(self) -> tuple[str, ...]:
        return tuple(stratum for stratum in STRATA if stratum in (self.mover, NEVER_TAKERS, ALWAYS_TAKERS))

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        return (p0, 0.0, 1.0) if self.mover == COMPLIERS else (p1, 1.0, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class DefierRatio(StrataModel):
    """There are ``xi`` defiers for each complier.

    Parameters
    ----------
    xi : float, one value a row, or a function of the covariates
        At least 0, which is monotonicity, and not 1.
    """

    xi: Any = 0.0

    def _check(self, name: str, values: Array) -> None:
        self._require(name, values, values >= 0, "at least 0")
        self._require(
            name,
            values,
            np.abs(values - 1) > 1e-9,
            "other than 1, where the shares are not identified (try StrataOddsRatio)",
        )

    @property
    def strata(self) -> tuple[str, ...]:
        return tuple(STRATA) if np.any(self.xi) else Monotonicity().strata

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        odds = self.xi / (1 - self.xi)
        return p0 - odds * (p1 - p0), -odds, 1 + odds


@dataclass(frozen=True, eq=False, repr=False)
class StrataOddsRatio(StrataModel):
    """The values of S with and without treatment have odds ratio ``theta``, given the covariates.

    The model is that of Tong, Kahan, Harhay and Li (arXiv:2501.17514). It needs the model for S to be right.

    Parameters
    ----------
    theta : float, one value a row, or a function of the covariates
        Positive and finite. 1 is independence; large values approach monotonicity within each value of X.
    """

    theta: Any
    neutral: ClassVar[float] = np.inf
    multiplicative: ClassVar[bool] = True

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        conditional, root = plackett(p1, p0, self.theta)
        both = p1 * conditional
        return both, (self.theta * (p0 - both) + both) / root, (self.theta * (p1 - both) + both) / root
