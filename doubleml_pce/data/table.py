"""Take a private copy of the user's table, and find the columns that the arguments name."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.dask_table import PartitionedTable, is_dask, stays_partitioned

#: The user's whole table: in memory, or on a Dask cluster.
Table: TypeAlias = pd.DataFrame | PartitionedTable


def as_table(data: Any) -> Table:
    """Return a pandas copy of the data, unless they are a large Dask DataFrame."""
    if stays_partitioned(data) and data.columns.is_unique:
        return PartitionedTable(data)
    return as_pandas(data)


def as_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas copy of a pandas or Polars frame, or of an Arrow table."""
    data = data.compute() if is_dask(data) else data
    frame = data.copy() if isinstance(data, pd.DataFrame) else _from_other_library(data, name)
    repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
    if repeated:
        advice = "Their values differ: rename them."
        if all(_all_alike(frame.loc[:, frame.columns.isin([label])]) for label in repeated):
            advice = "They hold the same values, so keep one of each: `df = df.loc[:, ~df.columns.duplicated()]`."
        raise RefusalError(f"{name} has duplicate column names: {repeated}. {advice}", "duplicate_columns", repeated)
    if not len(frame):
        raise RefusalError(f"{name} has 0 rows. Check the filter or the file that it came from.", "no_rows")
    return frame


def _all_alike(columns: pd.DataFrame) -> bool:
    return all(column.equals(columns.iloc[:, 0]) for _, column in columns.items())


def _from_other_library(data: Any, name: str) -> pd.DataFrame:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise WrongTypeError(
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


def assembled(given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """Put arrays together as a table. Also return the names of the columns that came from each."""
    given = {name: values for name, values in given.items() if values is not None}
    parts = {name: _as_columns(values, name) for name, values in given.items()}
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(part):,}" for name, part in parts.items())
        raise RefusalError(f"All arrays must have the same number of rows, but {lengths}.", "shape")
    indexes = {name: values.index for name, values in given.items() if isinstance(values, pd.Series | pd.DataFrame)}
    index = next(iter(indexes.values()), pd.RangeIndex(len(parts["y"])))
    for name, other_index in indexes.items():
        if not other_index.equals(index):
            raise RefusalError(
                f"The index of {name} differs from that of {next(iter(indexes))}. Align them with .reindex(), "
                "or pass .to_numpy() if their rows are in the same order.",
                "not_aligned",
            )
    return pd.concat(parts.values(), axis=1).set_axis(index), {name: list(part) for name, part in parts.items()}


def _as_columns(values: Any, name: str) -> pd.DataFrame:
    frame = pd.DataFrame(values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values))
    frame = frame.reset_index(drop=True)
    if name == "x" and isinstance(values, pd.DataFrame):
        return frame
    prefix = {"x": "X", "cluster_vars": "cluster_var"}.get(name)
    if prefix is None and frame.shape[1] != 1:
        raise RefusalError(f"{name} must be one column, but has {frame.shape[1]}.", "shape")
    return frame.set_axis([name] if prefix is None else [f"{prefix}{j + 1}" for j in range(frame.shape[1])], axis=1)


def column_names(table: Table, names: Any, argument: str) -> list[Hashable]:
    """Return one name or several as a list, after checking that the table has them."""
    if names is None:
        return []
    if isinstance(names, pd.DataFrame) or (isinstance(names, pd.Series) and len(names) == len(table)):
        raise WrongTypeError(
            f"{argument} takes column names, not the values. Add them to the table and pass their name."
        )
    several = pd.api.types.is_list_like(names) and not (isinstance(names, tuple) and names in list(table.columns))
    listed = [name.item() if isinstance(name, np.generic) else name for name in (names if several else [names])]
    Limit.COVARIATES.require(len(listed), argument)
    if not all(map(pd.api.types.is_hashable, listed)):
        raise WrongTypeError(f"{argument} takes a flat list of column names, but is {names!r}.")
    for name, times in Counter(listed).items():
        if name not in table.columns:
            advice = suggestion(name, list(table.columns))
            raise RefusalError(f"{argument} names {name!r}, which is not a column. {advice}", "no_column", [name])
        if times > 1:
            raise RefusalError(f"{argument} names {name!r} {times} times. Name it once.", "named_twice", [name])
    return listed


def column_name(table: Table, name: ColumnNames, argument: str) -> Hashable:
    """Return the one column that an argument names."""
    names = column_names(table, name, argument)
    if len(names) != 1:
        message = f"{argument} must name one column, but names {len(names)}: {names}. Fit one model for each."
        raise RefusalError(message, "column_count", names)
    return names[0]


@dataclass(frozen=True)
class Roles:
    """The checked names of all columns that are used."""

    #: By argument, the outcome, the treatment and the other variables that can have no second role.
    variables: dict[str, Hashable]
    #: By argument, the other single columns that were given, such as the weights.
    others: dict[str, Hashable]
    clusters: list[Hashable]
    covariates: list[Hashable]
    #: Whether the covariates are all spare columns, because the user listed none.
    default_covariates: bool

    @classmethod
    def of(cls, table: Table, variables: dict[str, Any], others: dict[str, Any], clusters: Any, x_cols: Any) -> "Roles":
        """Check the arguments that name columns."""
        variables = {argument: column_name(table, name, argument) for argument, name in variables.items()}
        given = {argument: name for argument, name in others.items() if name is not None}
        others = {argument: column_name(table, name, argument) for argument, name in given.items()}
        clusters = column_names(table, clusters, "cluster_cols")
        covariates = column_names(table, x_cols, "x_cols")

        uses = [*variables.items(), *others.items()]
        uses += [("cluster_cols", name) for name in clusters]
        uses += [("x_cols", name) for name in covariates]
        _require_one_role(uses, len(variables))
        if x_cols is None:
            taken = [name for _, name in uses]
            covariates = [name for name in table.columns if name not in taken]
            Limit.COVARIATES.require(len(covariates), "Without x_cols, the table")
        return cls(variables, others, clusters, covariates, x_cols is None)

    @property
    def beside_covariates(self) -> list[Hashable]:
        """The columns with any role but that of a covariate."""
        return list(dict.fromkeys([*self.variables.values(), *self.others.values(), *self.clusters]))


def _require_one_role(uses: list[tuple[str, Hashable]], n_variables: int) -> None:
    """Refuse one of the first uses, such as that as the outcome, if another argument names its column too."""
    for position, (argument, name) in enumerate(uses[:n_variables]):
        for other, other_name in uses[position + 1 :]:
            if name == other_name:
                reason = ": covariates must be measured before treatment" if other == "x_cols" else ""
                message = f"{name!r} is both {argument} and in {other}. Remove it from {other}{reason}."
                raise RefusalError(message, "two_roles", [name])
