"""Confidence sets for a ratio whose denominator may be near zero."""

from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.wald import Intervals, Normal, Wald, quantile
from doubleml_pce.results.units.base import Units, ratio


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
        """Return every t for which ``top - t * bottom`` is not significant."""
        critical = float(quantile((1 + level) / 2, self.df)) ** 2
        # The set is where a t^2 - 2 b t + c is at most zero.
        a = self.bottom**2 - critical * self.bottom_variance
        b = self.top * self.bottom - critical * self.covariance
        c = self.top**2 - critical * self.top_variance
        discriminant = b * b - a * c
        if a <= 0 and discriminant <= 0:
            return [(-np.inf, np.inf)]
        if a == 0:
            return [(c / (2 * b), np.inf) if b > 0 else (-np.inf, c / (2 * b))]
        low, high = sorted(float((b + sign * np.sqrt(max(discriminant, 0))) / a) for sign in (-1, 1))
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


@dataclass(frozen=True, eq=False)
class Robust(Wald):
    """The rule for a result in which some effects belong to small strata. Their robust sets are shown beside them."""

    #: The rule for the intervals and tests.
    otherwise: Wald
    #: By the position of such an effect, its ratio in each repetition.
    ratios: dict[int, list[Ratio]]

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        return self.otherwise.ends(normal, tail, joint)

    def statistics(self, normal: Normal) -> Array:
        return self.otherwise.statistics(normal)

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        return self.otherwise.replaced(normal, joint)

    def sets(self, level: float) -> dict[int, Intervals]:
        return {position: robust_set(ratios, level) for position, ratios in self.ratios.items()}

    def remarks(self) -> list[str]:
        return self.otherwise.remarks()

    def combine(self, matrix: Array) -> Wald:
        return self.otherwise.combine(matrix)

    def select(self, matrix: Array) -> Wald:
        chosen = enumerate(matrix.argmax(axis=1).tolist())
        return Robust(self.combine(matrix), {new: self.ratios[old] for new, old in chosen if old in self.ratios})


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
