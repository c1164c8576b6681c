"""Refit ``"glm"`` nuisances for many weightings of the same rows at once.

A bootstrap draw is a vector of weights. One matrix product then gives the Gram matrices of a whole block of draws,
and Newton's method starts at the full-sample fit. A draw for which that fit is not unique, through collinearity or
separation, goes to the ordinary learner, so that both routes agree.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import clipped
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import predict
from doubleml_pce.learners.encoding import find_levels, with_codes
from doubleml_pce.learners.estimators import GLMClassifier, GLMRegressor
from doubleml_pce.learners.glm.regression import RIDGE, Whitening, solve_glm
from doubleml_pce.learners.newton import minimise_stack

#: The most products of two columns, over all rows and folds, that are worth holding in memory.
_MOST_PRODUCTS = 40_000_000
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class _Regression:
    """One nuisance on one fold."""

    rows: Array
    test: Array
    target: Array
    binary: bool
    design: Array
    test_design: Array
    products: Array
    start: Array

    def gram(self, weights: Array) -> Array:
        """Return each draw's weighted products of the columns."""
        k = self.design.shape[1]
        position = np.zeros((k, k), dtype=int)
        position[np.triu_indices(k)] = np.arange(k * (k + 1) // 2)
        return (weights @ self.products)[:, np.maximum(position, position.T)]

    def solve(self, share: Array) -> tuple[Array, Array]:
        """Return each draw's coefficients, and whether they can be relied on."""
        identity = np.eye(len(self.start))
        gram = self.gram(share)
        is_unique = _full_rank(gram)
        if not self.binary:
            gram[~is_unique] = identity
            moments = (share * self.target) @ self.design
            return np.linalg.solve(gram, moments[..., None])[..., 0], is_unique

        def derivatives(draws: Array, coef: Array) -> tuple[Array, Array]:
            # All draws start at one point, where the probabilities need only be computed once.
            at_start = (coef == self.start).all()
            mean = expit(self.design @ self.start) if at_start else 1 / (1 + np.exp(-coef @ self.design.T))
            gradient = (share[draws] * (self.target - mean)) @ self.design - RIDGE * coef
            hessian = self.gram(share[draws] * (mean * (1 - mean))) + RIDGE * identity
            return gradient, hessian

        starts = np.tile(self.start, (len(share), 1))
        return minimise_stack(derivatives, starts, np.flatnonzero(is_unique), _NEWTON_STEPS)


def _full_rank(grams: Array) -> Array:
    shifted = grams - 1e-9 * np.eye(grams.shape[1])
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted)[:, 0] > 0
    return np.ones(len(grams), dtype=bool)


@dataclass(frozen=True, eq=False)
class BatchedGLM:
    """The regressions of a plan, ready to be solved under any weights."""

    sample: Sample
    plan: Plan
    regressions: dict[tuple[str, int], list[_Regression]]

    @classmethod
    def of(cls, sample: Sample, plan: Plan) -> "BatchedGLM | None":
        """Prepare the regressions, or return None if the plan has other learners or the table is too large."""
        learners = {type(estimator) for estimator in plan.estimators.values()}
        if not learners <= {GLMRegressor, GLMClassifier} or TREATMENT not in plan.table:
            return None
        # An imputed value and a calibration depend on the draw in ways that a fixed design cannot follow.
        if plan.config.calibration_method or sample.x.isna().to_numpy().any():
            return None
        levels = find_levels(sample.x)
        width = sample.x.shape[1] + sum(map(len, levels.values()))
        if 3 * len(sample) * sum(map(len, plan.splits)) * width**2 / 2 > _MOST_PRODUCTS:
            return None
        x = np.asarray(with_codes(sample.x, levels), dtype=float)
        categorical = np.isin(range(x.shape[1]), list(levels))
        weights = sample.weigh(np.ones(len(sample)))
        regressions: dict[tuple[str, int], list[_Regression]] = {}
        rank = 1 + Whitening.of(x, np.ones(len(x)), categorical).rotation.shape[1]
        for key, estimator in plan.estimators.items():
            is_eligible = plan.table[key].rows(sample)
            target = plan.table[key].target(sample)
            binary = isinstance(estimator, GLMClassifier)
            for rep, folds in enumerate(plan.splits):
                regressions[key, rep] = prepared = []
                for training, test in folds:
                    rows = training[is_eligible[training]]
                    if len(np.unique(target[rows])) < 2:
                        return None
                    whiten = Whitening.of(x[rows], weights[rows], categorical)
                    design = whiten(x[rows])
                    y = target[rows].astype(float)
                    # Collinear training rows leave the prediction for other rows to a convention that varies by draw.
                    if design.shape[1] < rank:
                        return None
                    left, right = np.triu_indices(design.shape[1])
                    start = solve_glm(design, y, weights[rows], binary)
                    products = design[:, left] * design[:, right]
                    prepared.append(_Regression(rows, test, y, binary, design, whiten(x[test]), products, start))
        return cls(sample, plan, regressions)

    def predict(self, weights: Array, rep: int) -> dict[str, Array]:
        """Return each nuisance's predictions, one row a draw. They are NaN for a draw that needs the general route."""
        predictions: dict[str, Array] = {}
        for key, value in self.plan.known.items():
            if isinstance(value, str):
                treated_fractions = weights @ self.sample.z / len(self.sample)
                predictions[key] = treated_fractions[:, None]
            else:
                predictions[key] = np.asarray(value)
        for key in self.plan.estimators:
            predictions[key] = values = np.empty(weights.shape)
            for regression in self.regressions[key, rep]:
                columns = slice(None) if len(regression.test) == len(self.sample) else regression.test
                values[:, columns] = self._predict(key, regression, weights[:, regression.rows])
        if TREATMENT in self.plan.estimators:
            propensity = self.plan.table[TREATMENT]
            predictions[TREATMENT] = clipped(self.sample, self.plan, propensity, predictions[TREATMENT], weights)
        return predictions

    def _predict(self, key: str, regression: _Regression, weights: Array) -> Array:
        total = weights.sum(axis=1, keepdims=True)
        coef, sound = regression.solve(weights / np.where(total > 0, total, 1))
        values = coef @ regression.test_design.T
        if regression.binary:
            values = 1 / (1 + np.exp(-values))
        for draw in np.flatnonzero(~sound):
            drawn = weights[draw] > 0
            values[draw] = np.nan
            if len(np.unique(regression.target[drawn])) > 1:
                model = type(self.plan.estimators[key])()
                model.fit(self.sample.x.take(regression.rows[drawn]), regression.target[drawn], weights[draw, drawn])
                values[draw] = predict(model, self.sample.x.take(regression.test))
        return values
