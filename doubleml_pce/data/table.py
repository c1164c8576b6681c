"""Take a private copy of the user's table, and find the columns that the arguments name."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import count, show, suggestion
from doubleml_pce.core.types import Array, ColumnNames
from doubleml_pce.data.advice import says_unknown, word
from doubleml_pce.data.dask_table import PartitionedTable, is_dask, stays_partitioned
from doubleml_pce.data.values import parsed_numbers

#: The user's whole table: in memory, or on a Dask cluster.
Table: TypeAlias = pd.DataFrame | PartitionedTable

_SEPARATORS = re.compile(r'[;,|"\s]+')
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\W*")
#: So many rows show what a column holds.
_FIRST_ROWS = 20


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


def rows_of_people(table: Table, roles: "Roles") -> tuple[Table, pd.DataFrame, int]:
    """Return the table without its wholly empty rows, its columns other than the covariates, and how many those were.

    A row of units or totals is refused.
    """
    treatment = roles.variables["d_cols"]
    if isinstance(table, PartitionedTable):
        frame = table.hold(roles.beside_covariates)
        n_rows = len(frame)
        if _empty_rows(frame, treatment).any():
            table = PartitionedTable(table.frame.map_partitions(_without_empty_rows, treatment))
            frame = table.hold(roles.beside_covariates)
    else:
        n_rows = len(table)
        table = frame = _without_empty_rows(table, treatment)
    if not len(frame):
        raise RefusalError(f"All {count(n_rows, 'row')} are empty. Check the file that they came from.", "no_rows")
    _refuse_other_rows(frame, treatment, roles.variables["y_col"])
    return table, frame[roles.beside_covariates], n_rows - len(frame)


def _without_empty_rows(frame: pd.DataFrame, treatment: Hashable) -> pd.DataFrame:
    empty = _empty_rows(frame, treatment)
    return frame[~empty] if empty.any() else frame


def _empty_rows(frame: pd.DataFrame, treatment: Hashable) -> Array:
    """Mark the rows in which every column is missing or blank. The treatment clears nearly all of them."""
    codes, values = pd.factorize(frame[treatment])
    empty = np.append([_is_blank(value) for value in values], True).astype(bool)[codes]
    for _, column in frame.items():
        if not empty.any():
            break
        empty[empty] = [_is_blank(value) for value in column[empty]]
    return empty


def _is_blank(value: object) -> bool:
    return pd.isna(value) is True or not word(value)


def _refuse_other_rows(frame: pd.DataFrame, treatment: Hashable, outcome: Hashable) -> None:
    """Refuse a first or last row that belongs to no arm and holds units, totals or a note, and a repeated header."""
    arms = frame[treatment]
    if len(frame) < _FIRST_ROWS:
        return
    for position, which, option in ((0, "first", "skiprows="), (-1, "last", "skipfooter=")):
        arm = arms.iloc[position]
        if _is_blank(arm) or arms.isin([arm]).sum() == 1:
            odd = [name for name, column in frame.items() if _is_no_measurement(column, position)]
            # Signs such as "-" in a few columns are missing values. In every column they stand for "no unit".
            if not odd and not _is_blank(arm) and all(map(says_unknown, frame.iloc[position])):
                odd = [treatment]
            if odd:
                raise RefusalError(
                    f"The {which} row seems to hold units, totals or a note, and no person: it is in no arm, and "
                    f"{odd[0]!r} is {show([frame[odd[0]].iloc[position]])} there. Read the file again without that 1 "
                    f"row, as {option} of pandas.read_csv does.",
                    "misread_table",
                    odd[:1],
                )
    if not pd.api.types.is_numeric_dtype(arms) and not pd.api.types.is_numeric_dtype(frame[outcome]):
        n_headers = int((arms.astype(object).eq(treatment) & frame[outcome].astype(object).eq(outcome)).sum())
        if n_headers:
            raise RefusalError(
                f"{treatment!r} holds its own name in {count(n_headers, 'row')}, as if files were joined with their "
                "headers. Read each file by itself, and join the tables with pd.concat.",
                "misread_table",
                [treatment],
            )


def _is_no_measurement(column: pd.Series, position: int) -> bool:
    """Say whether a column's first or last value is a total, or is text among numbers."""
    value = column.iloc[position]
    others = column.iloc[1:] if position == 0 else column.iloc[:-1]
    if _is_blank(value):
        return False
    if column.dtype.kind in "iuf":
        numbers = others.to_numpy(dtype=float, na_value=np.nan)
        return bool(np.isclose(value, np.nansum(numbers), rtol=1e-3) and not (np.abs(numbers) >= abs(value)).any())
    if not isinstance(value, str):
        return False
    first, *following = parsed_numbers([value, *others.dropna().iloc[:_FIRST_ROWS]])
    is_among_numbers = np.isnan(first) and not np.isnan(following).any()
    return bool(_TOTAL.fullmatch(word(value))) or bool(is_among_numbers and not says_unknown(value))


