"""Refuse event codes in another convention: a censoring flag, codes that start at 1, or one for "unknown"."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import is_unknown, judgement, name_words, recoding
from doubleml_pce.data.sample import Sample

#: Words in the name of a column whose 1 means that no event was seen.
_NO_EVENT = re.compile(r"\w*cnsr\w*|(is|right)?censored|(is)?alive|survived|survivor|living|eventfree|noevent|ltfu")
_NO_EVENT_PAIRS = ({"event", "free"}, {"no", "event"})
#: These name a censoring flag in some files, and an event flag in many others.
_EITHER = re.compile(r"(is)?cens(or|oring|ure|ura)?|zensiert|(cens|censor)(fl|flag|ind)|(os|pfs|dfs)cens(or)?")
_NEGATIONS = {"not", "non", "un"}
#: Fewer rows at one time are no sign of a closing day.
_FEWEST = 10
#: With more codes than this, a message gives no line for each.
_MOST_CHOICES = 4


def refuse_other_conventions(sample: Sample) -> None:
    """Refuse codes in which 0 does not seem to mean censored, or another code does not seem to be an event."""
    if "event_codes" in sample.accepted:
        return
    rows = sample.rows() & sample.seen
    times = sample.y[rows]
    codes = np.asarray(sample.event)[rows]
    for check in (_events_on_closing_day, _named_for_censoring, _nobody_censored, _unknown_status):
        if message := check(sample, times, codes):
            raise judgement(message, "event_codes", [sample.names.event], sample.accepted)


def _closing_rows(times: Array) -> Array:
    """Mark the rows at the time when the study closes, if many end there and hardly any later."""
    values, sizes = np.unique(times, return_counts=True)
    rows_later = len(times) - np.cumsum(sizes)
    last = int(np.argmax(np.where(rows_later <= 0.05 * len(times), sizes, 0)))
    # Times in whole months or years are all tied, so the closing day must stand out from the ones before it.
    usual = sizes[max(last - 3, 0) : last].mean() if last else np.inf
    stands_out = sizes[last] >= max(_FEWEST, 0.02 * len(times), 2 * usual + 3 * np.sqrt(usual))
    return np.asarray((times == values[last]) & stands_out)


def _events_on_closing_day(sample: Sample, times: Array, codes: Array) -> str | None:
    closing = _closing_rows(times)
    present = np.unique(codes).tolist()
    if not closing.any() or len(present) == 1 or np.mean(codes[closing] == 0) > 1 / 3:
        return None
    found, sizes = np.unique(codes[closing], return_counts=True)
    suspect = int(found[sizes.argmax()])
    name = sample.names.event
    finding = (
        f"{name!r} is {suspect} in {sizes.max():,} of the {count(int(closing.sum()), 'row')} whose time is "
        f"{times[closing][0]:g}, where follow-up seems to end. That is read as an event, since only 0 means censored."
    )
    if present == [0, 1]:
        return f"{finding} If 1 means censored: {_recoding(sample, _flipped(present))}."
    advice = f"If {suspect} means censored: {_recoding(sample, _censored_at(suspect, present))}."
    if 0 in present:
        flipping = _recoding(sample, _flipped(present))
        advice = f"If 0 is the event, and the other codes are reasons for censoring: {flipping}. {advice}"
    return f"{finding} {advice}"


def _named_for_censoring(sample: Sample, times: Array, codes: Array) -> str | None:
    name = sample.names.event
    words = name_words(name)
    certain = any(map(_NO_EVENT.fullmatch, words)) or any(pair <= set(words) for pair in _NO_EVENT_PAIRS)
    if _NEGATIONS & set(words) or not (certain or any(map(_EITHER.fullmatch, words))):
        return None
    present = np.unique(codes).tolist()
    if 0 not in present or _ends_with_zeros(times, codes, certain):
        return None
    # Under its old name the mended column would be questioned again, and might be turned round twice.
    new_name = "event"
    while new_name in sample.table.columns:
        new_name += "_code"
    renaming = f"df = df.rename(columns={{{literal(name)}: {new_name!r}}})"
    flipping = _recoding(sample, _flipped(present)).strip("`")
    return (
        f"By its name, {name!r} may mark the rows without an event, but its {count(int((codes > 0).sum()), 'row')} "
        f"above 0 are read as events, and 0 as censored. If 0 is the event: `{flipping}; {renaming}`, and then "
        f"pass event_col={new_name!r}."
    )


def _ends_with_zeros(times: Array, codes: Array, need_closing_day: bool) -> bool:
    """Say whether the longest times have the code 0, which shows that it means censored."""
    closing = _closing_rows(times)
    if closing.any():
        return bool(np.mean(codes[closing] == 0) > 0.5)
    longest = times >= np.quantile(times, 0.9)
    return not need_closing_day and bool(np.mean(codes[longest] > 0) < np.mean(codes > 0) / 3)


def _nobody_censored(sample: Sample, times: Array, codes: Array) -> str | None:
    present = np.unique(codes).tolist()
    if 0 in present or len(present) == 1:
        return None
    listed = f"{show(present[:-1])} and {present[-1]}"
    finding = (
        f"{sample.names.event!r} has only the codes {listed} in its {count(len(codes), 'row')}, which are read "
        f"as {len(present)} causes with nobody censored."
    )
    choices = present if len(present) <= _MOST_CHOICES else present[:1]
    lines = [f"If {code} means censored: {_recoding(sample, _censored_at(code, present))}." for code in choices]
    return " ".join([finding, *lines])


def _unknown_status(sample: Sample, times: Array, codes: Array) -> str | None:
    present = np.unique(codes).tolist()
    unknown = _unknown_codes(present)
    causes = [code for code in present if code not in unknown]
    # In a long list of causes, 88 and 99 are codes like any other.
    if not unknown or max(causes, default=0) > min(unknown) - 2 or max(causes, default=0) == 0:
        return None
    rows = count(int(np.isin(codes, unknown).sum()), "row")
    censoring = _recoding(sample, dict.fromkeys(unknown, 0))
    other_cause = _recoding(sample, dict.fromkeys(unknown, max(causes) + 1))
    return (
        f"{sample.names.event!r} is {show(unknown)} in {rows}, which is read as an event with a cause of its own. If "
        f"it is unknown whether they had one, censor them, at the last time at which they were known to have none: "
        f"{censoring}. If they had one, of another or an unknown cause: {other_cause}."
    )


def _unknown_codes(present: list[int]) -> list[int]:
    """Return the codes that look like one for an unknown status, such as 99."""
    groups: list[list[Hashable]] = [[code] for code in present]
    return [code for code in present if is_unknown(code, groups)]


def _flipped(present: list[int]) -> dict[int, int]:
    return {code: int(code == 0) for code in present}


def _censored_at(censored: int, present: list[int]) -> dict[int, int]:
    """Return the recoding that makes one code 0. If the codes count from it, the others move down with it."""
    if censored != 1 or 0 in present:
        return {censored: 0}
    unknown = _unknown_codes(present)
    return {code: code - 1 for code in present if code not in unknown}


def _recoding(sample: Sample, changes: dict[int, int]) -> str:
    """Return the line that changes some codes, however they are stored. Missing values stay missing."""
    name: Hashable = sample.names.event
    positions, stored = pd.factorize(sample.table[name])
    codes = np.full(len(stored) + 1, -1)
    codes[positions] = sample.event
    pairs = sorted(zip(codes.tolist(), stored, strict=False), key=lambda pair: pair[0])
    return recoding(name, {value: changes.get(code, code) for code, value in pairs if code >= 0})
