"""Check that several results estimate the same quantity, before they are averaged."""

from collections.abc import Hashable, Mapping, Sequence
from operator import attrgetter
from typing import Any

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.data.sample import Names
from doubleml_pce.results.estimand import Estimand, Origin
from doubleml_pce.results.estimates import Estimates

_COLUMNS = {"y": "outcome", "z": "treatment", "s": "intermediate variable", "event": "event column"}


def require_alike(results: Sequence[Estimates]) -> None:
    """Refuse results that differ from the first in their rows or their estimand."""
    first = results[0]
    for position, result in enumerate(results):
        if not result.index.equals(first.index) or result._estimand.scale != first._estimand.scale:
            raise RefusalError(
                f"All results must have the same rows and scale, but result {position} is {result.title!r} with "
                f"{len(result)} rows, and result 0 is {first.title!r} with {len(first)}. Fit each table with the "
                "same strata, and ask each for the same analysis.",
                "different_estimands",
            )
        _require_same_origin(result._estimand.origin, first._estimand.origin, position)
        _require_same_question(result._estimand, first._estimand, position)


def _require_same_question(estimand: Estimand, first: Estimand, position: int) -> None:
    if estimand.settings is None or first.settings is None:
        # Of a stored result, only the title may be known.
        is_same = estimand.title == first.title
    else:
        question = attrgetter("quantity", "population", "grouped_by")
        is_same = question(estimand) == question(first)
        if is_same:
            _require_same_settings(estimand.settings, first.settings, position)
    if not is_same:
        raise RefusalError(
            f"All results must estimate the same quantity on the same scale, but result {position} is "
            f"{estimand.title!r}, and result 0 is {first.title!r}. Fit each table with the same columns and "
            "horizon, and ask each for the same analysis.",
            "different_estimands",
        )


def _require_same_settings(settings: Mapping[str, Any], first: Mapping[str, Any], position: int) -> None:
    for name in {**first, **settings}:
        _require_same(name, settings.get(name), first.get(name), position)


def _require_same_origin(origin: Origin | None, first: Origin | None, position: int) -> None:
    if origin is None or first is None or origin.names is None or first.names is None:
        return
    for attribute, role in _COLUMNS.items():
        name = getattr(origin.names, attribute)
        first_name = getattr(first.names, attribute)
        if str(name) != str(first_name):
            raise RefusalError(
                f"All results must have the same {role}, but result {position} has {name!r}, and result 0 has "
                f"{first_name!r}. If these are imputations of one variable, give it the same name in every table. If "
                "they are different variables, do not pool them.",
                "different_columns",
                [name, first_name],
            )
    _require_same("arms", _coding(origin.names, "arms"), _coding(first.names, "arms"), position)
    _require_same("s_levels", _coding(origin.names, "s_levels"), _coding(first.names, "s_levels"), position)
    _require_same_settings(origin.settings, first.settings, position)
    _require_same("assumptions", origin.assumptions, first.assumptions, position)


def _coding(names: Names, attribute: str) -> list[Hashable]:
    return list(getattr(names, attribute) or (0, 1))


def _require_same(what: str, value: object, first_value: object, position: int) -> None:
    if value != first_value:
        raise RefusalError(
            f"All results must have the same {what}, but result {position} has {value!r}, and result 0 has "
            f"{first_value!r}. pool() combines imputations of one table: describe and fit each in the same way.",
            "different_estimands",
        )
