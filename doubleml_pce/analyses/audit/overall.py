"""Find out whether the user's learners are to be trusted with the overall effects, and replace them if they are not."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from doubleml_pce.analyses.audit.rival import Attempt, audited_keys, audited_rows, rival_of
from doubleml_pce.analyses.checks.small_strata import small_strata
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.effects.scales import effect_parts, effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import AUDIT
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.losses import is_clearly_better
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import ratio

AUDIT_FAILED = Symptom("audit_failed", "Audit failed")

#: An effect has moved if it changes by this part of its standard error, and by so many standard errors of the change.
_LEAST_MOVE = 0.5
_BEYOND_NOISE = 3.0
#: A change of a whole standard error needs only so many.
_LARGE_BEYOND_NOISE = 2.0
#: The learners waste precision if the stacks' standard error is below this part of theirs.
_WASTEFUL = 0.8


@dataclass(frozen=True, eq=False)
class Audit:
    """What the audit of a fit found."""

    #: What is to be reported: the user's own fit or, if that was flagged, the stacks'.
    reported: Attempt
    #: By stratum, the user's effects beside the stacks'. It is None if there was nothing to audit.
    table: pd.DataFrame | None = None
    messages: list[Note] = field(default_factory=list)
    #: The stacks' record, if it was made for all rows and is not the reported one.
    rival: Fit | None = None


def audit(own: Attempt) -> Audit:
    """Compare the effects with those of the stacks."""
    if not audited_keys(own.raw.plan) or len(own.raw.plan.splits[0]) == 1:
        return Audit(own)
    try:
        return _audit(own)
    except Exception as error:
        return Audit(own, messages=[failure_message(error)])


def failure_message(error: Exception) -> Note:
    """Say that an audit could not be made."""
    return AUDIT_FAILED(
        f"the learners could not be checked ({type(error).__name__}: {error}). The results are complete, but "
        "unchecked. fit(audit=False) skips this step.",
        safe_detail=f"the learners could not be checked ({type(error).__name__}). The results are complete.",
    )


def _audit(own: Attempt) -> Audit:
    fit = own.raw.reduced()
    whole = effects(fit)
    rows = audited_rows(own.raw)
    if rows is not None:
        part = own.on_rows(rows)
        rival = rival_of(part)
        of_part = part.raw.reduced()
        table = compared(whole, effects(of_part), of_part, rival.raw.reduced())
        # A part of the rows cannot show every bias that would matter to all, but it shows the errors behind one.
        if not (table["flagged"].any() or improves_both_sides(part.raw, rival.raw)):
            return Audit(own, table)
    rival = rival_of(own)
    table = compared(whole, whole, fit, rival.raw.reduced())
    if not table["flagged"].any():
        return Audit(own, table, rival=rival.raw)
    return Audit(rival, table, [_message(own.raw, rival.raw, table[table["flagged"]])])


def effects_of(raw: Fit) -> Estimates:
    """Return the effects of a record whose hazards are not reduced yet."""
    return effects(raw.reduced())


def compared(whole: Estimates, before: Estimates, own: Fit, rival: Fit) -> pd.DataFrame:
    """Return the effects of all rows beside what the stacks make of them, as judged by two records of some or all."""
    after = effects(rival)
    move = after.coef - before.coef
    error = whole.se * np.divide(after.se, before.se, out=np.ones(len(before)), where=before.se > 0)
    noise = noise_of_move(own, rival)
    size = np.abs(move) - 1e-9 * np.abs(whole.coef)
    moved = size > np.maximum(_LEAST_MOVE * whole.se, _BEYOND_NOISE * noise)
    moved |= size > np.maximum(before.se, _LARGE_BEYOND_NOISE * noise)
    # The standard error of a stratum that is small under any learner is too unsteady to compare.
    is_small = whole.index.isin(labelled_strata(rival, small_strata))
    flagged = moved | ((error < _WASTEFUL * whole.se) & ~is_small)
    columns = {"coef": whole.coef, "std err": whole.se, "stacked coef": whole.coef + move}
    return pd.DataFrame(columns | {"stacked std err": error, "flagged": flagged}, index=whole.index)


def improves_both_sides(own: Fit, rival: Fit) -> bool:
    """Say whether the stacks predict clearly better for both the outcome and the weights, whose errors multiply."""
    improved = set()
    for key in audited_keys(own.plan):
        nuisance = own.plan.table[key]
        if is_clearly_better(nuisance, own.sample, rival.predictions[key], own.predictions[key]):
            improved.add(nuisance.is_outcome)
    return len(improved) == 2


def noise_of_move(own: Fit, other: Fit) -> Array:
    """Return the standard error of the change in each effect between two records."""
    pairs = zip(own.comparisons.values(), other.comparisons.values(), strict=True)
    return np.concatenate([_noise(*pair) for pair in pairs])


def _noise(fit: Fit, other: Fit) -> Array:
    errors = np.empty((fit.n_rep, len(fit.strata)))
    for rep, (before, after) in enumerate(zip(fit.repetitions(), other.repetitions(), strict=True)):
        for position, stratum in enumerate(fit.strata):
            influence_before = ratio(fit.sample, *effect_parts(fit, before, stratum))[1]
            influence_after = ratio(fit.sample, *effect_parts(fit, after, stratum))[1]
            errors[rep, position] = fit.units(stratum).standard_error(influence_before - influence_after)
    return np.median(errors, axis=0)


def _most_at_fault(fit: Fit, stacked: Fit, flagged: pd.Index) -> str:
    """Return the nuisance whose stacking alone takes the flagged intervals nearest to those with all stacked."""
    goal = effects_of(stacked).confint().loc[flagged]

    def distance(key: str) -> float:
        bounds = effects_of(replace(fit, predictions=fit.predictions | {key: stacked.predictions[key]})).confint()
        return float(np.abs(bounds.loc[flagged] - goal).to_numpy().sum())

    return min(audited_keys(fit.plan), key=distance)


def _message(fit: Fit, stacked: Fit, flagged: pd.DataFrame) -> Note:
    culprit = fit.plan.table[_most_at_fault(fit, stacked, flagged.index)].describe(fit.sample)
    changes = "; ".join(
        f"for {stratum} from {coef:.3g} (standard error {error:.2g}) to {new:.3g} ({new_error:.2g})"
        for stratum, (coef, error, new, new_error, _) in flagged.iterrows()
    )
    return AUDIT(
        f"the results are those of your learners stacked with 'auto', which changes the effect {changes}. Most at "
        f"fault is the learner of {culprit}. learner_audit has the figures of your learners alone, and "
        "fit(audit=False) reports them.",
        concerns=flagged.index,
    )
