"""Run the chain for the outcome again, on a function of the outcome. The history and all weights stay as they were."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol, cast

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import Expected, Refitter
from doubleml_pce.core.jobs import run_jobs
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.derived import Derived
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.designs.visits.chains import Chains, Learned
from doubleml_pce.designs.visits.nuisances import step_key


class _Attended(Protocol):
    attendance: Attendance


def attendance_of(fit: Fit) -> Attendance:
    """Return who is seen when, for the record of one visit."""
    return cast(_Attended, fit.design.outcome).attendance


def learn_outcome(chains: Chains, sample: Sample, cells: Sequence[Cell]) -> None:
    """Learn the cells' means of a sample's outcome, and before that whatever else those cells lack."""
    new = [cell for cell in cells if step_key(0, "ml_g", *cell) not in chains.learned.predictions]
    if new:
        chains.learn_staying(new)
        chains.learn_completion(new)
    of_unknown_cell = sample.y[sample.rows(s=-1) & sample.seen]
    is_binary = sample.is_binary(list(cells)) and bool(np.isin(of_unknown_cell, (0, 1)).all())
    chains.learn_means(cells, np.where(sample.seen, sample.y, 0.0), is_binary)


def by_repetition(repetitions: Sequence[Learned]) -> dict[str, Array]:
    """Put the predictions of all repetitions together, as a record holds them."""
    keys = repetitions[0].predictions
    return {key: np.stack([learned.predictions[key] for learned in repetitions], axis=1) for key in keys}


def _refitted(task: tuple[Fit, list[Cell]], rep: int, threads: int | None) -> Learned:
    fit, cells = task
    chains = Chains(fit, attendance_of(fit), rep, Learned.of(fit, rep))
    learn_outcome(chains, fit.sample, cells)
    return chains.learned


class ChainRefitter(Refitter):
    """Gives the analyses that model another function of the outcome a whole chain for it."""

    def rows(self, fit: Fit) -> Array:
        sample = fit.sample
        used = super().rows(fit)
        attendance = attendance_of(fit)
        if attendance.visit < attendance.s_visit:
            # At this visit it is still open who is in which cell, so all outcomes of an arm with gaps in S enter.
            for z in {z for z, _ in fit.cells if sample.rows(z, -1).any()}:
                used |= sample.rows(z) & sample.seen
        return used

    def keys(self, fit: Fit, cell: Cell) -> list[str]:
        keys = (step_key(step, "ml_g", *cell) for step in range(attendance_of(fit).visit))
        return [key for key in keys if key in fit.predictions]

    def refit(self, fit: Fit, sample: Sample, cells: list[Cell], description: str) -> tuple[Fit, list[Note]]:
        other = replace(fit, sample=sample)
        done = dict(run_jobs(_refitted, (other, cells), range(fit.n_rep), fit.n_jobs, description))
        return replace(other, predictions=by_repetition([done[rep] for rep in range(fit.n_rep)])), []

    def expected(
        self, fit: Fit, rep: int, entries: Sequence[Derived], description: str
    ) -> tuple[dict[str, Expected], list[Note]]:
        found = {}
        for entry in entries:
            cell = cast(Cell, entry.levels)
            chains = Chains(fit, attendance_of(fit), rep, Learned.of(fit, rep))
            by_fold = chains.teacher.by_fold(entry.values)
            in_cell = entry.rows(fit.sample)
            for targets, (training, _), own in zip(by_fold, fit.plan.splits[rep], entry.by_fold or (), strict=False):
                targets[training[in_cell[training]]] = own
            chains.learn_means([cell], by_fold, binary=False)
            other = replace(fit, sample=fit.sample.with_outcome(entry.values))
            residuals = other.residuals_from(chains.learned.predictions, fit.sample.weights)
            found[entry.key] = Expected(residuals.mu[cell], residuals.q(cell) * residuals.remainder(cell))
        return found, []
