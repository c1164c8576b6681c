"""Dates that arrive as text or as categories."""

import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import show
from doubleml_pce.data.advice.dates import date_advice
from doubleml_pce.data.advice.snippets import assignment, column_code
from doubleml_pce.data.read.times import time_kind
from doubleml_pce.data.suspicions.factor import Factor

DATES_AS_FACTOR = Symptom("dates_as_factor", "Dates read as a factor")

#: The waves of a survey make a sound factor.
_MOST_WAVES = 12
#: So do the months of five years, if they were declared one.
_MOST_DECLARED = 60


def dates_as_factor(factor: Factor) -> Note | None:
    """Return a warning if the levels are dates, times or durations."""
    name = factor.name
    levels = factor.levels
    if len(levels) <= (_MOST_DECLARED if factor.declared else _MOST_WAVES) and not factor.thin:
        return None
    if time_kind(pd.Series(levels)):
        advice: str | None = f"Convert it: {assignment(name, f'{column_code(name)}.astype(object)')}."
    else:
        advice = date_advice(name, factor.counts)
    if advice is None:
        return None
    found = f"{name!r} looks like dates or times"
    effect = f"but is read as {len(levels):,} unordered levels, which adjusts for little."
    return DATES_AS_FACTOR(
        f"{found}, such as {show(levels[:2].astype(str))}, {effect} {advice}", safe_detail=f"{found}, {effect}"
    )
