"""Refuse codes for "missing", such as 999 or -9: customary values that lie far from all the others."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import Accepted, judgement, masking
from doubleml_pce.data.values import Span


def _long_codes() -> list[float]:
    """Return the codes such as 97, 999.9 and 7777."""
    codes = []
    for length in range(1, 12):
        codes += ["9" * length + ending for ending in ("5", "6", "7", "8", "9", "9.9", "9.99")]
        codes += [digit * (length + 1) for digit in "678"]
    return [float(code) for code in codes]


# Surveys also number their reasons for a missing answer from -1 down.
_WRITTEN = np.array([7, 8, 9, *range(-9, 0), *_long_codes(), *(-code for code in _long_codes())])
#: The customary codes, also as single precision stores them.
_CODES = np.union1d(_WRITTEN, _WRITTEN.astype(np.float32))
_CODE_SET = frozenset(_CODES.tolist())
#: This many rows at one end show how thinly a column's own tail is spread.
_TAIL = 10
#: With more values than this, a column is no list of prices or doses.
_LONGEST_LIST = 20
#: The most that the chance may be of so many rows on the codes, and none between them and the other values.
_CHANCE = 1e-5
#: The only negative values among amounts count as this many steps away, so that three of them are no chance.
_FAR = 100


def ends_in_code(span: Span) -> bool:
    """Say whether a column's lowest or highest value is a customary code. Any other covariate is passed at once."""
    return span.high - span.low > 2 and (span.low in _CODE_SET or span.high in _CODE_SET)


def refuse_codes(
    table: Any, name: Hashable, numbers: Array, rows: Array, clusters: Iterable[Array], accepted: Accepted
) -> None:
    """Refuse codes among the marked rows. ``numbers`` is what was read from that column of the table."""
    if "missing_code" in accepted:
        return
    rows = rows & ~np.isnan(numbers)
    values, sizes = np.unique(numbers[rows], return_counts=True)
    coded = _coded(values, sizes)
    if not coded.any():
        return
    for labels in clusters:
        # A value that describes a cluster is one draw, however many rows repeat it.
        of_clusters = np.full(labels.max() + 1, np.nan)
        of_clusters[labels[rows]] = numbers[rows]
        if np.array_equal(of_clusters[labels[rows]], numbers[rows]):
            coded = _coded(*np.unique(of_clusters[~np.isnan(of_clusters)], return_counts=True))
    rest = values[~coded]
    if len(rest) < 2 or not coded.any():
        return
    codes = values[coded]
    found = " and ".join(f"{code:.12g} in {count(n, 'row')}" for code, n in zip(codes, sizes[coded], strict=True))
    line = masking(table[name], np.isin(numbers, codes))
    message = (
        f"{name!r} is {found}, and otherwise between {rest[0]:g} and {rest[-1]:g}. If {show(codes)} stands for "
        f"missing, it distorts every effect, so mark it as missing: {line}."
    )
    raise judgement(message, "missing_code", [name], accepted)


def _coded(values: Array, sizes: Array) -> Array:
    """Mark the codes among a column's sorted values, given how often each occurs."""
    # A scale such as -2, -1, 1, 2 has no code.
    if np.array_equal(values, -values[::-1]):
        return np.zeros(len(values), dtype=bool)
    coded = _customary(values, sizes)
    if not coded.any() and len(values) > _LONGEST_LIST and sizes[-1] == 1 and sizes[-2] >= _TAIL:
        # One typing error must not hide a frequent code.
        coded[:-1] = _customary(values[:-1], sizes[:-1])
    coded[~coded] = _remote(values[~coded], sizes[~coded])
    return coded


def _customary(values: Array, sizes: Array) -> Array:
    """Mark the customary codes, if together they stand apart from the other values by more than chance."""
    coded = np.isin(values, _CODES)
    # A value that turns out to be ordinary can make its neighbour ordinary, as 7 does for 8 on a scale up to 9.
    while coded.any() and not coded.all():
        candidates = np.flatnonzero(coded)
        rest = values[~coded]
        steps = np.array([_steps_apart(values[k], rest, sizes[~coded]) for k in candidates])
        if steps.all():
            codes = values[coded]
            is_no_chance = sizes[coded] @ np.log(steps) > -np.log(_CHANCE)
            is_far = np.abs(codes).max() > max(10 * np.abs(rest).max(), 90)
            # Seven is also the length of a week, and a common 8 or 9 is a month or a grade.
            is_common = sizes[coded].sum() > sizes.sum() / 4
            is_ordinary = codes.tolist() == [7] or (is_common and np.isin(codes, [7, 8, 9]).all())
            return coded & ((is_no_chance or is_far) and not is_ordinary)
        coded[candidates[steps == 0]] = False
    return np.zeros(len(values), dtype=bool)


def _steps_apart(value: float, rest: Array, sizes: Array) -> float:
    """Return how many of the column's steps a value lies beyond the rest, or 0 if their tail would reach it."""
    if rest[0] < value < rest[-1] or (value < 0 and rest[-1] < value):
        return 0
    if value < 0 <= rest[0] and _cannot_be_negative(value, rest):
        return _FAR
    if 0 < value < rest[0] and (value < 90 or rest[0] - value < 3 * np.ptp(rest)):
        return 0
    if _is_list(rest) and value > 0 and (value < max(9 * rest[-1], 100) or _are_prices(rest)):
        return 0
    if value > rest[-1]:
        # A high value is judged as a low one, in the mirror image of the upper tail.
        value, rest, sizes = -value, -rest[::-1], sizes[::-1]
    tail = np.repeat(rest[:_TAIL], np.minimum(sizes[:_TAIL], _TAIL))[:_TAIL]
    gap = tail[0] - value
    step = max(np.diff(rest[:4]), default=1.0)
    if abs(value) <= 9 and step > 1:
        return 0
    return gap / step if gap >= max(3 * (tail[-1] - tail[0]), 2 * step) else 0


def _cannot_be_negative(value: float, rest: Array) -> bool:
    """Say whether the other values are amounts, and not steps of a scale that may well go on below 0."""
    if len(rest) <= _LONGEST_LIST:
        return _is_list(rest) and value <= -9
    lowest = rest[:_TAIL]
    return -value not in rest and bool((lowest % 1).any() or np.ptp(lowest) > 5 * _TAIL)


def _is_list(values: Array) -> bool:
    """Say whether there are a few values with wide spaces between them, as prices and doses have."""
    return len(values) <= _LONGEST_LIST and np.ptp(values) > 2 * len(values)


def _are_prices(values: Array) -> bool:
    """Say whether half of the values end as 19, 4.99 and 7.95 do."""
    positive = values[values > 0]
    return 2 * int(((positive % 10 == 9) | (positive % 1 > 0.89)).sum()) >= len(positive)


def _remote(values: Array, sizes: Array) -> Array:
    """Mark any other whole number at either end that repeats, many times the range of the rest away from it."""
    coded = np.zeros(len(values), dtype=bool)
    if len(values) > 2:
        for end, rest in ((0, values[1:]), (-1, values[:-1])):
            is_far = np.abs(rest - values[end]).min() > 5 * np.ptp(rest) and not _is_list(rest)
            # Zero is the usual value of those who earn nothing, and one that of a share which is complete.
            is_whole = abs(values[end]) > 1 and values[end] % 1 == 0
            coded[end] = is_far and is_whole and _TAIL <= sizes[end] < sizes.sum() / 4
    return coded
