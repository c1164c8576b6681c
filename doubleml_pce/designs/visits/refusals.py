"""Refuse patterns of missing records under which the chains would give a wrong number, or none."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.visits.attendance import Attendance, Step
from doubleml_pce.designs.visits.chains import completion, is_chance_learned, needs_mean
from doubleml_pce.designs.visits.design import has_lost_outcome
from doubleml_pce.designs.visits.feature import AT_RANDOM
from doubleml_pce.designs.visits.panel import Panel
from doubleml_pce.designs.visits.people import some_people
from doubleml_pce.designs.visits.refitting import attendance_of
from doubleml_pce.learners.adapters.routing import weight_argument
from doubleml_pce.learners.adapters.sklearn_api import classifies, members, resolve
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import StrataModel

#: A value of S ends the records if under this part of its rows are followed by another S.
_FOLLOWED = 0.05
#: One value of S alone is traced if it makes up so many, and this part, of the values that were found after a gap.
_FEWEST_TRACED = 5
_TRACED = 0.9


@contextmanager
def refusing_at(attendance: Attendance) -> Iterator[None]:
    """Let any refusal that rests on the data of one visit name that visit."""
    try:
        yield
    except RefusalError as refusal:
        if refusal.code in ("bad_argument", "unknown_stratum") or isinstance(refusal, TypeError):
            raise
        raise RefusalError(f"At {attendance.name}: {refusal}", refusal.code, refusal.columns) from None


def _people(sample: Sample, marked: Array) -> str:
    return some_people(marked, sample.table.index)


def refuse_gaps(sample: Sample, cells: list[Cell]) -> None:
    """Refuse a missing S, or a missing outcome in any of some cells, unless the data allow for attrition."""
    if sample.attrition:
        return
    names = sample.names
    gaps = {names.s: sample.rows(s=-1)}
    gaps[names.y] = np.any([np.zeros(len(sample)), *(sample.rows(*cell) for cell in cells)], axis=0) & ~sample.seen
    for name, missing in gaps.items():
        if missing.any():
            raise RefusalError(
                f"{name!r} is missing for {_people(sample, missing)}. {AT_RANDOM}", "missing_values", [name]
            )


# How S was recorded.


def refuse_misread_s(panel: Panel, people: Sample) -> None:
    """Refuse an S whose blanks cannot mean what the settings would make them mean."""
    if not panel.has_s_by_visit:
        _require_s_visit(panel, people)
    elif panel.s_absorbing is None:
        _refuse_final_value(panel, people)
    else:
        _refuse_tracing(panel, people, panel.s_absorbing)


def _refuse_final_value(panel: Panel, people: Sample) -> None:
    name = panel.names.s
    has_s = panel.s >= 0
    last = np.flatnonzero(has_s.any(axis=1)).max()
    is_followed = np.logical_or.accumulate(has_s[last:0:-1])[::-1]
    for value in (0, 1):
        has_value = panel.s[:last] == value
        n_followed = int((has_value & is_followed).sum())
        if n_followed < _FOLLOWED * has_value.sum():
            raise RefusalError(
                f"{name!r} is {value} in {count(int(has_value.sum()), 'row')} before the last visit, of "
                f"{_people(people, has_value.max(axis=0))}, and only {n_followed:,} are followed by a later value. "
                f"Those people would count as dropouts. If {value} is final, as death is, pass s_absorbing={value} to "
                f"DoubleMLPCEVisitData. If not, enter their later values of {name!r}.",
                "final_value",
                [name],
            )


def _require_s_visit(panel: Panel, people: Sample) -> None:
    name = panel.names.s
    came_without_s = people.rows() & panel.names.has_s(people.z) & (panel.s_at(1) < 0) & panel.recorded[1:].any(axis=0)
    if panel.s_visit is None and len(panel.schedule) > 1 and came_without_s.any():
        raise RefusalError(
            f"{name!r} is missing for {_people(people, came_without_s)}, who have other records. Whether they left "
            f"before it was read may depend on those. Pass s_visit, the visit at which {name!r} was read, to "
            "DoubleMLPCEVisitData.",
            "needs_s_visit",
            [name],
        )


def _refuse_tracing(panel: Panel, people: Sample, absorbing: int) -> None:
    name = panel.names.s
    is_found = (panel.s[2:] >= 0) & (panel.s[1:-1] < 0) & ~panel.has_y[2:]
    is_final = is_found & panel.absorbed[2:]
    if is_final.sum() >= max(_FEWEST_TRACED, _TRACED * is_found.sum()):
        are_traced = np.asarray(is_final.any(axis=0))
        raise RefusalError(
            f"Only {name}={absorbing} seems to be traced. Of the {int(is_found.sum()):,} values of {name!r} that have "
            f"no outcome and follow a visit without {name!r}, it is that of {_people(people, are_traced)}. "
            f"Among those who are missing, it would then count twice. Enter {name!r} at every visit for all whose "
            f"state is known, also for those who did not come and are known to have {name}={1 - absorbing}.",
            "traced",
            [name],
        )


def refuse_undefined_outcome(attendance: Attendance, people: Sample) -> None:
    """Refuse strata of another visit's S, if the outcome of this visit exists only where its own S is 1."""
    panel = attendance.panel
    names = panel.names
    if attendance.visit == attendance.s_visit or has_lost_outcome(attendance):
        return
    if panel.lacks_outcome_at_zero(attendance.visit):
        s_visit = panel.schedule.name(attendance.s_visit)
        remedy = f"Choose only visits up to {s_visit} with visits=, or leave s_visit out."
        if panel.s_absorbing is None:
            remedy = "If 0 is final, pass s_absorbing=0 to DoubleMLPCEVisitData. Otherwise leave s_visit out."
        raise RefusalError(
            f"{names.y!r} is missing for all who have {names.s}=0 there: "
            f"{_people(people, panel.s[attendance.visit] == 0)}. So it may not exist for some members of the strata of "
            f"{s_visit}. {remedy}",
            "undefined_outcome",
            [names.y, names.s],
        )


