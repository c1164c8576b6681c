"""Take a private copy of the user's table, and find columns in it."""

from collections import Counter
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.read.dask_table import PartitionedTable, is_dask, stays_partitioned

#: The user's whole table: in memory, or on a Dask cluster.
Table: TypeAlias = pd.DataFrame | PartitionedTable


def as_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas copy of a pandas or Polars frame, or of an Arrow table."""
    data = data.compute() if is_dask(data) else data
    frame = data.copy() if isinstance(data, pd.DataFrame) else _from_other_library(data, name)
    repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
    if repeated:
        alike = all(_all_alike(frame.loc[:, frame.columns.isin([label])]) for label in repeated)
        advice = "They hold the same values, so keep one of each: `df = df.loc[:, ~df.columns.duplicated()]`."
        raise RefusalError(
            f"{name} has duplicate column names: {repeated}. {advice if alike else 'Their values differ: rename them.'}"
        )
    if not len(frame):
        raise RefusalError(f"{name} has 0 rows. Check the filter or the file that it came from.")
    return frame


def as_table(data: Any) -> Table:
    """Return a pandas copy of the data, unless they are a large Dask DataFrame."""
    if stays_partitioned(data) and data.columns.is_unique:
        return PartitionedTable(data)
    return as_pandas(data)


def _all_alike(columns: pd.DataFrame) -> bool:
    return all(column.equals(columns.iloc[:, 0]) for _, column in columns.items())


def _from_other_library(data: Any, name: str) -> pd.DataFrame:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            f"{name} must be a pandas or Polars DataFrame or an Arrow table, but is a {type(data).__name__}. "
            "For arrays, use DoubleMLPCEData.from_arrays."
        )
    try:
        return frame.to_pandas().copy()
    except ModuleNotFoundError:
        # Polars converts through pyarrow, which need not be installed.
        columns = pd.DataFrame({column: frame[column].to_numpy() for column in frame.columns})
        factors = [column for column, kind in frame.schema.items() if kind in (narwhals.Categorical, narwhals.Enum)]
        return columns.astype(dict.fromkeys(factors, "category"))


def column_names(frame: Table, names: Any, argument: str) -> list[Hashable]:
    """Return one name or several as a list, after checking that the frame has them."""
    if names is None:
        return []
    if isinstance(names, pd.DataFrame) or (isinstance(names, pd.Series) and len(names) == len(frame)):
        raise TypeError(f"{argument} takes column names, not the values. Add them to the table and pass their name.")
    several = pd.api.types.is_list_like(names) and not (isinstance(names, tuple) and names in list(frame.columns))
    listed = [name.item() if isinstance(name, np.generic) else name for name in (names if several else [names])]
    Limit.COVARIATES.require(len(listed), argument)
    repeats = Counter(listed)
    for name in listed:
        if name not in frame.columns:
            raise RefusalError(
                f"{argument} names {name!r}, which is not a column. {suggestion(name, list(frame.columns))}"
            )
        if repeats[name] > 1:
            raise RefusalError(f"{argument} names {name!r} {repeats[name]} times. Name it once.")
    return listed


def column_name(frame: Table, name: ColumnNames, argument: str) -> Hashable:
    """Return the one column that an argument names."""
    names = column_names(frame, name, argument)
    if len(names) != 1:
        raise RefusalError(f"{argument} must name one column, but names {len(names)}: {names}. Fit one model for each.")
    return names[0]
