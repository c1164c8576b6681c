"""What a table calls the variables, their values and the strata."""

import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from doubleml_pce.core.errors import WrongTypeError
from doubleml_pce.data.advice import WORDS, word
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.labels import COMPARISON
from doubleml_pce.results.plots.style import pretty

_STRATA = ("compliers", "never_takers", "always_takers", "defiers")
#: The levels of an index whose values are names of columns.
_OF_COLUMNS = ("factor", "outcome", "modifier", "covariate")


def checked_labels(labels: Any) -> dict[Any, str]:
    """Return the user's labels. Keys that a table has no use for are allowed, so that one dict serves all tables."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise WrongTypeError(f"labels must be a dict such as {{'compliers': 'Responders'}}, but is {labels!r}.")
    for key, label in labels.items():
        if not isinstance(label, str):
            raise WrongTypeError(
                f"The label of {key!r} must be text, but is {label!r}. To name a value of a column, use a pair as the "
                f"key: {{({key!r}, 1): 'treated'}}."
            )
    return dict(labels)


def written(value: Any) -> str:
    """Write a value of an index. A float loses the noise in its last digits."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Naming:
    """The user's labels for one result. A key is a column, a pair (column, value), or a stratum or other name."""

    def __init__(self, estimand: Estimand, labels: Mapping[Any, str]) -> None:
        self._labels = labels
        self._names = estimand.origin.names if estimand.origin else None
        self._grouped_by = estimand.grouped_by

    def name(self, key: Hashable) -> str:
        """Name a column, or anything else that is known by one word."""
        return self._labels.get(key, written(key))

    def _label_of(self, column: Hashable, value: Any) -> str | None:
        """Return the label of a value. That of 0 or 1 may be keyed by a word such as "yes", as the table has it."""
        if (column, value) in self._labels:
            return self._labels[column, value]
        for key, label in self._labels.items():
            if isinstance(key, tuple) and len(key) == 2 and key[0] == column and WORDS.get(word(key[1]), key) == value:
                return label
        return None

    def value(self, column: Hashable, value: Any) -> str:
        """Name a value by its label or its own words, or else as "column = code"."""
        if (label := self._label_of(column, value)) is not None:
            return label
        return self.name(value) if isinstance(value, str) else f"{self.name(column)} = {written(value)}"

    def arm(self, arm: int, comparison: Hashable = None) -> str:
        """Name the control (0) or the treatment (1), which with several arms is that of a ``comparison``."""
        names = self._names
        if names is None or (arm and names.n_arms > 2 and comparison is None):
            return ("control", "treatment")[arm]
        return self.value(names.z, comparison if arm and names.n_arms > 2 else names.arm(arm))

    def stratum(self, stratum: Hashable) -> str:
        """Name a stratum. One such as "0->2" is named by the two values of S."""
        if stratum in self._labels or "->" not in str(stratum) or self._names is None:
            return self._labels.get(stratum, pretty(stratum))
        names = self._names
        words = {"*": "any"}
        for level in map(names.level, range(names.n_levels)):
            words[str(level)] = self._label_of(names.s, level) or str(level)
        before, _, after = str(stratum).partition("->")
        return f"{self.name(names.s)}: {words.get(before, before)} → {words.get(after, after)}"

    def in_text(self, text: str) -> str:
        """Put the labels into a title, a note or a formula, wherever it names a stratum or a variable of the fit."""
        words = {stratum: self.stratum(stratum) for stratum in _STRATA}
        names = self._names
        variables = [] if names is None else [names.y, names.z, names.s, names.event]
        for column in filter(self._labels.__contains__, [*variables, self._grouped_by]):
            words[str(column)] = self.name(column)
        if names is not None:
            words |= {names.cell(z): self.value(names.z, names.arm(z)) for z in range(names.n_arms)}
        longest_first = sorted(words, key=len, reverse=True)
        pattern = rf"(?<![\w-])({'|'.join(map(re.escape, longest_first))})(?![\w-])"
        return re.sub(pattern, lambda found: words[found[0]], text)

    def row(self, levels: list[Hashable], label: tuple[Any, ...]) -> list[str]:
        """Name each part of one label of an index."""
        by_level = dict(zip(levels, label, strict=True))
        return [self._part(level, value, by_level) for level, value in zip(levels, label, strict=True)]

    def _part(self, level: Hashable, value: Any, by_level: dict[Hashable, Any]) -> str:
        if level == "stratum":
            return self.stratum(value)
        if level == "arm" and value in (0, 1):
            return self.arm(value, by_level.get(COMPARISON))
        if level == COMPARISON and self._names is not None:
            return f"{self.arm(1, value)} against {self.arm(0)}"
        if level == "group" and "factor" in by_level:
            return self._label_of(by_level["factor"], value) or written(value)
        if level in ("group", "visit"):
            return self.value(self._grouped_by or level, value)
        if level in _OF_COLUMNS or (level is None and isinstance(value, Real)):
            return self.name(value)
        if isinstance(value, str) and value not in self._labels and (level, value) not in self._labels:
            return self.in_text(value)
        return self.value(level, value)
