"""What LightGBM, XGBoost and CatBoost need beyond scikit-learn's conventions."""

import copy
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import narwhals as nw
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Features
from doubleml_pce.learners.adapters.searches import candidates, is_estimator, listed_estimators
from doubleml_pce.learners.encoding import categorical_positions

LIBRARIES = ("lightgbm", "xgboost", "catboost")
_FORBIDDEN = {"lightgbm": '[]{}":,\n\r', "xgboost": "[]<"}


def library(estimator: BaseEstimator) -> str | None:
    """Name the boosting library that an estimator is from, if any."""
    roots = (cls.__module__.partition(".")[0] for cls in type(estimator).__mro__)
    return next((root for root in roots if root in LIBRARIES), None)


def parts(estimator: BaseEstimator) -> dict[str, BaseEstimator]:
    """Return an estimator and all that are inside it, by the prefix of their parameters."""
    inner = {f"{key}__": value for key, value in estimator.get_params().items() if hasattr(value, "get_params")}
    return {"": estimator} | {prefix: part for prefix, part in inner.items() if not isinstance(part, type)}


class _Fixed(dict):
    """A dict that is its own deep copy."""

    def __deepcopy__(self, memo: Any) -> "_Fixed":
        return self


def cloneable(estimator: BaseEstimator) -> BaseEstimator:
    """Return an unfitted copy. CatBoost copies its lists and dicts, which ``clone`` refuses, so they are frozen."""
    if "catboost" not in map(library, parts(estimator).values()):
        return clone(estimator)
    if library(estimator):
        return type(estimator)(**frozen(estimator.get_params()))
    estimator = copy.deepcopy(estimator)
    inner = {prefix[:-2]: cloneable(part) for prefix, part in parts(estimator).items() if library(part) == "catboost"}
    return clone(estimator.set_params(**inner))


def frozen(params: dict[str, Any]) -> dict[str, Any]:
    """Return CatBoost's parameters in types that survive ``clone``."""
    kept = dict(params)
    for name, value in params.items():
        if isinstance(value, list):
            kept[name] = tuple(value)
        elif isinstance(value, dict):
            kept[name] = _Fixed(value)
    return kept


def unlisted_settings(estimator: BaseEstimator) -> dict[str, None]:
    """Return the seeds and thread counts that CatBoost leaves out of ``get_params`` while they are unset."""
    settings: dict[str, None] = {}
    for prefix, part in parts(estimator).items():
        if library(part) == "catboost":
            given = part.get_params()
            names = ["thread_count"] if "random_seed" in given else ["thread_count", "random_state"]
            settings |= {prefix + name: None for name in names if name not in given}
    return settings


def safe_names(names: Iterable[Hashable], libraries: Iterable[str | None]) -> list[Hashable]:
    """Replace the names that the libraries would refuse, by new ones that collide with no other."""
    names = list(names)
    libraries = set(libraries)
    forbidden = re.escape("".join(signs for booster, signs in _FORBIDDEN.items() if booster in libraries))
    # LightGBM turns spaces into underscores itself, which can make two names one.
    seen_as = [str(name).replace(" ", "_") if "lightgbm" in libraries else str(name) for name in names]
    taken = {str(name) for name, seen in zip(names, seen_as, strict=True) if str(name) == seen}
    for position, (name, seen) in enumerate(zip(list(names), seen_as, strict=True)):
        new = re.sub(f"[{forbidden}]", "_", seen) if forbidden else seen
        if new != str(name):
            while new in taken or (new != seen and new in seen_as):
                new += "_"
            taken.add(new)
            names[position] = name if new == seen else new
    return names


class SafeNames(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):
    """A pipeline step that renames what the booster after it would refuse. The steps before it keep their names."""

    def __init__(self, libraries: tuple[str | None, ...]) -> None:
        self.libraries = libraries

    def fit(self, X: Features, y: Any = None) -> "SafeNames":
        """Learn nothing."""
        self.fitted_ = True
        return self

    def transform(self, X: Features) -> Any:
        """Rename the columns, if they have names."""
        if isinstance(X, pd.DataFrame):
            return X.set_axis(self.get_feature_names_out(X.columns), axis=1)
        if nw.dependencies.is_polars_dataframe(X):
            return X.rename(dict(zip(X.columns, map(str, self.get_feature_names_out(X.columns)), strict=True)))
        return X

    def set_output(self, *, transform: str | None = None) -> "SafeNames":
        """Keep returning the kind of table that comes in."""
        return self

    def get_feature_names_out(self, input_features: Any) -> list[Hashable]:
        """Return the new names."""
        return safe_names(input_features, self.libraries)


def _direct_boosters(estimator: BaseEstimator) -> Iterator[str | None]:
    """Yield the libraries of the boosters that get an estimator's input as it is, with no pipeline in between."""
    found = parts(estimator)
    pipelines = tuple(prefix for prefix, part in found.items() if isinstance(part, Pipeline))
    for prefix, part in found.items():
        if prefix.startswith(pipelines):
            continue
        if library(part):
            yield library(part)
        elif listed_estimators(part):
            for candidate in candidates(part):
                yield from _direct_boosters(candidate)


def renamed_for(estimator: BaseEstimator, x: pd.DataFrame) -> pd.DataFrame:
    """Return the covariates under names that the estimator's boosters outside pipelines accept."""
    names = safe_names(x.columns, _direct_boosters(estimator))
    return x if names == list(x.columns) else x.set_axis(names, axis=1)


def guard_pipelines(estimator: BaseEstimator, x: pd.DataFrame) -> None:
    """Put :class:`SafeNames` before the boosters in pipelines, if a name or an encoded level calls for it."""
    for pipeline, step_name, libraries in list(_booster_steps(estimator)):
        encoded = []
        for position in categorical_positions(x):
            encoded += [f"{x.columns[position]}_{level}" for level in x.iloc[:, position].unique()]
        names = list(dict.fromkeys([*x.columns, *encoded]))
        if safe_names(names, libraries) != names:
            _guard(pipeline, step_name, libraries)


def _guard(pipeline: Pipeline, step_name: str, libraries: tuple[str | None, ...]) -> None:
    is_last = step_name == pipeline.steps[-1][0]
    guard_name = "safe_names" if is_last else f"safe_names_for_{step_name}"
    if guard_name in pipeline.named_steps:
        pipeline.named_steps[guard_name].libraries += libraries
        return
    position = list(pipeline.named_steps).index(step_name)
    pipeline.steps = [*pipeline.steps[:position], (guard_name, SafeNames(libraries)), *pipeline.steps[position:]]


def _booster_steps(estimator: BaseEstimator) -> Iterator[tuple[Pipeline, str, tuple[str | None, ...]]]:
    """Yield each pipeline with a step that is a booster, or that a search makes one, and that step's libraries."""
    for part in parts(estimator).values():
        if isinstance(part, Pipeline):
            yield from ((part, name, libraries) for name, libraries in _libraries_by_step(part).items())
        for listed in listed_estimators(part):
            yield from _booster_steps(listed)
        if listed_estimators(part) and isinstance(part.estimator, Pipeline):
            for candidate in candidates(part):
                yield from ((part.estimator, *step) for step in _libraries_by_step(candidate).items())


def _libraries_by_step(pipeline: Pipeline) -> dict[str, tuple[str | None, ...]]:
    # A step that picks columns by name must keep the names.
    steps = [
        (name, step) for name, step in pipeline.steps if is_estimator(step) and not isinstance(step, ColumnTransformer)
    ]
    return {name: libraries for name, step in steps if (libraries := tuple(_direct_boosters(step)))}
