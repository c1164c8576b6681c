"""Get any scikit-learn estimator ready for a nuisance: its kind, seed, threads, weights and input."""

import copy
import warnings
import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import RANDOMIZED, Array, Features, GivenLearner
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.boosters import (
    cloneable,
    library,
    parts,
    renamed_for,
    unlisted_settings,
)
from doubleml_pce.learners.adapters.estimator_kinds import final_estimators, is_classifier, is_tagged_classifier
from doubleml_pce.learners.adapters.numbers import AsNumbers
from doubleml_pce.learners.adapters.routing import group_argument, set_group_folds, weight_argument
from doubleml_pce.learners.adapters.searches import GRID_PARAMETERS, fill_placeholder, listed_estimators, map_estimators
from doubleml_pce.learners.adapters.training_set import TrainingSet
from doubleml_pce.learners.base import BuiltInLearner
from doubleml_pce.learners.encoding import categorical_positions
from doubleml_pce.learners.estimators import BUILT_IN

_THREAD_PARAMETERS = ("n_jobs", "nthread", "num_threads", "thread_count")
#: What trial fits showed of each living learner, by its identity and its columns. Refits then need no trials.
_TRIALS: dict[int, dict[Hashable, bool]] = {}


@dataclass(frozen=True, eq=False)
class Stack(Stored):
    """The candidates that the user gave as a list, by name."""

    members: dict[str, BaseEstimator]

    def __repr__(self) -> str:
        return f"stack of {list(self.members.values())}"


def members(learner: BaseEstimator) -> list[BaseEstimator]:
    """Return the candidates of a list, or the one learner."""
    return list(learner.members.values()) if isinstance(learner, Stack) else [learner]


def built_in_name(learner: BaseEstimator) -> str | None:
    """Return the name that stands for a learner, if one does."""
    names = (name for name, kinds in BUILT_IN.items() if isinstance(learner, kinds))
    return next(names, None) if isinstance(learner, BuiltInLearner) and repr(learner).endswith("()") else None


def _stack(learners: Sequence[BaseEstimator | str], role: str, binary: bool, hazard: bool) -> BaseEstimator:
    has_list = any(isinstance(learner, list | tuple) for learner in learners)
    has_randomized = any(isinstance(learner, str) and learner == RANDOMIZED for learner in learners)
    if not learners or has_list or has_randomized:
        raise RefusalError(
            f"As a list, {role} must hold learners, such as [LinearRegression(), 'auto'], not {learners!r}.",
            "invalid_learner",
        )
    resolved = [resolve(learner, role, binary, hazard) for learner in learners]
    return resolved[0] if len(resolved) == 1 else stack_of(resolved)


def stack_of(resolved: Sequence[BaseEstimator]) -> Stack:
    """Name some estimators, and return them as a stack."""
    names = [built_in_name(learner) or type(learner).__name__ for learner in resolved]
    by_name = {}
    for position, name in enumerate(names):
        occurrence = names[: position + 1].count(name)
        by_name[f"{name}-{occurrence}" if names.count(name) > 1 else name] = resolved[position]
    return Stack(by_name)


def resolve(learner: GivenLearner, role: str, binary: bool, hazard: bool = False) -> BaseEstimator:
    """Return the estimator behind a name, a checked copy of the user's estimator, or a stack of such."""
    if isinstance(learner, list | tuple):
        return _stack(learner, role, binary, hazard)
    if isinstance(learner, str):
        if learner not in BUILT_IN:
            known = [*BUILT_IN, RANDOMIZED] if role == "ml_m" else list(BUILT_IN)
            raise RefusalError(
                f"{role}={learner!r} is not a built-in learner. {suggestion(learner, known)}", "unknown_learner"
            )
        regressor, classifier = BUILT_IN[learner]
        return classifier() if binary else regressor()
    if isinstance(learner, type) or not all(hasattr(learner, name) for name in ("fit", "get_params", "set_params")):
        raise WrongTypeError(
            f"{role} must be an instance of a scikit-learn estimator or one of {list(BUILT_IN)}, not {learner!r}.",
            "invalid_learner",
        )
    takes_regressor = not hazard and (role in ("ml_g", "ml_nested") or not binary)
    if not takes_regressor and not classifies(learner):
        raise WrongTypeError(
            f"{role} predicts a probability and needs a classifier, but {type(learner).__name__} is not one. "
            "Use one such as LogisticRegression(), or 'auto'.",
            "needs_classifier",
        )
    if classifies(learner) and not binary:
        reason = "S is continuous" if role == "ml_r" else "the outcome is not binary with values 0 and 1"
        raise RefusalError(
            f"{role} is the classifier {type(learner).__name__}, but {reason}. Use a regressor, or 'auto'.",
            "needs_regressor",
        )
    for final in final_estimators(learner):
        _require_probabilities(final, role)
    return cloneable(learner)


