"""Find the estimates that belong to a stratum whose share is not clearly above zero."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NEGATIVE_SHARE, SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.results.labels import COMPARISON

_OF_SMALL_SHARES = (SMALL_STRATUM.code, NEGATIVE_SHARE.code)


def small_labels(notes: Iterable[Note]) -> set[Hashable]:
    """Return the labels that the notes call small. Each is that of one estimate, or of a whole stratum."""
    labels: set[Hashable] = set()
    for note in notes:
        if note.code in _OF_SMALL_SHARES:
            labels.update(note.concerns)
    return labels


def are_small(index: pd.Index, notes: Iterable[Note]) -> Array:
    """Mark the labels of an index that the notes call small, by themselves or through their stratum."""
    small = small_labels(notes)
    if not small:
        return np.zeros(len(index), dtype=bool)
    marked = np.array([label in small for label in index], dtype=bool)
    if "stratum" in index.names:
        marked |= [stratum in small for stratum in strata_of(index)]
    return marked


def strata_of(index: pd.Index) -> list[Hashable]:
    """Return the stratum of each label: with several arms, as a pair (comparison, stratum)."""
    strata = index.get_level_values("stratum")
    if COMPARISON in index.names:
        return list(zip(index.get_level_values(COMPARISON), strata, strict=True))
    return list(strata)


def with_cautions(table: pd.DataFrame, is_small: Array) -> pd.DataFrame:
    """Return a table for display, with a last column that marks any small strata."""
    if not is_small.any():
        return table
    return table.assign(caution=np.where(is_small, "small stratum", ""))
