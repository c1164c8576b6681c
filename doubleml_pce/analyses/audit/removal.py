"""Take a clear bias out of a fit whose learners have been settled, or whose predictions were made elsewhere."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from doubleml_pce.analyses.audit.leftover import CLEAR, Leftover, carriers, clear_biases, leftover_bias
from doubleml_pce.analyses.audit.overall import effects_of, failure_message, noise_of_move
from doubleml_pce.analyses.audit.rival import Attempt
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.crossfit.folds import draw_folds
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import with_processed_propensities
from doubleml_pce.crossfit.undersmoothing.step import adjusted_for_all_covariates, undersmoothed

LEFTOVER = Symptom("leftover", "Leftover confounding", quotes_rows=False)

#: Predictions that were made elsewhere may come without folds. Their corrections are cross-fitted on so many.
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Removal:
    """The fit to report, the bias that is estimated to be left in it, and what the user must be told."""

    reported: Attempt
    leftover: dict[Hashable, Leftover] = field(default_factory=dict)
    messages: list[Note] = field(default_factory=list)


def without_clear_bias(attempt: Attempt, subject: str = "the effect") -> Removal:
    """Return the fit as it is or, if its residuals show a clear bias, with its predictions corrected."""
    try:
        return _without_clear_bias(attempt, subject)
    except Exception as error:
        # A check that fails must not cost the user the fit.
        return Removal(attempt, messages=[failure_message(error)])


def _without_clear_bias(attempt: Attempt, subject: str) -> Removal:
    first = leftover_bias(attempt.raw.reduced())
    if not first:
        return Removal(attempt)
    before = effects_of(attempt.raw)
    linear = clear_biases(first, before)
    corrected = attempt
    found = first
    flagged: list[Hashable] = []
    # The cells share a correction at first, which is less noisy.
    for pooled in (True, False):
        if clear := clear_biases(found, effects_of(corrected.raw)):
            raw = corrected.raw
            fitted = adjusted_for_all_covariates(raw.sample, _with_folds(raw), corrected.fitted, pooled)
            left = leftover_bias(corrected.after(fitted).raw.reduced())
            # What does not shrink is no bias, but the chance errors of single folds, which the other folds cannot see.
            if abs(left[clear[0]].bias) < abs(found[clear[0]].bias):
                corrected, found = corrected.after(fitted), left
                flagged += clear
    corrected, moved = _with_external_undersmoothed(corrected)
    if moved:
        flagged += moved
        found = leftover_bias(corrected.raw.reduced())
    if not flagged:
        return Removal(attempt, found)
    after = effects_of(corrected.raw)
    changes = "; ".join(
        f"for {label} from {old:.3g} (standard error {old_error:.2g}) to {new:.3g} ({new_error:.2g})"
        for label, old, old_error, new, new_error in zip(
            before.index, before.coef, before.se, after.coef, after.se, strict=True
        )
        if label in flagged
    )
    cause = carriers(first[linear[0]]) if linear else "It comes from curves or interactions that the predictions miss."
    detail = (
        f"the residuals showed a clear bias in {subject}, which was taken out. That changes it {changes}. {cause} "
        "fit(audit=False) leaves the predictions as they were."
    )
    return Removal(corrected, found, [LEFTOVER(detail, concerns=dict.fromkeys(flagged))])


def _with_external_undersmoothed(attempt: Attempt) -> tuple[Attempt, list[Hashable]]:
    """Undersmooth any external predictions. Keep that if it clearly moves some effects, and return their labels."""
    raw = attempt.raw
    if not raw.plan.external:
        return attempt, []
    plan = replace(_with_folds(raw), groundwork=None)
    fitted = undersmoothed(raw.sample, plan, attempt.fitted, list(plan.external))
    fitted = with_processed_propensities(raw.sample, raw.plan, fitted)
    if raw.plan.groundwork is not None:
        fitted = replace(fitted, groundwork=raw.plan.groundwork)
    other = attempt.after(fitted)
    before = effects_of(raw)
    move = np.abs(effects_of(other.raw).coef - before.coef) - 1e-9 * np.abs(before.coef)
    is_clear = move > np.maximum(before.se, CLEAR * noise_of_move(raw.reduced(), other.raw.reduced()))
    return (other, list(before.index[is_clear])) if is_clear.any() else (attempt, [])


def _with_folds(fit: Fit) -> Plan:
    plan = fit.plan
    if len(plan.splits[0]) > 1:
        return plan
    n_folds = min([_FOLDS, *fit.sample.cluster_counts().values()])
    rng = generator(plan.seed or 0, Stream.AUDIT, 2)
    return replace(plan, splits=[draw_folds(fit.sample, n_folds, rng) for _ in plan.splits])
