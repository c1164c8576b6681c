"""Effects and their standard errors over a grid of an assumption's parameters."""

from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.effects.probabilities import mean_rule
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.binomial import ENOUGH_FOR_A_BAND, Binomial
from doubleml_pce.results.intervals.joining import joined_rule
from doubleml_pce.results.intervals.robust import Noise
from doubleml_pce.results.intervals.wald import WALD, Normal, Wald
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.cross_products import cross_products
from doubleml_pce.scores.assumption import ArmModel, Assumption

#: The cross products grow with the square of the number of strata that are taken together.
_STRATA_AT_ONCE = 4
#: So many of a surface's fields are arrays.
_N_ARRAYS = 5


@dataclass(frozen=True, eq=False)
class Surface:
    """One stratum's results: an axis for each parameter, then one for the repetitions. NaN where it does not exist."""

    df: float
    #: The rule for the points in a row, as far as it concerns events.
    rule: Wald
    all_coef: Array
    all_se: Array
    all_share: Array
    #: The share's covariance with the estimate, and its variance.
    covariance: Array
    share_variance: Array

    @property
    def coef(self) -> Array:
        """The estimates."""
        return np.median(self.all_coef, axis=-1)

    def bound(self, side: float, level: float = 0.95) -> Array:
        """Return the lower (``side`` -1) or upper (1) ends of the intervals."""
        arrays = (self.all_coef, self.all_se, self.all_share, self.covariance, self.share_variance)
        coef, errors, *of_share = (array.reshape(-1, array.shape[-1]) for array in arrays)
        normal = Normal(coef, errors, np.full(len(coef), self.df))
        tail = (1 - level) / 2
        ends = Noise.of(*of_share).ends(normal, self.rule.ends(normal, tail), tail)
        return np.median(ends[int(side > 0)], axis=-1).reshape(self.all_coef.shape[:-1])


def _arms_in_order(model: ArmModel, fit: Fit) -> tuple[int, int]:
    """Return the arms of a model's two parameters, in the order in which the model has those."""
    first, _ = model.parameters
    return (1, 0) if model.parameter(1, fit.score.strata_model.step)[0] == first else (0, 1)


def in_order_of(axes: dict[str, Array], by_arms: Array, model: ArmModel, fit: Fit) -> Array:
    """Return an array that begins with an axis for arm 1 and one for arm 0, with one for each varied parameter."""
    ordered = by_arms if _arms_in_order(model, fit) == (1, 0) else by_arms.swapaxes(0, 1)
    return ordered.reshape(*map(len, axes.values()), *by_arms.shape[2:])


def _has_few_events(fit: Fit) -> bool:
    """Say whether any departure might leave a mean with too few events. If not, the points need no rule for that."""
    rule = mean_rule(fit)
    return isinstance(rule, Binomial) and bool((rule.proportions.events < ENOUGH_FOR_A_BAND).any())


def _rule_at(fits: list[Fit], rules: list[Wald], stratum: str, weights: list[float]) -> Wald:
    """Return the rule for a stratum's two means, added with some weights, in each of the records."""
    rows = [np.kron([[own == stratum for own in fit.strata]], weights) for fit in fits]
    combined = [rule.combine(row) for rule, row in zip(rules, rows, strict=True)]
    return joined_rule(combined, [1] * len(fits), fits[0].n_rep)


def surfaces(fit: Fit, model: Assumption, axes: dict[str, Array], only: str | None = None) -> dict[str, Surface]:
    """Vary the parameters in ``axes``, for all strata or one. ``model`` gives the kind and the other parameters."""
    if not isinstance(model, ArmModel):
        return _point_by_point(fit, model, axes, only)
    neutral = rescored(fit, replace(model, **dict.fromkeys(axes, model.neutral)))
    strata = [stratum for stratum in neutral.strata if only in (None, stratum)]
    found: dict[str, Surface] = {}
    for start in range(0, len(strata), _STRATA_AT_ONCE):
        found |= _ArmGrid(neutral, model, axes, strata[start : start + _STRATA_AT_ONCE]).surfaces()
    return found


