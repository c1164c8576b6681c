"""One job of a cross-fit: the nuisances that build on each other, on one fold."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from doubleml_pce._random import Stream, derive
from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.adapters.sklearn_api import configured, predict, train_on
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.plan import Plan


class LearnerError(RuntimeError, ValueError):
    """A learner raised an error or predicted NaN."""


class Job(NamedTuple):
    """Nuisances in the order of their stages, and a fold."""

    keys: tuple[str, ...]
    rep: int
    fold: int


class LearnerInput(NamedTuple):
    """What one nuisance's learner is trained from, for all rows."""

    features: Any
    rows: Array
    clusters: Array | None


@dataclass(frozen=True, eq=False)
class Workload:
    """What all jobs share."""

    sample: Sample
    plan: Plan
    inputs: dict[str, LearnerInput]
    store_models: bool

    @property
    def materials(self) -> dict[str, LearnerInput]:
        return self.inputs


def fit_fold(workload: Workload, job: Job, threads: int | None) -> dict[str, tuple[Array, Any, str]]:
    """Return each nuisance's predictions for the fold, its model, and why no model could be fitted, if so."""
    fold, results = FoldModels(workload, job, threads), {}
    for key in job.keys:
        trouble = fold.fit(workload.plan.table[key])
        if workload.plan.table[key].reported:
            results[key] = fold.predict(key, fold.test), fold.models[key] if workload.store_models else None, trouble
    return results


class FoldModels:
    """The models fitted so far on one fold, which later stages may ask for predictions."""

    def __init__(self, workload: Workload, job: Job, threads: int | None) -> None:
        self.workload, self.job, self.fold, self.threads = workload, job, job.fold, threads
        self.training, self.test = workload.plan.splits[job.rep][job.fold]
        self.models: dict[str, Any] = {}
        self.constants: dict[str, float] = {}

    def fit(self, nuisance: Nuisance) -> str:
        """Fit one nuisance, and say why it is only a constant if that is a trouble."""
        sample, plan, (_, rep, fold), key = self.workload.sample, self.workload.plan, self.job, nuisance.key
        own = self.workload.inputs[key].rows
        rows, self.models[key] = self.training[own[self.training]], None
        # The same fold must give the same lines again when a curve is asked for, also without a seed.
        lines = (
            nuisance.lines(sample, rows, self, derive(plan.seed or 0, Stream.LINES, nuisance.seed_key, rep, fold))
            if len(rows)
            else None
        )
        if lines is None or not len(lines.rows) or not len(self.test):
            self.constants[key] = nuisance.fallback(sample, self.training)
            return "has no rows" * (lines is None)
        target = lines.target
        if nuisance.learner is None:
            self.constants[key] = float(
                np.average(target, weights=None if sample.weights is None else sample.weights[lines.rows])
            )
            return ""
        if target.min() == target.max() and (lines.since is None or not target[0]):
            self.constants[key] = float(target[0])
            return f"has only the value {float(target[0]) + 0.0:g}" * (not nuisance.may_be_constant)
        params = plan.params.get(key, [None] * len(plan.splits))[rep]
        seed = None if plan.seed is None else derive(plan.seed, Stream.LEARNERS, nuisance.seed_key, rep, fold)

        def train_learner(**keywords: Any) -> Any:
            return self.train(
                key, configured(nuisance.learner, params and params[fold], seed, self.threads), lines, keywords
            )

        try:
            self.models[key] = nuisance.fitted(train_learner, sample, rows, self)
        except Exception as error:
            raise failure(self.whose(key), f"failed, with {count(len(rows), 'training row')}", error) from error
        return ""

    def train(self, key: str, model: Any, lines: Lines, keywords: dict[str, Any]) -> Any:
        """Fit a configured learner."""
        x, _, clusters = self.workload.inputs[key]
        return train_on(model, lines, x, self.workload.sample.weights, clusters, **keywords)

    def predict(self, key: str, rows: Array) -> Array:
        """Return what a nuisance's model of this fold predicts for any rows."""
        nuisance, x = self.workload.plan.table[key], self.workload.inputs[key].features
        if self.models[key] is None:
            return np.full((len(rows), *nuisance.shape), self.constants[key])
        return predictions(nuisance, self.models[key], x.take(rows, axis=0), self.whose(key))

    def whose(self, key: str) -> str:
        """Name a nuisance and this fold."""
        nuisance = self.workload.plan.table[key].describe(self.workload.sample)
        return f"{nuisance} in fold {self.job.fold} of repetition {self.job.rep}"


def predictions(nuisance: Nuisance, model: Any, x: Any, whose: str) -> Array:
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
