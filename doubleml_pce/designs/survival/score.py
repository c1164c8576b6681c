"""Censored times on a grid: who is at risk in which bin, and the outcome's mean and residual from the hazards.

This is a discrete-time form of the estimator of Cheng, Guo, Liu, Wruck, Li and Li.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array


class Payoff(NamedTuple):
    """An outcome: a function of the time of an event by the horizon, and its value without one."""

    at: Callable[[Array], Array]
    otherwise: float
    #: If only events of one cause count towards the outcome, that cause.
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
        times = np.sort(times)
        labels = times
        if n_bins is not None and len(np.unique(times)) > n_bins:
            # Bins of equal counts alone would be too wide where events are rare, so equal widths are mixed in.
            distribution = np.searchsorted(times, times, side="right") / len(times)
            labels = np.ceil(n_bins * (distribution + times / horizon) / 2)
        starts_bin = np.r_[True, labels[1:] != labels[:-1]]
        return cls(horizon, times, np.flatnonzero(starts_bin))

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
        """Return the mean in each bin of values that are given for each event."""
        return np.add.reduceat(values.astype(float), self.starts) / np.diff(self.starts, append=len(self.times))

    def follow(self, time: Array, event: Array) -> tuple[Array, Array]:
        """Return in how many bins each row is at risk, and whether it ends in an event by the horizon."""
        stops = np.r_[self.starts[1:], len(self.times)]
        first = self.times[self.starts]
        last = self.times[stops - 1]
        # The mean of equal times can exceed them by rounding, which would break a tie the wrong way.
        middle = np.clip(self.means(self.times), first, last)
        ended = (event > 0) & (time <= self.horizon)
        # A row with an event is at risk up to the bin of that event, and any other in the bins whose mean it reached.
        bins_to_event = np.minimum(np.searchsorted(last, time) + 1, len(self))
        bins_reached = np.searchsorted(middle, time, side="right")
        return np.where(ended, bins_to_event, bins_reached), ended


def still_followed(time: Array, censored: Array, weights: Array, points: Array) -> Array:
    """Return Kaplan and Meier's estimate of the chance of not being censored before each of the points."""
    distinct, position = np.unique(time, return_inverse=True)
    lost = np.bincount(position, weights * censored)
    leaving = np.bincount(position, weights)
    leaving_from = np.cumsum(leaving[::-1])[::-1]
    later = np.r_[leaving_from[1:], 0]
    # At a tie the events come first, so they are not at risk of censoring.
    hazard = np.divide(lost, lost + later, out=np.zeros(len(lost)), where=lost > 0)
    return np.r_[1, np.cumprod(1 - hazard)][np.searchsorted(distinct, points)]


def staying(lost: Array) -> Array:
    """Turn the hazards of being lost at steps 0 to K - 1 into the chance G of being followed into bins 1 to K."""
    return np.cumprod(1 - lost, axis=1)


def expected(hazard: Array, gain: Array, otherwise: float) -> Array:
    """Return Q, the mean outcome of those without an event after 0 to K bins. ``gain`` is that of an event in a bin."""
    n_rows, n_bins = hazard.shape
    surviving = 1 - hazard
    q = np.empty((n_rows, n_bins + 1), order="F")
    q[:, :-1] = hazard * gain
    q[:, -1] = otherwise
    if n_rows >= n_bins:
        for k in reversed(range(n_bins)):
            q[:, k] += surviving[:, k] * q[:, k + 1]
        return q

    # With a bin for every time, a loop over bins would be slow, so the recursion is solved in steps that double.
    # Before each step, q holds the gains of the next `reach` bins, and `surviving` the chance of outliving them.
    surviving = np.c_[surviving, np.zeros(n_rows)]
    reach = 1
    while reach <= n_bins:
        q[:, :-reach] += surviving[:, :-reach] * q[:, reach:]
        surviving[:, :-reach] *= surviving[:, reach:].copy()
        reach *= 2
    return q


def residual_sums(q: Array, followed: Array, which: Array, at_risk: Array, ended: Array, paid: Array) -> Array:
    """Return each row's sum of (N_k - Q_{k-1}) / G_k over the bins in which it is at risk.

    Without censoring that is its outcome minus Q_0. ``q`` holds Q and ``followed`` holds G. Rows of the data may share
    a line of these two tables, and ``which`` gives each row's line. ``at_risk`` and ``ended`` come from
    :meth:`TimeGrid.follow`, and ``paid`` is the outcome of a row that ends in an event.
    """
    sums_without_event = np.zeros_like(q)
    np.cumsum(np.diff(q, axis=1) / followed, axis=1, out=sums_without_event[:, 1:])
    # In the bin of an event, N_k is the row's outcome in place of Q_k.
    last_bin = np.maximum(at_risk - 1, 0)
    event_term = np.where(ended, paid - q[which, at_risk], 0.0) / followed[which, last_bin]
    return sums_without_event[which, at_risk] + event_term
