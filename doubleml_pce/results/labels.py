"""The indexes of results."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

COMPARISON = "comparison"


def index_of(labels: Sequence[tuple[Hashable, ...]], names: Sequence[Hashable]) -> pd.MultiIndex:
    """Return an index whose levels are in their order of appearance, so that ``.loc`` finds it sorted."""
    levels = []
    codes = []
    for position in range(len(names)):
        column = pd.Index([label[position] for label in labels], tupleize_cols=False)
        codes_of_column, distinct = column.factorize()
        codes.append(codes_of_column)
        levels.append(distinct)
    return pd.MultiIndex(levels, codes, names=list(names))


def stratum_index(
    strata: Sequence[Hashable], labels: Iterable[Hashable] | None = None, name: Hashable = None
) -> pd.Index:
    """Return an index of strata, or of (stratum, label). With several arms a stratum is (comparison, stratum)."""
    with_comparison = [stratum for stratum in strata if isinstance(stratum, tuple)]
    if with_comparison:
        outer = index_of(with_comparison, [COMPARISON, "stratum"])
    elif labels is None:
        outer = pd.Index(list(strata), name="stratum")
    else:
        outer = index_of([(stratum,) for stratum in strata], ["stratum"])
    if labels is None:
        return outer

    inner = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)
    inner_codes, inner_levels = inner.to_flat_index().factorize()
    outer_codes = [np.repeat(codes, len(inner)) for codes in outer.codes]
    return pd.MultiIndex(
        levels=[*outer.levels, inner_levels],
        codes=[*outer_codes, np.tile(inner_codes, len(strata))],
        names=[*outer.names, name],
    )


def joined_index(indexes: Mapping[Hashable, pd.Index], level: str = COMPARISON) -> pd.MultiIndex:
    """Put several indexes one after the other, under a new first level."""
    labels = []
    for comparison, index in indexes.items():
        for label in index:
            labels.append((comparison, *label) if index.nlevels > 1 else (comparison, label))
    first = next(iter(indexes.values()))
    return index_of(labels, [level, *first.names])
