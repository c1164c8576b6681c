"""The plug-in protocol of the package maketables."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import DIFFERENCE, EFFECT, Estimand
from doubleml_pce.results.plots.style import pretty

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
_NUMERIC_LEVELS = ("arm", "level", "threshold", "time")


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
    """Lets ``maketables.ETable`` take the object as a column."""

    @property
    def _published(self) -> Published:
        raise NotImplementedError

    def _row_names(self) -> list[str]:
        index = self._published.summary.index
        names: dict[str, None] = {}
        for label in index:
            values = label if index.nlevels > 1 else [label]
            words = []
            for level, value in zip(index.names, values, strict=True):
                words.append(pretty(f"{level} {value}" if level in _NUMERIC_LEVELS else value))
            name = as_words(", ".join(words))
            if name in names:
                name = f"{name} ({len(names) + 1})"
            names[name] = None
        return list(names)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        result = self._published
        table = result.summary.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1).set_axis(self._row_names())
        # Beside a ratio, a reader expects the standard error of the ratio, and not that of its logarithm.
        return table.assign(se=table["se"] * table["b"]) if result.estimand.is_logged else table

    @property
    def __maketables_depvar__(self) -> str:
        """The outcome if the estimates are plain effects on it, and otherwise their title."""
        estimand = self._published.estimand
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
        n_clusters = min(origin.clusters.values(), default=None)
        statistics = {"N": origin.rows, "n_clusters": n_clusters, "se_type": errors}
        return statistics.get(key)
