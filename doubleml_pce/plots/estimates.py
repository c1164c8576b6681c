"""Estimates with their intervals, as dots or as curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.plots.style import (
    COLOURS,
    DASHES,
    INK,
    MARKERS,
    Plot,
    canvas,
    label_axes,
    label_rows,
    legend,
    pretty,
    ratio_axis,
    reference_line,
)

#: Second index levels that are points on a scale.
_SCALES = {"level": "Quantile level", "threshold": "Threshold", "time": "Time"}


def plot_estimates(index: pd.Index, coef: Array, bounds: Array, label: str, ax: Any, log: bool, effect: bool) -> Plot:
    """Draw one row an estimate, or one curve a stratum where the estimates lie along a scale.

    Only an ``effect`` gets a line at zero, which would squeeze means or quantiles into a corner.
    """
    strata = index.get_level_values(0)
    if index.nlevels == 2:
        inner, name = index.get_level_values(1), index.names[1]
        if name in _SCALES and inner.nunique() > 1:
            return plot_curves(strata, inner.to_numpy(dtype=float), coef, bounds, _SCALES[name], label, ax, effect)
        return plot_grouped(strata, inner, coef, bounds, label, ax, name, effect)
    fig, [ax] = canvas(ax, height=1.3 + 0.4 * len(index))
    for row, stratum in enumerate(strata):
        _dots(ax, stratum, np.array([row]), coef[[row]], bounds[[row]])
    label_rows(ax, [pretty(name) for name in index])
    label_axes(ax, x=label)
    if log:
        ratio_axis(ax)
    reference_line(ax.axvline, float(log))
    return fig, ax


def _dots(ax: Any, stratum: Any, rows: Array, coef: Array, bounds: Array | None) -> None:
    colour = COLOURS.get(stratum, INK)
    if bounds is not None:
        ax.hlines(rows, bounds[:, 0], bounds[:, 1], color=colour, linewidth=1.6)
    ax.plot(coef, rows, MARKERS.get(stratum, "o"), color=colour, markersize=5.5, label=pretty(stratum))


def plot_grouped(
    strata: pd.Index,
    groups: pd.Index,
    coef: Array,
    bounds: Array | None,
    label: str,
    ax: Any,
    name: Any,
    effect: bool = True,
) -> Plot:
    """Draw one row a group, with the strata side by side."""
    (rows, names), shown = groups.factorize(), strata.unique()
    fig, [ax] = canvas(ax, height=min(1.5 + len(names) * (0.2 + 0.12 * len(shown)), 20))
    for position, stratum in enumerate(shown):
        own = np.asarray(strata == stratum)
        offset = (position - (len(shown) - 1) / 2) * 0.2
        _dots(ax, stratum, rows[own] + offset, coef[own], None if bounds is None else bounds[own])
    label_rows(ax, [str(group) for group in names])
    label_axes(ax, x=label, y=name)
    if effect:
        reference_line(ax.axvline, 0)
    legend(ax)
    return fig, ax


def plot_arms(
    strata: Sequence[str], x: Array, arms: dict[str, tuple[Array, Array]], x_label: Any, y_label: str, ax: Any
) -> Plot:
    """Draw a panel for each stratum, with the control arm's curve and band in grey and the treated arm's in colour."""
    fig, axes = canvas(ax, width=max(3.2 * len(strata), 4.8), height=3.6, panels=len(strata))
    order, bounds = np.argsort(x), np.concatenate([bounds for _, bounds in arms.values()])
    for position, (panel, stratum) in enumerate(zip(axes, strata, strict=True)):
        own = position * len(x) + order
        for (name, (coef, band)), colour, dashes in zip(
            arms.items(), (INK, COLOURS[stratum]), ("--", "-"), strict=True
        ):
            panel.fill_between(x[order], band[own, 0], band[own, 1], color=colour, alpha=0.18, linewidth=0)
            panel.plot(x[order], coef[own], dashes, color=colour, label=name)
        panel.set_ylim(bounds.min() - 0.02, bounds.max() + 0.02)
        label_axes(panel, x_label, None if position else y_label, pretty(stratum))
        for text in panel.legend(frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    return fig, axes[0] if len(axes) == 1 else np.array(axes)


def plot_curves(
    strata: pd.Index, x: Array, coef: Array, bounds: Array, x_label: Any, y_label: str, ax: Any, effect: bool = True
) -> Plot:
    """Draw one curve and band a stratum."""
    fig, [ax] = canvas(ax)
    for stratum in strata.unique():
        own = np.flatnonzero(strata == stratum)
        own = own[np.argsort(x[own], kind="stable")]
        colour, marker = COLOURS[stratum], MARKERS[stratum] if len(own) <= 12 else None
        ax.fill_between(x[own], bounds[own, 0], bounds[own, 1], color=colour, alpha=0.18, linewidth=0)
        ax.plot(
            x[own],
            coef[own],
            linestyle=DASHES[stratum],
            color=colour,
            marker=marker,
            markersize=4,
            label=pretty(stratum),
        )
    label_axes(ax, x_label, y_label)
    if effect:
        reference_line(ax.axhline, 0)
    legend(ax)
    return fig, ax
