"""Models for the probabilities of the principal strata."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import Assumption, NumberOrRows, plackett
from doubleml_pce.scores.corrected import Corrected
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.ordered import Transitions
from doubleml_pce.scores.residuals import Residuals


def _check_direction(direction: object) -> None:
    if direction not in ("increasing", "decreasing"):
        raise RefusalError(f"direction must be 'increasing' or 'decreasing', but is {direction!r}.", "bad_argument")


class StrataModel(Assumption):
    """A model for the joint distribution of S under control and under treatment, from its two margins."""

    #: The monotonicity that the model is, or departs from. None where the user has not said.
    direction: str | None

    def __post_init__(self) -> None:
        if self.direction is not None:
            _check_direction(self.direction)
        super().__post_init__()

    def __repr__(self) -> str:
        plain = super().__repr__()
        if self.direction is None:
            return plain
        return f"{plain.removesuffix(')')}, direction={self.direction!r})"

    @property
    def monotonicity(self) -> "Monotonicity | None":
        """The monotonicity that the model amounts to, if any."""
        return None

    @property
    def step(self) -> int:
        """Which way treatment moves the S of the movers, whom outcome models compare with the others: 1 or -1."""
        model = self.monotonicity or self
        return -1 if model.direction == "decreasing" else 1

    def movers(self, layout: Layout) -> tuple[str, ...]:
        """Return the strata whose S treatment moves in the model's direction."""
        step = self.step
        return tuple(stratum for stratum in layout.strata if layout.step(stratum) == step)

    def allowed(self, layout: Layout) -> tuple[str, ...]:
        """Return the strata that the model does not rule out."""
        if self.monotonicity is None:
            return tuple(layout.strata)
        opposite = -self.step
        return tuple(stratum for stratum in layout.strata if layout.step(stratum) != opposite)

    def settled(self) -> "StrataModel":
        """Return the model as a score holds it, with a direction if it cannot do without one."""
        return self

    def following(self, earlier: "StrataModel") -> "StrataModel":
        """Return the model with the direction of the one that it replaces, unless it has its own."""
        if self.direction is not None or self is earlier:
            return self
        changes: dict[str, Any] = {"direction": earlier.direction}
        if earlier.step < 0:
            changes["direction"] = "decreasing"
        elif isinstance(earlier, Monotonicity):
            # Increasing monotonicity is the default, so it does not show that the user chose a direction.
            changes["direction"] = None
        return replace(self, **changes)

    def share(self, residuals: Residuals, stratum: str) -> tuple[Array, Array]:
        """Return a stratum's probability e given X, and delta, whose mean is its share."""
        model = self.monotonicity or self
        before, after = residuals.layout.positions(stratum)
        e = model.probability(residuals, before, after)
        if len(residuals.layout.levels) == 1:
            # No nuisance enters where S has a single level, so e is still a number and not an array.
            e = e * np.ones(len(residuals.z))
        return e.value, e.debiased

    def probability(self, residuals: Residuals, before: int, after: int) -> Corrected:
        """Return the probability of a pair of levels of S, given by their positions under control and treatment."""

        def at_least(control: int, treated: int) -> Corrected:
            """Return P(S_0 >= control, S_1 >= treated | X)."""
            n_levels = len(residuals.layout.levels)
            if n_levels in (control, treated):
                return Corrected(0.0)
            p0 = residuals.cumulative[0][control]
            p1 = residuals.cumulative[1][treated]
            if control == 0:
                return p1
            if treated == 0:
                return p0
            both, by_p1, by_p0 = self.both(p1.value, p0.value)
            return Corrected(both, by_p1 * p1.correction + by_p0 * p0.correction)

        from_here_or_higher = at_least(before, after) - at_least(before, after + 1)
        from_higher = at_least(before + 1, after) - at_least(before + 1, after + 1)
        return from_here_or_higher - from_higher

    def both(self, p1: Array, p0: Array) -> tuple[Array, NumberOrRows, NumberOrRows]:
        """Return the probability that S reaches given levels in both arms, and its derivatives in p1 and p0.

        ``p1`` and ``p0`` are the probabilities that it does so under treatment and under control.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Monotonicity(StrataModel):
    """Treatment moves S in one direction only. This is the default.

    Parameters
    ----------
    direction : {"increasing", "decreasing"}, optional
        ``"increasing"`` rules out defiers, ``"decreasing"`` compliers. By default that of the fit, and for a new fit
        increasing.
    theta : float, one value a row, or a function of the covariates
        With more than two levels of S: the odds of moving on from a level for those whom treatment brought there,
        over the odds for those who would be there without it. The data cannot test it.

    Examples
    --------
    >>> from doubleml_pce import Monotonicity, PCEScore
    >>> PCEScore(Monotonicity("decreasing"))
    PCEScore(Monotonicity('decreasing'), PrincipalIgnorability())
    """

    direction: str | None = None
    theta: Any = 1.0

    neutral: ClassVar[float] = 1.0
    multiplicative: ClassVar[bool] = True

    def __repr__(self) -> str:
        direction = self.direction or "increasing"
        if isinstance(self.theta, Real) and self.theta == 1:
            return f"Monotonicity({direction!r})"
        return f"Monotonicity({direction!r}, {self._shown_parameters()})"

    @property
    def monotonicity(self) -> "Monotonicity":
        return self

    def settled(self) -> "Monotonicity":
        return replace(self, direction="increasing") if self.direction is None else self

    def probability(self, residuals: Residuals, before: int, after: int) -> Corrected:
        if self not in residuals.transitions:
            # Only one model's arrays are kept, since a sensitivity analysis goes through many.
            residuals.transitions.clear()
            residuals.transitions[self] = Transitions(self._at_least(residuals), self.theta)
        transitions = residuals.transitions[self]
        if self.step > 0:
            return transitions.probability(before, after)
        top = len(residuals.layout.levels) - 1
        return transitions.probability(top - before, top - after)

    def _at_least(self, residuals: Residuals) -> list[list[Corrected]]:
        """Return each arm's P(S >= k), with the levels numbered in the direction in which treatment moves S."""
        if self.step > 0:
            return residuals.cumulative
        by_arm = []
        for at_least in residuals.cumulative:
            by_arm.append([1 - p for p in reversed(at_least)])
        return by_arm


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

    Examples
    --------
    >>> from doubleml_pce import DefierRatio, DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.under(DefierRatio(0.1)).summary["coef"].round(2).to_dict()
    {'compliers': 0.14, 'never_takers': 0.02, 'always_takers': 0.03, 'defiers': -0.11}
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

    def both(self, p1: Array, p0: Array) -> tuple[Array, NumberOrRows, NumberOrRows]:
        odds = self.xi / (1 - self.xi)
        return p0 - odds * (p1 - p0), -odds, 1 + odds