def _require_probabilities(estimator: BaseEstimator, role: str) -> None:
    if not classifies(estimator) or hasattr(estimator, "predict_proba"):
        return
    remedy = "Use a classifier that has it, such as LogisticRegression(), or 'auto'."
    if hasattr(estimator, "decision_function") and is_tagged_classifier(estimator):
        remedy = "Wrap it in CalibratedClassifierCV."
    raise WrongTypeError(
        f"{role} needs predict_proba, which {type(estimator).__name__} lacks. {remedy}", "needs_probabilities"
    )


def classifies(estimator: BaseEstimator) -> bool:
    """Say whether an estimator predicts through ``predict_proba``."""
    if isinstance(estimator, Stack):
        return all(map(classifies, members(estimator)))
    return is_classifier(estimator)


def is_parametric(estimator: BaseEstimator) -> bool:
    """Say whether an estimator is a plain linear model, which needs no cross-fitting."""
    if isinstance(estimator, Pipeline):
        return is_parametric(estimator.steps[-1][1])
    plain = type(estimator).__module__.startswith(("sklearn.linear_model", "sklearn.dummy"))
    return plain or isinstance(estimator, BUILT_IN["glm"])


def configured(
    estimator: BaseEstimator, params: dict[str, Any] | None, seed: int | None, threads: int | None
) -> BaseEstimator:
    """Return a fresh copy with its parameters set, its unseeded parts seeded, and at most ``threads`` threads."""
    if isinstance(estimator, Stack):
        return Stack({name: configured(member, None, seed, threads) for name, member in estimator.members.items()})
    estimator = clone(estimator)
    if params:
        estimator = cloneable(estimator.set_params(**params))
    if seed is None and threads is None:
        return estimator
    settings = estimator.get_params() | unlisted_settings(estimator)
    changes: dict[str, Any] = {}
    for key, value in settings.items():
        owner, _, name = key.rpartition("__")
        if seed is not None and name == "random_state" and value is None:
            changes[key] = seed
        elif seed is not None and name == "cv" and getattr(value, "random_state", seed) is None:
            changes[key] = copy.copy(value)
            changes[key].random_state = seed
        elif name in GRID_PARAMETERS:
            changes[key] = map_estimators(value, lambda listed: configured(listed, None, seed, threads))
        elif threads is not None and name in _THREAD_PARAMETERS:
            # To scikit-learn None means one thread; to the boosting libraries it means all.
            greedy = library(settings[owner] if owner else estimator) is not None
            if (value is None and greedy) or (isinstance(value, Integral) and not 0 < int(value) <= threads):
                changes[key] = threads
    return estimator.set_params(**changes) if changes else estimator


def picks_by_type(estimator: BaseEstimator) -> bool:
    """Say whether an estimator may choose its columns by their types, as a pipeline can."""
    return any(isinstance(part, Pipeline | ColumnTransformer) for part in parts(estimator).values())


def with_categories(x: pd.DataFrame) -> pd.DataFrame:
    """Return the covariates with their text as categories."""
    dtypes = x.dtypes.to_numpy()
    text = [position for position in categorical_positions(x) if not isinstance(dtypes[position], pd.CategoricalDtype)]
    x = x.copy(deep=False)
    for position in text:
        x.isetitem(position, x.iloc[:, position].astype("category"))
    return x


def features_for(estimator: BaseEstimator, x: pd.DataFrame) -> Any:
    """Return the covariates with their names and types, changing only what the estimator could not take.

    A pipeline may pick columns by type, so it gets text as text. All others get it as categories.
    """
    if isinstance(estimator, BuiltInLearner) and estimator._was_fitted_to_array and not categorical_positions(x):
        return x.to_numpy(dtype=float)
    if not picks_by_type(estimator):
        x = with_categories(x)
    if len({isinstance(name, str) for name in x.columns}) > 1:
        x = x.rename(columns=str)
    return renamed_for(estimator, x)


def train(
    estimator: BaseEstimator,
    x: pd.DataFrame,
    target: Array,
    weights: Array | None,
    groups: Array | None,
    encoded: bool = False,
    **keywords: Any,
) -> BaseEstimator:
    """Fit an estimator: with weights unless they are all equal, and with the clusters if it has a use for them.

    If it needs the covariates ``encoded``, the result is a pipeline whose last step it is.
    """
    if encoded:
        numbers = AsNumbers().fit(x)
        model = train(estimator, numbers.transform(x), target, weights, groups, **keywords)
        return Pipeline([("numbers", numbers), ("model", model)])
    target = target.astype(int if classifies(estimator) else float, copy=False)
    built_in = isinstance(estimator, BuiltInLearner)
    if weights is not None and np.ptp(weights) > 0:
        # The built-in learners read weights as counts of rows, so theirs sum to Kish's effective sample size.
        scale = weights.sum() / (weights @ weights) if built_in else 1 / weights.mean()
        keywords[str(weight_argument(estimator))] = weights * scale
    if not built_in:
        # A user's learner may change its input in place, as a scaler with copy=False does.
        x = x.copy()
        target = target.copy()
        for part in parts(estimator).values():
            fill_placeholder(part)
        set_group_folds(estimator, x, target, groups)
    if groups is not None and (keyword := group_argument(estimator)):
        keywords[keyword] = groups
    estimator.fit(x, target, **keywords)
    return estimator


