"""The forest plot of a trial: effects by subgroup, with their numbers in columns beside them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.results.plots.estimates import Points, axis_limits, dots
from doubleml_pce.results.plots.style import (
    INK,
    Look,
    Panels,
    Plot,
    canvas,
    drawn,
    looks,
    pretty,
    ratio_axis,
    reference_line,
    stacked_panels,
    wrapped,
)

#: More lines than this fit no page, and take long to draw.
_MOST_GROUPS = 300
#: Sizes of text and of the gaps between columns, in points.
_FONT = 9
_GAP = 14
#: Sizes in inches: of a line, of a panel's heading and axis, of the part with the intervals, and of a row's name.
_LINE = 0.23
_MARGINS = 1.15
_INTERVALS = 3.2
_NAMES = 2.8
#: A further line of a long name makes its row taller by this part.
_FURTHER_LINE = 0.62
#: Columns are measured in bold, so this is at least as wide as any of their texts.
_BOLD = FontProperties(size=_FONT, weight="bold")
_INDENT = "    "
_SMALL = "\N{DAGGER}"


class Forest(NamedTuple):
    """One stratum's panel. All but the last two fields have an entry for each group."""

    factors: pd.Index
    groups: pd.Index
    points: Points
    row_counts: Array
    #: The p-value for equal effects in the group's factor, or NaN if there is no test.
    pvalues: Array
    overall: Points
    total: int


class _Line(NamedTuple):
    """The texts of one line of a panel."""

    name: str
    rows: str = ""
    estimate: str = ""
    test: str = ""
    is_heading: bool = False


def plot_forest(forests: Mapping[Hashable, Forest], title: str, interval: str, ax: Panels, log: bool) -> Plot:
    """Draw the panels below each other. ``interval`` says what kind of intervals they have."""
    n_groups = sum(len(forest.groups) for forest in forests.values())
    if n_groups > _MOST_GROUPS:
        raise RefusalError(
            f"The forest plot would have {n_groups:,} groups, but the limit is {_MOST_GROUPS}. Select a stratum or "
            "some factors first, with result[...].",
            "over_limit",
        )
    lines = {key: _lines(forest, log) for key, forest in forests.items()}
    headers = {
        key: _Line(wrapped(pretty(key), _NAMES), "Rows", f"Estimate\n({interval})", "P for equal\neffects")
        for key in forests
    }
    all_lines = [*headers.values(), *(line for own in lines.values() for line in own)]
    widths = [max(map(_width, column)) for column in list(zip(*all_lines, strict=True))[:4]]
    if ax is None:
        heights = [_LINE * _heights(own).sum() for own in lines.values()]
        ax = stacked_panels(_INTERVALS + (sum(widths) + 5 * _GAP) / 72, heights, _MARGINS)
    fig, axes = canvas(ax, panels=len(forests))

    look = looks(forests, apart=True)
    for panel, (key, forest) in zip(axes, forests.items(), strict=True):
        heights_of_lines = _heights(lines[key])
        places = heights_of_lines.cumsum() - heights_of_lines / 2
        is_group = np.array([not line.is_heading for line in lines[key]])
        _draw_intervals(panel, forest, places[0], places[is_group], look[key], log)
        panel.set_ylim(heights_of_lines.sum(), 0)
        _write_columns(panel, headers[key], lines[key], places, widths)
        label = wrapped(title, 1.5 * _INTERVALS)
        if forest.points.is_small.any():
            label += f"\n{_SMALL} small stratum"
        panel.set_xlabel(label, fontsize=_FONT, parse_math=False)
    return drawn(fig, axes)


def _lines(forest: Forest, log: bool) -> list[_Line]:
    """Return the line of the overall effect, and then each factor's heading followed by its groups."""
    decimals = _decimals(forest.points, log)
    [overall] = _printed(forest.overall, decimals)
    lines = [_Line("Overall", f"{forest.total:,}", overall, is_heading=True)]
    for position, estimate in enumerate(_printed(forest.points, decimals)):
        factor = forest.factors[position]
        if position == 0 or factor != forest.factors[position - 1]:
            lines.append(_Line(wrapped(factor, _NAMES), test=_printed_p(forest.pvalues[position]), is_heading=True))
        name = "\n".join(_INDENT + line for line in wrapped(forest.groups[position], _NAMES).split("\n"))
        lines.append(_Line(name, f"{forest.row_counts[position]:,}", estimate))
    return lines


