"""Check the horizon, the measure and the cause against the data, and lay the grid of time."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.text import show
from doubleml_pce.core.types import Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.times import in_days
from doubleml_pce.designs.survival.score import TimeGrid
from doubleml_pce.designs.survival.ties import fitted_to_censoring

#: The values of the model's argument ``measure``.
RESTRICTED_MEAN = "restricted_mean"
RISK = "risk"
#: About so many tables of rows by bins are held at once: two hazards for each of four cells, and working copies.
_TABLES = 12


def time_grid(sample: Sample, horizon: Any, n_bins: Any) -> TimeGrid | None:
    """Return the grid for censored times, or None for another outcome."""
    if isinstance(n_bins, bool) or not isinstance(n_bins, Integral) or int(n_bins) < 1:
        raise RefusalError(f"n_bins must be a whole number of at least 1, but is {n_bins!r}.", "bad_argument")
    Limit.BINS.require(int(n_bins), "n_bins")
    if sample.event is None:
        if horizon is not None:
            raise RefusalError(
                "horizon is for censored times, but the data have no event_col. Name it, or leave horizon out.",
                "ignored_setting",
            )
        return None
    rows = sample.rows() & sample.seen
    # The sample's times count from the landmark, and the user's from the start.
    start = sample.names.landmark or 0.0
    last_time = start + sample.y[rows].max()
    end = in_days(horizon)
    if isinstance(end, bool) or not isinstance(end, Real) or not 0 < float(end) < np.inf:
        raise RefusalError(
            f"With event_col, horizon must be a positive time up to which effects are estimated, but is {end!r}. "
            f"The largest time in {sample.names.y!r} is {last_time:g}.",
            "bad_horizon",
            [sample.names.y],
        )
    horizon = float(end) - start
    if horizon <= 0:
        raise RefusalError(
            f"horizon={end:g} must lie after landmark={start:g}. Both count from the start.", "bad_horizon"
        )
    event_times = sample.y[rows & (sample.event > 0)]
    if not len(event_times):
        raise RefusalError(
            f"No event occurs by horizon={end:g}. Check the codes in {sample.names.event!r}.",
            "no_events",
            [sample.names.event],
        )
    if event_times.min() > horizon:
        raise RefusalError(
            f"No event occurs by horizon={end:g}. The first is at {start + event_times.min():g}, and the last time is "
            f"{last_time:g}.",
            "no_events",
            [sample.names.event],
        )

    in_time = event_times[event_times <= horizon]
    if not sample.x.shape[1]:
        # Without covariates every time gets a bin of its own, which gives the Kaplan-Meier estimator.
        return TimeGrid.of(in_time, horizon, None)
    grid = TimeGrid.of(in_time, horizon, int(n_bins))
    grid = fitted_to_censoring(grid, sample.y[rows], sample.event[rows])
    size = f"{len(sample):,} rows times {len(grid):,} bins"
    Limit.ROWS_TIMES_BINS.require(len(sample) * len(grid), f"A table of {size}")
    require_memory(_TABLES * len(sample) * len(grid), f"The hazards for {size}", Limit.ROWS_TIMES_BINS.remedy)
    return grid


def require_follow_up(sample: Sample, grid: TimeGrid, cells: list[Cell]) -> None:
    """Refuse a horizon that lies beyond the follow-up of a cell in which some are still without an event."""
    ends = {}
    for cell in cells:
        rows = sample.rows(*cell)
        last = sample.y[rows].max()
        if (np.asarray(sample.event)[rows & (sample.y == last)] == 0).any():
            ends[cell] = float(last)
    if ends and min(ends.values()) < grid.horizon:
        cell = min(ends, key=ends.__getitem__)
        start = sample.names.landmark or 0.0
        raise RefusalError(
            f"Nobody with {sample.names.cell(*cell)} is followed to horizon={start + grid.horizon:g}. The largest "
            f"possible horizon is {start + ends[cell]!r}, and a smaller one gives steadier estimates.",
            "not_followed",
            [sample.names.y],
        )


def check_measure(sample: Sample, grid: TimeGrid | None, measure: object, cause: int | None) -> None:
    """Refuse a measure or a cause that does not suit the data."""
    if not isinstance(measure, str) or measure not in (RESTRICTED_MEAN, RISK):
        raise RefusalError(
            f"measure must be {RESTRICTED_MEAN!r} or {RISK!r}, but is {measure!r}. For other summaries, call "
            "hazard_ratio() or quantiles() after the fit.",
            "bad_argument",
        )
    if measure == RISK and grid is None:
        raise RefusalError(
            "measure is for censored times, but the data have no event_col. Name it, or leave measure out: the mean "
            "of a binary outcome is a risk already.",
            "ignored_setting",
        )
    if cause is None:
        return
    if measure != RISK or grid is None:
        raise RefusalError(
            'cause says which events a risk is about, so it needs measure="risk" and data with event_col. The '
            "restricted mean is the time without an event of any cause.",
            "ignored_setting",
        )
    check_cause(sample, grid, cause)


def check_cause(sample: Sample, grid: TimeGrid, cause: int) -> int:
    """Return a cause, after checking that it occurs by the horizon."""
    codes = np.asarray(sample.event)[sample.rows() & sample.seen & (sample.y <= grid.horizon)]
    present = np.unique(codes[codes > 0]).tolist()
    if np.ndim(cause) or cause not in present:
        raise RefusalError(
            f"cause must be one that occurs by the horizon, which are {show(present)}, but is {cause!r}.",
            "unknown_cause",
            [sample.names.event],
        )
    return int(cause)
