"""Check the covariates, and give them the plain types that learners expect."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.data.advice.dates import date_advice
from doubleml_pce.data.advice.numbers import number_advice
from doubleml_pce.data.advice.snippets import assignment, column_code, leave_out
from doubleml_pce.data.read.times import as_days, time_kind

_NUMBER = r"[-+]?[$€£]?\s?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?\s?[%$€£]?"
_PLACEHOLDER = r"\.[a-z]?|[-–—.?*]*|n\.?/?a\.?|#n/a|nan|null|missing"
#: Text with more distinct numbers than this is not taken for the labels of a factor.
_MOST_NUMBERED_LEVELS = 20


def read_covariates(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return the covariates under a plain row index: NumPy numbers and booleans, text, and categories.

    Dates, times and durations become days.
    """
    x = frame[names].reset_index(drop=True)
    for position in range(x.shape[1]):
        column = x.iloc[:, position]
        plain = _plain(column)
        if plain is not column:
            x.isetitem(position, plain)
    return x


def columns_like(x: Any, test: Callable[[pd.Series], bool]) -> Iterator[tuple[Hashable, pd.Series]]:
    """Yield the covariates of which a few rows pass a test. Of a Dask table, no others are fetched."""
    names = [name for name, column in x.head(2000).items() if test(column)]
    if isinstance(x, pd.DataFrame):
        yield from ((name, x[name]) for name in names)
    else:
        yield from x.only(names).items()


def _plain(column: pd.Series) -> pd.Series:
    """Return one covariate in a plain type."""
    dtype = column.dtype
    name = column.name
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if time_kind(column):
        return pd.Series(as_days(column), name=name)
    if dtype.kind in "biuf":
        if dtype.kind == "f" or column.hasnans:
            return _finite_floats(column)
        return column if isinstance(dtype, np.dtype) else column.astype(bool if dtype.kind == "b" else np.int64)
    values = column.astype(object).where(column.notna(), np.nan)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return _plain(values.astype(float))
    if dtype.kind == "c" or kind not in ("string", "mixed", "mixed-integer"):
        raise TypeError(
            f"The covariate {name!r} has type {dtype}, which learners cannot use. Turn it into numbers or text, "
            f"or {leave_out(name)}."
        )
    _refuse_numbers(values)
    if kind != "string":
        return values.map(str, na_action="ignore")
    return column if getattr(dtype, "na_value", None) is not pd.NA else values


def _finite_floats(column: pd.Series) -> pd.Series:
    name = column.name
    if column.dtype != np.float64:
        column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name)
    n_infinite = int(np.isinf(column.to_numpy()).sum())
    if n_infinite:
        numbers = f"{column_code(name)}.astype(float)"
        line = assignment(name, f"{numbers}.mask({numbers}.abs() == float('inf'))")
        raise RefusalError(
            f"The covariate {name!r} is infinite in {count(n_infinite, 'row')}. If it is a logarithm or a "
            f"ratio, compute it so that zeros stay finite. If those values are unknown, mark them: {line}."
        )
    return column


def _refuse_numbers(column: pd.Series) -> None:
    """Refuse text that is a misread numeric column. A few whole numbers are taken for the labels of a factor."""
    counts = column.value_counts()
    words = pd.Series([str(value).strip().lower() for value in counts.index], dtype=object)
    number = words.str.fullmatch(_NUMBER).to_numpy(dtype=bool)
    placeholder = words.str.fullmatch(_PLACEHOLDER).to_numpy(dtype=bool)
    many = number.sum() > _MOST_NUMBERED_LEVELS and number.mean() > 0.8
    spoilt = number.any() and (number | placeholder).all() and not words.str.fullmatch(r"-?\d+").all()
    if many or spoilt:
        odd = pd.to_numeric(words, errors="coerce").isna().to_numpy()
        blamed = counts[odd] if odd.any() else counts
        name = column.name
        if dates := date_advice(name, counts):
            found = f"should hold dates, but is text in {count(int(counts.sum()), 'row')}, such as {show(counts.index)}"
        else:
            found = (
                f"should hold numbers, but is text in {count(int(blamed.sum()), 'row')}, such as {show(blamed.index)}"
            )
        labels = assignment(name, f"{column_code(name)}.astype('category')")
        raise RefusalError(
            f"{name!r} {found}. {dates or number_advice(name, counts)} If the values are labels, say so: {labels}."
        )
