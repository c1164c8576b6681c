"""Regressions on a target that an analysis works out from earlier fits, and that may differ by fold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Fold
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.nuisances.base import FittedFold, Nuisance
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.stacking import StackedModel
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import features_for, predict
from doubleml_pce.learners.adapters.training_set import TrainingSet


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(OutcomeMean):
    """A regression in one cell, for one repetition."""

    name: str
    #: What it predicts, in the user's terms.
    about: str
    #: Each row's target under the fold that holds it out. Lists of learners are stacked on these.
    values: Array
    #: For each fold, the targets of its training rows in the cell, if they differ from ``values``.
    by_fold: list[Array] | None = None
    #: The nuisance whose hyperparameters it takes.
    like: str | None = None
    is_spread: bool = False

    may_be_constant = True
    is_shared = False

    @property
    def key(self) -> str:
        return self.name

    def on_rows(self, rows: Array) -> Nuisance:
        return replace(self, values=self.values[rows], by_fold=None)

    def target(self, sample: Sample) -> Array:
        return self.values

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        if self.by_fold is None or fitted_fold is None:
            return TrainingSet(rows, self.values[rows])
        return TrainingSet(rows, self.by_fold[fitted_fold.fold])

    def fallback(self, sample: Sample, training: Array) -> float:
        return sample.mean(self.values, self.rows(sample))

    def subject(self, sample: Sample) -> str:
        return self.about


def fit_derived(
    sample: Sample, plan: Plan, rep: int, entries: Iterable[Derived], n_jobs: int | None, description: str
) -> tuple[dict[str, Array], list[Note]]:
    """Return each entry's predictions on the folds of one repetition, and warnings to give."""
    table: dict[str, Nuisance] = {}
    params = {}
    for entry in entries:
        table[entry.key] = entry
        if entry.like in plan.params:
            params[entry.key] = [plan.params[entry.like][rep]]
    plan_of_rep = replace(plan, table=table, splits=[plan.splits[rep]], params=params, external={})
    fitted = fit_nuisances(sample, plan_of_rep, n_jobs, description=description)
    return {key: values[:, 0] for key, values in fitted.predictions.items()}, fitted.messages


def fold_models(fitted: FittedNuisances, key: str, rep: int, folds: list[Fold]) -> list[BaseEstimator | float]:
    """Return a nuisance's stored model in each fold, or the number that a fold without one predicts."""
    values = fitted.predictions[key][:, rep]
    constants = [float(values[test[0]]) if len(test) else 0.0 for _, test in folds]
    return [each if model is None else model for model, each in zip(fitted.models[key][rep], constants, strict=True)]


def predicted_by(models: list[BaseEstimator | float], rows: Array, x: pd.DataFrame) -> Array:
    """Return each model's predictions for some rows. A number stands for a constant model."""
    if not len(rows):
        return np.empty((len(models), 0))
    predictions: list[Array] = []
    for model in models:
        if isinstance(model, float):
            predictions.append(np.full(len(rows), model))
        else:
            # A stack prepares the features for each of its members itself.
            features = x if isinstance(model, StackedModel) else features_for(model, x)
            predictions.append(predict(model, features.take(rows, axis=0)))
    return np.array(predictions)
