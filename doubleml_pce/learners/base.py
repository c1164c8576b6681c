"""The scikit-learn interface that all built-in learners share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.floors import supported_floor
from doubleml_pce.core.types import Array, Features
from doubleml_pce.learners.clusters import Clustering
from doubleml_pce.learners.encoding import find_levels, informative_columns, with_codes

#: Below this many distinct rows, held-out rows would be too few to validate on, so none are held out.
FEW_ROWS = 30
#: Long tables are worked through in blocks that stay in the processor's cache.
BLOCK_ROWS = 8192
#: A class's probability stays above its overall rate times this over the square root of the number of rows.
#: A larger margin keeps the score's weights bounded, and biases the rows whose probability is truly extreme.
_MARGIN = 3.0
#: The margin is lowered if the rows beyond it have fewer events than it claims, by so many standard deviations.
_REFUTING = 2.5
#: About so many rows show whether any lie beyond the margin.
_ROWS_FOR_MARGIN = 2000
_NUMBERS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


def blocks(n: int) -> list[slice]:
    """Cut ``n`` rows into consecutive blocks."""
    return [slice(start, start + BLOCK_ROWS) for start in range(0, n, BLOCK_ROWS)]


def margin_of(n_rows: float) -> float:
    """Return the part of a class's overall rate below which so many rows cannot place a probability."""
    return float(min(_MARGIN / np.sqrt(n_rows), 0.5))


def _lowering(floor: float, chances: Array, target: Array, weights: Array) -> float:
    """Return the factor on a floor: below 1 if the event is clearly rarer than that in the rows under it."""
    below = chances < floor
    claimed = floor * (weights @ below)
    if claimed - (weights * target) @ below <= _REFUTING * np.sqrt(claimed):
        return 1.0
    return supported_floor(chances, weights, weights * target, floor, 1.0).item() / floor


@dataclass(frozen=True)
class Problem:
    """Training rows as numbers. The target is 0 or 1 if ``binary``, and otherwise has mean 0 and variance 1."""

    x: Array
    y: Array
    weights: Array
    categorical: Array
    binary: bool
    #: Each row's cluster, or None if the rows are independent.
    groups: Array | None = None
    #: How many of the first columns are not covariates, but tell apart the cells of a shared fit.
    contrasts: int = 0

    def take(self, rows: Array) -> "Problem":
        """Return the problem on some of its rows."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], weights=self.weights[rows], groups=groups)

    def loss(self, link: Array) -> Array:
        """Return each row's negative log-likelihood at the given predictions."""
        return np.logaddexp(0, link) - self.y * link if self.binary else (self.y - link) ** 2 / 2


