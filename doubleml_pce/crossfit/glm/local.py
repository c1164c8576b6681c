"""Fit ``"glm"`` jointly on a table in memory, where it has so many columns that this pays."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.glm.joint import CodedTable, Fitted, Work, fit_jointly, is_joint
from doubleml_pce.crossfit.worker import Job, Workload
from doubleml_pce.learners.encoding import Dummies, find_levels, informative_columns, with_codes
from doubleml_pce.learners.glm.absorbed import MANY_LEVELS
from doubleml_pce.learners.glm.search import MANY_COLUMNS

#: With fewer products of two columns, over all rows, single fits are fast enough.
_LEAST_PRODUCTS = 50_000_000
#: The Hessians of a repetition may hold as many values as the table, or this many.
_HESSIAN_VALUES = 40_000_000
_PART_ROWS = 65_536


def fit_wide_regressions(workload: Workload, jobs: list[Job], description: str | None) -> Iterator[Fitted]:
    """Yield what ``fit_fold`` would, for those of the jobs that are better done together."""
    table = workload.plan.table
    # Classifiers and regressors have separate tables of features, but equal ones unless a nuisance adds columns.
    by_columns: dict[tuple[Any, ...], list[Job]] = {}
    added = {
        chain: tuple(table[chain[0]].features(workload.sample))
        for chain in {job.keys for job in jobs}
        if is_joint(chain, table) and table[chain[0]].learner is not None
    }
    for job in jobs:
        if job.keys in added:
            by_columns.setdefault(added[job.keys], []).append(job)
    for alike in by_columns.values():
        reps = sorted({job.rep for job in alike})
        coded = _coded(workload.inputs[alike[0].keys[0]].features, len(alike) // len(reps), description)
        if coded is not None:
            for rep in reps:
                yield from fit_jointly(workload, [job for job in alike if job.rep == rep], coded, only_unique=True)


def _coded(x: pd.DataFrame | Array, n_regressions: int, description: str | None) -> CodedTable | None:
    """Encode the covariates, or return None if single fits suit them better."""
    levels = find_levels(x)
    sizes = [len(known) for known in levels.values()]
    width = x.shape[1] - len(sizes) + sum(sizes)
    pays = width >= MANY_COLUMNS and len(x) * width**2 >= _LEAST_PRODUCTS
    fits = n_regressions * width**2 <= max(len(x) * width, _HESSIAN_VALUES)
    if not (pays and fits) or max(sizes, default=0) > MANY_LEVELS:
        return None
    coded = np.asarray(with_codes(x, levels), dtype=float)
    columns = informative_columns(coded)
    if len(columns) < coded.shape[1]:
        coded = coded[:, columns]
    dummies = Dummies(coded, np.ones(len(coded)), np.isin(columns, list(levels)))
    names = x.columns if isinstance(x, pd.DataFrame) else pd.RangeIndex(x.shape[1])
    return CodedTable(names, columns, levels, dummies, partial(_map, coded, description))


def _map(coded: Array, description: str | None, work: Work) -> Iterator[Any]:
    spans = [slice(start, min(start + _PART_ROWS, len(coded))) for start in range(0, len(coded), _PART_ROWS)]
    results = (work(span)(coded[span]) for span in spans)
    return results if description is None else tracked(results, len(spans), description)
