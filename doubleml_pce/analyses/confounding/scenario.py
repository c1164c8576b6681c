"""Bounds for an omitted confounder of Z, in the terms of DoubleML's sensitivity analysis."""

from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from doubleml_pce._stored import Stored
from doubleml_pce._upstream import aggregate, sensitivity_text
from doubleml_pce.analyses.base import ONLY_BINARY_S, ONLY_DEFAULT_ASSUMPTIONS, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import check_level
from doubleml_pce.results.intervals.robust import Noise
from doubleml_pce.results.intervals.wald import Normal, Wald
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.confounding import pseudo_residual, representer_squares, share_residual
from doubleml_pce.scores.residuals import Residuals

UNBOUNDED = Symptom("unbounded", "Confounder could erase a stratum", quotes_rows=False)

_SIDES = {"lower": -1, "upper": 1}
_ALMOST_ONE = 1 - 1e-12
_CONFOUNDED_RESPONSE = "A confounder could also decide who is seen, which its bound ignores."
REFUSED = {
    **ONLY_BINARY_S,
    "attrition": _CONFOUNDED_RESPONSE,
    "censoring": _CONFOUNDED_RESPONSE,
    "arms": "Fit the control and one treatment.",
    "balance_ipw": "Its bound is for the weights of a propensity. Fit without balance_ipw.",
    "unions": "Its bound is for single strata: fit without strata=.",
    **ONLY_DEFAULT_ASSUMPTIONS,
}


@dataclass(frozen=True, eq=False)
class BiasMoments(Stored):
    """All that one stratum's bounds depend on, with a last axis for the repetitions.

    The six means are those of the score at the estimate, the share, the representer's square, and the three products
    of the pseudo-outcome's and the share's residuals.
    """

    coef: Array
    means: Array
    covariance: Array
    df: float
    #: The rule of the stratum's effect, as far as it concerns events.
    rule: Wald

    @classmethod
    def of(cls, fit: Fit, stratum: str, worst_case: bool, rule: Wald) -> "BiasMoments":
        """Reduce the rows."""
        sample = fit.sample
        units = fit.units(stratum)
        found = []
        for score in fit.scores(stratum):
            numerator = score.phi(1) - score.phi(0)
            coef = sample.mean(numerator) / sample.mean(score.delta)
            pseudo = pseudo_residual(score, coef, worst_case)
            share = share_residual(score)
            squares = representer(fit, score.residuals)
            columns = [numerator - coef * score.delta, score.delta, squares, pseudo**2, pseudo * share, share**2]
            means = [sample.mean(column) for column in columns]
            centred = [column - mean for column, mean in zip(columns, means, strict=True)]
            influence = np.array([units.influence(column) for column in centred])
            found.append((coef, means, influence @ influence.T / units.count**2))
        coefs, all_means, covariances = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
        return cls(coefs, all_means, covariances, float(units.df), rule)

    def bound(self, side: int, strength: Array) -> tuple[Array, Array]:
        """Return a bound and its standard error at each strength. The latter is 0 where the former is infinite."""
        bound, error, _ = self._solved(side, strength)
        return bound, error

    def _solved(self, side: int, strength: Array) -> tuple[Array, Array, Noise]:
        """Return the same, and the noise of what is left of the share to divide by."""
        _, share, nu2, a, b, c = self.means
        k = np.asarray(strength, dtype=float)[..., None] * np.sqrt(nu2)
        bounded = share > k * np.sqrt(c)
        with np.errstate(all="ignore"):
            # The bound lies h from the estimate, where h * share = side * k * sigma(h).
            lead = share**2 - k**2 * c
            h = k * (side * np.sqrt((k * b) ** 2 + lead * a) - k * b) / lead
            sigma = np.sqrt(np.maximum(a - 2 * h * b + h * h * c, 0))
            slope = np.where(sigma > 0, side * k / (2 * sigma), 0.0)
            loadings = np.array([np.ones_like(h), -h, slope * sigma**2 / nu2, slope, -2 * h * slope, h * h * slope])
            divisor = share - 2 * slope * (h * c - b)
            loadings /= divisor
            error = np.sqrt(np.maximum(np.einsum("i...k,ijk,j...k->...k", loadings, self.covariance, loadings), 0))
            covariance = np.einsum("i...k,ik->...k", loadings, self.covariance[:, 1])
            noise = Noise.of(np.where(bounded, divisor, 0.0), np.where(bounded, covariance, 0.0), self.covariance[1, 1])
        return np.where(bounded, self.coef + h, side * np.inf), np.where(bounded, error, 0.0), noise

    def reach(self, side: int, strength: Array, level: float | None) -> Array:
        """Return the median bound or, with a level, the one-sided confidence bound beyond it."""
        bound, error, noise = self._solved(side, strength)
        if level is not None:
            values, errors, *of_share = (array.reshape(-1, len(self.coef)) for array in (bound, error, *noise))
            normal = Normal(values, errors, np.full(len(values), self.df))
            usual = self.rule.select(np.zeros(len(values), dtype=int), 1).ends(normal, 1 - level)
            ends = Noise(*of_share).ends(normal, usual, 1 - level)[int(side > 0)]
            bound = np.where(np.isinf(bound), bound, ends.reshape(bound.shape))
        return np.median(bound, axis=-1)

    def side_of(self, null: float) -> int:
        """Return the side on which the null lies."""
        return 1 if null > np.median(self.coef) else -1

    def robustness(self, null: float, rho: float, level: float | None) -> float:
        """Return the least cf_y = cf_d at which the bounds, or the confidence bounds, hold the null."""
        side = self.side_of(null)

        def distance(cf: float) -> float:
            # A bound can be infinite, which the search could not use.
            return float(np.arctan(side * (self.reach(side, strength_of(cf, cf, rho), level) - null)))

        if distance(0.0) >= 0:
            return 0.0
        return 1.0 if distance(_ALMOST_ONE) < 0 else brentq(distance, 0.0, _ALMOST_ONE, xtol=1e-14)


