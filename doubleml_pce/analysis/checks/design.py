"""What the user should know of the cells and the clusters before any learner is fitted."""

import numpy as np

from doubleml_pce._text import count
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.design import MIN_CELL, Design
from doubleml_pce.scores.strata import StrataModel

_FEW_CLUSTERS = 20


def design_warnings(sample: Sample, design: Design, model: StrataModel) -> list[Note]:
    """Warn of thin cells, of an outcome that looks truncated, and of few clusters."""
    names, messages, needed = sample.names, [], design.needed(model)
    for cell in design.occupied:
        size = f"{names.cell(*cell)} has only {count(design.counts[cell], 'row')}"
        if cell in design.thin:
            lost = (
                u for own in design.comparisons.values() for u in own.present(model) if cell in own.layout.strata[u]
            )
            messages.append(
                Symptom.THIN_CELL(
                    f"{size}, so the effect for {' and '.join(dict.fromkeys(lost))} is left out, and the probability "
                    f"of {'that level' if design.ordered else names.s} in that arm is fitted as a constant. If those "
                    f"rows are recording errors, correct them.{' Otherwise merge levels.' * design.ordered}"
                )
            )
        elif cell in needed and design.counts[cell] < MIN_CELL:
            messages.append(Symptom.THIN_CELL(f"{size}. Do not trust the intervals of the strata seen in it."))
    unseen = sample.y[sample.rows(s=0) & sample.seen]
    if not design.survivors_only and design.grid is None and np.ptp(unseen) == 0:
        messages.append(
            Symptom.CONSTANT_OUTCOME(
                f"{names.y!r} is {unseen[0]:g} in all {count(len(unseen), 'row')} with {names.s}={names.level(0)}. If "
                f'that stands for "undefined", {_if_undefined(design)}.'
            )
        )
    for name, clusters in sample.cluster_counts().items():
        if clusters < _FEW_CLUSTERS:
            messages.append(
                Symptom.FEW_CLUSTERS(
                    f"{name!r} has {clusters} clusters. With fewer than {_FEW_CLUSTERS}, the intervals lean on the "
                    "clusters' effects being about normal, and on their degrees of freedom: see the column df."
                )
            )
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