def _decimals(points: Points, log: bool) -> int:
    """Return how many decimals show two digits of the shortest interval's reach. A ratio gets at least two."""
    widths = np.ptp(np.asarray(points.bounds), axis=1)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    if not len(widths):
        return 2
    return max(1 - int(np.floor(np.log10(widths.min() / 2))), 2 if log else 0)


def _printed(points: Points, decimals: int) -> list[str]:
    """Write each estimate with its interval."""
    texts = []
    for coef, bounds, is_small in zip(points.coef, np.asarray(points.bounds), points.is_small, strict=True):
        estimate, low, high = (_number(value, decimals) for value in (coef, *bounds))
        texts.append(f"{estimate} ({low} to {high}){_SMALL if is_small else ''}")
    return texts


def _number(value: float, decimals: int) -> str:
    is_plain = decimals <= 6 and abs(value) < 1e9
    # Adding zero turns -0 into 0.
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}" if is_plain else f"{value:.3g}"
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")


def _printed_p(pvalue: float) -> str:
    if np.isnan(pvalue):
        return ""
    if pvalue < 0.001:
        return "<0.001"
    return f"{pvalue:.3f}" if pvalue < 0.1 else f"{pvalue:.2f}"


def _heights(lines: list[_Line]) -> Array:
    return np.array([1 + _FURTHER_LINE * line.name.count("\n") for line in lines])


def _width(text: str) -> float:
    """Return about how many points a text is wide."""
    return max(text_to_path.get_text_width_height_descent(line, _BOLD, False)[0] for line in text.split("\n"))


def _draw_intervals(ax: Axes, forest: Forest, top: float, places: Array, look: Look, log: bool) -> None:
    """Draw the groups as dots, and the overall effect as a diamond with a line down from it."""
    if log:
        ax.set_xscale("log")
    both = Points(*(np.r_[first, rest] for first, rest in zip(forest.overall, forest.points, strict=True)))
    limits = axis_limits(both, log)
    dots(ax, look._replace(marker="s"), places, forest.points, limits)
    dots(ax, look._replace(colour=INK, marker="D"), np.array([top]), forest.overall, limits)
    ax.axvline(forest.overall.coef[0], color=INK, linewidth=0.8, linestyle=":", zorder=0)
    reference_line(ax.axvline, 1 if log else 0)
    if log:
        ratio_axis(ax)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="x", labelsize=_FONT)


def _write_columns(ax: Axes, header: _Line, lines: list[_Line], places: Array, widths: list[float]) -> None:
    """Write the names and the rows to the left of a panel, and the estimates and the tests to its right."""
    name, rows, estimate, test = widths
    style: dict[str, Any] = {"fontsize": _FONT, "parse_math": False}
    ax.set_yticks(places, [line.name for line in lines], ha="left", va="center", **style)
    ax.tick_params(axis="y", length=0, pad=name + rows + 2 * _GAP)
    for label, line in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if line.is_heading else "normal")

    beside: dict[str, Any] = style | {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}

    def write(text: str, side: int, offset: float, place: float, **further: Any) -> None:
        if text:
            ax.annotate(text, (side, place), (offset, 0), annotation_clip=False, **beside, **further)

    # Each column of numbers is given by its side of the panel, and by where its right edge lies from there.
    edges = [(0, -_GAP), (1, _GAP + estimate), (1, 2 * _GAP + estimate + test)]
    write(header.name, 0, -name - rows - 2 * _GAP, 0, ha="left", va="bottom", fontweight="bold", fontstyle="italic")
    for column, (side, offset) in enumerate(edges, start=1):
        write(str(header[column]), side, offset, 0, ha="right", va="bottom", fontweight="bold")
        for line, place in zip(lines, places, strict=True):
            write(str(line[column]), side, offset, place, ha="right", va="center")
