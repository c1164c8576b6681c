"""The migrations that many classes need."""

from typing import Any

from doubleml_pce._stored import Migration, State


def dropping(name: str) -> Migration:
    """Return the migration that drops an attribute."""
    return lambda state: state.pop(name)


def renaming(**new_names: str) -> Migration:
    """Return the migration that renames attributes, given as ``old="new"``."""

    def migrate(state: State) -> None:
        for old, new in new_names.items():
            state[new] = state.pop(old)

    return migrate


def adding(**added: Any) -> Migration:
    """Return the migration that adds attributes with these values."""
    return lambda state: state.update(added)


def defaulting(**defaults: Any) -> Migration:
    """Return the migration that adds those of these attributes which an object lacks."""
    return lambda state: state.update(defaults | state)
