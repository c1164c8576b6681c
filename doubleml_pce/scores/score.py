"""The efficient influence function, for any pair of a strata model and an outcome model.

Each part is a plug-in value plus a correction: its derivatives in the nuisances times their residuals.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.inputs import ScoreInputs
from doubleml_pce.scores.outcomes import OutcomeModel, PrincipalIgnorability
from doubleml_pce.scores.strata import ALWAYS_TAKERS, COMPLIERS, NEVER_TAKERS, Monotonicity, StrataModel, cell_of


class PCEScore:
    """The score for principal causal effects under the given assumptions.

    Parameters
    ----------
    *assumptions
        At most one model for the strata and one for the outcome. The defaults are :class:`Monotonicity` and
        :class:`PrincipalIgnorability`.

    Examples
    --------
    >>> from doubleml_pce import MeanDifference, Monotonicity, PCEScore
    >>> PCEScore(Monotonicity("decreasing"), MeanDifference(delta1=0.1))
    PCEScore(Monotonicity('decreasing'), MeanDifference(delta1=0.1, delta0=0))
    """

    def __init__(self, *assumptions: Assumption) -> None:
        self._strata_model, self._outcome_model = _sorted(assumptions, Monotonicity(), PrincipalIgnorability())

    @property
    def strata_model(self) -> StrataModel:
        """The model for the strata."""
        return self._strata_model

    @property
    def outcome_model(self) -> OutcomeModel:
        """The model for the outcome."""
        return self._outcome_model

    def __repr__(self) -> str:
        return f"PCEScore({self.strata_model!r}, {self.outcome_model!r})"

    def replace(self, *assumptions: Assumption) -> "PCEScore":
        """Return the score with the given kinds of model replaced. A model without a direction keeps this score's."""
        strata, outcome = _sorted(assumptions, self.strata_model, self.outcome_model)
        return PCEScore(strata.following(self.strata_model), outcome)

    def map_rows(self, convert: Callable[[Any, str], Array]) -> "PCEScore":
        """Return the score with ``convert(value, name)`` in place of each parameter that is not a number."""
        return PCEScore(self.strata_model.map_rows(convert), self.outcome_model.map_rows(convert))

    def share(self, inputs: ScoreInputs, stratum: str) -> tuple[Array, Array]:
        """Return the stratum's probability e given X, and delta, whose mean is its share."""
        (p0, p1), (r0, r1) = inputs.p, inputs.r
        both, by_p1, by_p0 = self.strata_model.always_takers(p1, p0)
        e = _from_margins(stratum, both, p1, p0, 1.0)
        return e, e + _from_margins(stratum, by_p1 * r1 + by_p0 * r0, r1, r0, 0.0)

    def parts(self, inputs: ScoreInputs, stratum: str) -> tuple[Array, Array, Array]:
        """Return phi for arm 0, phi for arm 1, and delta. An arm's mean outcome is mean(phi) / mean(delta)."""
        share = self.share(inputs, stratum)
        return self.arm(inputs, stratum, 0, share), self.arm(inputs, stratum, 1, share), share[1]

    def arm(self, inputs: ScoreInputs, stratum: str, arm: int, share: tuple[Array, Array]) -> Array:
        """Return phi for one arm, given the stratum's :meth:`share`."""
        (e, delta), cell = share, cell_of(stratum, arm)
        phi = e * inputs.residual(cell) + inputs.mu[cell] * delta
        sign = self.shift_sign(stratum, arm)
        if sign and self.outcome_model.departs(arm):
            phi += sign * self.shift(inputs, arm)(self.outcome_model.parameter(arm)[1])
        return phi

    def shift_sign(self, stratum: str, arm: int) -> int:
        """Return 1 for the mover, -1 for the stratum that shares its cell in the arm, and 0 for the rest."""
        mover = self.strata_model.mover
        return 1 if stratum == mover else -int(cell_of(stratum, arm) == cell_of(mover, arm))

    def shift(self, inputs: ScoreInputs, arm: int) -> Callable[[Any], Array]:
        """Return what the outcome model adds to the mover's phi, as a function of the arm's parameter.

        The cell's total is fixed, so the other stratum in it loses the same amount.
        """
        cell = cell_of(self.strata_model.mover, arm)
        e, delta = self.share(inputs, self.strata_model.mover)
        (q, q_correction), mu, residual = inputs.q(cell), inputs.mu[cell], inputs.residual(cell)
        # A fitted p1 below p0 makes w negative, where the mean ratio has a pole.
        ratio = e / q
        w = np.clip(ratio, 0, 1)
        w_correction = (w == ratio) * (delta - e - w * q_correction) / q

        def at(value: Any) -> Array:
            m, by_mu, by_w = self.outcome_model.mean(mu, w, value)
            return delta * (m - mu) + e * ((by_mu - 1) * residual + by_w * w_correction)

        return at


def _from_margins(stratum: str, both: Any, first: Any, second: Any, total: float) -> Array:
    """Complete a two-by-two table from one corner and its margins."""
    if stratum == ALWAYS_TAKERS:
        return both
    if stratum == NEVER_TAKERS:
        return total - first - (second - both)
    return (first if stratum == COMPLIERS else second) - both


def _sorted(
    assumptions: tuple[Any, ...], strata: StrataModel, outcome: OutcomeModel
) -> tuple[StrataModel, OutcomeModel]:
    """Return the strata model and the outcome model among the assumptions, or the given fallbacks."""
    for assumption in assumptions:
        if not isinstance(assumption, StrataModel | OutcomeModel):
            raise TypeError(
                "An assumption must be an instance such as MeanRatio(eps1=1.1) or DefierRatio(0.2), not "
                f"{assumption!r}."
            )
    strata_models = [a for a in assumptions if isinstance(a, StrataModel)]
    outcome_models = [a for a in assumptions if isinstance(a, OutcomeModel)]
    for kind, models in (("strata", strata_models), ("outcome", outcome_models)):
        if len(models) > 1:
            raise ValueError(f"Give at most one {kind} model, not {len(models)}: {models}.")
    return next(iter(strata_models), strata), next(iter(outcome_models), outcome)
