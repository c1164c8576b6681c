"""Estimates with their intervals, as dots. Those along a scale are handed on to ``curves``."""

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
    padded_range,
    pretty,
    ratio_axis,
    reference_line,
    title_figure,
)

#: Last index levels that are points on a scale.
_SCALES = {"level": "Quantile level", "threshold": "Threshold", "time": "Time"}
_SMALL = "small stratum"


class Points(NamedTuple):
    """Some estimates, and what is drawn around each."""

    coef: Array
    bounds: Array | None
    #: Whether the share of an estimate's stratum is not clearly above zero.
    is_small: Array

    def take(self, rows: Array) -> "Points":
        """Return some of the estimates."""
        return Points(self.coef[rows], None if self.bounds is None else self.bounds[rows], self.is_small[rows])


def plot_estimates(
    index: pd.Index, points: Points, label: str, ax: Panels, log: bool, effect: bool, grouped_by: str = ""
) -> Plot:
    """Draw one row an estimate, or one curve a stratum where the estimates lie along a scale.

    Only an ``effect`` gets a line at zero, which would squeeze means or quantiles into a corner. Groups are
    named after the column that they are ``grouped_by``, if there is one.
    """
    if "outcome" in index.names:
        return _plot_outcomes(index, points, label, ax, log, grouped_by)
    if "stratum" not in index.names[:-1]:
        return _plot_rows(index, points, label, ax, log)
    strata = index.droplevel(-1).to_flat_index()
    inner = index.get_level_values(-1)
    name = index.names[-1]
    if name not in _SCALES or inner.nunique() == 1 or points.bounds is None:
        return plot_grouped(strata, inner, points, label, ax, grouped_by or name, effect, log)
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
    if log:
        ax.set_xscale("log")
    limits = axis_limits(points, log)
    for row, stratum in enumerate(index):
        dots(ax, look[stratum], rows[[row]], points.take(rows[[row]]), limits)
    label_rows(ax, [pretty(name) for name in index])
    label_axes(ax, x=label)
    if log:
        ratio_axis(ax)
    reference_line(ax.axvline, 1 if log else 0)
    if keyed and points.is_small.any():
        _add_key_for_small(ax)
        legend(ax)
    return fig, ax


def _plot_outcomes(index: pd.Index, points: Points, label: str, ax: Panels, log: bool, grouped_by: str) -> Plot:
    """Draw a panel for each outcome, since each has its own unit."""
    by_outcome = positions_of(index.get_level_values("outcome"))
    strata = index.droplevel("outcome")
    has_groups = index.names[-1] == "group"
    n_rows = len(index) / len(by_outcome)
    height = min(2 + 0.22 * n_rows, 20) if has_groups else 1.2 + 0.3 * n_rows
    fig, axes = canvas(ax, width=3.4, height=height, panels=len(by_outcome))
    for panel, (outcome, rows) in zip(axes, by_outcome.items(), strict=True):
        if has_groups:
            plot_estimates(strata[rows], points.take(rows), str(outcome), panel, log, True, grouped_by)
            continue
        with marking_small(strata[rows][points.is_small[rows]]):
            _plot_rows(strata[rows], points.take(rows), str(outcome), panel, log, keyed=False)
    if ax is None:
        title_figure(fig, label.replace("\n", " "))
    return drawn(fig, axes)


def dots(ax: Axes, look: Look, rows: Array, points: Points, limits: Array | None, name: str | None = None) -> None:
    """Draw one series. The estimate of a small stratum is hollow, and an arrowhead shows what runs off the axis."""
    style: dict[str, Any] = {"color": look.colour, "markersize": 5.5}
    if points.bounds is not None:
        ends = points.bounds
        if limits is not None:
            ends = np.clip(ends, *limits)
            ax.set_xlim(*limits)
            for edge, is_cut, arrow in zip(limits, (ends != points.bounds).T, "<>", strict=True):
                if is_cut.any():
                    ax.plot(np.full(is_cut.sum(), edge), rows[is_cut], arrow, clip_on=False, **style)
        ax.hlines(rows, ends[:, 0], ends[:, 1], color=look.colour, linewidth=1.6)
    ax.plot(points.coef, rows, look.marker, label=name, **style)
    if points.is_small.any():
        ax.plot(points.coef[points.is_small], rows[points.is_small], look.marker, markerfacecolor="white", **style)


def _add_key_for_small(ax: Axes) -> None:
    ax.plot([], [], "o-", color=INK, markerfacecolor="white", markersize=5.5, label=_SMALL)


def axis_limits(points: Points, log: bool = False, effect: bool = True) -> Array | None:
    """Return the ends of the axis if some intervals must run off it: infinite ones, and very wide ones among many."""
    if points.bounds is None:
        return None
    with np.errstate(divide="ignore"):
        coef, bounds = (np.log(values) if log else values for values in (points.coef, points.bounds))
    widths = bounds[:, 1] - bounds[:, 0]
    tame = np.isfinite(widths)
    typical = widths[tame & ~points.is_small] if (tame & ~points.is_small).any() else widths[tame]
    if typical.any():
        tame &= (widths <= 8 * np.median(typical)) | (~points.is_small & (len(widths) <= 6))
    if tame.all():
        return None
    shown = [bounds[tame].ravel(), coef[tame | (len(coef) <= 6)], np.zeros(int(effect))]
    if not tame.any():
        shown += [coef, bounds.ravel()]
    limits = padded_range(np.concatenate(shown))
    return np.exp(limits) if log else limits


def plot_grouped(
    strata: pd.Index,
    groups: pd.Index,
    points: Points,
    label: str,
    ax: Panels,
    name: object,
    effect: bool = True,
    log: bool = False,
) -> Plot:
    """Draw one row a group, with the strata side by side. Many strata and few groups change places."""
    by_stratum = positions_of(strata)
    by_group = positions_of(groups)
    swapped = len(by_stratum) > max(MOST_SERIES, len(by_group))
    series = by_group if swapped else by_stratum
    rows, row_names = (strata if swapped else groups).factorize()
    fig, [ax] = canvas(ax, height=min(1.7 + len(row_names) * (0.2 + 0.12 * len(series)), 20))
    if log:
        ax.set_xscale("log")
    limits = axis_limits(points, log, effect)
    spacing = min(0.2, 0.8 / len(series))
    for number, (key, look) in enumerate(looks(series).items()):
        offset = (number - (len(series) - 1) / 2) * spacing
        members = series[key]
        series_name = f"{name} = {key}" if swapped and name is not None else pretty(key)
        dots(ax, look, rows[members] + offset, points.take(members), limits, series_name)
    if swapped:
        label_rows(ax, [pretty(stratum) for stratum in row_names])
        label_axes(ax, x=label)
    else:
        label_rows(ax, [str(group) for group in row_names])
        label_axes(ax, x=label, y=name)
    if log:
        ratio_axis(ax)
    if effect:
        reference_line(ax.axvline, 1 if log else 0)
    if points.is_small.any():
        _add_key_for_small(ax)
    legend(ax)
    return fig, ax
