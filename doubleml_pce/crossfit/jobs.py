"""Fit a table of nuisances on every repetition and fold, as one list of jobs."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.core.jobs import limit_threads, run_jobs
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.dask.jobs import OnCluster
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.glm.local import fit_wide_regressions
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.plan_checks import require_weight_support
from doubleml_pce.crossfit.worker import FoldResults, Job, LearnerInput, Workload, fit_fold, jobs_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.learners.adapters.sklearn_api import (
    clusters_for,
    features_for,
    needs_numbers,
    picks_by_type,
    with_categories,
)
from doubleml_pce.learners.base import BLOCK_ROWS, BuiltInLearner
from doubleml_pce.learners.encoding import categorical_positions

NOTHING_TO_LEARN = Symptom("nothing_to_learn", "Nothing to learn from", quotes_rows=False)


class InProcesses:
    """Runs the jobs of a cross-fit whose covariates are in memory. :class:`OnCluster` has the same members."""

    def __init__(self, n_jobs: int | None, description: str | None, store_models: bool) -> None:
        self.n_jobs = n_jobs
        self.description = description
        self.store_models = store_models
        #: No learner is trained on only a part of its rows.
        self.trained: dict[str, int] = {}
        self._tables: dict[tuple[Any, ...], Any] = {}

    def features(self, sample: Sample, nuisance: Nuisance) -> Any:
        """Return a learner's features. Nuisances with the same learner and the same columns share one table."""
        learner = nuisance.learner
        if learner is None:
            return None
        extra = nuisance.features(sample)
        kind = (id(learner), *extra)
        if kind not in self._tables:
            x = sample.x if picks_by_type(learner) else self._with_categories(sample)
            x = x.join(pd.DataFrame(extra)) if extra else x
            needs_names = self.store_models and nuisance.shows_models
            needs_frame = needs_names or categorical_positions(x) or not _is_light(learner, sample)
            self._tables[kind] = features_for(learner, x) if needs_frame else x.to_numpy(dtype=float)
        return self._tables[kind]

    def _with_categories(self, sample: Sample) -> pd.DataFrame:
        """Return the covariates with their text as categories, which are made once for all learners."""
        if () not in self._tables:
            self._tables[()] = with_categories(sample.x)
        return self._tables[()]

    def preview(self, learner: BaseEstimator, features: Any) -> Any:
        """Return rows of the features as the learner would get them."""
        return features

    def run(self, workload: Workload, chains: list[tuple[str, ...]]) -> Iterator[tuple[Job, FoldResults]]:
        """Yield each job's results: first of the regressions that are fitted together, then of all others."""
        jobs = jobs_of(chains, workload.plan)
        remaining = dict.fromkeys(jobs)
        for job, results in fit_wide_regressions(workload, jobs, self.description):
            del remaining[job]
            yield job, results
        yield from run_jobs(fit_fold, workload, list(remaining), self.n_jobs, self.description)


def cross_fit(
    sample: Sample,
    plan: Plan,
    n_jobs: int | None = None,
    store_models: bool = False,
    description: str | None = None,
    noted: Container[str] = (),
) -> FittedNuisances:
    """Predict each nuisance out of fold, and warn of the ``noted`` ones that had nothing to learn from.

    With a ``description`` the user waits for the fit, and sees its progress.
    """
    to_fit = {key: plan.table[key] for key in plan.estimators if key not in plan.external}
    learners = {key: nuisance.learner for key, nuisance in to_fit.items()}
    require_weight_support(sample, learners)
    runner: OnCluster | InProcesses
    if sample.storage.is_remote:
        runner = OnCluster(description or "Cross-fitting")
    else:
        runner = InProcesses(n_jobs, description, store_models)
    inputs = _inputs(sample, to_fit, runner)
    # The covariates travel to workers once, inside the inputs.
    workload = Workload(replace(sample.bare(), x=pd.DataFrame()), replace(plan, external={}), inputs, store_models)
    # The longest jobs go first, so that parallel workers finish together.
    chains = sorted(_chains(to_fit), key=lambda keys: -sum(int(inputs[key].rows.sum()) for key in keys))

    all_light = all(_is_light(learner, sample) for learner in learners.values() if learner is not None)
    with limit_threads(1 if all_light else None):
        predictions, models, troubles = _gather(runner.run(workload, chains), len(sample), plan, to_fit)
    for key in plan.known:
        predictions[key].T[:] = plan.table[key].known_value(sample)
    for key, values in plan.external.items():
        predictions[key][:] = values
    troubles = Counter({(key, trouble): n_folds for (key, trouble), n_folds in troubles.items() if key in noted})
    return FittedNuisances(predictions, models, _constant_warnings(sample, plan, troubles), runner.trained)


