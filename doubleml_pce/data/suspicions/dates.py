"""Dates that arrive as text or as categories."""

import pandas as pd

from doubleml_pce._warnings import Symptom
from doubleml_pce.data.date_text import date_advice
from doubleml_pce.data.hints import assignment, own, show
from doubleml_pce.data.suspicions.factor import Factor
from doubleml_pce.data.times import time_kind

#: The waves of a survey make a sound factor. So do the months of five years, if they were declared one.
_MOST_WAVES, _MOST_DECLARED = 12, 60


def dates_as_factor(factor: Factor) -> str | None:
    """Return a warning if the levels are dates, times or durations."""
    name, levels = factor.name, factor.levels
    if len(levels) <= (_MOST_DECLARED if factor.declared else _MOST_WAVES) and not factor.thin:
        return None
    if time_kind(pd.Series(levels)):
        advice: str | None = f"Convert it: {assignment(name, f'{own(name)}.astype(object)')}."
    else:
        advice = date_advice(name, factor.counts)
    if advice is None:
        return None
    return Symptom.DATES_AS_FACTOR(
        f"{name!r} looks like dates or times, such as {show(levels[:2].astype(str))}, but is read as "
        f"{len(levels):,} unordered levels, which adjusts for little. {advice}"
    )
