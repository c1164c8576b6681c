"""One job of a cross-fit: the nuisances that build on each other, on one fold."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.seeds import Stream, derive
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Features
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import configured, predict, train_on
from doubleml_pce.learners.adapters.training_set import TrainingSet
from doubleml_pce.learners.auto.stages import Purpose

#: For each reported nuisance of a job: its predictions for the test rows, its model if models are stored, and the
#: reason why a constant had to be predicted, or an empty string.
FoldResults = dict[str, tuple[Array, BaseEstimator, str]]


class LearnerError(RuntimeError, ValueError):
    """A learner raised an error or predicted NaN."""


class Job(NamedTuple):
    """Nuisances in the order in which they must be fitted, and a fold."""

    keys: tuple[str, ...]
    rep: int
    fold: int


class LearnerInput(NamedTuple):
    """What one nuisance's learner is trained from, for all rows."""

    features: Any
    #: Marks the rows that it may be trained on.
    rows: Array
    clusters: Array | None
    #: Whether the learner takes only complete numbers, so that the features must be encoded.
    is_encoded: bool


@dataclass(frozen=True, eq=False)
class Workload:
    """What all jobs share."""

    sample: Sample
    plan: Plan
    inputs: dict[str, LearnerInput]
    store_models: bool


def jobs_of(chains: list[tuple[str, ...]], plan: Plan) -> list[Job]:
    """Return one job for each chain of nuisances, repetition and fold."""
    reps = range(len(plan.splits))
    folds = range(len(plan.splits[0]))
    return [Job(keys, rep, fold) for keys, rep, fold in product(chains, reps, folds)]


def fit_fold(workload: Workload, job: Job, threads: int | None) -> FoldResults:
    """Fit a job's nuisances on the training rows of its fold, and predict the test rows."""
    fold = FoldModels(workload, job, threads)
    results = {}
    for key in job.keys:
        nuisance = workload.plan.table[key]
        trouble = fold.fit(nuisance)
        if nuisance.reported:
            model = fold.models[key] if workload.store_models else None
            results[key] = (fold.predict(key, fold.test), model, trouble)
    return results


class FoldModels:
    """The models fitted so far on one fold, which later nuisances may ask for predictions."""

    def __init__(self, workload: Workload, job: Job, threads: int | None) -> None:
        self.workload = workload
        self.job = job
        self.fold = job.fold
        self.threads = threads
        self.training, self.test = workload.plan.splits[job.rep][job.fold]
        #: A model is None where one of the ``constants`` is predicted.
        self.models: dict[str, BaseEstimator] = {}
        self.constants: dict[str, float] = {}

    def fit(self, nuisance: Nuisance) -> str:
        """Fit one nuisance. If only a constant can be predicted and that deserves a warning, return the reason."""
        sample = self.workload.sample
        key = nuisance.key
        self.models[key] = None
        is_eligible = self.workload.inputs[key].rows
        rows = self.training[is_eligible[self.training]]
        if not len(rows):
            self.constants[key] = nuisance.fallback(sample, self.training)
            return "has no rows"

        # The same fold must give the same records again when a curve is asked for, also without a seed.
        seed = self._seed(self.workload.plan.seed or 0, Stream.LINES, nuisance)
        records = nuisance.training_set(sample, rows, self, seed)
        target = records.target
        if not len(target) or not len(self.test):
            self.constants[key] = nuisance.fallback(sample, self.training)
            return ""
        if nuisance.learner is None:
            self.constants[key] = float(np.average(target, weights=records.weighted(sample.weights)))
            return ""
        # A record that spans several bins of time has the target 0 in all but the last.
        has_implied_zeros = records.since is not None
        if target.min() == target.max() and not (has_implied_zeros and target[0]):
            self.constants[key] = float(target[0])
            # Adding zero turns -0 into 0.
            return "" if nuisance.may_be_constant else f"has only the value {float(target[0]) + 0.0:g}"

        self.models[key] = self._fit_learner(nuisance, rows, records)
        return ""

    def _seed(self, seed: int, stream: Stream, nuisance: Nuisance) -> int:
        return derive(seed, stream, nuisance.seed_key, self.job.rep, self.job.fold)

    def _fit_learner(self, nuisance: Nuisance, rows: Array, records: TrainingSet) -> BaseEstimator:
        plan = self.workload.plan
        key = nuisance.key
        params_by_fold = plan.params[key][self.job.rep] if key in plan.params else None
        params = params_by_fold[self.fold] if params_by_fold else None
        seed = None if plan.seed is None else self._seed(plan.seed, Stream.LEARNERS, nuisance)

        def train_learner(**keywords: Any) -> BaseEstimator:
            learner = configured(nuisance.learner, params, seed, self.threads)
            if is_auto(learner):
                learner.set_params(purpose=Purpose(nuisance.role))
            return self.train(key, learner, records, keywords)

        try:
            return nuisance.fitted(train_learner, self.workload.sample, rows, self)
        except Exception as error:
            raise failure(self.whose(key), f"failed, with {count(len(rows), 'training row')}", error) from error

    def train(self, key: str, model: BaseEstimator, records: TrainingSet, keywords: dict[str, Any]) -> BaseEstimator:
        """Fit a configured learner."""
        x, _, clusters, is_encoded = self.workload.inputs[key]
        return train_on(model, records, x, self.workload.sample.weights, clusters, is_encoded, **keywords)

    def predict(self, key: str, rows: Array) -> Array:
        """Return what a nuisance's model of this fold predicts for any rows."""
        nuisance = self.workload.plan.table[key]
        if self.models[key] is None:
            return np.full((len(rows), *nuisance.shape), self.constants[key])
        x = self.workload.inputs[key].features.take(rows, axis=0)
        return predictions(nuisance, self.models[key], x, self.whose(key))

    def whose(self, key: str) -> str:
        """Name a nuisance and this fold."""
        nuisance = self.workload.plan.table[key].describe(self.workload.sample)
        return f"{nuisance} in fold {self.job.fold} of repetition {self.job.rep}"


def predictions(nuisance: Nuisance, model: BaseEstimator, x: Features, whose: str) -> Array:
    """Return a model's predictions, which must be finite."""
    try:
        values = nuisance.predicted(predict, model, x)
    except Exception as error:
        raise failure(whose, f"failed to predict {count(len(x), 'row')}", error) from error
    bad = int((~np.isfinite(values)).reshape(len(x), -1).any(axis=1).sum())
    if bad:
        raise failure(whose, f"predicted NaN or infinity for {count(bad, 'row')}. Try another, such as 'auto'")
    return values


def failure(whose: str, what: str, cause: Exception | None = None) -> LearnerError:
    """Return the error for a learner."""
    reason = "" if cause is None else f" {type(cause).__name__}: {cause}"
    return LearnerError(f"The learner for {whose} {what}.{reason}")
