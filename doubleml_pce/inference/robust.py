"""Confidence sets for a ratio whose denominator may be near zero."""

from itertools import pairwise

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.inference.units import Units, quantile, ratio

Intervals = list[tuple[float, float]]


def ratio_set(units: Units, numerator: Array, denominator: Array, level: float) -> Intervals:
    """Return every t for which the mean of ``numerator - t * denominator`` is not significant."""
    sample, ones = units.sample, np.ones(len(units.sample))
    (top, top_rows), (bottom, bottom_rows) = (ratio(sample, part, ones) for part in (numerator, denominator))
    top_influence, bottom_influence = units.influence(top_rows), units.influence(bottom_rows)
    critical = (float(quantile((1 + level) / 2, units.df)) / units.count) ** 2
    # The set is where a t^2 - 2 b t + c is at most zero.
    a = bottom**2 - critical * float(bottom_influence @ bottom_influence)
    b = top * bottom - critical * float(top_influence @ bottom_influence)
    c = top**2 - critical * float(top_influence @ top_influence)
    discriminant = b * b - a * c
    if a <= 0 and discriminant <= 0:
        return [(-np.inf, np.inf)]
    if a == 0:
        return [(c / (2 * b), np.inf) if b > 0 else (-np.inf, c / (2 * b))]
    low, high = sorted(float((b + sign * np.sqrt(max(discriminant, 0))) / a) for sign in (-1, 1))
    return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


def majority(sets: list[Intervals]) -> Intervals:
    """Return the points that at least half of the sets hold."""
    if len(sets) == 1:
        return sets[0]
    pieces = [piece for intervals in sets for piece in intervals]
    kept: Intervals = []
    for low, high in pairwise(sorted({end for piece in pieces for end in piece})):
        if 2 * sum(start <= low and high <= end for start, end in pieces) >= len(sets):
            kept.append((kept.pop()[0] if kept and kept[-1][1] == low else low, high))
    return kept


def format_set(intervals: Intervals) -> str:
    """Write a set for people."""
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line (the data do not bound this effect)"
    pieces = (
        f"{'(' if np.isinf(low) else '['}{low:.4g}, {high:.4g}{')' if np.isinf(high) else ']'}"
        for low, high in intervals
    )
    return " and ".join(pieces) or "empty (the repeated splits disagree)"
