"""What all figures share."""

from collections.abc import Callable, Iterable, Sequence
from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array

#: matplotlib's ``(fig, ax)``.
Plot: TypeAlias = tuple[Any, Any]
#: Where a user wants a figure drawn: one panel, several, or None for a new figure.
Panels: TypeAlias = Axes | Sequence[Axes] | Array | None

#: From Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#333333"]
#: Markers and dashes tell the strata apart in black and white.
_MARKERS = "os^Dv"
_DASHES = ["-", "--", "-.", ":"]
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
    are_named_and_distinct = set(strata) <= set(_NAMED) and len(set(strata)) == len(strata)
    if apart or are_named_and_distinct:
        return {label: _look_of_stratum(stratum) for label, stratum in zip(labels, strata, strict=True)}
    return {label: _look(number) for number, label in enumerate(labels)}


def _look(number: int) -> Look:
    return Look(_COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)], _DASHES[number % len(_DASHES)])


def _look_of_stratum(stratum: object) -> Look:
    if stratum in _NAMED:
        return _look(_NAMED.index(str(stratum)))
    return Look(INK, _MARKERS[0], _DASHES[0])


def pretty(label: Any) -> str:
    """Write a stratum's name as in prose, after that of any comparison, and leave other labels as they are."""
    if isinstance(label, tuple):
        return ": ".join([*map(str, label[:-1]), pretty(label[-1])])
    return label.replace("_", "-") if label in _NAMED else str(label)


def canvas(ax: Panels, width: float = 6.0, height: float = 3.8, panels: int = 1) -> tuple[Any, list[Axes]]:
    """Return a figure and its axes, new ones unless the user gave some. The size is that of one panel."""
    if ax is None:
        ax = _new_panels(width, height, panels)
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != panels:
        raise RefusalError(
            f"This figure has {panels} panel(s), but ax holds {len(axes)}. Pass as many, or choose a stratum."
        )
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


def _new_panels(width: float, height: float, n_panels: int) -> Array:
    """Lay out a new figure, in rows of at most four panels."""
    # pyplot chooses a backend, so it is imported only when something is drawn.
    import matplotlib.pyplot as plt

    n_columns = 3 if n_panels in (5, 6, 9) else min(n_panels, 4)
    n_rows = ceil(n_panels / n_columns)
    size = (max(width * n_columns, 4.8), height * n_rows)
    _, grid = plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)
    panels = grid.ravel()
    for spare in panels[n_panels:]:
        spare.remove()
    return panels[:n_panels]


def drawn(fig: Any, axes: list[Axes]) -> Plot:
    """Return the figure with its one panel, or with an array of them."""
    return fig, axes[0] if len(axes) == 1 else np.array(axes)


def label_axes(ax: Axes, x: object = None, y: object = None, title: object = None) -> None:
    """Label axes with the user's words, which are never read as formulas."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            setter(str(text), parse_math=False)


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the rows of a dot plot, from the top."""
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def legend(ax: Axes, columns: int = 4) -> None:
    """Put the legend above the axes, where it hides nothing."""
    # Matplotlib leaves out a label that begins with an underscore, as a user's may.
    for artist in ax.get_children():
        if (label := str(artist.get_label())).startswith("_") and not label.startswith(("_child", "_nolegend")):
            artist.set_label(f"\N{ZERO WIDTH SPACE}{label}")
    box = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, fontsize="small")
    for text in box.get_texts():
        text.set_parse_math(False)


def reference_line(draw: Callable[..., object], value: float) -> None:
    """Mark no effect, with ``ax.axhline`` or ``ax.axvline``."""
    draw(value, color="0.6", linewidth=0.8, zorder=0)


def ratio_axis(ax: Axes) -> None:
    """Put the horizontal axis on a log scale, labelled with plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 6:
        ax.xaxis.set_major_locator(MaxNLocator(6))
    elif high / low < 500:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