def _point_by_point(fit: Fit, model: Assumption, axes: dict[str, Array], only: str | None) -> dict[str, Surface]:
    """Score the fit anew at each value of a strata model's single parameter."""
    [(name, values)] = axes.items()
    fits = [rescored(fit, replace(model, **{name: float(value)})) for value in values]
    strata = dict.fromkeys(chain.from_iterable(at_point.strata for at_point in fits))
    units = {stratum: fit.units(stratum) for stratum in strata if only in (None, stratum)}
    results = {stratum: np.full((_N_ARRAYS, len(values), fit.n_rep), np.nan) for stratum in units}
    for rep, residuals in enumerate(fit.repetitions()):
        for point, at_point in enumerate(tracked(fits, len(fits), "Grid")):
            for stratum in filter(units.__contains__, at_point.strata):
                numerator, delta = effect_parts(at_point, residuals, stratum)
                coef, influence = ratio(fit.sample, numerator, delta)
                share = fit.sample.mean(delta)
                errors, of_share = units[stratum].errors(np.array([influence, delta - share]))
                moments = (np.linalg.norm(errors), share, errors @ of_share, of_share @ of_share)
                results[stratum][:, point, rep] = (coef, *moments)
    rules = [mean_rule(at_point) for at_point in fits] if _has_few_events(fit) else []
    return {
        stratum: Surface(units[stratum].df, _rule_at(fits, rules, stratum, [-1, 1]) if rules else WALD, *found)
        for stratum, found in results.items()
    }


