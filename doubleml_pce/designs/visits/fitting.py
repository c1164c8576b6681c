"""Fit the chains of all reported visits, on one set of folds."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from doubleml_pce.analyses.audit.rival import Attempt
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.jobs import run_jobs
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.designs.visits.chains import Chains, Learned
from doubleml_pce.designs.visits.refitting import attendance_of, by_repetition, learn_outcome
from doubleml_pce.designs.visits.steps import Taught

#: A job is the position of a visit among those that are fitted, and a repetition.
_Job = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Workload:
    """What the jobs share."""

    #: Each visit's record, with the probability of treatment as its only prediction.
    records: Sequence[Fit]
    #: The chains for S, by what decides them and by repetition.
    of_s: dict[tuple[Hashable, int], Learned] = field(default_factory=dict)
    memory: dict[bytes, Taught] = field(default_factory=dict)


def fit_visits(unfitted: Sequence[Fit], n_jobs: int | None, description: str) -> list[Attempt]:
    """Return each visit's record with its predictions. Visits with the same S share its chain."""
    first = unfitted[0]
    of_z = fit_nuisances(first.sample, first.plan.with_entries(first.plan.assignment), n_jobs, description=description)
    workload = _Workload([replace(fit, predictions=of_z.predictions, n_jobs=n_jobs) for fit in unfitted])
    reps = range(first.n_rep)
    distinct = {_s_chain_of(fit): position for position, fit in enumerate(unfitted)}
    jobs = list(product(distinct.values(), reps))
    for (position, rep), learned in list(run_jobs(_learn_s, workload, jobs, n_jobs, f"{description}: strata")):
        workload.of_s[_s_chain_of(unfitted[position]), rep] = learned
    jobs = list(product(range(len(unfitted)), reps))
    done = dict(run_jobs(_learn_outcome, workload, jobs, n_jobs, f"{description}: outcomes"))
    return [_attempt(fit, [done[position, rep] for rep in reps], of_z) for position, fit in enumerate(workload.records)]


def _s_chain_of(fit: Fit) -> Hashable:
    """Return what sets a visit's chain for S apart. A first visit learns who lacks S even if few do."""
    attendance = attendance_of(fit)
    return attendance.s_visit, attendance.visit == attendance.s_visit == 1 and bool(fit.sample.rows(s=-1).any())


def _learn_s(workload: _Workload, job: _Job, threads: int | None) -> Learned:
    position, rep = job
    fit = workload.records[position]
    chains = Chains(fit, attendance_of(fit), rep, Learned.of(fit, rep), workload.memory)
    chains.learn_s()
    return chains.learned


def _learn_outcome(workload: _Workload, job: _Job, threads: int | None) -> Learned:
    position, rep = job
    fit = workload.records[position]
    chains = Chains(fit, attendance_of(fit), rep, workload.of_s[_s_chain_of(fit), rep].copy(), workload.memory)
    learn_outcome(chains, fit.sample, fit.cells)
    return chains.learned


def _attempt(fit: Fit, repetitions: list[Learned], of_z: FittedNuisances) -> Attempt:
    """Return the record whose plan holds the nuisances of the baseline. A complete visit has none for staying."""
    first = repetitions[0]
    plan = fit.plan.with_entries(first.table[key] for key in fit.plan.table)
    unused = first.table.keys() - plan.table.keys()
    predictions = {key: values for key, values in by_repetition(repetitions).items() if key not in unused}
    candidates = dict(of_z.candidates)
    for label in first.candidates:
        weight, loss = np.mean([learned.candidates[label] for learned in repetitions], axis=0)
        candidates[label] = (float(weight), float(loss))
    fitted = FittedNuisances(predictions, {}, of_z.messages, {}, candidates)
    return Attempt(replace(fit, plan=plan, predictions=predictions), fitted)
