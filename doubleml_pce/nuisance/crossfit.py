"""Fit every (repetition, fold, nuisance) as one list of jobs."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from doubleml.utils import PSProcessor

from doubleml_pce._parallel import limit_threads, run_jobs
from doubleml_pce._random import Stream, derive
from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.learners._base import BLOCK_ROWS, BuiltInLearner
from doubleml_pce.learners._encoding import categorical_positions
from doubleml_pce.nuisance.learners import clusters_for, configured, features_for, predict, train
from doubleml_pce.nuisance.plan import Plan, require_weight_support
from doubleml_pce.nuisance.table import NUISANCES, TREATMENT, Nuisance


class LearnerError(RuntimeError, ValueError):
    """A learner raised an error or predicted NaN."""


class Job(NamedTuple):
    """One learner on one fold."""

    key: str
    rep: int
    fold: int


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The predictions, one column a repetition; the models, by repetition and fold; and warnings to give."""

    predictions: dict[str, Array]
    models: dict[str, list[list[Any]]]
    messages: list[str]


@dataclass(frozen=True, eq=False)
class _Workload:
    sample: Sample
    plan: Plan
    features: dict[str, pd.DataFrame | Array]
    rows: dict[str, Array]
    clusters: dict[str, Array | None]
    store_models: bool


def cross_fit(
    sample: Sample, plan: Plan, n_jobs: int | None = None, store_models: bool = False, description: str | None = None
) -> CrossFit:
    """Predict each nuisance out of fold. ``description`` labels the progress bar of a fit that the user waits for."""
    n_rep, n_folds = len(plan.splits), len(plan.splits[0])
    learned = {key: estimator for key, estimator in plan.estimators.items() if key not in plan.external}
    require_weight_support(sample, learned)
    by_role = {NUISANCES[key].role: estimator for key, estimator in learned.items() if estimator is not None}
    features = {role: _features(estimator, sample.x, store_models) for role, estimator in by_role.items()}
    if description is not None:
        for role, estimator in by_role.items():
            _require_readable(estimator, role, features[role])
    rows = {key: NUISANCES[key].rows(sample) for key in learned}
    units = fold_units(sample)
    clusters = {
        key: clusters_for(e, sample, units, NUISANCES[key].target(sample), rows[key]) for key, e in learned.items()
    }
    # The covariates travel to workers once, inside ``features``.
    light = replace(sample.bare(), x=pd.DataFrame())
    workload = _Workload(light, replace(plan, external={}), features, rows, clusters, store_models)
    # The longest jobs go first, so that parallel workers finish together.
    keys = sorted(learned, key=lambda key: -int(rows[key].sum()))
    jobs = [Job(key, rep, fold) for key in keys for rep in range(n_rep) for fold in range(n_folds)]
    predictions = {key: np.empty((len(sample), n_rep), order="F") for key in plan.keys}
    models: dict[str, list[list[Any]]] = {key: [[None] * n_folds for _ in range(n_rep)] for key in learned}
    troubles: dict[tuple[str, str], int] = {}
    # The built-in learners' small matrices gain nothing from threads, and on a busy machine lose a lot.
    small = len(sample) <= BLOCK_ROWS and all(isinstance(e, BuiltInLearner) for e in by_role.values())
    with limit_threads(1 if small else None):
        for (key, rep, fold), (values, model, trouble) in run_jobs(_run, workload, jobs, n_jobs, description):
            predictions[key][plan.splits[rep][fold][1], rep] = values
            models[key][rep][fold] = model
            if trouble:
                troubles[key, trouble] = troubles.get((key, trouble), 0) + 1
    for key in plan.known:
        predictions[key].T[:] = plan.known_value(key, sample)
    for key, values in plan.external.items():
        predictions[key][:] = values
    if TREATMENT.key in plan.estimators:
        _process_propensity(predictions[TREATMENT.key], sample, plan)
    messages = [
        Symptom.NOTHING_TO_LEARN(
            f"in {number} of {n_rep * n_folds} training folds, {NUISANCES[key].describe(sample)} {trouble}, so a "
            "constant is predicted. Intervals that rest on this cell may be unreliable; more folds, or more "
            "data, can help."
        )
        for (key, trouble), number in sorted(troubles.items())
    ]
    return CrossFit(predictions, models, messages)


def _features(estimator: Any, x: pd.DataFrame, store_models: bool) -> Any:
    """Give a built-in learner a short numeric table as an array: checking a DataFrame would double its time."""
    if (
        isinstance(estimator, BuiltInLearner)
        and len(x) <= BLOCK_ROWS
        and not (store_models or categorical_positions(x))
    ):
        return x.to_numpy(dtype=float)
    return features_for(estimator, x)


