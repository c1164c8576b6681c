"""Read a table of other people as the study's covariates were read."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.covariates import read_covariate, written_days
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sampling import read_weights
from doubleml_pce.data.table import as_pandas, column_name
from doubleml_pce.data.times import time_kind
from doubleml_pce.data.values import Labels, unwrapped

_FEWEST_ROWS = 2


class TargetTable(NamedTuple):
    """The covariates of the study's rows followed by the table's, and the weights of the table's, with mean 1."""

    x: pd.DataFrame
    weights: Array


def read_target_table(sample: Sample, given: Any, weights_col: Hashable | None) -> TargetTable:
    """Read the covariates by name, and refuse values that the study gives no counterpart for."""
    frame = as_pandas(given, "population")
    missing = [name for name in sample.x.columns if name not in frame.columns]
    if missing:
        raise RefusalError(
            f"population lacks {count(len(missing), 'covariate')} of the fit: {show(missing)}. Add them, or fit with "
            "the covariates that both tables have.",
            "unknown_column",
            missing,
        )
    weights: Array = np.ones(len(frame))
    if weights_col is not None:
        weights = read_weights(frame[column_name(frame, weights_col, "weights_col")])
    # Rows of weight 0 are left out.
    frame = frame[weights > 0].reset_index(drop=True)
    weights = weights[weights > 0]
    if len(frame) < _FEWEST_ROWS:
        message = "population has 1 row that counts, so its own error cannot be estimated. Use cate()."
        raise RefusalError(message, "too_few_rows")
    x = followed_by(sample.x, sample.rows(), kinds_of(sample, sample.x), frame, "population")
    return TargetTable(x, weights / weights.mean())


def kinds_of(sample: Sample, x: pd.DataFrame) -> dict[Hashable, str]:
    """Say what each covariate that is read as numbers holds in the user's table, such as numbers or dates."""
    numeric = [name for name, dtype in x.dtypes.items() if pd.api.types.is_numeric_dtype(dtype)]
    return {name: _read_with_kind(sample.table[name])[0] for name in numeric}


def followed_by(
    x: pd.DataFrame, counted: Array, kinds: dict[Hashable, str], frame: pd.DataFrame, what: str
) -> pd.DataFrame:
    """Return some covariates in the study's rows and then in those of a table, which messages call ``what``."""
    columns = {name: _joined_column(x[name], counted, kinds.get(name), frame[name], what) for name in x.columns}
    return pd.DataFrame(columns, index=range(len(x) + len(frame))).set_axis(x.columns, axis=1)


def _joined_column(in_study: pd.Series, rows: Array, kind: str | None, column: pd.Series, what: str) -> pd.Series:
    """Return a covariate's values in the study and then in the table, with the type that it has in the study."""
    name = in_study.name
    counted = in_study[rows]
    in_table = _levels(counted, column, what) if kind is None else _numbers(in_study, kind, unwrapped(column), what)
    if in_table.hasnans and not counted.hasnans:
        raise RefusalError(
            f"In {what}, {name!r} is missing in {count(int(in_table.isna().sum()), 'row')}, but in the study it "
            "never is, so the models say nothing of such people. Fill it in.",
            "missing_values",
            [name],
        )
    return pd.concat([in_study, in_table], ignore_index=True)


def _numbers(in_study: pd.Series, kind_in_study: str, column: pd.Series, what: str) -> pd.Series:
    name = in_study.name
    kind, values = _read_with_kind(column)
    if kind != kind_in_study and values.count():
        raise RefusalError(
            f"In the study {name!r} is a {kind_in_study}, but in {what} it is {'' if kind == 'text' else 'a '}"
            f"{kind} in {count(int(column.count()), 'row')}. Convert it as the study's was.",
            "other_type",
            [name],
        )
    dtype = in_study.dtype
    if not values.hasnans and (values.astype(dtype) == values).all():
        return values.astype(dtype)
    if dtype.kind == "b" and not values.hasnans:
        message = f"In the study {name!r} is True or False, but in {what} it is {show(values.unique())}. Recode it."
        raise RefusalError(message, "other_type", [name])
    return values.astype(float)


def _read_with_kind(column: pd.Series) -> tuple[str, pd.Series]:
    """Say what a column holds, and read it. Dates in text are dates here, however few they are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = time_kind(column)
    if kind is None and not pd.api.types.is_numeric_dtype(column):
        days = written_days(Labels.of(column))
        if days is not None:
            return "date", pd.Series(days)
    values = read_covariate(column)
    return kind or ("number" if pd.api.types.is_numeric_dtype(values) else "text"), values


def _levels(in_study: pd.Series, column: pd.Series, what: str) -> pd.Series:
    """Return a factor with the study's own levels, which are also recognised if they were stored as another type."""
    levels = in_study.dropna().unique()
    known = {_spelling(level): level for level in levels} | {level: level for level in levels}
    labels = Labels.of(column)
    keys = [value if value in known else _spelling(value) for value in labels.values]
    unseen = [value for value, key in zip(labels.values, keys, strict=True) if key not in known]
    if unseen:
        n_rows = int(labels.by_row([key not in known for key in keys], False).sum())
        raise RefusalError(
            f"In {what}, {column.name!r} is {show(unseen)} in {count(n_rows, 'row')}, which nobody in the study "
            "is. Recode those to the study's levels, or leave those people out.",
            "unseen_levels",
            [column.name],
        )
    recoded = np.array([*(known[key] for key in keys), np.nan], dtype=object)[labels.codes]
    return pd.Series(recoded, dtype=object).astype(in_study.dtype)


def _spelling(value: object) -> str:
    # A column of whole numbers with missing values is stored as floats.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
