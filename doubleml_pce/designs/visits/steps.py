"""Cross-fit the regressions of single steps, on the folds of one repetition."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.derived import fold_models, predicted_by
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.designs.visits.nuisances import Lesson, StepModel
from doubleml_pce.designs.visits.panel import Panel


class Pupils(NamedTuple):
    """Those whom the models of one level of S, or of the arms, are trained on, with their targets by fold."""

    people: Array
    targets: Array


class Taught(NamedTuple):
    """The predictions of a step's models, by their usual keys."""

    #: Out of fold, for everyone. Those who are not in the step have 0.
    predictions: dict[str, Array]
    #: What every fold's model predicts for those who leave, of shape (fold, person who leaves).
    of_leavers: dict[str, Array]
    #: The weight and the loss of each member of a list of learners.
    candidates: dict[tuple[str, str], tuple[float, float]]


class Teacher:
    """Puts lessons together and trains their models. It remembers those that several visits have in common."""

    def __init__(self, fit: Fit, rep: int, panel: Panel, memory: dict[bytes, Taught]) -> None:
        self.sample = fit.sample
        self.plan = replace(fit.plan, splits=[fit.plan.splits[rep]], params={}, external={}, groundwork=None)
        self.folds = fit.plan.splits[rep]
        self.panel = panel
        self.rep = rep
        self.memory = memory
        n_people = len(self.sample)
        self.is_training = np.zeros((len(self.folds), n_people), dtype=bool)
        self.fold_of = np.empty(n_people, dtype=int)
        for fold, (training, test) in enumerate(self.folds):
            self.is_training[fold, training] = True
            self.fold_of[test] = fold
        self._lots = np.random.default_rng(0).random((2, n_people))

    def by_fold(self, values: Array) -> Array:
        """Return a copy of some values with a row for each fold."""
        return np.broadcast_to(values, self.is_training.shape).astype(float, order="C")

    def held_out(self, by_fold: Array) -> Array:
        """Pick each person's value in the fold that holds them out."""
        return by_fold[self.fold_of, np.arange(len(self.fold_of))]

    def lesson(self, about: str, step: int, pupils: Mapping[int, Pupils], filled_s: Array | None = None) -> Lesson:
        """Return the lesson of the arms or, given each person's chance of S = 1 by fold, that of some levels of S."""
        if filled_s is None:
            shares = np.ones((1, 1, 1))
            drawn_level = np.zeros(len(self.sample), dtype=int)
        else:
            shares = np.array([1 - filled_s, filled_s])
            drawn_level = (self._lots[0] < self.held_out(filled_s)).astype(int)
        targets, weights = np.zeros((2, len(shares), *self.is_training.shape))
        level = np.full(len(self.sample), -1, dtype=np.int8)
        values = np.zeros(len(self.sample))
        for own, (people, of_level) in pupils.items():
            targets[own] = np.where(people, of_level, 0.0)
            weights[own] = shares[own] * people * self.is_training
            is_drawn = people & (drawn_level == own)
            level[is_drawn] = own
            values[is_drawn] = self.held_out(targets[own])[is_drawn]
        anyone = np.any([people for people, _ in pupils.values()], axis=0)
        history = self.panel.history(step, anyone, self.sample.x.columns)
        return Lesson(about, history, level, values, self._lots[1] < values, targets, weights)

    def teach_once(self, models: Sequence[StepModel], scope: Array) -> Taught:
        """Return what :meth:`teach` does, or did for another visit whose step has the same people and targets."""
        lesson = models[0].lesson
        digest = sha256(
            repr([self.rep, lesson.about, [(model.key, model.learner is None) for model in models]]).encode()
        )
        for values in (scope, lesson.targets, lesson.weights):
            digest.update(np.ascontiguousarray(values).tobytes())
        if digest.digest() not in self.memory:
            self.memory[digest.digest()] = self.teach(models, scope)
        return self.memory[digest.digest()]

    def teach(self, models: Sequence[StepModel], scope: Array, leavers: Array | None = None) -> Taught:
        """Train the models of one lesson, and predict for the people in ``scope``, who include its ``leavers``."""
        # A fold without a row to predict would fit no model, but its earlier steps need one.
        stand_ins = [test[0] for _, test in self.folds if len(test) and not scope[test].any()]
        rows = np.union1d(np.flatnonzero(scope), stand_ins).astype(int)
        lesson = models[0].lesson.take(rows)
        sample = replace(self.sample.take(rows), s=np.maximum(lesson.level, 0), exists=np.ones(len(rows), dtype=bool))
        plan = self.plan.with_entries([]).on_rows(rows).with_entries(replace(each, lesson=lesson) for each in models)
        fitted = fit_nuisances(sample, plan, store_models=leavers is not None, undersmooth=False)
        predictions = {}
        of_leavers = {}
        for key in plan.table:
            predictions[key] = np.zeros(len(scope))
            predictions[key][rows] = fitted.predictions[key][:, 0]
            if leavers is not None:
                by_fold = fold_models(fitted, key, 0, plan.splits[0])
                of_leavers[key] = predicted_by(by_fold, np.flatnonzero(leavers[rows]), sample.x.join(lesson.history))
        return Taught(predictions, of_leavers, fitted.candidates)

    def teach_baseline(
        self, models: Sequence[StepModel], helpers: Sequence[Nuisance], predictions: Mapping[str, Array]
    ) -> Taught:
        """Train models of the covariates alone. The ``helpers`` show the undersmoothing what confounds."""
        level = np.maximum(models[0].lesson.level, 0)
        sample = replace(self.sample, s=level, exists=np.ones(len(level), dtype=bool))
        external = {helper.key: predictions[helper.key][:, None] for helper in helpers}
        plan = replace(self.plan.with_entries([*models, *helpers]), external=external)
        fitted = fit_nuisances(sample, plan)
        return Taught({model.key: fitted.predictions[model.key][:, 0] for model in models}, {}, fitted.candidates)
