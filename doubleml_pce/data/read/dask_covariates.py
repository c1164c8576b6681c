"""The covariates of a Dask table: checked partition by partition, and given the same types in all of them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.jobs import with_config
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.types import Array
from doubleml_pce.data.read.covariates import read_covariates
from doubleml_pce.data.read.dask_table import PartitionedTable, quiet_graphs
from doubleml_pce.data.read.magnitude import require_usable_scale

#: The most values, and the most rows, that the client holds as a preview.
_PREVIEW_VALUES = 2_000_000
_PREVIEW_ROWS = 20_000
#: The most values that the client fetches at a time.
_FETCHED_VALUES = 16_000_000

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Summary(Stored):
    """What is known of a covariate, in some partitions or in all."""

    #: None for numbers.
    levels: pd.Index | None
    seen: int
    total: float
    #: The type that the column has in memory. It is None in format 2, which gave floats and categories.
    dtype: Any = None

    @classmethod
    def of(cls, column: pd.Series) -> "Summary":
        """Check a column, and describe it."""
        if column.dtype != float:
            column = _checked(column)
        if not pd.api.types.is_numeric_dtype(column):
            Limit.LEVELS.require(column.nunique(), repr(column.name))
            return cls(column.astype("category").cat.categories, int(column.count()), 0.0, column.dtype)
        values = column.to_numpy(dtype=float)
        if np.isinf(values).any():
            _checked(column)
        require_usable_scale(column.name, values)
        return cls(None, int(column.count()), float(np.nansum(values)), column.dtype)

    def plus(self, other: "Summary") -> "Summary | None":
        """Return the summary of both, or None if one holds numbers and the other levels."""
        if not (self.seen and other.seen):
            return self if self.seen else other
        seen = self.seen + other.seen
        if self.levels is None and other.levels is None:
            return Summary(None, seen, self.total + other.total, np.result_type(self.dtype, other.dtype))
        if self.levels is None or other.levels is None:
            return None
        return Summary(self.levels.append(other.levels).unique(), seen, 0.0, self.dtype)

    @property
    def is_text(self) -> bool:
        """Whether the column has levels, but was not declared to be categorical."""
        return self.levels is not None and self.dtype is not None and not isinstance(self.dtype, pd.CategoricalDtype)

    def typed(self, column: pd.Series) -> Any:
        """Return a partition's values as numbers of the column's type, or as categories with all levels."""
        if self.levels is None:
            if column.dtype == float:
                return column.to_numpy()
            if len(column) and not column.count():
                return np.full(len(column), np.nan)
            return _checked(column).to_numpy(dtype=float if self.dtype is None else self.dtype)
        codes, values = pd.factorize(column)
        known = {level: position for position, level in enumerate(self.levels)}
        # In a column of text, the odd number has become text.
        positions = [known[value] if value in known else known[str(value)] for value in values]
        ordered = isinstance(self.dtype, pd.CategoricalDtype) and self.dtype.ordered
        return pd.Categorical.from_codes(np.array([*positions, -1])[codes], self.levels, ordered)


def _checked(column: pd.Series) -> pd.Series:
    """Return a column as it would be read in memory, or refuse it."""
    return read_covariates(column.to_frame(column.name), [column.name]).iloc[:, 0]


def _summary_if_valid(column: pd.Series) -> Summary | None:
    try:
        return Summary.of(column)
    except (TypeError, ValueError):
        return None


def _final_summary(table: PartitionedTable, name: Hashable, summary: Summary | None) -> Summary:
    """Complete the sum of a column's summaries. Without a valid one, the column is fetched and judged as a whole."""
    is_declared = isinstance(table.frame.dtypes[name], pd.CategoricalDtype)
    # Each partition may have too few of its values to show that text is a misread number.
    has_text = summary is not None and summary.levels is not None and not is_declared
    if summary is None or (has_text and _summary_if_valid(pd.Series(summary.levels, name=name)) is None):
        summary = Summary.of(table[name])
    if summary.levels is not None and not is_declared:
        return replace(summary, levels=summary.levels.sort_values())
    if summary.levels is None and summary.seen < len(table):
        return replace(summary, dtype=np.dtype(float))
    return summary