def without_identifiers(table: Table, used: list[Hashable]) -> Table:
    """Return the table without the unused text that differs in most rows, such as names. No analysis could use it."""
    if isinstance(table, PartitionedTable):
        return table
    kept = set(used)
    identifiers = [name for name in table.columns if name not in kept and _identifies(table[name])]
    return table.drop(columns=identifiers) if identifiers else table


def _identifies(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    is_text = pd.api.types.infer_dtype(values) in ("string", "bytes")
    return is_text and column.nunique() > max(column.count() / 2, _FIRST_ROWS)


def assembled(given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """Put arrays together as a table. Also return the names of the columns that came from each."""
    given = {name: values for name, values in given.items() if values is not None}
    parts = {name: _as_columns(values, name) for name, values in given.items()}
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(part):,}" for name, part in parts.items())
        raise RefusalError(f"All arrays must have the same number of rows, but {lengths}.", "wrong_shape")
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
    prefix = {"x": "X", "cluster_vars": "cluster_var", "replicates": "replicate"}.get(name)
    if prefix is None and frame.shape[1] != 1:
        raise RefusalError(f"{name} must be one column, but has {frame.shape[1]}.", "wrong_shape")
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
            raise _no_column(table, name, argument)
        if times > 1:
            raise RefusalError(f"{argument} names {name!r} {times} times. Name it once.", "named_twice", [name])
    return listed


def _no_column(table: Table, name: Hashable, argument: str) -> RefusalError:
    """Return the refusal of an unknown name, which says so if pandas has missed the header."""
    found = f"{argument} names {name!r}, which is not a column."
    words = _words(name)
    header = _words(" ".join(map(str, table.columns)))
    if len(table.columns) <= 2 and words in header and header.count(" ") > 3:
        advice = f"The names were not split: the table has only {show(table.columns)}. Read the file with its sep=."
        return RefusalError(f"{found} {advice}", "misread_table", [name])
    if isinstance(table, pd.DataFrame) and _words(table.head(_FIRST_ROWS).to_csv(header=False)).count(words) == 1:
        advice = (
            f"It stands in one of the first rows, and the columns are called {show(table.columns)}, so there seems to "
            "be a title above the header. Read the file with skiprows=."
        )
        return RefusalError(f"{found} {advice}", "misread_table", [name])
    return RefusalError(f"{found} {suggestion(name, list(table.columns))}", "unknown_column", [name])


def _words(text: object) -> str:
    """Return text with one space in place of any separators, and at both ends."""
    return _SEPARATORS.sub(" ", f" {text} ")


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
    replicates: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        table: Table,
        variables: dict[str, Any],
        others: dict[str, Any],
        clusters: Any,
        x_cols: Any,
        replicates: Any = None,
    ) -> "Roles":
        """Check the arguments that name columns."""
        variables = {argument: column_name(table, name, argument) for argument, name in variables.items()}
        given = {argument: name for argument, name in others.items() if name is not None}
        others = {argument: column_name(table, name, argument) for argument, name in given.items()}
        clusters = column_names(table, clusters, "cluster_cols")
        covariates = column_names(table, x_cols, "x_cols")
        replicates = column_names(table, replicates, "replicate_cols")
        Limit.REPLICATES.require(len(replicates), "replicate_cols")

        uses = [*variables.items(), *others.items()]
        uses += [("cluster_cols", name) for name in clusters]
        uses += [("x_cols", name) for name in covariates]
        uses += [("replicate_cols", name) for name in replicates]
        _require_one_role(uses, len(variables))
        _require_replicates_alone(uses, replicates)
        if x_cols is None:
            taken = [name for _, name in uses]
            covariates = [name for name in table.columns if name not in taken]
            Limit.COVARIATES.require(len(covariates), "Without x_cols, the table")
        return cls(variables, others, clusters, covariates, x_cols is None, replicates)

    @property
    def beside_covariates(self) -> list[Hashable]:
        """The columns with any role but that of a covariate."""
        return list(dict.fromkeys([*self.variables.values(), *self.others.values(), *self.clusters, *self.replicates]))


def _require_one_role(uses: list[tuple[str, Hashable]], n_variables: int) -> None:
    """Refuse one of the first uses, such as that as the outcome, if another argument names its column too."""
    for position, (argument, name) in enumerate(uses[:n_variables]):
        for other, other_name in uses[position + 1 :]:
            if name == other_name:
                reason = ": covariates must be measured before treatment" if other == "x_cols" else ""
                message = f"{name!r} is both {argument} and in {other}. Remove it from {other}{reason}."
                raise RefusalError(message, "two_roles", [name])


def _require_replicates_alone(uses: list[tuple[str, Hashable]], replicates: list[Hashable]) -> None:
    """Refuse a replicate weight that has another role too."""
    listed = set(replicates)
    for argument, name in uses:
        if name in listed and argument != "replicate_cols":
            wrong = argument if argument == "x_cols" else "replicate_cols"
            message = f"{name!r} is both in replicate_cols and in {argument}. Remove it from {wrong}."
            raise RefusalError(message, "two_roles", [name])
