"""``"glm"`` with a large factor, whose levels are intercepts of their own and never become columns.

The fit is the one that dummies would give, also for collinear columns and for levels that were not seen.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import Problem
from doubleml_pce.learners.encoding import Dummies
from doubleml_pce.learners.glm.regression import RIDGE, deviations, directions, logistic_losses
from doubleml_pce.learners.newton import Derivatives, minimise

#: A factor with more levels is absorbed. The fit is the same either way, and with fewer levels dummies are faster.
MANY_LEVELS = 50


@dataclass(frozen=True, eq=False)
class AbsorbedPredictor(Stored):
    """A fitted regression with one intercept a level. The last is that of a missing or an unseen level."""

    column: int
    dummies: Dummies
    slopes: Array
    intercepts: Array

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        codes = _codes(x[:, self.column], len(self.intercepts) - 1)
        return self.intercepts[codes] + self.dummies(np.delete(x, self.column, axis=1)) @ self.slopes


def _codes(column: Array, size: int) -> Array:
    return np.where(column < size, column, size).astype(int)


def absorbed_column(problem: Problem) -> int | None:
    """Return the position of the largest factor, if it has many levels."""
    sizes = {int(j): np.fmax.reduce(problem.x[:, j], initial=0) for j in np.flatnonzero(problem.categorical)}
    return max((j for j in sizes if sizes[j] >= MANY_LEVELS), key=sizes.__getitem__, default=None)


def train_absorbed(problem: Problem, column: int) -> AbsorbedPredictor:
    """Fit by least squares or maximum likelihood, on the other columns' deviations from their levels' means."""
    share = problem.weights / problem.weights.sum()
    size = int(np.nanmax(problem.x[:, column])) + 1
    present, codes = np.unique(_codes(problem.x[:, column], size), return_inverse=True)
    others = np.delete(problem.x, column, axis=1)
    dummies = Dummies(others, problem.weights, np.delete(problem.categorical, column))
    x = np.ascontiguousarray(dummies(others))
    mass = np.bincount(codes, share)
    means = _level_sums(codes, share, x) / mass[:, None]
    centre = mass @ means
    scale = deviations(dummies, share @ (x - centre) ** 2)
    x -= means[codes]
    rotation, flat = directions(x.T * share @ x, scale)
    design = x @ rotation
    if problem.binary:
        coef = _logistic(design, codes, problem.y, share)
    else:
        coef = np.r_[np.bincount(codes, share * problem.y) / mass, (share * problem.y) @ design]
    slopes = rotation @ coef[len(mass) :]
    overall = mass @ coef[: len(mass)]
    # Of all coefficients with these fitted values, take those of least norm on standardised columns.
    found = np.r_[slopes, coef[: len(mass)] - means @ slopes]
    free = np.block([[flat, np.zeros((len(slopes), 1))], [-means @ flat, np.ones((len(mass), 1))]])
    sizes = np.r_[np.where(np.isinf(scale), 0, scale), np.sqrt(mass * (1 - mass))]
    found -= free @ np.linalg.lstsq(free * sizes[:, None], found * sizes)[0]
    slopes, effects = np.split(found, [len(slopes)])
    intercepts = np.zeros(size + 1)
    intercepts[present] = effects
    return AbsorbedPredictor(column, dummies, slopes, intercepts + overall - mass @ effects - centre @ slopes)


def _level_sums(codes: Array, weights: Array, x: Array) -> Array:
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1))) @ x


def _logistic(design: Array, codes: Array, y: Array, share: Array) -> Array:
    """Return the levels' intercepts, then the slopes. The Hessian's block for the levels is diagonal."""
    size = int(codes.max()) + 1

    def derivatives(coef: Array) -> Derivatives:
        link = coef[codes] + design @ coef[size:]
        mean = expit(link)
        # On whitened columns, the penalty on the coefficients is this one on the predictions.
        errors = share * (y - mean - RIDGE * link)
        curvature = share * (mean * (1 - mean) + RIDGE)

        def solve(gradient: Array) -> Array:
            diagonal = np.bincount(codes, curvature)
            cross = _level_sums(codes, curvature, design)
            scaled = design * np.sqrt(curvature)[:, None]
            reduced = cross.T / diagonal
            hessian = scaled.T @ scaled - reduced @ cross
            slopes = np.linalg.lstsq(hessian, gradient[size:] - reduced @ gradient[:size])[0]
            return np.r_[(gradient[:size] - cross @ slopes) / diagonal, slopes]

        loss = share @ (logistic_losses(link, y) + RIDGE * link**2 / 2)
        return loss, np.r_[np.bincount(codes, errors), errors @ design], solve

    return minimise(derivatives, np.r_[np.full(size, logit(share @ y)), np.zeros(design.shape[1])])
