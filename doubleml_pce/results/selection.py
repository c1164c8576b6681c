"""How all results are indexed by their labels."""

from collections.abc import Hashable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array


class Labelled:
    """A result with one label a row. Like a dict, it has a length and iterates over its labels."""

    @property
    def _labels(self) -> pd.Index:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __contains__(self, label: Hashable) -> bool:
        return len(_matching(self._labels, label)) > 0

    def _positions(self, labels: Any) -> Array:
        """Return the rows that a label, or each of a list of labels, selects."""
        wanted = labels if isinstance(labels, list) else [labels]
        if not wanted:
            raise KeyError("The list of labels is empty.")
        found = [_matching(self._labels, label) for label in wanted]
        for label, positions in zip(wanted, found, strict=True):
            if not len(positions):
                raise KeyError(f"{label!r} is not among these results. {suggestion(label, _values(self._labels))}")
        return np.concatenate(found)


def _matching(index: pd.Index, wanted: Hashable) -> Array:
    """Return the rows that have a value, or a tuple of values, in the first levels of the index that hold it."""
    if index.nlevels == 1:
        return np.flatnonzero([label == wanted for label in index])
    values = wanted if isinstance(wanted, tuple) else (wanted,)
    labels = list(index)
    for levels in combinations(range(index.nlevels), len(values)):
        positions = np.flatnonzero([tuple(label[level] for level in levels) == values for label in labels])
        if len(positions):
            return positions
    return np.empty(0, dtype=int)


def _values(index: pd.Index) -> list[Hashable]:
    values: list[Hashable] = []
    for level in range(index.nlevels):
        values += index.unique(level).tolist()
    return values
