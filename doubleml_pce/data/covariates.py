"""Read the covariates, a column at a time, and give them the plain types that learners expect."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import Accepted, assignment, column_code, like_rows, says_unknown
from doubleml_pce.data.missing_codes import ends_in_code, refuse_codes
from doubleml_pce.data.times import as_days, parsed_days, time_kind
from doubleml_pce.data.values import (
    CONVERTING,
    Labels,
    Span,
    label,
    parsed_numbers,
    refuse_thousands,
    require_usable_scale,
    unusable_type,
    unwrapped,
)

LEFT_OUT = Symptom("covariate_left_out", "Covariate left out", quotes_rows=False)

#: A factor says nothing about other rows if under this part of its rows share their level.
_FEWEST_SHARED = 0.1
#: A factor with no more levels than this adjusts well enough, whatever they stand for.
FEW_LEVELS = 20
#: The waves of a survey make a sound factor. So do the months of five years, if they were declared one.
_MOST_WAVES = 12
_MOST_DECLARED_DATES = 60
#: Amounts and dates begin with a digit, or hold a decimal or a year. Labels such as "site 12" or "E11.9" do neither.
_AMOUNT = re.compile(r"^\W*\d|\s\W*\d[\d']*[.,]\d|\b(19|20)\d\d$")
_NUMBER_OR_PLACEHOLDER = re.compile(r"[-+]?[\d.,]*\d|\.[a-z]?|[-–—.?*]+|#?n\.?/?a\.?|nan|null|missing", re.IGNORECASE)
_WHOLE = re.compile(r"-?\d+")
#: What ``infer_dtype`` calls objects that are all numbers, and those that can be labels.
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_LABEL_KINDS = ("string", "mixed", "mixed-integer")


class _Read(NamedTuple):
    column: pd.Series
    #: Of a factor, each row's level as a number, with -1 where it is missing.
    codes: Array | None = None


@dataclass
class CovariateReader:
    """Reads and judges one covariate at a time, and keeps the names of those that no learner could use."""

    #: Marks the rows that count.
    counted: Array
    #: The codes of each cluster variable in use.
    cluster_codes: list[Array]
    accepted: Accepted
    #: Whether the user named the columns.
    are_listed: bool = True
    #: The cluster variables, whose values are labels however they look.
    clusters: list[Hashable] = field(default_factory=list)
    #: Where to keep the codes of each factor, so that no later check has to find them again.
    codes: dict[Hashable, Array] | None = None
    left_out: list[Hashable] = field(default_factory=list, init=False)
    warnings: list[Note] = field(default_factory=list, init=False)

    def read(self, column: pd.Series) -> pd.Series | None:
        """Return a covariate, or None if it is left out."""
        name = column.name
        if name in self.clusters and _holds_text(column):
            plain, codes = _as_text(column, Labels.of(column))
        else:
            plain, codes = _read(column, self.counted)
        values = plain.to_numpy() if codes is None else codes
        used = values if self.counted.all() else values[self.counted]
        span = Span.of(used)
        if np.isnan(span.high) or (codes is not None and span.high < 0):
            self._leave_out_empty(name, len(used))
            return None
        if codes is None:
            if ends_in_code(span) and name not in self.clusters and not time_kind(column):
                refuse_codes(
                    {name: column}, name, values.astype(float), self.counted, self.cluster_codes, self.accepted
                )
        elif _never_repeats(used, int(span.high) + 1):
            self._leave_out_identifier(plain)
            return None
        elif self.codes is not None:
            self.codes[name] = codes.astype(np.min_scalar_type(-2 - codes.max()))
        return plain

    @staticmethod
    def passes(span: Span) -> bool:
        """Say whether plain numbers with this span would be read as they are, without a closer look."""
        return span.is_usable and not np.isnan(span.low) and not ends_in_code(span)

    def _leave_out_empty(self, name: Hashable, n_rows: int) -> None:
        found = f"{name!r} is missing in all {count(n_rows, 'row')}, so nothing could be adjusted for it."
        advice = "Check the file or the merge that it came from, or leave it out."
        if self.are_listed:
            raise RefusalError(f"{found} {advice}", "empty_column", [name])
        self.left_out.append(name)
        self.warnings.append(LEFT_OUT(f"{found} {advice}", columns=[name]))

    def _leave_out_identifier(self, column: pd.Series) -> None:
        self.left_out.append(column.name)
        # Spare text is a name or a key. Any other column was meant to be adjusted for.
        if self.are_listed or isinstance(column.dtype, pd.CategoricalDtype):
            detail = (
                f"{column.name!r} has {column.nunique():,} different labels in {count(len(column), 'row')}, so nothing "
                "can be learned from it. If it is a covariate, turn it into numbers or fewer groups."
            )
            self.warnings.append(LEFT_OUT(detail, columns=[column.name]))


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "bytes")


def _never_repeats(codes: Array, n_levels: int) -> bool:
    """Say whether nearly every row has a level of its own."""
    most = (1 - _FEWEST_SHARED) * len(codes)
    return n_levels > most and int(np.count_nonzero(np.bincount(codes + 1) == 1)) > most


def read_covariates(
    frame: pd.DataFrame, names: list[Hashable], read: Callable[[pd.Series], pd.Series | None] | None = None
) -> pd.DataFrame:
    """Return columns under a plain row index. ``read`` takes the place of :func:`read_covariate`, and may drop some."""
    x = frame[names].reset_index(drop=True)
    kept = []
    for position, (_, column) in enumerate(list(x.items())):
        plain = (read or read_covariate)(column)
        if plain is not None:
            kept.append(position)
            if plain is not column:
                x.isetitem(position, plain)
    return x if len(kept) == len(names) else x.iloc[:, kept]


def read_covariate(column: pd.Series) -> pd.Series:
    """Return NumPy numbers or booleans, text, or a category. Dates, times and durations become days."""
    return _plain(column).column


def _read(column: pd.Series, counted: Array) -> _Read:
    """Read a column. One that would be refused is read again, without the values of the rows that do not count."""
    try:
        return _plain(column)
    except RefusalError:
        if counted.all():
            raise
    column = column.where(counted)
    # A placeholder such as "." in those rows has made a whole column of numbers into text.
    numbers = pd.to_numeric(column, errors="coerce")
    return _plain(numbers if numbers.count() == column.count() else column)


def _plain(column: pd.Series) -> _Read:
    column = unwrapped(column)
    if column.dtype.kind in "biuf":
        return _Read(_checked_numbers(column))
    if time_kind(column):
        return _Read(_like(column, as_days(column)))
    labels = Labels.of(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    kind = pd.api.types.infer_dtype(labels.values)
    if kind in _NUMBER_KINDS and not is_declared:
        return _Read(_checked_numbers(_like(column, labels.by_row(np.array(labels.values, dtype=float)))))
    if kind not in _LABEL_KINDS and not is_declared:
        raise unusable_type(column)
    if len(labels.values) > (_MOST_DECLARED_DATES if is_declared else _MOST_WAVES):
        days = written_days(labels)
        if days is not None:
            return _Read(_like(column, days))
    if is_declared:
        _refuse_declared_amounts(column, labels)
        return _Read(as_category(column, labels), labels.codes)
    _refuse_amounts(column, labels)
    return _as_text(column, labels)


def _as_text(column: pd.Series, labels: Labels) -> _Read:
    if not (labels.are_as_stored and _is_plain_text(column, labels)):
        column = _like(column, labels.by_row(np.array([str(value) for value in labels.values], dtype=object)))
    return _Read(column, labels.codes)


def _like(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, column.index, name=column.name)


def _is_plain_text(column: pd.Series, labels: Labels) -> bool:
    """Say whether a column is text whose missing value is NaN, as scikit-learn expects."""
    if column.dtype == object:
        return bool(labels.codes.min() >= 0) and pd.api.types.infer_dtype(labels.values) == "string"
    return getattr(column.dtype, "na_value", pd.NA) is not pd.NA


def as_category(column: pd.Series, labels: Labels) -> pd.Series:
    """Return a column as a category. One that was a category keeps the order of its levels."""
    dtype = None
    if isinstance(column.dtype, pd.CategoricalDtype):
        if labels.are_as_stored:
            return column
        levels = pd.Series(map(label, column.cat.categories), dtype=object).dropna().unique()
        dtype = column[:0].cat.set_categories(list(levels)).dtype
    values = pd.Categorical(pd.Index(labels.values, tupleize_cols=False), dtype=dtype)
    return _like(column, values.take(labels.codes, allow_fill=True))


def written_days(labels: Labels) -> Array | None:
    """Return each row's days, if all labels are dates or ISO 8601 text."""
    # The first label clears most columns.
    if not labels.values or np.isnan(parsed_days(labels.values[:1])).any():
        return None
    days = parsed_days(labels.values)
    return None if np.isnan(days).any() else labels.by_row(days)


