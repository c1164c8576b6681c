"""The indexes of results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

COMPARISON = "comparison"


def index_of(labels: Sequence[tuple[Any, ...]], names: Sequence[Any]) -> pd.MultiIndex:
    """Return an index whose levels are in their order of appearance, so that ``.loc`` finds it sorted."""
    columns = [pd.Index([label[i] for label in labels], tupleize_cols=False).factorize() for i in range(len(names))]
    return pd.MultiIndex([levels for _, levels in columns], [codes for codes, _ in columns], names=list(names))


def stratum_index(strata: Sequence[Any], labels: Any = None, name: Any = None) -> pd.Index:
    """Return an index of strata, or of (stratum, label). With several arms a stratum is (comparison, stratum)."""
    nested = bool(len(strata)) and isinstance(strata[0], tuple)
    if labels is None:
        return index_of(strata, [COMPARISON, "stratum"]) if nested else pd.Index(list(strata), name="stratum")
    outer = index_of(strata, [COMPARISON, "stratum"]) if nested else index_of([(u,) for u in strata], ["stratum"])
    inner = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)
    codes, levels = inner.to_flat_index().factorize()
    return pd.MultiIndex(
        levels=[*outer.levels, levels],
        codes=[*(np.repeat(own, len(inner)) for own in outer.codes), np.tile(codes, len(strata))],
        names=[*outer.names, name],
    )


def joined_index(indexes: Mapping[Any, pd.Index]) -> pd.MultiIndex:
    """Put several indexes one after the other, under a first level for the comparison."""
    labels = [(key, *(label if own.nlevels > 1 else (label,))) for key, own in indexes.items() for label in own]
    return index_of(labels, [COMPARISON, *next(iter(indexes.values())).names])
