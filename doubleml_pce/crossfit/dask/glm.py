"""Encode a Dask table for ``"glm"``, with the same columns in every partition, so that their sums line up."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import Limit
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.glm.joint import CodedTable, Work
from doubleml_pce.data.read.dask_covariates import PartitionedCovariates
from doubleml_pce.learners.encoding import Dummies, find_levels, with_codes


def coded_partitions(x: PartitionedCovariates, description: str) -> CodedTable:
    """Learn the encoding from a made-up table that has every level, each mean, and any missing values."""
    sizes = [1 if summary.levels is None else max(len(summary.levels), 1) for summary in x.summaries.values()]
    Limit.PARTITIONED_COLUMNS.require(sum(sizes), "The table")
    columns = {}
    rows = np.arange(max(sizes) + 1)
    for (name, summary), size in zip(x.summaries.items(), sizes, strict=True):
        if summary.levels is None:
            column = pd.Series(summary.total / max(summary.seen, 1), index=rows)
        else:
            column = pd.Series(summary.levels[rows % size].astype(object), index=rows)
        columns[name] = column.mask((rows == rows[-1]) & (summary.seen < x.shape[0]))
    table = pd.DataFrame(columns)
    levels = find_levels(table)
    positions = np.arange(len(sizes))
    dummies = Dummies(_coded(table, levels), np.ones(len(rows)), np.isin(positions, list(levels)))
    return CodedTable(x.columns, positions, levels, dummies, partial(_map, x, levels, description))


def _coded(x: pd.DataFrame, levels: dict[int, pd.Index]) -> Array:
    return np.asarray(with_codes(x, levels), dtype=float)


def _on_coded(levels: dict[int, pd.Index], work: Callable[[Array], Any], x: pd.DataFrame) -> Any:
    return work(_coded(x, levels))


def _map(x: PartitionedCovariates, levels: dict[int, pd.Index], description: str, work: Work) -> Iterator[Any]:
    return x.map(lambda span: partial(_on_coded, levels, work(span)), description)