class Predictor(Protocol):
    """A fitted model."""

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale: log odds, or the standardised target."""


class BuiltInLearner(Stored, BaseEstimator):
    """Checks and encodes the input, and leaves the statistics to ``_train``."""

    #: Flexible learners see their rows in a canonical order, and keep probabilities away from 0 and 1.
    _flexible = True
    #: How many of a factor's levels, the most common ones, get a coefficient. None means all.
    _most_levels: int | None = None

    def _train(self, problem: Problem) -> Predictor:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _validate(
        self, X: Features, y: Any, sample_weight: ArrayLike | None, groups: ArrayLike | None, **checks: Any
    ) -> tuple[Array, Array, Array, Array | None]:
        self.levels_ = find_levels(X)
        if _is_ready(X) and _is_ready_target(y, len(X)) and not hasattr(self, "feature_names_in_"):
            x = X
            self.n_features_in_ = X.shape[1]
        else:
            x, y = validate_data(self, with_codes(X, self.levels_), y, **_NUMBERS, **checks)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        if weights.shape != y.shape:
            raise RefusalError(
                f"sample_weight must have shape {y.shape}, but has shape {weights.shape}.", "wrong_shape"
            )
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise RefusalError(
                "sample_weight must be finite and non-negative, and not all weights may be zero.", "invalid_weights"
            )
        if groups is not None:
            if np.shape(groups) != y.shape:
                raise RefusalError(
                    f"groups must have shape {y.shape}, but has shape {np.shape(groups)}.", "wrong_shape"
                )
            groups = np.asarray(groups)[weights > 0]
        if not weights.all():
            counted = weights > 0
            return x[counted], y[counted], weights[counted], groups
        return x, y, weights, groups

    def _fit(
        self, x: Array, y: Array, weights: Array, groups: Array | None, binary: bool, cells: Array | None = None
    ) -> None:
        self.corrections_: tuple[Callable[[Features, Array], Array], ...] = ()
        self.columns_ = informative_columns(x)
        x = self._informative(x)
        if cells is not None:
            x = np.hstack([cells, x])
        if self._flexible:
            x, y, weights, groups = _canonical(x, y, weights, groups)
        else:
            groups = None
        self.total_weight_ = float(weights.sum())
        self.mean_ = float(weights @ y / self.total_weight_)
        self.scale_ = float(np.sqrt(weights @ (y - self.mean_) ** 2 / self.total_weight_))
        if groups is not None:
            clustering = Clustering(groups, weights * (y - self.mean_), weights**2)
            self.total_weight_ /= float(clustering.inflation(np.ones((len(y), 1)))[0])
        self.predictor_: Predictor | None = None
        if len(self.columns_) and y.min() < y.max():
            target = y if binary else (y - self.mean_) / self.scale_
            contrasts = x.shape[1] - len(self.columns_)
            categorical = np.r_[np.zeros(contrasts, dtype=bool), np.isin(self.columns_, list(self.levels_))]
            self.predictor_ = self._train(Problem(x, target, weights, categorical, binary, groups, contrasts))
        if binary:
            self.lowerings_ = self._lowerings(x, y, weights)

    def _lowerings(self, x: Array, y: Array, weights: Array) -> tuple[float, float]:
        """Return the factors on the margins at 0 and at 1, which let a large group have a rare class."""
        if not self._flexible or self.predictor_ is None:
            return 1.0, 1.0
        at_zero, at_one = margin_of(self.total_weight_) * np.array([self.mean_, 1 - self.mean_])
        p = expit(self.predictor_(x[:: 1 + len(x) // _ROWS_FOR_MARGIN]))
        if at_zero <= p.min() and p.max() <= 1 - at_one:
            return 1.0, 1.0
        if len(p) < len(x):
            p = expit(self.predictor_(x))
        effective = weights * (self.total_weight_ / weights.sum())
        return _lowering(at_zero, p, y, effective), _lowering(at_one, 1 - p, 1 - y, effective)

    def _corrected(self, X: Features, predictions: Array) -> Array:
        """Apply the corrections that undersmoothing gave this model of a cross-fit, if there are any."""
        for correction in self.corrections_:
            predictions = correction(X, predictions)
        return predictions

    def _informative(self, x: Array) -> Array:
        return x if len(self.columns_) == x.shape[1] else x[:, self.columns_]

    @property
    def _was_fitted_to_array(self) -> bool:
        return hasattr(self, "predictor_") and not hasattr(self, "feature_names_in_")

    def _features(self, X: Features) -> Array:
        if self._was_fitted_to_array and _is_ready(X) and X.shape[1] == self.n_features_in_:
            return self._informative(X)
        check_is_fitted(self)
        return self._informative(validate_data(self, with_codes(X, self.levels_), reset=False, **_NUMBERS))


def _is_ready(x: Features) -> bool:
    """Say whether features can skip scikit-learn's checks, which take a third of the time of a small fit."""
    return type(x) is np.ndarray and x.dtype == np.float64 and x.ndim == 2 and x.size > 0 and not np.isinf(x).any()


def _is_ready_target(y: Array, n_rows: int) -> bool:
    return type(y) is np.ndarray and y.dtype.kind in "if" and y.shape == (n_rows,) and bool(np.isfinite(y).all())


