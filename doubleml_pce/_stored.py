"""How objects are pickled, and all that is known of older formats.

Format 1 named each class by its module. Since format 2 a pickle holds a class's bare name and its attributes, so a
class may move freely. To change a stored attribute, raise ``FORMAT`` and add a step to ``_MIGRATIONS``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

FORMAT = 2

State = dict[str, Any]
_CLASSES: dict[str, type] = {}


class Stored:
    """The base of every class that can be inside a user's pickle."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{__package__}."):
            _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        # A user's subclass is found by its module, as usual.
        if _CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return restore, (name, FORMAT), self.__getstate__()

    def __getstate__(self) -> State:
        return {"format": FORMAT, "attributes": self.__dict__}

    def __setstate__(self, state: State) -> None:
        # In format 1 only the model carried a number.
        number, attributes = (state["format"], state["attributes"]) if "attributes" in state else (1, state)
        _require_known(number)
        attributes = dict(attributes)
        for step in range(number, FORMAT):
            for cls in type(self).__mro__:
                if _CLASSES.get(cls.__name__) is cls and cls.__name__ in _MIGRATIONS[step]:
                    _MIGRATIONS[step][cls.__name__](attributes)
        self.__dict__.update(attributes)


def restore(name: str, number: int) -> Any:
    """Return an empty object of a stored class. Pickles name this function, so it can never move."""
    _require_known(number)
    return object.__new__(_CLASSES[name])


def _require_known(number: int) -> None:
    if number > FORMAT:
        raise ValueError(f"This object was stored in format {number}, by a later release. Upgrade doubleml-pce.")


def _influence(state: State) -> None:
    # Stored intervals keep the normal quantiles that they were published with.
    state["df"] = np.full(state["values"].shape[1], np.inf)


def _exclusion_test(state: State) -> None:
    state["df_denom"] = np.inf


#: For each format, what turns a class's attributes into those of the next. An object's parts are migrated before it.
_MIGRATIONS: dict[int, dict[str, Callable[[State], None]]] = {
    1: {"Influence": _influence, "ExclusionTest": _exclusion_test},
}
