"""Censored times on a grid: who is at risk in which bin, and the outcome's mean and residual from the hazards.

This is a discrete-time form of the estimator of Cheng, Guo, Liu, Wruck, Li and Li.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array


class Payoff(NamedTuple):
    """An outcome: a function of the time of an event by the horizon, and its value without one."""

    at: Callable[[Array], Array]
    otherwise: float
    #: If only events of one cause pay, that cause.
    cause: int | None = None


@dataclass(frozen=True, eq=False)
class TimeGrid(Stored):
    """The times of all events up to the horizon, sorted, and where each of the K bins starts among them."""

    horizon: float
    times: Array
    starts: Array

    @classmethod
    def of(cls, times: Array, horizon: float, n_bins: int | None) -> "TimeGrid":
        """Bin the events. Without a limit, or with few distinct times, each is its own bin."""
        times = labels = np.sort(times)
        if n_bins is not None and len(np.unique(times)) > n_bins:
            # Bins of equal counts alone would be too wide where events are rare.
            part = np.searchsorted(times, times, side="right") / len(times)
            labels = np.ceil(n_bins * (part + times / horizon) / 2)
        return cls(horizon, times, np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]]))

    def ending_at(self, ends: Array) -> "TimeGrid":
        """Return the grid in which a bin also ends at each of the given times."""
        starts = np.union1d(self.starts, np.searchsorted(self.times, ends, side="right"))
        return TimeGrid(self.horizon, self.times, starts[starts < len(self.times)])

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def restricted_time(self) -> Payoff:
        """The time to the first event, or the horizon."""
        return Payoff(np.asarray, self.horizon)

    def means(self, values: Array) -> Array:
        """Average one value an event over each bin."""
        return np.add.reduceat(values.astype(float), self.starts) / np.diff(self.starts, append=len(self.times))

    def follow(self, time: Array, event: Array) -> tuple[Array, Array]:
        """Return in how many bins each row is at risk, and whether it ends in an event by the horizon."""
        first, last = self.times[self.starts], self.times[np.r_[self.starts[1:], 0] - 1]
        # The mean of equal times can exceed them by rounding, which would break a tie the wrong way.
        middle = np.clip(self.means(self.times), first, last)
        ended = (event > 0) & (time <= self.horizon)
        own = np.minimum(np.searchsorted(last, time) + 1, len(self))
        return np.where(ended, own, np.searchsorted(middle, time, side="right")), ended


def still_followed(time: Array, censored: Array, weights: Array, points: Array) -> Array:
    """Return Kaplan and Meier's estimate of the chance of not being censored before each of the points."""
    distinct, position = np.unique(time, return_inverse=True)
    lost = np.bincount(position, weights * censored)
    leaving = np.bincount(position, weights)
    later = np.r_[np.cumsum(leaving[:0:-1])[::-1], 0]
    # At a tie the events come first, so they are not at risk of censoring.
    hazard = np.divide(lost, lost + later, out=np.zeros(len(lost)), where=lost > 0)
    return np.r_[1, np.cumprod(1 - hazard)][np.searchsorted(distinct, points)]


def staying(lost: Array) -> Array:
    """Turn the hazards of being lost at steps 0 to K - 1 into the chance G of being followed into bins 1 to K."""
    return np.cumprod(1 - lost, axis=1)


def expected(hazard: Array, gain: Array, otherwise: float) -> Array:
    """Return Q, the mean outcome of those without an event after 0 to K bins. ``gain`` is that of an event in a bin."""
    total, carried = np.empty((len(hazard), hazard.shape[1] + 1), order="F"), 1 - hazard
    total[:, :-1], total[:, -1] = hazard * gain, otherwise
    if len(hazard) >= hazard.shape[1]:
        for k in reversed(range(hazard.shape[1])):
            total[:, k] += carried[:, k] * total[:, k + 1]
        return total
    # With a bin for every time, the same recursion is solved in steps that double.
    carried, reach = np.c_[carried, np.zeros(len(hazard))], 1
    while reach < total.shape[1]:
        total[:, :-reach] += carried[:, :-reach] * total[:, reach:]
        carried[:, :-reach] *= carried[:, reach:].copy()
        reach *= 2
    return total


def residual_sums(q: Array, followed: Array, which: Any, at_risk: Array, ended: Array, paid: Array) -> Array:
    """Return each row's outcome minus Q_0, as far as it is followed. ``which`` gives its line of the two tables."""
    steps = np.zeros_like(q)
    np.cumsum(np.diff(q, axis=1) / followed, axis=1, out=steps[:, 1:])
    surprise = np.where(ended, paid - q[which, at_risk], 0.0) / followed[which, np.maximum(at_risk - 1, 0)]
    return steps[which, at_risk] + surprise
