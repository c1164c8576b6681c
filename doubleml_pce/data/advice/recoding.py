"""Advice for a column that should be 0 or 1. Which value means 1 is never guessed."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.text import count, literal, show
from doubleml_pce.data.advice.snippets import assignment, column_code, masking, word
from doubleml_pce.data.read.levels import MOST_VALUES, ORDERS

WORDS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
_UNKNOWN = re.compile(
    r"\W*|\.[a-z]|#?n\W?a\W?|nan|null|missing.*|unk(nown)?|unsure|refus.*|declined to.*|dk|do(n.?t| not) know"
    r"|no (answer|data|response)|not (known|sure|stated|recorded|applicable|available|asked)"
    r"|-\d+(\.0)?|(9+[6-9]|77+|88+)(\.0)?"
)
#: With more values than this, a message gives no line for each.
_MOST_CHOICES = 4
#: A value in this part of the rows may be an arm or a level, even if it looks like a code for "unknown".
_COMMON = 0.15


def spellings(column: pd.Series) -> list[list[Hashable]]:
    """Return the distinct values in order, each as the list of the ways in which it is written."""
    groups: dict[Hashable, list[Hashable]] = {}
    for value in sorted(column.dropna().unique(), key=_rank):
        groups.setdefault(WORDS.get(word(value), word(value)), []).append(value)
    return list(groups.values())


def _rank(value: object) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float | np.integer | np.floating) else (1, word(value))


def equals(name: Hashable, values: list[Hashable]) -> str:
    """Return the code that marks the rows with one of the values."""
    return (
        f"{column_code(name)} == {literal(values[0])}"
        if len(values) == 1
        else f"{column_code(name)}.isin({literal(values)})"
    )


def is_coded(column: pd.Series, code: int, listed: tuple[Hashable, ...] | None = None) -> str:
    """Return the code that marks the rows in which a valid binary column is 0 or 1, or has a listed value."""
    if listed:
        return equals(column.name, [listed[code]])
    return equals(column.name, [value for value in column.dropna().unique() if WORDS.get(word(value)) == code])


def indicator_line(column: pd.Series, condition: str) -> str:
    """Return the line that replaces a column by whether a condition holds. Missing values stay missing."""
    if column.hasnans:
        condition = f"({condition}).astype('Int64').where({column_code(column.name)}.notna())"
    return assignment(column.name, condition)


def choice_of_one(column: pd.Series, groups: list[list[Hashable]]) -> str:
    """Return one line for each value that could mean 1."""
    return " ".join(
        f"If it is {show(group[:1])}: {indicator_line(column, equals(column.name, group))}." for group in groups
    )


def unknown_advice(column: pd.Series, groups: list[list[Hashable]]) -> str | None:
    """Return advice on the values that look like codes for "unknown", if there are any."""
    unknown = []
    for group in groups:
        if is_unknown(group[0], groups):
            unknown += group
    if not unknown or len(unknown) > 10:
        return None
    rows = count(int(column.isin(unknown).sum()), "row")
    return (
        f"If {show(unknown)} ({rows}) stands for unknown, it is neither 0 nor 1. Look those rows up, or mark them as "
        f"missing: {masking(column.name, unknown)}."
    )


def is_unknown(value: object, groups: list[list[Hashable]]) -> bool:
    """Say whether a value looks like a code for "unknown", beside the column's other values."""
    if re.fullmatch(r"[7-9](\.0)?", word(value)):
        # In a count, the smaller numbers would occur too.
        return not any(word(group[0]) in ("5", "5.0", "6", "6.0") for group in groups)
    return says_unknown(value)


def says_unknown(value: object) -> bool:
    """Say whether a value is a usual word, sign or code for "unknown"."""
    return _UNKNOWN.fullmatch(word(value)) is not None


def not_binary(column: pd.Series, argument: str = "") -> str:
    """Return the message for a column whose values are not 0 and 1. ``argument`` could list them instead."""
    name = column.name
    groups = spellings(column)
    values = [group[0] for group in groups]
    if len(groups) == 1:
        rows = count(int(column.count()), "row")
        return f"{name!r} is {show(values)} in all {rows}, but must take the values 0 and 1."
    if len(groups) == 2:
        message = (
            f"{name!r} has the 2 values {show(values)}, and which of them means 1 is for you to say. "
            f"{choice_of_one(column, groups)}"
        )
        if argument:
            orders = f"{argument}={literal(values)} or {argument}={literal(values[::-1])}"
            message += f" Or list them {ORDERS[argument]}: {orders}."
        return message
    found = f"{name!r} must be binary, but has {len(groups):,} values: {show(values)}."
    # Recoding merges arms or levels, which changes the question, so listing them comes first.
    listing = _listing_advice(column, groups, argument) if argument else None
    recoding = _recoding_advice(column, groups)
    continuous = None
    if argument == "s_levels" and pd.api.types.is_numeric_dtype(column):
        continuous = "If it is a measured amount, such as a marker or a dose, pass s_continuous=True."
    return " ".join(part for part in (found, listing, continuous, recoding) if part)


def _listing_advice(column: pd.Series, groups: list[list[Hashable]], argument: str) -> str | None:
    """Show how to pass three or more values as ``arms`` or ``s_levels``. Their order is the user's to give."""
    order = ORDERS[argument]
    if len(groups) > 2 * MOST_VALUES:
        values = [group[0] for group in groups]
    else:
        # Arms may be coded -1, 0, 1, and the lowest level may be called "none" or "-".
        values = []
        for group in groups:
            if not is_unknown(group[0], groups) or column.isin(group).mean() >= _COMMON:
                values.append(group[0])
    if len(values) > MOST_VALUES:
        return f"You can group it into at most {MOST_VALUES} values, and list those {order} as {argument}=[...]."
    if len(values) <= 2:
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = [value for value in column.cat.categories if value in values]
    kind = "arms" if argument == "arms" else "ordered levels"
    return f"If they are {kind}, pass {argument}={literal(values)}, rearranged {order}."


def _recoding_advice(column: pd.Series, groups: list[list[Hashable]]) -> str:
    """Say how to turn three or more values into 0 and 1."""
    if unknown := unknown_advice(column, groups):
        return f"{unknown} Otherwise recode it to 0 and 1."
    if len(groups) > _MOST_CHOICES:
        return "To make it binary, recode it to 0 and 1, by a threshold or a list of the values that mean 1."
    advice = f"To merge them into two, if none stands for unknown, say which means 1. {choice_of_one(column, groups)}"
    if pd.api.types.is_numeric_dtype(column):
        lowest = groups[0][0]
        line = indicator_line(column, f"({column_code(column.name)} > {literal(lowest)})")
        advice += f" If it is all but {show([lowest])}: {line}."
    return advice
