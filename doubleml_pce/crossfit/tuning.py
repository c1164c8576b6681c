"""Tune a nuisance with Optuna: on its own rows, with the weights, and with clusters kept whole."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import optuna
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring, log_loss

from doubleml_pce._upstream import DMLOptunaResult, optuna_settings_for, resolve_optuna_cv
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.seeds import Stream, derive, generator
from doubleml_pce.core.types import Array, Features, Fold
from doubleml_pce.crossfit.dask.jobs import training_rows
from doubleml_pce.crossfit.folds import draw_folds
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.plan_checks import require_weight_support
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.tuning_study import score_sign, search, seeded_study
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.learners.adapters.sklearn_api import (
    Stack,
    classifies,
    clusters_for,
    configured,
    features_for,
    needs_numbers,
    predict,
    train_on,
    with_step,
)
from doubleml_pce.learners.adapters.training_set import TrainingSet


def resolve_cv(cv: Any) -> Any:
    """Check ``cv`` as DoubleML does, but keep a number of folds as a number."""
    resolved = resolve_optuna_cv(cv)
    return resolved.n_splits if cv is None or isinstance(cv, int) else resolved


def tune(
    key: str,
    sample: Sample,
    plan: Plan,
    space: Callable[[optuna.trial.BaseTrial], dict[str, Any]],
    scoring: str | Callable[..., float] | None,
    cv: Any,
    settings: dict[str, Any] | None,
) -> DMLOptunaResult:
    """Search ``space`` for the hyperparameters of one nuisance, beside those that the plan has fixed."""
    nuisance = plan.table[key]
    if isinstance(nuisance.learner, Stack):
        raise RefusalError(
            f"{key} has a list of learners, which is not tuned as a whole. Tune a member in a model of its own, with "
            "return_tune_res=True, and list its best_estimator; or list a learner that tunes itself, such as "
            "GridSearchCV.",
            "stack_parameters",
        )
    if nuisance.follows:
        if not plan.splits:
            raise RefusalError(
                f"{key} is tuned on held-out predictions. Apply draw_sample_splitting() first.", "needs_folds"
            )
        earlier = plan.with_entries(plan.table[followed] for followed in nuisance.follows)
        nuisance = nuisance.given(fit_nuisances(sample, earlier).predictions)
    shared_params, varying_names = _split_params(plan.params[key])
    estimator = configured(nuisance.learner, shared_params, None, None)
    if scoring is None:
        scoring = "neg_log_loss" if classifies(estimator) else "neg_root_mean_squared_error"
    validation = _Validation(
        nuisance, estimator, _rows_to_tune_on(sample, nuisance, cv, plan.seed), cv, scoring, plan.seed
    )
    settings = _settings_of(nuisance, settings)
    study = seeded_study(settings, key, validation.seed)
    sign = score_sign(study, scoring, settings)
    params_by_trial: dict[int, dict[str, Any]] = {}

    def objective(trial: optuna.Trial) -> float:
        params = space(trial)
        if not isinstance(params, dict):
            raise WrongTypeError(f"The parameter space of {key} must return a dict, but returned {params!r}.")
        _refuse_ignored(key, varying_names - set(params))
        params_by_trial[trial.number] = params
        return sign * validation.score(params)

    search(study, objective, settings, key)
    # What the space returned can hold fixed or derived values that the trial's own record lacks.
    best = params_by_trial.get(study.best_trial.number) or space(optuna.trial.FixedTrial(study.best_params))
    tuned = configured(estimator, best, None, None)
    return DMLOptunaResult(nuisance.role, key, tuned, best, sign * study.best_value, scoring, study, True)


class _Validation:
    """Scores hyperparameters of one nuisance's estimator by cross-validation."""

    def __init__(
        self,
        nuisance: Nuisance,
        estimator: BaseEstimator,
        sample: Sample,
        cv: Any,
        scoring: str | Callable[..., float] | None,
        seed: int | None,
    ) -> None:
        require_weight_support(sample, {nuisance.key: estimator})
        eligible = nuisance.rows(sample)
        self.estimator = estimator
        extra = nuisance.features(sample)
        self.x = features_for(estimator, sample.x.join(pd.DataFrame(extra)) if extra else sample.x)
        self.is_encoded = needs_numbers(estimator, self.x)
        self.weights = sample.weights
        rng = generator(seed, Stream.TUNING, nuisance.seed_key)
        folds = _folds(cv, sample, eligible, nuisance.classes_for_splitting(sample), rng)
        self.seed = derive(seed, Stream.TUNING, nuisance.seed_key)
        self.folds: list[tuple[TrainingSet, TrainingSet]] = []
        for training_part, test_part in folds:
            training = nuisance.training_set(sample, training_part, None, self.seed)
            test = nuisance.training_set(sample, test_part, None, self.seed)
            if len(test.rows) and len(np.unique(training.target)) > 1:
                self.folds.append((training, test))
        if not self.folds:
            raise RefusalError(
                f"{nuisance.describe(sample)} has too few rows, or a single value, to be tuned. Leave it out of "
                "ml_param_space.",
                "nothing_to_tune",
            )
        self.scorer = _neg_log_loss if scoring == "neg_log_loss" else check_scoring(estimator, scoring)
        self.clusters = clusters_for(estimator, sample, fold_units(sample), nuisance.target(sample), eligible)

    def score(self, params: dict[str, Any]) -> float:
        """Return the mean score over the folds, each weighted by the size of its test set."""
        scores = []
        sizes = []
        for training, test in self.folds:
            candidate = configured(self.estimator, params, self.seed, None)
            model = train_on(candidate, training, self.x, self.weights, self.clusters, self.is_encoded)
            x = with_step(self.x.take(test.rows), test.step)
            # Multiplying by 1 turns a Boolean target into numbers.
            target = 1 * test.target
            if self.weights is None:
                scores.append(self.scorer(model, x, target))
                sizes.append(len(test.rows))
            else:
                scores.append(self.scorer(model, x, target, sample_weight=self.weights[test.rows]))
                sizes.append(self.weights[test.rows].sum())
        return float(np.average(scores, weights=sizes))


