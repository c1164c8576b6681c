"""Bounds beside the point estimates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.style import (
    INK,
    Plot,
    canvas,
    label_axes,
    label_rows,
    legend,
    looks,
    pretty,
    reference_line,
)


def plot_bounds(
    index: pd.Index, ranges: Array, intervals: Array, coef: Array, label: str, level: float, ax: Axes | None
) -> Plot:
    """Draw one row a stratum: a bar for the range, a line for the interval, and a dot for the estimate."""
    fig, [ax] = canvas(ax, width=6.6, height=1.6 + 0.45 * len(index))
    for row, (colour, _, _) in enumerate(looks(index, apart=True).values()):
        if np.isfinite(ranges[row]).all():
            ax.hlines(row, *ranges[row], color=colour, linewidth=9, alpha=0.55)
        if np.isfinite(intervals[row]).all():
            ax.hlines(row, *intervals[row], color=colour, linewidth=1.4)
        else:
            ax.axhline(row, color=colour, linewidth=1.4)
            ax.text(0.99, row - 0.12, "unbounded", transform=ax.get_yaxis_transform(), ha="right", fontsize="small")
    ax.plot([], [], color="0.6", linewidth=8, solid_capstyle="butt", label="bounds")
    ax.plot([], [], color=INK, linewidth=1.4, label=f"{100 * level:g} % interval for the effect")
    ax.plot(coef, range(len(index)), "o", color="white", markeredgecolor="black", label="the fit's estimate")
    label_rows(ax, [pretty(name) for name in index])
    label_axes(ax, x=label)
    reference_line(ax.axvline, 0)
    legend(ax)
    return fig, ax
