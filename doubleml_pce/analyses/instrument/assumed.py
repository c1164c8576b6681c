"""Show the effects that the exclusion restriction fixes as exactly what was assumed."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence, SparseInfluence
from doubleml_pce.results.intervals.restricted import Restricted

Result = TypeVar("Result", bound=Estimates)

#: Relative to the direct effects, anything smaller is rounding.
_ROUNDING = 1e-10


def restricted(fit: Fit, result: Result, assumed: Array | None = None) -> Result:
    """Return one comparison's estimates as the exclusion restriction leaves them, or unchanged if it is not assumed.

    Call this last, since a later rule for the intervals would undo it. ``assumed`` has the value of each estimate on
    the scale of its test, and NaN where it is estimated. By default it suits effects and differences of curves.
    """
    if not fit.direct_effects:
        return result
    strata = result.index.get_level_values("stratum")
    compares_arms = result._estimand.compares_arms
    # A mean that is a difference between cells is no frequency of events, and neither is a direct effect.
    is_no_frequency = strata.isin(list(filter(fit.is_restricted if compares_arms else fit.is_instrumented, fit.strata)))
    rule = result._rule.without_events(is_no_frequency)
    if not compares_arms:
        return result._ruled(rule)

    if assumed is None:
        assumed = _assumed_effects(fit, result)
    is_assumed = ~np.isnan(assumed)
    values = np.where(is_assumed[:, None], assumed[:, None], result._framework.all_thetas)
    exact = Estimates(result.index, values, _without(result._influence, is_assumed), result._estimand)
    rule = Restricted.of(rule.combine(sparse.diags_array(1.0 * ~is_assumed)), is_assumed, np.full(values.shape, np.nan))
    return result._with(_framework=exact._framework, _influence=exact._influence, _rule=rule)


def _assumed_effects(fit: Fit, result: Estimates) -> Array:
    """Return the value of each effect that is assumed, and NaN for the others."""
    strata = result.index.get_level_values("stratum")
    assumed = np.full(len(result), np.nan)
    for stratum in filter(fit.is_assumed, fit.strata):
        effects = _direct_effects(fit, stratum)[fit.sample.rows()]
        rows = strata == stratum
        if result._estimand.is_logged and effects.any():
            # A ratio then depends on the mean under control, which is estimated.
            continue
        if np.ptp(effects) == 0:
            assumed[rows] = effects[0]
        else:
            # An average of effects that vary is an estimate, but not in a group whose rows all have the same.
            rows &= result.se <= _ROUNDING * np.abs(effects).max()
            assumed[rows] = _rounded(result.coef[rows])
    return assumed


def assumed_coefficients(fit: Fit, basis: Array) -> Array:
    """Return a projection's coefficients by (stratum, term) where the basis spans a direct effect, and else NaN."""
    assumed = np.full((len(fit.strata), basis.shape[1]), np.nan)
    counted = fit.sample.rows()
    for position, stratum in enumerate(fit.strata):
        if not fit.is_assumed(stratum):
            continue
        effects = _direct_effects(fit, stratum)[counted]
        scales = np.abs(basis[counted]).max(axis=0)
        scaled = basis[counted] / scales
        coefficients = np.linalg.lstsq(scaled, effects, rcond=None)[0]
        rounding = _ROUNDING * np.abs(effects).max()
        if np.abs(scaled @ coefficients - effects).max() <= rounding:
            assumed[position] = _rounded(np.where(np.abs(coefficients) <= rounding, 0.0, coefficients / scales))
    return assumed.ravel()


def _direct_effects(fit: Fit, stratum: str) -> Array:
    """Return each row's direct effect in a stratum whose effect is assumed."""
    [pair] = fit.layout.pairs(stratum)
    return np.broadcast_to(np.asarray(fit.direct_effects[pair], dtype=float), len(fit.sample))


def _rounded(values: Array) -> list[float]:
    """Take off the last digits, in which a computed value may differ from the one that the user gave."""
    return [float(f"{value:.11g}") for value in values]


def _without(influence: Influence, marked: Array) -> Influence:
    """Return the influence values with those of the marked estimates set to zero."""
    kept = 1.0 * ~marked
    if influence.loadings is not None:
        return replace(influence, loadings=influence.loadings * kept[:, None])
    if isinstance(influence, SparseInfluence):
        return replace(influence, values=[sparse.csr_array(sparse.diags_array(kept) @ by) for by in influence.values])
    return replace(influence, values=influence.values * kept[:, None])
