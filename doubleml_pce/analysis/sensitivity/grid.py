"""Effects and their standard errors over a grid of an assumption's parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from doubleml_pce._progress import tracked
from doubleml_pce._types import Array
from doubleml_pce.analysis.effects.scales import effect_parts
from doubleml_pce.analysis.sensitivity.assumptions import rescored
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.units import Units, cross_products, quantile, ratio
from doubleml_pce.scores.assumption import ArmModel, Assumption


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


def surfaces(fit: Fit, model: Assumption, axes: dict[str, Array], only: str | None = None) -> dict[str, Surface]:
    """Vary the parameters in ``axes``, for all strata or one. ``model`` gives the kind and the other parameters."""
    if isinstance(model, ArmModel):
        base = rescored(fit, replace(model, **dict.fromkeys(axes, model.neutral)))
        strata = [u for u in base.strata if only in (None, u)]
        # The cross products grow with the square of the strata that are taken together.
        parts = (_by_arm(base, model, axes, strata[start : start + 4]) for start in range(0, len(strata), 4))
        return {stratum: surface for part in parts for stratum, surface in part.items()}
    [(name, values)] = axes.items()
    fits = [rescored(fit, replace(model, **{name: float(value)})) for value in values]
    units = {
        u: fit.units(u)
        for u in dict.fromkeys(stratum for other in fits for stratum in other.strata)
        if only in (None, u)
    }
    results = {stratum: np.full((3, len(values), fit.n_rep), np.nan) for stratum in units}
    for rep, residuals in enumerate(fit.repetitions()):
        for point, other in enumerate(tracked(fits, len(fits), "Grid")):
            for stratum in (u for u in other.strata if u in units):
                numerator, delta = effect_parts(other, residuals, stratum)
                coef, influence = ratio(fit.sample, numerator, delta)
                error = units[stratum].standard_error(influence)
                results[stratum][:, point, rep] = coef, error, fit.sample.mean(delta)
    return {u: Surface(units[u].df, *results[u]) for u in units}


def _by_arm(base: Fit, model: ArmModel, axes: dict[str, Array], strata: list[str]) -> dict[str, Surface]:
    """Use that each arm's score depends on one parameter: a grid needs the sums and products of its margins only."""
    names = [model.parameter(arm)[0] for arm in (1, 0)]
    values = [axes.get(name, np.array([model.neutral])) for name in names]
    shifted = {(u, arm): base.score.moved_by(model, base.layout, u, arm) for u in strata for arm in (1, 0)}
    # Each arm has a run of columns, one a value, for each set of strata whose gain some stratum shares or loses.
    runs = {(arm, movers): values[1 - arm] for (_, arm), (_, movers) in shifted.items()}
    starts = dict(zip(runs, np.cumsum([0, *map(len, runs.values())]), strict=False))
    results = np.empty((len(strata), 3, len(values[0]), len(values[1]), base.n_rep))
    units = [base.units(stratum) for stratum in strata]
    for rep in tracked(range(base.n_rep), base.n_rep, "Grid"):
        coefs, sums, grams = _moments(base, model, rep, runs, dict(zip(strata, units, strict=True)))
        for position, (stratum, gram) in enumerate(zip(strata, grams, strict=True)):
            (treated, above), (control, below) = shifted[stratum, 1], shifted[stratum, 0]
            first = starts[1, above] + np.arange(len(values[0]))[:, None]
            second = starts[0, below] + np.arange(len(values[1]))[None, :]
            residual = sum(map(len, runs.values())) + 2 * position
            delta, signs = residual + 1, [treated, -control]
            change = (signs[0] * sums[first] + signs[1] * sums[second]) / sums[delta]
            terms: list[tuple[Any, Any]] = [(residual, 1), (first, signs[0]), (second, signs[1]), (delta, -change)]
            variance = sum(a * b * gram[i, j] for i, a in terms for j, b in terms)
            results[position, 0, ..., rep] = coefs[position] + change
            results[position, 1, ..., rep] = np.sqrt(np.maximum(variance, 0)) / abs(sums[delta])
            results[position, 2, ..., rep] = sums[delta] / len(base.sample)
    shape = [len(axes[name]) for name in names if name in axes]
    return {
        stratum: Surface(each.df, *own.reshape(3, *shape, base.n_rep))
        for stratum, own, each in zip(strata, results, units, strict=True)
    }


def _moments(
    fit: Fit, model: ArmModel, rep: int, runs: dict[tuple[int, tuple[str, ...]], Array], units: dict[str, Units]
) -> tuple[list[float], Array, Array]:
    """Return the effects, and the sums and each stratum's cross products of these rows: the runs of shifts, then
    each stratum's score and delta."""
    sample, residuals, coefs, fixed = fit.sample, fit.residuals(rep), [], []
    for stratum in units:
        numerator, delta = effect_parts(fit, residuals, stratum)
        coefs.append(sample.mean(numerator) / sample.mean(delta))
        fixed += [numerator - coefs[-1] * delta, delta]
    size = sum(map(len, runs.values())) + len(fixed)

    def columns(rows: Array | slice) -> Array:
        part, score = residuals.take(rows), fit.score.take(rows)
        block = np.zeros((size, len(part.z)))
        block[size - len(fixed) :] = [column[rows] for column in fixed]
        offset = 0
        for (arm, movers), own in runs.items():
            if movers:
                shift = score.gain(model.map_rows(lambda value, _: value[rows]), part, movers, arm)
                for position in np.flatnonzero(own != model.neutral):
                    block[offset + position] = shift(own[position])
            offset += len(own)
        return block

    return coefs, *cross_products(list(units.values()), columns)
