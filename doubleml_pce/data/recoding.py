"""Advice for a column that should be 0 or 1. Which value means 1 is never guessed."""

import re
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._warnings import count
from doubleml_pce.data.hints import assignment, literal, masking, own, show
from doubleml_pce.data.listed import MOST_VALUES, ORDERS

WORDS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
_UNKNOWN = re.compile(
    r"\W*|\.[a-z]|#?n\W?a\W?|nan|null|missing.*|unk(nown)?|unsure|refus.*|declined to.*|dk|do(n.?t| not) know"
    r"|no (answer|data|response)|not (known|sure|stated|recorded|applicable|available|asked)"
    r"|-\d+(\.0)?|(9+[6-9]|77+|88+)(\.0)?"
)
#: With more values than this, a message gives no line for each.
_MOST_CHOICES = 4


def word(value: Any) -> str:
    """Return a value as text, without regard to case and surrounding spaces."""
    return str(value).strip().lower()


def spellings(column: pd.Series) -> list[list[Any]]:
    """Return the distinct values in order, each as the list of the ways in which it is written."""
    groups: dict[Any, list[Any]] = {}
    for value in sorted(column.dropna().unique(), key=_rank):
        groups.setdefault(WORDS.get(word(value), word(value)), []).append(value)
    return list(groups.values())


def _rank(value: Any) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float | np.integer | np.floating) else (1, word(value))


def equals(name: Any, values: list[Any]) -> str:
    """Return the code that marks the rows with one of the values."""
    return f"{own(name)} == {literal(values[0])}" if len(values) == 1 else f"{own(name)}.isin({literal(values)})"


def is_coded(column: pd.Series, code: int, listed: tuple[Any, ...] | None = None) -> str:
    """Return the code that marks the rows in which a valid binary column is 0 or 1, or has a listed value."""
    if listed:
        return equals(column.name, [listed[code]])
    return equals(column.name, [value for value in column.dropna().unique() if WORDS[word(value)] == code])


def choice_of_one(column: pd.Series, groups: list[list[Any]]) -> str:
    """Return one line for each value that could mean 1. Gaps stay gaps."""
    name = column.name
    line = f"({{}}).astype('Int64').where({own(name)}.notna())" if column.hasnans else "{}"
    return " ".join(
        f"If it is {show(group[:1])}: {assignment(name, line.replace('{}', equals(name, group), 1))}."
        for group in groups
    )


def unknown_advice(column: pd.Series, groups: list[list[Any]]) -> str | None:
    """Return advice on the values that look like codes for "unknown", if there are any."""
    unknown = [value for group in groups if _is_unknown(group[0], groups) for value in group]
    if not unknown or len(unknown) > 10:
        return None
    rows = count(int(column.isin(unknown).sum()), "row")
    return (
        f"If {show(unknown)} ({rows}) stands for unknown, it is neither 0 nor 1. Look those rows up, or mark them as "
        f"missing: {masking(column.name, unknown)}."
    )


def _is_unknown(value: Any, groups: list[list[Any]]) -> bool:
    if re.fullmatch(r"[7-9](\.0)?", word(value)):
        # In a count, the smaller numbers would occur too.
        return not any(word(group[0]) in ("5", "5.0", "6", "6.0") for group in groups)
    return says_unknown(value)


def says_unknown(value: Any) -> bool:
    """Say whether a value is a usual word, sign or code for "unknown"."""
    return _UNKNOWN.fullmatch(word(value)) is not None


def listing_advice(column: pd.Series, argument: str) -> str:
    """Show how to pass the column's values as ``arms`` or ``s_levels``. Their order is the user's to give."""
    groups, order = spellings(column), ORDERS[argument]
    values = [group[0] for group in groups if not _is_unknown(group[0], groups)]
    if len(groups) == 2:
        both = [group[0] for group in groups]
        return f" Or list them {order}: {argument}={literal(both)} or {argument}={literal(both[::-1])}."
    if len(values) > MOST_VALUES:
        return f" Or group it into at most {MOST_VALUES} values, and list those {order} as {argument}=[...]."
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = [value for value in column.cat.categories if value in values]
    kind = "arms" if argument == "arms" else "ordered levels"
    return f" If they are {kind}, pass {argument}={literal(values)}, rearranged {order}." * (len(values) > 2)


def not_binary(column: pd.Series) -> str:
    """Return the message for a complete column whose values are not 0 and 1."""
    name, groups = column.name, spellings(column)
    values = [group[0] for group in groups]
    if len(groups) == 1:
        return f"{name!r} is {show(values)} in all {count(len(column), 'row')}, but must take the values 0 and 1."
    if len(groups) == 2:
        return (
            f"{name!r} has the 2 values {show(values)}, and which of them means 1 is for you to say. "
            f"{choice_of_one(column, groups)}"
        )
    found = f"{name!r} must be binary, but has {len(groups):,} values: {show(values)}."
    if unknown := unknown_advice(column, groups):
        return f"{found} {unknown} Otherwise recode it to 0 and 1."
    if len(groups) > _MOST_CHOICES:
        return f"{found} Recode it to 0 and 1, by a threshold or a list of the values that mean 1."
    advice = f"If none stands for unknown, say which means 1. {choice_of_one(column, groups)}"
    if pd.api.types.is_numeric_dtype(column):
        advice += f" If it is all but {show(values[:1])}: {assignment(name, f'({own(name)} > {literal(values[0])})')}."
    return f"{found} {advice}"
