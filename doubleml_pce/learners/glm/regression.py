"""Unpenalised linear and logistic regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import Problem, blocks
from doubleml_pce.learners.encoding import Dummies
from doubleml_pce.learners.newton import MOST_STEPS, minimise

#: Directions with less relative variance than this are collinear up to rounding.
_RANK_TOLERANCE = 1e-13
#: A penalty far below any digit that is reported. It keeps the optimum finite under separation.
RIDGE = 1e-11
#: With more rows than this, the design matrix is computed block by block, which saves memory and costs little time.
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
        width = len(dummies.factor)
        centre = np.zeros(width)
        moments = np.zeros((width, width))
        for rows in blocks(len(x)):
            block = dummies(x[rows])
            centre += share[rows] @ block
            block *= np.sqrt(share[rows])[:, None]
            moments += block.T @ block
        return cls.from_moments(dummies, centre, moments)

    @classmethod
    def from_moments(cls, dummies: Dummies, centre: Array, moments: Array) -> "Whitening":
        """Find the map from the means of the expanded columns and of their products."""
        covariance = moments - np.outer(centre, centre)
        return cls(dummies, centre, directions(covariance, deviations(dummies, np.diag(covariance)))[0])

    def __call__(self, x: Array) -> Array:
        """Return the design matrix."""
        design = np.empty((len(x), 1 + self.rotation.shape[1]), order="F")
        expanded = self.dummies(x)
        expanded -= self.centre
        design[:, 0] = 1
        np.matmul(self.rotation.T, expanded.T, out=design.T[1:])
        return design


def deviations(dummies: Dummies, variance: Array) -> Array:
    """Return the expanded columns' standard deviations, with infinity for a constant one."""
    # A column can be constant once its missing values are filled; what remains of its variance is rounding.
    level = np.r_[dummies.means, np.ones(len(variance) - len(dummies.means))]
    return np.sqrt(np.where(variance > (1e-14 * level) ** 2, variance, np.inf))


def directions(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """Return the combinations of columns that are uncorrelated with variance 1, and those that do not vary."""
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > _RANK_TOLERANCE * values.max(initial=1.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None], vectors[:, ~kept] / scale[:, None]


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
    coef: Array = np.zeros(design[:1].shape[1])
    if not binary:
        _, gradient, hessian = _derivatives(design, y, share, coef, binary)
        return np.linalg.solve(hessian, gradient)
    coef[0] = logit(share @ y)
    if len(y) > _LONG:
        # A start from some of the rows saves passes. Few steps keep it sane if those rows are separated.
        coef = _logistic(design[::16], y[::16], share[::16] / share[::16].sum(), coef, steps=4)
    return _logistic(design, y, share, coef, steps=MOST_STEPS)


def _logistic(design: Array | _LazyDesign, y: Array, share: Array, coef: Array, steps: int) -> Array:
    return minimise(lambda at: _derivatives(design, y, share, at, binary=True), coef, steps)


def logistic_losses(link: Array, y: Array) -> Array:
    """Return each row's negative log-likelihood."""
    return np.maximum(link, 0) + np.log1p(np.exp(-np.abs(link))) - y * link


def _derivatives(
    design: Array | _LazyDesign, y: Array, share: Array, coef: Array, binary: bool
) -> tuple[float, Array, Array]:
    """Return the logistic loss, and minus the gradient and the Hessian of the loss."""
    ridge = RIDGE if binary else 0.0
    loss = ridge * float(coef @ coef) / 2
    gradient = -ridge * coef
    hessian = ridge * np.eye(len(coef))
    for rows in blocks(len(y)):
        block = design[rows]
        mass = share[rows]
        mean = link = block @ coef
        if binary:
            mean = expit(link)
            loss += mass @ logistic_losses(link, y[rows])
        gradient += (mass * (y[rows] - mean)) @ block
        block = block * np.sqrt(mass * mean * (1 - mean) if binary else mass)[:, None]
        hessian += block.T @ block
    return loss, gradient, hessian
