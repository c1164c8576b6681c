"""Filter the warnings of other libraries for a while, in a way that is safe in threads.

``warnings.catch_warnings`` is not: of two threads, the last to leave puts back the other's filters for good. The
filters here name a category that matches only in the thread that asked, so they do nothing elsewhere or afterwards.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ClassVar, Literal

_LOCK = threading.Lock()
#: How many blocks, in all threads, are using each filter.
_USERS: Counter[Any] = Counter()


class _PerThread(type):
    """The type of a category whose subclasses are those that the current thread has listed."""

    listed: ContextVar[tuple[type[Warning], ...]]

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, cls.listed.get())


class _Ignored(Warning, metaclass=_PerThread):
    listed: ClassVar = ContextVar("ignored", default=())


class _IgnoredByText(Warning, metaclass=_PerThread):
    listed: ClassVar = ContextVar("ignored by text", default=())


class _Raised(Warning, metaclass=_PerThread):
    listed: ClassVar = ContextVar("raised", default=())


def ignoring_warnings(beginning: str = "") -> AbstractContextManager[None]:
    """Ignore this thread's warnings: all, or those whose text begins with a regular expression."""
    return _filtering("ignore", beginning, _IgnoredByText if beginning else _Ignored, Warning)


def raising_warnings(category: type[Warning]) -> AbstractContextManager[None]:
    """Raise this thread's warnings of a category as errors."""
    return _filtering("error", "", _Raised, category)


@contextmanager
def _filtering(
    action: Literal["ignore", "error"], beginning: str, marker: Any, category: type[Warning]
) -> Iterator[None]:
    with _LOCK:
        warnings.filterwarnings(action, beginning, marker)
        _USERS[marker] += 1
    token = marker.listed.set((*marker.listed.get(), category))
    try:
        yield
    finally:
        marker.listed.reset(token)
        with _LOCK:
            _USERS[marker] -= 1
            if not _USERS[marker]:
                _remove_filters(marker)


def _remove_filters(marker: Any) -> None:
    filters: Any = warnings.filters
    for entry in list(filters):
        if entry[2] is marker:
            with suppress(ValueError):
                filters.remove(entry)
