"""Bounds for an omitted confounder of Z, in the terms of DoubleML's sensitivity analysis."""

from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce._upstream import aggregate, check_benchmarks, contour_plot, sensitivity_text
from doubleml_pce._warnings import Note, Symptom, warn
from doubleml_pce.analysis.checks.small_strata import share_warnings
from doubleml_pce.analysis.support import require_default_assumptions
from doubleml_pce.inference.estimates import check_level
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.units import quantile
from doubleml_pce.scores.confounding import pseudo_residual, representer_squares, share_residual
from doubleml_pce.scores.residuals import Residuals

_SIDES = {"lower": -1, "upper": 1}
_MOST_GRID_SIZE = 2000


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

    @classmethod
    def of(cls, fit: Fit, stratum: str, worst_case: bool) -> "BiasMoments":
        """Reduce the rows."""
        sample, units, found = fit.sample, fit.units(stratum), []
        for own in fit.scores(stratum):
            numerator = own.phi(1) - own.phi(0)
            coef = sample.mean(numerator) / sample.mean(own.delta)
            pseudo, share = pseudo_residual(own, coef, worst_case), share_residual(own)
            squares = representer(fit, own.residuals)
            columns = [numerator - coef * own.delta, own.delta, squares, pseudo**2, pseudo * share, share**2]
            means = [sample.mean(column) for column in columns]
            influence = np.array([units.influence(c - mean) for c, mean in zip(columns, means, strict=True)])
            found.append((coef, means, influence @ influence.T / units.count**2))
        coefs, all_means, covariances = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
        return cls(coefs, all_means, covariances, float(units.df))

    def bound(self, side: int, strength: Any) -> tuple[Array, Array]:
        """Return a bound and its standard error at each strength. The latter is 0 where the former is infinite."""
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
            loadings /= share - 2 * slope * (h * c - b)
            error = np.sqrt(np.maximum(np.einsum("i...k,ijk,j...k->...k", loadings, self.covariance, loadings), 0))
        return np.where(bounded, self.coef + h, side * np.inf), np.where(bounded, error, 0.0)

    def reach(self, side: int, strength: Any, level: float | None) -> Array:
        """Return the median bound or, with a level, the one-sided confidence bound beyond it."""
        bound, error = self.bound(side, strength)
        return np.median(bound if level is None else bound + side * quantile(level, self.df) * error, axis=-1)

    def side_of(self, null: float) -> int:
        """Return the side on which the null lies."""
        return 1 if null > np.median(self.coef) else -1

    def robustness(self, null: float, rho: float, level: float | None) -> float:
        """Return the least cf_y = cf_d at which the bounds, or the confidence bounds, hold the null."""
        side, low, high = self.side_of(null), 0.0, 1.0

        def holds(cf: float) -> bool:
            return bool(side * (self.reach(side, _strength(cf, cf, rho), level) - null) >= 0)

        if holds(0.0):
            return 0.0
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high


def representer(fit: Fit, residuals: Residuals) -> Array:
    """Return values whose mean is nu squared: the debiased ones, unless their mean is not positive."""
    debiased, plain = representer_squares(residuals)
    return debiased if fit.sample.mean(debiased) > 0 else plain


def _strength(cf_y: Any, cf_d: Any, rho: float) -> Array:
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def known_assignment_warnings(fit: Fit) -> list[Note]:
    """Warn that a confounder of Z is no threat where the design fixes its probability."""
    detail = (
        f"the probability of {fit.sample.names.z} is known by design, so nothing confounds it. What remains in doubt "
        "is principal ignorability: see bounds() and sensitivity()."
    )
    return [Symptom.KNOWN_ASSIGNMENT(detail)] * (fit.plan.assignment[0].known is not None)