@dataclass(frozen=True, eq=False, repr=False)
class StrataOddsRatio(StrataModel):
    """The values of S with and without treatment have odds ratio ``theta``, given the covariates.

    With more than two levels that holds for every pair of thresholds. The model is that of Tong, Kahan, Harhay and Li
    (arXiv:2501.17514). It needs the model for S to be right.

    Parameters
    ----------
    theta : float, one value a row, or a function of the covariates
        Positive and finite. 1 is independence; large values approach monotonicity within each value of X.
    direction : {"increasing", "decreasing"}, optional
        The monotonicity that is relaxed. An outcome model describes the compliers if it is increasing, and the
        defiers if it is decreasing. By default that of the fit, and for a new fit increasing.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, StrataOddsRatio
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.under(StrataOddsRatio(5)).summary["coef"].round(2).to_dict()
    {'compliers': 0.15, 'never_takers': 0.02, 'always_takers': 0.02, 'defiers': -0.09}
    """

    theta: Any
    direction: str | None = field(default=None, kw_only=True)
    neutral: ClassVar[float] = np.inf
    multiplicative: ClassVar[bool] = True

    def both(self, p1: Array, p0: Array) -> tuple[Array, NumberOrRows, NumberOrRows]:
        conditional, root = plackett(p1, p0, self.theta)
        both = p1 * conditional
        by_p1 = (self.theta * (p0 - both) + both) / root
        by_p0 = (self.theta * (p1 - both) + both) / root
        return both, by_p1, by_p0