def _rows_to_tune_on(sample: Sample, nuisance: Nuisance, cv: Any, seed: int | None) -> Sample:
    """Return the sample or, of a Dask table, as many of the nuisance's rows as fit in memory."""
    if not sample.storage.is_remote:
        return sample
    if not (isinstance(cv, int) or hasattr(cv, "split")):
        raise RefusalError(
            "A Dask table is tuned on a sample of its rows, so cv must be a number or a splitter.", "dask_folds"
        )
    return sample.take(training_rows(sample.x.shape[1], nuisance.rows(sample), seed, nuisance.seed_key))


def _split_params(by_rep: list[list[dict[str, Any]] | None]) -> tuple[dict[str, Any], set[str]]:
    """Return the parameters that all folds share, and the names of the others."""
    of_all_folds: list[dict[str, Any]] = []
    for by_fold in by_rep:
        of_all_folds += [params or {} for params in by_fold or [{}]]
    shared = {}
    for name, value in of_all_folds[0].items():
        # Estimators and arrays cannot be compared with ==.
        if all(name in params and repr(params[name]) == repr(value) for params in of_all_folds):
            shared[name] = value
    return shared, set().union(*of_all_folds) - set(shared)


def _settings_of(nuisance: Nuisance, given: dict[str, Any] | None) -> dict[str, Any]:
    """Return the settings for one nuisance. DoubleML would add those of any key that is a part of its own."""
    if given is not None:
        own = (nuisance.role, nuisance.key)
        given = {name: value for name, value in given.items() if name in own or not name.startswith("ml_")}
    return optuna_settings_for(given, nuisance.key)


def _refuse_ignored(key: str, names: set[str]) -> None:
    if names:
        raise RefusalError(
            f"{sorted(names)} of {key} differ by fold, so the search would run without them. Give "
            "set_ml_nuisance_params one value for all folds, or add them to the parameter space.",
            "ignored_setting",
        )


def _neg_log_loss(model: BaseEstimator, x: Features, target: Array, sample_weight: Array | None = None) -> float:
    """Score like scikit-learn's scorer of that name, but also on a fold with one class."""
    return -float(log_loss(target, predict(model, x), sample_weight=sample_weight, labels=[0, 1]))


def _folds(cv: Any, sample: Sample, eligible: Array, classes: Array, rng: np.random.Generator) -> list[Fold]:
    """Return folds of the ``eligible`` rows, as positions in the sample. A splitter may stratify by ``classes``."""
    if isinstance(cv, int):
        cv = draw_folds(replace(sample, weights=eligible.astype(float)), cv, rng)
    if hasattr(cv, "split"):
        rows = np.flatnonzero(eligible)
        groups = next((codes[rows] for codes in sample.clusters.values()), None)
        return [(rows[training], rows[test]) for training, test in cv.split(sample.x.take(rows), classes[rows], groups)]
    pairs = [(np.asarray(training), np.asarray(test)) for training, test in cv]
    return [(training[eligible[training]], test[eligible[test]]) for training, test in pairs]