class Scenario(Stored):
    """The last call of ``sensitivity_analysis``. ``params`` is DoubleML's dict."""

    def __init__(
        self, fit: Fit, cf_y: float, cf_d: float, rho: float, level: float, null: Any, worst_case: bool
    ) -> None:
        require_default_assumptions(fit, "sensitivity_analysis()")
        cf_y, cf_d = _check_part(cf_y, "cf_y"), _check_part(cf_d, "cf_d")
        rho, level, nulls = _check_rho(rho), check_level(level), _check_nulls(null, len(fit.strata))
        if not isinstance(worst_case, bool):
            raise TypeError(f"worst_case must be True or False, but is {worst_case!r}.")
        self.strata, self.moments = list(fit.strata), [BiasMoments.of(fit, u, worst_case) for u in fit.strata]
        strength = _strength(cf_y, cf_d, rho)
        self.params: dict[str, Any] = {"theta": {}, "se": {}, "ci": {}}
        for end, side in _SIDES.items():
            with np.errstate(invalid="ignore"):
                theta, error = aggregate(*np.stack([own.bound(side, strength) for own in self.moments], axis=1))
            self.params["theta"][end], self.params["se"][end] = theta, np.where(np.isfinite(error), error, np.nan)
            self.params["ci"][end] = np.array([own.reach(side, strength, level) for own in self.moments])
        for name, each in (("rv", None), ("rva", level)):
            self.params[name] = np.array(
                [own.robustness(t, rho, each) for own, t in zip(self.moments, nulls, strict=True)]
            )
        given = {"cf_y": cf_y, "cf_d": cf_d, "rho": rho, "level": level, "null_hypothesis": nulls}
        self.params["input"] = given | {"worst_case": worst_case}
        erased = [u for u, end in zip(self.strata, self.params["theta"]["upper"], strict=True) if np.isinf(end)]
        detail = (
            f"a confounder of this strength could account for the whole share of {' and '.join(erased)}, so nothing "
            "bounds their effect. Report the robustness value."
        )
        units = [fit.units(u) for u in fit.strata]
        self.notes = warn(
            known_assignment_warnings(fit)
            + [Symptom.SMALL_STRATUM(detail)] * bool(erased)
            + share_warnings(fit)
            + dominance_warnings(stratum_index(fit.strata), units)
        )

    def summary(self) -> str:
        """Return DoubleML's text, followed by what it has no place for."""
        coef = np.array([np.median(own.coef) for own in self.moments])
        worst = ["Worst case: the confounder may also move each stratum's part of its cells."]
        remarks = worst * self.params["input"]["worst_case"] + list(self.notes)
        return "\n\n".join([sensitivity_text(self.params, coef, self.strata), *remarks])

    def plot(
        self, position: int, value: str, changes: dict[str, Any], benchmarks: Any, ends: Any, size: int, **look: bool
    ) -> Any:
        """Draw DoubleML's contours for one stratum. ``changes`` may replace the scenario's rho, level and null."""
        if not isinstance(position, Integral) or not 0 <= position < len(self.strata):
            raise RefusalError(f"idx_treatment must be a position in {self.strata}, but is {position!r}.")
        if value not in ("theta", "ci"):
            raise RefusalError(f"value must be 'theta' or 'ci', but is {value!r}.")
        if not isinstance(size, Integral) or not 10 <= size <= _MOST_GRID_SIZE:
            raise RefusalError(f"grid_size must be a whole number from 10 to {_MOST_GRID_SIZE:,}, but is {size!r}.")
        if np.shape(ends) != (2,) or not all(0 < end < 1 for end in ends):
            raise RefusalError(f"grid_bounds must be the largest cf_d and cf_y, each between 0 and 1, but is {ends!r}.")
        check_benchmarks(benchmarks)
        given = self.params["input"] | {name: each for name, each in changes.items() if each is not None}
        own, rho, level = self.moments[position], _check_rho(given["rho"]), check_level(given["level"])
        side = own.side_of(_check_nulls(given["null_hypothesis"], len(self.strata))[position])

        def at(cf_y: Any, cf_d: Any) -> Any:
            return own.reach(
                side, _strength(np.asarray(cf_y), np.asarray(cf_d), rho), None if value == "theta" else level
            )

        cf_d, cf_y = (np.linspace(0, end, size) for end in ends)
        values = np.array([at(row, cf_d) for row in cf_y])
        if benchmarks is not None:
            names = [escape(name).replace("$", "&#36;") for name in benchmarks["name"]]
            benchmarks = benchmarks | {"name": names, "value": at(benchmarks["cf_y"], benchmarks["cf_d"])}
        scenario = given["cf_d"], given["cf_y"], float(at(given["cf_y"], given["cf_d"]))
        finite = np.where(np.isfinite(values), values, np.nan)
        figure = contour_plot(cf_d, cf_y, finite, float(at(0, 0)), *scenario, benchmarks=benchmarks, **look)
        what = f"{'Upper' if side > 0 else 'Lower'} {'confidence ' * (value == 'ci')}bound for {self.strata[position]}"
        if np.isinf(values).any() and np.isfinite(values).any():
            # A bound runs off to infinity at that edge, and would leave a single colour for all the rest.
            low, high = np.nanquantile(finite, [0.2, 1] if side < 0 else [0, 0.8])
            figure.update_traces(zmin=low, zmax=high, selector={"type": "contour"})
        return figure.update_layout(title=what + " (blank where unbounded)" * bool(np.isinf(values).any()))


def _check_part(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise RefusalError(f"{name} must be a number from 0 up to, but not including, 1, but is {value!r}.")
    return float(value)


def _check_rho(rho: Any) -> float:
    if not isinstance(rho, Real) or not abs(float(rho)) <= 1:
        raise RefusalError(f"rho must be a number from -1 to 1, but is {rho!r}.")
    return float(rho)


def _check_nulls(null: Any, count: int) -> Array:
    values = np.asarray(null)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise RefusalError(f"null_hypothesis must be a number, or one for each of the {count} strata, but is {null!r}.")
    return np.full(count, values, dtype=float)
