"""Judge predicted effects against the score, on rows that their learner has not seen.

Each estimate is the ratio of the means of two values by row. Its residual is N - delta mean(N) / mean(delta).
"""

from typing import NamedTuple

import numpy as np

from doubleml_pce.analyses.subgroups.search.steps import N_FOLDS, Learned, Stage, Task
from doubleml_pce.core.types import Array

#: Predictions are the same if they differ by less than this part of the largest.
_SAME = 1e-9
#: A step moves a prediction delta / w times as far as it should. Beyond this factor, steps lead away from the truth.
_OVERSHOOT = 1.5
_TINY = 1e-300


class Quotient(NamedTuple):
    """The values by row whose means are an estimate's numerator and its denominator."""

    numerator: Array
    denominator: Array


def qini(learned: Learned) -> Quotient:
    """Return the members' covariance of their effect with the rank of its sequential prediction."""
    task = learned.task
    is_judged = np.isin(task.folds, Stage.SEQUENTIAL.folds)
    ranks = _centred(task, _midranks(task, learned.sequential), is_judged)
    return Quotient(ranks * _residuals(task, is_judged), task.delta * is_judged)


def ranks_rows(learned: Learned) -> bool:
    """Say whether the sequential predictions vary within some fold."""
    return _varies(learned.task, learned.sequential)


def calibration(learned: Learned) -> Quotient:
    """Return the slope of the members' effect on its validation prediction."""
    task = learned.task
    v = _centred(task, learned.validation)
    return Quotient(v * _residuals(task), task.delta * v**2)


def importance(learned: Learned, without: Array) -> Quotient:
    """Return the rise in the members' mean squared error, if the validation predictions give way to others."""
    task = learned.task
    v = _centred(task, learned.validation)
    u = _centred(task, without)
    if np.abs(v - u)[task.a > 0].max() <= _SAME * np.abs(v[task.a > 0]).max():
        u = v
    return Quotient((v - u) * (2 * _residuals(task) - task.delta * (v + u)), task.delta)


def overshoot(learned: Learned) -> Array:
    """Return values whose mean is positive if the fitted share is far too low where the predictions vary."""
    task = learned.task
    return (task.delta - _OVERSHOOT * task.w) * _centred(task, learned.validation) ** 2


def group_labels(learned: Learned, n_groups: int) -> Array:
    """Sort each fold by its validation predictions into groups, numbered from 1, with equal numbers of members."""
    task = learned.task
    places = np.empty(len(task.folds))
    places[np.lexsort((task.lots, learned.validation))] = np.arange(len(places))
    return np.minimum(1 + (_midranks(task, places) * n_groups).astype(int), n_groups)


def _midranks(task: Task, values: Array) -> Array:
    """Return the part of its fold's mass that lies below each row, plus half of the part that is tied with it."""
    mass = task.mass
    ranks = np.empty(len(values))
    for fold in range(N_FOLDS):
        rows = task.folds == fold
        _, levels = np.unique(values[rows], return_inverse=True)
        tied = np.bincount(levels, mass[rows])
        ranks[rows] = (tied.cumsum() - tied / 2)[levels] / max(tied.sum(), _TINY)
    return ranks


def _varies(task: Task, values: Array) -> bool:
    return any(np.ptp(values[(task.folds == fold) & (task.a > 0)]) > 0 for fold in range(N_FOLDS))


def _centred(task: Task, values: Array, is_judged: Array | bool = True) -> Array:
    """Subtract each fold's mean by mass, and then the members' mean. The rows that are not judged get 0.

    Each fold has a model of its own, whose level says nothing of any row.
    """
    if not _varies(task, values * is_judged):
        return np.zeros(len(values))
    mass = task.mass
    fold_means = np.bincount(task.folds, mass * values) / np.maximum(np.bincount(task.folds, mass), _TINY)
    deviations = values - fold_means[task.folds]
    return (deviations - _among_members(task, task.delta * deviations, is_judged)) * is_judged


def _residuals(task: Task, is_judged: Array | bool = True) -> Array:
    return task.numerator - task.delta * _among_members(task, task.numerator, is_judged)


def _among_members(task: Task, totals: Array, is_judged: Array | bool) -> float:
    weights = task.a * is_judged
    return float(weights @ totals / (weights @ task.delta))
