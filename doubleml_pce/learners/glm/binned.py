"""``"glm"`` for a hazard: logistic regression with one intercept a bin and common slopes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from doubleml_pce.core.types import Array, Features
from doubleml_pce.learners.encoding import informative_columns
from doubleml_pce.learners.estimators import GLMClassifier
from doubleml_pce.learners.glm.regression import RIDGE, LinearPredictor, Whitening
from doubleml_pce.learners.newton import minimise


class BinnedGLM(GLMClassifier):
    """The last column is the bin. One whose target is constant is predicted as that constant, and an empty one as 0."""

    def fit(
        self,
        X: Features,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        since: Array | None = None,
    ) -> "BinnedGLM":
        """Fit to records of positive weight. With ``since``, a record also stands for zeros from that bin on."""
        x, has_event, weights, _ = self._validate(X, y, sample_weight, None)
        self.classes_ = np.array([0, 1])
        last = x[:, -1].astype(int)
        first = last if since is None else np.asarray(since)
        bins = np.arange(last.max() + 1)
        # For each record and bin: its weight while it is at risk, and its weight where it has the event.
        mass = ((first[:, None] <= bins) & (bins <= last[:, None])) * (weights / weights.sum())[:, None]
        hits = (bins == last[:, None]) * mass * has_event[:, None]
        live = hits.any(axis=0) & (mass > hits).any(axis=0)
        self.intercepts_ = np.where(hits.any(axis=0), np.inf, -np.inf)
        self.columns_ = np.array([], dtype=int)
        self.predictor_ = None
        if live.any():
            rows = mass[:, live].any(axis=1)
            self.columns_ = informative_columns(x[rows, :-1])
            x = x[np.ix_(rows, self.columns_)]
            mass = mass[np.ix_(rows, live)]
            hits = hits[np.ix_(rows, live)]
            whitening = Whitening.of(x, mass.sum(axis=1), np.isin(self.columns_, list(self.levels_)))
            self.intercepts_[live], slopes = _solve(whitening(x)[:, 1:], mass, hits)
            self.predictor_ = LinearPredictor(whitening, np.r_[0, slopes])
        return self

    def hazards(self, X: Features, bins: Array) -> Array:
        """Predict for each row in the given bins, which are broadcast against a column of the rows."""
        x = self._features(X)
        intercepts = np.append(self.intercepts_, -np.inf)[np.minimum(bins, len(self.intercepts_))]
        return expit(intercepts + (np.zeros(len(x)) if self.predictor_ is None else self.predictor_(x))[:, None])

    def predict_proba(self, X: Features) -> Array:
        """Predict the probability of each class, in each record's bin."""
        p = self.hazards(X, np.asarray(X.iloc[:, -1:] if hasattr(X, "iloc") else X[:, -1:], dtype=int))
        return np.hstack([1 - p, p])


def _solve(design: Array, mass: Array, hits: Array) -> tuple[Array, Array]:
    """Return the intercepts and slopes. Rows by bins are never spread into one record each, which saves time."""
    k = mass.shape[1]

    def derivatives(coef: Array) -> tuple[float, Array, Array]:
        link = coef[:k] + (design @ coef[k:])[:, None]
        small = np.exp(-np.abs(link))
        mean = np.where(link > 0, 1, small) / (1 + small)
        loss = np.vdot(mass, np.maximum(link, 0) + np.log1p(small)) - np.vdot(hits, link) + RIDGE * coef @ coef / 2
        errors = hits - mass * mean
        curvature = mass * mean * (1 - mean)
        cross = design.T @ curvature
        slopes = design.T * curvature.sum(axis=1) @ design
        hessian = np.block([[np.diag(curvature.sum(axis=0)), cross.T], [cross, slopes]]) + RIDGE * np.eye(len(coef))
        return loss, np.r_[errors.sum(axis=0), errors.sum(axis=1) @ design] - RIDGE * coef, hessian

    start = np.r_[logit(hits.sum(axis=0) / mass.sum(axis=0)), np.zeros(design.shape[1])]
    coef = minimise(derivatives, start)
    return coef[:k], coef[k:]
