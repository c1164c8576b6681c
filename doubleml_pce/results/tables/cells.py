"""Turn one result into the text of a table's cells and of its notes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import DIFFERENCE, EFFECT, LEVEL, Estimand
from doubleml_pce.results.maketables import Published
from doubleml_pce.results.tables.columns import bound_columns, error_columns, is_p_value
from doubleml_pce.results.tables.naming import Naming

MINUS = "\N{MINUS SIGN}"
_SMALL = "†"
_RULED_OUT = "‡"
#: Headings for the columns whose names in a summary are not words.
_HEADINGS = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "std err": "Std. error",
    "P>|t|": "p",
    "P>t": "p, one-sided",
    "pvalue": "p",
    "df_denom": "Denominator df",
    "fmi": "Missing information",
}
_SYMBOLS = ("n", "t", "df")
_RATIOS = {"ratio": "Ratio", "odds_ratio": "Odds ratio"}
#: Numbers that need more decimals than this are written with an exponent.
_MOST_DECIMALS = 8


class Cells:
    """The text of one result, under the user's labels."""

    def __init__(self, result: Published, labels: Mapping[Any, str], level: float, digits: int | None) -> None:
        self._result = result
        self._summary = result.summary
        self._estimand = result.estimand
        self._naming = Naming(result.estimand, labels)
        self._level = level
        self._digits = digits
        self._bounds = bound_columns(result.summary)
        n_rows = len(result.summary)
        self._is_small = np.zeros(n_rows, dtype=bool) if result.is_small is None else result.is_small
        self._is_ruled_out = ~np.asarray(result.summary.get("admissible", np.ones(n_rows)), dtype=bool)

    @property
    def title(self) -> str:
        """What the table is of."""
        return self._naming.in_text(self._estimand.title)

    def rows(self) -> list[tuple[list[str], str]]:
        """Return, for each row, the headings that it stands under and its own name."""
        index = self._summary.index
        rows = []
        for label, is_small, is_ruled_out in zip(index, self._is_small, self._is_ruled_out, strict=True):
            parts = self._naming.row(list(index.names), label if index.nlevels > 1 else (label,))
            n_headings = index.nlevels - 1
            if "stratum" in index.names:
                n_headings = min(n_headings, index.names.index("stratum") + 1)
            separator = ": " if "factor" in index.names else ", "
            marks = _SMALL * bool(is_small) + _RULED_OUT * bool(is_ruled_out)
            rows.append((parts[:n_headings], separator.join(parts[n_headings:]) + marks))
        return rows

    def columns(self) -> dict[str, list[str]]:
        """Return the text of each column, by its heading."""
        summary = self._summary
        decimals = self._decimals_of_estimates()
        columns = self._context_columns(decimals)
        # An interval says more than the error and the t statistic, and need not follow from them.
        hidden = ["admissible", *self._bounds, *([*error_columns(summary), "t", "df"] if self._bounds else [])]
        if self._estimand.scale == LEVEL:
            hidden.append("P>|t|")
        estimates = [name for name in ("coef", "lower", "upper") if name in summary and decimals is not None]
        for name, column in summary.items():
            if name in hidden:
                continue
            is_on_scale = name in estimates or (name == "std err" and bool(estimates))
            text = _numbers(column, decimals) if is_on_scale else self._other(name, column)
            columns[self._unused(self._heading(name), columns)] = text
            if self._bounds and name == (estimates or summary.columns[:1])[-1]:
                columns[f"{100 * self._level:g} % CI"] = self._intervals(decimals)
        return columns

    @staticmethod
    def _unused(heading: str, columns: dict[str, list[str]]) -> str:
        return f"{heading} ({len(columns) + 1})" if heading in columns else heading

    def _heading(self, name: Hashable) -> str:
        if name == "coef":
            return _heading_of_estimates(self._estimand)
        if name in _HEADINGS:
            return _HEADINGS[str(name)]
        if isinstance(name, tuple):
            return ", ".join(map(self._naming.stratum, name))
        if name in _SYMBOLS or str(name).startswith("p "):
            return str(name)
        return capitalised(self._naming.stratum(name))

    def _decimals_of_estimates(self) -> Array | None:
        """Return each row's decimals, which show two digits of its standard error. Similar rows get the same."""
        summary = self._summary
        errors = error_columns(summary)
        if self._digits is not None:
            return np.full(len(summary), self._digits)
        if not errors:
            return None
        sizes = summary[errors].min(axis=1).to_numpy(dtype=float)
        if self._estimand.is_logged:
            return np.maximum(_decimals(sizes, 2), 2)
        return _decimals(sizes, 2)

    def _context_columns(self, decimals: Array | None) -> dict[str, list[str]]:
        if self._result.context is None:
            return {}
        shares, *means = self._result.context.T
        if self._estimand.is_logged and self._digits is None:
            decimals = _decimals(np.abs(means).max(axis=0), 3)
        columns = {"Share, %": _numbers(100 * shares, np.ones(len(shares), dtype=int))}
        for arm, of_arm in enumerate(means):
            columns[self._unused(f"Mean, {self._naming.arm(arm)}", columns)] = _numbers(of_arm, decimals)
        return columns

    def _intervals(self, decimals: Array | None) -> list[str]:
        low, high = (_numbers(self._summary[name], decimals) for name in self._bounds)
        ends = zip(low, high, self._is_assumed, strict=True)
        return ["assumed" if is_assumed else f"({low}, {high})" if low else "" for low, high, is_assumed in ends]

    @property
    def _is_assumed(self) -> Array:
        """Mark the values that are assumed, and so have no test."""
        summary = self._summary
        if "P>|t|" not in summary or not self._bounds:
            return np.zeros(len(summary), dtype=bool)
        return (summary["P>|t|"].isna() & (summary[self._bounds[0]] == summary[self._bounds[1]])).to_numpy()

    def _other(self, name: Hashable, column: pd.Series) -> list[str]:
        """Write a column that is not on the scale of the estimates."""
        if column.dtype.kind not in "iuf":
            return ["" if pd.isna(value) is True else self._naming.in_text(str(value)) for value in column]
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if is_p_value(name):
            return ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]
        if not np.any(values[np.isfinite(values)] % 1):
            return _numbers(values, np.zeros(len(values), dtype=int))
        return _numbers(values, None if self._digits is None else np.full(len(values), self._digits))

    def _context_notes(self, context: Array) -> list[str]:
        levels = self._summary.index.names
        origin = self._estimand.origin
        whole = "the group" if "group" in levels else "all people"
        outcome = "the outcome" if origin is None or "outcome" in levels else self._naming.in_text(origin.outcome)
        notes = [f"Share: the stratum's part of {whole}. Mean: that of {outcome} in the stratum, under each arm."]
        _, control, treated = context.T
        if self._estimand.scale == DIFFERENCE and "coef" in self._summary:
            differences = self._summary["coef"].to_numpy()
            if (np.abs(treated - control - differences) > 1e-6 * (np.abs(control) + np.abs(differences))).any():
                notes.append("Each number is a median over repeated splits, so the means need not subtract exactly.")
        return notes

    def notes(self) -> list[str]:
        """Return the sentences under the table."""
        result = self._result
        origin = self._estimand.origin
        notes = []
        if result.context is not None:
            notes += self._context_notes(result.context)
        if self._bounds:
            notes.append("CI: confidence interval.")
        if origin is not None:
            clusters = [f"{n:,} clusters of {self._naming.name(name)}" for name, n in origin.clusters.items()]
            design = origin.survey or " and ".join(clusters)
            notes.append(f"N = {origin.rows:,}{f'; the errors allow for {design}' if design else ''}.")
        if self._is_small.any():
            notes.append(f"{_SMALL}The share is not clearly above zero.")
        if self._is_ruled_out.any():
            notes.append(f"{_RULED_OUT}The data rule these values out.")
        warnings: dict[str, None] = {}
        for remark in result.remarks:
            if isinstance(remark, Note) and remark.heading is not None:
                warnings[remark.heading[0].lower() + remark.heading[1:]] = None
            else:
                notes.append(self._naming.in_text(remark.publishable if isinstance(remark, Note) else remark))
        return [*notes, f"The analysis warned of: {'; '.join(warnings)}."] if warnings else notes


