"""Codes for "missing" in the outcome: repeated values far from all the rest."""

import numpy as np

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import masking
from doubleml_pce.data.sample import Sample

OUTCOME_CODE = Symptom("outcome_code", "Code in the outcome")


def _long_codes() -> list[float]:
    """Return the codes such as 97, 999.9 and 7777."""
    codes = []
    for length in range(1, 12):
        codes += ["9" * length + ending for ending in ("5", "6", "7", "8", "9", "9.9", "9.99")]
        codes += [digit * (length + 1) for digit in "678"]
    return [float(code) for code in codes]


#: The customary codes. Surveys also number their reasons for a missing answer from -1 down.
_CODES = np.array([7, 8, 9, *range(-9, 0), *_long_codes(), *(-code for code in _long_codes())])
#: This many rows at one end show how thinly the outcome's own tail is spread.
_TAIL = 10


def outcome_codes(sample: Sample, rows: Array) -> list[Note]:
    """Return a warning if the outcome has values that look like codes."""
    values, counts = np.unique(sample.y[rows], return_counts=True)
    if np.array_equal(values, -values[::-1]):  # A scale such as -2, -1, 1, 2.
        return []
    coded = _customary(values, counts)
    coded[~coded] = _remote(values[~coded], counts[~coded])
    rest = values[~coded]
    if len(rest) < 2 or not coded.any():
        return []
    name = sample.names.y
    codes = values[coded].tolist()
    found = " and ".join(f"{code:.12g} in {count(n, 'row')}" for code, n in zip(codes, counts[coded], strict=True))
    line = masking(sample.table[name], rows & np.isin(sample.y, codes))
    return [
        OUTCOME_CODE(
            f"{name!r} is {found}, and otherwise between {rest[0]:g} and {rest[-1]:g}. If {show(codes)} stands for "
            f"missing, it distorts every effect. Mark it as missing, then deal with those rows: {line}.",
            columns=[name],
            safe_detail=(
                f"{name!r} has values far from all others in {count(int(counts[coded].sum()), 'row')}. If they stand "
                "for missing, they distort every effect."
            ),
        )
    ]


def _customary(values: Array, counts: Array) -> Array:
    """Mark the customary codes that stand apart from the other values."""
    coded = np.isin(values.round(3), _CODES)  # Rounded, since 999.9 may have been stored in single precision.
    # A value that turns out to be ordinary can make its neighbour ordinary, as 7 does for 8 on a scale up to 9.
    while coded.any() and not coded.all():
        rest = values[~coded]
        rows = counts[~coded]
        near = [k for k in np.flatnonzero(coded) if not _stands_apart(values[k], counts[k], rest, rows)]
        if not near:
            break
        coded[near] = False
    # Chance puts a stray 9 into a count more often than a 999, and 7 is also the length of a week.
    enough = counts[coded].sum() >= (2 if (np.abs(values[coded]) > 9).any() else 4)
    return coded & (enough and values[coded].tolist() != [7])


def _stands_apart(value: float, n: int, rest: Array, rows: Array) -> bool:
    """Say whether a value lies further out than the tail of the rest would reach. A ceiling does not."""
    if value < 0 <= rest[0] and len(rest) > 20 and n >= 3 and (value < -1 or rest[1] != 1):
        return True  # The only negative amounts.
    if value > rest[len(rest) // 2]:
        # A high value is judged as a low one, in the mirror image of the upper tail.
        value = -value
        rest = -rest[::-1][:_TAIL]
        rows = rows[::-1][:_TAIL]
    tail = np.repeat(rest[:_TAIL], np.minimum(rows[:_TAIL], _TAIL))[:_TAIL]
    # One typing error must not hide a frequent code.
    edge = tail[1] if abs(value) > 9 and n >= _TAIL and len(tail) > 1 else tail[0]
    step = max(np.diff(rest[np.searchsorted(rest, edge) :][:4]), default=1.0)
    if abs(value) <= 9 and step > 1:  # A scale such as 1, 3, 9.
        return False
    return bool(edge - value >= max(3 * (tail[-1] - edge), 2 * step))


def _remote(values: Array, counts: Array) -> Array:
    """Mark any other whole number at either end that repeats, many times the range of the rest away from it."""
    coded = np.zeros(len(values), dtype=bool)
    if len(values) > 2:
        for end, neighbour, other_end in ((0, 1, -1), (-1, -2, 0)):
            far = abs(values[end] - values[neighbour]) > 5 * abs(values[neighbour] - values[other_end])
            # Zero is the usual value of those who earn nothing, and one that of a share which is complete.
            whole = abs(values[end]) > 1 and values[end] % 1 == 0
            coded[end] = far and whole and 3 <= counts[end] < counts.sum() / 4
    return coded