def _canonical(x: Array, y: Array, weights: Array, groups: Array | None) -> tuple[Array, Array, Array, Array | None]:
    """Sort rows by content, so that held-out parts do not depend on row order; merge copies if few rows differ."""
    # The key is a hash of the row's bits. Adding zero turns -0 into 0.
    key: Array = np.zeros(len(x), dtype=np.uint64)
    for column in x.T:
        key = (key ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    order = np.argsort(key)
    if not np.diff(key[order]).all():
        order = np.lexsort((weights, y, key))
    key = key[order]
    y = y[order]
    weights = weights[order]
    if groups is not None:
        groups = pd.factorize(groups[order], use_na_sentinel=False)[0]
        # One cluster, or one for each row, leaves nothing but the rows to count.
        groups = groups if 0 < groups.max() < len(y) - 1 else None
    starts = np.flatnonzero(np.r_[True, (key[1:] != key[:-1]) | (y[1:] != y[:-1])])
    if len(starts) < FEW_ROWS and groups is None:
        order = order[starts]
        y = y[starts]
        weights = np.add.reduceat(weights, starts)
    return np.take(x.T, order, axis=1).T, y, weights, groups


class Regressor(RegressorMixin, BuiltInLearner):
    """A built-in learner for a numeric target."""

    def fit(
        self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> "Regressor":
        """Fit the learner.

        Parameters
        ----------
        X : array or DataFrame
            The covariates. They may be text or categories, and may have missing values.
        y : array
            The target.
        sample_weight : array, optional
            A weight of 2 counts as two rows.
        groups : array, optional
            The cluster of each row.

        Returns
        -------
        self
            The fitted learner.

        Examples
        --------
        >>> from doubleml_pce.learners import GLMRegressor
        >>> learner = GLMRegressor().fit([[0], [1], [2]], [1, 3, 5])
        >>> learner.n_features_in_
        1
        """
        x, target, weights, groups = self._validate(X, y, sample_weight, groups, y_numeric=True)
        self._fit(x, target.astype(float, copy=False), weights, groups, binary=False)
        return self

    def predict(self, X: Features) -> Array:
        """Predict the target's mean.

        Parameters
        ----------
        X : array or DataFrame
            The covariates. They may be text or categories, and may have missing values.

        Returns
        -------
        array
            One prediction a row.

        Examples
        --------
        >>> from doubleml_pce.learners import GLMRegressor
        >>> learner = GLMRegressor().fit([[0], [1], [2]], [1, 3, 5])
        >>> learner.predict([[3]]).round(1)
        array([7.])
        """
        x = self._features(X)
        if self.predictor_ is None:
            return self._corrected(X, np.full(len(x), self.mean_))
        return self._corrected(X, self.mean_ + self.scale_ * self.predictor_(x))


class Classifier(ClassifierMixin, BuiltInLearner):
    """A built-in learner for a target with two classes."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> "Classifier":
        """Fit the learner.

        Parameters
        ----------
        X : array or DataFrame
            The covariates. They may be text or categories, and may have missing values.
        y : array
            The target, with two classes.
        sample_weight : array, optional
            A weight of 2 counts as two rows.
        groups : array, optional
            The cluster of each row.

        Returns
        -------
        self
            The fitted learner.

        Examples
        --------
        >>> from doubleml_pce.learners import GLMClassifier
        >>> learner = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1])
        >>> learner.classes_
        array([0, 1])
        """
        x, labels, weights, groups = self._validate(X, y, sample_weight, groups)
        self.classes_ = np.unique(labels)
        if self.classes_.dtype.kind != "i":
            check_classification_targets(self.classes_)
        if len(self.classes_) > 2:
            kind = type_of_target(self.classes_, input_name="y")
            raise RefusalError(
                f"Only binary classification is supported. The type of the target is {kind}.", "not_binary"
            )
        self._fit(x, (labels != self.classes_[0]).astype(float), weights, groups, binary=True)
        return self

    def predict_proba(self, X: Features) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array or DataFrame
            The covariates. They may be text or categories, and may have missing values.

        Returns
        -------
        array
            One row for each row of ``X``, and one column for each of ``classes_``.

        Examples
        --------
        >>> from doubleml_pce.learners import GLMClassifier
        >>> learner = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1])
        >>> learner.predict_proba([[1]]).round(2)
        array([[0.33, 0.67]])
        """
        x = self._features(X)
        p = np.full(len(x), self.mean_) if self.predictor_ is None else expit(self.predictor_(x))
        if self._flexible:
            # The score divides by these, and n rows cannot tell a tiny probability from a small one.
            at_zero, at_one = margin_of(self.total_weight_) * np.array(self.lowerings_)
            p = np.clip(p, at_zero * self.mean_, 1 - at_one * (1 - self.mean_))
        p = self._corrected(X, p)
        return np.column_stack([1 - p, p])[:, : len(self.classes_)]

    def predict(self, X: Features) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : array or DataFrame
            The covariates. They may be text or categories, and may have missing values.

        Returns
        -------
        array
            One class a row.

        Examples
        --------
        >>> from doubleml_pce.learners import GLMClassifier
        >>> learner = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1])
        >>> learner.predict([[0], [1]])
        array([0, 1])
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
