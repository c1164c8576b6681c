"""Standard errors for ``"glm"`` with one fold that allow for the fitting of the working models.

Each learned nuisance adds a term to the influence values: its residual, times the regression on its own design of the
score's derivative in it. The residuals are inflated for their leverage, as in the estimator HC2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from doubleml_pce.analyses.base import ONLY_DISCRETE_S, ONLY_IN_MEMORY, ONLY_ONE_VISIT, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.effects.quantities import Quantity
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.weights.linear_basis import linear_basis, require_linear_basis
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import limits
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.learners import GLMClassifier, GLMRegressor
from doubleml_pce.learners.glm.regression import RIDGE, solve_glm
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.scores.residuals import Residuals

#: Derivatives are taken over this step either way, in standard deviations of the target for a linear model.
_STEP = 1e-6
#: A leverage counts as at most this, so that a row which is fitted exactly has a finite term.
_LARGEST_LEVERAGE = 0.9
_BOOTSTRAP = "For other fits, the refit bootstrap of compare_estimators(n_rep_boot=1000) allows for the fitting."


@dataclass(frozen=True, eq=False)
class _WorkingModel:
    """One set of estimating equations, mean(errors * basis) = 0, and how its predictions enter the score."""

    basis: Array
    #: The target minus the prediction in the training rows, and 0 in the others.
    errors: Array
    trained: Array
    #: The derivative of each row's prediction in its linear predictor.
    slopes: Array
    #: What a penalty adds to the diagonal of the Hessian.
    ridge: Array | float
    step: float
    #: Returns the residuals with all predictions moved by an amount.
    moved: Callable[[float], Residuals]

    def solved(self, weights: Array) -> Array:
        """Return the basis times the inverse of the Hessian."""
        mass = weights * self.trained * self.slopes
        hessian = (self.basis.T * mass) @ self.basis + self.ridge * np.eye(self.basis.shape[1])
        return self.basis @ np.linalg.pinv(hessian, hermitian=True)

    def projected(self, derivatives: Array, weights: Array) -> Array:
        """Return the regression on the basis of the score's derivatives, which are by (estimate, row)."""
        return ((derivatives * weights * self.slopes) @ self.basis) @ self.solved(weights).T

    def differentiate(self, function: Callable[[Residuals], Array]) -> Array:
        """Return the derivative, in each row's prediction, of a function whose last axis is the rows."""
        return (function(self.moved(self.step)) - function(self.moved(-self.step))) / (2 * self.step)

    def terms(self, derivatives: Array, weights: Array, leverage: bool) -> Array:
        """Return what it adds to the influence values, given their derivatives by (estimate, row)."""
        projected = self.projected(derivatives, weights)
        if not leverage:
            return self.errors * projected
        leverages = weights * self.trained * self.slopes * (self.solved(weights) * self.basis).sum(axis=1)
        inflation = (1 - np.minimum(leverages, _LARGEST_LEVERAGE)) ** -0.5
        return self.errors * (inflation * projected - (inflation - 1) * derivatives)


def obstacle(fit: Fit) -> str:
    """Name the argument that keeps the sandwich from a fit, or return an empty string."""
    plan = fit.plan
    if len(plan.splits[0]) > 1:
        return f"needs n_folds=1, but the fit has n_folds={len(plan.splits[0])}"
    if plan.external:
        return "cannot allow for the fitting of external_predictions"
    for key, learner in plan.estimators.items():
        if learner is not None and type(learner) not in (GLMRegressor, GLMClassifier):
            return f"needs the learner 'glm', but {plan.table[key].role} is {type(learner).__name__}"
    if plan.config.calibration_method:
        return "cannot allow for the calibration_method of ps_processor_config"
    if fit.normalize_ipw:
        return "cannot allow for normalize_ipw"
    return ""


_NO_HAZARDS = {"censoring": "Its formulas do not cover hazards. Cross-fit with the default learners instead."}


@analysis(refuses=ONLY_DISCRETE_S | _NO_HAZARDS | ONLY_IN_MEMORY | ONLY_ONE_VISIT)
def sandwich(fit: Fit, quantity: Quantity, leverage: bool) -> Estimates:
    """Return the fit's estimates with errors that hold if one working model is wrong."""
    if reason := obstacle(fit):
        raise RefusalError(f"sandwich() {reason}. {_BOOTSTRAP}", "not_parametric")
    require_linear_basis(fit.sample, "sandwich()")
    plain = quantity.estimate(fit)
    by_repetition = (_solution(fit, quantity, plain, rep, leverage) for rep in range(fit.n_rep))
    _, influence = fit.collect(quantity.units(fit, plain.index), by_repetition)
    estimand = plain._estimand.narrowed(", with sandwich errors", errors="sandwich")
    notes = [*plain.notes, *share_warnings(fit)]
    return Estimates(plain.index, plain.all_coef, influence, estimand, notes, plain._rule)


