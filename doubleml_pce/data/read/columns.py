"""Read the treatment, the outcome, weights, probabilities and clusters, however they are stored."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.dates import date_advice
from doubleml_pce.data.advice.numbers import number_advice, number_parts
from doubleml_pce.data.advice.recoding import WORDS, choice_of_one, not_binary, spellings, unknown_advice
from doubleml_pce.data.advice.snippets import DROPPING, word
from doubleml_pce.data.read.magnitude import require_comparable_weights
from doubleml_pce.data.read.missing import fill_line, require_complete, require_complete_binary
from doubleml_pce.data.read.precision import as_recorded
from doubleml_pce.data.read.times import as_days, time_kind


def read_binary(column: pd.Series, remedy: str = "", argument: str = "") -> Array:
    """Return 0 and 1 from numbers, booleans, or the words yes/no and true/false. ``argument`` could list others."""
    require_complete_binary(column, remedy)
    return read_incomplete_binary(column, argument)


def read_incomplete_binary(column: pd.Series, argument: str = "s_levels") -> Array:
    """Return a binary column with -1 where it is missing."""
    if column.isna().all():
        require_complete_binary(column, "")
    codes, values = pd.factorize(column)
    if not all(word(value) in WORDS for value in values):
        raise RefusalError(not_binary(column, argument))
    return np.array([*(WORDS[word(value)] for value in values), -1], dtype=np.int8)[codes]


def read_outcome(column: pd.Series, required: Array) -> Array:
    """Return the outcome as floats, with NaN where it is missing. A duration is in days."""
    if time_kind(column) == "duration":
        return as_days(column)
    return as_recorded(read_numbers(column, required))


def read_numbers(column: pd.Series, required: Array | None = None) -> Array:
    """Return floats, NaN where missing. Other text is refused, in the ``required`` rows if those are given."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if kind := time_kind(column):
        raise RefusalError(
            f"{column.name!r} should hold numbers, but is a {kind} in {count(int(column.count()), 'row')}. Check that "
            "it is the right column. If it is, give the days from a start, such as the date of assignment."
        )
    codes, values = pd.factorize(column)
    words = [WORDS.get(word(value), word(value)) for value in values]
    parsed = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce")
    numbers = np.append(parsed.to_numpy(dtype=float), np.nan)[codes]
    unreadable = np.isnan(numbers) & (codes >= 0)
    if required is not None:
        unreadable &= required
    if unreadable.any():
        raise RefusalError(
            f"{column.name!r} should hold numbers, but is text in {count(int(unreadable.sum()), 'row')}, such as "
            f"{show(column[unreadable].unique())}. {_text_advice(column)}"
        )
    return numbers


def _text_advice(column: pd.Series) -> str:
    """Say how to get numbers from dates, numbers or words that are stored as text."""
    counts = column.astype(object).value_counts()
    if dates := date_advice(column.name, counts):
        return f"They look like dates or times. {dates}"
    # Converting a column of words would leave nothing but missing values.
    if number_parts(counts.index)["digits"].notna().sum() > 1:
        return number_advice(column.name, counts)
    groups = spellings(column)
    if unknown := unknown_advice(column, groups):
        return unknown
    if len(groups) == 2:
        return f"Which value means 1 is for you to say. {choice_of_one(column, groups)}"
    return f"Give each of its {count(len(groups), 'value')} a number, with the column's map method."


def read_weights(column: pd.Series) -> Array:
    """Return sampling weights, scaled to mean one."""
    if column.hasnans:
        raise RefusalError(
            f"The weights {column.name!r} are missing in {count(int(column.isna().sum()), 'row')}. If those rows are "
            f"outside the sample that the weights were made for, give them the weight 0: {fill_line(column)}. "
            f"Otherwise fill the weights in. {DROPPING}."
        )
    weights = read_numbers(column)
    bad = int((~np.isfinite(weights) | (weights < 0)).sum())
    if bad:
        raise RefusalError(
            f"The weights {column.name!r} are negative or infinite in {count(bad, 'row')}. "
            f"Correct them. A weight of 0 drops a row. {DROPPING}."
        )
    if not weights.any():
        raise RefusalError(
            f"The weights {column.name!r} are 0 in all {count(len(weights), 'row')}. Leave out weights_col."
        )
    require_comparable_weights(column.name, weights)
    # The sum of huge weights would overflow. Dividing by a power of two changes no digit.
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])
    return weights / weights.mean()


def read_propensity(column: pd.Series) -> Array:
    """Return known probabilities of treatment."""
    require_complete(column)
    values = read_numbers(column)
    bad = (values <= 0) | (values >= 1)
    if bad.any():
        advice = (
            "Correct them. A row whose treatment was certain has no counterpart in the other arm; without such rows, "
            "the effects describe only the rest of the population."
        )
        if values.min() > 0 and 1 < np.median(values) <= values.max() < 100:
            advice = "If they are percentages, divide them by 100."
        raise RefusalError(
            f"The known propensity {column.name!r} must lie strictly between 0 and 1, but is "
            f"{show(np.unique(values[bad]))} in {count(int(bad.sum()), 'row')}. {advice}"
        )
    return values


def read_clusters(columns: list[pd.Series], counted: Array) -> dict[Hashable, Array]:
    """Number the clusters of each variable. Of two that are nested in the ``counted`` rows, the coarser is kept."""
    if len(columns) > 2:
        raise RefusalError(
            f"cluster_cols names {len(columns)} columns, but at most 2 are supported. Keep the coarsest."
        )
    for column in columns:
        require_complete(column[counted])
    codes = {column.name: pd.factorize(column)[0] for column in columns}
    sizes = {name: np.count_nonzero(np.bincount(labels[counted])) for name, labels in codes.items()}
    if len(codes) == 2:
        coarse, fine = sorted(codes, key=lambda name: sizes[name])
        parent = np.zeros(codes[fine].max() + 1, dtype=int)
        parent[codes[fine][counted]] = codes[coarse][counted]
        if np.array_equal(parent[codes[fine][counted]], codes[coarse][counted]):
            del codes[fine]
    for name, labels in codes.items():
        if sizes[name] == 1:
            raise RefusalError(
                f"{name!r} has 1 cluster, so no variance can be estimated. Leave it out of cluster_cols."
            )
        # A row of weight 0 without a label is a cluster by itself, which may then lie in any fold.
        unlabelled = labels < 0
        labels[unlabelled] = labels.max() + 1 + np.arange(unlabelled.sum())
    return codes
