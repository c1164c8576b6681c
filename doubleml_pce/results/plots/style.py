"""What all figures share."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from math import ceil
from textwrap import fill
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array

_Label = TypeVar("_Label", bound=Hashable)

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
_SMALL = " (small stratum)"
INK = "#333333"
#: More series than this are not drawn over or beside each other.
MOST_SERIES = 4
#: About how many letters of a label fit into an inch, and how many a row's or a series' name may have on one line.
_LETTERS_AN_INCH = 13
_LONGEST_NAME = 28
_OTHER_NAMES: ContextVar[Mapping[Any, str] | None] = ContextVar("other_names", default=None)


class Look(NamedTuple):
    """How one series is drawn."""

    colour: str
    marker: str
    dashes: str


def looks(series: Iterable[_Label], apart: bool = False) -> dict[_Label, Look]:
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


def pretty(label: Hashable) -> str:
    """Write a stratum's name as in prose, after that of any comparison, and leave other labels as they are."""
    if label in (other_names := _OTHER_NAMES.get() or {}):
        return other_names[label]
    if isinstance(label, tuple):
        return ": ".join([*map(str, label[:-1]), pretty(label[-1])])
    return label.replace("_", "-") if label in _NAMED else str(label)


@contextmanager
def renaming(names: Mapping[Any, str]) -> Iterator[None]:
    """Let :func:`pretty`, and so all figures that are drawn meanwhile, call some strata by other names."""
    token = _OTHER_NAMES.set({**(_OTHER_NAMES.get() or {}), **names})
    try:
        yield
    finally:
        _OTHER_NAMES.reset(token)


def marking_small(strata: Iterable[Hashable]) -> AbstractContextManager[None]:
    """Let all figures that are drawn meanwhile say that some strata are small."""
    return renaming({stratum: f"{pretty(stratum).removesuffix(_SMALL)}{_SMALL}" for stratum in strata})


def canvas(ax: Panels, width: float = 6.0, height: float = 3.8, panels: int = 1) -> tuple[Any, list[Axes]]:
    """Return a figure and its axes, new ones unless the user gave some. The size is that of one panel."""
    if ax is None:
        ax = _new_panels(width, height, panels)
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != panels:
        raise RefusalError(
            f"This figure has {panels} panel(s), but ax holds {len(axes)}. Pass as many, or choose a stratum.",
            "bad_argument",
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


def stacked_panels(width: float, heights: list[float], margin: float) -> Array:
    """Lay out a new figure of panels below each other. Each has its height, and the ``margin`` for its labels."""
    import matplotlib.pyplot as plt

    size = (width, sum(heights) + margin * len(heights))
    layout = ConstrainedLayoutEngine(h_pad=0.12, w_pad=0.1, hspace=0)
    _, grid = plt.subplots(len(heights), figsize=size, height_ratios=heights, layout=layout, squeeze=False)
    return grid.ravel()


def drawn(fig: Any, axes: list[Axes]) -> Plot:
    """Return the figure with its one panel, or with an array of them."""
    return fig, axes[0] if len(axes) == 1 else np.array(axes)


def label_axes(ax: Axes, x: object = None, y: object = None, title: object = None) -> None:
    """Label axes with the user's words, which are never read as formulas. Long lines are broken."""
    width, height = _inches(ax)
    # The names of the rows take room from the horizontal label, which is centred under the panel.
    width -= max((len(line) for line in _row_lines(ax)), default=0) / _LETTERS_AN_INCH
    for setter, text, inches in ((ax.set_xlabel, x, width), (ax.set_ylabel, y, height), (ax.set_title, title, width)):
        if text is not None:
            setter(wrapped(text, inches), parse_math=False)


def _inches(ax: Axes) -> tuple[float, float]:
    """Return the width and the height that a panel has for itself and its labels."""
    figure = cast(Figure, ax.figure)
    width, height = np.divide(figure.bbox.size, figure.dpi)
    place = ax.get_subplotspec()
    n_rows, n_columns = (1, 1) if place is None else place.get_gridspec().get_geometry()
    return 0.9 * width / n_columns, 0.85 * height / n_rows


def _row_lines(ax: Axes) -> list[str]:
    """Return the lines of the names that :func:`label_rows` has given."""
    if not ax.yaxis_inverted():
        return []
    return "\n".join(label.get_text() for label in ax.get_yticklabels()).splitlines()


def wrapped(text: object, inches: float = _LONGEST_NAME / _LETTERS_AN_INCH) -> str:
    """Break the lines of a label that are longer than there is room for."""
    letters = max(round(inches * _LETTERS_AN_INCH), 16)
    lines = str(text).split("\n")
    return "\n".join(fill(line, letters, break_on_hyphens=False) if len(line) > letters else line for line in lines)


def title_figure(fig: Any, title: str) -> None:
    """Put a title above all panels."""
    fig.suptitle(wrapped(title, 0.95 * fig.get_figwidth()), parse_math=False, fontsize="medium")


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the rows of a dot plot, from the top."""
    ax.set_yticks(range(len(labels)), list(map(wrapped, labels)), parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def legend(ax: Axes, columns: int = 4) -> None:
    """Put the legend above the axes, where it hides nothing, in as many of the ``columns`` as there is room for."""
    # Matplotlib leaves out a label that begins with an underscore, as a user's may.
    for artist in ax.get_children():
        if (label := str(artist.get_label())).startswith("_") and not label.startswith(("_child", "_nolegend")):
            artist.set_label(f"\N{ZERO WIDTH SPACE}{label}")
    handles, labels = ax.get_legend_handles_labels()
    width = _inches(ax)[0] - max(map(len, _row_lines(ax)), default=6) / _LETTERS_AN_INCH
    labels = [wrapped(label, width - 0.5) for label in labels]
    while columns > 1 and _legend_width(labels, columns) > width:
        columns -= 1
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.2}
    box = ax.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style)
    for text in box.get_texts():
        text.set_parse_math(False)


def _legend_width(labels: list[str], n_columns: int) -> float:
    """Return about how many inches a legend takes. Each column has a sample of the series beside its small print."""
    columns = np.array_split([len(label) for label in labels], n_columns)
    return sum(0.45 + 0.8 * column.max() / _LETTERS_AN_INCH for column in columns if len(column))


def padded_range(values: Array) -> Array:
    """Return the ends of an axis that shows the finite ones among some values, with a margin."""
    finite = values[np.isfinite(values)]
    margin = 0.15 * (np.ptp(finite) or np.abs(finite).max() or 1.0)
    return np.array([finite.min() - margin, finite.max() + margin])


def reference_line(draw: Callable[..., object], value: float) -> None:
    """Mark no effect, with ``ax.axhline`` or ``ax.axvline``."""
    draw(value, color="0.6", linewidth=0.8, zorder=0)


def ratio_axis(ax: Axes) -> None:
    """Put the horizontal axis on a log scale, labelled with plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 6:
        # These steps put a tick at 1.
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 500:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
