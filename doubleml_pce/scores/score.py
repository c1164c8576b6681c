"""The efficient influence function, for any pair of a strata model and an outcome model.

Each part is a plug-in value plus a correction: its derivatives in the nuisances times their residuals.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce, singledispatch
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.scores.assumption import ArmModel, Assumption, NumberOrRows
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.outcomes import OutcomeModel, PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.strata import Monotonicity, StrataModel

#: What an assumption adds to phi in each row, as a function of its parameter for one arm.
Gain: TypeAlias = Callable[[NumberOrRows], Array]

_KINDS = {StrataModel: "strata model", OutcomeModel: "outcome model", NonresponseShift: "NonresponseShift"}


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
        given = _by_kind(assumptions)
        self._strata_model = given.get(StrataModel, Monotonicity()).settled()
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

    @property
    def direct_effects(self) -> dict[str, Any]:
        """Under the exclusion restriction, the effect that is assumed for each stratum that is given one."""
        return self.outcome_model.direct_effects if isinstance(self.outcome_model, ExclusionRestriction) else {}

    def __repr__(self) -> str:
        return f"PCEScore({', '.join(map(repr, self.models))})"

    def replace(self, *assumptions: Assumption) -> "PCEScore":
        """Return the score with the given kinds of model replaced. A model without a direction keeps this score's."""
        models = _by_kind(self.models) | _by_kind(assumptions)
        models[StrataModel] = models[StrataModel].following(self.strata_model)
        return PCEScore(*models.values())

    def map_rows(self, convert: Callable[[Any, str], Array]) -> "PCEScore":
        """Return the score with ``convert(value, name)`` in place of each parameter that is not a number."""
        return PCEScore(*(model.map_rows(convert) for model in self.models))

    def _with_nonresponse(self, residuals: Residuals) -> Residuals:
        """Return the residuals under the shift for nonresponse, if there is one."""
        model = self.response_model
        if model is None or not model.departs():
            return residuals
        return residuals.shifted((model.delta0, model.delta1))

    def take(self, rows: Array | slice) -> "PCEScore":
        """Return the score for some of the rows."""
        return self.map_rows(lambda value, _: value[rows])

    def everyone(self, residuals: Residuals) -> Array:
        """Return values whose mean is the size of the population, which the strata's shares are parts of."""
        return np.ones(len(residuals.z))

    def of(self, residuals: Residuals, stratum: str) -> "StratumScore":
        """Return one stratum's parts of the score."""
        return stratum_score(residuals, self, stratum)

    def outcome_cells(self, layout: Layout, stratum: str, arm: int) -> set[Cell]:
        """Return the cells whose outcomes give a stratum's mean in an arm. In one-sided data one may be empty."""
        cells = set()
        for pair in layout.pairs(stratum):
            if pair in self.direct_effects:
                cells.add(layout.cell(pair, self.own_arm(pair)))
                continue
            cells.add(layout.cell(pair, arm))
            if layout.step(pair) and (beside := self._restricted_in(arm)):
                cells.add(layout.cell(beside, 1 - arm))
        return cells

    def own_arm(self, stayers: str) -> int:
        """Return the arm in which the never-takers or the always-takers have a cell to themselves."""
        return int(ExclusionRestriction.sharing(0, self.strata_model.step) == stayers)

    def _restricted_in(self, arm: int) -> str | None:
        """Return the stratum that shares the movers' cell in an arm, if its effect is assumed."""
        stayers = ExclusionRestriction.sharing(arm, self.strata_model.step)
        return stayers if stayers in self.direct_effects else None

    def moved_by(self, model: ArmModel, layout: Layout, stratum: str, arm: int) -> tuple[int, tuple[str, ...]]:
        """Say how a kind of model changes a stratum's total outcome in an arm: by a sign times some strata's gain.

        The movers are the strata whose S treatment changes. Under an outcome model a cell's total is fixed, so the
        stratum that stays in the cell loses what the movers in it gain. The sign is 0 if it has the cell to itself.
        An open union has a gain of its own, which is the sum of what its pairs gain and lose.
        """
        if layout.is_open(stratum) and not isinstance(model, NonresponseShift):
            return (1, (stratum,)) if self._net_gains(layout, (stratum,), arm) else (0, ())
        if isinstance(model, NonresponseShift) or layout.step(stratum) == self.strata_model.step:
            return 1, (stratum,)
        movers = self._movers_beside(layout, stratum, arm)
        if not movers:
            return 0, ()
        return -1, movers

    def _movers_beside(self, layout: Layout, stratum: str, arm: int) -> tuple[str, ...]:
        """Return the movers that are seen in a stratum's cell in an arm."""
        movers = self.strata_model.movers(layout)
        return tuple(mover for mover in movers if layout.cell(mover, arm) == layout.cell(stratum, arm))

    def gain(self, model: ArmModel, residuals: Residuals, strata: tuple[str, ...], arm: int) -> Gain:
        """Return what a kind of model adds to the phi of some strata, as a function of the arm's parameter.

        Under the exclusion restriction a shift for nonresponse moves phi in the other arm too. The gain is then that
        which would have the same effect.
        """
        if isinstance(model, OutcomeModel):
            return self.replace(model)._outcome_gain(self._with_nonresponse(residuals), strata, arm)

        def phi(value: NumberOrRows) -> Array:
            shift = NonresponseShift(delta1=value) if arm == 1 else NonresponseShift(delta0=value)
            score = self.replace(shift).of(residuals, strata[0])
            return score.phi(arm) - score.phi(1 - arm) if self.direct_effects else score.phi(arm)

        unshifted = phi(model.neutral)
        return lambda value: phi(value) - unshifted

    def _net_gains(self, layout: Layout, strata: tuple[str, ...], arm: int) -> dict[str, int]:
        """Return the movers whose gain some strata have together (1) or lose (-1). Within one cell the two cancel."""
        signs: Counter[str] = Counter()
        for pair in chain.from_iterable(map(layout.pairs, strata)):
            sign, movers = self.moved_by(self.outcome_model, layout, pair, arm)
            signs.update(dict.fromkeys(movers, sign))
        return {mover: sign for mover, sign in signs.items() if sign}

    def _outcome_gain(self, residuals: Residuals, strata: tuple[str, ...], arm: int) -> Gain:
        """Return what the outcome model adds to the phi of some strata, summed over their cells."""
        layout = residuals.layout
        groups: dict[tuple[Cell, int], list[str]] = {}
        for mover, sign in self._net_gains(layout, strata, arm).items():
            groups.setdefault((layout.cell(mover, arm), sign), []).append(mover)
        gains = [(sign, self._gain_in_cell(residuals, groups[cell, sign], arm)) for cell, sign in sorted(groups)]
        return lambda value: _total(sign * gain(value) for sign, gain in gains)

    def _gain_in_cell(self, residuals: Residuals, movers: Sequence[str], arm: int) -> Gain:
        """Return the debiased values of e (m - mu), for some of the movers of one cell.

        The outcome model gives m, the movers' mean, from the cell's mean mu and the part w that all its movers make up.
        """
        if self.direct_effects:
            # The movers get what the direct effect leaves of the cell's total.
            stayers = ExclusionRestriction.sharing(arm, self.strata_model.step)
            _, of_stayers = self.strata_model.share(residuals, stayers)
            return lambda value: (1 - 2 * arm) * value * of_stayers

        cell = residuals.layout.cell(movers[0], arm)
        all_movers = self._movers_beside(residuals.layout, movers[0], arm)
        shares = {mover: np.array(self.strata_model.share(residuals, mover)) for mover in all_movers}
        e, delta = np.sum([shares[mover] for mover in movers], axis=0)
        all_e, all_delta = np.sum([shares[mover] for mover in all_movers], axis=0)
        q = residuals.q(cell)
        mu = residuals.mu[cell]
        residual = residuals.residual(cell)

        # A fitted p1 below p0 makes w negative, where the mean ratio has a pole. A clipped w has no derivative.
        unclipped = all_e / q
        w = np.clip(unclipped, 0, 1)
        w_correction = (w == unclipped) * (all_delta - all_e - w * residuals.q_correction(cell)) / q

        def gain(value: NumberOrRows) -> Array:
            m, by_mu, by_w = self.outcome_model.mean(mu, w, value)
            return delta * (m - mu) + e * ((by_mu - 1) * residual + by_w * w_correction)

        return gain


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

    @property
    def parts(self) -> list["StratumScore"]:
        """The scores of the pairs that it is the sum of. Only a union has several."""
        return [self]

    def _cell(self, arm: int) -> Cell:
        return self.residuals.layout.cell(self.stratum, arm)

    def mu(self, arm: int) -> Array:
        """Return the mean outcome, given X, of the stratum's cell in an arm."""
        return self.residuals.mu[self._cell(arm)]

    def ignorable_phi(self, arm: int) -> Array:
        """Return phi as it is under principal ignorability."""
        return self.e * self.residuals.residual(self._cell(arm)) + self.mu(arm) * self.delta

    def phi(self, arm: int) -> Array:
        """Return values whose mean is the stratum's total outcome in an arm."""
        phi = self.ignorable_phi(arm)
        model = self.score.outcome_model
        if model.departs(arm):
            sign, movers = self.score.moved_by(model, self.residuals.layout, self.stratum, arm)
            if sign != 0:
                _, value = model.parameter(arm)
                gain = self.score._gain_in_cell(self.residuals, movers, arm)
                phi += sign * gain(value)
        return phi

    def weights(self, arm: int) -> Array:
        """Return the weights under which the covariates of its cell in an arm are those of the stratum."""
        return self.e * self.residuals.cell_weight(self._cell(arm))

    def outcome_weights(self, arm: int) -> Array:
        """Return the weights under which the outcomes of its cell in an arm are those of the stratum."""
        return self.e * self.residuals.outcome_weight(self._cell(arm))

    def augmentation(self, arm: int) -> Array:
        """Return what phi adds to the weighted outcome, under principal ignorability."""
        remainder = self.residuals.remainder(self._cell(arm))
        return self.mu(arm) * (self.delta - self.outcome_weights(arm)) + self.e * remainder

    def error_factors(self) -> tuple[Array, Array]:
        """Return the residuals of the weights and of the outcome, one row a cell.

        The products of their means given X add up to most of the bias in the numerator of the effect.
        """
        weight_errors = [self.delta - self.outcome_weights(0), self.outcome_weights(1) - self.delta]
        outcome_errors = [self.residuals.residual(self._cell(arm)) for arm in (0, 1)]
        return np.array(weight_errors), np.array(outcome_errors)


