"""Effects and their standard errors over a grid of an assumption's parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.analysis.assumptions import rescored
from doubleml_pce.analysis.effects import effect_parts
from doubleml_pce.inference.record import Fit
from doubleml_pce.inference.units import Units, cross_products, quantile, ratio
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import OutcomeModel
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import STRATA


@dataclass(frozen=True, eq=False)
class Surface:
    """One stratum's results: an axis for each parameter, then one for the repetitions. NaN where it does not exist."""

    df: float
    all_coef: Array
    all_se: Array
    all_share: Array

    @property
    def coef(self) -> Array:
        """The estimates."""
        return np.median(self.all_coef, axis=-1)

    def bound(self, side: float, level: float = 0.95) -> Array:
        """Return the lower (``side`` -1) or upper (1) ends of the intervals."""
        return np.median(self.all_coef + side * quantile((1 + level) / 2, self.df) * self.all_se, axis=-1)


def surfaces(fit: Fit, model: Assumption, axes: dict[str, Array]) -> dict[str, Surface]:
    """Vary the parameters in ``axes``. ``model`` gives the kind, and the values of the other parameters."""
    if isinstance(model, OutcomeModel):
        return _over_outcome_model(fit, model, axes)
    [(name, values)] = axes.items()
    results = np.full((3, len(STRATA), len(values), fit.n_rep), np.nan)
    fits = [rescored(fit, replace(model, **{name: float(value)})) for value in values]
    units = {u: fit.units(u) for u in dict.fromkeys(stratum for other in fits for stratum in other.strata)}
    for rep in range(fit.n_rep):
        inputs = fit.inputs(rep)
        for point, other in enumerate(fits):
            for stratum in other.strata:
                numerator, delta = effect_parts(other, inputs, stratum)
                coef, influence = ratio(fit.sample, numerator, delta)
                error = units[stratum].standard_error(influence)
                results[:, list(STRATA).index(stratum), point, rep] = coef, error, fit.sample.mean(delta)
    return {u: Surface(units[u].df, *results[:, list(STRATA).index(u)]) for u in units}


def _over_outcome_model(fit: Fit, model: OutcomeModel, axes: dict[str, Array]) -> dict[str, Surface]:
    """Use that each arm's score depends on one parameter: a grid needs the sums and products of its margins only."""
    base = rescored(fit, replace(model, **dict.fromkeys(axes, model.neutral)))
    names = [model.parameter(arm)[0] for arm in (1, 0)]
    values = [axes.get(name, np.array([model.neutral])) for name in names]
    first, second = np.arange(len(values[0]))[:, None], len(values[0]) + np.arange(len(values[1]))[None, :]
    results = np.empty((len(base.strata), 3, len(values[0]), len(values[1]), fit.n_rep))
    units = [base.units(stratum) for stratum in base.strata]
    for rep in range(fit.n_rep):
        coefs, sums, grams = _moments(base, rep, values, units)
        for position, (stratum, gram) in enumerate(zip(base.strata, grams, strict=True)):
            residual = first.size + second.size + 2 * position
            delta, signs = residual + 1, [base.score.shift_sign(stratum, 1), -base.score.shift_sign(stratum, 0)]
            change = (signs[0] * sums[first] + signs[1] * sums[second]) / sums[delta]
            terms: list[tuple[Any, Any]] = [(residual, 1), (first, signs[0]), (second, signs[1]), (delta, -change)]
            variance = sum(a * b * gram[i, j] for i, a in terms for j, b in terms)
            results[position, 0, ..., rep] = coefs[position] + change
            results[position, 1, ..., rep] = np.sqrt(np.maximum(variance, 0)) / abs(sums[delta])
            results[position, 2, ..., rep] = sums[delta] / len(fit.sample)
    shape = [len(axes[name]) for name in names if name in axes]
    return {
        stratum: Surface(each.df, *own.reshape(3, *shape, fit.n_rep))
        for stratum, own, each in zip(base.strata, results, units, strict=True)
    }


def _on_rows(score: PCEScore, rows: Array | slice) -> PCEScore:
    return score.map_rows(lambda value, _: value[rows])


def _moments(fit: Fit, rep: int, values: list[Array], units: list[Units]) -> tuple[list[float], Array, Array]:
    """Return the effects, and the sums and each stratum's cross products of these rows: each arm's shifts, then
    each stratum's score and delta."""
    sample, inputs, coefs, fixed = fit.sample, fit.inputs(rep), [], []
    for stratum in fit.strata:
        numerator, delta = effect_parts(fit, inputs, stratum)
        coefs.append(sample.mean(numerator) / sample.mean(delta))
        fixed += [numerator - coefs[-1] * delta, delta]
    size = len(values[0]) + len(values[1]) + len(fixed)

    def columns(rows: Array | slice) -> Array:
        part, score = inputs.take(rows), _on_rows(fit.score, rows)
        block = np.zeros((size, len(part.z)))
        block[size - len(fixed) :] = [column[rows] for column in fixed]
        for arm, offset, own in ((1, 0, values[0]), (0, len(values[0]), values[1])):
            if any(score.shift_sign(stratum, arm) for stratum in fit.strata):
                shift = score.shift(part, arm)
                for position in np.flatnonzero(own != score.outcome_model.neutral):
                    block[offset + position] = shift(own[position])
        return block

    return coefs, *cross_products(units, columns)
