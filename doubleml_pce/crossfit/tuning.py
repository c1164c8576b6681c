"""Tune a nuisance with Optuna: on its own rows, with the weights, and with clusters kept whole."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import optuna
from sklearn.metrics import check_scoring, log_loss

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import progress_bar
from doubleml_pce._random import Stream, derive, generator
from doubleml_pce._types import Array, Fold
from doubleml_pce._upstream import DMLOptunaResult, create_study, optuna_settings_for, resolve_optuna_cv
from doubleml_pce._warnings import Symptom, warn
from doubleml_pce.adapters.sklearn_api import (
    Stack,
    classifies,
    clusters_for,
    configured,
    features_for,
    predict,
    train_on,
    with_step,
)
from doubleml_pce.crossfit.dask_jobs import training_rows
from doubleml_pce.crossfit.tuning_direction import score_sign
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.design.folds import draw_folds
from doubleml_pce.nuisance.hazards import Hazard
from doubleml_pce.nuisance.plan import Plan, require_weight_support

_OPTIMIZE_SETTINGS = ("n_trials", "timeout", "callbacks", "catch", "show_progress_bar", "gc_after_trial")


def resolve_cv(cv: Any) -> Any:
    """Check ``cv`` as DoubleML does, but keep a number of folds as a number."""
    resolved = resolve_optuna_cv(cv)
    return resolved.n_splits if cv is None or isinstance(cv, int) else resolved


def tune(
    key: str,
    sample: Sample,
    plan: Plan,
    space: Callable[[Any], dict[str, Any]],
    scoring: Any,
    cv: Any,
    settings: dict[str, Any] | None,
) -> DMLOptunaResult:
    """Search ``space`` for the hyperparameters of one nuisance, beside those that the plan has fixed."""
    nuisance = plan.table[key]
    if isinstance(nuisance.learner, Stack):
        raise RefusalError(
            f"{key} has a list of learners, which is not tuned as a whole. Tune a member in a model of its own, with "
            "return_tune_res=True, and list its best_estimator; or list a learner that tunes itself, such as "
            "GridSearchCV."
        )
    if sample.partitioned:
        if not (isinstance(cv, int) or hasattr(cv, "split")):
            raise RefusalError("A Dask table is tuned on a sample of its rows, so cv must be a number or a splitter.")
        sample = sample.take(training_rows(sample.x.shape[1], nuisance.rows(sample), plan.seed, nuisance.seed_key))
    fixed, varying = _fixed_params(plan.params[key])
    estimator = configured(nuisance.learner, fixed, None, None)
    require_weight_support(sample, {key: estimator})
    x, target, own = features_for(estimator, sample.x), nuisance.target(sample), nuisance.rows(sample)
    # A splitter may stratify by what it is given, which for a hazard is whether the row's last line is a hit.
    classes = nuisance.spans(sample, np.arange(len(sample)))[2] if isinstance(nuisance, Hazard) else target
    folds = _folds(cv, sample, own, classes, generator(plan.seed, Stream.TUNING, nuisance.seed_key))
    seed, weights = derive(plan.seed, Stream.TUNING, nuisance.seed_key), sample.weights
    lines = [[nuisance.lines(sample, rows, None, seed) for rows in fold] for fold in folds]
    lines = [[training, test] for training, test in lines if len(test.rows) and len(np.unique(training.target)) > 1]
    if not lines:
        raise RefusalError(
            f"{nuisance.describe(sample)} has too few rows, or a single value, to be tuned. Leave it out of "
            "ml_param_space."
        )
    if scoring is None:
        scoring = "neg_log_loss" if classifies(estimator) else "neg_root_mean_squared_error"
    scorer = _neg_log_loss if scoring == "neg_log_loss" else check_scoring(estimator, scoring)
    groups = clusters_for(estimator, sample, fold_units(sample), target, own)
    tried: dict[int, dict[str, Any]] = {}

    def objective(trial: optuna.Trial) -> float:
        tried[trial.number] = params = space(trial)
        if not isinstance(params, dict):
            raise TypeError(f"The parameter space of {key} must return a dict, but returned {params!r}.")
        scores = []
        for training, test in lines:
            model = train_on(configured(estimator, params, seed, None), training, x, weights, groups)
            weighted = {} if weights is None else {"sample_weight": weights[test.rows]}
            scores.append(scorer(model, with_step(x.take(test.rows), test.step), 1 * test.target, **weighted))
        return float(
            np.average(scores, weights=[len(t.rows) if weights is None else weights[t.rows].sum() for _, t in lines])
        )

    settings = optuna_settings_for(settings, key)
    study = _seeded_study(settings, key, seed)
    sign = score_sign(study, scoring, settings)
    _search(study, lambda trial: sign * objective(trial), settings, key)
    # What the space returned can hold fixed or derived values that the trial's own record lacks.
    best = tried.get(study.best_trial.number) or space(optuna.trial.FixedTrial(study.best_params))
    if varying - set(best):
        detail = (
            f"{sorted(varying - set(best))} of {key} differ by fold, so the search ran without them. To search with "
            "them, give set_ml_nuisance_params one value for all folds."
        )
        warn([Symptom.IGNORED(detail)])
    tuned = configured(estimator, best, None, None)
    return DMLOptunaResult(nuisance.role, key, tuned, best, sign * study.best_value, scoring, study, True)


def _fixed_params(params: list[Any]) -> tuple[dict[str, Any], set[str]]:
    """Return the parameters that all folds share, and the names of the others."""
    folds = [fold or {} for folds in params for fold in folds or [None]]
    fixed = {
        name: value
        for name, value in folds[0].items()
        if all(name in f and repr(f[name]) == repr(value) for f in folds)
    }
    return fixed, {name for fold in folds for name in fold} - set(fixed)


def _study_of(key: str, settings: dict[str, Any]) -> optuna.Study:
    """Return the study that the settings ask for or, if another nuisance has used it, a sibling in its storage."""
    study, options = settings["study"], settings["study_kwargs"]
    if study is None and options.get("storage") and options.get("study_name"):
        with suppress(KeyError):
            study = optuna.load_study(study_name=options["study_name"], storage=options["storage"])
    if study is not None and study.user_attrs.get("nuisance", key) != key:
        sibling = {"study_name": f"{study.study_name}_{key}", "storage": study._storage, "direction": study.direction}
        if settings["study"] is not None:
            sibling |= {"pruner": study.pruner, "load_if_exists": True}
        settings = settings | {"study": None, "study_kwargs": options | sibling}
    study = create_study(settings, key)
    study.set_user_attr("nuisance", key)
    return study


def _seeded_study(settings: dict[str, Any], key: str, seed: int) -> optuna.Study:
    if settings["verbosity"] is not None:
        optuna.logging.set_verbosity(settings["verbosity"])
    if settings["sampler"] is None and "sampler" not in settings["study_kwargs"]:
        settings["sampler"] = optuna.samplers.TPESampler(seed=seed)
    return _study_of(key, settings)


def _search(
    study: optuna.Study, objective: Callable[[optuna.Trial], float], settings: dict[str, Any], key: str
) -> None:
    options: dict[str, Any] = {name: settings[name] for name in _OPTIMIZE_SETTINGS} | {
        "n_jobs": settings["n_jobs_optuna"] or 1
    }
    options |= settings["optimize_kwargs"]
    with progress_bar(options["n_trials"] or 0, f"Tuning {key}") as bar:
        options["callbacks"] = [*(options["callbacks"] or ()), lambda *_: bar.update()]
        study.optimize(objective, **options)


def _neg_log_loss(model: Any, x: Any, target: Array, sample_weight: Array | None = None) -> float:
    """Score like scikit-learn's scorer of that name, but also on a fold with one class."""
    return -float(log_loss(target, predict(model, x), sample_weight=sample_weight, labels=[0, 1]))


def _folds(cv: Any, sample: Sample, own: Array, target: Array, rng: np.random.Generator) -> list[Fold]:
    """Return folds of the nuisance's own rows, as positions in the whole sample."""
    if isinstance(cv, int):
        cv = draw_folds(replace(sample, weights=own.astype(float)), cv, rng)
    if hasattr(cv, "split"):
        rows = np.flatnonzero(own)
        groups = next((codes[rows] for codes in sample.clusters.values()), None)
        return [(rows[training], rows[test]) for training, test in cv.split(sample.x.take(rows), target[rows], groups)]
    pairs = [(np.asarray(training), np.asarray(test)) for training, test in cv]
    return [(training[own[training]], test[own[test]]) for training, test in pairs]
