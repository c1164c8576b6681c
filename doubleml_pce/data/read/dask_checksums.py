"""Checksums by which a partition's columns are recognised, each time that a Dask table is read again."""

from collections.abc import Callable, Hashable
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count

#: The checksum of each column, in one partition.
Marks = dict[Hashable, int]


def mark(column: pd.Series) -> int:
    """Return a checksum of a column's values and their order."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return crc32(np.ascontiguousarray(column.to_numpy()).data)
    try:
        hashes = pd.util.hash_pandas_object(column, index=False)
    except TypeError:
        # Values such as lists have no hash. The checks that follow explain why they cannot be used.
        hashes = pd.util.hash_pandas_object(column.map(repr), index=False)
    return crc32(hashes.to_numpy().data)


def checked(work: Callable[..., Any], expected: Marks, part: pd.DataFrame, *shared: Any) -> Any:
    """Run some work on a partition, unless one of its columns has changed."""
    changed = [name for name, known in expected.items() if mark(part[name]) != known]
    if changed:
        raise changed_table(f"in {count(len(changed), 'column')}, such as {changed[0]!r}")
    return work(part, *shared)


def marked(work: Callable[..., Any], names: list[Hashable], part: pd.DataFrame, *shared: Any) -> tuple[Any, Marks]:
    """Run some work on a partition, and also return the checksums of some columns."""
    return work(part, *shared), {name: mark(part[name]) for name in names}


def changed_table(where: str) -> ValueError:
    """Return the error for a table that is no longer the one that the data were built from."""
    return RefusalError(
        f"The Dask table has other rows, or another order, than when the data were built: it differs {where}. "
        "If its files changed, build the data again and refit. If it comes from a shuffle, a merge or an unseeded "
        "draw, write it to Parquet and read that."
    )
