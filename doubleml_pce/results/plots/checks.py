"""Figures for judging the fitted probabilities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.style import (
    INK,
    Panels,
    Plot,
    canvas,
    drawn,
    label_axes,
    label_rows,
    legend,
    looks,
    pretty,
    reference_line,
)

_MOST_ROWS = 30


def plot_overlap(panels: dict[str, dict[str, tuple[Array, Array]]], threshold: float, ax: Panels) -> Plot:
    """Draw, for each labelled probability, its weighted histograms in two groups, and mark where it is clipped."""
    fig, axes = canvas(ax, 6.0 if len(panels) == 1 else 4.6, 3.4, len(panels))
    for panel, (label, groups) in zip(axes, panels.items(), strict=True):
        _histograms(panel, groups, label, threshold)
    return drawn(fig, axes)


def _histograms(ax: Axes, groups: dict[str, tuple[Array, Array]], label: str, threshold: float) -> None:
    styles: list[dict[str, Any]] = [
        {"histtype": "stepfilled", "color": "0.75"},
        {"histtype": "step", "color": "#D55E00", "linewidth": 1.6},
    ]
    for (name, (values, weights)), style in zip(groups.items(), styles, strict=True):
        if len(values):
            ax.hist(values, np.linspace(0, 1, 41).tolist(), weights=weights / weights.sum(), label=name, **style)
    ax.axvline(threshold, color=INK, linestyle=":", linewidth=1, label="clipping threshold")
    ax.axvline(1 - threshold, color=INK, linestyle=":", linewidth=1)
    ax.set_xlim(-0.01, 1.01)
    label_axes(ax, label, "Part of the group")
    legend(ax)


def plot_balance(imbalances: pd.Series, ax: Axes | None) -> Plot:
    """Draw each stratum's largest standardised difference in any comparison, for the worst covariates."""
    largest = imbalances.groupby(["stratum", "covariate"]).max()
    in_order = {"index": imbalances.index.unique("covariate"), "columns": imbalances.index.unique("stratum")}
    wide = largest.unstack("stratum").reindex(**in_order)
    worst = wide.loc[wide.max(axis=1).sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]]
    fig, [ax] = canvas(ax, height=1.4 + 0.24 * len(worst))
    for stratum, look in looks(worst.columns).items():
        ax.plot(worst[stratum], range(len(worst)), look.marker, color=look.colour, markersize=5, label=pretty(stratum))
    label_rows(ax, [str(name) for name in worst.index])
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    reference_line(ax.axvline, 0.1)
    ax.set_xlim(left=0)
    cut = f"\n(the {len(worst)} largest of {len(wide)} covariates)" if len(wide) > len(worst) else ""
    label_axes(ax, x=f"Largest standardised difference between weightings{cut}")
    legend(ax)
    return fig, ax
