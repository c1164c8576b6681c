"""Look inside a search, such as ``GridSearchCV``, whose grid holds whole estimators."""

from collections.abc import Callable, Mapping
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

#: The names that the searches of scikit-learn, Optuna and scikit-optimize have for their grid.
GRID_PARAMETERS = ("param_grid", "param_distributions", "search_spaces")


def is_estimator(value: object) -> bool:
    """Say whether a value is an instance of an estimator."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def _grids(search: BaseEstimator) -> list[Mapping[str, Any]]:
    for name in GRID_PARAMETERS:
        grid = getattr(search, name, None)
        if isinstance(grid, Mapping):
            return [grid]
        if isinstance(grid, list | tuple):
            return [part for part in grid if isinstance(part, Mapping)]
    return []


def _estimator_choices(grid: Mapping[str, Any]) -> dict[str, list[BaseEstimator]]:
    """Return the entries of a grid that choose among estimators."""
    choices = {}
    for name, values in grid.items():
        listed = getattr(values, "choices", getattr(values, "categories", values))
        if isinstance(listed, list | tuple) and any(map(is_estimator, listed)):
            choices[name] = list(listed)
    return choices


def listed_estimators(search: BaseEstimator) -> list[BaseEstimator]:
    """Return the estimators in a search's grid. Anything but a search has none."""
    found = []
    for grid in _grids(search):
        for values in _estimator_choices(grid).values():
            found += [value for value in values if is_estimator(value)]
    return found


def map_estimators(grid: Any, change: Callable[[BaseEstimator], BaseEstimator]) -> Any:
    """Return a grid, or a list of grids, with ``change(estimator)`` in place of each estimator in its lists."""
    if isinstance(grid, list):
        return [map_estimators(part, change) for part in grid]
    if not isinstance(grid, Mapping):
        return grid
    changed = dict(grid)
    for name, values in _estimator_choices(grid).items():
        if isinstance(grid[name], list | tuple):
            changed[name] = [change(value) if is_estimator(value) else value for value in values]
    return changed


def candidates(wrapper: BaseEstimator) -> list[BaseEstimator]:
    """Return what a wrapper may fit: the estimator inside it, with each choice of estimators from its grid."""
    inner = getattr(wrapper, "estimator", getattr(wrapper, "regressor", None))
    if not is_estimator(inner):
        return []
    if not listed_estimators(wrapper):
        return [inner]
    choices = ParameterGrid([_estimator_choices(grid) for grid in _grids(wrapper)])
    return [clone(inner).set_params(**clone(choice, safe=False)) for choice in choices]


def fill_placeholder(search: BaseEstimator) -> None:
    """Put a candidate in place of a last step ``"passthrough"``, without which the search has no default score."""
    if not listed_estimators(search) or getattr(search, "scoring", None) is not None:
        return
    pipeline = search.estimator
    if isinstance(pipeline, Pipeline) and not is_estimator(pipeline.steps[-1][1]):
        pipeline.steps = [*pipeline.steps[:-1], candidates(search)[0].steps[-1]]
