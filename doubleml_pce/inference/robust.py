"""Confidence sets for a ratio whose denominator may be near zero."""

from itertools import chain, pairwise

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.inference.units import Units, quantile, ratio

Intervals = list[tuple[float, float]]


def ratio_set(units: Units, numerator: Array, denominator: Array, level: float) -> Intervals:
    """Return every t for which the mean of ``numerator - t * denominator`` is not significant."""
    top, top_influence = _mean(units, numerator)
    bottom, bottom_influence = _mean(units, denominator)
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


def _mean(units: Units, values: Array) -> tuple[float, Array]:
    """Return a mean, and the influence values of its units."""
    mean, by_row = ratio(units.sample, values, np.ones(len(values)))
    return mean, units.influence(by_row)


def majority(sets: list[Intervals]) -> Intervals:
    """Return the points that at least half of the sets hold."""
    if len(sets) == 1:
        return sets[0]
    pieces = list(chain.from_iterable(sets))
    ends = sorted(set(chain.from_iterable(pieces)))
    kept: Intervals = []
    for low, high in pairwise(ends):
        votes = sum(start <= low and high <= end for start, end in pieces)
        if 2 * votes < len(sets):
            continue
        continues_last = bool(kept) and kept[-1][1] == low
        if continues_last:
            low, _ = kept.pop()
        kept.append((low, high))
    return kept


def format_set(intervals: Intervals) -> str:
    """Write a set for people."""
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line (the data do not bound this effect)"
    if not intervals:
        return "empty (the repeated splits disagree)"
    return " and ".join(_format_interval(low, high) for low, high in intervals)


def _format_interval(low: float, high: float) -> str:
    opening = "(" if np.isinf(low) else "["
    closing = ")" if np.isinf(high) else "]"
    return f"{opening}{low:.4g}, {high:.4g}{closing}"
