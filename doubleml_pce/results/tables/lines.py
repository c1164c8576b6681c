"""The lines of a table, as every format writes them."""

import re
from typing import NamedTuple

import pandas as pd


class Line(NamedTuple):
    """A row of cells that begins with its name, or a heading with blank cells after it."""

    cells: list[str]
    is_heading: bool = False
    is_indented: bool = False


def plain(text: object) -> str:
    """Return text on one line, without the control characters that Word refuses."""
    return re.sub(r"[\x00-\x20\x7f]+", " ", str(text)).strip()


def lines_of(cells: pd.DataFrame) -> list[Line]:
    """Return the rows. Where the index has two levels, the first becomes a heading above its rows."""
    lines = []
    above = ""
    for label, *values in cells.itertuples(name=None):
        heading, name = label if cells.index.nlevels > 1 else ("", label)
        if heading and heading != above:
            lines.append(Line([plain(heading), *[""] * len(values)], is_heading=True))
        lines.append(Line(list(map(plain, [name, *values])), is_indented=bool(heading)))
        above = heading
    return lines


def cell_widths(lines: list[Line]) -> list[int]:
    """Return the most letters in each column, without the headings. An indent counts as two."""
    rows = [["  " * line.is_indented + line.cells[0], *line.cells[1:]] for line in lines if not line.is_heading]
    return [max(map(len, column)) for column in zip(*rows, strict=True)]
