"""Effects over a grid of departures from an assumption."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.plots.estimates import plot_curves
from doubleml_pce.plots.style import INK, Plot, canvas, drawn, label_axes, legend, looks, pretty, ratio_axis

_RULED_OUT = "ruled out by the data"


def plot_one_parameter(
    table: pd.DataFrame, name: str, bounds: list[str], label: str, log: bool, idle: dict[Any, list[str]], ax: Any
) -> Plot:
    """Draw curves with bands. The range of the axis follows the admissible values.

    ``idle`` holds, for each stratum, the parameters that do not enter its effect.
    """
    parameter = name
    if np.isinf(table[name]).any():
        # No axis reaches infinity, so the reciprocal is drawn, which in turn has no place for 0.
        table = table[table[name] > 0]
        table, name = table.assign(**{f"1 / {name}": 1 / table[name]}), f"1 / {name}"
    strata = pd.Index(list(table["stratum"]), tupleize_cols=False)
    fig, ax = plot_curves(
        strata, table[name].to_numpy(), table["coef"].to_numpy(), table[bounds].to_numpy(), name, label, ax
    )
    panels = (
        {(stratum,): panel for stratum, panel in zip(strata.unique(), ax, strict=True)}
        if np.ndim(ax)
        else {tuple(strata.unique()): ax}
    )
    for shown, panel in panels.items():
        flat = [pretty(stratum) for stratum in shown if idle[stratum]]
        whose = f" the effect for {', '.join(flat)}" * (len(panels) == 1)
        panel.set_xlabel(name + f"\n({parameter} does not enter{whose})" * bool(flat), parse_math=False)
        _hatch(panel, table[strata.isin(shown)], name, bounds, len(panels) == 1)
        if log:
            ratio_axis(panel)
    return fig, ax


def _hatch(ax: Any, table: pd.DataFrame, name: str, bounds: list[str], keyed: bool) -> None:
    admissible = table.groupby(name)["admissible"].all()
    if admissible.all():
        return
    values, out = admissible.index.to_numpy(), ~admissible.to_numpy(dtype=bool)
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    shade = {"facecolor": "none", "edgecolor": "0.7", "hatch": "///", "linewidth": 0, "label": _RULED_OUT}
    ax.fill_between(
        np.repeat(edges, 2)[1:-1], 0, 1, where=np.repeat(out, 2), transform=ax.get_xaxis_transform(), **shade
    )
    if keyed:
        legend(ax, columns=3)
    if admissible.any():
        shown = np.append(table.loc[table["admissible"], bounds].to_numpy(), 0)
        ax.set_ylim(shown.min() - 0.15 * np.ptp(shown), shown.max() + 0.15 * np.ptp(shown))


def plot_two_parameters(
    table: pd.DataFrame,
    names: list[str],
    bounds: list[str],
    neutral: float,
    label: str,
    idle: dict[Any, list[str]],
    ax: Any,
) -> Plot:
    """Draw one panel of contours a stratum, shaded where the interval excludes zero."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    strata, own_figure = list(table["stratum"].unique()), ax is None
    fig, axes = canvas(ax, width=3.3, height=4.1 if len(strata) <= 4 else 3.1, panels=len(strata))
    for panel, (stratum, look) in zip(axes, looks(strata, apart=True).items(), strict=True):
        grid = table[[own == stratum for own in table["stratum"]]].pivot(index=names[1], columns=names[0])
        coef, low, high, admissible = (grid[column].to_numpy(dtype=float) for column in ("coef", *bounds, "admissible"))
        x, y = grid["coef"].columns.to_numpy(dtype=float), grid.index.to_numpy(dtype=float)
        for margin in (low, -high):
            if margin.max() > 0:
                panel.contourf(x, y, margin, levels=[0, 2 * margin.max()], colors=[look.colour], alpha=0.25)
        if not admissible.all():
            panel.contourf(x, y, admissible, levels=[-1, 0.5], colors="none", hatches=["///"])
        _contours(panel, x, y, coef)
        if x[0] <= neutral <= x[-1] and y[0] <= neutral <= y[-1]:
            panel.plot(neutral, neutral, "o", color="white", markeredgecolor="black", zorder=5)
        panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        x_label, y_label = (f"{name} (does not enter)" if name in idle[stratum] else name for name in names)
        label_axes(panel, x_label, y_label, pretty(stratum))
    key = [
        Line2D([], [], color="black", linewidth=1.8, label="zero effect"),
        Patch(color="0.8", label="shaded: 95 % interval excludes zero"),
        Line2D([], [], marker="o", color="white", markeredgecolor="black", label="no departure"),
        *[Patch(facecolor="none", hatch="///", label=_RULED_OUT)] * (not table["admissible"].all()),
    ]
    if own_figure:
        fig.legend(
            handles=key, loc="outside lower center", ncols=4 if len(axes) > 2 else 2, frameon=False, fontsize="small"
        )
        fig.suptitle(label, parse_math=False, fontsize="medium")
    else:
        axes[-1].legend(handles=key, fontsize="x-small")
    return drawn(fig, axes)


def _contours(ax: Any, x: Any, y: Any, coef: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    low, high = coef.min(), coef.max()
    if high - low <= 1e-10 * max(abs(low), abs(high)):
        ax.text(0.5, 0.8, f"{low:.3g} throughout", transform=ax.transAxes, ha="center")
        return
    levels = [v for v in MaxNLocator(8).tick_values(low, high) if low < v < high and abs(v) > 1e-9 * (high - low)]
    lines = ax.contour(x, y, coef, levels=levels, colors=INK, linewidths=0.6, linestyles="solid")
    # Labels go a third of the way along a line, clear of the neutral point, and not where an edge would cut them.
    places = [line[len(line) // 3] for pieces in lines.allsegs for line in pieces if len(line)]
    corner, size = np.array([x[0], y[0]]), np.array([np.ptp(x), np.ptp(y)])
    inside = [tuple(place) for place in places if np.abs((place - corner) / size - 0.5).max() < 0.45]
    ax.clabel(lines, fontsize=8, manual=inside or False)
    if low < 0 < high:
        ax.contour(x, y, coef, levels=[0], colors="black", linewidths=1.8)
