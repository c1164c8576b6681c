"""Refuse an outcome that is unusable where it is needed."""

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.events import blank_advice
from doubleml_pce.data.hints import ATTRITION, DROPPING
from doubleml_pce.data.sample import Sample

_LOGARITHM = "The logarithm of 0 is not nonresponse: use a transformation such as np.arcsinh."


def outcome_warnings(sample: Sample, recorded: Array) -> list[str]:
    """Warn of outcomes that are not used for want of S."""
    names, messages = sample.names, []
    unused = int((recorded & (sample.s < 0) & sample.rows()).sum())
    if unused:
        detail = (
            f"{names.y!r} is known in {count(unused, 'row')} without {names.s!r}, and is not used there. That is valid "
            f"if {names.s!r} is missing at random. Do not fill it in because the outcome is known: that biases the "
            "shares."
        )
        messages.append(Symptom.UNUSED_OUTCOME(detail))
    return messages


def require_outcome(sample: Sample, cells: list[Cell]) -> None:
    """Refuse an outcome that is unusable in a cell whose mean is needed."""
    gaps = [cell for cell in cells if (sample.rows(*cell) & ~sample.seen).any()]
    where = " or ".join(sample.names.cell(*cell) for cell in gaps)
    survivors = "pass strata=['always_takers']" if sample.names.n_levels == 2 else "mark all of those as missing"
    alternative = f" If it is undefined wherever {sample.names.s}={sample.names.level(0)}, {survivors}."
    if not (sample.rows(z=0) & (sample.s > 0)).any():
        # Without controls above the lowest level, nobody has an outcome under both arms.
        alternative = ""
    check_outcome(sample, np.any([sample.rows(*cell) for cell in cells], axis=0), where, alternative)
    for cell in gaps:
        if not (sample.rows(*cell) & sample.seen).any():
            raise ValueError(
                f"{sample.names.y!r} is missing in all {count(int(sample.rows(*cell).sum()), 'row')} with "
                f"{sample.names.cell(*cell)}, so nobody can stand for them. Leave the strata seen there out of strata."
            )


def check_outcome(sample: Sample, rows: Array, where: str, alternative: str = "") -> None:
    """Refuse gaps that the design does not allow for, infinite outcomes and negative times, among some rows."""
    names, missing = sample.names, int((rows & ~sample.seen).sum())
    infinite = 0 if sample.infinite is None else int((rows & sample.infinite).sum())
    if sample.event is not None:
        impossible = infinite + int((rows & (sample.y < 0)).sum())
        if impossible:
            raise ValueError(
                f"The time {names.y!r} is negative or infinite in {count(impossible, 'row')}. Count it from the "
                "start of follow-up, and give a row without an event the time at which it was last seen."
            )
        if missing:
            raise ValueError(
                f"The time {names.y!r} or the code {names.event!r} is missing in {count(missing, 'row')} with {where}. "
                f"{blank_advice(sample, rows & ~sample.seen)}{alternative}"
            )
    elif infinite and sample.attrition:
        raise ValueError(f"{names.y!r} is infinite in {count(infinite, 'row')} with {where}. {_LOGARITHM}{alternative}")
    elif missing and not sample.attrition:
        advice = _LOGARITHM if infinite else f"{ATTRITION}. Impute them otherwise. {DROPPING}."
        raise ValueError(
            f"{names.y!r} is missing or infinite in {count(missing, 'row')} with {where}, where it is needed. "
            f"{advice}{alternative}"
        )
