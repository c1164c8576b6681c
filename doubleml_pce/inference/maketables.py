"""The plug-in protocol of the package maketables."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.data.sample import Names
from doubleml_pce.plots.style import pretty

#: maketables puts the same text into LaTeX, HTML and Word, and does not escape it for LaTeX. So marks are spelt out.
_SPELT = {"->": " to ", "<=": " at most ", ">=": " at least ", "<": " below ", ">": " above ", "&": " and "}
_SPELT |= {"%": " percent ", "$": " dollar ", "#": " no. ", "^": " to the ", "_": " ", "~": " ", "\\": "/", "|": "/"}
_SPELT |= {"{": "(", "}": ")", "[": "(", "]": ")", ":": ","}


def as_words(text: str) -> str:
    """Return text that means the same, and is markup in none of the formats."""
    return " ".join(re.sub("|".join(map(re.escape, _SPELT)), lambda mark: _SPELT[mark[0]], text).split())


@dataclass(frozen=True)
class Origin(Stored):
    """What some estimates were made from."""

    outcome: str
    rows: int
    clusters: dict[Any, int]
    #: The columns and their coding, and the assumptions. They are None in estimates of an earlier release.
    names: Names | None = None
    assumptions: str | None = None
    mean_effect: bool | None = None


class Published:
    """The part of ``Estimates`` that a table needs, for results that have no influence values."""

    def __init__(self, summary: pd.DataFrame, title: str, log: bool) -> None:
        self.summary = summary
        self.index = summary.index
        self.title = title
        self._log = log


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
        names: dict[str, Any] = {}
        for label in index:
            parts = zip(index.names, label if index.nlevels > 1 else [label], strict=True)
            words = (
                f"{name} {part}" if name in ("arm", "level", "threshold", "time") else part for name, part in parts
            )
            name = as_words(", ".join(map(pretty, words)))
            names[name if name not in names else f"{name} ({len(names) + 1})"] = label
        return list(names)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        own = self._published
        table = own.summary.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1).set_axis(self._row_names())
        # Beside a ratio, a reader expects the standard error of the ratio, and not that of its logarithm.
        return table.assign(se=table["se"] * table["b"]) if own._log else table

    @property
    def __maketables_depvar__(self) -> str:
        own, outcome = self._published, self._origin and self._origin.outcome
        plain = outcome and own.title.startswith("Effect") and f" on {outcome}" in own.title and not own._log
        return as_words(str(outcome if plain else own.title))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *["n_clusters"] * bool(self._origin and self._origin.clusters)]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_clusters": "Clusters"}

    def __maketables_stat__(self, key: str) -> Any:
        if (origin := self._origin) is None:
            return None
        errors = f"by {as_words(' and '.join(map(str, origin.clusters)))}" if origin.clusters else "robust"
        return {"N": origin.rows, "n_clusters": min(origin.clusters.values(), default=None), "se_type": errors}.get(key)
