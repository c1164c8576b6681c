"""Columns that label the rows."""

from collections.abc import Hashable

import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.snippets import leave_out
from doubleml_pce.data.read.times import time_kind
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.suspicions.factor import Factor

IDENTIFIER = Symptom("identifier", "Identifier among the covariates")


def labelling_numbers(sample: Sample) -> dict[Hashable, Note]:
    """Return a warning for each column of whole numbers that differs in every row."""
    if len(sample) < 30:
        return {}
    found = {}
    for name, column in sample.x.items():
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy()
        # The first rows clear nearly every column.
        if _could_label(values[:1000]) and _could_label(values) and not time_kind(sample.table[name]):
            detail = (
                f"{name!r} has a different value in each of the {len(sample):,} rows. If it labels the rows, "
                f"{leave_out(name)}. If it is a covariate, list it in x_cols."
            )
            found[name] = IDENTIFIER(detail, safe_detail=detail)
    return found


def _could_label(values: Array) -> bool:
    # Huge floats are all whole.
    return bool((values % 1 == 0).all() and values.max() < 1e19) and len(pd.unique(values)) == len(values)


def labelling_factor(factor: Factor) -> Note | None:
    """Return a warning if nearly every row has a level of its own."""
    if not factor.thin:
        return None
    found = f"{factor.name!r} has {len(factor.levels):,} different values in {count(int(factor.counts.sum()), 'row')}"
    advice = (
        "so next to nothing is adjusted for it. If it is a covariate, turn it into numbers or fewer groups. If it "
        f"labels rows that belong together, name it in cluster_cols. Otherwise {leave_out(factor.name)}."
    )
    return IDENTIFIER(f"{found}, such as {show(factor.levels[:3])}, {advice}", safe_detail=f"{found}, {advice}")
