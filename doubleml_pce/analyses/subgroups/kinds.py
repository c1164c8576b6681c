"""Tell the columns that an effect can vary along from those that only name groups."""

import pandas as pd

_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")
_NUMBERS = ("decimal", "floating", "integer", "mixed-integer-float")


def holds_numbers(column: pd.Series) -> bool:
    """Say whether the learners read a column as numbers. A database's decimals arrive as Python objects."""
    return pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column, skipna=True) in _NUMBERS


def is_time(column: pd.Series) -> bool:
    """Say whether a column holds dates, periods or durations."""
    return pd.api.types.infer_dtype(column, skipna=True) in _TIMES
