"""What the corrections for many weak covariates and for many levels share.

Each adds a ridge regression on a large block of columns to a fitted model. The block enters less its projection on
the model's own main columns, which gives what a joint fit would.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.ridge import moments
from doubleml_pce.learners.base import Predictor, Problem

#: A corrected probability moves at most this part of the way to 0 or to 1. More would remove more bias, and bring
#: probabilities too near the ends for a log odds.
_LARGEST_MOVE = 0.95


@dataclass(frozen=True, eq=False)
class MainColumns(Stored):
    """An intercept and some numeric columns, standardised, with 0 for a missing value."""

    columns: Array
    centre: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, columns: Array) -> "MainColumns":
        """Standardise as the given rows call for. Every column must have a value in some row."""
        values = x[:, columns]
        spread = np.nanstd(values, axis=0)
        return cls(columns, np.nanmean(values, axis=0), np.where(spread > 0, spread, np.inf))

    def __call__(self, x: Array) -> Array:
        """Return the design matrix."""
        standardised = np.nan_to_num((x[:, self.columns] - self.centre) / self.scale)
        return np.column_stack([np.ones(len(x)), np.clip(standardised, -10, 10)])


@dataclass(frozen=True, eq=False)
class WorkingResiduals:
    """What a fitted model leaves unexplained, as a weighted least-squares problem on the link scale."""

    means: Array
    residuals: Array
    weights: Array

    @classmethod
    def of(cls, problem: Problem, model: Predictor) -> "WorkingResiduals":
        """Linearise the likelihood at the model's predictions."""
        mean, curvature = moments(model(problem.x), problem.binary)
        return cls(mean, (problem.y - mean) / curvature, problem.weights * curvature)


def projection(design: Array, weights: Array) -> Array:
    """Return the matrix that turns a target into its weighted least-squares coefficients."""
    weighted = design.T * weights
    return np.linalg.pinv(weighted @ design, rcond=1e-10, hermitian=True) @ weighted


def corrected_link(link: Array, correction: Array, as_probability: bool) -> Array:
    """Add a correction to predictions.

    A noisy correction of log odds pulls the probabilities towards one half. Its first-order effect on the probability
    has no such bias, so that is added where ``as_probability`` is set.
    """
    if not as_probability:
        return link + correction
    return logit(moved_probability(expit(np.clip(link, -30, 30)), correction))


def moved_probability(probability: Array, correction: Array) -> Array:
    """Add the first-order effect of a correction of the log odds."""
    move = probability * (1 - probability) * correction
    return probability + np.clip(move, -_LARGEST_MOVE * probability, _LARGEST_MOVE * (1 - probability))
