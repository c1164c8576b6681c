"""A table of counts that is passed as a weighted sample.

Survey weights can be whole numbers too. But where the columns have few values, a sample of people repeats some rows
by chance, and a table of counts never does.
"""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, literal
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import column_code, name_words
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.values import read_numbers

COUNTS = Symptom("counts", "Weights look like counts")

_COUNT = re.compile(r"counts?|cnt|freqs?|frequency|frequencies|fw|fwt|fweights?")
#: These also name the size of a unit whose outcome is a mean, and such a row must not be repeated.
_SIZE = re.compile(r"n|nobs|num|number|size|len|cases|people|persons|patients|subjects")
#: A sample in which this many pairs of rows should be equal has none once in a thousand times.
_EXPECTED_REPEATS = 7
#: A column with more values is not one that the table was grouped by.
_MOST_GROUPS = 100


def counts_as_weights(sample: Sample, name: Hashable | None) -> list[Note]:
    """Return a warning if the weights look like the number of people behind each row."""
    if name is None:
        return []
    column = sample.table[name]
    weights = read_numbers(column)[sample.rows()]
    if (weights % 1).any() or weights.min() == weights.max():
        return []
    if _has_name_of_counts(sample, name):
        sign = "has the name of a count"
    elif _is_tabulated(sample, name):
        sign = "no two rows are alike, as in a table of counts"
    else:
        return []
    numbers = column_code(name) if column.dtype.kind in "iuf" else f"{column_code(name)}.astype(float)"
    # With weights of 1 the result is right whether or not weights_col is still passed.
    line = (
        f"`df = df.iloc[pd.RangeIndex(len(df)).repeat({numbers}.astype(int))].reset_index(drop=True); "
        f"df[{literal(name)}] = 1`"
    )
    return [
        COUNTS(
            f"{name!r} holds whole numbers, and {sign}. They are read as sampling weights, so the folds and standard "
            f"errors are those of {count(len(weights), 'row')} and not of {weights.sum():,.0f} people. If each row "
            f"stands for that many people with just these values, expand the table: {line}.",
            columns=[name],
            safe_detail=f"{name!r} holds whole numbers. They are read as sampling weights, not as counts of people.",
        )
    ]


def _has_name_of_counts(sample: Sample, name: Hashable) -> bool:
    words = name_words(name)
    if any(map(_COUNT.fullmatch, words)):
        return True
    outcomes = sample.y[sample.rows() & sample.seen]
    return all(map(_SIZE.fullmatch, words)) and bool(words) and len(pd.unique(outcomes)) <= len(outcomes) / 2


def _is_tabulated(sample: Sample, weights_col: Hashable) -> bool:
    """Say whether rows that agree in all else differ in the outcome far more often than chance allows."""
    if sample.storage.is_remote:
        return False
    rows = np.flatnonzero(sample.rows() & sample.seen)
    outcomes = _refined(np.zeros(len(rows), dtype=int), [sample.y, sample.event], rows)
    used = [sample.z, sample.intermediate, *sample.clusters.values(), *(column for _, column in sample.x.items())]
    groups = _refined(np.zeros(len(rows), dtype=int), used, rows)
    if _lacks_repeats(groups, outcomes):
        return True
    # The table may have been grouped by more columns than the model uses.
    roles = [weights_col, sample.names.y, sample.names.event, *sample.x.columns]
    spare = (column for name, column in sample.table.items() if name not in roles and _has_few_values(column))
    return _pairs(groups) > 0 and _lacks_repeats(_refined(groups, spare, rows), outcomes)


def _has_few_values(column: pd.Series) -> bool:
    try:
        return column.nunique() <= min(_MOST_GROUPS, len(column) / 4)
    except TypeError:  # Lists and dicts cannot be counted.
        return False


def _refined(groups: Array, columns: Iterable[Array | pd.Series | None], rows: Array) -> Array:
    """Split the groups of some rows, which are numbered from 0, by the values of further columns."""
    for column in columns:
        if groups.max() + 1 == len(groups):
            break
        if column is not None:
            codes, values = pd.factorize(column, use_na_sentinel=False)
            groups = pd.factorize(groups * len(values) + codes[rows])[0]
    return groups


def _pairs(groups: Array) -> float:
    """Count the pairs of rows that are in the same group."""
    sizes = np.bincount(groups).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _lacks_repeats(groups: Array, outcomes: Array) -> bool:
    n = len(groups)
    chance_of_same_outcome = _pairs(outcomes) / max(n * (n - 1) / 2, 1)
    expected = _pairs(groups) * chance_of_same_outcome
    found = _pairs(_refined(groups, [outcomes], np.arange(n)))
    # A table of a few rows cannot show much, but neither can it be a sample worth fitting.
    return expected >= min(_EXPECTED_REPEATS, n / 8) and found <= expected / 10
