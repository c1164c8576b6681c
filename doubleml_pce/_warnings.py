"""Every warning that the package gives. The manual's troubleshooting page has one entry for each."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


class PCEWarning(UserWarning):
    """A result, or the data behind it, needs a second look."""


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
    DOMINANT_ROW = "One row dominates"
    SMALL_STRATUM = "Small stratum"
    NEGATIVE_SHARE = "Negative share"
    KNOWN_ASSIGNMENT = "Nothing to confound"
    INADMISSIBLE = "Inadmissible value"
    FAILED_DRAWS = "Failed bootstrap draws"
    POOLED_COLUMNS = "Different columns pooled"
    TUNING_DIRECTION = "Direction of tuning"
    POINT_MASS = "Point mass"
    EXTREME_QUANTILE = "Quantile at the edge of the data"

    def __call__(self, detail: str) -> str:
        """Return the whole message."""
        return f"{self.value}: {detail}"


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Give each message as a warning at the user's own line, and return them."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    given = tuple(messages)
    if (held := _HELD.get()) is not None:
        held.extend(given)
        return given
    for message in given:
        warnings.warn(message, PCEWarning, stacklevel=level)
    return given


@contextmanager
def holding() -> Iterator[list[str]]:
    """Collect the warnings of a part of the work in a list, for the caller to give or to show."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def count(number: int, noun: str) -> str:
    """Return a phrase such as '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
