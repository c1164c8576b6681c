"""Learn the members' mean effect given the modifiers, E[N | V] / E[delta | V].

It minimises the mean of delta f^2 - 2 N f. Many delta are negative, so they cannot be a learner's weights. A step from
an anchor f0 regresses f0 + (N - delta f0) / w with positive weights w instead. The effect is its fixed point for any w.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.search.learner import EffectLearner, EffectModel
from doubleml_pce.core.jobs import run_jobs
from doubleml_pce.core.seeds import Stream, derive, generator
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.worker import LearnerError, failure
from doubleml_pce.data.sample import Sample

N_FOLDS = 5
#: No row has a smaller w than this part of the stratum's share.
_LEAST_WEIGHT = 0.25
#: Differences below this part of the values' size are rounding.
_ROUNDING = 1e-12


class Stage(IntEnum):
    """What a step is for, which decides the folds that it is trained on.

    Inference rests on the first two. Ordinary out-of-fold predictions would let two folds train each other, so that
    their errors would be correlated.
    """

    SEQUENTIAL = 1
    VALIDATION = 2
    OUT_OF_FOLD = 3
    FINAL = 4

    @property
    def folds(self) -> range:
        """The folds that get predictions. The final model is fitted once."""
        if self is Stage.FINAL:
            return range(1)
        return range(1 if self is Stage.SEQUENTIAL else 0, N_FOLDS)

    def training(self, fold: int) -> list[int]:
        """Return the folds from which one fold is predicted."""
        if self is Stage.SEQUENTIAL:
            return list(range(fold))
        if self is Stage.VALIDATION:
            return [(fold + 1) % N_FOLDS, (fold + 2) % N_FOLDS]
        return [other for other in range(N_FOLDS) if other != fold or self is Stage.FINAL]


@dataclass(frozen=True, eq=False)
class Task(Stored):
    """What one stratum's effect is learned from in one repetition, by row."""

    stratum: str
    seed: int
    folds: Array
    #: A random order of the rows, which breaks ties.
    lots: Array
    #: The sampling weights.
    a: Array
    e: Array
    delta: Array
    numerator: Array
    #: A further factor on the learner's weights.
    precision: Array | float

    @classmethod
    def of(cls, fit: Fit, stratum: str, rep: int, favours_precise_rows: bool) -> "Task":
        """Take the parts from the fit's score. All strata and comparisons get the same folds."""
        residuals = fit.residuals(rep)
        numerator, delta = effect_parts(fit, residuals, stratum)
        control, treated = residuals.pi
        precision = control * treated / (control + treated) if favours_precise_rows else 1.0
        # A second call must give the same result, also without a seed.
        seed = derive(fit.plan.seed or 0, Stream.HETEROGENEITY, rep)
        rng = generator(seed, Stream.SPLITS)
        folds = _draw_folds(fit.sample, rng)
        lots = rng.permutation(len(folds))
        a = fit.sample.weigh(np.ones(len(folds)))
        return cls(stratum, seed, folds, lots, a, fit.score.of(residuals, stratum).e, delta, numerator, precision)

    @property
    def share(self) -> float:
        """The stratum's share."""
        return float(np.average(self.delta, weights=self.a))

    @property
    def w(self) -> Array:
        """What stands in for delta in a step."""
        return np.maximum(self.e, _LEAST_WEIGHT * self.share)

    @property
    def mass(self) -> Array:
        """About how many members each row stands for."""
        return self.a * np.maximum(self.e, 0)

    def constant(self, rows: Array) -> float:
        """Return the effect in some rows. Their share is kept above zero, which that of one fold need not be."""
        numerator, share = (np.average(values[rows], weights=self.a[rows]) for values in (self.numerator, self.delta))
        return float(numerator / max(share, _LEAST_WEIGHT * self.share))

    def response(self, anchor: Array | float) -> Array:
        """Return what a step from an anchor regresses on the modifiers."""
        return anchor + (self.numerator - self.delta * anchor) / self.w