def representer(fit: Fit, residuals: Residuals) -> Array:
    """Return values whose mean is nu squared: the debiased ones, unless their mean is not positive."""
    debiased, plain = representer_squares(residuals)
    return debiased if fit.sample.mean(debiased) > 0 else plain


def strength_of(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """Return the one number through which a scenario enters the bounds."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


class Scenario(Stored):
    """The last call of ``sensitivity_analysis``. ``params`` is DoubleML's dict."""

    def __init__(
        self, fit: Fit, cf_y: float, cf_d: float, rho: float, level: float, null: ArrayLike, worst_case: bool
    ) -> None:
        cf_y = _check_part(cf_y, "cf_y")
        cf_d = _check_part(cf_d, "cf_d")
        rho = check_rho(rho)
        level = check_level(level)
        nulls = check_nulls(null, len(fit.strata))
        if not isinstance(worst_case, bool):
            raise WrongTypeError(f"worst_case must be True or False, but is {worst_case!r}.")
        self.strata = list(fit.strata)
        found = effects(fit)
        self.moments = [BiasMoments.of(fit, stratum, worst_case, found[stratum]._rule.usual) for stratum in fit.strata]
        self.params = self._bounds(strength_of(cf_y, cf_d, rho), level)
        self.params["rv"] = self._robustness_values(nulls, rho, None)
        self.params["rva"] = self._robustness_values(nulls, rho, level)
        self.params["input"] = {
            "cf_y": cf_y,
            "cf_d": cf_d,
            "rho": rho,
            "level": level,
            "null_hypothesis": nulls,
            "worst_case": worst_case,
        }
        units = [fit.units(stratum) for stratum in fit.strata]
        self.notes = tuple(
            self._unbounded_warnings() + share_warnings(fit) + dominance_warnings(stratum_index(fit.strata), units)
        )

    def _bounds(self, strength: Array, level: float) -> dict[str, Any]:
        """Return the bounds, their standard errors and the confidence bounds, each by side."""
        params: dict[str, Any] = {"theta": {}, "se": {}, "ci": {}}
        for end, side in _SIDES.items():
            with np.errstate(invalid="ignore"):
                bounds, errors = np.stack([moments.bound(side, strength) for moments in self.moments], axis=1)
                theta, error = aggregate(bounds, errors)
            params["theta"][end] = theta
            params["se"][end] = np.where(np.isfinite(error), error, np.nan)
            params["ci"][end] = np.array([moments.reach(side, strength, level) for moments in self.moments])
        return params

    def _robustness_values(self, nulls: Array, rho: float, level: float | None) -> Array:
        pairs = zip(self.moments, nulls, strict=True)
        return np.array([moments.robustness(null, rho, level) for moments, null in pairs])

    def _unbounded_warnings(self) -> list[Note]:
        unbounded = list(compress(self.strata, np.isinf(self.params["theta"]["upper"])))
        if not unbounded:
            return []
        detail = (
            f"a confounder of this strength could account for the whole share of {' and '.join(unbounded)}, so nothing "
            "bounds their effect. Report the robustness value."
        )
        return [UNBOUNDED(detail, concerns=unbounded)]

    def summary(self) -> str:
        """Return DoubleML's text, followed by what it has no place for."""
        coef = np.array([np.median(moments.coef) for moments in self.moments])
        paragraphs = [sensitivity_text(self.params, coef, self.strata)]
        if not self.params["input"]["worst_case"]:
            paragraphs.append("These bounds assume that the confounder leaves each stratum's part of its cells alone.")
        return "\n\n".join([*paragraphs, *self.notes])


@analysis(refuses=REFUSED)
def sensitivity_analysis(fit: Fit, *scenario: Any) -> Scenario:
    """Bound the effects under a confounder of a given strength. The arguments are those of :class:`Scenario`."""
    return Scenario(fit, *scenario)


def _check_part(value: float, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise RefusalError(
            f"{name} must be a number from 0 up to, but not including, 1, but is {value!r}.", "bad_argument"
        )
    return float(value)


def check_rho(rho: float) -> float:
    """Return rho, after checking it."""
    if not isinstance(rho, Real) or not abs(float(rho)) <= 1:
        raise RefusalError(f"rho must be a number from -1 to 1, but is {rho!r}.", "bad_argument")
    return float(rho)


def check_nulls(null: ArrayLike, count: int) -> Array:
    """Return one null hypothesis for each stratum."""
    values = np.asarray(null)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise RefusalError(
            f"null_hypothesis must be a number, or one for each of the {count} strata, but is {null!r}.", "bad_argument"
        )
    return np.full(count, values, dtype=float)
