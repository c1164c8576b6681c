"""Unpenalised linear and logistic regression."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.learners._base import Problem, blocks
from doubleml_pce.learners._encoding import Dummies

#: Directions with less relative variance than this are collinear up to rounding.
_RANK_TOLERANCE = 1e-13
#: A penalty far below any digit that is reported. It keeps the optimum finite under separation.
RIDGE = 1e-11
_LONG = 100_000


@dataclass(frozen=True)
class Whitening(Stored):
    """Maps covariates to an intercept and uncorrelated columns of variance 1, without the collinear directions."""

    dummies: Dummies
    centre: Array
    rotation: Array

    @classmethod
    def of(cls, x: Array, weights: Array, categorical: Array) -> "Whitening":
        """Find the map for weighted rows."""
        dummies = Dummies(x, weights, categorical)
        share = weights / weights.sum()
        centre, moments = np.zeros(len(dummies.factor)), np.zeros((len(dummies.factor),) * 2)
        for rows in blocks(len(x)):
            block = dummies(x[rows])
            centre += share[rows] @ block
            block *= np.sqrt(share[rows])[:, None]
            moments += block.T @ block
        covariance = moments - np.outer(centre, centre)
        variance = np.diag(covariance)
        # A column can be constant once its gaps are filled; what remains of its variance is rounding.
        level = np.r_[dummies.means, np.ones(len(centre) - len(dummies.means))]
        scale = np.sqrt(np.where(variance > (1e-14 * level) ** 2, variance, np.inf))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        kept = values > _RANK_TOLERANCE * values.max(initial=1.0)
        return cls(dummies, centre, vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])

    def __call__(self, x: Array) -> Array:
        """Return the design matrix."""
        design, expanded = np.empty((len(x), 1 + self.rotation.shape[1]), order="F"), self.dummies(x)
        expanded -= self.centre
        design[:, 0] = 1
        np.matmul(self.rotation.T, expanded.T, out=design.T[1:])
        return design


@dataclass(frozen=True)
class _LazyDesign:
    """A long design matrix whose rows are computed when asked for, which is faster than storing it."""

    whitening: Whitening
    x: Array

    def __getitem__(self, rows: slice) -> Array:
        return self.whitening(self.x[rows])


@dataclass(frozen=True)
class LinearPredictor(Stored):
    """A fitted linear or logistic regression."""

    whitening: Whitening
    coef: Array

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        slopes = self.whitening.rotation @ self.coef[1:]
        link = np.concatenate([self.whitening.dummies(x[rows]) @ slopes for rows in blocks(len(x))])
        return link + (self.coef[0] - self.whitening.centre @ slopes)


def train_glm(problem: Problem) -> LinearPredictor:
    """Fit by least squares or maximum likelihood."""
    whitening = Whitening.of(problem.x, problem.weights, problem.categorical)
    design = _LazyDesign(whitening, problem.x) if len(problem.y) > _LONG else whitening(problem.x)
    return LinearPredictor(whitening, solve_glm(design, problem.y, problem.weights, problem.binary))


def solve_glm(design: Array | _LazyDesign, y: Array, weights: Array, binary: bool) -> Array:
    """Return the coefficients for a whitened design."""
    share = weights / weights.sum()
    coef = np.zeros(design[:1].shape[1])
    if not binary:
        _, gradient, hessian = _derivatives(design, y, share, coef, binary)
        return np.linalg.solve(hessian, gradient)
    coef[0] = logit(share @ y)
    if len(y) > _LONG:
        # A start from some of the rows saves passes. Few steps keep it sane if those rows are separated.
        coef = _newton(design[::16], y[::16], share[::16] / share[::16].sum(), coef, steps=4)
    return _newton(design, y, share, coef, steps=200)


def _newton(design: Array | _LazyDesign, y: Array, share: Array, coef: Array, steps: int) -> Array:
    return minimise(lambda at: _derivatives(design, y, share, at, binary=True), coef, steps)


def minimise(derivatives: Callable[[Array], tuple[float, Array, Array]], coef: Array, steps: int) -> Array:
    """Minimise a loss by Newton's method with step halving, given it with minus its gradient, and its Hessian."""
    best, step = np.inf, np.zeros_like(coef)
    for _ in range(steps):
        loss, gradient, hessian = derivatives(coef)
        if loss > best + 1e-13:
            step = step / 2
            coef = coef - step
            continue
        best, step = loss, np.linalg.solve(hessian, gradient)
        coef = coef + step
        if gradient @ step < 1e-13:
            break
    return coef


def _derivatives(
    design: Array | _LazyDesign, y: Array, share: Array, coef: Array, binary: bool
) -> tuple[float, Array, Array]:
    """Return the logistic loss, and minus the gradient and the Hessian of the loss."""
    ridge = RIDGE if binary else 0.0
    loss, gradient, hessian = ridge * float(coef @ coef) / 2, -ridge * coef, ridge * np.eye(len(coef))
    for rows in blocks(len(y)):
        block, mass = design[rows], share[rows]
        mean = link = block @ coef
        if binary:
            mean = expit(link)
            loss += mass @ (np.maximum(link, 0) + np.log1p(np.exp(-np.abs(link))) - y[rows] * link)
        gradient += (mass * (y[rows] - mean)) @ block
        block = block * np.sqrt(mass * mean * (1 - mean) if binary else mass)[:, None]
        hessian += block.T @ block
    return loss, gradient, hessian
