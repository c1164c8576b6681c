"""Read event codes, and say what to do about blanks in them or in the times."""

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.recoding import WORDS, says_unknown, spellings
from doubleml_pce.data.advice.snippets import assignment, column_code, word
from doubleml_pce.data.read.missing import fill_line
from doubleml_pce.data.sample import Sample

#: Blanks in more of the rows than this are not just the people who never came back after assignment.
_FEW_BLANKS = 0.05


def read_events(column: pd.Series) -> Array:
    """Return 0 for censored and 1, 2, ... for the cause of an event, with -1 where it is missing."""
    positions, values = pd.factorize(column)
    words = pd.Series([WORDS.get(word(value), word(value)) for value in values], dtype=object)
    codes = pd.to_numeric(words, errors="coerce").to_numpy(dtype=float)
    bad = ~((codes >= 0) & (codes < 2**31) & (codes == np.floor(codes)))
    if bad.any():
        rows = count(int(np.append(bad, False)[positions].sum()), "row")
        raise RefusalError(
            f"{column.name!r} must be 0 for censored and 1, 2, ... for the cause of an event, but is "
            f"{show(values[bad])} in {rows}. {_coding_advice(column, list(values[bad]))}"
        )
    return np.append(codes, -1).astype(np.int32)[positions]


def _coding_advice(column: pd.Series, unreadable: list[object]) -> str:
    name = column.name
    if all(map(says_unknown, unreadable)):
        line = assignment(
            name, f"{column_code(name)}.astype(object).mask({column_code(name)}.isin({literal(unreadable)}), 0)"
        )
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
    lines = []
    for censored, event in (groups, groups[::-1]):
        entries = [f"{literal(value)}: 0" for value in censored] + [f"{literal(value)}: 1" for value in event]
        line = assignment(name, f"{column_code(name)}.map({{{', '.join(entries)}}})")
        lines.append(f"If {show(censored[:1])} means censored: {line}.")
    return " ".join(lines)


def blank_advice(sample: Sample, blank: Array) -> str:
    """Say what the marked rows, which lack a time or a code, should have. Files often leave "no event" blank."""
    column = sample.table[sample.names.event]
    has_time = sample.table[sample.names.y].notna().to_numpy()
    codes = np.asarray(sample.event)
    advice = []
    if (only_code := blank & has_time & (codes < 0)).any():
        advice.append(
            f"The code alone is missing in {count(int(only_code.sum()), 'row')}. If a blank means that no event was "
            f"seen up to that time, keep the time: {fill_line(column)}."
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
    return " ".join(advice) or "Replace any text in the time by a number."
