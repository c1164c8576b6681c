"""The regressions of one step of a chain. Their targets and weights may come from the same fold's later steps."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import FittedFold, Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.crossfit.nuisances.principal_score import PrincipalScore
from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.attrition.nuisances import ResponseProbability
from doubleml_pce.learners.adapters.training_set import TrainingSet

#: The key of each person's S, or of its prediction at the step where they left, with one column a fold.
FILLED_S = "S, filled in"


def step_key(step: int, role: str, *levels: int) -> str:
    """Return the key of a step's predictions for an arm or a cell. Those of the baseline have the usual keys."""
    key = key_of(role, *levels)
    return f"{key} at step {step}" if step else key


def completion_key(z: int, s: int) -> str:
    """Return the key of the chance that someone who came at all has the outcome of the visit."""
    return f"{key_of('ml_c', z, s)} up to the visit"


@dataclass(frozen=True, eq=False)
class Lesson(Stored):
    """What one step's models of all arms or cells learn from. The last axis of each array is the people.

    Someone without S belongs to both cells in part, and a target that is a predicted probability is both a 0 and a 1 in
    part. Whatever needs whole people, such as stacking and undersmoothing, gets a seeded draw with those chances.
    """

    #: What is predicted, in the user's terms.
    about: str
    history: pd.DataFrame
    #: The level of S in whose cell a person counts as a whole, 0 for the model of an arm, or -1 if in none.
    level: Array
    #: The target under the fold that holds the person out, and its draw if it is a probability.
    values: Array
    drawn: Array
    #: By level and fold, the targets and the weights. A weight is 0 for someone who is not trained on.
    targets: Array | None = None
    weights: Array | None = None

    def take(self, rows: Array) -> "Lesson":
        """Return the lesson for some people."""
        targets, weights = (None if values is None else values[..., rows] for values in (self.targets, self.weights))
        history = self.history.take(rows).reset_index(drop=True)
        return Lesson(self.about, history, self.level[rows], self.values[rows], self.drawn[rows], targets, weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class StepModel(Nuisance):
    """One arm's or cell's part of a lesson."""

    lesson: Lesson

    may_be_constant = True
    weighs_records = True
    shows_models = False

    def as_kept(self) -> "StepModel":
        """Return the nuisance without the values by fold, which only training needs."""
        return replace(self, lesson=replace(self.lesson, targets=None, weights=None))

    def on_rows(self, rows: Array) -> "StepModel":
        return replace(self, lesson=self.lesson.take(rows))

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z) & (self.lesson.level == (self.s or 0))

    def target(self, sample: Sample) -> Array:
        return self.lesson.drawn if self.is_probability else self.lesson.values

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        return dict(self.lesson.history.items())

    def subject(self, sample: Sample) -> str:
        return self.lesson.about

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        lesson = self.lesson
        if lesson.targets is None or lesson.weights is None or fitted_fold is None:
            return TrainingSet(rows, self.target(sample)[rows])
        fold = fitted_fold.fold
        if is_auto(self.learner):
            # It fits one model to all cells, in which a person must stand once.
            target = lesson.targets[lesson.level[rows], fold, rows]
            weights = np.ones(len(rows))
        else:
            of_everyone = lesson.weights[self.s or 0, fold] * sample.rows(self.z)
            rows = np.flatnonzero(of_everyone)
            target = lesson.targets[self.s or 0, fold, rows]
            weights = of_everyone[rows]
        return _as_classes(rows, target, weights) if self.is_probability else TrainingSet(rows, target, weights=weights)


def _as_classes(rows: Array, chances: Array, weights: Array) -> TrainingSet:
    """Give a classifier each row as a 1 with its chance as weight, and as a 0 with the rest."""
    chances = np.clip(chances, 0, 1)
    parts = np.column_stack([1 - chances, chances]) * weights[:, None]
    positions, labels = np.nonzero(parts)
    return TrainingSet(rows[positions], labels, weights=parts[positions, labels])


@dataclass(frozen=True, eq=False, kw_only=True)
class StepChance(StepModel, ResponseProbability):
    """The chance of being recorded again in an arm, or of being measured again in a cell."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StepScore(StepModel, PrincipalScore):
    """The chance of S = 1 in an arm, among those who are recorded again."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StepMean(StepModel, OutcomeMean):
    """The mean outcome in a cell, among those who are measured again."""
