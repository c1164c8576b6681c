"""How objects are pickled.

A pickle holds a class's bare name and its attributes, so a class may move freely. ``core/migrations`` brings the
attributes of earlier formats up to date.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, SupportsIndex

from doubleml_pce.core.errors import RefusalError

FORMAT = 4

#: The attributes of one object, by name.
State = dict[str, Any]
#: Changes the attributes of one object, in place, from one format to the next.
Migration = Callable[[State], None]
#: For each format, what turns a class's attributes into those of the next. An object's parts are migrated before it.
Steps = dict[int, dict[str, Migration]]

#: The steps of each subject.
MIGRATIONS: list[Steps] = []
#: The package's subclasses of ``Stored``, by their bare names. Migrations reach them here, as they cannot import them.
CLASSES: dict[str, Any] = {}


class Stored:
    """The base of every class that can be inside a user's pickle."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith(f"{__package__}."):
            return
        namesake = CLASSES.get(cls.__name__)
        if namesake is not None and namesake.__module__ != cls.__module__:
            raise TypeError(f"Two stored classes are called {cls.__name__}. Rename the new one.")
        CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if not _is_registered(type(self)):
            # A user's subclass is found by its module, as usual.
            return super().__reduce_ex__(protocol)
        return restore, (type(self).__name__, FORMAT), self.__getstate__()

    def __getstate__(self) -> State:
        return {"format": FORMAT, "attributes": self.__dict__}

    def __setstate__(self, state: State) -> None:
        if "attributes" in state:
            stored_format = state["format"]
            attributes = dict(state["attributes"])
        else:
            # Format 1 stored the bare attributes of everything but the model.
            stored_format = 1
            attributes = dict(state)
        migrate(type(self), attributes, stored_format)
        self.__dict__.update(attributes)


#: The classes that an older format knew by another name.
RENAMED = {"Design": "DiscreteDesign", "Response": "ResponseProbability"}


def restore(name: str, stored_format: int) -> Stored:
    """Return an empty object of a stored class. Pickles name this function, so it can never move."""
    _require_known(stored_format)
    return object.__new__(CLASSES[RENAMED.get(name, name)])


def _is_registered(cls: type) -> bool:
    return CLASSES.get(cls.__name__) is cls


def migrate(cls: type, attributes: State, stored_format: int) -> None:
    """Bring an object's attributes to the present format, by the migrations of its class and of its base classes."""
    _require_known(stored_format)
    names = [base.__name__ for base in cls.__mro__ if _is_registered(base)]
    for old_format, name, steps in product(range(stored_format, FORMAT), names, MIGRATIONS):
        if name in steps.get(old_format, {}):
            steps[old_format][name](attributes)


def _require_known(stored_format: int) -> None:
    if stored_format > FORMAT:
        raise RefusalError(
            f"This object was stored in format {stored_format}, by a later release. Upgrade doubleml-pce.",
            "later_format",
        )