def _run(workload: _Workload, job: Job, threads: int | None) -> tuple[Any, Any, str]:
    """Return a fold's predictions, its model, and why no model could be fitted, if so."""
    sample, plan, nuisance = workload.sample, workload.plan, NUISANCES[job.key]
    training, test = plan.splits[job.rep][job.fold]
    rows = training[workload.rows[job.key][training]]
    if not len(rows):
        return _fallback(nuisance, sample, training), None, "has no rows"
    target = nuisance.target(sample)[rows]
    if plan.estimators[job.key] is None or not len(test):
        return sample.mean(nuisance.target(sample), rows), None, ""
    if target.min() == target.max():
        return float(target[0]), None, f"has only the value {target[0]:g}"
    params = plan.params.get(job.key, [None] * len(plan.splits))[job.rep]
    position = list(NUISANCES).index(job.key)
    seed = None if plan.seed is None else derive(plan.seed, Stream.LEARNERS, position, job.rep, job.fold)
    x = workload.features[nuisance.role]
    place = f"{nuisance.describe(sample)} in fold {job.fold} of repetition {job.rep}"
    try:
        model = configured(plan.estimators[job.key], params and params[job.fold], seed, threads)
        train(
            model,
            x.take(rows, axis=0),
            target,
            *(None if each is None else each[rows] for each in (sample.weights, workload.clusters[job.key])),
        )
        values = predict(model, x.take(test, axis=0))
    except Exception as error:
        raise LearnerError(
            f"The learner for {place} failed, with {count(len(rows), 'training row')}. {type(error).__name__}: {error}"
        ) from error
    bad = int((~np.isfinite(values)).sum())
    if bad:
        raise LearnerError(
            f"The learner for {place} predicted NaN or infinity for {count(bad, 'row')}. Try another, such as 'auto'."
        )
    return values, model if workload.store_models else None, ""


def _fallback(nuisance: Nuisance, sample: Sample, training: Array) -> float:
    """Predict for a nuisance without training rows: the mean over the same S, or else over its own rows."""
    similar = training[sample.rows(s=nuisance.s)[training]]
    values = nuisance.target(sample)
    similar = similar[~np.isnan(values[similar])]
    return sample.mean(values, similar if len(similar) else nuisance.rows(sample))


def _process_propensity(propensity: Array, sample: Sample, plan: Plan) -> None:
    processor, counted = PSProcessor.from_config(plan.config), sample.rows()
    position = np.cumsum(counted) - 1
    for column, folds in zip(propensity.T, plan.splits, strict=True):
        cv = None
        if plan.config.cv_calibration:
            cv = [tuple(position[rows[counted[rows]]] for rows in fold) for fold in folds if counted[fold[1]].any()]
        column[counted] = processor.adjust_ps(column[counted], sample.z[counted], cv=cv, learner_name=TREATMENT.key)
        np.clip(column, plan.config.clipping_threshold, 1 - plan.config.clipping_threshold, out=column)


def _require_readable(estimator: Any, role: str, x: pd.DataFrame) -> None:
    """Find out on a few rows, before the long fits, whether a learner rejects text or gaps."""
    if isinstance(estimator, BuiltInLearner):
        return
    text = [x.columns[j] for j in categorical_positions(x)]
    gaps = {name: column.isna().to_numpy() for name, column in x.items() if column.hasnans}
    if not text and not gaps:
        return
    rows = np.union1d(np.arange(min(len(x), 100)), [missing.argmax() for missing in gaps.values()]).astype(int)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            train(configured(estimator, None, 0, None), x.take(rows), np.arange(len(rows)) % 2, None, rows)
    except Exception as error:
        learner = f"{role} ({type(estimator).__name__})"
        if gaps and "contains NaN" in str(error):
            where = ", ".join(f"{name!r} in {count(int(missing.sum()), 'row')}" for name, missing in gaps.items())
            raise ValueError(
                f"{learner} does not accept missing covariates: {where}. Use a built-in learner such as 'auto', "
                "or a Pipeline with an imputer."
            ) from error
        if text and ("could not convert string" in str(error) or "dtypes" in str(error)):
            raise ValueError(
                f"{learner} does not accept the {count(len(text), 'text or categorical covariate')} {text}. Use a "
                "built-in learner such as 'auto', a Pipeline with an encoder, or pd.get_dummies."
            ) from error
        # Any other failure may be due to the few rows; if not, the real fit reports it.
