"""What all figures share."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from doubleml_pce._errors import RefusalError

#: matplotlib's ``(fig, ax)``.
Plot: TypeAlias = tuple[Any, Any]

#: From Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#333333"]
#: Markers and dashes tell the strata apart in black and white.
_MARKERS, _DASHES = "os^Dv", ["-", "--", "-.", ":"]
_NAMED = ["compliers", "never_takers", "always_takers", "defiers"]
INK = "#333333"
#: More series than this are not drawn over or beside each other.
MOST_SERIES = 4


class Look(NamedTuple):
    """How one series is drawn."""

    colour: str
    marker: str
    dashes: str


def looks(series: Iterable[Any], apart: bool = False) -> dict[Any, Look]:
    """Give each series its look. The four named strata always have theirs; so have all that are drawn ``apart``."""
    labels = list(dict.fromkeys(series))
    strata = [label[-1] if isinstance(label, tuple) else label for label in labels]
    if set(strata) <= set(_NAMED) and (apart or len(set(strata)) == len(strata)):
        numbers = [_NAMED.index(stratum) for stratum in strata]
    else:
        numbers = [_NAMED.index(u) if u in _NAMED else -1 for u in strata] if apart else list(range(len(labels)))
    return {
        label: Look(_COLOURS[i % len(_COLOURS)], _MARKERS[max(i, 0) % 5], _DASHES[max(i, 0) % 4])
        for label, i in zip(labels, numbers, strict=True)
    }


def pretty(label: Any) -> str:
    """Write a stratum's name as in prose, after that of any comparison, and leave other labels as they are."""
    if isinstance(label, tuple):
        return ": ".join([*map(str, label[:-1]), pretty(label[-1])])
    return label.replace("_", "-") if label in _NAMED else str(label)


def canvas(ax: Any, width: float = 6.0, height: float = 3.8, panels: int = 1) -> tuple[Any, list[Any]]:
    """Return a figure and its axes, new ones unless the user gave some. The size is that of one panel."""
    import matplotlib.pyplot as plt

    if ax is None:
        columns = panels if panels <= 4 else 3 if panels in (5, 6, 9) else 4
        rows = -(-panels // columns)
        size = max(width * columns, 4.8), height * rows
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
        for spare in ax[panels:]:
            spare.remove()
        ax = ax[:panels]
    axes = list(np.ravel(ax))
    if len(axes) != panels:
        raise RefusalError(
            f"This figure has {panels} panel(s), but ax holds {len(axes)}. Pass as many, or choose a stratum."
        )
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


def drawn(fig: Any, axes: list[Any]) -> Plot:
    """Return the figure with its one panel, or with an array of them."""
    return fig, axes[0] if len(axes) == 1 else np.array(axes)


def label_axes(ax: Any, x: Any = None, y: Any = None, title: Any = None) -> None:
    """Label axes with the user's words, which are never read as formulas."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            setter(str(text), parse_math=False)


def label_rows(ax: Any, labels: list[str]) -> None:
    """Name the rows of a dot plot, from the top."""
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def legend(ax: Any, columns: int = 4) -> None:
    """Put the legend above the axes, where it hides nothing."""
    # Matplotlib leaves out a label that begins with an underscore, as a user's may.
    for artist in ax.get_children():
        if (label := str(artist.get_label())).startswith("_") and not label.startswith(("_child", "_nolegend")):
            artist.set_label(f"\N{ZERO WIDTH SPACE}{label}")
    box = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, fontsize="small")
    for text in box.get_texts():
        text.set_parse_math(False)


def reference_line(draw: Any, value: float) -> None:
    """Mark no effect, with ``ax.axhline`` or ``ax.axvline``."""
    draw(value, color="0.6", linewidth=0.8, zorder=0)


def ratio_axis(ax: Any) -> None:
    """Put the horizontal axis on a log scale, labelled with plain numbers."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        MaxNLocator(6) if high / low < 6 else LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,))
    )
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
