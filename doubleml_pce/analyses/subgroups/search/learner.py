"""The learner of an effect: a built-in one, the user's regressor, or a list of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from sklearn.base import BaseEstimator

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, Features, GivenLearner
from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.routing import weight_argument
from doubleml_pce.learners.adapters.sklearn_api import (
    configured,
    features_for,
    members,
    needs_numbers,
    predict,
    resolve,
    train,
)
from doubleml_pce.learners.auto.stages import EFFECT_ROLE, Purpose
from doubleml_pce.learners.encoding import categorical_positions
from doubleml_pce.learners.estimators import BUILT_IN

#: The candidates of a list are weighed on so many folds of the training rows.
_INNER_FOLDS = 3


def read_learner(given: GivenLearner) -> list[BaseEstimator]:
    """Return the regressor, or each of a list, after checking that it takes weights."""
    try:
        regressors = members(resolve(given, "learner", binary=False))
    except RefusalError as refusal:
        if refusal.code != "needs_regressor":
            raise
        raise RefusalError(
            "learner predicts an effect, which is no probability even if the outcome is binary. Use a regressor in "
            "place of the classifier, or 'auto'.",
            "needs_regressor",
        ) from None
    for regressor in regressors:
        if weight_argument(regressor) is None:
            raise RefusalError(
                f"learner must weigh each row by its chance of being in the stratum, but {type(regressor).__name__} "
                "takes no sample_weight. Use one that does, such as 'auto'.",
                "learner_without_weights",
            )
    return regressors


@dataclass(frozen=True, eq=False)
class EffectModel(Stored):
    """A fitted effect: a constant, or a mixture of regressors."""

    constant: float = 0.0
    #: For each regressor: how it was given, its fitted copy, and its weight.
    mixture: tuple[tuple[BaseEstimator, BaseEstimator, float], ...] = ()

    def predict(self, x: pd.DataFrame, rows: Array) -> Array:
        """Predict some rows. Text is read in all of ``x``, so that its levels are those of the training rows."""
        predictions = np.full(len(rows), self.constant)
        for regressor, model, weight in self.mixture:
            predictions += weight * predict(model, _features(regressor, x, rows))
        return predictions


@dataclass(frozen=True, eq=False)
class EffectLearner:
    """Some regressors, with the modifiers and the clusters of all rows."""

    regressors: list[BaseEstimator]
    x: pd.DataFrame
    clusters: Array | None
    #: For each regressor, whether it takes only complete numbers.
    are_encoded: list[bool]

    @classmethod
    def of(cls, regressors: list[BaseEstimator], x: pd.DataFrame, sample: Sample) -> "EffectLearner":
        """Find out what each regressor can take."""
        clusters = next(iter(sample.clusters.values()), None)
        return cls(regressors, x, clusters, [needs_numbers(each, features_for(each, x)) for each in regressors])

    def fit(self, rows: Array, response: Array, weights: Array, seed: int, threads: int | None) -> EffectModel:
        """Fit fresh copies to some rows. The response and the weights are those of all rows."""

        def fitted(position: int, training: Array) -> EffectModel:
            regressor = self.regressors[position]
            model = configured(regressor, None, seed, threads)
            if is_auto(model):
                model.set_params(purpose=Purpose(EFFECT_ROLE))
            x = _features(regressor, self.x, training)
            clusters = None if self.clusters is None else self.clusters[training]
            model = train(model, x, response[training], weights[training], clusters, self.are_encoded[position])
            return EffectModel(mixture=((regressor, model, 1.0),))

        if len(self.regressors) == 1:
            return fitted(0, rows)
        units, codes = np.unique(rows if self.clusters is None else self.clusters[rows], return_inverse=True)
        folds = np.random.default_rng(seed).permutation(len(units))[codes] % _INNER_FOLDS
        held_out = np.empty((len(rows), len(self.regressors)))
        for position, fold in np.ndindex(len(self.regressors), _INNER_FOLDS):
            is_test = folds == fold
            held_out[is_test, position] = fitted(position, rows[~is_test]).predict(self.x, rows[is_test])
        shares = _best_mixture((held_out - response[rows, None]) * np.sqrt(weights[rows, None]))
        mixture = [(*fitted(position, rows).mixture[0][:2], share) for position, share in enumerate(shares) if share]
        return EffectModel(mixture=tuple(mixture))


def _features(regressor: BaseEstimator, x: pd.DataFrame, rows: Array) -> Features:
    """Return some rows as a regressor takes them. A built-in one is spared the checks of a DataFrame of numbers."""
    if any(type(regressor) in kinds for kinds in BUILT_IN.values()) and not categorical_positions(x):
        return x.take(rows).to_numpy(dtype=float)
    return features_for(regressor, x).take(rows)


def _best_mixture(errors: Array) -> Array:
    """Return the weights, which are not negative and sum to 1, that give some columns the least sum of squares."""
    scaled = errors / (np.linalg.norm(errors) or 1.0)
    # The last equation only sets the sum of the solution.
    weights, _ = nnls(np.vstack([scaled, np.ones(errors.shape[1])]), np.r_[np.zeros(len(errors)), 1.0])
    return weights / weights.sum()