class _ArmGrid:
    """A grid over a model that has one parameter for each arm.

    Each arm's score depends on its own parameter alone. So every point's influence values are a sum of four columns:
    the score without a departure, one gain for each arm, and delta. The columns' sums and cross products then give
    the whole grid, at a cost that grows with its sides and not with its area.

    The columns begin with a run of gains, one a value, for each arm and each set of movers whose gain some stratum
    shares or loses. They end with each stratum's score, delta, and delta less its mean.
    """

    def __init__(self, fit: Fit, model: ArmModel, axes: dict[str, Array], strata: list[str]) -> None:
        self.fit = fit
        self.model = model
        self.axes = axes
        self.units = {stratum: fit.units(stratum) for stratum in strata}
        names = {arm: model.parameter(arm, fit.score.strata_model.step)[0] for arm in (1, 0)}
        self.values = {arm: axes.get(name, np.array([model.neutral])) for arm, name in names.items()}
        #: By (stratum, arm), the sign of the gain and the movers that it belongs to.
        self.moves: dict[tuple[str, int], tuple[int, tuple[str, ...]]] = {}
        #: By (arm, movers), the first column of the run.
        self.starts: dict[tuple[int, tuple[str, ...]], int] = {}
        self.n_gains = 0
        for stratum, arm in product(strata, (1, 0)):
            sign, movers = fit.score.moved_by(model, fit.layout, stratum, arm)
            self.moves[stratum, arm] = (sign, movers)
            if (arm, movers) not in self.starts:
                self.starts[arm, movers] = self.n_gains
                self.n_gains += len(self.values[arm])

    def surfaces(self) -> dict[str, Surface]:
        """Return each stratum's results."""
        n_rep = self.fit.n_rep
        results = {
            stratum: np.empty((_N_ARRAYS, len(self.values[1]), len(self.values[0]), n_rep)) for stratum in self.units
        }
        for rep in tracked(range(n_rep), n_rep, "Grid"):
            coefs, sums, grams = self._moments(rep)
            for position, stratum in enumerate(self.units):
                change, *moments = self._departures(stratum, position, sums, grams[position])
                results[stratum][..., rep] = np.broadcast_arrays(coefs[position] + change, *moments)
        rules = self._rules()
        found = {}
        for stratum, units in self.units.items():
            arrays = [in_order_of(self.axes, array, self.model, self.fit) for array in results[stratum]]
            rule = WALD if self.fit.is_restricted(stratum) else rules[stratum]
            found[stratum] = self._exact_if_assumed(stratum, Surface(units.df, rule, *arrays))
        return found

    def _exact_if_assumed(self, stratum: str, surface: Surface) -> Surface:
        """Return the surface of a constant direct effect as exactly that, without an error."""
        if not self.fit.is_assumed(stratum):
            return surface
        [pair] = self.fit.layout.pairs(stratum)
        if pair in self.axes:
            effects = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))[pair]
        elif np.ptp(self.fit.direct_effects[pair]) == 0:
            effects = np.max(self.fit.direct_effects[pair])
        else:
            return surface
        zeros = np.zeros_like(surface.all_se)
        return Surface(surface.df, WALD, effects[..., None] + zeros, zeros, zeros + 1, zeros, zeros)

    def _rules(self) -> dict[str, Wald]:
        """Return each stratum's rule. A point has the treated mean of its row, and the control's of its column."""
        if not _has_few_events(self.fit):
            return dict.fromkeys(self.units, WALD)
        fits = {arm: self._along(arm) for arm in (1, 0)}
        of_means = {arm: list(map(mean_rule, fits[arm])) for arm in (1, 0)}
        lengths = [len(fits[arm]) for arm in (1, 0)]
        # Where one record stands for all values of a parameter, they all point to it.
        treated, control = (np.arange(len(self.values[arm])) % len(fits[arm]) for arm in (1, 0))
        identity = sparse.eye_array(sum(lengths), format="csr")
        points = identity[np.repeat(treated, len(control))] - identity[lengths[0] + np.tile(control, len(treated))]
        if _arms_in_order(self.model, self.fit) == (0, 1):
            points = points[np.arange(points.shape[0]).reshape(len(treated), len(control)).T.ravel()]
        rules = {}
        for stratum in self.units:
            by_arm = [_rule_at(fits[arm], of_means[arm], stratum, [1 - arm, arm]) for arm in (1, 0)]
            rules[stratum] = joined_rule(by_arm, lengths, self.fit.n_rep).combine(points)
        return rules

    def _along(self, arm: int) -> list[Fit]:
        """Return the record at each value of an arm's parameter. A shift changes no event, so then one record does."""
        name, _ = self.model.parameter(arm)
        if not self.model.multiplicative or name not in self.axes:
            return [self.fit]
        fit = self.fit
        models = (replace(self.model, **{name: value}) for value in self.values[arm])
        return [fit.rescored(fit.score.replace(model), fit.design) for model in models]

    def _run(self, stratum: str, arm: int) -> tuple[int, Array]:
        """Return the sign with which a stratum's total in an arm gets a run of gains, and the run's columns."""
        sign, movers = self.moves[stratum, arm]
        return sign, self.starts[arm, movers] + np.arange(len(self.values[arm]))

    def _departures(self, stratum: str, position: int, sums: Array, gram: Array) -> list[Array]:
        """Return the change of a stratum's effect at every point, and then the other arrays of its surface."""
        treated_sign, treated_run = self._run(stratum, 1)
        control_sign, control_run = self._run(stratum, 0)
        treated = treated_run[:, None]
        control = control_run[None, :]
        score = self.n_gains + 3 * position
        delta = score + 1
        centred = score + 2
        change = (treated_sign * sums[treated] - control_sign * sums[control]) / sums[delta]
        # The four columns, each with its coefficient.
        terms: list[tuple[Any, Any]] = [(score, 1), (treated, treated_sign), (control, -control_sign), (delta, -change)]
        variance = sum(a * b * gram[i, j] for (i, a), (j, b) in product(terms, terms))
        error = np.sqrt(np.maximum(variance, 0)) / abs(sums[delta])
        n = len(self.fit.sample)
        covariance = sum(a * gram[i, centred] for i, a in terms) / (n * sums[delta])
        return [change, error, sums[delta] / n, covariance, gram[centred, centred] / n**2]

    def _moments(self, rep: int) -> tuple[list[float], Array, Array]:
        """Return the effects without a departure, the columns' sums, and their cross products for each stratum."""
        fit = self.fit
        residuals = fit.residuals(rep)
        coefs = []
        last_columns = []
        for stratum in self.units:
            numerator, delta = effect_parts(fit, residuals, stratum)
            coef = fit.sample.mean(numerator) / fit.sample.mean(delta)
            coefs.append(coef)
            last_columns += [numerator - coef * delta, delta, delta - fit.sample.mean(delta)]

        def columns(rows: Array | slice) -> Array:
            part = residuals.take(rows)
            block = np.zeros((self.n_gains + len(last_columns), len(part.z)))
            block[self.n_gains :] = [column[rows] for column in last_columns]
            score = fit.score.take(rows)
            model = self.model.map_rows(lambda value, _: value[rows])
            for (arm, movers), start in self.starts.items():
                if movers:
                    gain = score.gain(model, part, movers, arm)
                    for position in np.flatnonzero(self.values[arm] != model.neutral):
                        block[start + position] = gain(self.values[arm][position])
            return block

        return coefs, *cross_products(list(self.units.values()), columns)
