"""Recognise dates and times that are written as text, and write the line that converts them."""

import re
from collections.abc import Hashable
from itertools import product

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from doubleml_pce.core.filters import ignoring_warnings
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.data.advice.snippets import assignment, column_code

_MONTH = r"(?:jan|f[eé][bv]|m[aä]r|a[pbv]r|ma[iy]|ju[inl]|a[uo][gû]|ago|sep|o[ck]t|nov|d[eéi][cz]|ene)[^\W\d]*"
#: Shapes that only dates have, even if pandas cannot parse them.
_SURE = re.compile(
    rf"\d\W*(?:st|nd|rd|th)?\W*(?:of |de )?{_MONTH}\W*(?:de )?\d\d|\b{_MONTH}\W+(?:\d\d?\w*\W+)?(?:19|20)\d\d\b"
    r"|^(?:19|20)\d\d\W?[qwm年]\d|^q[1-4]\W?(?:19|20)\d\d$",
    re.IGNORECASE,
)
#: Shapes that codes have too, so that they count only if they can be parsed.
_POSSIBLE = re.compile(
    rf"\d+[-/. ]\d+[-/. ]\d+|\d:\d\d|^(?:19|20)\d\d(?:[-/]\d\d|\d{{4}}(?:T?\d{{6}})?)$"
    rf"|^\d\d?[-/.](?:19|20)\d\d$|^{_MONTH}\W\d\d$",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d")
_YEAR = "[12][0-9]{3}"
#: Quarters, which pandas parses in few of their spellings.
_QUARTER = re.compile(rf"^(?:{_YEAR}\W*q[1-4]|q[1-4]\W*{_YEAR})$", re.IGNORECASE)
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_SHORT_YEARS = ["%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%m-%d-%y", "%d.%m.%y", "%m.%d.%y"]
#: The spellings that pandas does not guess, or not always.
_FORMATS = [
    *(day + clock for day, clock in product([*_SHORT_YEARS, "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y", "%d%b%Y"], _CLOCKS)),
    *(clock.strip() for clock in _CLOCKS[1:]),
    *("%y/%m/%d", "%y-%m-%d", "%d%b%y", "%d %b %y", "%d%b%Y:%H:%M:%S", "%b-%y", "%b %y", "%b %Y"),
    *("%m/%Y", "%m-%Y", "%m.%Y", "%Ym%m", "%Y年%m月%d日"),
]
#: The share of the distinct values that must be dates. The others may be words for "missing".
_MOST = 0.7


def date_advice(name: Hashable, counts: pd.Series) -> str | None:
    """Say how to convert a column, given the rows that have each value. Return None unless they are dates."""
    probe = _text(counts.index[:: 1 + len(counts) // 100])
    source = f"{column_code(name)}.astype('string').str.strip()"
    if _matches(probe, _DURATION).mean() >= _MOST:
        return f"Convert it: {assignment(name, f'pd.to_timedelta({source})')}."
    if _matches(probe, _QUARTER).mean() >= _MOST and (advice := _quarter_advice(name, source, counts)):
        return advice
    sure = _matches(probe, _SURE)
    if (sure | _matches(probe, _POSSIBLE)).mean() < _MOST:
        return None
    parsed = pd.DataFrame({form: _parse(probe, form).notna() for form in _candidates(probe, sure)})
    if (sure | parsed.any(axis=1)).mean() < _MOST:
        return None
    text = _text(counts.index)
    readings = _best_readings(text, list(parsed.columns[parsed.sum() == parsed.sum().max()]))
    lost = next(iter(readings.values())).isna().to_numpy()
    if _matches(text[lost], _SURE).any() or _matches(text[lost], _POSSIBLE).mean() > 0.5:
        # Left to guess value by value, pandas would fail, or swap days and months in silence.
        return (
            f"No one format fits all values, such as {show(counts.index[lost])}. Rewrite them all as year-month-day, "
            "like 2024-01-31, and then convert them."
        )
    lines = {
        form: assignment(name, f"pd.to_datetime({source}, format={literal(form)}, errors='coerce', utc=True)")
        for form in readings
    }
    if len(lines) == 1:
        advice = f"Convert it: {next(iter(lines.values()))}."
    else:
        advice = " ".join(f"If the {_first_field(form)} comes first: {line}." for form, line in lines.items())
    if any("%y" in form for form in lines):
        advice += " Years of two digits are read as 1969 to 2068, so write earlier ones in full first."
    return advice + _marked_missing(counts[lost])


def _marked_missing(lost: pd.Series) -> str:
    if lost.empty:
        return ""
    return f" That marks {show(lost.index)} ({count(int(lost.sum()), 'row')}) as missing."


def _quarter_advice(name: Hashable, source: str, counts: pd.Series) -> str | None:
    """Say how to turn quarters, such as "1980 Q1" or "Q1/1980", into years, unless other dates are among them."""
    text = _text(counts.index)
    lost = ~_matches(text, _QUARTER).to_numpy()
    if text[lost].str.contains(_YEAR).any():
        return None
    year = f"{source}.str.extract({literal(f'({_YEAR})')})[0].astype('Float64')"
    quarter = f"{source}.str.extract('[Qq]([1-4])')[0].astype('Float64')"
    line = assignment(name, f"{year} + ({quarter} - 1) / 4")
    return f"Convert the quarters to years: {line}.{_marked_missing(counts[lost])}"


def _text(values: pd.Index) -> pd.Series:
    return pd.Series([str(value).strip() for value in values], dtype=object)


def _matches(text: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return text.map(pattern.search).notna()


def _parse(text: pd.Series, form: str) -> pd.Series:
    with ignoring_warnings():  # pandas remarks on the formats that do not fit.
        return pd.to_datetime(text, format=form, errors="coerce", utc=True)


def _candidates(probe: pd.Series, sure: pd.Series) -> list[str]:
    """Return the formats worth trying, the plainest first."""
    with ignoring_warnings():  # pandas remarks on a day that cannot come first.
        trials = product(probe[::10], (True, False))
        guesses = [guess_datetime_format(value, dayfirst=day_first) for value, day_first in trials]
    # No calendar puts the day between the year and the month.
    guessed = [form for form in guesses if form and not re.match(r"%Y.?%d", form)]
    # Each value may be parsed on its own only if none leaves the order of day, month and year open.
    free = ["mixed"] if (sure & probe.str.contains(r"\d{4}"))[probe.str.contains(r"\d")].all() else []
    return list(dict.fromkeys([*guessed, "ISO8601", *_FORMATS, *free]))


def _best_readings(text: pd.Series, forms: list[str]) -> dict[str, pd.Series]:
    """Return the dates under the formats that parse the most values, leaving out those that repeat a result."""
    parsed = {form: _parse(text, form) for form in forms}
    most = max(dates.count() for dates in parsed.values())
    readings: dict[str, pd.Series] = {}
    for form, dates in parsed.items():
        if dates.count() == most and not any((dates == other).sum() == most for other in readings.values()):
            readings[form] = dates
    return readings


def _first_field(form: str) -> str:
    return {"%d": "day", "%m": "month", "%b": "month"}.get(form[:2], "year")