def _survey(names: list[Hashable], rows: Array, part: pd.DataFrame) -> tuple[list[Summary | None], pd.DataFrame]:
    """Return a partition's summary of each column, and some of its rows."""
    return [_summary_if_valid(part[name]) for name in names], part[names].iloc[rows]


def _typed(summaries: dict[Hashable, Summary], part: pd.DataFrame) -> pd.DataFrame:
    columns = {name: summary.typed(part[name]) for name, summary in summaries.items()}
    return pd.DataFrame(columns, index=range(len(part)), copy=False)


def with_text(x: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """Return covariates in which some categorical columns are text again, as they are in memory."""
    x = x.copy(deep=False)
    for name in names:
        # This is the type that the installed pandas gives to text.
        x[name] = x[name].astype(pd.Series(["text"]).dtype)
    return x


def _joined(summaries: dict[Hashable, Summary], parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put typed partitions together, with the types that the table has in memory."""
    text = [name for name, summary in summaries.items() if summary.is_text]
    return with_text(pd.concat(parts, ignore_index=True), text)


def _on_covariates(
    summaries: dict[Hashable, Summary], extra: pd.DataFrame, work: Callable[..., Any], part: pd.DataFrame, *shared: Any
) -> Any:
    if not extra.empty:
        part = pd.concat([part.reset_index(drop=True), extra], axis=1)
    return work(_typed(summaries, part), *shared)


def within(rows: Array, span: slice) -> Array:
    """Return those of some sorted positions that lie in a partition, counted from its start."""
    return rows[slice(*np.searchsorted(rows, [span.start, span.stop]))] - span.start


@dataclass(frozen=True, eq=False)
class PartitionedCovariates(Stored):
    """Offers the few members of a DataFrame that the package uses. Columns and rows are fetched when asked for."""

    table: PartitionedTable
    summaries: dict[Hashable, Summary]
    #: Evenly spread rows, and their positions.
    preview: pd.DataFrame
    previewed: Array
    #: Further columns that the client holds, such as mediators.
    extra: pd.DataFrame
    #: The labels of fetched columns, if they are for the user.
    index: pd.Index | None = None
    #: What earlier passes over the table found, by :meth:`remembered`.
    findings: dict[str, Any] = field(default_factory=dict, init=False)

    is_remote = True

    @classmethod
    def read(cls, table: PartitionedTable, names: list[Hashable]) -> "PartitionedCovariates":
        """Check the covariates. One that fails or differs in some partition is fetched, and judged as a whole."""
        n_previewed = min(_PREVIEW_VALUES // max(len(names), 1), _PREVIEW_ROWS)
        previewed = np.arange(0, len(table), 1 + len(table) // n_previewed)
        totals: list[Summary | None] = [Summary(None, 0, 0.0)] * len(names)
        previews = []
        surveys = table.map(names, lambda span: partial(_survey, names, within(previewed, span)), "Checking")
        for of_partition, rows in surveys:
            for position, summary in enumerate(of_partition):
                total = totals[position]
                totals[position] = None if total is None or summary is None else total.plus(summary)
            previews.append(rows)
        summaries = {name: _final_summary(table, name, total) for name, total in zip(names, totals, strict=True)}
        preview = _joined(summaries, [_typed(summaries, rows) for rows in previews if len(rows)])
        return cls(table, summaries, preview, previewed, pd.DataFrame(index=range(len(table))))

    @property
    def columns(self) -> pd.Index:
        """The names."""
        return self.preview.columns

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.table), len(self.summaries)

    @property
    def text(self) -> list[Hashable]:
        """The columns of text. :meth:`map` and :meth:`gathered` hand them out as categories, with all levels."""
        return [name for name, summary in self.summaries.items() if summary.is_text]

    @property
    def columns_in_memory(self) -> pd.DataFrame:
        """The whole columns that can be read at no cost. There are none."""
        return pd.DataFrame(index=range(len(self.table)))

    @property
    def n_rows_in_memory(self) -> int:
        """The number of rows that a learner can be given without fetching them."""
        return 0

    def map_rows(
        self, function: Callable[[Array, pd.DataFrame], Result], rows: Array, description: str
    ) -> list[Result]:
        """Return ``function(positions, partition)`` for each partition, with those of ``rows`` that lie in it."""
        return list(self.map(lambda span: partial(function, within(rows, span)), description))

    def with_index(self, index: pd.Index) -> "PartitionedCovariates":
        """Return the covariates such that fetched columns have the given row labels."""
        return replace(self, index=index)

    def array(self) -> Any:
        """Return the covariates as a Dask array."""
        return self.table.array(list(self.columns))

    def remembered(self, key: str, compute: Callable[[], Result]) -> Result:
        """Return what a pass over the covariates finds, and keep it. A stored model then prints without its table."""
        if key not in self.findings:
            self.findings[key] = compute()
        return self.findings[key]

    def require_in_memory(self, refusal: str) -> None:
        """Refuse, with the given message, what needs all covariates in memory."""
        raise RefusalError(refusal)

    def summary_lines(self) -> list[str]:
        """Return what a model's summary says about where the covariates are kept."""
        return [f"Dask: the covariates stay in {len(self.table.lengths):,} partitions; inference uses all rows"]

    def head(self, rows: int) -> pd.DataFrame:
        """Return some rows at no cost. They are spread over the table."""
        return self.preview.iloc[:: 1 + len(self.preview) // (2 * rows)]

    def only(self, names: Sequence[Hashable]) -> "PartitionedCovariates":
        """Return some of the columns, without fetching them."""
        return replace(
            self, summaries={name: self.summaries[name] for name in names}, preview=self.preview[list(names)]
        )

    def drop(self, columns: Sequence[Hashable]) -> "PartitionedCovariates":
        """Return the other columns."""
        return self.only([name for name in self.summaries if name not in columns])

    def join(self, extra: pd.DataFrame) -> "PartitionedCovariates":
        """Return the covariates followed by columns that the client holds."""
        added = {name: Summary.of(column) for name, column in extra.items()}
        preview = self.preview.join(_joined(added, [_typed(added, extra.take(self.previewed))]))
        return replace(self, summaries=self.summaries | added, preview=preview, extra=extra)

    def _work(self, work: Callable[[slice], Any]) -> tuple[list[Hashable], Callable[[slice], Any]]:
        def typed(span: slice) -> Any:
            function = work(span)
            if function is None:
                return None
            extra = self.extra.iloc[span].reset_index(drop=True)
            return partial(_on_covariates, self.summaries, extra, with_config(function))

        return [name for name in self.summaries if name not in self.extra.columns], typed

    def map(self, work: Callable[[slice], Any], description: str, *shared: Any) -> Iterator[Any]:
        """Run on each partition's covariates the function that ``work(rows)`` gives, and yield the results."""
        return self.table.map(*self._work(work), description, *shared)

    def gathered(self, rows: Array) -> Any:
        """Return a delayed table of some rows, whose positions must be sorted."""
        from dask import delayed

        def taking(span: slice) -> Any:
            positions = within(rows, span)
            return partial(pd.DataFrame.take, indices=positions) if len(positions) else None

        return delayed(partial(pd.concat, ignore_index=True))(list(self.table.tasks(*self._work(taking))))

    def take(self, rows: Array) -> pd.DataFrame:
        """Fetch some rows."""
        if rows is self.previewed:
            return self.preview
        distinct, order = np.unique(rows, return_inverse=True)
        with quiet_graphs():
            return with_text(self.gathered(distinct).compute(), self.text).take(order)

    def __getitem__(self, names: Any) -> Any:
        selected = self.only(names if isinstance(names, list) else [names])
        fetched = _joined(selected.summaries, list(selected.map(lambda _: pd.DataFrame, "Fetching columns")))
        return (fetched if self.index is None else fetched.set_axis(self.index))[names]

    def items(self) -> Iterator[tuple[Hashable, pd.Series]]:
        """Yield each column, fetching a few at a time."""
        names = list(self.summaries)
        size = max(_FETCHED_VALUES // len(self.table), 1)
        for start in range(0, len(names), size):
            yield from self[names[start : start + size]].items()
