"""Estimates along a scale, as curves with bands."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.style import (
    INK,
    MOST_SERIES,
    Panels,
    Plot,
    canvas,
    drawn,
    label_axes,
    legend,
    looks,
    padded_range,
    pretty,
    reference_line,
    title_figure,
)


def positions_of(labels: pd.Index) -> dict[Hashable, Array]:
    """Return where each distinct label occurs."""
    codes, distinct = labels.factorize()
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(distinct)}


def plot_arms(
    strata: Sequence[Hashable],
    x: Array,
    arms: dict[str, tuple[Array, Array]],
    x_label: object,
    y_label: str,
    ax: Panels,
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
    series = positions_of(strata)
    apart = len(series) > MOST_SERIES if ax is None else np.asarray(ax).size > 1
    fig, axes = canvas(ax, 2.8, 2.3, len(series)) if apart else canvas(ax)
    # An infinite band is drawn to the edge of the axis.
    limits = None if np.isfinite(bounds).all() else padded_range(_to_show(strata, coef, bounds, effect))
    for position, (stratum, look) in enumerate(looks(series, apart).items()):
        panel = axes[position] if apart else axes[0]
        members = series[stratum]
        points = members[np.argsort(x[members], kind="stable")]
        band = bounds[points] if limits is None else np.clip(bounds[points], *limits)
        panel.fill_between(x[points], *band.T, color=look.colour, alpha=0.18, linewidth=0)
        if limits is not None:
            panel.set_ylim(*limits)
            _mark_infinite(panel, x[points], bounds[points], limits, look.colour)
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
        title_figure(fig, y_label)
    return drawn(fig, axes)


def _to_show(strata: pd.Index, coef: Array, bounds: Array, effect: bool) -> Array:
    """Return what an axis must show: all curves, and the bands that are finite throughout or else any finite end."""
    finite = [bounds[rows].ravel() for rows in positions_of(strata).values() if np.isfinite(bounds[rows]).all()]
    return np.concatenate([coef, np.zeros(int(effect)), *(finite or [bounds.ravel()])])


def _mark_infinite(ax: Axes, x: Array, bounds: Array, limits: Array, colour: str) -> None:
    """Put a few arrowheads on the edges where a band is infinite."""
    for edge, is_infinite, arrow in zip(limits, np.isinf(bounds).T, "v^", strict=True):
        places = x[is_infinite][:: 1 + len(x) // 12]
        if len(places):
            ax.scatter(places, np.full(len(places), edge), s=16, marker=arrow, color=colour, clip_on=False)
