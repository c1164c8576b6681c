"""Read the values of one column, as labels or as numbers, however they are stored."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import (
    WORDS,
    assignment,
    choice_of_one,
    column_code,
    masking,
    says_unknown,
    spellings,
    word,
)
from doubleml_pce.data.times import as_days, time_kind

#: Floats end near 1e308 and 1e-308. This leaves room for sums of squares over many rows.
LARGEST = 1e150
#: What to do about text that pandas does not read as a number.
CONVERTING = (
    "Write each as a plain number: pandas.read_csv takes decimal= and thousands=, and pandas.read_stata takes "
    "convert_categoricals=False. A value such as '<20' is not missing, so put a number in its place."
)
_NEAR_ZERO = 1e-70
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
#: Single precision keeps any decimal of six significant digits.
_SHORT_DECIMAL = "%.6g"
#: So many values are tried for such decimals first, which spares most columns the rest of the work.
_FIRST_VALUES = 100


class Labels(NamedTuple):
    """The distinct values of a column. Text has no surrounding spaces, and blank text is missing."""

    #: Each row's position in ``values``, or -1 where it is missing.
    codes: Array
    values: list[Any]
    #: Whether the values are just those that the column holds.
    are_as_stored: bool

    @classmethod
    def of(cls, column: pd.Series) -> "Labels":
        """Read a column."""
        try:
            codes, distinct = pd.factorize(column.to_numpy() if column.dtype == object else unwrapped(column))
        except (TypeError, NotImplementedError) as error:
            raise unusable_type(column) from error
        stored = distinct.tolist()
        try:
            cleaned = stored if distinct.dtype.kind in "biuf" else [label(value) for value in stored]
        except UnicodeDecodeError as error:
            raise RefusalError(
                f"{column.name!r} holds bytes that are not UTF-8, such as {error.object!r}. Read the file again with "
                "its encoding=, or decode the column with .str.decode().",
                "not_utf8",
                [column.name],
            ) from error
        if cleaned == stored:
            return cls(codes, stored, True)
        merged, values = pd.factorize(pd.Series(cleaned, dtype=object))
        return cls(np.append(merged, -1)[codes], values.tolist(), False)

    def by_row(self, per_value: Any, missing: Any = np.nan) -> Array:
        """Give each row the entry of its value."""
        return np.append(per_value, missing)[self.codes]


def label(value: object) -> Any:
    """Return a value as a label, or None if it is blank."""
    if isinstance(value, bytes):
        value = value.decode()
    return value.strip() or None if isinstance(value, str) else value


def unwrapped(column: pd.Series) -> pd.Series:
    """Return an Arrow dictionary as a category, and floats that tell NaN from missing as plain ones."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    if dtype.kind == "f" and pd.api.types.is_extension_array_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)
    return column


def unusable_type(column: pd.Series) -> RefusalError:
    """Return the refusal of a column of lists, complex numbers or other objects."""
    return RefusalError(
        f"{column.name!r} has type {column.dtype}, and holds neither numbers nor labels in its "
        f"{count(len(column), 'row')}. Turn it into numbers or text, or leave it out.",
        "column_type",
        [column.name],
    )


def read_counted(read: Callable[[pd.Series], Array], column: pd.Series, counted: Array) -> Array:
    """Read codes from the rows that count. Any other row gets -1, unless one of those has its value."""
    if counted.all():
        return read(column)
    codes = read(column[counted])
    positions, distinct = pd.factorize(column)
    meanings = np.full(len(distinct) + 1, -1, dtype=codes.dtype)
    meanings[positions[counted]] = codes
    return meanings[positions]


def parsed_numbers(values: Sequence[Any]) -> Array:
    """Return each value as a float, with NaN for one that is not plainly a number."""
    return pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(dtype=float)


