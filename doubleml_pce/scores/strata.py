"""The principal strata, and models for their probabilities."""

from dataclasses import dataclass, field, replace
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


def _check_direction(direction: Any) -> None:
    if direction not in ("increasing", "decreasing"):
        raise ValueError(f"direction must be 'increasing' or 'decreasing', but is {direction!r}.")


class StrataModel(Assumption):
    """Gives the probability of being an always-taker; the other three follow from it."""

    #: The monotonicity that the model is, or departs from. None where the user has not said.
    direction: str | None

    def __post_init__(self) -> None:
        if self.direction is not None:
            _check_direction(self.direction)
        super().__post_init__()

    def __repr__(self) -> str:
        plain = super().__repr__()
        return plain if self.direction is None else f"{plain[:-1]}, direction={self.direction!r})"

    @property
    def mover(self) -> str:
        """The stratum that outcome models compare with the others."""
        return DEFIERS if self.direction == "decreasing" else COMPLIERS

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata that the model allows."""
        return tuple(STRATA)

    def following(self, earlier: "StrataModel") -> "StrataModel":
        """Return the model with the direction of the one that it replaces, unless it has its own."""
        if self.direction is not None or self is earlier:
            return self
        # Increasing monotonicity is the default, so it does not show that the user chose a direction.
        chosen = None if isinstance(earlier, Monotonicity) else earlier.direction
        changes: dict[str, Any] = {"direction": "decreasing" if earlier.mover == DEFIERS else chosen}
        return replace(self, **changes)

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
        _check_direction(self.direction)

    def __repr__(self) -> str:
        return f"Monotonicity({self.direction!r})"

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
        At least 0, and not 1. 0 is increasing monotonicity, and ``np.inf`` decreasing monotonicity.
    direction : {"increasing", "decreasing"}, optional
        The monotonicity that is relaxed. An outcome model describes the compliers if it is increasing, and the
        defiers if it is decreasing. By default that of the fit, and for a new fit increasing.
    """

    xi: Any = 0.0
    direction: str | None = field(default=None, kw_only=True)

    def _check(self, name: str, values: Array) -> None:
        self._require(name, values, values >= 0, "at least 0")
        self._require(
            name,
            values,
            np.abs(values - 1) > 1e-9,
            "other than 1, where the shares are not identified (try StrataOddsRatio)",
        )

    @property
    def monotonicity(self) -> Monotonicity | None:
        """The monotonicity that the model amounts to at either end of its range."""
        if not np.any(self.xi):
            return Monotonicity()
        return Monotonicity("decreasing") if np.all(np.equal(self.xi, np.inf)) else None

    @property
    def mover(self) -> str:
        return self.monotonicity.mover if self.monotonicity else super().mover

    @property
    def strata(self) -> tuple[str, ...]:
        return self.monotonicity.strata if self.monotonicity else super().strata

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        if monotonicity := self.monotonicity:
            return monotonicity.always_takers(p1, p0)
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
    direction : {"increasing", "decreasing"}, optional
        The monotonicity that is relaxed. An outcome model describes the compliers if it is increasing, and the
        defiers if it is decreasing. By default that of the fit, and for a new fit increasing.
    """

    theta: Any
    direction: str | None = field(default=None, kw_only=True)
    neutral: ClassVar[float] = np.inf
    multiplicative: ClassVar[bool] = True

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        conditional, root = plackett(p1, p0, self.theta)
        both = p1 * conditional
        return both, (self.theta * (p0 - both) + both) / root, (self.theta * (p1 - both) + both) / root
