"""Read a treatment or an intermediate variable whose values the user has listed, in ``arms`` or ``s_levels``."""

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.snippets import ATTRITION, DROPPING, word

#: Keys such as ``ml_g12`` have one digit for each.
MOST_VALUES = 10
ORDERS = {"arms": "with the control first", "s_levels": "from lowest to highest"}


def check_list(given: Any, argument: str) -> tuple[Hashable, ...] | None:
    """Return the listed values as plain Python ones."""
    if given is None:
        return None
    if not pd.api.types.is_list_like(given) or isinstance(given, Set | Mapping | pd.DataFrame):
        raise TypeError(f"{argument} must be a list of the column's values, {ORDERS[argument]}, but is {given!r}.")
    values = tuple(value.item() if isinstance(value, np.generic) else value for value in given)
    plain = all(not pd.api.types.is_list_like(value) and not pd.isna(value) for value in values)
    distinct = plain and len(set(values)) == len(set(map(str, values))) == len(values)
    if not (distinct and 2 <= len(values) <= MOST_VALUES):
        merge = " Merge some of them." if len(values) > MOST_VALUES else ""
        raise RefusalError(
            f"{argument} must list 2 to {MOST_VALUES} distinct values, none missing, but has {len(values)}: "
            f"{show(values)}.{merge}"
        )
    return values


def read_listed(column: pd.Series, values: tuple[Hashable, ...], argument: str, attrition: bool = False) -> Array:
    """Return each row's position in the list, and -1 where it is missing."""
    codes, found = pd.factorize(column)
    known = {value: position for position, value in enumerate(values)}
    known = _in_single_precision(known) | known
    by_word = {word(value): position for position, value in enumerate(values)}
    if len(by_word) == len(values):
        # Listing "Drug" and "drug " side by side would make two arms of one.
        known = {value: by_word[word(value)] for value in found if word(value) in by_word} | known
    unlisted = [value for value in found if value not in known]
    if unlisted:
        raise RefusalError(
            f"{column.name!r} is {show(unlisted)} in {count(int(column.isin(unlisted).sum()), 'row')}, which "
            f"{argument}={literal(list(values))} does not list. List every value as it is stored, or recode the column."
        )
    if (codes < 0).any() and not attrition:
        remedy = ""
        if argument == "s_levels":
            remedy = f" {ATTRITION}. Fill in {literal(values[0])} only where you know it: dropping out is not a level."
        raise RefusalError(
            f"{column.name!r} is missing in {count(int((codes < 0).sum()), 'row')}, but each row needs one of "
            f"{argument}.{remedy} {DROPPING}."
        )
    return np.array([*(known[value] for value in found), -1], dtype=np.int8)[codes]


def _in_single_precision(positions: dict[Hashable, int]) -> dict[Hashable, int]:
    """Return the positions of the listed decimals as Stata and Parquet files often hold them: 0.3 as 0.30000001."""
    decimals = [value for value in positions if isinstance(value, float)]
    with np.errstate(over="ignore"):
        return {float(np.float32(value)): positions[value] for value in decimals}