def read_numbers(column: pd.Series, required: Array | None = None) -> Array:
    """Return floats, NaN where missing. Other text is refused, in the ``required`` rows if those are given."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    name = column.name
    if kind := time_kind(column):
        raise RefusalError(
            f"{name!r} should hold numbers, but is a {kind} in {count(int(column.count()), 'row')}. Check that it is "
            "the right column. If it is, give the days from a start, such as the date of assignment.",
            "not_numeric",
            [name],
        )
    labels = Labels.of(column)
    numbers = labels.by_row(parsed_numbers([WORDS.get(word(value), value) for value in labels.values]))
    unreadable = np.isnan(numbers) & (labels.codes >= 0)
    if required is not None:
        unreadable &= required
    if unreadable.any():
        raise _not_numbers(column, unreadable)
    refuse_thousands(column, labels)
    return numbers


def _not_numbers(column: pd.Series, unreadable: Array) -> RefusalError:
    name = column.name
    examples = column[unreadable].unique()
    groups = spellings(column)
    advice = f"{CONVERTING} Where there is no value, put None."
    if all(map(says_unknown, examples)):
        advice = f"If that stands for missing, mark it so: {masking(column, unreadable)}."
    elif len(groups) == 2:
        advice = f"It has two values, and which of them means 1 is for you to say. {choice_of_one(name, groups)}"
    found = f"{name!r} should hold numbers, but is text in {count(int(unreadable.sum()), 'row')}"
    return RefusalError(f"{found}, such as {show(examples)}. {advice}", "not_numeric", [name])


def refuse_thousands(column: pd.Series, labels: Labels) -> None:
    """Refuse text such as "1.250", unless another value shows that the point is a decimal mark."""
    has_point = [isinstance(value, str) and "." in value for value in labels.values]
    pointed = [value for value, marked in zip(labels.values, has_point, strict=True) if marked]
    if not pointed or not all(map(_THOUSANDS.fullmatch, pointed)):
        return
    name = column.name
    text = f"{column_code(name)}.astype(object)"
    thousands = assignment(name, f"pd.to_numeric({text}.replace('[.]', '', regex=True))")
    raise RefusalError(
        f"{name!r} is text with a point before three digits in "
        f"{count(int(labels.by_row(has_point, False).sum()), 'row')}, such as {show(pointed)}. If the points separate "
        f"thousands: {thousands}. If they are decimal marks: {assignment(name, f'pd.to_numeric({text})')}.",
        "thousands",
        [name],
    )


def refuse_near_zeros(frame: pd.DataFrame) -> None:
    """Refuse the tiny number that ``read_sas`` gives for 0. It would be neither a 0 in a binary column nor a 1."""
    n_rows = {}
    for name, column in frame.items():
        if column.dtype.kind == "f":
            sizes = np.abs(column.to_numpy(dtype=float, na_value=np.nan))
            small = sizes[(sizes > 0) & (sizes < _NEAR_ZERO**0.5)]
            # In a tiny unit all numbers are that small, and a long tail such as that of p-values leads up to them.
            if len(small) and small.max() < _NEAR_ZERO and (np.ptp(small) == 0 or (sizes > _NEAR_ZERO).any()):
                n_rows[name] = len(small)
    if not n_rows:
        return
    found = " and ".join(f"{name!r} in {count(number, 'row')}" for name, number in n_rows.items())
    codes = map(column_code, n_rows)
    line = "; ".join(f"{code} = {code}.mask({code}.abs() < {_NEAR_ZERO}, 0)" for code in codes)
    raise RefusalError(
        f"Some numbers are within {_NEAR_ZERO} of zero but are not 0, as pandas.read_sas gives them for 0: {found}. "
        f"Make them 0: `{line}`.",
        "near_zero",
        n_rows,
    )


def read_amounts(column: pd.Series, required: Array) -> Array:
    """Return a measured amount as floats, with NaN where it is missing. A duration is in days."""
    if time_kind(column) == "duration":
        return as_days(column)
    return as_recorded(read_numbers(column, required))


def as_recorded(values: Array) -> Array:
    """Return the decimals, if all values are short decimals in single precision. Otherwise return the values.

    Stata and Parquet files often hold 0.3 as 0.30000001. Everyone with that value would then fall on the wrong side of
    a threshold, a horizon or a margin of 0.3.
    """
    finite = np.isfinite(values)
    numbers = values[finite]
    if _short_decimals(numbers[:_FIRST_VALUES]) is None:
        return values
    positions, distinct = pd.factorize(numbers)
    decimals = _short_decimals(distinct)
    if decimals is None:
        return values
    recorded = values.copy()
    recorded[finite] = decimals[positions]
    return recorded


def _short_decimals(values: Array) -> Array | None:
    """Return the short decimals that single precision stores as these values, or None if a value has none."""
    decimals = np.char.mod(_SHORT_DECIMAL, values).astype(float)
    with np.errstate(over="ignore"):
        stored = decimals.astype(np.float32)
    return decimals if np.array_equal(stored, values) else None


class Span(NamedTuple):
    """The lowest and the highest of some numbers. Both are NaN if all are missing."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array) -> "Span":
        """Measure some numbers."""
        if not len(values):
            return cls(np.nan, np.nan)
        return cls(float(np.fmin.reduce(values)), float(np.fmax.reduce(values)))

    @property
    def largest(self) -> float:
        """The largest size."""
        return max(-self.low, self.high)

    @property
    def is_usable(self) -> bool:
        """Whether a float can hold the squares. Otherwise every variance would be infinite, or zero."""
        return not (self.largest > LARGEST or 0 < self.largest < 1 / LARGEST)


def require_usable_scale(name: Hashable, values: Array) -> None:
    """Refuse a column with huge values, or with only tiny ones. Missing values are ignored."""
    span = Span.of(values)
    if span.is_usable:
        return
    sizes = np.abs(values)
    numbers = f"{column_code(name)}.astype(float)"
    rescaling = f"Change its unit: {assignment(name, f'{numbers} / 1e{int(np.log10(span.largest))}')}."
    if span.largest < 1:
        found = f"is too small to compute with: at most {span.largest:.3g} in size in all {count(len(values), 'row')}"
        raise RefusalError(f"{name!r} {found}. {rescaling}", "magnitude", [name])
    advice = rescaling
    # Another unit would turn the ordinary values into zeros.
    if ((sizes > 0) & (sizes < LARGEST**0.5)).any():
        masked = assignment(name, f"{numbers}.mask({numbers}.abs() > {LARGEST})")
        advice = f"If those are codes or errors, mark them as missing: {masked}. Otherwise take logarithms."
    found = f"is too large to compute with in {count(int((sizes > LARGEST).sum()), 'row')}, up to {span.largest:.3g}"
    raise RefusalError(f"{name!r} {found}. {advice}", "magnitude", [name])
