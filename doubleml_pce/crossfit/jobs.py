"""Fit a table of nuisances on every repetition and fold, as one list of jobs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._parallel import limit_threads, run_jobs
from doubleml_pce._warnings import Symptom
from doubleml_pce.adapters.sklearn_api import clusters_for, features_for, require_readable
from doubleml_pce.crossfit.dask_jobs import RemoteFit
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.joint_glm import Fitted
from doubleml_pce.crossfit.local_glm import fit_wide_regressions
from doubleml_pce.crossfit.worker import Job, LearnerInput, Workload, fit_fold
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.learners._base import BLOCK_ROWS, BuiltInLearner
from doubleml_pce.learners._encoding import categorical_positions
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.plan import Plan, require_weight_support


def cross_fit(
    sample: Sample, plan: Plan, n_jobs: int | None = None, store_models: bool = False, description: str | None = None
) -> FittedNuisances:
    """Predict each nuisance out of fold. With a ``description`` the user waits for the fit, and sees its progress."""
    n_rep, n_folds = len(plan.splits), len(plan.splits[0])
    learned = {key: plan.table[key] for key in plan.estimators if key not in plan.external}
    require_weight_support(sample, {key: nuisance.learner for key, nuisance in learned.items()})
    materials = _materials(sample, learned, store_models, probe=description is not None)
    # The covariates travel to workers once, inside the materials.
    workload = Workload(replace(sample.bare(), x=pd.DataFrame()), replace(plan, external={}), materials, store_models)
    # The longest jobs go first, so that parallel workers finish together.
    chains = sorted(_chains(learned), key=lambda keys: -sum(int(materials[key].rows.sum()) for key in keys))
    jobs = [Job(keys, rep, fold) for keys in chains for rep in range(n_rep) for fold in range(n_folds)]
    predictions = {
        key: np.empty((len(sample), n_rep, *each.shape), order="F") for key, each in plan.table.items() if each.reported
    }
    models: dict[str, list[list[Any]]] = {
        key: [[None] * n_folds for _ in range(n_rep)] for key in learned if key in predictions
    }
    troubles: Counter[tuple[str, str]] = Counter()
    light = all(_is_light(each.learner, sample) for each in learned.values() if each.learner is not None)
    remote = RemoteFit(workload, description or "Cross-fitting")
    with limit_threads(1 if light else None):
        done = remote.run(chains) if sample.partitioned else _in_memory(workload, jobs, n_jobs, description)
        for (_, rep, fold), fitted in done:
            for key, (values, model, trouble) in fitted.items():
                predictions[key][plan.splits[rep][fold][1], rep] = values
                models[key][rep][fold] = model
                troubles.update([(key, trouble)] if trouble else [])
    for key in plan.known:
        predictions[key].T[:] = plan.table[key].known_value(sample)
    for key, values in plan.external.items():
        predictions[key][:] = values
    messages = [
        Symptom.NOTHING_TO_LEARN(
            f"in {number} of {n_rep * n_folds} training folds, {plan.table[key].describe(sample)} {trouble}, so a "
            "constant is predicted. Intervals that rest on this cell may be unreliable."
            + (" More folds, or more data, can help." if number < n_rep * n_folds else "")
        )
        for (key, trouble), number in sorted(troubles.items())
    ]
    return FittedNuisances(predictions, models, messages, remote.trained)


def _in_memory(workload: Workload, jobs: list[Job], n_jobs: int | None, description: str | None) -> Iterator[Fitted]:
    """Yield each job's results: first of the regressions that are fitted together, then of all others."""
    remaining = dict.fromkeys(jobs)
    for job, fitted in fit_wide_regressions(workload, jobs, description):
        del remaining[job]
        yield job, fitted
    yield from run_jobs(fit_fold, workload, list(remaining), n_jobs, description)


def _is_light(learner: Any, sample: Sample) -> bool:
    """Say whether a fit is so small that threads, or checking a DataFrame, would cost more than the fit itself."""
    return isinstance(learner, BuiltInLearner) and len(sample) <= BLOCK_ROWS


def _materials(
    sample: Sample, learned: dict[str, Nuisance], store_models: bool, probe: bool
) -> dict[str, LearnerInput]:
    """Prepare each nuisance's input. Those with the same learner and features share one table."""
    units, materials, probed = fold_units(sample), {}, set()
    tables: dict[Any, Any] = {}
    for key, nuisance in learned.items():
        learner, extra, rows = nuisance.learner, nuisance.features(sample), nuisance.rows(sample)
        kind = id(None if sample.partitioned else learner), *extra
        if (learner is not None or sample.partitioned) and kind not in tables:
            x = sample.x.join(pd.DataFrame(extra)) if extra else sample.x
            plain = _is_light(learner, sample) and not (store_models or categorical_positions(x))
            tables[kind] = x if sample.partitioned else x.to_numpy(dtype=float) if plain else features_for(learner, x)
        if probe and learner is not None and (kind, id(learner)) not in probed:
            probed.add((kind, id(learner)))
            x = features_for(learner, tables[kind].preview) if sample.partitioned else tables[kind]
            require_readable(learner, nuisance.role, x)
        clusters = clusters_for(learner, sample, units, nuisance.target(sample), rows)
        materials[key] = LearnerInput(tables.get(kind), rows, clusters)
    return materials


def _chains(learned: dict[str, Nuisance]) -> list[tuple[str, ...]]:
    """Group the nuisances that build on each other, in the order of their stages. A fold's group is one job."""
    order = list(TopologicalSorter({key: nuisance.needs for key, nuisance in learned.items()}).static_order())
    linked: dict[str, set[str]] = {}
    for key in order:
        chain = {key}.union(*(linked[needed] for needed in learned[key].needs))
        linked |= dict.fromkeys(chain, chain)
    return list(dict.fromkeys(tuple(other for other in order if other in linked[key]) for key in learned))
