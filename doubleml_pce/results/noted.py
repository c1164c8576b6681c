"""Notes for a result that cannot hold any itself, such as a table or a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd

from doubleml_pce.core.notes import Note

Value = TypeVar("Value")


@dataclass(frozen=True)
class Noted(Generic[Value]):
    """A value with its notes. The user gets the value, and the notes as warnings."""

    value: Value
    notes: Sequence[Note]


def unwrapped(result: Any) -> tuple[Any, Sequence[Note]]:
    """Return what the user gets of any result of an analysis, and its notes."""
    if isinstance(result, Noted):
        return result.value, result.notes
    return result, () if isinstance(result, pd.DataFrame) else getattr(result, "notes", ())
