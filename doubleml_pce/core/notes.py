"""Warnings and remarks. The manual's page on refusals and notes has an entry for each kind of warning."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class PCEWarning(UserWarning):
    """A result, or the data behind it, needs a second look.

    Its text begins with a symptom, which the manual explains. A model and its results keep their warnings
    in ``notes``. To stop at any of them, call ``warnings.simplefilter("error", PCEWarning)``.

    Attributes
    ----------
    code : str
        The kind of warning. A program should read this, since the text may be reworded. Each note has it too.
    columns : tuple
        The columns of the table that it concerns, if any.

    Examples
    --------
    >>> from doubleml_pce import PCEWarning
    >>> issubclass(PCEWarning, UserWarning)
    True
    """

    def __init__(self, message: str, code: str = "warning", columns: Iterable[Hashable] = ()) -> None:
        super().__init__(message)
        self.code = code
        self.columns = tuple(columns)


_WITHHELD = "the text may quote single rows, so it is not shown here. The model's notes have it."


@dataclass(frozen=True)
class Symptom:
    """A kind of note. Calling it makes one. It is declared in the module that finds it."""

    code: str
    #: The words with which a warning begins. A remark has none: it is shown with a result, and is never a warning.
    heading: str | None = None
    #: Whether its text may hold values of single rows. A report then shows only the wording that was written for it.
    quotes_rows: bool = True

    def __call__(
        self,
        detail: str,
        *,
        columns: Iterable[Hashable] = (),
        concerns: Iterable[Hashable] = (),
        safe_detail: str | None = None,
    ) -> "Note":
        """Return a note with this symptom. See :class:`Note` for the arguments."""
        if safe_detail is None:
            safe_detail = _WITHHELD if self.quotes_rows else detail
        return Note(self.code, self.heading, detail, safe_detail, tuple(concerns), tuple(columns))

    def among(self, notes: Iterable["Note"]) -> bool:
        """Say whether any of the notes has this symptom."""
        return any(note.code == self.code for note in notes)


class Note(str):
    """A warning or a remark. To users it is its full text, and code reads its attributes.

    Pickles name this class and give its arguments in order, so it can never move, and new arguments come last.
    """

    code: str
    heading: str | None
    detail: str
    #: What a report shows. It quotes no single row.
    safe_detail: str
    #: The labels of the estimates that it is about. It is empty if the note is about all.
    concerns: tuple[Hashable, ...]
    columns: tuple[Hashable, ...]

    def __new__(
        cls,
        code: str,
        heading: str | None,
        detail: str,
        safe_detail: str,
        concerns: tuple[Hashable, ...] = (),
        columns: tuple[Hashable, ...] = (),
    ) -> "Note":
        note = super().__new__(cls, detail if heading is None else f"{heading}: {detail}")
        vars(note).update(
            code=code, heading=heading, detail=detail, safe_detail=safe_detail, concerns=concerns, columns=columns
        )
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, tuple(vars(self).values())

    def _with(self, **changes: Any) -> "Note":
        return Note(**(vars(self) | changes))

    @property
    def is_warning(self) -> bool:
        """Whether it is given as a warning, and not only shown."""
        return self.heading is not None

    @property
    def publishable(self) -> "Note":
        """The note without anything that it quotes of single rows."""
        return self._with(detail=self.safe_detail)

    def about(self, concerns: Iterable[Hashable]) -> "Note":
        """Return the note as one about other estimates."""
        return self._with(concerns=tuple(concerns))

    def for_comparison(self, name: str, label: Hashable) -> "Note":
        """Return the note as one about a single treatment, which the text calls ``name`` and an index ``label``."""
        prefix = f"for {name}, " if self.is_warning else f"For {name}: "
        concerns = tuple((label, *row) if isinstance(row, tuple) else (label, row) for row in self.concerns)
        return self._with(detail=prefix + self.detail, safe_detail=prefix + self.safe_detail, concerns=concerns)


def warn(messages: Iterable[Note]) -> tuple[Note, ...]:
    """Give the warnings among some notes at the user's own line, and return all the notes."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    given = tuple(messages)
    for message in given:
        if message.is_warning:
            warnings.warn(PCEWarning(str(message), message.code, message.columns), stacklevel=level)
    return given
