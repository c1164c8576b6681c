"""Every warning that the package gives. The manual's troubleshooting page has one entry for each."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar["list[Note] | None"] = ContextVar("held", default=None)


class PCEWarning(UserWarning):
    """A result, or the data behind it, needs a second look.

    Its text begins with a symptom, which the troubleshooting page explains. A model and its results keep their warnings
    in ``notes``. To stop at any of them, call ``warnings.simplefilter("error", PCEWarning)``.

    Examples
    --------
    >>> from doubleml_pce import PCEWarning
    >>> issubclass(PCEWarning, UserWarning)
    True
    """


class Symptom(Enum):
    """The words with which a warning begins."""

    IDENTIFIER = "Identifier among the covariates"
    EMPTY_COVARIATE = "Empty covariate"
    COPY = "Copy among the covariates"
    DATES_AS_FACTOR = "Dates read as a factor"
    NUMBER_AS_FACTOR = "Number read as a factor"
    SPLIT_LEVELS = "Level spelled in several ways"
    OUTCOME_CODE = "Code in the outcome"
    THOUSANDS = "Thousands read as decimals"
    IGNORED = "Setting not used"
    CONSTANT_OUTCOME = "Outcome looks truncated"
    THIN_CELL = "Nearly empty cell"
    UNUSED_OUTCOME = "Outcome not used"
    EVENT_CODES = "Event codes"
    IMMORTAL_TIME = "Immortal time"
    LANDMARK = "Arms differ at the landmark"
    SMALL_DENOMINATOR = "Small denominator"
    COUNTS = "Weights look like counts"
    RARELY_SEEN = "Rarely seen"
    FEW_CLUSTERS = "Few clusters"
    DOMINANT_CLUSTER = "One or two clusters"
    SITES = "Sites not adjusted for"
    UNSEEN_LEVELS = "Unseen levels"
    NO_CROSS_FITTING = "No cross-fitting"
    NOTHING_TO_LEARN = "Nothing to learn from"
    OVERFITTED = "Overfitted probabilities"
    AUDIT = "Unreliable learner"
    AUDIT_FAILED = "Audit failed"
    LEFTOVER = "Leftover confounding"
    OVERLAP = "Poor overlap"
    INEXACT_BALANCE = "Inexact balance"
    DOMINANT_ROW = "One row dominates"
    SMALL_STRATUM = "Small stratum"
    NEGATIVE_SHARE = "Negative share"
    KNOWN_ASSIGNMENT = "Nothing to confound"
    INADMISSIBLE = "Inadmissible value"
    FAILED_DRAWS = "Failed bootstrap draws"
    POOLED_COLUMNS = "Different columns pooled"
    TUNING_DIRECTION = "Direction of tuning"
    POINT_MASS = "Point mass"
    HIGH_CORRELATION = "High correlation"
    SHAPE_OF_S = "Wrong shape of S"
    BEYOND_KNOTS = "Beyond the knots"
    EXTREME_QUANTILE = "Quantile at the edge of the data"
    FAILED_SECTION = "Section failed"

    def __call__(self, detail: str, *, concerns: Iterable[Hashable] = (), safe_detail: str | None = None) -> "Note":
        """Return a note with this symptom. See :class:`Note` for the arguments."""
        return Note(self, detail, concerns=concerns, safe_detail=safe_detail)


#: The warnings whose text holds only names of columns, counts and statistics. A report shows any other one only in
#: the wording that was written for it, or else without its text.
_FREE_OF_VALUES = frozenset(
    {
        Symptom.EMPTY_COVARIATE,
        Symptom.COPY,
        Symptom.IGNORED,
        Symptom.THIN_CELL,
        Symptom.UNUSED_OUTCOME,
        Symptom.LANDMARK,
        Symptom.RARELY_SEEN,
        Symptom.FEW_CLUSTERS,
        Symptom.DOMINANT_CLUSTER,
        Symptom.SITES,
        Symptom.UNSEEN_LEVELS,
        Symptom.NO_CROSS_FITTING,
        Symptom.NOTHING_TO_LEARN,
        Symptom.OVERFITTED,
        Symptom.AUDIT,
        Symptom.LEFTOVER,
        Symptom.OVERLAP,
        Symptom.SMALL_STRATUM,
        Symptom.NEGATIVE_SHARE,
        Symptom.KNOWN_ASSIGNMENT,
        Symptom.INADMISSIBLE,
        Symptom.HIGH_CORRELATION,
        Symptom.SHAPE_OF_S,
    }
)
_WITHHELD = "the text may quote single rows, so it is not shown here. The model's notes have it."


class Note(str):
    """A warning, or without a symptom a remark. To users it is its full text, and code reads its attributes.

    ``concerns`` holds the labels of the estimates that it is about, and is empty if it is about all.
    ``safe_detail`` is what a report shows. It quotes no single row.
    """

    symptom: Symptom | None
    detail: str
    concerns: tuple[Hashable, ...]
    safe_detail: str

    def __new__(
        cls, symptom: Symptom | None, detail: str, *, concerns: Iterable[Hashable] = (), safe_detail: str | None = None
    ) -> "Note":
        note = super().__new__(cls, detail if symptom is None else f"{symptom.value}: {detail}")
        note.symptom = symptom
        note.detail = detail
        note.concerns = tuple(concerns)
        if safe_detail is None:
            safe_detail = detail if symptom in _FREE_OF_VALUES else _WITHHELD
        note.safe_detail = safe_detail
        return note

    @property
    def publishable(self) -> "Note":
        """The note without anything that it quotes of single rows."""
        return Note(self.symptom, self.safe_detail, concerns=self.concerns, safe_detail=self.safe_detail)

    def about(self, concerns: Iterable[Hashable]) -> "Note":
        """Return the note as one about other estimates."""
        return Note(self.symptom, self.detail, concerns=concerns, safe_detail=self.safe_detail)

    def for_comparison(self, name: str, label: Hashable) -> "Note":
        """Return the note as one about a single treatment, which the text calls ``name`` and an index ``label``."""
        prefix = f"For {name}: " if self.symptom is None else f"for {name}, "
        concerns = [(label, *row) if isinstance(row, tuple) else (label, row) for row in self.concerns]
        return Note(self.symptom, prefix + self.detail, concerns=concerns, safe_detail=prefix + self.safe_detail)

    def __reduce__(self) -> tuple[Any, ...]:
        symptom = None if self.symptom is None else self.symptom.name
        return restore_note, (symptom, self.detail, self.concerns, self.safe_detail)


def restore_note(symptom: str | None, detail: str, concerns: tuple[Hashable, ...], safe_detail: str) -> Note:
    """Rebuild a stored note. Pickles name this function and the symptoms, so they can never move or be renamed."""
    return Note(None if symptom is None else Symptom[symptom], detail, concerns=concerns, safe_detail=safe_detail)


def warn(messages: Iterable[Note]) -> tuple[Note, ...]:
    """Give each message as a warning at the user's own line, and return them."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    given = tuple(messages)
    if (held := _HELD.get()) is not None:
        held.extend(given)
        return given
    for message in given:
        warnings.warn(str(message), PCEWarning, stacklevel=level)
    return given


@contextmanager
def holding() -> Iterator[list[Note]]:
    """Collect the warnings of a part of the work in a list, for the caller to give or to show."""
    held: list[Note] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