# The cells.


def require_outcomes(attendance: Attendance, sample: Sample, design: Design, score: PCEScore) -> None:
    """Refuse a needed cell in which outcomes end with S = 0, that has no outcome, or that everyone leaves."""
    panel = attendance.panel
    names = sample.names
    model = score.strata_model
    cells = design.modelled(score)
    last = panel.outcome_visits[-1]
    for z, s in cells:
        in_cell = sample.rows(z, s)
        ends_early = not panel.has_s_by_visit and not panel.has_y[last, in_cell].any()
        if s == 0 and names.has_s(z) and (ends_early or has_lost_outcome(attendance)):
            when = f"nobody has it at {panel.schedule.name(last)}" if ends_early else "it ends where that value begins"
            raise RefusalError(
                f"With {names.cell(z, s)} there are {_people(sample, in_cell)}, and of {names.y!r} {when}. Their "
                f"leaving is then no dropout, but what {names.s!r} means. {_without(design, (z, s), model)}",
                "ends_with_s",
                [names.y, names.s],
            )
    for z, s in cells:
        in_cell = sample.rows(z, s)
        if not (in_cell & sample.seen).any():
            raise RefusalError(
                f"{names.y!r} is missing for everyone with {names.cell(z, s)}: {_people(sample, in_cell)}. So nobody "
                f"can stand for them. Leave this visit out of visits=. {_without(design, (z, s), model, 'Or leave')}",
                "never_seen",
                [names.y],
            )
    for levels, number, step in attendance.steps(sample, design.arms, cells):
        if step.exposed.any() and not step.stays.any():
            raise RefusalError(
                f"With {names.cell(*levels)}, all who were seen at {panel.schedule.name(number)} then leave: "
                f"{_people(sample, step.exposed)}. So nobody can stand for them. Leave this visit out of visits=.",
                "never_seen",
                [names.y],
            )


def _without(design: Design, cell: Cell, model: StrataModel, leave: str = "Leave") -> str:
    others = design.strata_outside([cell], model)
    choice = f"pass strata={others}" if others else "name others in strata="
    return f"{leave} out the strata that are seen there: {choice}."


# The folds and the learners.


def _trained_steps(fit: Fit) -> Iterator[tuple[str, tuple[int, ...], int, Step]]:
    """Yield the role, the arm or cell, the number and the people of each step that has a model of S or of Y."""
    attendance = attendance_of(fit)
    for levels, number, step in attendance.steps(fit.sample, fit.design.arms, fit.cells):
        if len(levels) == 1 and (number == 0 or step.leaves.any()):
            yield "ml_r", levels, number, step
        elif len(levels) == 2 and needs_mean(attendance, fit.sample, (levels[0], levels[1]), number):
            yield "ml_g", levels, number, step


def require_training_people(fit: Fit) -> None:
    """Refuse folds of which one leaves a step's model nobody to learn from."""
    sample = fit.sample
    trainings = [training for folds in fit.plan.splits for training, test in folds if len(test)]
    for _, levels, number, step in _trained_steps(fit):
        if step.exposed.any() and not all(step.stays[training].any() for training in trainings):
            after = attendance_of(fit).panel.schedule.name(number)
            raise RefusalError(
                f"With {sample.names.cell(*levels)}, those who stay after {after} are "
                f"{_people(sample, step.stays)}, and one fold holds them all. Raise n_folds, or leave this visit out "
                "of visits=.",
                "too_few_to_train",
                [sample.names.y],
            )


def require_weighted_learners(fit: Fit) -> None:
    """Refuse a learner that takes no weights, where some people count only in part."""
    sample = fit.sample
    attendance = attendance_of(fit)
    is_binary = sample.is_binary(fit.cells)
    in_part = {role: np.zeros(len(sample), dtype=bool) for role in ("ml_g", "ml_r", "ml_c")}
    for role, levels, _, step in _trained_steps(fit):
        has_both_levels = all(fit.design.counts[levels[0], s] for s in (0, 1))
        uncertain = step.stays & (attendance.s < 0) & has_both_levels
        in_part[role] |= uncertain
        if role == "ml_g":
            to_the_end = completion(attendance, levels[1]).among(step.exposed)
            if is_chance_learned(attendance, step) or is_chance_learned(attendance, to_the_end):
                in_part["ml_c"] |= uncertain
    for role, people in in_part.items():
        for learner in members(resolve(fit.plan.cell_learners[role], role, role != "ml_g" or is_binary)):
            marked = people | _with_predicted_outcome(fit) if role == "ml_g" and classifies(learner) else people
            if marked.any() and weight_argument(learner) is None:
                raise RefusalError(
                    f"{role} is {type(learner).__name__}, which takes no sample_weight. It needs that for those who "
                    f"left, and who count in part as 0 and in part as 1: {_people(sample, marked)}. Use a learner "
                    "that takes it, such as 'auto'.",
                    "learner_without_weights",
                )


def _with_predicted_outcome(fit: Fit) -> Array:
    """Mark the people who are trained on, but lack the visit's outcome."""
    stays = [step.stays for role, _, _, step in _trained_steps(fit) if role == "ml_g"]
    return np.any(stays, axis=0) & ~attendance_of(fit).has_outcome
