"""What all figures share."""

from typing import Any, TypeAlias

#: matplotlib's ``(fig, ax)``.
Plot: TypeAlias = tuple[Any, Any]

#: From Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = {"compliers": "#0072B2", "never_takers": "#E69F00", "always_takers": "#009E73", "defiers": "#CC79A7"}
#: Markers and dashes tell the strata apart in black and white.
MARKERS = {"compliers": "o", "never_takers": "s", "always_takers": "^", "defiers": "D"}
DASHES = {"compliers": "-", "never_takers": "--", "always_takers": "-.", "defiers": ":"}
INK = "#333333"


def pretty(label: Any) -> str:
    """Write a stratum's name as in prose, and leave other labels as they are."""
    return label.replace("_", "-") if label in COLOURS else str(label)


def canvas(ax: Any, width: float = 6.0, height: float = 3.8, panels: int = 1) -> tuple[Any, list[Any]]:
    """Return a figure and its axes, new ones unless the user gave some."""
    import matplotlib.pyplot as plt
    import numpy as np

    if ax is None:
        ax = plt.subplots(1, panels, figsize=(width, height), layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != panels:
        raise ValueError(
            f"This figure has {panels} panel(s), but ax holds {len(axes)}. Pass as many, or choose a stratum."
        )
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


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
