"""The pieces from which the report is laid out. They hold plain text, which the template escapes."""

from base64 import b64encode
from dataclasses import dataclass, field
from io import BytesIO
from numbers import Real

import numpy as np
import pandas as pd

from doubleml_pce.plots.style import Plot, pretty


@dataclass(frozen=True)
class Table:
    """The heads of the columns, and each row's labels and cells."""

    heads: list[str]
    rows: list[tuple[list[str], list[str]]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """Write out a DataFrame."""
        index = frame.index.to_frame(index=False)
        heads = [*(str(name or "") for name in frame.index.names), *map(pretty, frame.columns)]
        labels = []
        for _, row in index.iterrows():
            labels.append([pretty(label) if level == "stratum" else str(label) for level, label in row.items()])
        cells = [list(map(number, row)) for row in frame.itertuples(index=False)]
        return cls(heads, list(zip(labels, cells, strict=True)))


@dataclass(frozen=True)
class Figure:
    """A drawing as a data URL."""

    source: str
    description: str

    @classmethod
    def of(cls, plot: Plot, description: str) -> "Figure":
        """Save a figure, and close it."""
        import matplotlib.pyplot as plt

        figure, _ = plot
        buffer = BytesIO()
        with plt.rc_context({"svg.hashsalt": "report", "svg.fonttype": "path"}):
            figure.savefig(buffer, format="svg", metadata={"Date": None})
        plt.close(figure)
        return cls(f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}", description)


@dataclass(frozen=True)
class Items:
    """A list with bullets."""

    items: list[str]


Block = str | Items | Table | Figure


@dataclass(frozen=True)
class Section:
    """A heading and what follows it."""

    heading: str
    blocks: list[Block] = field(default_factory=list)


def number(value: object) -> str:
    """Write a cell, with three significant digits or all whole ones."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    if np.isnan(size):
        return ""
    if np.isinf(size):
        return "-∞" if value < 0 else "∞"
    if size == 0:
        return "0"
    if 100 <= size < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")
