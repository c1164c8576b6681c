"""Learn the two chains of regressions that lead back from a visit to the baseline.

At each step, whoever leaves is given the prediction of a model that was trained on those who stay. That prediction is
then a target, or a weight, at the steps before. Each fold has values of its own, so no model sees its test rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.clipping import floor_of
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.shared import includes_auto
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.visits.attendance import Attendance, Step
from doubleml_pce.designs.visits.nuisances import (
    FILLED_S,
    Lesson,
    StepChance,
    StepMean,
    StepModel,
    StepScore,
    completion_key,
    step_key,
)
from doubleml_pce.designs.visits.steps import Pupils, Taught, Teacher
from doubleml_pce.learners.adapters.sklearn_api import resolve

#: If fewer leave at a step, their chance of staying is taken to be the same for all.
FEWEST_LEAVERS = 20


def needs_mean(attendance: Attendance, sample: Sample, cell: Cell, step: int) -> bool:
    """Say whether a step's model of the outcome enters the score. It cancels if S has no gaps and nobody leaves."""
    z, s = cell
    in_arm = sample.rows(z)
    leaves = attendance.step_of_y(s, step).leaves & attendance.may_have(s)
    return step == 0 or bool((in_arm & (leaves | (attendance.s < 0))).any())


def is_chance_learned(attendance: Attendance, step: Step) -> bool:
    """Say whether enough of an arm or cell leave at a step to tell who does."""
    return attendance.visit == attendance.s_visit == 1 or step.leaves.sum() >= FEWEST_LEAVERS


def completion(attendance: Attendance, level: int) -> Step:
    """Return those who are measured at any visit, and those of them whose outcome is used."""
    came = attendance.step_of_y(level, 0).stays
    return Step(came, came & attendance.has_outcome)


@dataclass
class Learned:
    """What has been learned in one repetition."""

    #: Out of fold, by key. The chances of staying after the baseline are clipped.
    predictions: dict[str, Array]
    #: The nuisances of the baseline.
    table: dict[str, Nuisance]
    candidates: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, rep: int) -> "Learned":
        """Return what a record holds already."""
        predictions = {key: values[:, rep] for key, values in fit.predictions.items()}
        return cls(predictions, {key: each for key, each in fit.plan.table.items() if key in predictions})

    def copy(self) -> "Learned":
        """Return a copy to which more can be added."""
        return Learned(dict(self.predictions), dict(self.table), dict(self.candidates))