def capitalised(text: str) -> str:
    """Begin with a capital, and leave the other letters as they are."""
    return text[:1].upper() + text[1:]


def _heading_of_estimates(estimand: Estimand) -> str:
    if estimand.quantity == EFFECT and estimand.scale == DIFFERENCE:
        return "Difference"
    if estimand.quantity in ("share", "mean"):
        return capitalised(estimand.quantity)
    return _RATIOS.get(estimand.scale, "Estimate")


def _decimals(sizes: Array, significant: int) -> Array:
    """Return the decimals that show so many digits of each size: those of the typical one, unless it is far off."""
    usable = np.isfinite(sizes) & (sizes > 0)
    if not usable.any():
        return np.full(len(sizes), significant)
    own = significant - 1 - np.floor(np.log10(np.where(usable, sizes, 1))).astype(int)
    typical = int(np.floor(np.median(own[usable]) + 0.5))
    return np.maximum(np.where(usable & (np.abs(own - typical) > 1), own, typical), 0)


def _numbers(column: Any, decimals: Array | None) -> list[str]:
    """Write numbers with so many decimals each, or by default with about three digits."""
    values = np.asarray(column, dtype=float)
    if decimals is None:
        decimals = _decimals(np.abs(values), 3)
    return [_number(value, places) for value, places in zip(values, decimals, strict=True)]


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    if np.isinf(value):
        text = "∞"
    elif decimals > _MOST_DECIMALS or abs(value) > 1e15:
        text = f"{abs(value):.3g}"
    else:
        text = f"{abs(value):,.{decimals}f}"
    # The sign of a number that rounds to zero stays, since it tells whether an interval holds zero.
    return MINUS + text if value < 0 else text