def _solution(fit: Fit, quantity: Quantity, plain: Estimates, rep: int, leverage: bool) -> list[tuple[float, Array]]:
    sample = fit.sample
    values = plain.all_coef[:, rep]
    residuals = fit.residuals(rep)
    sizes = [sample.mean(denominator) for _, denominator in quantity.parts(fit, residuals, plain.index)]

    def psi(at: Residuals) -> Array:
        """Return the influence values, with the estimates and their denominators held fixed."""
        parts = zip(quantity.parts(fit, at, plain.index), values, sizes, strict=True)
        return np.array([(numerator - value * denominator) / size for (numerator, denominator), value, size in parts])

    weights = sample.weigh(np.ones(len(sample)))
    influence = psi(residuals)
    for model, derivatives in _working_models(fit, rep, residuals, psi):
        influence += model.terms(derivatives, weights, leverage)
    influence[plain._rule.assumed(plain._normal())] = 0
    return [(value, by_row - sample.mean(by_row)) for value, by_row in zip(values, influence, strict=True)]


def _working_models(
    fit: Fit, rep: int, residuals: Residuals, psi: Callable[[Residuals], Array]
) -> Iterator[tuple[_WorkingModel, Array]]:
    """Yield every model that was fitted, with the derivatives of the influence values in its predictions."""
    sample = fit.sample
    predictions = {key: values[:, rep] for key, values in fit.predictions.items()}
    tilts = [(tilt, tilt.differentiate(psi)) for tilt in _tilts(fit, residuals)]
    yield from tilts
    for nuisance in fit.plan.table.values():
        is_fitted = nuisance.known is None or isinstance(nuisance.known, str)
        if not is_fitted or not nuisance.can_learn_from(sample, nuisance.rows(sample)):
            continue
        if not tilts or not isinstance(nuisance, Propensity):
            model = _regression(fit, nuisance, predictions)
            yield model, model.differentiate(psi)
        elif sample.names.n_arms > 2:
            # A tilt absorbs the error of a propensity whose log odds are linear, which is so with two arms only.
            model = _regression(replace(fit, balancer=None), nuisance, predictions)
            yield model, _beyond_tilts(model, tilts, sample.weigh(np.ones(len(sample))))


def _beyond_tilts(propensity: _WorkingModel, tilts: list[tuple[_WorkingModel, Array]], weights: Array) -> Array:
    """Return the part of the derivatives in a propensity that balancing the arms again would not undo."""
    by_arm = propensity.differentiate(lambda residuals: -logit(residuals.pi))
    parts = []
    for (tilt, derivatives), change_in_log_odds in zip(tilts, by_arm, strict=True):
        parts.append((derivatives - tilt.projected(derivatives, weights)) * tilt.slopes * change_in_log_odds)
    return np.sum(parts, axis=0)


def _regression(fit: Fit, nuisance: Nuisance, predictions: dict[str, Array]) -> _WorkingModel:
    sample = fit.sample
    weights = sample.weigh(np.ones(len(sample)))
    trained = nuisance.rows(sample)
    target = np.where(trained, nuisance.target(sample), 0.0)
    basis = np.ones((len(sample), 1)) if nuisance.learner is None else linear_basis(sample.x, weights, trained)
    fitted = predictions[nuisance.key]
    lowest: Array | float = -np.inf
    highest: Array | float = np.inf
    if isinstance(nuisance, Propensity) and nuisance.known is None:
        # The propensity is stored clipped.
        lowest, highest = limits(sample, fit.plan, nuisance, fitted)
        fitted = expit(basis @ solve_glm(basis[trained], target[trained], weights[trained], binary=True))

    def moved(step: float) -> Residuals:
        changed = predictions | {nuisance.key: np.clip(fitted + step, lowest, highest)}
        return fit.residuals_from(changed, sample.weights)

    errors = trained * (target - fitted)
    if nuisance.is_probability:
        ridge = RIDGE * weights[trained].sum()
        return _WorkingModel(basis, errors, trained, fitted * (1 - fitted), ridge, _STEP, moved)
    return _WorkingModel(basis, errors, trained, np.ones(len(sample)), 0.0, _STEP * target[trained].std(), moved)


def _tilts(fit: Fit, residuals: Residuals) -> Iterator[_WorkingModel]:
    """Yield each arm's balancing equations, whose prediction is the weight W and whose target is 1."""
    if fit.balancer is None:
        return
    basis = fit.balancer.basis
    everyone = np.ones(len(basis), dtype=bool)

    def moved(arm: int, weights: Array, step: float) -> Residuals:
        totals = list(residuals.totals or ())
        totals[arm] = totals[arm] * np.divide(weights, weights + step, out=np.ones(len(weights)), where=weights > 0)
        return replace(residuals, totals=tuple(totals))

    for arm, z in enumerate(fit.layout.arms):
        tilt = fit.balancer.tilt(z, residuals.pi[arm])
        slopes = (fit.sample.z == z) * (tilt.weights - 1)
        ridge = np.r_[0, np.full(basis.shape[1] - 1, len(basis) * tilt.penalty)]
        yield _WorkingModel(basis, 1 - tilt.weights, everyone, slopes, ridge, _STEP, partial(moved, arm, tilt.weights))
