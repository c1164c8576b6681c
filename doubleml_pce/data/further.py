"""Read the further columns that an analysis names: other outcomes, and mediators."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.covariates import CovariateReader, read_covariates
from doubleml_pce.data.outcome import read_outcome, require_measured, rows_with_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.table import column_name, column_names
from doubleml_pce.data.values import refuse_near_zeros

#: For each column with another role than that of a covariate, the argument that names it.
Taken = Mapping[Hashable, str]


class Metric(NamedTuple):
    """The mean of a column, or the ratio of the means of two."""

    columns: tuple[Hashable, ...]

    @property
    def label(self) -> Hashable:
        """Its name in a result."""
        return "/".join(map(str, self.columns)) if len(self.columns) == 2 else self.columns[0]


def read_metrics(sample: Sample, taken: Taken, given: Any) -> list[Metric]:
    """Check what ``outcomes()`` was asked for. Its columns must have no role but that of the outcome."""
    if isinstance(given, pd.DataFrame):
        raise WrongTypeError("columns takes column names, not the values. Add them to the table and pass their names.")
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, tuple)
    metrics = [_metric(sample, taken, entry) for entry in (given if is_list else [given])]
    labels = [metric.label for metric in metrics]
    if not labels or len(set(labels)) < len(labels):
        message = f"columns must name at least one outcome, and each only once, but is {labels}."
        raise RefusalError(message, "named_twice" if labels else "column_count", labels)
    return metrics


def _metric(sample: Sample, taken: Taken, entry: Any) -> Metric:
    is_pair = isinstance(entry, list | tuple) and entry not in list(sample.table.columns)
    if is_pair and len(entry) != 2:
        message = f"A ratio metric is a pair (numerator, denominator) of columns, but got {entry!r}."
        raise RefusalError(message, "column_count")
    columns = tuple(column_name(sample.table, name, "columns") for name in (entry if is_pair else [entry]))
    for name in columns:
        _refuse_covariate(sample, name, "outcome")
        if name in taken and name != sample.names.y:
            message = f"{name!r} is {taken[name]}, so it cannot be an outcome too. Name another column."
            raise RefusalError(message, "two_roles", [name])
    return Metric(columns)


def _refuse_covariate(sample: Sample, name: Hashable, role: str) -> None:
    if name in sample.x.columns:
        raise RefusalError(
            f"The {role} {name!r} is among the covariates, so the fit is adjusted for it. Without x_cols every spare "
            "column is one. List the baseline covariates in x_cols, and fit again.",
            "two_roles",
            [name],
        )


def with_other_outcome(sample: Sample, name: Hashable) -> Sample:
    """Return the sample with another column as its outcome."""
    column = sample.table[name]
    refuse_near_zeros(column.to_frame(name))
    y, infinite = read_outcome(column, sample.rows())
    # An outcome is never used without its S, nor where the fit takes outcomes to be undefined.
    seen = ~np.isnan(y) & (sample.s >= 0) & sample.exists
    names = replace(sample.names, y=name)
    other = replace(sample, y=np.where(seen, y, np.nan), seen=seen, infinite=infinite, names=names)
    require_measured(other, rows_with_outcome(other))
    return other


def read_mediators(sample: Sample, taken: Taken, m_cols: ColumnNames) -> pd.DataFrame:
    """Return the named columns, which must have no other role. They are read as covariates are."""
    names = column_names(sample.table, m_cols, "m_cols")
    if not names:
        raise RefusalError("m_cols names 0 columns. Name at least one mediator.", "column_count")
    for name in names:
        if name in taken:
            message = f"{name!r} is both in m_cols and {taken[name]}. Name another column as the mediator."
            raise RefusalError(message, "two_roles", [name])
        _refuse_covariate(sample, name, "mediator")
    reader = CovariateReader(sample.rows(), list(sample.clusters.values()), sample.accepted)
    mediators = read_covariates(sample.table, names, reader.read)
    if reader.left_out:
        raise RefusalError(reader.warnings[0].detail, "identifier", reader.left_out[:1])
    return mediators
