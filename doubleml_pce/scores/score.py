"""The efficient influence function, for any pair of a strata model and an outcome model.

Each part is a plug-in value plus a correction: its derivatives in the nuisances times their residuals.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.outcomes import OutcomeModel, PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.strata import Monotonicity, StrataModel


class PCEScore(Stored):
    """The score for principal causal effects under the given assumptions.

    Parameters
    ----------
    *assumptions
        At most one model for the strata, one for the outcome, and one :class:`NonresponseShift`. The defaults are
        :class:`Monotonicity`, :class:`PrincipalIgnorability` and no shift.

    Examples
    --------
    >>> from doubleml_pce import MeanDifference, Monotonicity, PCEScore
    >>> PCEScore(Monotonicity("decreasing"), MeanDifference(delta1=0.1))
    PCEScore(Monotonicity('decreasing'), MeanDifference(delta1=0.1, delta0=0))
    """

    def __init__(self, *assumptions: Assumption) -> None:
        given = _sorted(assumptions)
        self._strata_model = given.get(StrataModel, Monotonicity())
        self._outcome_model = given.get(OutcomeModel, PrincipalIgnorability())
        self._response_model = given.get(NonresponseShift)

    @property
    def strata_model(self) -> StrataModel:
        """The model for the strata."""
        return self._strata_model

    @property
    def outcome_model(self) -> OutcomeModel:
        """The model for the outcome."""
        return self._outcome_model

    @property
    def response_model(self) -> NonresponseShift | None:
        """The shift for nonresponse, if one was given."""
        return self._response_model

    @property
    def models(self) -> list[Assumption]:
        """All its assumptions."""
        return [model for model in (self.strata_model, self.outcome_model, self.response_model) if model is not None]

    def __repr__(self) -> str:
        return f"PCEScore({', '.join(map(repr, self.models))})"

    def replace(self, *assumptions: Assumption) -> "PCEScore":
        """Return the score with the given kinds of model replaced. A model without a direction keeps this score's."""
        models = _sorted(self.models) | _sorted(assumptions)
        return PCEScore(*(models | {StrataModel: models[StrataModel].following(self.strata_model)}).values())

    def map_rows(self, convert: Callable[[Any, str], Array]) -> "PCEScore":
        """Return the score with ``convert(value, name)`` in place of each parameter that is not a number."""
        return PCEScore(*(model.map_rows(convert) for model in self.models))

    def _responding(self, residuals: Residuals) -> Residuals:
        model = self.response_model
        return residuals.shifted((model.delta0, model.delta1)) if model and model.departs() else residuals

    def take(self, rows: Any) -> "PCEScore":
        """Return the score for some of the rows."""
        return self.map_rows(lambda value, _: value[rows])

    def of(self, residuals: Residuals, stratum: str) -> "StratumScore":
        """Return one stratum's parts of the score."""
        responding = self._responding(residuals)
        pairs = [
            StratumScore(self, responding, u, *self.strata_model.share(residuals, u))
            for u in residuals.layout.pairs(stratum)
        ]
        if stratum not in residuals.layout.unions:
            return pairs[0]
        return PooledScore(
            self, responding, stratum, _total(own.e for own in pairs), _total(own.delta for own in pairs), pairs
        )

    def moved_by(self, model: ArmModel, layout: Layout, stratum: str, arm: int) -> tuple[int, tuple[str, ...]]:
        """Say how a kind of model moves a stratum's total in an arm: a sign, and the strata whose gain it is.

        Under an outcome model a cell's total is fixed, so the stratum that stays in it loses what its movers gain.
        """
        if isinstance(model, NonresponseShift) or layout.step(stratum) == self.strata_model.step:
            return 1, (stratum,)
        movers = tuple(u for u in self.strata_model.movers(layout) if layout.cell(u, arm) == layout.cell(stratum, arm))
        return -int(bool(movers)), movers

    def gain(self, model: ArmModel, residuals: Residuals, strata: tuple[str, ...], arm: int) -> Callable[[Any], Array]:
        """Return what a kind of model adds to the phi of some strata, as a function of the arm's parameter."""
        if isinstance(model, OutcomeModel):
            score, responding, layout = self.replace(model), self._responding(residuals), residuals.layout
            pairs = [pair for stratum in strata for pair in layout.pairs(stratum)]
            by_cell = [
                tuple(u for u in pairs if layout.cell(u, arm) == cell) for cell in layout.cells_of(*pairs, arms=[arm])
            ]
            shifts = [score._shift(responding, movers, arm) for movers in by_cell]
            return lambda value: _total(shift(value) for shift in shifts)

        def phi(value: Any) -> Array:
            return self.replace(NonresponseShift(**{f"delta{arm}": value})).of(residuals, strata[0]).phi(arm)

        start = phi(model.neutral)
        return lambda value: phi(value) - start

    def _shift(self, residuals: Residuals, movers: tuple[str, ...], arm: int) -> Callable[[Any], Array]:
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
        if model.departs(arm):
            sign, movers = self.score.moved_by(model, self.residuals.layout, self.stratum, arm)
            phi += sign * self.score._shift(self.residuals, movers, arm)(model.parameter(arm)[1]) if sign else 0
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

    def error_factors(self) -> tuple[Array, Array]:
        """Return the residuals of the weights and of the outcome, one row a cell.

        The products of their means given X add up to most of the bias in the numerator of the effect.
        """
        weight_errors = [self.delta - self.outcome_weights(0), self.outcome_weights(1) - self.delta]
        outcome_errors = [self.residuals.residual(self._cell(arm)) for arm in (0, 1)]
        return np.array(weight_errors), np.array(outcome_errors)


@dataclass(frozen=True, eq=False)
class PooledScore(StratumScore):
    """The sum of several strata's parts. It has no single cell in an arm."""

    pairs: list[StratumScore]

    def phi(self, arm: int) -> Array:
        return _total(own.phi(arm) for own in self.pairs)

    def outcome_weights(self, arm: int) -> Array:
        return _total(own.outcome_weights(arm) for own in self.pairs)

    def augmentation(self, arm: int) -> Array:
        return _total(own.augmentation(arm) for own in self.pairs)

    def error_factors(self) -> tuple[Array, Array]:
        weight_errors, outcome_errors = zip(*(pair.error_factors() for pair in self.pairs), strict=True)
        return np.vstack(weight_errors), np.vstack(outcome_errors)


def _total(parts: Iterable[Array]) -> Array:
    return reduce(np.add, parts)


def _sorted(assumptions: Iterable[Any]) -> dict[type, Any]:
    """Return the assumptions by their kind."""
    kinds = {StrataModel: "strata model", OutcomeModel: "outcome model", NonresponseShift: "NonresponseShift"}
    found: dict[type, Any] = {}
    for assumption in assumptions:
        kind = next((kind for kind in kinds if isinstance(assumption, kind)), None)
        if kind is None:
            raise TypeError(
                "An assumption must be an instance such as MeanRatio(eps1=1.1) or DefierRatio(0.2), not "
                f"{assumption!r}."
            )
        if kind in found:
            raise RefusalError(f"Give at most one {kinds[kind]}, not both {found[kind]!r} and {assumption!r}.")
        found[kind] = assumption
    return found
