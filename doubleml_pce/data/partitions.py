"""A Dask DataFrame that stays on its cluster. It hands out single columns, and runs work where the rows lie."""

import pickle
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import cpu_count

from doubleml_pce._progress import tracked
from doubleml_pce._stored import Stored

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


def in_waves(tasks: Iterable[Any], total: int, description: str) -> Iterator[Any]:
    """Yield the tasks' results in order. A few are computed at a time, which bounds the memory on both sides."""
    import dask

    def results() -> Iterator[Any]:
        threads, remaining = cpu_count(), iter(tasks)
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

    total, most = 0, size_setting("collect_bytes")
    for size in in_waves(map(delayed(sizeof), data.to_delayed()), data.npartitions, "Measuring the table"):
        if (total := total + size) > most:
            return True
    return False


def concatenated(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions together, with the union of their categories. The types of empty ones do not count."""
    from dask.dataframe.dispatch import concat

    return concat([part for part in parts if len(part)] or list(parts[:1]), uniform=True, ignore_order=True)


def _mark(part: pd.DataFrame, keys: list[Hashable]) -> int:
    return crc32(pd.util.hash_pandas_object(part[keys], index=False).to_numpy())


def _marked(keys: list[Hashable], part: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    return part, _mark(part, keys)


def _checked(work: Callable[..., Any], keys: list[Hashable], mark: int, part: pd.DataFrame, *shared: Any) -> Any:
    if _mark(part, keys) != mark:
        raise ValueError(
            "A partition of the Dask table has other rows, or another order, than when the data were built. That "
            "happens after a shuffle or an unseeded draw, or if its files changed. Write it to Parquet and read that."
        )
    return work(part, *shared)


class PartitionedTable(Stored):
    """Offers the few members of a DataFrame that the analyses use."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.columns = frame, frame.columns
        self.lengths: list[int] = []

    def hold(self, names: list[Hashable]) -> pd.DataFrame:
        """Fetch the columns with a role, and keep them. The first two serve to recognise each partition later."""
        from dask import delayed

        self._keys, parts = names[:2], self.frame[names].to_delayed()
        found = list(in_waves(map(delayed(partial(_marked, self._keys)), parts), len(parts), "Reading the table"))
        self.lengths, self._marks = [len(part) for part, _ in found], [mark for _, mark in found]
        self.held = concatenated([part for part, _ in found])
        return self.held

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.held.index

    def __len__(self) -> int:
        return sum(self.lengths)

    def __contains__(self, name: Hashable) -> bool:
        return name in self.columns

    def __getitem__(self, names: Any) -> Any:
        listed = names if isinstance(names, list) else [names]
        if set(listed) <= set(self.held.columns):
            return self.held[names]
        parts = self.map(listed, lambda rows: partial(pd.DataFrame.get, key=listed), "Fetching columns")
        return concatenated(list(parts)).set_axis(self.index)[names]

    def tasks(self, names: Sequence[Hashable], work: Callable[[slice], Any], *shared: Any) -> Iterator[Any]:
        """Yield a delayed call for each partition with rows. ``work(rows)`` gives its function, or None to skip it."""
        from dask import delayed

        parts = self.frame[list(dict.fromkeys([*names, *self._keys]))].to_delayed()
        for part, mark, (start, stop) in zip(parts, self._marks, pairwise(np.cumsum([0, *self.lengths])), strict=True):
            if stop > start and (function := work(slice(start, stop))) is not None:
                yield delayed(partial(_checked, function, self._keys, mark), name="doubleml-pce")(part, *shared)

    def map(
        self, names: Sequence[Hashable], work: Callable[[slice], Any], description: str, *shared: Any
    ) -> Iterator[Any]:
        """Yield the results of :meth:`tasks`, in the order of the rows."""
        return in_waves(self.tasks(names, work, *shared), sum(map(bool, self.lengths)), description)

    def __getstate__(self) -> dict[str, Any]:
        # Results must open where Dask or the cluster is gone, so the graph is only unpickled when it is needed.
        attributes = dict(vars(self))
        if "frame" in attributes:
            import cloudpickle

            attributes["_graph"] = None
            with suppress(Exception):
                attributes["_graph"] = cloudpickle.dumps(attributes.pop("frame"))
        return super().__getstate__() | {"attributes": attributes}

    _graph: bytes | None

    @cached_property
    def frame(self) -> Any:
        """The Dask DataFrame."""
        if self._graph is None:
            raise ValueError("The Dask table could not be stored with this object. Build the data again, and refit.")
        return pickle.loads(self._graph)
