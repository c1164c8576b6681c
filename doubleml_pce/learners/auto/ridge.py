"""Ridge regression with one penalty a term, each chosen by marginal likelihood."""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, logit

from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import Problem
from doubleml_pce.learners.clusters import Clustering

#: Bounds on a term's prior variance, on the scale of log odds or of the standardised target. The lower one
#: switches a term off, and the upper one leaves it all but free and yet finite under separation.
_LEAST = 1e-9
_MOST = 100.0
#: A step that is halved so often is taken even if it gains nothing, and one that spoils the fit is halved further.
_USUAL_HALVINGS = 10
_MOST_HALVINGS = 40
#: Stronger penalties may raise the summed loss by so much in one step. A lower value would slow their convergence.
_TOLERATED_RISE = 10.0


def inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dtrtri(factor, lower=1)[0]
    return half.T @ half


class GroupRidge:
    """A linear or logistic model that grows term by term.

    Each term's coefficients have a normal prior. Its variance is updated by MacKay's fixed-point rule, under a
    Laplace approximation for a binary target. Term 0 is the intercept. With clusters, a column's penalty is
    multiplied by its design effect, which is to divide what the data say about it by that.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.total = float(problem.weights.sum())
        self.design: Array = np.ones((len(problem.y), 1))
        self.term = np.zeros(1, dtype=int)
        self.variance = np.array([_MOST])
        self.floor = np.array([_MOST])
        self.coef = np.array([logit(problem.weights @ problem.y / self.total) if problem.binary else 0.0])
        self.noise = 1.0
        self.inflation: Array | float = 1.0
        self.refit()

    def add(self, columns: Array, variance: float, floor: float = _LEAST) -> None:
        """Append a term, whose prior variance will not fall below ``floor``."""
        self.design = np.hstack([self.design, columns])
        self.term = np.r_[self.term, np.full(columns.shape[1], len(self.variance))]
        self.variance = np.r_[self.variance, np.clip(variance, floor, _MOST)]
        self.floor = np.r_[self.floor, floor]
        self.coef = np.r_[self.coef, np.zeros(columns.shape[1])]

    @property
    def precision(self) -> Array:
        """The penalty on each coefficient."""
        return self.inflation / self.variance[self.term]

    def refit(self, updates: int = 3) -> None:
        """Update the coefficients and the penalties.

        Afterwards ``information`` and ``score`` hold each row's second and first derivative of the log-likelihood
        in its prediction, and ``covariance`` is that of the coefficients. ``signal`` is the score without the noise
        that clusters add, for screening.
        """
        for _ in range(8 if self.problem.binary else 1):
            self._linearise()
            if self.clustering is not None:
                centre = self.information @ self.design / self.information.sum()
                self.inflation = np.r_[1, self.clustering.inflation((self.design - centre)[:, 1:])]
            scaled = self.design * np.sqrt(self.information * self.noise)[:, None]
            gram = scaled.T @ scaled
            moment = gram @ self.coef + self.noise * (self.score @ self.design)
            coef = self._posterior_mean(gram, moment)
            for _ in range(updates):
                self._update_variances(coef)
                coef = self._posterior_mean(gram, moment)
            step = coef - self.coef
            change = step @ gram @ step
            self.coef = self._descend(step) if self.problem.binary and change > 10 else coef
            if change < 2:
                break
        self._linearise()

    def _posterior_mean(self, gram: Array, moment: Array) -> Array:
        self.covariance = inverse(gram / self.noise + np.diag(self.precision))
        return self.covariance @ moment / self.noise

    def _update_variances(self, coef: Array) -> None:
        """Set each term's prior variance, and that of the noise, to its sum of squares over its degrees of freedom."""
        freedom = np.bincount(self.term, 1 - np.diag(self.covariance) * self.precision)
        estimate = np.bincount(self.term, coef**2) / np.maximum(freedom, 1e-12)
        self.variance = np.clip(estimate, self.floor, _MOST)
        if not self.problem.binary:
            squares = float(self.problem.weights @ (self.problem.y - self.design @ coef) ** 2)
            self.noise = max(squares / max(self.total - float(freedom.sum()), self.total / 10), 1e-6)

    def _descend(self, step: Array) -> Array:
        """Halve a Newton step until it lowers the penalised loss, without spoiling the fit.

        The penalties were updated at the end of the full step. After an overshoot they can be so far off that any
        move towards it seems a gain, so the loss alone is checked too.
        """

        def loss(coef: Array) -> float:
            return float(self.problem.weights @ self.problem.loss(self.design @ coef))

        def penalty(coef: Array) -> float:
            return float(self.precision @ coef**2 / 2)

        start = loss(self.coef)
        to_beat = start + penalty(self.coef)
        for halvings in range(_MOST_HALVINGS):
            reached = loss(self.coef + step)
            is_lower = reached + penalty(self.coef + step) <= to_beat or halvings >= _USUAL_HALVINGS
            if is_lower and reached <= start + _TOLERATED_RISE:
                break
            step = step / 2
        return self.coef + step

    def _linearise(self) -> None:
        mean, curvature = moments(self.design @ self.coef, self.problem.binary)
        self.information = self.problem.weights * curvature / self.noise
        self.score = self.problem.weights * (self.problem.y - mean) / self.noise
        groups = self.problem.groups
        self.clustering = None if groups is None else Clustering(groups, self.score, self.information)
        self.signal = self.score if self.clustering is None else self.clustering.whitened(self.score)


def moments(link: Array, binary: bool) -> tuple[Array, Array]:
    """Return the mean at a prediction on the link scale, and its derivative."""
    if not binary:
        return link, np.ones_like(link)
    mean = expit(link)
    return mean, np.maximum(mean * (1 - mean), 1e-6)
