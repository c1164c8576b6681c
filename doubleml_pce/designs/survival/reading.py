"""Read censored times: the event codes, the times, and a landmark that those with an earlier event do not reach."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import (
    WORDS,
    assignment,
    column_code,
    filling,
    indicator,
    like_rows,
    says_unknown,
    spellings,
    word,
)
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.spare import Original
from doubleml_pce.data.times import in_days
from doubleml_pce.data.values import Labels, parsed_numbers, read_amounts, read_counted

#: Blanks in more of the rows than this are not just the people who never came back after assignment.
_FEW_BLANKS = 0.05
#: The rows without S are taken for those who end early if the shortest times all lack it, with a chance below this.
_UNLIKELY = 0.01
_MOST_CODES = 20


def check_landmark(landmark: object, event_col: Hashable) -> float | None:
    """Return the landmark as a number, after checking it."""
    if landmark is None:
        return None
    if event_col is None:
        message = "landmark is for censored times, but there is no event_col. Name it, or leave landmark out."
        raise RefusalError(message, "conflicting_settings")
    time = in_days(landmark)
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < np.inf:
        message = f"landmark must be the time at which S is read, counted from the start, but is {time!r}."
        raise RefusalError(message, "bad_argument")
    return float(time)


def reaching_landmark(column: pd.Series, landmark: float, counted: Array) -> Array:
    """Mark the rows that count and whose time is above the landmark."""
    times = read_amounts(column, required=counted)
    if n_unusable := int((counted & ~(np.isfinite(times) & (times >= 0))).sum()):
        raise RefusalError(
            f"The time {column.name!r} is missing, negative or infinite in {count(n_unusable, 'row')}, so it is not "
            f"known whether they reach landmark={landmark:g}. Give each the time at which they were last seen.",
            "invalid_times",
            [column.name],
        )
    reaching = counted & (times > landmark)
    if not reaching.any():
        raise RefusalError(
            f"0 rows have a time above landmark={landmark:g}: the largest in {column.name!r} is "
            f"{times[counted].max():g}. Give the landmark in the same unit.",
            "landmark_too_late",
            [column.name],
        )
    return reaching


def refuse_early_blanks(names: Names, s: Array, times: Array, rows: Array) -> None:
    """Refuse an S that is missing, among the marked rows, because they ended before it could be read."""
    missing = (s < 0) & rows
    times_with_s = times[rows & ~missing & ~np.isnan(times)]
    if not missing.any() or not len(times_with_s):
        return
    # S may be read a little early in a few.
    first = np.quantile(times_with_s, 0.01, method="lower")
    n_early = int((missing & (times <= first)).sum())
    n_first = int((missing & (times < times_with_s.min())).sum())
    is_no_chance = (missing.sum() / rows.sum()) ** n_first < _UNLIKELY
    if is_no_chance or n_early > max(missing.sum() / 2, 2):
        raise RefusalError(
            f"{names.s!r} is missing in {count(int(missing.sum()), 'row')}, of which {n_early:,} end by the time "
            f"{first:g}. Nearly everyone who has it ends later. If it is read at a fixed time after the start, those "
            "who ended earlier could not have it. Filling it in, or taking it to be missing by chance, then invents "
            f"an effect. {landmark_advice(names.landmark)}",
            "ended_before_s",
            [names.s],
        )


def landmark_advice(landmark: float | None) -> str:
    """Say what to do if S is read after the start."""
    remedy = "Pass the time at which it is read as landmark= to DoubleMLPCEData"
    if landmark is None:
        return f"{remedy}."
    return f"{remedy}, in the unit of the times: landmark={landmark:g} seems too early."


def read_events(column: pd.Series, counted: Array) -> Array:
    """Return 0 for censored and 1, 2, ... for the cause of an event, with -1 where it is missing."""
    return read_counted(_read_codes, column, counted)


def _read_codes(column: pd.Series) -> Array:
    labels = Labels.of(column)
    codes = parsed_numbers([WORDS.get(word(value), word(value)) for value in labels.values])
    unreadable = labels.by_row(~((codes >= 0) & (codes < 2**31) & (codes == np.floor(codes))), False)
    if unreadable.any():
        raise RefusalError(
            f"{column.name!r} must be 0 for censored and 1, 2, ... for the cause of an event, but is "
            f"{show(column[unreadable].unique())} in {count(int(unreadable.sum()), 'row')}. "
            f"{_coding_advice(column, unreadable)}",
            "not_event_codes",
            [column.name],
        )
    return labels.by_row(codes, -1).astype(np.int32)


def _coding_advice(column: pd.Series, unreadable: Array) -> str:
    name = column.name
    if all(map(says_unknown, column[unreadable].unique())):
        line = assignment(name, f"{column_code(name)}.astype(object).mask({like_rows(column, unreadable)}, 0)")
        return (
            "If that means censored, or that it is unknown whether they had an event, censor them at the last time at "
            f"which they were known to have none: {line}."
        )
    groups = spellings(column)
    if len(groups) != 2:
        return (
            "Give each value its code, with the column's map method. Every value that means no event, such as alive, "
            "lost or unknown, is 0."
        )
    choices = (groups, groups[::-1])
    return " ".join(f"If {show(zero[:1])} means censored: {indicator(name, groups, [one])}." for zero, one in choices)


def with_checked_times(sample: Sample) -> Sample:
    """Refuse impossible times, and blanks where S is above 0. Return the sample with the advice for any others."""
    names = sample.names
    above = sample.rows() & (sample.s > 0)
    impossible = (sample.rows() & (sample.y < 0)) | (above & np.asarray(sample.infinite))
    if impossible.any():
        raise RefusalError(
            f"The time {names.y!r} is negative or infinite in {count(int(impossible.sum()), 'row')}. Count it from "
            "the start of follow-up, and give a row without an event the time at which it was last seen.",
            "invalid_times",
            [names.y],
        )
    blank = sample.rows() & (sample.s >= 0) & ~sample.seen
    if (blank & above).any():
        raise RefusalError(
            f"The time {names.y!r} or the code {names.event!r} is missing in "
            f"{count(int((blank & above).sum()), 'row')} with {names.at_least(1)}. "
            f"{_blank_advice(sample, blank & above)}",
            "missing_values",
            [names.y, names.event],
        )
    return replace(sample, gap_advice=_blank_advice(sample, blank) if blank.any() else "")


def event_indicators(sample: Sample) -> list[Original]:
    """Return what a covariate must not repeat: whether a row has each of the first few event codes."""
    seen = sample.rows() & sample.seen
    codes = np.unique(np.asarray(sample.event)[seen])[:_MOST_CODES]
    return [Original(f"the event code {sample.names.event!r}", sample.event == code, seen) for code in codes]


def _blank_advice(sample: Sample, blank: Array) -> str:
    """Say what the marked rows, which lack a time or a code, should have. Files often leave "no event" blank."""
    has_time = ~np.isnan(read_amounts(sample.table[sample.names.y], required=blank))
    codes = np.asarray(sample.event)
    advice = []
    if (only_code := blank & has_time & (codes < 0)).any():
        advice.append(
            f"The code alone is missing in {count(int(only_code.sum()), 'row')}. If a blank means that no event was "
            f"seen up to that time, keep the time: {filling(sample.table[sample.names.event])}."
        )
    if (no_event := blank & ~has_time & (codes <= 0)).any():
        advice.append(
            f"The time is missing in {count(int(no_event.sum()), 'row')} without a recorded event. Give each the time "
            "at which they were last seen, which is the end of follow-up if they stayed in the study, and the code 0."
        )
    if (with_event := blank & ~has_time & (codes > 0)).any():
        advice.append(
            f"The time is missing in {count(int(with_event.sum()), 'row')} with an event. Look it up or impute it: "
            "dropping or censoring those rows would hide their events."
        )
    if blank.sum() <= _FEW_BLANKS * sample.rows().sum() and (blank & (codes <= 0)).any():
        advice.append("Only someone who was never seen again after the start has time 0, code 0.")
    return " ".join(advice)
