"""Figures for judging the fitted probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.plots.style import (
    COLOURS,
    INK,
    MARKERS,
    Plot,
    canvas,
    label_axes,
    label_rows,
    legend,
    pretty,
    reference_line,
)

_MOST_ROWS = 30


def plot_overlap(groups: dict[str, tuple[Array, Array]], label: str, threshold: float, ax: Any) -> Plot:
    """Draw the weighted histograms of a probability in two groups, and mark where it is clipped."""
    fig, [ax] = canvas(ax, height=3.4)
    looks: list[dict[str, Any]] = [
        {"histtype": "stepfilled", "color": "0.75"},
        {"histtype": "step", "color": "#D55E00", "linewidth": 1.6},
    ]
    for (name, (values, weights)), look in zip(groups.items(), looks, strict=True):
        if len(values):
            ax.hist(values, np.linspace(0, 1, 41), weights=weights / weights.sum(), label=name, **look)
    ax.axvline(threshold, color=INK, linestyle=":", linewidth=1, label="clipping threshold")
    ax.axvline(1 - threshold, color=INK, linestyle=":", linewidth=1)
    ax.set_xlim(-0.01, 1.01)
    label_axes(ax, label, "Part of the group")
    legend(ax)
    return fig, ax


def plot_balance(gaps: pd.Series, ax: Any) -> Plot:
    """Draw each stratum's largest standardised difference, for the covariates where it is greatest."""
    wide = gaps.unstack("stratum", sort=False)
    worst = wide.loc[wide.max(axis=1).sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]]
    fig, [ax] = canvas(ax, height=1.4 + 0.24 * len(worst))
    for stratum in map(str, worst.columns):
        ax.plot(
            worst[stratum],
            range(len(worst)),
            MARKERS[stratum],
            color=COLOURS[stratum],
            markersize=5,
            label=pretty(stratum),
        )
    label_rows(ax, [str(name) for name in worst.index])
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    reference_line(ax.axvline, 0.1)
    ax.set_xlim(left=0)
    cut = f"\n(the {len(worst)} largest of {len(wide)} covariates)" if len(wide) > len(worst) else ""
    label_axes(ax, x=f"Largest standardised difference between weightings{cut}")
    legend(ax)
    return fig, ax
