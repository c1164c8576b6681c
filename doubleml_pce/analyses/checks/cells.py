"""What the user should know of the cells and the clusters before any learner is fitted."""

import numpy as np

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import MIN_CELL, Design
from doubleml_pce.scores.strata import StrataModel

CONSTANT_OUTCOME = Symptom("constant_outcome", "Outcome looks truncated")
FEW_CLUSTERS = Symptom("few_clusters", "Few clusters", quotes_rows=False)

_FEW_CLUSTERS = 20


def design_warnings(sample: Sample, design: Design, model: StrataModel) -> list[Note]:
    """Warn of thin cells, of an outcome that looks truncated, and of few clusters."""
    return _thin_cell_warnings(design, model) + _constant_outcome_warnings(sample, design) + _cluster_warnings(sample)


def _thin_cell_warnings(design: Design, model: StrataModel) -> list[Note]:
    names = design.names
    needed = design.needed(model)
    messages = []
    for cell in design.occupied:
        size = f"{names.cell(*cell)} has only {count(design.counts[cell], 'row')}"
        if cell in design.thin:
            lost = " and ".join(_strata_seen_in(cell, design, model))
            event = "that level" if design.ordered else names.s
            detail = (
                f"{size}, so the effect for {lost} is left out, and the probability of {event} in that arm is fitted "
                "as a constant. If those rows are recording errors, correct them."
            )
            if design.ordered:
                detail += " Otherwise merge levels."
            messages.append(THIN_CELL(detail))
        elif cell in needed and design.counts[cell] < MIN_CELL:
            messages.append(THIN_CELL(f"{size}. Do not trust the intervals of the strata seen in it."))
    return messages


def _strata_seen_in(cell: Cell, design: Design, model: StrataModel) -> list[str]:
    strata = []
    for comparison in design.comparisons.values():
        strata += [stratum for stratum in comparison.present(model) if cell in comparison.layout.strata[stratum]]
    return list(dict.fromkeys(strata))


def _constant_outcome_warnings(sample: Sample, design: Design) -> list[Note]:
    """Warn if the outcome has a single value at the lowest level of S, which may be a code for "undefined"."""
    if design.survivors_only or design.outcome.is_censored or sample.names.s_continuous:
        return []
    values = sample.y[sample.rows(s=0) & sample.seen]
    if np.ptp(values) > 0:
        return []
    names = sample.names
    finding = (
        f"in all {count(len(values), 'row')} with {names.s}={names.level(0)}. If that stands for "
        f'"undefined", {_if_undefined(design)}.'
    )
    detail = f"{names.y!r} is {values[0]:g} {finding}"
    return [CONSTANT_OUTCOME(detail, safe_detail=f"{names.y!r} has one value {finding}")]


def _cluster_warnings(sample: Sample) -> list[Note]:
    messages = []
    for name, n_clusters in sample.cluster_counts().items():
        if n_clusters < _FEW_CLUSTERS:
            detail = (
                f"{name!r} has {n_clusters} clusters. With fewer than {_FEW_CLUSTERS}, the intervals lean on the "
                "clusters' effects being about normal, and on their degrees of freedom: see the column df."
            )
            messages.append(FEW_CLUSTERS(detail))
    return messages


def _if_undefined(design: Design) -> str:
    """Say what follows if the outcome does not exist at the lowest level of S."""
    surviving = {z for z, s in design.occupied if s > 0 and (z, s) not in design.thin}
    for z in design.arms:
        if z not in surviving:
            return (
                "no effect can be estimated, since the outcome then exists in few rows or none with "
                f"{design.names.cell(z)}. If it is a real value, such as nothing spent, the effects stand"
            )
    remedy = "mark those outcomes as missing" if design.ordered else 'pass strata=["always_takers"]'
    return f"only the effect for those who survive either way exists: {remedy}"
