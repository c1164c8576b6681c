"""Estimates with their intervals, as dots or as curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce._types import Array
from doubleml_pce.plots.style import (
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
    pretty,
    ratio_axis,
    reference_line,
)

#: Last index levels that are points on a scale.
_SCALES = {"level": "Quantile level", "threshold": "Threshold", "time": "Time"}


def plot_estimates(
    index: pd.Index, coef: Array, bounds: Array, label: str, ax: Panels, log: bool, effect: bool
) -> Plot:
    """Draw one row an estimate, or one curve a stratum where the estimates lie along a scale.

    Only an ``effect`` gets a line at zero, which would squeeze means or quantiles into a corner.
    """
    if "outcome" in index.names:
        return _plot_outcomes(index, coef, bounds, label, ax)
    if "stratum" in index.names[:-1]:
        strata = index.droplevel(-1).to_flat_index()
        inner = index.get_level_values(-1)
        name = index.names[-1]
        if name in _SCALES and inner.nunique() > 1:
            return plot_curves(strata, inner.to_numpy(dtype=float), coef, bounds, _SCALES[name], label, ax, effect)
        return plot_grouped(strata, inner, coef, bounds, label, ax, name, effect)
    fig, [ax] = canvas(ax, height=min(1.3 + 0.4 * len(index), 2.5 + 0.22 * len(index)))
    look = looks(index, apart=True)
    for row, stratum in enumerate(index):
        _dots(ax, stratum, look[stratum], np.array([row]), coef[[row]], bounds[[row]])
    label_rows(ax, [pretty(name) for name in index])
    label_axes(ax, x=label)
    if log:
        ratio_axis(ax)
    else:
        _zoom(ax, np.arange(len(index)), bounds)
    reference_line(ax.axvline, 1 if log else 0)
    return fig, ax


def _plot_outcomes(index: pd.Index, coef: Array, bounds: Array, label: str, ax: Panels) -> Plot:
    """Draw a panel for each outcome, since each has its own unit."""
    by_outcome = _positions(index.get_level_values("outcome"))
    strata = index.droplevel("outcome")
    fig, axes = canvas(ax, width=3.4, height=1.2 + 0.3 * len(index) / len(by_outcome), panels=len(by_outcome))
    for panel, (outcome, rows) in zip(axes, by_outcome.items(), strict=True):
        plot_estimates(strata[rows], coef[rows], bounds[rows], str(outcome), panel, log=False, effect=True)
    if ax is None:
        fig.suptitle(label.replace("\n", " "), parse_math=False, fontsize="medium")
    return drawn(fig, axes)


def _dots(ax: Axes, stratum: Any, look: Look, rows: Array, coef: Array, bounds: Array | None) -> None:
    if bounds is not None:
        ax.hlines(rows, bounds[:, 0], bounds[:, 1], color=look.colour, linewidth=1.6)
    ax.plot(coef, rows, look.marker, color=look.colour, markersize=5.5, label=pretty(stratum))


def _zoom(ax: Axes, rows: Array, bounds: Array) -> None:
    """Among many intervals, let a few very wide ones run off the axis, marked by arrowheads."""
    widths = bounds[:, 1] - bounds[:, 0]
    tame = widths <= 8 * np.median(widths)
    if len(widths) > 6 and not tame.all() and widths[tame].any():
        margin = 0.08 * np.ptp(bounds[tame])
        low, high = ax.set_xlim(bounds[tame].min() - margin, bounds[tame].max() + margin)
        for edge, beyond, arrow in ((low, bounds[:, 0] < low, "<"), (high, bounds[:, 1] > high, ">")):
            ax.plot(np.full(beyond.sum(), edge), rows[beyond], arrow, color=INK, markersize=5, clip_on=False)


def _positions(strata: pd.Index) -> dict[Any, Array]:
    codes, labels = strata.factorize()
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}


def plot_grouped(
    strata: pd.Index,
    groups: pd.Index,
    coef: Array,
    bounds: Array | None,
    label: str,
    ax: Panels,
    name: object,
    effect: bool = True,
) -> Plot:
    """Draw one row a group, with the strata side by side. Many strata and few groups change places."""
    by_stratum = _positions(strata)
    by_group = _positions(groups)
    swapped = len(by_stratum) > max(MOST_SERIES, len(by_group))
    series = by_group if swapped else by_stratum
    rows, row_names = (strata if swapped else groups).factorize()
    fig, [ax] = canvas(ax, height=min(1.5 + len(row_names) * (0.2 + 0.12 * len(series)), 20))
    spacing = min(0.2, 0.8 / len(series))
    for number, (key, look) in enumerate(looks(series).items()):
        offset = (number - (len(series) - 1) / 2) * spacing
        members = series[key]
        series_name = f"arm {key}" if swapped and name == "arm" else key
        intervals = None if bounds is None else bounds[members]
        _dots(ax, series_name, look, rows[members] + offset, coef[members], intervals)
    if swapped:
        label_rows(ax, [pretty(stratum) for stratum in row_names])
        label_axes(ax, x=label)
    else:
        label_rows(ax, [str(group) for group in row_names])
        label_axes(ax, x=label, y=name)
    if effect:
        reference_line(ax.axvline, 0)
    if bounds is not None and swapped:
        _zoom(ax, rows, bounds)
    legend(ax, 4 if len(series) <= 4 and not isinstance(strata[0], tuple) else 3)
    return fig, ax


def plot_arms(
    strata: Sequence[Any], x: Array, arms: dict[str, tuple[Array, Array]], x_label: object, y_label: str, ax: Panels
) -> Plot:
    """Draw a panel for each stratum, with the control arm's curve and band in grey and the treated arm's in colour."""
    fig, axes = canvas(ax, width=3.2, height=3.6 if len(strata) <= 4 else 2.8, panels=len(strata))
    order = np.argsort(x)
    all_bands = np.concatenate([band for _, band in arms.values()])
    for position, (panel, (stratum, look)) in enumerate(zip(axes, looks(strata, apart=True).items(), strict=True)):
        points = position * len(x) + order
        treated_colour = "#0072B2" if look.colour == INK else look.colour
        styles = [(INK, "--"), (treated_colour, "-")]
        for (name, (coef, band)), (colour, dashes) in zip(arms.items(), styles, strict=True):
            panel.fill_between(x[order], band[points, 0], band[points, 1], color=colour, alpha=0.18, linewidth=0)
            panel.plot(x[order], coef[points], dashes, color=colour, label=name)
        panel.set_ylim(all_bands.min() - 0.02, all_bands.max() + 0.02)
        label_axes(panel, x_label, y_label if position == 0 else None, pretty(stratum))
        for text in panel.legend(panel.lines, list(arms), frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    return drawn(fig, axes)


def plot_curves(
    strata: pd.Index,
    x: Array,
    coef: Array,
    bounds: Array,
    x_label: object,
    y_label: str,
    ax: Panels,
    effect: bool = True,
) -> Plot:
    """Draw one curve and band a stratum. Many get a panel each, unless the user gives a single one."""
    series = _positions(strata)
    apart = len(series) > MOST_SERIES if ax is None else np.asarray(ax).size > 1
    fig, axes = canvas(ax, 2.8, 2.3, len(series)) if apart else canvas(ax)
    for position, (stratum, look) in enumerate(looks(series, apart).items()):
        panel = axes[position] if apart else axes[0]
        members = series[stratum]
        points = members[np.argsort(x[members], kind="stable")]
        panel.fill_between(x[points], bounds[points, 0], bounds[points, 1], color=look.colour, alpha=0.18, linewidth=0)
        marker = look.marker if len(points) <= 12 else None
        style: dict[str, Any] = {"color": look.colour, "linestyle": look.dashes, "marker": marker, "markersize": 4}
        panel.plot(x[points], coef[points], label=pretty(stratum), **style)
        if apart:
            label_axes(panel, x=x_label, title=pretty(stratum))
        else:
            label_axes(panel, x=x_label, y=y_label)
    if effect:
        for panel in axes:
            reference_line(panel.axhline, 0)
    if not apart:
        legend(axes[0], 2 if isinstance(strata[0], tuple) else 4)
    elif ax is None:
        fig.suptitle(y_label, parse_math=False, fontsize="medium")
    return drawn(fig, axes)