def _draw_folds(sample: Sample, rng: np.random.Generator) -> Array:
    """Return each row's fold. Clusters stay whole, and every five of similar size go to different folds."""
    units = next(iter(sample.clusters.values()), np.arange(len(sample)))
    sizes = np.bincount(units, sample.rows())
    by_size = np.lexsort((rng.random(len(sizes)), -sizes))
    rounds = np.tile(np.arange(N_FOLDS, dtype=np.int8), (len(sizes) // N_FOLDS + 1, 1))
    folds = np.empty(len(sizes), dtype=np.int8)
    folds[by_size] = rng.permuted(rounds, axis=1).ravel()[: len(sizes)]
    return folds[units]


@dataclass(frozen=True, eq=False)
class Learned(Stored):
    """A task with its predictions for each row. The sequential ones are 0 in the first fold."""

    task: Task
    sequential: Array
    validation: Array
    out_of_fold: Array
    final: EffectModel


class _Job(NamedTuple):
    #: The position of the task.
    task: int
    stage: Stage
    fold: int


class _Workload(NamedTuple):
    learner: EffectLearner
    tasks: Sequence[Task]
    #: Each task's anchor, or None for first steps, whose anchor is the constant effect of their training rows.
    anchors: Sequence[Array] | None = None


def learn(learner: EffectLearner, tasks: Sequence[Task], n_jobs: int | None) -> list[Learned]:
    """Take the 15 steps of each task. Each later stage has the predictions of the one before as its anchor."""
    workload = _Workload(learner, tasks)
    sequential = _predictions(workload, Stage.SEQUENTIAL, n_jobs)
    validation = _predictions(workload, Stage.VALIDATION, n_jobs)
    out_of_fold = _predictions(workload._replace(anchors=validation), Stage.OUT_OF_FOLD, n_jobs)
    models = _run(workload._replace(anchors=out_of_fold), Stage.FINAL, n_jobs)
    final = [models[job] for job in sorted(models)]
    return [Learned(*parts) for parts in zip(tasks, sequential, validation, out_of_fold, final, strict=True)]


def validation_without(learner: EffectLearner, modifier: Hashable, task: Task, n_jobs: int | None) -> Array:
    """Return a task's validation predictions if one modifier is left out, and nothing else changes."""
    x = learner.x.drop(columns=[modifier])
    if not x.shape[1]:
        return np.zeros(len(x))
    try:
        return _predictions(_Workload(replace(learner, x=x), [task]), Stage.VALIDATION, n_jobs)[0]
    except LearnerError as error:
        advice = "A pipeline must then pick its columns by their type, and not by name."
        raise LearnerError(f"importance() fits the learner without {modifier!r}. {advice} {error}") from error


def _predictions(workload: _Workload, stage: Stage, n_jobs: int | None) -> list[Array]:
    predictions = [np.zeros(len(task.folds)) for task in workload.tasks]
    for job, values in _run(workload, stage, n_jobs).items():
        predictions[job.task][workload.tasks[job.task].folds == job.fold] = values
    return predictions


def _run(workload: _Workload, stage: Stage, n_jobs: int | None) -> dict[_Job, Any]:
    jobs = [_Job(task, stage, fold) for task, fold in product(range(len(workload.tasks)), stage.folds)]
    return dict(run_jobs(_step, workload, jobs, n_jobs, "Learning the effects"))


def _step(workload: _Workload, job: _Job, threads: int | None) -> Array | EffectModel:
    """Return the predictions for the job's fold or, at the last stage, the model."""
    learner = workload.learner
    task = workload.tasks[job.task]
    rows = np.flatnonzero(np.isin(task.folds, job.stage.training(job.fold)) & (task.a > 0))
    response = task.response(task.constant(rows) if workload.anchors is None else workload.anchors[job.task])
    try:
        if np.ptp(response[rows]) <= _ROUNDING * np.abs(response[rows]).max():
            model = EffectModel(constant=response[rows[0]])
        else:
            seed = derive(task.seed, Stream.LEARNERS, job.stage, job.fold)
            model = learner.fit(rows, response, task.a * task.w * task.precision, seed, threads)
        if job.stage is Stage.FINAL:
            return model
        predictions = model.predict(learner.x, np.flatnonzero(task.folds == job.fold))
    except Exception as error:
        sizes = f"{count(len(rows), 'training row')} and {count(learner.x.shape[1], 'modifier')}"
        raise failure(f"the effect on {task.stratum}", f"failed, with {sizes}", error) from error
    return finite(predictions, task.stratum)


def finite(predictions: Array, stratum: str) -> Array:
    """Return a learner's predictions, which must be finite."""
    if n_bad := int((~np.isfinite(predictions)).sum()):
        what = f"predicted NaN or infinity for {count(n_bad, 'row')}. Try another, such as 'auto'"
        raise failure(f"the effect on {stratum}", what)
    return predictions
