"""What LightGBM, XGBoost and CatBoost need beyond scikit-learn's conventions."""

import copy
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Features
from doubleml_pce.learners.adapters.searches import listed_estimators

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


def _libraries_in(estimator: BaseEstimator) -> Iterator[str | None]:
    """Yield the libraries of the boosters in an estimator, and in the grids of its searches."""
    for part in parts(estimator).values():
        yield library(part)
        for listed in listed_estimators(part):
            yield from _libraries_in(listed)


def renamed_for(estimator: BaseEstimator, x: pd.DataFrame) -> pd.DataFrame:
    """Return the covariates under names that an estimator's boosters accept, unless it picks columns by name."""
    if any(isinstance(part, ColumnTransformer) for part in parts(estimator).values()):
        return x
    names = safe_names(x.columns, _libraries_in(estimator))
    return x if names == list(x.columns) else x.set_axis(names, axis=1)


class SafeNames(Stored):
    """A step that renames columns for the booster after it. Only pipelines in pickles up to format 3 hold one."""

    libraries: tuple[str | None, ...]

    def transform(self, X: Features) -> Features:
        """Rename the columns, if they have names."""
        return X.set_axis(safe_names(X.columns, self.libraries), axis=1) if isinstance(X, pd.DataFrame) else X
