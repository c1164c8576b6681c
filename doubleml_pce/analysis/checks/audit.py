"""Find out whether the user's learners are to be trusted with the overall effects, by stacking each with ``"auto"``."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.analysis.checks.rival import audited_keys, audited_rows, stack_arguments, stacked_with_auto
from doubleml_pce.analysis.checks.small_strata import small_strata
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.effects.scales import effect_parts, effects
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.refits import on_rows
from doubleml_pce.inference.units import ratio

#: On some of the rows, a move must exceed the limit by this many of its own standard errors.
_NOISE = 3.0
#: The learners waste precision if the stacks' standard error is below this part of theirs.
WASTEFUL = 2 / 3


@dataclass(frozen=True, eq=False)
class Audit:
    """What the audit of a fit found."""

    #: By stratum, the effects beside the stacks'. It is None if there was nothing to audit.
    table: pd.DataFrame | None = None
    messages: list[Note] = field(default_factory=list)
    #: The stacks' predictions, if they were made for all rows.
    stacked: dict[str, Array] | None = None


def audit(fit: Fit, reported: Estimates) -> Audit:
    """Compare the effects with those of the stacks. The record's hazards, if any, must not have been reduced yet."""
    keys = audited_keys(fit.plan)
    if not keys or len(fit.plan.splits[0]) == 1:
        return Audit()
    try:
        return _audit(fit, reported, keys)
    except Exception as error:
        return Audit(messages=[failure_message(error)])


def failure_message(error: Exception) -> Note:
    """Say that an audit could not be made."""
    return Symptom.AUDIT_FAILED(
        f"the learners could not be checked ({type(error).__name__}: {error}). The results are complete, but "
        "unchecked. fit(audit=False) skips this step.",
        safe_detail=f"the learners could not be checked ({type(error).__name__}). The results are complete.",
    )


def _audit(fit: Fit, reported: Estimates, keys: list[str]) -> Audit:
    rows = audited_rows(fit)
    is_partial = rows is not None
    part = fit if rows is None else on_rows(fit, rows)
    predictions = stacked_with_auto(part, keys)
    stacked = replace(part, predictions=part.predictions | predictions)
    before = _effects(part) if is_partial else reported
    after = _effects(stacked)

    move = after.coef - before.coef
    noise = _noise(part.reduced(), stacked.reduced()) if is_partial else 0.0
    moved = np.abs(move) > reported.se + _NOISE * noise + 1e-9 * np.abs(reported.coef)
    error = reported.se * np.divide(after.se, before.se, out=np.ones(len(before)), where=before.se > 0)
    # The standard error of a stratum that is small under any learner is too unsteady to compare.
    is_small = reported.index.isin(labelled_strata(stacked.reduced(), small_strata))
    flagged = moved | ((error < WASTEFUL * reported.se) & ~is_small)

    columns = {"coef": reported.coef, "std err": reported.se, "stacked coef": reported.coef + move}
    table = pd.DataFrame(columns | {"stacked std err": error, "flagged": flagged}, index=reported.index)
    messages = [_message(part, stacked, keys, table[flagged], is_partial)] if flagged.any() else []
    return Audit(table, messages, None if is_partial else predictions)


def _effects(fit: Fit) -> Estimates:
    return across(fit.reduced(), effects)


def _noise(fit: Fit, stacked: Fit) -> Array:
    """Return the standard error of each stratum's move, from the differences of the rows' influence values."""
    if len(fit.comparisons) > 1:
        return np.concatenate(list(map(_noise, fit.comparisons.values(), stacked.comparisons.values())))
    errors = np.empty((fit.n_rep, len(fit.strata)))
    for rep, (before, after) in enumerate(zip(fit.repetitions(), stacked.repetitions(), strict=True)):
        for position, stratum in enumerate(fit.strata):
            influence_before = ratio(fit.sample, *effect_parts(fit, before, stratum))[1]
            influence_after = ratio(fit.sample, *effect_parts(fit, after, stratum))[1]
            errors[rep, position] = fit.units(stratum).standard_error(influence_before - influence_after)
    return np.median(errors, axis=0)


def _most_at_fault(fit: Fit, stacked: Fit, keys: list[str], flagged: pd.Index) -> str:
    """Return the nuisance whose stacking alone takes the flagged intervals nearest to those with all stacked."""
    goal = _effects(stacked).confint().loc[flagged]

    def distance(key: str) -> float:
        bounds = _effects(replace(fit, predictions=fit.predictions | {key: stacked.predictions[key]})).confint()
        return float(np.abs(bounds.loc[flagged] - goal).to_numpy().sum())

    return min(keys, key=distance)


def _message(fit: Fit, stacked: Fit, keys: list[str], flagged: pd.DataFrame, is_partial: bool) -> Note:
    culprit = fit.plan.table[_most_at_fault(fit, stacked, keys, flagged.index)].describe(fit.sample)
    changes = "; ".join(
        f"for {stratum} from {coef:.3g} (standard error {error:.2g}) to {new:.3g} ({new_error:.2g})"
        for stratum, (coef, error, new, new_error, _) in flagged.iterrows()
    )
    where = f", on {len(fit.sample):,} of the rows," if is_partial else ""
    return Symptom.AUDIT(
        f"stacking each learner with 'auto'{where} changes the effect {changes}. Most at fault is the learner of "
        f"{culprit}. The results shown are those of your learners. To use the stacks, pass "
        f"{stack_arguments(fit.plan, keys)}",
        concerns=flagged.index,
    )
