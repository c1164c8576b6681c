"""The pieces from which the report is laid out. They hold plain text, which the template escapes."""

from base64 import b64encode
from dataclasses import dataclass, field
from io import BytesIO
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from doubleml_pce.core.types import StratumLabel
from doubleml_pce.results.doubts import strata_of
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import COMPARISON
from doubleml_pce.results.plots.style import Plot, pretty

#: On a narrow screen a figure shrinks to this many pixels an inch, and then scrolls. Its text stays legible.
_LEAST_PIXELS_AN_INCH = 54


@dataclass(frozen=True)
class Table:
    """The heads of the columns, and each row's labels and cells."""

    heads: list[str]
    rows: list[tuple[list[str], list[str]]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """Write out a DataFrame. A comparison is part of its stratum's name."""
        labels = frame.index.to_frame(index=False).astype(str)
        if "stratum" in labels:
            labels["stratum"] = list(map(pretty, strata_of(frame.index)))
            labels = labels.drop(columns=COMPARISON, errors="ignore")
        heads = list(map(str, [*labels.columns, *frame.columns]))
        cells = [list(map(number, row)) for row in frame.itertuples(index=False)]
        return cls(heads, list(zip(labels.to_numpy().tolist(), cells, strict=True)))


@dataclass(frozen=True)
class Figure:
    """A drawing as a data URL."""

    source: str
    description: str
    least_width: int

    @classmethod
    def of(cls, plot: Plot, description: str) -> "Figure":
        """Save a figure, and close it. Its text stays text, so that the browser finds a font for any script."""
        import matplotlib.pyplot as plt

        figure, _ = plot
        buffer = BytesIO()
        try:
            with plt.rc_context({"svg.hashsalt": "report", "svg.fonttype": "none"}):
                figure.savefig(buffer, format="svg", metadata={"Date": None})
        finally:
            plt.close(figure)
        source = f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}"
        return cls(source, description, round(_LEAST_PIXELS_AN_INCH * figure.get_figwidth()))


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


@dataclass(frozen=True)
class Verdict:
    """The outcome of one check, for the list on the first screen."""

    status: Literal["passed", "caution", "not checked"]
    finding: str


@dataclass(frozen=True)
class Threat:
    """How large a failure of one assumption would overturn a stratum's finding, for the first screen."""

    stratum: StratumLabel
    text: str


#: What the function behind a section yields: its blocks, and what it has to say on the first screen.
Part = Block | Verdict | Threat


def interval(low: float, high: float) -> str:
    """Write the two ends of an interval as one cell."""
    return f"{number(low)} to {number(high)}"


def estimates_table(estimates: Estimates, name: str) -> pd.DataFrame:
    """Return estimates in a column of that ``name``, with their intervals, errors and any degrees of freedom."""
    intervals = [interval(low, high) for low, high in estimates.confint().to_numpy()]
    columns = {name: estimates.coef, "95 % interval": intervals, "std err": estimates.se}
    table = pd.DataFrame(columns, index=estimates.index)
    return table.assign(df=estimates.df) if np.isfinite(estimates.df).any() else table


def p_value(p: float) -> str:
    """Write a p-value."""
    return f"{p:.3f}" if p >= 0.001 else "< 0.001"


def percent(part: float) -> str:
    """Write a part of a whole."""
    digits = 0 if abs(part) >= 0.0995 else 1
    # Adding zero turns a rounded -0.0 into 0.0.
    return f"{round(100 * part, digits) + 0:.{digits}f} %"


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
