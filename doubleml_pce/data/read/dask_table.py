"""A Dask DataFrame that stays on its cluster. It hands out single columns, and runs work where the rows lie."""

import pickle
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from joblib import cpu_count

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.filters import ignoring_warnings
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.data.read.dask_checksums import Marks, changed_table, checked, mark, marked

#: The sizes that ``dask.config`` can change, under ``doubleml_pce``.
_SIZES = {"collect_bytes": "256 MB", "training_bytes": "128 MB"}


def size_setting(name: str) -> int:
    """Return a size in bytes."""
    import dask

    return int(dask.utils.parse_bytes(dask.config.get(f"doubleml_pce.{name}", _SIZES[name])))


@contextmanager
def quiet_graphs() -> Iterator[None]:
    """Send graphs without Dask's advice to scatter. What is in a graph survives the loss of a worker."""
    with ignoring_warnings("Sending large graph"):
        yield


def in_waves(tasks: Iterable[Any], total: int, description: str) -> Iterator[Any]:
    """Yield the tasks' results in order. A few are computed at a time, which bounds the memory on both sides."""
    import dask

    def results() -> Iterator[Any]:
        remaining = iter(tasks)
        threads = cpu_count()
        with suppress(KeyError, ValueError):
            threads = sum(sys.modules["distributed"].get_client().nthreads().values()) or 1
        while wave := list(islice(remaining, 4 * threads)):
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
    from dask import delayed
    from dask.sizeof import sizeof

    most = size_setting("collect_bytes")
    total = 0
    for size in in_waves(map(delayed(sizeof), data.to_delayed()), data.npartitions, "Measuring the table"):
        total += size
        if total > most:
            return True
    return False


def concatenated(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions together, with the union of their categories. The types of empty ones do not count."""
    from dask.dataframe.dispatch import concat

    return concat([part for part in parts if len(part)] or list(parts[:1]), uniform=True, ignore_order=True)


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
    return part[names]


def _as_array(names: list[Hashable], dtype: np.dtype, part: pd.DataFrame) -> Array:
    return part[names].to_numpy(dtype=dtype)


def _by_column(names: list[Hashable], found: list[Marks]) -> dict[Hashable, Array]:
    return {name: np.array([marks[name] for marks in found], dtype=np.uint32) for name in names}


class PartitionedTable(Stored):
    """Offers the few members of a DataFrame that the analyses use."""

    #: For each column that has been read, its checksum in each partition with rows. Format 2 did not store these.
    _checksums: dict[Hashable, Array] | None = None

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.columns = frame.columns
        self.lengths: list[int] = []

    def hold(self, names: list[Hashable]) -> pd.DataFrame:
        """Fetch the columns with a role, and keep them."""
        self.held, self.lengths, self._checksums = self._first_reading(names)
        return self.held

    def _first_reading(self, names: list[Hashable]) -> tuple[pd.DataFrame, list[int], dict[Hashable, Array]]:
        """Return some columns, the lengths of the partitions, and the columns' checksums."""
        from dask import delayed

        parts = _partitions(self.frame, names)
        read = delayed(partial(marked, partial(_select, names), names))
        found = list(in_waves(map(read, parts), len(parts), "Reading the table"))
        checksums = _by_column(names, [marks for part, marks in found if len(part)])
        return concatenated([part for part, _ in found]), [len(part) for part, _ in found], checksums

    def _known(self) -> dict[Hashable, Array]:
        """Return the checksums. A table from format 2 gets them now, if its held columns are as they were."""
        if self._checksums is None:
            held, lengths, checksums = self._first_reading(list(self.held.columns))
            if any(mark(held[name]) != mark(column) for name, column in self.held.items()):
                raise changed_table(f"in one of the columns {list(self.held.columns)}")
            self.lengths = lengths
            self._checksums = checksums
        return self._checksums

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.held.index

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
        from dask import delayed

        known = self._known()
        names = list(dict.fromkeys(names)) or [self.held.columns[0]]
        parts = _partitions(self.frame, names)
        if len(parts) != len(self.lengths):
            raise changed_table(f"in its number of partitions, which was {len(self.lengths):,} and is {len(parts):,}")
        stop = 0
        filled = [(part, length) for part, length in zip(parts, self.lengths, strict=True) if length]
        for position, (part, length) in enumerate(filled):
            stop += length
            function = work(slice(stop - length, stop))
            if function is not None:
                expected = {name: int(known[name][position]) for name in names if name in known}
                yield delayed(partial(checked, function, expected), name="doubleml-pce")(part, *shared)

    def map(
        self, names: Sequence[Hashable], work: Callable[[slice], Any], description: str, *shared: Any
    ) -> Iterator[Any]:
        """Yield a result for each partition with rows, in their order. ``work(rows)`` gives its function."""
        known = self._known()
        total = sum(map(bool, self.lengths))
        new = [name for name in names if name not in known]
        if not new:
            yield from in_waves(self.tasks(names, work, *shared), total, description)
            return
        # A new column is read beside known ones, which show that its rows are in their places. If the held columns
        # do not tell all rows apart, that takes the others too.
        witnesses = list(self.held.columns)
        if len(known) > len(witnesses) and self.held.duplicated().any():
            witnesses = list(known)
        tasks = self.tasks([*names, *witnesses], lambda rows: partial(marked, work(rows), new), *shared)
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

    _graph: bytes | None

    @cached_property
    def frame(self) -> Any:
        """The Dask DataFrame."""
        if self._graph is None:
            raise RefusalError("The Dask table could not be stored with this object. Build the data again, and refit.")
        return pickle.loads(self._graph)
