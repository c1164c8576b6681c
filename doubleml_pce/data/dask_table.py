"""A Dask DataFrame that stays on its cluster. It hands out single columns, and runs work where the rows lie."""

import pickle
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import accumulate, islice, pairwise
from typing import Any
from uuid import uuid4
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import cpu_count

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.values import unwrapped

#: The checksum of each column, in one partition.
Marks = dict[Hashable, int]

#: The sizes that ``dask.config`` can change, under ``doubleml_pce``.
_SIZES = {"collect_bytes": "256 MB", "training_bytes": "128 MB"}


def size_setting(name: str) -> int:
    """Return a size in bytes."""
    import dask

    return int(dask.utils.parse_bytes(dask.config.get(f"doubleml_pce.{name}", _SIZES[name])))


@contextmanager
def quiet_graphs() -> Iterator[None]:
    """Send graphs without Dask's advice to scatter. What is in a graph survives the loss of a worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def task(function: Callable[..., Any]) -> Any:
    """Return a delayed function whose calls are never taken for each other, whatever ``delayed_pure`` says."""
    from dask import delayed

    return partial(delayed(function, name=f"doubleml-pce-{uuid4().hex}", pure=False), pure=False)


def in_waves(tasks: Iterable[Any], total: int, description: str, per_thread: int = 4) -> Iterator[Any]:
    """Yield the tasks' results in order. A few are computed at a time, which bounds the memory on both sides."""
    import dask

    def results() -> Iterator[Any]:
        remaining = iter(tasks)
        threads = cpu_count()
        with suppress(KeyError, ValueError):
            threads = sum(sys.modules["distributed"].get_client().nthreads().values()) or 1
        while wave := list(islice(remaining, per_thread * threads)):
            with quiet_graphs():
                done = dask.compute(*wave)
            yield from done

    return tracked(results(), total, description)


def is_dask(data: Any) -> bool:
    """Say whether the data are a Dask DataFrame."""
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions") and data.ndim == 2


def stays_partitioned(data: Any) -> bool:
    """Say whether the data are a Dask DataFrame that is too large to collect. Reading stops as soon as it is."""
    if not is_dask(data):
        return False
    from dask.sizeof import sizeof

    most = size_setting("collect_bytes")
    total = 0
    for size in in_waves(map(task(sizeof), data.to_delayed()), data.npartitions, "Measuring the table", per_thread=1):
        total += size
        if total > most:
            return True
    return False


def concatenated(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions together, with the union of their categories. The types of empty ones do not count."""
    from dask.dataframe.dispatch import concat

    filled = [part for part in parts if len(part)] or list(parts[:1])
    are_alike = all(part.dtypes.equals(filled[0].dtypes) for part in filled)
    return concat(filled, uniform=True, ignore_order=not are_alike)


def _partitions(frame: Any, names: list[Hashable]) -> list[Any]:
    """Return delayed partitions that hold some columns. They have the same rows, whichever columns are named."""
    steps = frame.expr.walk()
    # Partitions of a given size in bytes would be cut anew for each selection, so such a table is read whole.
    if not any(type(step).__name__ == "Repartition" and step.partition_size for step in steps):
        frame = frame[names]
    # Simplifying passes the selection on to the files. Dask's full optimiser would go on to merge partitions, the
    # more of them the fewer columns are read.
    return frame.simplify().to_delayed(optimize_graph=False)


def _select(names: list[Hashable], part: pd.DataFrame) -> pd.DataFrame:
    selected = part[names].copy(deep=False)
    for position, dtype in enumerate(selected.dtypes):
        # Arrow's dictionaries can be put together only as categories.
        if isinstance(dtype, pd.ArrowDtype):
            selected.isetitem(position, unwrapped(selected.iloc[:, position]))
    return selected


def _as_array(names: list[Hashable], dtype: np.dtype, part: pd.DataFrame) -> Array:
    return part[names].to_numpy(dtype=dtype)


def _mark(column: pd.Series) -> int:
    """Return a checksum of a column's values and their order."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return crc32(np.ascontiguousarray(column.to_numpy()).data)
    try:
        hashes = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, NotImplementedError):
        # Values such as lists have no hash. The checks that follow explain why they cannot be used.
        hashes = pd.util.hash_pandas_object(column.map(repr), index=False)
    return crc32(hashes.to_numpy().data)


def _checked(work: Callable[..., Any], expected: Marks, part: pd.DataFrame, *shared: Any) -> Any:
    """Run some work on a partition, unless one of its columns has changed."""
    changed = [name for name, known in expected.items() if _mark(part[name]) != known]
    if changed:
        raise _changed_table(f"in {count(len(changed), 'column')}, such as {changed[0]!r}")
    return work(part, *shared)


def _marked(work: Callable[..., Any], names: list[Hashable], part: pd.DataFrame, *shared: Any) -> tuple[Any, Marks]:
    """Run some work on a partition, and also return the checksums of some columns."""
    return work(part, *shared), {name: _mark(part[name]) for name in names}


def _changed_table(where: str) -> RefusalError:
    """Return the error for a table that is no longer the one that the data were built from."""
    return RefusalError(
        f"The Dask table has other rows, or another order, than when the data were built: it differs {where}. "
        "If its files changed, build the data again and refit. If it comes from a shuffle, a merge or an unseeded "
        "draw, write it to Parquet and read that.",
        "table_changed",
    )


def _by_column(names: list[Hashable], found: list[Marks]) -> dict[Hashable, Array]:
    return {name: np.array([marks[name] for marks in found], dtype=np.uint32) for name in names}


