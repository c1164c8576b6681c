"""Encode a Dask table for ``"glm"``, with the same columns in every partition, so that their sums line up."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import Limit
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.glm.joint import CodedTable, Work
from doubleml_pce.data.dask_covariates import PartitionedCovariates
from doubleml_pce.data.dask_table import in_waves, quiet_graphs, size_setting, task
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
    passes = partial(_map, _coded_parts(x, levels), x.table.spans, description)
    return CodedTable(x.columns, positions, levels, dummies, passes)


def _coded(x: pd.DataFrame, levels: dict[int, pd.Index]) -> Array:
    return np.asarray(with_codes(x, levels), dtype=float)


def _coded_parts(x: PartitionedCovariates, levels: dict[int, pd.Index]) -> list[Any]:
    """Return the delayed partitions as numbers.

    Reading a partition costs more than a pass over it. So as many as may be held in memory stay on the workers.
    """
    import dask

    parts = x.tasks(partial(_coded, levels=levels))
    most_rows = size_setting("collect_bytes") // (8 * x.shape[1])
    n_kept = sum(span.stop <= most_rows for span in x.table.spans)
    with quiet_graphs():
        return [*dask.persist(*parts[:n_kept]), *parts[n_kept:]]


def _map(parts: list[Any], spans: list[slice], description: str, work: Work) -> Iterator[Any]:
    tasks = (task(work(span))(part) for part, span in zip(parts, spans, strict=True))
    return in_waves(tasks, len(parts), description)
