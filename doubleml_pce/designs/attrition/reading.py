"""Decide what a blank in S means: dropout, which ``attrition`` allows for, or something else that must be mended."""

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import DROPPING, filling, like_rows
from doubleml_pce.data.binary import SCATTERED, require_complete
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.spare import Original

_AT_RANDOM = 'If they are missing at random given the covariates, pass attrition="at_random" to DoubleMLPCEData'
#: What to do about missing outcomes.
GAP_ADVICE = f"{_AT_RANDOM}. Impute them otherwise. {DROPPING}."


def check_attrition(attrition: object) -> bool:
    """Say whether S and the outcome may be missing."""
    if attrition is not None and not (isinstance(attrition, str) and attrition == "at_random"):
        raise RefusalError(f'attrition must be None or "at_random", but is {attrition!r}.', "bad_argument")
    return attrition is not None


def require_complete_s(frame: pd.DataFrame, names: Names, z: Array, s: Array, counted: Array) -> None:
    """Refuse an S that is missing in a row that counts, in a study without attrition."""
    rows = counted & names.has_s(z)
    missing = (s < 0) & rows
    if not missing.any():
        return
    is_tick_or_blank = (s[rows & ~missing] == 1).all() and missing[z > 0].any()
    if names.s_arm is None and not is_tick_or_blank:
        _refuse_blank_arm(frame, names, z, s, rows)
    remedy = f"{_AT_RANDOM}. Fill them in otherwise."
    if names.s_levels:
        remedy = f"{_AT_RANDOM}. Fill in {literal(names.level(0))} only where you know it: dropping out is not a level."
    require_complete(frame[names.s][rows], s[rows], names.level(0), remedy)


def _refuse_blank_arm(frame: pd.DataFrame, names: Names, z: Array, s: Array, counted: Array) -> None:
    """Refuse an S that is blank for much of one arm, as take-up is where nothing was offered."""
    missing = (s < 0) & counted
    n_rows = np.bincount(z[counted], minlength=names.n_arms)
    n_missing = np.bincount(z[missing], minlength=names.n_arms)
    blank_arms = np.flatnonzero(n_missing > SCATTERED * n_rows).tolist()
    if not blank_arms:
        return
    parts = " and ".join(f"{n_missing[arm]:,} of the {n_rows[arm]:,} with {names.cell(arm)}" for arm in blank_arms)
    found = f"{names.s!r} is missing in {count(int(missing.sum()), 'row')}, among them {parts}."
    found += _s_arm_advice(missing[counted], z[counted])
    controls = counted & (z == 0)
    # Controls who have both values could take part, and blanks in the other arms too are people who dropped out.
    levels_of_controls = np.unique(s[controls & ~missing])
    if n_missing[0] == n_rows[0] or (blank_arms == [0] and len(levels_of_controls) == 1):
        only_controls = like_rows(frame[names.z], controls) if n_missing[1:].any() else None
        line = filling(frame[names.s], names.level(0), only_controls)
        advice = (
            "Keep the controls among them. If they are blank because controls could not take part, they mean "
            f"{literal(names.level(0))}: {line}. {_AT_RANDOM}."
        )
    else:
        advice = (
            f"{_AT_RANDOM}. Impute them otherwise. Dropping them distorts the arms, and {literal(names.level(0))} is "
            "right only for those who are known to have it."
        )
    raise RefusalError(f"{found} {advice}", "missing_values", [names.s])


def require_s_in_every_arm(sample: Sample) -> None:
    """Refuse an S that is missing in a whole arm, where nobody can stand for those who lack it."""
    names = sample.names
    counted = sample.rows()
    missing = sample.s < 0
    if missing[counted].all():
        require_complete(sample.table[names.s][counted], sample.s[counted])
    for arm in range(names.n_arms):
        rows = sample.rows(z=arm)
        if missing[rows].all():
            # What is missing in the other arms is attrition, and must stay missing.
            line = filling(sample.table[names.s], names.level(0), like_rows(sample.table[names.z], rows))
            raise RefusalError(
                f"{names.s!r} is missing in all {count(int(rows.sum()), 'row')} with {names.cell(arm)}, so nobody can "
                f"stand for them.{_s_arm_advice(missing[counted], sample.z[counted])} If a blank means that they "
                f"could not take part, fill in {literal(names.level(0))} for that arm: {line}.",
                "never_seen",
                [names.s],
            )


def _s_arm_advice(missing: Array, z: Array) -> str:
    """Return a sentence that offers ``s_arm``, if S is missing in all controls or in all the treated."""
    for s_arm, whose in ((1, "treatment"), (0, "control")):
        in_arm = (z > 0) == s_arm
        if (~in_arm).any() and missing[~in_arm].all() and not missing[in_arm].all():
            return f" If it exists under {whose} only, pass s_arm={s_arm} to DoubleMLPCEData."
    return ""


def dropout_indicators(sample: Sample) -> list[Original]:
    """Return what a covariate must not repeat: whether a row's outcome was seen, and whether its S was."""
    if not sample.is_incomplete:
        return []
    names = sample.names
    seen = {names.y: sample.seen, names.s: sample.s >= 0}
    return [Original(f"the missing values of {name!r}", marks, sample.rows()) for name, marks in seen.items()]