def _checked_numbers(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if dtype.kind != "f" and not column.hasnans:
        return column if isinstance(dtype, np.dtype) else column.astype(bool if dtype.kind == "b" else np.int64)
    if dtype != np.float64:
        column = _like(column, column.to_numpy(dtype=float, na_value=np.nan))
    name = column.name
    values = column.to_numpy()
    if Span.of(values).is_usable:
        return column
    if n_infinite := int(np.isinf(values).sum()):
        numbers = f"{column_code(name)}.astype(float)"
        line = assignment(name, f"{numbers}.mask({numbers}.abs() == float('inf'))")
        raise RefusalError(
            f"The covariate {name!r} is infinite in {count(n_infinite, 'row')}. If it is a logarithm or a ratio, "
            f"compute it so that zeros stay finite. If those values are unknown, mark them: {line}.",
            "infinite",
            [name],
        )
    require_usable_scale(name, values)
    return column


def _refuse_amounts(column: pd.Series, labels: Labels) -> None:
    """Refuse text that holds numbers or dates. A few whole numbers, and the numbers of pairs, are labels."""
    texts = _some_texts(labels)
    if all(map(_WHOLE.fullmatch, texts)):
        if len(labels.values) <= FEW_LEVELS or _are_codes(labels, texts):
            return
    elif not (_has_many_amounts(labels, texts) or _are_spoilt_numbers(texts)):
        return
    name = column.name
    line = assignment(name, f"{column_code(name)}.astype('category')")
    _refuse_as_factor(column, labels, f"If they are labels, such as those of sites or families: {line}.")


def _refuse_declared_amounts(column: pd.Series, labels: Labels) -> None:
    """Refuse a category that nobody would declare: of decimals, of numbers and words, or of rarely repeated amounts."""
    if len(labels.values) <= FEW_LEVELS:
        return
    numbers = [float(value) for value in labels.values if isinstance(value, Real)]
    if len(numbers) > FEW_LEVELS:
        is_misread = len(numbers) < len(labels.values) or not all(map(float.is_integer, numbers))
    else:
        texts = _some_texts(labels)
        is_thin = int(np.count_nonzero(labels.codes >= 0)) < 2 * len(labels.values)
        is_misread = is_thin and _has_many_amounts(labels, texts) and not all(map(_WHOLE.fullmatch, texts))
    if is_misread:
        name = column.name
        numbered = f"{column_code(name)}.astype('category').cat.rename_categories(range({len(column.cat.categories)}))"
        _refuse_as_factor(column, labels, f"If they are labels, number them: {assignment(name, numbered)}.")


def _some_texts(labels: Labels) -> list[str]:
    return [str(value) for value in labels.values[:: 1 + len(labels.values) // 5000]]


def _are_codes(labels: Labels, texts: list[str]) -> bool:
    """Say whether whole numbers have leading zeros, or name groups of one size, as pairs and blocks are."""
    sizes = np.bincount(labels.codes + 1)[1:]
    return any(re.match(r"0\d", text) for text in texts) or bool(sizes.max() == np.median(sizes) > 1)


def _has_many_amounts(labels: Labels, texts: list[str]) -> bool:
    return len(labels.values) > FEW_LEVELS and sum(map(bool, map(_AMOUNT.search, texts))) > 0.8 * len(texts)


def _are_spoilt_numbers(texts: list[str]) -> bool:
    """Say whether there are only numbers, and signs such as "." for a missing one."""
    return all(map(_NUMBER_OR_PLACEHOLDER.fullmatch, texts)) and any(text[-1].isdigit() for text in texts)


def _refuse_as_factor(column: pd.Series, labels: Labels, as_labels: str) -> None:
    """Refuse a column of numbers or dates, with an example of what keeps pandas from reading it."""
    name = column.name
    not_numbers = np.isnan(parsed_numbers(labels.values))
    not_dates = np.isnan(parsed_days(labels.values))
    are_dates = not_dates.sum() < not_numbers.sum()
    unreadable = not_dates if are_dates else not_numbers
    examples = [value for value, marked in zip(labels.values, unreadable, strict=True) if marked]
    rows = labels.by_row(unreadable, False)
    if all(map(says_unknown, examples)):
        refuse_thousands(column, labels)
        readable = f"{column_code(name)}.astype(object)"
        if examples or not labels.are_as_stored:
            readable += f".mask({like_rows(column, rows | (labels.codes < 0))})"
        line = assignment(name, readable if are_dates else f"pd.to_numeric({readable})")
        advice = f"If that stands for missing: {line}." if examples else f"If they are amounts: {line}. {as_labels}"
    else:
        advice = (
            f"{CONVERTING} Write dates as 2024-01-31, or parse them with pd.to_datetime and their format=. Labels "
            "need a name that begins with a letter, or the type category if most of them repeat."
        )
    blamed = rows if examples else labels.codes >= 0
    raise RefusalError(
        f"{name!r} should hold numbers or dates, but is text in {count(int(blamed.sum()), 'row')}, such as "
        f"{show(examples or labels.values)}, and would be read as {len(labels.values):,} unordered levels. {advice}",
        "not_numeric",
        [name],
    )


def factors(x: Any) -> Iterator[tuple[Hashable, Array]]:
    """Yield the codes, from 0, of each factor and of each number with up to three values, such as a dummy."""
    numeric = pd.api.types.is_numeric_dtype
    names = [name for name, head in x.head(2000).items() if not numeric(head) or len(pd.unique(head.to_numpy())) <= 3]
    for name, column in whole_columns(x, names):
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) > 1 and (not numeric(column) or len(levels) <= 3):
            yield name, codes


def whole_columns(x: Any, names: list[Hashable]) -> Iterator[tuple[Hashable, pd.Series]]:
    """Yield some covariates. Of a Dask table, no others are fetched."""
    if isinstance(x, pd.DataFrame):
        yield from ((name, x[name]) for name in names)
    else:
        yield from x.only(names).items()
