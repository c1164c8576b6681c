"""The whole robust set of an effect, which may be two rays where its interval is the whole line."""

from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.wald import quantile
from doubleml_pce.results.units.base import Units, ratio

#: A confidence set, as the intervals (low, high) that it is made of.
Intervals = list[tuple[float, float]]


@dataclass(frozen=True)
class Ratio(Stored):
    """The two means of a ratio, with their variances and their covariance."""

    top: float
    bottom: float
    top_variance: float
    bottom_variance: float
    covariance: float
    df: float

    @classmethod
    def of(cls, units: Units, numerator: Array, denominator: Array) -> "Ratio":
        """Summarise the rows' values."""
        top, top_influence = _mean(units, numerator)
        bottom, bottom_influence = _mean(units, denominator)
        return cls(
            top=top,
            bottom=bottom,
            top_variance=float(top_influence @ top_influence) / units.count**2,
            bottom_variance=float(bottom_influence @ bottom_influence) / units.count**2,
            covariance=float(top_influence @ bottom_influence) / units.count**2,
            df=float(units.df),
        )

    def confset(self, level: float) -> Intervals:
        """Return every t for which ``top - t * bottom`` is not significant. A negative share bounds nothing."""
        critical = float(quantile((1 + level) / 2, self.df)) ** 2
        # The set is where a t^2 - 2 b t + c is at most zero.
        a = self.bottom**2 - critical * self.bottom_variance
        b = self.top * self.bottom - critical * self.covariance
        c = self.top**2 - critical * self.top_variance
        discriminant = b * b - a * c
        is_clearly_negative = a > 0 and self.bottom < 0
        if is_clearly_negative or (a <= 0 and discriminant <= 0):
            return [(-np.inf, np.inf)]
        if a == 0:
            return [(c / (2 * b), np.inf) if b > 0 else (-np.inf, c / (2 * b))]
        low, high = sorted(float((b + sign * np.sqrt(max(discriminant, 0))) / a) for sign in (-1, 1))
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


def robust_set(by_repetition: list[Ratio], level: float) -> Intervals:
    """Return the values that at least half of the repetitions cannot reject."""
    return majority([found.confset(level) for found in by_repetition])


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