@dataclass(frozen=True, eq=False)
class RestrictedScore(StratumScore):
    """One stratum's parts of the score under the exclusion restriction.

    They are those of principal ignorability, but for the cell that the movers share with a stratum of known effect.
    That stratum's total there follows from its own cell in the other arm, and the movers get the rest. So their
    outcomes have weights of both signs.
    """

    def _default(self, stratum: str) -> StratumScore:
        if stratum == self.stratum:
            return StratumScore(self.score, self.residuals, stratum, self.e, self.delta)
        e, delta = self.score.strata_model.share(self.residuals, stratum)
        return StratumScore(self.score, self.residuals, stratum, e, delta)

    def _beside(self, arm: int) -> StratumScore | None:
        """Return the default score of the stratum of known effect that shares the movers' cell in an arm."""
        stayers = self.score._restricted_in(arm)
        if stayers is None or not self.residuals.layout.step(self.stratum):
            return None
        beside = self._default(stayers)
        # In one-sided data its probability is exactly zero, and its own cell has no outcome model.
        return beside if np.any(beside.e) else None

    def _sum(self, part: Callable[[StratumScore, int], Array], arm: int) -> Array:
        """Return a part of the score in an arm, from the same part of the default scores."""
        own = self._default(self.stratum)
        if self.stratum in self.score.direct_effects:
            return part(own, self.score.own_arm(self.stratum))
        if beside := self._beside(arm):
            return part(own, arm) + part(beside, arm) - part(beside, 1 - arm)
        return part(own, arm)

    def phi(self, arm: int) -> Array:
        phi = self._sum(StratumScore.ignorable_phi, arm)
        direct_effects = self.score.direct_effects
        sign = 1 if arm == 1 else -1
        if self.stratum in direct_effects and arm != self.score.own_arm(self.stratum):
            return phi + sign * direct_effects[self.stratum] * self.delta
        if beside := self._beside(arm):
            return phi - sign * direct_effects[beside.stratum] * beside.delta
        return phi

    def outcome_weights(self, arm: int) -> Array:
        return self._sum(StratumScore.outcome_weights, arm)

    def augmentation(self, arm: int) -> Array:
        return self._sum(StratumScore.augmentation, arm)

    def error_factors(self) -> tuple[Array, Array]:
        if self.stratum in self.score.direct_effects:
            nothing = np.zeros((1, len(self.delta)))
            return nothing, nothing
        # The movers' numerator is the sum of the default numerators.
        return _stacked_factors([self._default(self.stratum), *filter(None, map(self._beside, (0, 1)))])


