"""What the user should know of the cells of a discrete S."""

import numpy as np

from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.scores.strata import StrataModel

CONSTANT_OUTCOME = Symptom("constant_outcome", "Outcome looks truncated")


def thin_cell_warnings(design: Design, model: StrataModel) -> list[Note]:
    """Warn of cells with a handful of rows."""
    names = design.names
    needed = design.needed(model)
    messages = []
    for cell in design.occupied:
        size = f"{names.cell(*cell)} has only {count(design.counts[cell], 'row')}"
        if cell in design.thin:
            lost = " and ".join(_strata_seen_in(cell, design, model))
            event = "that level" if names.n_levels > 2 else names.s
            detail = (
                f"{size}, so the effect for {lost} is left out, and the probability of {event} in that arm is fitted "
                "as a constant. If those rows are recording errors, correct them."
            )
            if names.n_levels > 2:
                detail += " Otherwise merge levels."
            messages.append(THIN_CELL(detail, columns=[names.z, names.s]))
        elif cell in needed and design.counts[cell] < MIN_CELL:
            detail = f"{size}, so the intervals of the strata seen in it are wide. They allow for so few rows."
            messages.append(THIN_CELL(detail, columns=[names.z, names.s]))
    return messages


def _strata_seen_in(cell: Cell, design: Design, model: StrataModel) -> list[str]:
    strata = []
    for comparison in design.comparisons.values():
        strata += [stratum for stratum in comparison.present(model) if cell in comparison.layout.strata[stratum]]
    return list(dict.fromkeys(strata))


def constant_outcome_warnings(sample: Sample, design: Design) -> list[Note]:
    """Warn if the outcome has a single value at the lowest level of S, which may be a code for "undefined"."""
    values = sample.y[sample.rows(s=0) & sample.seen]
    # Where events are rare, a binary outcome often has none in a cell.
    if np.ptp(values) > 0 or sample.is_binary(design.occupied):
        return []
    names = sample.names
    finding = (
        f"in all {count(len(values), 'row')} with {names.s}={names.level(0)}. If that stands for "
        f'"undefined", {_if_undefined(design)}.'
    )
    detail = f"{names.y!r} is {values[0]:g} {finding}"
    return [CONSTANT_OUTCOME(detail, columns=[names.y], safe_detail=f"{names.y!r} has one value {finding}")]


def _if_undefined(design: Design) -> str:
    """Say what follows if the outcome does not exist at the lowest level of S."""
    surviving = {z for z, s in design.occupied if s > 0 and (z, s) not in design.thin}
    for z in design.arms:
        if z not in surviving:
            return (
                "no effect can be estimated, since the outcome then exists in few rows or none with "
                f"{design.names.cell(z)}. If it is a real value, such as nothing spent, the effects stand"
            )
    remedy = "mark those outcomes as missing" if design.names.n_levels > 2 else 'pass strata=["always_takers"]'
    return f"only the effect for those who survive either way exists: {remedy}"
