"""Effects over a grid of departures from an assumption."""

from collections.abc import Hashable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.curves import plot_curves
from doubleml_pce.results.plots.style import (
    INK,
    Panels,
    Plot,
    canvas,
    drawn,
    label_axes,
    legend,
    looks,
    padded_range,
    pretty,
    ratio_axis,
    title_figure,
)

_RULED_OUT = "ruled out by the data"


def plot_one_parameter(
    table: pd.DataFrame,
    name: str,
    bounds: list[str],
    label: str,
    log: bool,
    idle: dict[Hashable, list[str]],
    ax: Panels,
) -> Plot:
    """Draw curves with bands. The range of the axis follows the admissible values.

    ``idle`` holds, for each stratum, the parameters that do not enter its effect.
    """
    parameter = name
    if np.isinf(table[name]).any():
        # No axis reaches infinity, so the reciprocal is drawn, which in turn has no place for 0.
        table = table[table[name] > 0]
        name = f"1 / {parameter}"
        table = table.assign(**{name: 1 / table[parameter]})
    strata = pd.Index(list(table["stratum"]), tupleize_cols=False)
    x = table[name].to_numpy()
    fig, drawn_axes = plot_curves(strata, x, table["coef"].to_numpy(), table[bounds].to_numpy(), name, label, ax)
    is_single = np.ndim(drawn_axes) == 0
    if is_single:
        panels = {tuple(strata.unique()): drawn_axes}
    else:
        panels = {(stratum,): panel for stratum, panel in zip(strata.unique(), drawn_axes, strict=True)}
    for shown, panel in panels.items():
        unaffected = [pretty(stratum) for stratum in shown if idle[stratum]]
        x_label = name
        if unaffected:
            whose = f" the effect for {', '.join(unaffected)}" if is_single else ""
            x_label += f"\n({parameter} does not enter{whose})"
        label_axes(panel, x=x_label)
        _hatch(panel, table[strata.isin(shown)], name, bounds, keyed=is_single)
        if log:
            ratio_axis(panel)
    return fig, drawn_axes


def _hatch(ax: Axes, table: pd.DataFrame, name: str, bounds: list[str], keyed: bool) -> None:
    """Hatch the values that the data rule out, and fit the vertical axis to the others."""
    admissible = table.groupby(name)["admissible"].all()
    if admissible.all():
        return
    values = admissible.index.to_numpy()
    # Each value gets a band that reaches half way to its neighbours.
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    corners = np.repeat(edges, 2)[1:-1]
    ruled_out = np.repeat(~admissible.to_numpy(dtype=bool), 2).tolist()
    shade: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.7", "hatch": "///", "linewidth": 0}
    ax.fill_between(corners, 0, 1, where=ruled_out, transform=ax.get_xaxis_transform(), label=_RULED_OUT, **shade)
    if keyed:
        legend(ax, columns=3)
    if admissible.any():
        shown = np.append(table.loc[table["admissible"], bounds].to_numpy(), 0)
        if np.isfinite(shown).all():
            ax.set_ylim(*padded_range(shown))


def plot_two_parameters(
    table: pd.DataFrame,
    names: list[str],
    bounds: list[str],
    neutral: float,
    label: str,
    idle: dict[Hashable, list[str]],
    ax: Panels,
) -> Plot:
    """Draw one panel of contours a stratum, shaded where the interval excludes zero."""
    strata = list(table["stratum"].unique())
    fig, axes = canvas(ax, width=3.3, height=4.1 if len(strata) <= 4 else 3.1, panels=len(strata))
    for panel, (stratum, look) in zip(axes, looks(strata, apart=True).items(), strict=True):
        of_stratum = table[[row_stratum == stratum for row_stratum in table["stratum"]]]
        _draw_surface(panel, of_stratum.pivot(index=names[1], columns=names[0]), bounds, neutral, look.colour)
        x_label, y_label = (f"{name} (does not enter)" if name in idle[stratum] else name for name in names)
        label_axes(panel, x_label, y_label, pretty(stratum))
    key = [
        Line2D([], [], color="black", linewidth=1.8, label="zero effect"),
        Patch(color="0.8", label="shaded: 95 % interval excludes zero"),
        Line2D([], [], marker="o", color="white", markeredgecolor="black", label="no departure"),
    ]
    if not table["admissible"].all():
        key.append(Patch(facecolor="none", hatch="///", label=_RULED_OUT))
    if ax is None:
        n_columns = 4 if len(axes) > 2 else 2
        fig.legend(handles=key, loc="outside lower center", ncols=n_columns, frameon=False, fontsize="small")
        title_figure(fig, label)
    else:
        axes[-1].legend(handles=key, fontsize="x-small")
    return drawn(fig, axes)


def _draw_surface(ax: Axes, grid: pd.DataFrame, bounds: list[str], neutral: float, colour: str) -> None:
    """Draw one stratum's panel, from a table that has one parameter as its index and the other in its columns."""
    coef, low, high, admissible = (grid[column].to_numpy(dtype=float) for column in ("coef", *bounds, "admissible"))
    x = grid["coef"].columns.to_numpy(dtype=float)
    y = grid.index.to_numpy(dtype=float)
    for distance_from_zero in (low, -high):
        if distance_from_zero.max() > 0:
            levels = [0, 2 * distance_from_zero.max()]
            finite = np.maximum(distance_from_zero, -100 * levels[1])
            ax.contourf(x, y, finite, levels=levels, colors=[colour], alpha=0.25)
    if not admissible.all():
        ax.contourf(x, y, admissible, levels=[-1, 0.5], colors="none", hatches=["///"])
    _contours(ax, x, y, coef)
    if x[0] <= neutral <= x[-1] and y[0] <= neutral <= y[-1]:
        ax.plot(neutral, neutral, "o", color="white", markeredgecolor="black", zorder=5)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def _contours(ax: Axes, x: Array, y: Array, coef: Array) -> None:
    low = coef.min()
    high = coef.max()
    if high - low <= 1e-10 * max(abs(low), abs(high)):
        ax.text(0.5, 0.8, f"{low:.3g} throughout", transform=ax.transAxes, ha="center")
        return
    ticks = MaxNLocator(8).tick_values(low, high)
    levels = [tick for tick in ticks if low < tick < high and abs(tick) > 1e-9 * (high - low)]
    lines = ax.contour(x, y, coef, levels=levels, colors=INK, linewidths=0.6, linestyles="solid")
    # Labels go a third of the way along a line, clear of the neutral point, and not where an edge would cut them.
    places = [line[len(line) // 3] for line in chain.from_iterable(lines.allsegs) if len(line)]
    corner = np.array([x[0], y[0]])
    size = np.array([np.ptp(x), np.ptp(y)])
    inside = [tuple(place) for place in places if np.abs((place - corner) / size - 0.5).max() < 0.45]
    ax.clabel(lines, fontsize=8, manual=inside or False)
    if low < 0 < high:
        ax.contour(x, y, coef, levels=[0], colors="black", linewidths=1.8)
