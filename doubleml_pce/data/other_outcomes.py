"""Read further outcomes from the data's table, as the first one was read."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import warn
from doubleml_pce.data.checks import rows_with_outcome
from doubleml_pce.data.outcome import outcome_warnings
from doubleml_pce.data.pce_data import DoubleMLPCEData
from doubleml_pce.data.read.columns import read_outcome
from doubleml_pce.data.read.frame import column_name
from doubleml_pce.data.read.magnitude import LARGEST, require_usable_scale
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.suspicions.codes import outcome_codes
from doubleml_pce.data.suspicions.numbers import outcome_separators


class Metric(NamedTuple):
    """The mean of a column, or the ratio of the means of two."""

    columns: tuple[Hashable, ...]

    @property
    def label(self) -> Hashable:
        """Its name in a result."""
        return "/".join(map(str, self.columns)) if len(self.columns) == 2 else self.columns[0]


def read_metrics(data: DoubleMLPCEData, given: Any) -> list[Metric]:
    """Check what ``outcomes()`` was asked for. Its columns must have no role but that of the outcome."""
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, tuple)
    if isinstance(given, pd.DataFrame):
        raise TypeError("columns takes column names, not the values. Add them to the table and pass their names.")
    metrics = [_metric(data, entry) for entry in (given if is_list else [given])]
    labels = [metric.label for metric in metrics]
    if not labels or len(set(labels)) < len(labels):
        raise RefusalError(f"columns must name at least one outcome, and each only once, but is {labels}.")
    return metrics


def _metric(data: DoubleMLPCEData, entry: Any) -> Metric:
    table = data._sample.table
    is_pair = isinstance(entry, list | tuple) and entry not in list(table.columns)
    if is_pair and len(entry) != 2:
        raise RefusalError(f"A ratio metric is a pair (numerator, denominator) of columns, but got {entry!r}.")
    columns = tuple(column_name(table, name, "columns") for name in (entry if is_pair else [entry]))
    for name in columns:
        if name in data.x_cols:
            raise RefusalError(
                f"The outcome {name!r} is among the covariates, so the fit is adjusted for it. Without x_cols every "
                "spare column is one. List the baseline covariates in x_cols, and fit again."
            )
        if (role := data._role_of(name)) not in (None, "y_col"):
            raise RefusalError(f"{name!r} is {role}, so it cannot be an outcome too. Name another column.")
    return Metric(columns)


def with_other_outcome(sample: Sample, name: Hashable) -> Sample:
    """Return the sample with another column as its outcome, and give the warnings about that column."""
    counted = sample.rows()
    y = read_outcome(sample.table[name], required=(sample.s > 0) & counted)
    infinite = np.isinf(y)
    y[infinite | (~counted & (np.abs(y) > LARGEST))] = np.nan
    recorded = ~np.isnan(y)
    # An outcome is never used without its S, nor where the fit takes outcomes to be undefined.
    seen = recorded & (sample.s >= 0) & sample.exists
    names = replace(sample.names, y=name)
    other = replace(sample, y=np.where(seen, y, np.nan), seen=seen, infinite=infinite, names=names)
    require_usable_scale(name, other.y[rows_with_outcome(other)])
    if seen[counted].any():
        warn([*outcome_warnings(other, recorded), *outcome_codes(other), *outcome_separators(other)])
    return other
