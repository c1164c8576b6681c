"""The efficient influence function, for any pair of a strata model and an outcome model.

Each part is a plug-in value plus a correction: its derivatives in the nuisances times their residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.outcomes import OutcomeModel, PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import Monotonicity, StrataModel


class PCEScore(Stored):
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

    def take(self, rows: Any) -> "PCEScore":
        """Return the score for some of the rows."""
        return self.map_rows(lambda value, _: value[rows])

    def of(self, residuals: Residuals, stratum: str) -> "StratumScore":
        """Return one stratum's parts of the score."""
        return StratumScore(self, residuals, stratum, *self.strata_model.share(residuals, stratum))

    def shifted(self, layout: Layout, stratum: str, arm: int) -> tuple[int, tuple[str, ...]]:
        """Say how an outcome model moves a stratum's total in an arm: a sign, and the movers whose gain it is.

        A cell's total is fixed, so the stratum that stays in it loses what its movers gain. Any other has sign 0.
        """
        movers = tuple(u for u in self.strata_model.movers(layout) if layout.cell(u, arm) == layout.cell(stratum, arm))
        return (1, (stratum,)) if stratum in movers else (-int(bool(movers)), movers)

    def shift(self, residuals: Residuals, movers: tuple[str, ...], arm: int) -> Callable[[Any], Array]:
        """Return what the outcome model adds to the phi of movers in one cell, as a function of the arm's parameter."""
        layout, cell = residuals.layout, residuals.layout.cell(movers[0], arm)
        everyone = [u for u in self.strata_model.movers(layout) if layout.cell(u, arm) == cell]
        shares = {u: np.array(self.strata_model.share(residuals, u)) for u in everyone}
        (e, delta), (all_e, all_delta) = (np.sum([shares[u] for u in some], axis=0) for some in (movers, everyone))
        q, mu, residual = residuals.q(cell), residuals.mu[cell], residuals.residual(cell)
        # A fitted p1 below p0 makes w negative, where the mean ratio has a pole.
        ratio = all_e / q
        w = np.clip(ratio, 0, 1)
        w_correction = (w == ratio) * (all_delta - all_e - w * residuals.q_correction(cell)) / q

        def at(value: Any) -> Array:
            m, by_mu, by_w = self.outcome_model.mean(mu, w, value)
            return delta * (m - mu) + e * ((by_mu - 1) * residual + by_w * w_correction)

        return at


@dataclass(frozen=True, eq=False)
class StratumScore:
    """One stratum's parts of the score, by row. An arm's mean outcome is mean(phi) / mean(delta)."""

    score: PCEScore
    residuals: Residuals
    stratum: str
    #: The stratum's probability given X.
    e: Array
    #: Values whose mean is the stratum's share.
    delta: Array

    def _cell(self, arm: int) -> tuple[int, int]:
        return self.residuals.layout.cell(self.stratum, arm)

    def mu(self, arm: int) -> Array:
        """Return the mean outcome, given X, of the stratum's cell in an arm."""
        return self.residuals.mu[self._cell(arm)]

    def phi(self, arm: int) -> Array:
        """Return values whose mean is the stratum's total outcome in an arm."""
        phi, model = (
            self.e * self.residuals.residual(self._cell(arm)) + self.mu(arm) * self.delta,
            self.score.outcome_model,
        )
        sign, movers = self.score.shifted(self.residuals.layout, self.stratum, arm)
        if sign and model.departs(arm):
            phi += sign * self.score.shift(self.residuals, movers, arm)(model.parameter(arm)[1])
        return phi

    def weights(self, arm: int) -> Array:
        """Return the weights under which the covariates of its cell in an arm are those of the stratum."""
        return self.e * self.residuals.cell_weight(self._cell(arm))

    def outcome_weights(self, arm: int) -> Array:
        """Return the weights under which the outcomes of its cell in an arm are those of the stratum."""
        return self.e * self.residuals.outcome_weight(self._cell(arm))

    def augmentation(self, arm: int) -> Array:
        """Return what phi adds to the weighted outcome, under principal ignorability."""
        return self.mu(arm) * (self.delta - self.outcome_weights(arm))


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
