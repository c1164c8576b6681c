"""Refuse missing values in columns that must be complete. A blank often means 0, and then must not be dropped."""

from collections.abc import Hashable

import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.recoding import WORDS, is_coded, spellings
from doubleml_pce.data.advice.snippets import ATTRITION, DROPPING, assignment, column_code, word

#: If more of an arm than this is missing, that is part of the design, so no line to drop the rows is given.
_SCATTERED = 0.25


def require_complete(column: pd.Series) -> None:
    """Refuse a column with missing values."""
    if column.isna().any():
        raise RefusalError(f"{_found(column)}. Fill them in. {DROPPING}.")


def require_complete_binary(column: pd.Series, remedy: str) -> None:
    """Refuse missing values in a binary column. A ``remedy`` comes first, in place of a line that drops the rows."""
    missing = column.isna()
    if not missing.any():
        return
    if missing.all():
        raise RefusalError(f"{_found(column)}, which is all of them. Check the file or the merge that it came from.")
    if len(spellings(column)) == 1 and not _has_zero(column):
        line = fill_line(column)
        raise RefusalError(f"{_found(column)}, and has one value in the others. If a blank means 0: {line}.")
    if remedy:
        raise RefusalError(f"{_found(column)}. {remedy}. Fill them in otherwise. {DROPPING}.")
    line = f" If they are: `df = df.dropna(subset=[{literal(column.name)}])`." if missing.mean() < _SCATTERED else ""
    raise RefusalError(f"{_found(column)}. Fill them in. {DROPPING}.{line}")


def refuse_blank_arm(column: pd.Series, treatment: pd.Series, z: Array, arms: tuple[Hashable, ...] | None) -> None:
    """Refuse an S that is blank for much of one arm, as take-up is where nothing was offered."""
    missing = column.isna().to_numpy()
    if missing.all() or not missing.any() or (len(spellings(column)) == 1 and missing[z > 0].any()):
        return
    labels = arms or (0, 1)
    blank_arms = [arm for arm in range(len(labels)) if missing[z == arm].sum() > _SCATTERED * (z == arm).sum()]
    if not blank_arms:
        return
    parts = [
        f"{missing[z == arm].sum():,} of the {(z == arm).sum():,} with {treatment.name}={labels[arm]}"
        for arm in blank_arms
    ]
    found = f"{_found(column)}, among them {' and '.join(parts)}.{s_arm_advice(missing, z)}"
    # Controls who have both values could take part, and blanks in the other arms too are people who dropped out.
    could_not_take_part = missing[z == 0].all() or (blank_arms == [0] and len(spellings(column[z == 0])) == 1)
    if not could_not_take_part:
        raise RefusalError(
            f"{found} {ATTRITION}. Impute them otherwise. Dropping them distorts the arms, and 0 is right only for "
            "those who are known to have it."
        )
    line = fill_line(column, is_coded(treatment, 0, arms) if missing[z > 0].any() else None)
    raise RefusalError(
        f"{found} Keep the controls among them. If they are blank because controls could not take part, they mean 0: "
        f"{line}. {ATTRITION}."
    )


def refuse_levels_in_one_arm(column: pd.Series, z: Array, lowest: object) -> None:
    """Refuse an S with listed levels that is blank in a whole arm."""
    missing = column.isna().to_numpy()
    if advice := s_arm_advice(missing, z):
        raise RefusalError(
            f"{_found(column)}, among them a whole arm.{advice} If a blank means that they could not take part, fill "
            f"in {literal(lowest)} for that arm."
        )


def s_arm_advice(missing: Array, z: Array) -> str:
    """Return a sentence that offers ``s_arm``, if S is missing in all controls or in all the treated."""
    for s_arm, whose in ((1, "treatment"), (0, "control")):
        in_arm = (z > 0) == s_arm
        if (~in_arm).any() and missing[~in_arm].all() and not missing[in_arm].all():
            return f" If it exists under {whose} only, pass s_arm={s_arm} to DoubleMLPCEData."
    return ""


def _found(column: pd.Series) -> str:
    return f"{column.name!r} is missing in {count(int(column.isna().sum()), 'row')}"


def _has_zero(column: pd.Series) -> bool:
    return any(WORDS.get(word(value)) == 0 for value in column.dropna().unique())


def fill_line(column: pd.Series, where: str | None = None, value: object = 0) -> str:
    """Return the line that writes a value wherever one is missing, or only where a condition holds."""
    # Text, categories and nullable booleans refuse a 0.
    values = column_code(column.name) + ("" if column.dtype.kind in "iuf" else ".astype(object)")
    filled = f"{values}.fillna({literal(value)})"
    return assignment(column.name, filled if where is None else f"{filled}.where({where}, {values})")