class Chains:
    """Adds to what has been learned for one visit and repetition."""

    def __init__(
        self, fit: Fit, attendance: Attendance, rep: int, learned: Learned, memory: dict[bytes, Taught] | None = None
    ) -> None:
        self.fit = fit
        self.sample = fit.sample
        self.attendance = attendance
        self.learned = learned
        self.teacher = Teacher(fit, rep, attendance.panel, {} if memory is None else memory)

    # The chain for S.

    def learn_s(self) -> None:
        """Learn, in each arm, who is recorded again and who has S = 1."""
        attendance = self.attendance
        arms = self.fit.design.arms
        filled = self.teacher.by_fold(attendance.s == 1)
        learner = self._learner("ml_r", binary=True)
        about = f"{self.sample.names.s} at {attendance.panel.schedule.name(attendance.s_visit)}"
        for number in reversed(range(attendance.s_visit)):
            step = attendance.step_of_s(number)
            with_leavers = [z for z in arms if (step.leaves & self.sample.rows(z)).any()]
            if number and not with_leavers:
                continue
            lesson = self.teacher.lesson(self._staying("recorded", number), number, {0: _stayers(step)})
            self._learn_chances(number, lesson, {(z,): step.among(self.sample.rows(z)) for z in arms}, step.exposed)
            lesson = self.teacher.lesson(about, number, {0: Pupils(step.stays, filled)})
            if number == 0:
                self._learn_baseline([self._score(z, number, learner, lesson) for z in arms])
                break
            models = [self._score(z, number, learner, lesson) for z in with_leavers]
            for model, by_fold in self._learn_later(number, models, step).items():
                _fill(filled, step.leaves, self.sample.z == model.z, by_fold)
        if (self.sample.rows() & (attendance.s < 0)).any():
            self.learned.predictions[FILLED_S] = filled.T

    def _score(self, z: int, number: int, learner: BaseEstimator, lesson: Lesson) -> StepScore:
        design = self.fit.design
        counts = [design.counts[z, s] for s in (0, 1)]
        if not all(counts):
            return StepScore(z, known=None if number else float(counts[1] > 0), lesson=lesson)
        # Out of fold, a model of a handful of deaths could give someone who lived no chance to.
        is_too_rare = design.is_thin(z, min(counts)) and len(self.teacher.folds) > 1
        is_learned = self._has_features(lesson) and not is_too_rare
        return StepScore(z, learner=learner if is_learned else None, lesson=lesson)

    @property
    def filled_s(self) -> Array:
        """By fold, each person's S, or its chance at the step after the baseline at which they left."""
        filled = self.learned.predictions.get(FILLED_S)
        return self.teacher.by_fold(self.attendance.s == 1) if filled is None else filled.T

    # The chain for Y.

    def learn_staying(self, cells: Sequence[Cell]) -> None:
        """Learn, in some cells, who is measured again after each step."""
        for number in reversed(range(self.attendance.visit)):
            steps = {s: self.attendance.step_after_s(s, number) for _, s in cells}
            by_cell = self._by_cell(cells, steps)
            if number == 0 or any(step.leaves.any() for step in by_cell.values()):
                lesson = self._lesson_of_cells(self._staying("measured", number), number, by_cell)
                self._learn_chances(number, lesson, by_cell, self._measured(cells, number).exposed)

    def learn_completion(self, cells: Sequence[Cell]) -> None:
        """Learn from the covariates who has the visit's outcome, among those who came at all. A shift needs that."""
        by_cell = self._by_cell(cells, {s: completion(self.attendance, s) for _, s in cells})
        lesson = self._lesson_of_cells(f"having {self.sample.names.y} at {self.attendance.name}", 0, by_cell)
        if models := [each for each in self._chances(lesson, by_cell) if each.known is None]:
            taught = self.teacher.teach(models, np.ones(len(self.sample), dtype=bool))
            for model in models:
                self.learned.predictions[completion_key(*model.levels)] = taught.predictions[model.key]

    def learn_means(self, cells: Sequence[Cell], y: Array, binary: bool) -> None:
        """Learn some cells' means of ``y``, which is finite, stands for the visit's outcome and may differ by fold."""
        attendance = self.attendance
        learner = self._learner("ml_g", binary)
        about = f"{self.sample.names.y} at {attendance.name}"
        filled = {s: self.teacher.by_fold(y) for _, s in cells}
        for number in reversed(range(attendance.visit)):
            needed = [cell for cell in cells if needs_mean(attendance, self.sample, cell, number)]
            if not needed:
                continue
            by_cell = self._by_cell(cells, {s: attendance.step_of_y(s, number) for s in filled})
            pupils = {s: Pupils(_of_level(by_cell, s).stays, targets) for s, targets in filled.items()}
            lesson = self.teacher.lesson(about, number, pupils, self.filled_s)
            models = [StepMean(*cell, self._learner_in(cell, learner, lesson), lesson=lesson) for cell in needed]
            if number == 0:
                self._learn_baseline(models)
                break
            anyone = self._measured(cells, number)
            for model, by_fold in self._learn_later(number, models, anyone).items():
                _fill(filled[model.s or 0], anyone.leaves, by_cell[model.levels].leaves, by_fold)

    def _by_cell(self, cells: Iterable[Cell], by_level: dict[int, Step]) -> dict[tuple[int, ...], Step]:
        """Return the steps of the people who may be in each cell."""
        return {(z, s): by_level[s].among(self.sample.rows(z) & self.attendance.may_have(s)) for z, s in cells}

    def _measured(self, cells: Iterable[Cell], number: int) -> Step:
        """Return all who are measured for some cell, whatever their S. Whoever leaves for any cell is a leaver."""
        steps = [self.attendance.step_of_y(s, number).among(self.sample.rows(z)) for z, s in cells]
        exposed = np.any([step.exposed for step in steps], axis=0)
        return Step(exposed, exposed & ~np.any([step.leaves for step in steps], axis=0))

    def _lesson_of_cells(self, about: str, number: int, by_cell: dict[tuple[int, ...], Step]) -> Lesson:
        pupils = {cell[1]: _stayers(_of_level(by_cell, cell[1])) for cell in by_cell}
        return self.teacher.lesson(about, number, pupils, self.filled_s)

    # Single steps.

    def _learner(self, role: str, binary: bool) -> BaseEstimator:
        return resolve(self.fit.plan.cell_learners[role], role, binary)

    def _has_features(self, lesson: Lesson) -> bool:
        return self.sample.x.shape[1] + lesson.history.shape[1] > 0

    def _learner_in(self, levels: tuple[int, ...], learner: BaseEstimator, lesson: Lesson) -> BaseEstimator | None:
        return learner if self._has_features(lesson) and levels not in self.fit.design.thin else None

    def _staying(self, word: str, number: int) -> str:
        return f"being {word} after {self.attendance.panel.schedule.name(number)}"

    def _chances(self, lesson: Lesson, steps: dict[tuple[int, ...], Step]) -> list[StepChance]:
        """Return the models of staying, by arm or by cell. Where nobody leaves, the chance is known to be 1."""
        learner = self._learner("ml_c", binary=True)
        models = []
        for levels, step in steps.items():
            used = self._learner_in(levels, learner, lesson) if is_chance_learned(self.attendance, step) else None
            z, s = (*levels, None)[:2]
            models.append(StepChance(z, s, used, None if step.leaves.any() else 1.0, lesson=lesson))
        return models

    def _learn_chances(self, number: int, lesson: Lesson, steps: dict[tuple[int, ...], Step], scope: Array) -> None:
        models = self._chances(lesson, steps)
        learned = [model for model in models if model.known is None]
        if number == 0:
            self._keep_chances_of_baseline(models, learned)
        elif learned:
            taught = self.teacher.teach_once(learned, scope)
            for model in learned:
                chances = np.where(scope, taught.predictions[model.key], 1.0)
                floor = floor_of(self.sample, self.fit.plan, chances, *steps[model.levels])
                self.learned.predictions[step_key(number, "ml_c", *model.levels)] = np.maximum(chances, floor)

    def _keep_chances_of_baseline(self, models: list[StepChance], learned: list[StepChance]) -> None:
        everyone = np.ones(len(self.sample), dtype=bool)
        taught = self.teacher.teach_once(learned, everyone) if learned else Taught({}, {}, {})
        known = {model.key: np.ones(len(self.sample)) for model in models if model.known is not None}
        self._keep(models, taught._replace(predictions=taught.predictions | known))

    def _learn_later(self, number: int, models: Sequence[StepModel], step: Step) -> dict[StepModel, Array]:
        """Learn a step after the baseline, and return what each model's folds predict for those who leave."""
        taught = self.teacher.teach(models, step.exposed, step.leaves)
        for model in models:
            self.learned.predictions[step_key(number, model.role, *model.levels)] = taught.predictions[model.key]
        return {model: taught.of_leavers[model.key] for model in models}

    def _learn_baseline(self, models: Sequence[StepModel]) -> None:
        helpers = []
        if any(includes_auto(model.learner) for model in models if model.learner is not None):
            helpers = [each for each in self.learned.table.values() if each.known is None and not each.is_outcome]
        self._keep(models, self.teacher.teach_baseline(models, helpers, self.learned.predictions))

    def _keep(self, models: Sequence[StepModel], taught: Taught) -> None:
        self.learned.predictions |= taught.predictions
        self.learned.table |= {model.key: model.as_kept() for model in models}
        self.learned.candidates |= taught.candidates


def _stayers(step: Step) -> Pupils:
    return Pupils(step.exposed, step.stays)


def _of_level(by_cell: dict[tuple[int, ...], Step], level: int) -> Step:
    """Join the steps of the arms' cells with one level of S."""
    return Step(*np.any([step for cell, step in by_cell.items() if cell[1] == level], axis=0))


def _fill(filled: Array, leavers: Array, own: Array, by_fold: Array) -> None:
    """Put in a model's predictions for all ``leavers``, where those are its ``own`` people."""
    filled[:, leavers & own] = by_fold[:, own[leavers]]
