"""What a result hands to a table, and the plug-in protocol of the package maketables."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import DIFFERENCE, EFFECT, Estimand
from doubleml_pce.results.intervals.levels import bound_names
from doubleml_pce.results.labels import COMPARISON
from doubleml_pce.results.plots.style import pretty
from doubleml_pce.results.tables.columns import error_columns, is_p_value

#: maketables puts the same text into LaTeX, HTML and Word, and does not escape it for LaTeX. So marks are spelt out.
_SPELT = {
    "*->*": "any to any",
    "*->": "any to ",
    "->*": " to any",
    "->": " to ",
    "<=": " at most ",
    ">=": " at least ",
    "<": " below ",
    ">": " above ",
    "&": " and ",
    "%": " percent ",
    "$": " dollar ",
    "#": " no. ",
    "^": " to the ",
    "_": " ",
    "~": " ",
    "\\": "/",
    "|": "/",
    "{": "(",
    "}": ")",
    "[": "(",
    "]": ")",
    ":": ",",
}
_MARK = re.compile("|".join(map(re.escape, _SPELT)))
#: The levels of an index whose values are bare numbers, which need the level's name before them.
_NUMERIC_LEVELS = ("level", "threshold", "time", "visit")


def as_words(text: str) -> str:
    """Return text that means the same, and is markup in none of the formats."""
    spelt_out = _MARK.sub(lambda mark: _SPELT[mark[0]], text)
    return " ".join(spelt_out.split())


class Published(NamedTuple):
    """What a table needs of a result."""

    #: The first column is the estimate or statistic. A standard error, t, p and the 95 % bounds are found by name.
    summary: pd.DataFrame
    estimand: Estimand
    #: The result's notes, and any other sentences that belong under the table.
    remarks: Sequence[str] = ()
    #: For effects, each row's share, mean under control and mean under treatment.
    context: Array | None = None
    #: Marks the rows of small strata.
    is_small: Array | None = None


class Publishable:
    """Lets ``paper_table`` take the object, and ``maketables.ETable`` take it as a column."""

    @property
    def _published(self) -> Published:
        raise NotImplementedError

    @property
    def _as_column(self) -> Published:
        """What maketables gets, which has room for one estimate a row."""
        return self._published

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        result = self._as_column
        summary = result.summary
        p_values = [name for name in summary if is_p_value(name)]
        sources = {"b": summary.columns[:1], "se": error_columns(summary), "t": ["t"], "p": p_values}
        sources |= zip(("ci95l", "ci95u"), ([name] for name in bound_names()), strict=True)
        columns = {key: summary.get(names[0], np.nan) if len(names) else np.nan for key, names in sources.items()}
        table = pd.DataFrame(columns).set_axis(_row_names(result))
        if result.estimand.is_logged:
            # Beside a ratio, a reader expects the standard error of the ratio, and not that of its logarithm.
            table["se"] *= table["b"]
        return table

    @property
    def __maketables_depvar__(self) -> str:
        """The outcome if the estimates are plain effects on it, and otherwise their title."""
        result = self._as_column
        estimand = result.estimand
        if (arm := _only_arm(result.summary.index)) is not None:
            return as_words(f"{estimand.title}, {_arm_name(estimand, arm)}")
        is_plain_effect = estimand.quantity == EFFECT and estimand.scale == DIFFERENCE
        return as_words(estimand.origin.outcome if is_plain_effect and estimand.origin else estimand.title)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        origin = self._published.estimand.origin
        return ["N", "n_clusters"] if origin and origin.clusters else ["N"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_clusters": "Clusters"}

    def __maketables_stat__(self, key: str) -> Any:
        if (origin := self._published.estimand.origin) is None:
            return None
        errors = f"by {as_words(' and '.join(map(str, origin.clusters)))}" if origin.clusters else "robust"
        errors = as_words(origin.survey) or errors
        n_clusters = min(origin.clusters.values(), default=None)
        statistics = {"N": origin.rows, "n_clusters": n_clusters, "se_type": errors}
        return statistics.get(key)


def _only_arm(index: pd.Index) -> int | None:
    """Return the arm, if all estimates are of one. It then heads the column, so that the rows match the effects'."""
    arms = index.unique("arm") if "arm" in index.names and index.nlevels > 1 else []
    return int(arms[0]) if len(arms) == 1 else None


def _arm_name(estimand: Estimand, arm: int, comparison: Hashable = None) -> str:
    """Name the control (0) or the treatment (1) by the user's value."""
    names = estimand.origin.names if estimand.origin else None
    value: Hashable = arm
    if names is not None:
        value = comparison if arm and names.n_arms > 2 else names.arm(arm)
    return "treatment" if value is None else value if isinstance(value, str) else f"arm {value}"


def _row_names(result: Published) -> list[str]:
    index = result.summary.index
    if _only_arm(index) is not None:
        index = index.droplevel("arm")
    admissible = result.summary.get("admissible", [True] * len(index))
    names: dict[str, None] = {}
    for label, is_admissible in zip(index, admissible, strict=True):
        by_level = list(zip(index.names, label if index.nlevels > 1 else [label], strict=True))
        words = []
        for level, value in by_level:
            if level == "arm":
                words.append(_arm_name(result.estimand, value, dict(by_level).get(COMPARISON)))
            else:
                words.append(pretty(f"{level} {value}" if level in _NUMERIC_LEVELS else value))
        name = as_words(", ".join(words) + ("" if is_admissible else " (ruled out)"))
        if name in names:
            name = f"{name} ({len(names) + 1})"
        names[name] = None
    return list(names)
