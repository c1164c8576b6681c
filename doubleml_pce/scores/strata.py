"""Models for the probabilities of the principal strata."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.scores.assumption import Assumption, plackett
from doubleml_pce.scores.layout import ALWAYS_TAKERS, COMPLIERS, NEVER_TAKERS, Layout
from doubleml_pce.scores.residuals import Residuals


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
    def monotonicity(self) -> "Monotonicity | None":
        """The monotonicity that the model amounts to, if any."""
        return None

    @property
    def step(self) -> int:
        """Which way treatment moves the S of the movers, whom outcome models compare with the others: 1 or -1."""
        return -1 if (self.monotonicity or self).direction == "decreasing" else 1

    def movers(self, layout: Layout) -> tuple[str, ...]:
        """Return the strata whose S treatment moves in the model's direction."""
        return tuple(stratum for stratum in layout.strata if layout.step(stratum) == self.step)

    def allowed(self, layout: Layout) -> tuple[str, ...]:
        """Return the strata that the model does not rule out."""
        return tuple(u for u in layout.strata if not (self.monotonicity and layout.step(u) == -self.step))

    def following(self, earlier: "StrataModel") -> "StrataModel":
        """Return the model with the direction of the one that it replaces, unless it has its own."""
        if self.direction is not None or self is earlier:
            return self
        # Increasing monotonicity is the default, so it does not show that the user chose a direction.
        chosen = None if isinstance(earlier, Monotonicity) else earlier.direction
        changes: dict[str, Any] = {"direction": "decreasing" if earlier.step < 0 else chosen}
        return replace(self, **changes)

    def share(self, residuals: Residuals, stratum: str) -> tuple[Array, Array]:
        """Return a stratum's probability e given X, and delta, whose mean is its share."""
        (p0, p1), (r0, r1) = residuals.p, residuals.r
        both, by_p1, by_p0 = self.always_takers(p1, p0)
        e = _from_margins(stratum, both, p1, p0, 1.0)
        return e, e + _from_margins(stratum, by_p1 * r1 + by_p0 * r0, r1, r0, 0.0)

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        """Return the always-takers' probability, and its derivatives in p1 and in p0."""
        raise NotImplementedError


def _from_margins(stratum: str, both: Any, first: Any, second: Any, total: float) -> Array:
    """Complete a two-by-two table from one corner and its margins."""
    if stratum == ALWAYS_TAKERS:
        return both
    if stratum == NEVER_TAKERS:
        return total - first - (second - both)
    return (first if stratum == COMPLIERS else second) - both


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
    def monotonicity(self) -> "Monotonicity":
        return self

    def always_takers(self, p1: Any, p0: Any) -> tuple[Any, Any, Any]:
        return (p0, 0.0, 1.0) if self.step > 0 else (p1, 1.0, 0.0)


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
        if not np.any(self.xi):
            return Monotonicity()
        return Monotonicity("decreasing") if np.all(np.equal(self.xi, np.inf)) else None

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
