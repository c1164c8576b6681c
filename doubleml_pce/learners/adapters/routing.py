"""Get sampling weights and clusters to a learner, by whichever route it has for them."""

import inspect
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, Features
from doubleml_pce.learners.adapters.searches import candidates


def _routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def weight_argument(estimator: BaseEstimator) -> str | None:
    """Return the keyword by which an estimator's ``fit`` takes sample weights, if there is one."""
    if not hasattr(estimator, "fit"):
        return None
    if isinstance(estimator, Pipeline) and not _routing():
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        # A search hands one keyword to all its candidates.
        keywords = {weight_argument(candidate) for candidate in candidates(estimator)} or {"sample_weight"}
        return keywords.pop() if len(keywords) == 1 else None
    return None


def group_argument(estimator: BaseEstimator) -> str | None:
    """Return the keyword by which an estimator's ``fit`` takes the rows' groups, if there is one."""
    if isinstance(estimator, Pipeline) and not _routing():
        name, last = estimator.steps[-1]
        inner = group_argument(last)
        return inner and f"{name}__{inner}"
    if "groups" in inspect.signature(estimator.fit).parameters:
        return "groups"
    return "groups" if _routing() and get_routing_for_object(estimator).consumes("fit", ["groups"]) else None


def group_splitters(estimator: BaseEstimator) -> dict[str, Any]:
    """Return the parameters, at any depth, that are splitters which need groups."""
    return {
        key: value
        for key, value in estimator.get_params().items()
        if hasattr(value, "get_n_splits") and get_routing_for_object(value).consumes("split", ["groups"])
    }


def set_group_folds(estimator: BaseEstimator, x: Features, target: Array, groups: Array | None) -> None:
    """Put folds in place of the splitters that need groups. Unlike ``groups=``, that works in every estimator."""
    splitters = group_splitters(estimator)
    if splitters and groups is None:
        raise RefusalError(
            f"its {type(next(iter(splitters.values()))).__name__} needs clusters, but the data have none. Name them in "
            "cluster_cols, or use KFold.",
            "needs_clusters",
        )
    owners = [key.removesuffix("cv") for key in estimator.get_params() if key.rpartition("__")[2] == "cv"]
    for key, splitter in splitters.items():
        if sum(key.startswith(owner) for owner in owners) == 1:
            estimator.set_params(**{key: list(splitter.split(x, target, groups))})
        elif not _routing():
            raise RefusalError(
                f"{key} splits by cluster inside another cross-validation, which only metadata routing can serve. "
                "Call sklearn.set_config(enable_metadata_routing=True).",
                "needs_routing",
            )
