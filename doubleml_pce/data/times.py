"""Turn dates, periods, times of day and durations into days."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array

_DURATIONS = (dt.timedelta, np.timedelta64)
_DATES = (dt.date, np.datetime64, pd.Period)
_DAY = np.timedelta64(1, "D")


def time_kind(column: pd.Series) -> str | None:
    """Return "date", "duration" or "time of day" if the column holds nothing else. A category is none of them."""
    dtype = column.dtype
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return "date"
    if dtype.kind == "m":
        return "duration"
    if dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    for kind, types in (("date", _DATES), ("duration", _DURATIONS), ("time of day", (dt.time,))):
        if all(isinstance(value, types) or _is_missing(value) for value in column) and column.notna().any():
            return kind
    return None


def _is_missing(value: object) -> bool:
    return pd.isna(value) is True


def as_days(column: pd.Series) -> Array:
    """Return a column that has a ``time_kind`` as days, with NaN where it is missing.

    Dates count from 1970-01-01 in UTC, a period counts as its start, and a time of day counts from midnight.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind in "Mm" and not isinstance(column.dtype, pd.ArrowDtype):
        return _days(column)
    codes, values = pd.factorize(column)
    plain = pd.Series([_plain(value) for value in values], dtype=object)
    # NumPy converts, since the nanoseconds of pandas 2 end in the year 2262.
    unit = "datetime64[us]" if time_kind(column) == "date" else "timedelta64[us]"
    return np.append(_days(pd.Series(plain.to_numpy().astype(unit))), np.nan)[codes]


def parsed_days(values: list[Any]) -> Array:
    """Return dates, or text in ISO 8601, as days. Anything else, a bare number among it, becomes NaN."""
    column = pd.Series(values, dtype=object)
    if time_kind(column):
        return as_days(column)
    text = column.astype(str)
    text = text.mask(text.str.fullmatch(r"[-+]?\d*\.?\d*"))
    return _days(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))


def in_days(times: Any) -> Any:
    """Return a duration, or a list of them, in days. Anything else is returned as it is."""
    column = pd.Series(times if np.ndim(times) == 1 else [times])
    if time_kind(column) != "duration":
        return times
    return as_days(column) if np.ndim(times) else float(as_days(column)[0])


def _days(column: pd.Series) -> Array:
    # One unit for all, so that equal times give equal floats however they were stored.
    if column.dtype.kind == "m":
        return column.to_numpy(dtype="timedelta64[us]") / _DAY
    return (column.to_numpy(dtype="datetime64[us]") - np.datetime64("1970-01-01")) / _DAY


def _plain(value: object) -> Any:
    """Return a value as a date without a zone, or as a duration."""
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, dt.time):
        return dt.datetime.combine(dt.date.min, value, tzinfo=None) - dt.datetime.min
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return value.astimezone(dt.timezone.utc).replace(tzinfo=None)
    return value
