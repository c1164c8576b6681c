"""Power curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.style import Look, Panels, Plot, canvas, drawn, label_axes, legend, looks, pretty

_AXES = {"n": "People in the study", "effect": "Effect"}
_POINTS = 200
#: A panel has at most so many curves, which are spread over the listed values.
_MOST_CURVES = 6


def plot_power(plan: pd.DataFrame, power_of: Callable[[Array], Array], level: float, ax: Panels) -> Plot:
    """Draw the curves through a plan's rows. ``power_of`` takes an effect in standard errors."""
    strata = plan.index.droplevel(-1) if plan.index.names[-1] in plan.columns else plan.index
    rows = plan.reset_index(drop=True)
    codes, labels = strata.to_flat_index().factorize()
    by_stratum = {label: rows[codes == code] for code, label in enumerate(labels)}
    # The horizontal axis is the one that leaves fewer curves.
    n_curves = {name: max(own[name].nunique() for own in by_stratum.values()) for name in _AXES}
    fixed, varied = ("effect", "n") if n_curves["effect"] <= n_curves["n"] else ("n", "effect")
    low, high = min(rows[varied].min(), 0), max(rows[varied].max(), 0)
    x = np.linspace(1.25 * low, 1.25 * high, _POINTS)

    def draw(panel: Axes, own: pd.DataFrame, look: Look, label: str) -> None:
        first = own.iloc[0]
        values: dict[str, Any] = {fixed: first[fixed], varied: x}
        errors_from_zero = values["effect"] / first["std err"] * np.sqrt(values["n"] / first["n"])
        panel.plot(x, power_of(errors_from_zero), color=look.colour, linestyle=look.dashes, label=label)
        panel.plot(own[varied], own["power"], look.marker, color=look.colour, markersize=4, clip_on=False)

    apart = n_curves[fixed] > 1
    fig, axes = canvas(ax, 3.4, 3.6, len(by_stratum)) if apart else canvas(ax)
    for position, (stratum, look) in enumerate(looks(by_stratum).items()):
        own = by_stratum[stratum]
        if not apart:
            draw(axes[0], own, look, f"{pretty(stratum)}, {_named(fixed, own[fixed].iloc[0])}")
            continue
        distinct = own[fixed].unique()
        shown = distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_CURVES).round().astype(int))]
        for value, look_of_value in looks(shown).items():
            draw(axes[position], own[own[fixed] == value], look_of_value, _named(fixed, value))
    for panel, stratum in zip(axes, by_stratum, strict=False):
        x_label = f"{_AXES[varied]}\n({pretty(stratum)})" if apart else _AXES[varied]
        label_axes(panel, x_label, f"Power at the {100 * (1 - level):g} % level")
        panel.set_ylim(0, 1.01)
        panel.margins(x=0)
        panel.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
        panel.xaxis.set_major_locator(MaxNLocator(4 if apart else 6, integer=varied == "n", steps=[1, 2, 5, 10]))
        panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}" if varied == "n" else "{x:g}"))
        panel.grid(axis="y", color="0.9")
        legend(panel, 2)
    return drawn(fig, axes)


def _named(name: str, value: float) -> str:
    return f"{value:,.0f} people" if name == "n" else f"effect {value:.3g}"
