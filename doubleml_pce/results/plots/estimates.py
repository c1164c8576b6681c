"""Estimates with their intervals, as dots. Those along a scale are handed on to ``curves``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.curves import plot_curves, positions_of
from doubleml_pce.results.plots.style import (
    INK,
    MOST_SERIES,
    Look,
    Panels,
    Plot,
    canvas,
    drawn,
    label_axes,
    label_rows,
    legend,
    looks,
    marking_small,
    pretty,
    ratio_axis,
    reference_line,
    title_figure,
)

#: Last index levels that are points on a scale.
_SCALES = {"level": "Quantile level", "threshold": "Threshold", "time": "Time"}
_UNRELIABLE = "small stratum: unreliable interval"
_ROBUST = "robust confidence set"


class Points(NamedTuple):
    """Some estimates, and what is drawn around each."""

    coef: Array
    bounds: Array | None
    #: Whether an estimate's stratum is too small for its interval.
    is_small: Array
    #: Each estimate's robust set, as intervals. Only the effects of small strata have any.
    robust_sets: Sequence[list[tuple[float, float]]] = ()

    def take(self, rows: Array) -> "Points":
        """Return some of the estimates."""
        bounds = None if self.bounds is None else self.bounds[rows]
        robust_sets = [self.robust_sets[row] for row in rows] if self.robust_sets else ()
        return Points(self.coef[rows], bounds, self.is_small[rows], robust_sets)


def plot_estimates(
    index: pd.Index, points: Points, label: str, ax: Panels, log: bool, effect: bool, grouped_by: str = ""
) -> Plot:
    """Draw one row an estimate, or one curve a stratum where the estimates lie along a scale.

    Only an ``effect`` gets a line at zero, which would squeeze means or quantiles into a corner. Groups are
    named after the column that they are ``grouped_by``, if there is one.
    """
    if "outcome" in index.names:
        return _plot_outcomes(index, points, label, ax)
    if "stratum" not in index.names[:-1]:
        return _plot_rows(index, points, label, ax, log)
    strata = index.droplevel(-1).to_flat_index()
    inner = index.get_level_values(-1)
    name = index.names[-1]
    if name not in _SCALES or inner.nunique() == 1 or points.bounds is None:
        return plot_grouped(strata, inner, points, label, ax, grouped_by or name, effect)
    x = inner.to_numpy(dtype=float)
    with marking_small(strata[points.is_small]):
        return plot_curves(strata, x, points.coef, points.bounds, _SCALES[name], label, ax, effect)


def _plot_rows(index: pd.Index, points: Points, label: str, ax: Panels, log: bool, keyed: bool = True) -> Plot:
    """Draw each estimate in a row of its own."""
    height = min(1.3 + 0.4 * len(index), 2.5 + 0.22 * len(index))
    key_height = 0.4 if points.is_small.any() else 0
    fig, [ax] = canvas(ax, height=height + key_height)
    rows = np.arange(len(index))
    look = looks(index, apart=True)
    for row, stratum in enumerate(index):
        _dots(ax, look[stratum], rows[[row]], points.take(rows[[row]]))
    label_rows(ax, [pretty(name) for name in index])
    label_axes(ax, x=label)
    if log:
        ratio_axis(ax)
    elif points.bounds is not None:
        _zoom(ax, rows, points.bounds, points.is_small)
    reference_line(ax.axvline, 1 if log else 0)
    if keyed and points.is_small.any():
        _add_key_for_small(ax)
        _draw_robust_sets(ax, points, [look[stratum].colour for stratum in index])
        legend(ax)
    return fig, ax


def _plot_outcomes(index: pd.Index, points: Points, label: str, ax: Panels) -> Plot:
    """Draw a panel for each outcome, since each has its own unit."""
    by_outcome = positions_of(index.get_level_values("outcome"))
    strata = index.droplevel("outcome")
    fig, axes = canvas(ax, width=3.4, height=1.2 + 0.3 * len(index) / len(by_outcome), panels=len(by_outcome))
    for panel, (outcome, rows) in zip(axes, by_outcome.items(), strict=True):
        with marking_small(strata[rows][points.is_small[rows]]):
            _plot_rows(strata[rows], points.take(rows), str(outcome), panel, log=False, keyed=False)
    if ax is None:
        title_figure(fig, label.replace("\n", " "))
    return drawn(fig, axes)


def _dots(ax: Axes, look: Look, rows: Array, points: Points, name: str | None = None) -> None:
    """Draw one series. The estimate of a small stratum is hollow, and its interval dotted."""
    if points.bounds is not None:
        dashes: Any = ["dotted" if is_small else "solid" for is_small in points.is_small]
        ax.hlines(rows, points.bounds[:, 0], points.bounds[:, 1], color=look.colour, linewidth=1.6, linestyles=dashes)
    style: dict[str, Any] = {"color": look.colour, "markersize": 5.5}
    ax.plot(points.coef, rows, look.marker, label=name, **style)
    if points.is_small.any():
        ax.plot(points.coef[points.is_small], rows[points.is_small], look.marker, markerfacecolor="white", **style)


def _add_key_for_small(ax: Axes) -> None:
    ax.plot([], [], "o:", color=INK, markerfacecolor="white", markersize=5.5, label=_UNRELIABLE)


def _draw_robust_sets(ax: Axes, points: Points, colours: list[str]) -> None:
    """Draw each robust set as a pale bar. An arrowhead shows where it runs off the axis."""
    if not any(points.robust_sets):
        return
    left, right = ax.set_xlim(_limits_with_robust_sets(ax, points))
    for row, intervals in enumerate(points.robust_sets):
        for low, high in intervals:
            ax.hlines(row, *np.clip([low, high], left, right), color=colours[row], linewidth=9, alpha=0.25, zorder=1)
            for edge, runs_off, arrow in ((left, low < left, "<"), (right, high > right, ">")):
                if runs_off:
                    ax.plot(edge, row, arrow, color=colours[row], markersize=7, clip_on=False)
    ax.plot([], [], color="0.8", linewidth=8, solid_capstyle="butt", label=_ROBUST)


def _limits_with_robust_sets(ax: Axes, points: Points) -> tuple[float, float]:
    """Widen the axis to show those ends of the robust sets that are near."""
    left, right = ax.get_xlim()
    width = right - left
    ends = np.concatenate([np.ravel(intervals) for intervals in points.robust_sets])
    near = ends[(ends > left - width / 2) & (ends < right + width / 2)]
    margin = 0.04 * width
    return min([left, *(near - margin)]), max([right, *(near + margin)])


def _zoom(ax: Axes, rows: Array, bounds: Array, is_small: Array) -> None:
    """Let very wide intervals run off the axis, marked by arrowheads: those of small strata, or any among many."""
    widths = bounds[:, 1] - bounds[:, 0]
    tame = widths <= 8 * np.median(widths if is_small.all() else widths[~is_small])
    if len(widths) <= 6:
        tame |= ~is_small
    if not tame.all() and widths[tame].any():
        shown = np.append(bounds[tame], 0)
        margin = 0.08 * np.ptp(shown)
        low, high = ax.set_xlim(shown.min() - margin, shown.max() + margin)
        for edge, beyond, arrow in ((low, bounds[:, 0] < low, "<"), (high, bounds[:, 1] > high, ">")):
            ax.plot(np.full(beyond.sum(), edge), rows[beyond], arrow, color=INK, markersize=5, clip_on=False)


def plot_grouped(
    strata: pd.Index, groups: pd.Index, points: Points, label: str, ax: Panels, name: object, effect: bool = True
) -> Plot:
    """Draw one row a group, with the strata side by side. Many strata and few groups change places."""
    by_stratum = positions_of(strata)
    by_group = positions_of(groups)
    swapped = len(by_stratum) > max(MOST_SERIES, len(by_group))
    series = by_group if swapped else by_stratum
    rows, row_names = (strata if swapped else groups).factorize()
    fig, [ax] = canvas(ax, height=min(1.7 + len(row_names) * (0.2 + 0.12 * len(series)), 20))
    spacing = min(0.2, 0.8 / len(series))
    for number, (key, look) in enumerate(looks(series).items()):
        offset = (number - (len(series) - 1) / 2) * spacing
        members = series[key]
        series_name = f"{name} = {key}" if swapped and name is not None else pretty(key)
        _dots(ax, look, rows[members] + offset, points.take(members), series_name)
    if swapped:
        label_rows(ax, [pretty(stratum) for stratum in row_names])
        label_axes(ax, x=label)
    else:
        label_rows(ax, [str(group) for group in row_names])
        label_axes(ax, x=label, y=name)
    if effect:
        reference_line(ax.axvline, 0)
    if points.bounds is not None and swapped:
        _zoom(ax, rows, points.bounds, points.is_small)
    if points.is_small.any():
        _add_key_for_small(ax)
    legend(ax)
    return fig, ax
