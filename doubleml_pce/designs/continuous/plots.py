"""Figures for a continuous S: the effect along its change, and the ranks in its fitted law."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.style import Panels, Plot, canvas, drawn, label_axes, legend, looks, reference_line


class Curve(NamedTuple):
    """Effects along the change in S."""

    changes: Array
    coef: Array
    bounds: Array
    #: Whether the effect at no change is estimated apart from the others.
    has_zero: bool


def plot_changes(curves: dict[str, Curve], x_label: str, y_label: str, ax: Panels) -> Plot:
    """Draw each curve with its band. A separate estimate at zero is a dot with an interval."""
    fig, [panel] = canvas(ax)
    for name, look in looks(curves).items():
        changes, coef, bounds, has_zero = curves[name]
        order = np.argsort(changes)
        is_apart = (changes[order] == 0) & has_zero
        line = order[~is_apart]
        dots = order[is_apart]
        if len(line) == 1:
            dots = order
        panel.fill_between(changes[line], *bounds[line].T, color=look.colour, alpha=0.15, linewidth=0)
        panel.plot(changes[line], coef[line], color=look.colour, linestyle=look.dashes, label=name)
        panel.vlines(changes[dots], *bounds[dots].T, color=look.colour, linewidth=1.6)
        panel.plot(changes[dots], coef[dots], look.marker, color=look.colour, markersize=5.5)
    reference_line(panel.axhline, 0)
    label_axes(panel, x_label, y_label)
    if any(curves):
        legend(panel)
    return fig, panel


def plot_rank_histograms(panels: dict[str, dict[str, Array]], x_label: str, ax: Panels) -> Plot:
    """Draw histograms of ranks as densities, which are 1 throughout if the ranks are uniform."""
    fig, axes = canvas(ax, width=3.2, height=3.1, panels=len(panels))
    histograms = chain.from_iterable(bands.values() for bands in panels.values())
    top = max(histogram.max() * len(histogram) for histogram in histograms)
    for panel, (title, bands) in zip(axes, panels.items(), strict=True):
        for name, look in looks(bands).items():
            histogram = bands[name]
            middles = (np.arange(len(histogram)) + 0.5) / len(histogram)
            density = histogram * len(histogram)
            panel.plot(middles, density, look.marker + look.dashes, color=look.colour, markersize=4, label=name)
        reference_line(panel.axhline, 1)
        panel.set(xlim=(0, 1), ylim=(0, max(2, 1.3 * top)))
        label_axes(panel, x_label, "Density" if panel is axes[0] else None, title)
        panel.legend(ncols=3, frameon=False, fontsize="small", loc="upper center", columnspacing=0.8)
    return drawn(fig, axes)
