"""Read a column of zeros and ones. Which value means 1 is never guessed, and a blank is never taken for 0."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import (
    DROPPING,
    WORDS,
    Spellings,
    assignment,
    choice_of_one,
    filling,
    indicator,
    is_unknown,
    like_rows,
    masking,
    spellings,
    word,
)
from doubleml_pce.data.values import Labels

#: Given a column and its values, it says what else than recoding would make them readable.
Alternatives = Callable[[pd.Series, list[Spellings]], str]

#: If more of the rows than this are missing, that is part of the design, so no line to drop them is given.
SCATTERED = 0.25
#: With more values than this, a message gives no line for each.
_MOST_CHOICES = 4
_MOST_UNKNOWN = 10


def read_binary(column: pd.Series) -> Array:
    """Return 0 and 1 from numbers, booleans, or the words yes/no and true/false."""
    codes = read_incomplete_binary(column)
    require_complete(column, codes)
    return codes


def read_incomplete_binary(column: pd.Series, alternatives: Alternatives = lambda column, groups: "") -> Array:
    """Return a binary column with -1 where it is missing."""
    labels = Labels.of(column)
    if not all(word(value) in WORDS for value in labels.values):
        raise RefusalError(_not_binary(column, labels.codes >= 0, alternatives), "not_binary", [column.name])
    return labels.by_row([WORDS[word(value)] for value in labels.values], -1).astype(np.int8)


def require_complete(column: pd.Series, codes: Array, lowest: object = 0, remedy: str = "") -> None:
    """Refuse codes that are -1. A ``remedy`` takes the place of the line that drops those rows."""
    missing = codes < 0
    if not missing.any():
        return
    found = f"{column.name!r} is missing in {count(int(missing.sum()), 'row')}"
    if missing.all():
        message = f"{found}, which is all of them. Check the file or the merge that it came from."
    elif (codes[~missing] == 1).all():
        line = filling(column, lowest)
        message = f"{found}, and has one value in the others. If a blank means {show([lowest])}: {line}."
    elif remedy:
        message = f"{found}. {remedy} {DROPPING}."
    else:
        line = f" If they are: `df = df[{like_rows(column, ~missing)}]`." if missing.mean() < SCATTERED else ""
        message = f"{found}. Fill them in. {DROPPING}.{line}"
    raise RefusalError(message, "missing_values", [column.name])


def _not_binary(column: pd.Series, filled: Array, alternatives: Alternatives) -> str:
    """Return the message for a column whose values are not 0 and 1."""
    name = column.name
    groups = spellings(column)
    values = show([group[0] for group in groups])
    if len(groups) == 1:
        found = f"{name!r} is {values} in all {count(int(filled.sum()), 'row')} that have a value, but must be 0 or 1."
        if filled.all():
            return found
        return f"{found} If a blank means 0: {assignment(name, like_rows(column, filled))}."
    if len(groups) == 2:
        found = f"{name!r} has the 2 values {values}, and which of them means 1 is for you to say."
        parts = [found, choice_of_one(name, groups), alternatives(column, groups)]
    else:
        # Recoding merges arms or levels, which changes the question, so the alternatives come first.
        found = f"{name!r} must be binary, but has {len(groups):,} values: {values}."
        parts = [found, alternatives(column, groups), _merging_advice(column, groups)]
    return " ".join(filter(None, parts))


def _merging_advice(column: pd.Series, groups: list[Spellings]) -> str:
    """Say how to turn three or more values into 0 and 1."""
    name = column.name
    unknown = [value for group in groups if is_unknown(group[0], groups) for value in group]
    if 0 < len(unknown) <= _MOST_UNKNOWN:
        rows = column.isin(unknown).to_numpy(dtype=bool)
        return (
            f"If {show(unknown)} ({count(int(rows.sum()), 'row')}) stands for unknown, it is neither 0 nor 1. Look "
            f"those rows up, or mark them as missing: {masking(column, rows)}. Otherwise recode it to 0 and 1."
        )
    if len(groups) > _MOST_CHOICES:
        return "To make it binary, recode it to 0 and 1, by a threshold or a list of the values that mean 1."
    advice = f"To merge them into two, if none stands for unknown, say which means 1. {choice_of_one(name, groups)}"
    if pd.api.types.is_numeric_dtype(column):
        advice += f" If it is all but {show(groups[0][:1])}: {indicator(name, groups, groups[1:])}."
    return advice