@dataclass(frozen=True, eq=False)
class UnionScore(StratumScore):
    """The sum of the parts of several strata, such as all whose S rises. It has no single cell in an arm."""

    pairs: list[StratumScore]

    @property
    def parts(self) -> list[StratumScore]:
        return self.pairs

    def weights(self, arm: int) -> Array:
        return _total(pair.weights(arm) for pair in self.pairs)

    def phi(self, arm: int) -> Array:
        return _total(pair.phi(arm) for pair in self.pairs)

    def outcome_weights(self, arm: int) -> Array:
        return _total(pair.outcome_weights(arm) for pair in self.pairs)

    def augmentation(self, arm: int) -> Array:
        return _total(pair.augmentation(arm) for pair in self.pairs)

    def error_factors(self) -> tuple[Array, Array]:
        return _stacked_factors(self.pairs)


def _stacked_factors(scores: Sequence[StratumScore]) -> tuple[Array, Array]:
    """Return the error factors of a sum of scores."""
    weight_errors, outcome_errors = zip(*(score.error_factors() for score in scores), strict=True)
    return np.vstack(weight_errors), np.vstack(outcome_errors)


@singledispatch
def stratum_score(residuals: Residuals, score: PCEScore, stratum: str) -> StratumScore:
    """Score a pair of levels of S, or a union of such. Residuals with other strata register a function of their own."""
    shifted = score._with_nonresponse(residuals)
    kind = RestrictedScore if score.direct_effects else StratumScore
    pairs = []
    for pair in residuals.layout.pairs(stratum):
        e, delta = score.strata_model.share(residuals, pair)
        pairs.append(kind(score, shifted, pair, e, delta))
    if stratum not in residuals.layout.unions:
        return pairs[0]
    e = _total(pair.e for pair in pairs)
    delta = _total(pair.delta for pair in pairs)
    return UnionScore(score, shifted, stratum, e, delta, pairs)


def _total(parts: Iterable[Array]) -> Array:
    return reduce(np.add, parts)


def _by_kind(assumptions: Iterable[Assumption]) -> dict[type, Any]:
    """Return the assumptions by their kind."""
    found: dict[type, Any] = {}
    for assumption in assumptions:
        kind = next((kind for kind in _KINDS if isinstance(assumption, kind)), None)
        if kind is None:
            raise WrongTypeError(
                "An assumption must be an instance such as MeanRatio(eps1=1.1) or DefierRatio(0.2), not "
                f"{assumption!r}."
            )
        if kind in found:
            raise RefusalError(
                f"Give at most one {_KINDS[kind]}, not both {found[kind]!r} and {assumption!r}.", "conflicting_settings"
            )
        found[kind] = assumption
    return found
