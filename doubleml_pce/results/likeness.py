"""Check that several results estimate the same quantity, before they are averaged."""

import re
from collections.abc import Hashable, Sequence

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Symptom, warn
from doubleml_pce.data.sample import Names
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.maketables import Origin

POOLED_COLUMNS = Symptom("pooled_columns", "Different columns pooled")

_COLUMNS = {"y": "outcome", "z": "treatment", "s": "intermediate variable", "event": "event column"}


def require_alike(results: Sequence[Estimates], origins: Sequence[Origin | None]) -> None:
    """Refuse results that differ from the first in their rows, scale, columns, coding, assumptions or title."""
    first = results[0]
    renamed: dict[str, str] = {}
    for position, (result, origin) in enumerate(zip(results, origins, strict=True)):
        if not result.index.equals(first.index) or result._log != first._log:
            raise RefusalError(
                f"All results must have the same rows and scale, but result {position} is {result.title!r} with "
                f"{len(result)} rows, and result 0 is {first.title!r} with {len(first)}. Fit each table with the "
                "same strata, and ask each for the same analysis."
            )
        title = result.title
        for name, first_name in _numbered_columns(origin, origins[0], position).items():
            title = title.replace(name, first_name)
            renamed[name] = first_name
        if title != first.title:
            raise RefusalError(
                f"All results must estimate the same quantity on the same scale, but result {position} is "
                f"{result.title!r}, and result 0 is {first.title!r}. Fit each table with the same columns and "
                "horizon, and ask each for the same analysis."
            )
    if renamed:
        name, first_name = next(iter(renamed.items()))
        detail = (
            f"{name!r} and {first_name!r} are taken for imputations of one variable. If they are, give them the same "
            "name in every table. If they are different variables, do not pool them."
        )
        warn([POOLED_COLUMNS(detail)])


def _numbered_columns(origin: Origin | None, first: Origin | None, position: int) -> dict[str, str]:
    """Return the columns that differ from the first result's by a number only, and refuse any other difference."""
    if origin is None or first is None or origin.names is None or first.names is None:
        return {}
    numbered = {}
    for attribute, role in _COLUMNS.items():
        name = str(getattr(origin.names, attribute))
        first_name = str(getattr(first.names, attribute))
        if name != first_name and _without_numbers(name) == _without_numbers(first_name):
            numbered[name] = first_name
        else:
            _require_same(role, name, first_name, position)
    _require_same("arms", _coding(origin.names, "arms"), _coding(first.names, "arms"), position)
    _require_same("s_levels", _coding(origin.names, "s_levels"), _coding(first.names, "s_levels"), position)
    _require_same("landmark", origin.names.landmark, first.names.landmark, position)
    _require_same("margin", origin.margin, first.margin, position)
    _require_same("assumptions", origin.assumptions, first.assumptions, position)
    return numbered


def _without_numbers(name: str) -> str:
    """Make the names of a wide table of imputations, such as pay_1 and pay_2, equal."""
    return name if name.isdigit() else re.sub(r"\d+", "0", name)


def _coding(names: Names, attribute: str) -> list[Hashable]:
    return list(getattr(names, attribute) or (0, 1))


def _require_same(what: str, value: object, first_value: object, position: int) -> None:
    if value != first_value:
        raise RefusalError(
            f"All results must have the same {what}, but result {position} has {value!r}, and result 0 has "
            f"{first_value!r}. pool() combines imputations of one table: describe and fit each in the same way."
        )