def _gather(
    done: Iterable[tuple[Job, FoldResults]], n_rows: int, plan: Plan, fitted_keys: Iterable[str]
) -> tuple[dict[str, Array], dict[str, list[list[BaseEstimator]]], Counter[tuple[str, str]]]:
    """Return the predictions, the models, and in how many folds each nuisance had each trouble."""
    predictions = {}
    for key, nuisance in plan.table.items():
        if nuisance.reported:
            predictions[key] = np.empty((n_rows, len(plan.splits), *nuisance.shape), order="F")
    models: dict[str, list[list[BaseEstimator]]] = {}
    for key in fitted_keys:
        if key in predictions:
            models[key] = [[None] * len(folds) for folds in plan.splits]
    troubles: Counter[tuple[str, str]] = Counter()

    for job, results in done:
        _, test = plan.splits[job.rep][job.fold]
        for key, (values, model, trouble) in results.items():
            predictions[key][test, job.rep] = values
            models[key][job.rep][job.fold] = model
            if trouble:
                troubles[key, trouble] += 1
    return predictions, models, troubles


def _constant_warnings(sample: Sample, plan: Plan, troubles: Counter[tuple[str, str]]) -> list[Note]:
    all_folds = sum(map(len, plan.splits))
    messages = []
    for (key, trouble), n_folds in sorted(troubles.items()):
        if n_folds == all_folds and plan.table[key].is_outcome:
            # The constant is then the right prediction, and the intervals allow for a cell without events.
            continue
        detail = (
            f"in {n_folds} of {all_folds} training folds, {plan.table[key].describe(sample)} {trouble}, so a "
            "constant is predicted."
        )
        if n_folds < all_folds:
            detail += " More folds, or more data, can help."
        messages.append(NOTHING_TO_LEARN(detail))
    return messages


def _is_light(learner: BaseEstimator, sample: Sample) -> bool:
    """Say whether a fit is so small that threads, or checking a DataFrame, would cost more than the fit itself."""
    return isinstance(learner, BuiltInLearner) and len(sample) <= BLOCK_ROWS


def _inputs(sample: Sample, to_fit: dict[str, Nuisance], runner: OnCluster | InProcesses) -> dict[str, LearnerInput]:
    """Prepare each nuisance's input."""
    units = fold_units(sample)
    inputs = {}
    is_encoded = {}
    for key, nuisance in to_fit.items():
        learner = nuisance.learner
        features = runner.features(sample, nuisance)
        pairing = (id(learner), id(features))
        if pairing not in is_encoded:
            is_encoded[pairing] = learner is not None and needs_numbers(learner, runner.preview(learner, features))
        rows = nuisance.rows(sample)
        clusters = clusters_for(learner, sample, units, nuisance.target(sample), rows)
        inputs[key] = LearnerInput(features, rows, clusters, is_encoded[pairing])
    return inputs


def _chains(to_fit: dict[str, Nuisance]) -> list[tuple[str, ...]]:
    """Group the nuisances that build on each other, each after those it needs. A group on one fold is one job."""
    needs = {key: nuisance.needs for key, nuisance in to_fit.items()}
    order = list(TopologicalSorter(needs).static_order())
    group_of: dict[str, set[str]] = {}
    for key in order:
        group = {key}
        for needed in needs[key]:
            group |= group_of[needed]
        for member in group:
            group_of[member] = group
    chains = [tuple(sorted(group_of[key], key=order.index)) for key in to_fit]
    return list(dict.fromkeys(chains))
