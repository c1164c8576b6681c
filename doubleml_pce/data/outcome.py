"""Refuse an outcome that is unusable where it is needed."""

from collections.abc import Callable

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.advice.snippets import ATTRITION, DROPPING
from doubleml_pce.data.read.events import blank_advice
from doubleml_pce.data.sample import Sample

UNUSED_OUTCOME = Symptom("unused_outcome", "Outcome not used", quotes_rows=False)

_LOGARITHM = "The logarithm of 0 is not nonresponse: use a transformation such as np.arcsinh."


def outcome_warnings(sample: Sample, recorded: Array) -> list[Note]:
    """Warn of outcomes that are not used for want of S."""
    names = sample.names
    messages = []
    unused = int((recorded & (sample.s < 0) & sample.rows()).sum())
    if unused:
        detail = (
            f"{names.y!r} is known in {count(unused, 'row')} without {names.s!r}, and is not used there. That is valid "
            f"if {names.s!r} is missing at random. Do not fill it in because the outcome is known: that biases the "
            "shares."
        )
        messages.append(UNUSED_OUTCOME(detail))
    return messages


def require_outcome(
    sample: Sample, cells: list[Cell], strata_outside: Callable[[list[Cell]], list[str]] = lambda cells: []
) -> None:
    """Refuse an outcome that is unusable in a cell whose mean is needed.

    ``strata_outside`` names the strata that can be estimated without some cells, if leaving others out is a remedy.
    """
    names = sample.names
    incomplete = [cell for cell in cells if (sample.rows(*cell) & ~sample.seen).any()]
    where = " or ".join(names.cell(*cell) for cell in incomplete)
    alternative = ""
    if incomplete and strata_outside([(z, 0) for z in range(names.n_arms)]):
        survivors = "pass strata=['always_takers']" if names.n_levels == 2 else "mark all of those as missing"
        alternative = f" If it is undefined wherever {names.s}={names.level(0)}, {survivors}."
    check_outcome(sample, np.any([sample.rows(*cell) for cell in cells], axis=0), where, alternative)
    empty = [cell for cell in incomplete if not (sample.rows(*cell) & sample.seen).any()]
    if empty:
        rows = count(sum(int(sample.rows(*cell).sum()) for cell in empty), "row")
        remedy = "They are needed here, so check the file or the merge that it came from."
        if others := strata_outside(empty):
            remedy = f"Leave out the strata that are seen there: pass strata={others}."
        raise RefusalError(
            f"{names.y!r} is missing in all {rows} with {' or '.join(names.cell(*cell) for cell in empty)}, so nobody "
            f"can stand for them. {remedy}"
        )


def check_outcome(sample: Sample, rows: Array, where: str, alternative: str = "") -> None:
    """Refuse, among some rows, missing values that the design excludes, infinite outcomes and negative times."""
    names = sample.names
    missing = int((rows & ~sample.seen).sum())
    infinite = 0 if sample.infinite is None else int((rows & sample.infinite).sum())
    if sample.event is not None:
        impossible = infinite + int((rows & (sample.y < 0)).sum())
        if impossible:
            raise RefusalError(
                f"The time {names.y!r} is negative or infinite in {count(impossible, 'row')}. Count it from the "
                "start of follow-up, and give a row without an event the time at which it was last seen."
            )
        if missing:
            raise RefusalError(
                f"The time {names.y!r} or the code {names.event!r} is missing in {count(missing, 'row')} with {where}. "
                f"{blank_advice(sample, rows & ~sample.seen)}{alternative}"
            )
    elif infinite and sample.attrition:
        raise RefusalError(
            f"{names.y!r} is infinite in {count(infinite, 'row')} with {where}. {_LOGARITHM}{alternative}"
        )
    elif missing and not sample.attrition:
        advice = _LOGARITHM if infinite else f"{ATTRITION}. Impute them otherwise. {DROPPING}."
        raise RefusalError(
            f"{names.y!r} is missing or infinite in {count(missing, 'row')} with {where}, where it is needed. "
            f"{advice}{alternative}"
        )
