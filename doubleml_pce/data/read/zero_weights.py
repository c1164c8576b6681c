"""Rows of weight 0 are left out, so nothing in them is refused. They stay in the sample to keep its row order.

Throughout, ``counted`` marks the rows whose weight is above 0.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.data.read.columns import read_numbers, read_propensity
from doubleml_pce.data.read.covariates import read_covariates
from doubleml_pce.data.read.magnitude import require_usable_scale
from doubleml_pce.data.sample import Sample


def read_counted(read: Callable[[pd.Series], Array], column: pd.Series, counted: Array) -> Array:
    """Read a column from the rows that count. Any other row gets -1, unless one of those has its value."""
    if counted.all():
        return read(column)
    values = read(column[counted])
    positions, distinct = pd.factorize(column)
    meanings = np.full(len(distinct) + 1, -1, dtype=values.dtype)
    meanings[positions[counted]] = values
    return meanings[positions]


def read_counted_propensity(column: pd.Series, counted: Array) -> Array:
    """Read known probabilities of treatment. A row that does not count gets one half, if it has no valid one."""
    valid = read_propensity(column[counted])
    values = read_numbers(column, required=counted) if not counted.all() else valid
    return np.where((values > 0) & (values < 1), values, 0.5)


def read_counted_covariates(frame: pd.DataFrame, names: list[Hashable], counted: Array) -> pd.DataFrame:
    """Read the covariates. One that would be refused is read again, without the values of the rows of weight 0."""
    if counted.all():
        return read_covariates(frame, names)
    columns = frame[names]
    for position, name in enumerate(names):
        if not _is_readable(frame, name):
            columns = columns.copy(deep=False)
            columns.isetitem(position, _only_counted(frame[name], counted))
    return read_covariates(columns, names)


def _is_readable(frame: pd.DataFrame, name: Hashable) -> bool:
    try:
        column = read_covariates(frame, [name]).iloc[:, 0]
        if column.dtype.kind == "f":
            require_usable_scale(name, column.to_numpy())
    except ValueError:
        return False
    return True


def _only_counted(column: pd.Series, counted: Array) -> pd.Series:
    column = column.where(counted)
    # A placeholder such as "." in those rows has made a whole column of numbers into text.
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column


def with_stand_ins(sample: Sample) -> Sample:
    """Fill the covariates that are missing only in rows of weight 0, for learners that need every value."""
    counted = sample.rows()
    if counted.all():
        return sample
    stand_ins = {
        name: column[counted].mode().iloc[0]
        for name, column in sample.storage.columns_in_memory.items()
        if column.hasnans and not column[counted].hasnans
    }
    return replace(sample, x=sample.x.fillna(stand_ins)) if stand_ins else sample