class PartitionedTable(Stored):
    """Offers the few members of a DataFrame that the analyses use."""

    #: The pickled Dask DataFrame, once the table has been stored and opened again.
    _graph: bytes | None

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.columns = frame.columns
        self.lengths: list[int] = []
        #: For each column that has been read, its checksum in each partition with rows. None until they are taken.
        self._checksums: dict[Hashable, Array] | None = None

    def hold(self, names: list[Hashable]) -> pd.DataFrame:
        """Fetch the columns with a role, and keep them."""
        self.held, self.lengths, self._checksums = self._first_reading(names)
        return self.held

    def _first_reading(self, names: list[Hashable]) -> tuple[pd.DataFrame, list[int], dict[Hashable, Array]]:
        """Return some columns, the lengths of the partitions, and the columns' checksums."""
        parts = _partitions(self.frame, names)
        read = task(partial(_marked, partial(_select, names), names))
        found = list(in_waves(map(read, parts), len(parts), "Reading the table"))
        checksums = _by_column(names, [marks for part, marks in found if len(part)])
        return concatenated([part for part, _ in found]), [len(part) for part, _ in found], checksums

    def _known(self) -> dict[Hashable, Array]:
        """Return the checksums. A table without any gets them now, if its held columns are as they were."""
        if self._checksums is None:
            held, lengths, checksums = self._first_reading(list(self.held.columns))
            if any(_mark(held[name]) != _mark(column) for name, column in self.held.items()):
                raise _changed_table(f"in one of the columns {list(self.held.columns)}")
            self.lengths = lengths
            self._checksums = checksums
        return self._checksums

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.held.index

    @property
    def spans(self) -> list[slice]:
        """The positions of the rows of each partition that has any."""
        ends = accumulate(self.lengths, initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]

    def detached(self) -> "PartitionedTable":
        """Return only the table's size. A Dask graph may hold every column, whichever of them are selected."""
        table = object.__new__(PartitionedTable)
        table.columns = self.columns[:0]
        table.lengths = self.lengths
        table.held = pd.DataFrame(index=range(len(self)))
        table._checksums = {}
        table._graph = None
        return table

    def copy(self) -> Any:
        """Return a copy of the Dask DataFrame."""
        return self.frame.copy()

    def __len__(self) -> int:
        return sum(self.lengths)

    def __contains__(self, name: Hashable) -> bool:
        return name in self.columns

    def __getitem__(self, names: Any) -> Any:
        listed = names if isinstance(names, list) else [names]
        if set(listed) <= set(self.held.columns):
            return self.held[names]
        parts = self.map(listed, lambda rows: partial(_select, listed), "Fetching columns")
        return concatenated(list(parts)).set_axis(self.index)[names]

    def tasks(self, names: Sequence[Hashable], work: Callable[[slice], Any], *shared: Any) -> Iterator[Any]:
        """Yield a delayed call for each partition with rows. ``work(rows)`` gives its function, or None to skip it.

        A call fails if a column that was read before has changed.
        """
        known = self._known()
        names = list(dict.fromkeys(names)) or list(self.held.columns[:1])
        parts = _partitions(self.frame, names)
        if len(parts) != len(self.lengths):
            raise _changed_table(f"in its number of partitions, which was {len(self.lengths):,} and is {len(parts):,}")
        filled = [part for part, length in zip(parts, self.lengths, strict=True) if length]
        for position, (part, span) in enumerate(zip(filled, self.spans, strict=True)):
            function = work(span)
            if function is not None:
                expected = {name: int(known[name][position]) for name in names if name in known}
                yield task(partial(_checked, function, expected))(part, *shared)

    def map(
        self, names: Sequence[Hashable], work: Callable[[slice], Any], description: str, *shared: Any
    ) -> Iterator[Any]:
        """Yield a result for each partition with rows, in their order. ``work(rows)`` gives its function."""
        known = self._known()
        total = len(self.spans)
        new = [name for name in names if name not in known]
        if not new:
            yield from in_waves(self.tasks(names, work, *shared), total, description)
            return
        # A new column is read beside known ones, which show that its rows are in their places. If the held columns
        # do not tell all rows apart, that takes the others too.
        witnesses = list(self.held.columns)
        if len(known) > len(witnesses) and self.held.duplicated().any():
            witnesses = list(known)
        tasks = self.tasks([*names, *witnesses], lambda rows: partial(_marked, work(rows), new), *shared)
        found = []
        for result, marks in in_waves(tasks, total, description):
            found.append(marks)
            yield result
        known.update(_by_column(new, found))

    def array(self, names: list[Hashable]) -> Any:
        """Return some columns as a Dask array, with one chunk a partition."""
        import dask.array as da

        types = list(self.frame.dtypes[names])
        numeric = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in types)
        dtype = np.result_type(bool, *types) if numeric else np.dtype(object)
        parts = self.tasks(names, lambda rows: partial(_as_array, names, dtype))
        shapes = [(length, len(names)) for length in self.lengths if length]
        return da.concatenate([da.from_delayed(part, shape, dtype) for part, shape in zip(parts, shapes, strict=True)])

    def __getstate__(self) -> dict[str, Any]:
        # Results must open where Dask or the cluster is gone, so the graph is only unpickled when it is needed.
        state = super().__getstate__()
        attributes = dict(state["attributes"])
        if "frame" in attributes:
            import cloudpickle

            attributes["_graph"] = None
            with suppress(Exception):
                attributes["_graph"] = cloudpickle.dumps(attributes.pop("frame"))
        return state | {"attributes": attributes}

    @cached_property
    def frame(self) -> Any:
        """The Dask DataFrame."""
        if self._graph is None:
            message = "The Dask table was not stored with this object. Build the data again, and refit."
            raise RefusalError(message, "table_not_stored")
        return pickle.loads(self._graph)
