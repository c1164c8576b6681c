"""Refuse gaps in the columns that must be complete. A blank often means 0, and then must not be dropped."""

from typing import Any

import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import count
from doubleml_pce.data.hints import ATTRITION, DROPPING, assignment, literal, own
from doubleml_pce.data.recoding import WORDS, is_coded, spellings, word

#: Gaps in more of an arm than this are part of the design, so no line to drop them is given.
_SCATTERED = 0.25


def require_complete(column: pd.Series) -> None:
    """Refuse a column with gaps."""
    if column.isna().any():
        raise ValueError(f"{_found(column)}. Fill them in. {DROPPING}.")


def require_complete_binary(column: pd.Series, remedy: str) -> None:
    """Refuse a binary column with gaps. A ``remedy`` comes first, and no line to drop the rows is then given."""
    gaps = column.isna()
    if not gaps.any():
        return
    if gaps.all():
        raise ValueError(f"{_found(column)}, which is all of them. Check the file or the merge that it came from.")
    if len(spellings(column)) == 1 and not _has_zero(column):
        raise ValueError(f"{_found(column)}, and has one value in the others. If a blank means 0: {_fill(column)}.")
    if remedy:
        raise ValueError(f"{_found(column)}. {remedy}. Fill them in otherwise. {DROPPING}.")
    line = f" If they are: `df = df.dropna(subset=[{literal(column.name)}])`." if gaps.mean() < _SCATTERED else ""
    raise ValueError(f"{_found(column)}. Fill them in. {DROPPING}.{line}")


def refuse_blank_arm(column: pd.Series, treatment: pd.Series, z: Array, arms: tuple[Any, ...] | None) -> None:
    """Refuse an S that is blank for much of one arm, as take-up is where nothing was offered."""
    gaps = column.isna().to_numpy()
    if gaps.all() or not gaps.any() or (len(spellings(column)) == 1 and gaps[z > 0].any()):
        return
    for arm, label in enumerate(arms or (0, 1)):
        rows, blank = z == arm, gaps & (z == arm)
        if blank.sum() <= _SCATTERED * rows.sum():
            continue
        found = f"{_found(column)}, among them {blank.sum():,} of the {rows.sum():,} with {treatment.name}={label}."
        if arm:
            raise ValueError(f"{found} {ATTRITION}. Fill them in otherwise: without them that arm is distorted.")
        line = _fill(column, None if blank.sum() == gaps.sum() else is_coded(treatment, 0, arms))
        raise ValueError(
            f"{found} Keep those rows: they are the controls. If they are blank because controls could not take "
            f"part, they mean 0: {line}. {ATTRITION}."
        )


def _found(column: pd.Series) -> str:
    return f"{column.name!r} is missing in {count(int(column.isna().sum()), 'row')}"


def _has_zero(column: pd.Series) -> bool:
    return any(WORDS.get(word(value)) == 0 for value in column.dropna().unique())


def _fill(column: pd.Series, where: str | None = None) -> str:
    """Return the line that writes 0 into the gaps, or into those where a condition holds."""
    # Text, categories and nullable booleans refuse a 0.
    values = own(column.name) + ("" if column.dtype.kind in "iuf" else ".astype(object)")
    filled = f"{values}.fillna(0)"
    return assignment(column.name, filled if where is None else f"{filled}.where({where}, {values})")
