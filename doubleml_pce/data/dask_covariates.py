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
from doubleml_pce.data.covariates import written_days
from doubleml_pce.data.dask_table import PartitionedTable, quiet_graphs, task
from doubleml_pce.data.times import as_days, time_kind
from doubleml_pce.data.values import Labels, Span, label, unwrapped

#: The most values, and the most rows, of a spot check. The client holds those rows as a preview.
_PREVIEW_VALUES = 2_000_000
_PREVIEW_ROWS = 20_000
#: The most values that the client fetches at a time.
_FETCHED_VALUES = 16_000_000

Result = TypeVar("Result")


def spot_rows(n_rows: int, n_columns: int) -> Array:
    """Return the sorted positions of the rows on which a table is judged. They are the same every time."""
    most = min(max(_PREVIEW_VALUES // max(n_columns, 1), 200), _PREVIEW_ROWS)
    if n_rows <= most:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, most, replace=False, shuffle=False))


@dataclass(frozen=True, eq=False)
class Summary(Stored):
    """What is known of a covariate, in one partition or in all."""

    #: None for numbers.
    levels: pd.Index | None
    seen: int
    total: float
    #: The type that the column has in memory.
    dtype: Any

    @classmethod
    def of(cls, column: pd.Series) -> "Summary":
        """Describe a column that has been read."""
        if pd.api.types.is_numeric_dtype(column):
            return cls(None, int(column.count()), float(np.nansum(column.to_numpy(dtype=float))), column.dtype)
        levels = column.astype("category").cat.categories
        Limit.LEVELS.require(len(levels), repr(column.name))
        return cls(levels, int(column.count()), 0.0, column.dtype)

    @property
    def is_text(self) -> bool:
        """Whether the column has levels, but was not declared to be categorical."""
        return self.levels is not None and not isinstance(self.dtype, pd.CategoricalDtype)

    def typed(self, column: pd.Series) -> Any:
        """Return a partition's values as numbers of the column's type, or as categories with all levels."""
        if self.levels is None:
            return _as_numbers(column).astype(self.dtype, copy=False)
        labels = Labels.of(column)
        known = {label(level): position for position, level in enumerate(self.levels)}
        # In a column of text, the odd number has become text.
        positions = [known[value] if value in known else known[str(value)] for value in labels.values]
        empty = pd.Categorical([], dtype=None if self.is_text else self.dtype).set_categories(self.levels)
        return pd.Categorical.from_codes(labels.by_row(positions, -1).astype(int), dtype=empty.dtype)


def _as_numbers(column: pd.Series) -> Array:
    """Return a part of a column that is known to hold numbers or dates."""
    if _has_plain_numbers(column):
        return column.to_numpy()
    if time_kind(column):
        return as_days(column)
    column = unwrapped(column)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    labels = Labels.of(column)
    days = written_days(labels)
    return labels.by_row(np.array(labels.values, dtype=float)) if days is None else days


def _has_plain_numbers(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


#: What a partition shows of a column of plain numbers. It is None for any other column.
Survey = tuple[Summary, Span] | None


def _survey(names: list[Hashable], rows: Array, part: pd.DataFrame) -> tuple[list[Survey], pd.DataFrame]:
    """Return a partition's survey of each column, and some of its rows."""
    columns = (part[name] for name in names)
    surveys = [(Summary.of(each), Span.of(each.to_numpy())) if _has_plain_numbers(each) else None for each in columns]
    return surveys, part[names].iloc[rows]


def _added_up(surveys: Sequence[Survey], is_plain: Callable[[Span], bool]) -> Summary | None:
    """Return the summary of a column that needs no closer look."""
    found = [survey for survey in surveys if survey is not None]
    if len(found) < len(surveys) or not is_plain(Span.of(np.ravel([span for _, span in found]))):
        return None
    parts = [summary for summary, _ in found]
    dtype = np.result_type(*{part.dtype for part in parts})
    seen = sum(part.seen for part in parts)
    return Summary(None, seen, sum(part.total for part in parts), np.dtype(float) if dtype.kind == "f" else dtype)


def _in_batches(names: list[Hashable], n_rows: int) -> Iterator[list[Hashable]]:
    """Yield as many names at a time as the client may fetch columns."""
    size = max(_FETCHED_VALUES // n_rows, 1)
    return (names[start : start + size] for start in range(0, len(names), size))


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
    #: Some random rows, and their positions.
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
    def read(
        cls,
        table: PartitionedTable,
        names: list[Hashable],
        read: Callable[[pd.Series], pd.Series | None],
        is_plain: Callable[[Span], bool],
    ) -> "PartitionedCovariates":
        """Read the covariates. Numbers whose span ``is_plain`` stay on the workers.

        Every other column is fetched, and ``read`` as it would be in memory. That gives None for one to leave out.
        """
        previewed = spot_rows(len(table), len(names))
        found = list(table.map(names, lambda span: partial(_survey, names, within(previewed, span)), "Checking"))
        by_column = zip(*(surveys for surveys, _ in found), strict=True)
        known = {name: _added_up(surveys, is_plain) for name, surveys in zip(names, by_column, strict=True)}
        for batch in _in_batches([name for name in names if known[name] is None], len(table)):
            for name, column in table[batch].items():
                plain = read(column.reset_index(drop=True))
                known[name] = None if plain is None else Summary.of(plain)
        summaries = {name: summary for name, summary in known.items() if summary is not None}
        preview = _joined(summaries, [_typed(summaries, rows) for _, rows in found if len(rows)])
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

    def random_rows(self, without: Sequence[Hashable] = ()) -> tuple[Array, pd.DataFrame]:
        """Return the positions of the random rows on which the table is judged, and all but some of their columns."""
        return self.previewed, self.preview.drop(columns=list(without))

    def with_factor(self, factor: pd.Series) -> "PartitionedCovariates":
        """Return the covariates with a column of the table as a factor, in place of any covariate of that name."""
        preview = self.preview.copy(deep=False)
        preview[factor.name] = factor.array.take(self.previewed)
        return replace(self, summaries=self.summaries | {factor.name: Summary.of(factor)}, preview=preview)

    def without_table(self) -> "PartitionedCovariates":
        """Return what is known of the covariates, with nothing that leads to the table. They cannot be read again."""
        detached = replace(self, table=self.table.detached())
        detached.findings.update(self.findings)
        return detached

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
        raise RefusalError(refusal, "needs_memory")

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

    def tasks(self, function: Callable[[pd.DataFrame], Any]) -> list[Any]:
        """Return a delayed call of a function on each partition's covariates."""
        return list(self.table.tasks(*self._work(lambda span: function)))

    def gathered(self, rows: Array) -> Any:
        """Return a delayed table of some rows, whose positions must be sorted."""

        def taking(span: slice) -> Any:
            positions = within(rows, span)
            return partial(pd.DataFrame.take, indices=positions) if len(positions) else None

        return task(partial(pd.concat, ignore_index=True))(list(self.table.tasks(*self._work(taking))))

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
        for batch in _in_batches(list(self.summaries), len(self.table)):
            yield from self[batch].items()
