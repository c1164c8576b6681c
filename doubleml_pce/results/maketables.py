"""The plug-in protocol of the package maketables."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names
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


@dataclass(frozen=True)
class Origin(Stored):
    """What some estimates were made from."""

    outcome: str
    rows: int
    clusters: dict[Hashable, int]
    #: The columns and their coding, and the assumptions. They are None in estimates of an earlier release.
    names: Names | None = None
    assumptions: str | None = None
    #: With a continuous S, the largest change that counts as none.
    margin: float | None = None


class Published:
    """The part of ``Estimates`` that a table needs, for results that have no influence values."""

    def __init__(self, summary: pd.DataFrame, title: str, log: bool, is_small: Array) -> None:
        self.summary = summary
        self.index = summary.index
        self.title = title
        self._log = log
        self._small = is_small


class Publishable:
    """Lets ``maketables.ETable`` take the object as a column."""

    @property
    def _published(self) -> Any:
        """The ``Estimates``, or the ``Published``, to show."""
        raise NotImplementedError

    @property
    def _origin(self) -> Origin | None:
        """None for estimates that were stored without it."""
        raise NotImplementedError

    def _row_names(self) -> list[str]:
        index = self._published.index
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
        # The usual test does not hold in a small stratum. Without a p-value, an estimate gets no stars.
        table["p"] = table["p"].mask(result._small)
        # Beside a ratio, a reader expects the standard error of the ratio, and not that of its logarithm.
        return table.assign(se=table["se"] * table["b"]) if result._log else table

    @property
    def __maketables_depvar__(self) -> str:
        """The outcome if the estimates are plain effects on it, and otherwise their title."""
        result = self._published
        if self._origin is not None and not result._log:
            outcome = self._origin.outcome
            if outcome and result.title.startswith("Effect") and f" on {outcome}" in result.title:
                return as_words(outcome)
        return as_words(result.title)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        if self._origin is not None and self._origin.clusters:
            return ["N", "n_clusters"]
        return ["N"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_clusters": "Clusters"}

    def __maketables_stat__(self, key: str) -> Any:
        if (origin := self._origin) is None:
            return None
        errors = f"by {as_words(' and '.join(map(str, origin.clusters)))}" if origin.clusters else "robust"
        n_clusters = min(origin.clusters.values(), default=None)
        statistics = {"N": origin.rows, "n_clusters": n_clusters, "se_type": errors}
        return statistics.get(key)
