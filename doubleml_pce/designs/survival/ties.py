"""End the bins of time where many rows are censored together.

A censored row counts as at risk for all of its last bin or for none of it. Where censoring is spread out, these errors
cancel. Where it is heaped, all rows are rounded the same way, and the bin's hazard is biased.
"""

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.designs.survival.score import TimeGrid

#: A tie is a time at which so many rows, and such a part of all rows, are censored.
_TIED_ROWS = 5
_TIED_PART = 0.002
#: If no more times than this repeat, every tie ends a bin. With whole days, that would be slow for little gain.
_FEW_REPEATED = 60
#: Otherwise a tie ends a bin if one of its size in every bin could bias a curve by so many standard errors.
_TOLERATED_BIAS = 0.2
#: Censoring is heaped in a bin only if rounding moves it by this part of the bin on average.
_HEAPED_SHIFT = 0.1
#: Rounding must also move the bin's hazard by so many of its standard errors.
_HEAPED_BIAS = 0.5
#: Bins with heaped censoring are split in at most so many rounds.
_MOST_SPLITS = 4


def fitted_to_censoring(grid: TimeGrid, time: Array, event: Array) -> TimeGrid:
    """Return the grid with further bins, which end at tied and at heaped times of censoring."""
    censored = np.sort(time[(event == 0) & (time < grid.times[-1])])
    grid = grid.ending_at(_ties(censored, len(time), len(grid.times)))
    at_risk = len(time) - np.searchsorted(np.sort(time), grid.times)
    cumulative_hazard = np.r_[0, np.cumsum(1 / at_risk)]
    for _ in range(_MOST_SPLITS):
        heaps = _heaps(grid, censored, cumulative_hazard)
        if not len(heaps):
            break
        grid = grid.ending_at(heaps)
    return grid


def _ties(censored: Array, n_rows: int, n_events: int) -> Array:
    """Return the tied times at which a bin must end."""
    times, counts = np.unique(censored, return_counts=True)
    tied = counts >= max(_TIED_ROWS, _TIED_PART * n_rows)
    if (counts > 1).sum() > _FEW_REPEATED:
        # A hazard's relative bias is about the tie's part of the rows, and its relative error 1 / sqrt(events).
        tied &= counts / n_rows * np.sqrt(n_events) >= _TOLERATED_BIAS
    return times[tied]


def _heaps(grid: TimeGrid, censored: Array, cumulative_hazard: Array) -> Array:
    """Return the median censoring time of each bin in which the times are heaped, as around a scheduled visit.

    ``cumulative_hazard`` is Nelson and Aalen's estimate after each number of events, from none to all.
    """
    edges = np.r_[grid.starts, len(grid.times)]
    events_before = np.searchsorted(grid.times, censored, side="right")
    bins = np.searchsorted(grid.starts, events_before, side="right") - 1
    bins_at_risk, _ = grid.follow(censored, np.zeros(len(censored)))
    rounding = cumulative_hazard[edges[bins_at_risk]] - cumulative_hazard[events_before]
    # This is the number of events that rounding adds to those expected in each bin, or takes from them.
    miscounted = np.abs(np.bincount(bins, rounding, len(grid)))
    inside = events_before > grid.starts[bins]
    most_possible = np.bincount(bins, inside, len(grid)) * np.diff(cumulative_hazard[edges])
    n_events = np.diff(edges)
    heaped = (miscounted > _HEAPED_SHIFT * most_possible) & (miscounted > _HEAPED_BIAS * np.sqrt(n_events))
    return np.array([np.median(censored[inside & (bins == k)]) for k in np.flatnonzero(heaped)])