def with_step(x: Features, step: Array | None) -> Any:
    """Return the features with a hazard's bin, if any, as a last column."""
    if step is None:
        return x
    if not isinstance(x, pd.DataFrame):
        return np.column_stack([x, step])
    name: Any = "time_bin" if all(isinstance(column, str) for column in x.columns) else x.shape[1]
    while name in x.columns:
        name += "_" if isinstance(name, str) else 1
    x = x.reset_index(drop=True)
    x[name] = step
    return x


def train_on(
    estimator: BaseEstimator,
    records: TrainingSet,
    x: Features,
    weights: Array | None,
    groups: Array | None,
    encoded: bool,
    **keywords: Any,
) -> BaseEstimator:
    """Fit an estimator to some records, given the features, weights and clusters of all rows."""
    features = with_step(x.take(records.rows, axis=0), records.step)
    if groups is not None:
        groups = groups[records.rows]
    if records.since is not None:
        keywords["since"] = records.since
    return train(estimator, features, records.target, records.weighted(weights), groups, encoded, **keywords)


def clusters_for(
    estimator: BaseEstimator, sample: Sample, units: dict[Hashable, Array], target: Array, rows: Array
) -> Array | None:
    """Return the clusters that a learner gets, or None.

    A built-in one gets the ``units`` that the folds keep whole. Of two kinds, it gets that in which its target is
    more alike.
    """
    if not isinstance(estimator, BuiltInLearner):
        return next(iter(sample.clusters.values()), None)
    if len(units) < 2:
        return next(iter(units.values()), None)
    errors = target[rows] - target[rows].mean()
    return max(units.values(), key=lambda codes: np.linalg.norm(np.bincount(codes[rows], errors)))


def predict(estimator: BaseEstimator, x: pd.DataFrame) -> Array:
    """Return the predicted mean of the target. A user's learner gets a copy of the rows, which it may change."""
    if not isinstance(estimator, BuiltInLearner):
        x = x.copy()
    values = np.asarray(estimator.predict_proba(x))[:, 1] if classifies(estimator) else estimator.predict(x)
    return np.asarray(values, dtype=float).reshape(len(x))


def needs_numbers(estimator: BaseEstimator, x: Features) -> bool:
    """Find out, on a few rows, whether a learner needs its text, categories and missing values encoded."""
    if isinstance(estimator, BuiltInLearner) or not isinstance(x, pd.DataFrame):
        return False
    has_factors = bool(categorical_positions(x))
    first_missing = [column.isna().to_numpy().argmax() for _, column in x.items() if column.hasnans]
    if not (has_factors or first_missing):
        return False
    # These would take categories that are numbers for amounts, without any error.
    if has_factors and all(map(_casts_to_numbers, parts(estimator).values())):
        return True
    if id(estimator) not in _TRIALS:
        _TRIALS[id(estimator)] = {}
        weakref.finalize(estimator, _TRIALS.pop, id(estimator))
    answers = _TRIALS[id(estimator)]
    columns = tuple((name, str(column.dtype), column.hasnans) for name, column in x.items())
    if columns not in answers:
        rows = np.union1d(np.arange(min(len(x), 100)), first_missing).astype(int)
        answers[columns] = _encoding_helps(estimator, x, rows)
    return answers[columns]


def _encoding_helps(estimator: BaseEstimator, x: pd.DataFrame, rows: Array) -> bool:
    def failure(encoded: bool) -> str | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                target = np.arange(len(rows)) % 2
                train(configured(estimator, None, 0, None), x.take(rows), target, None, rows, encoded)
        except Exception as error:
            return str(error)
        return None

    # A failure that encoding does not change may be due to the few rows. If not, the real fit reports it.
    as_given = failure(encoded=False)
    return as_given is not None and as_given != failure(encoded=True)


def _casts_to_numbers(part: BaseEstimator) -> bool:
    """Say whether an estimator is one of scikit-learn's that know nothing of a column's type."""
    if isinstance(part, Pipeline | ColumnTransformer) or listed_estimators(part):
        return False
    return type(part).__module__.startswith("sklearn.") and "categorical_features" not in part.get_params()
