"""Strata whose share is near or below zero: their notes, and their robust sets."""

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.direction import direction_notes
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.effects.shares import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.levels import check_level
from doubleml_pce.results.intervals.sets import Intervals, Ratio, robust_set
from doubleml_pce.scores.strata import DefierRatio

WIDE_INTERVALS = "their intervals come from the robust set, and are wide or infinite"
_WEAK_INSTRUMENT = (
    "the instrument is weak. Their interval spans the robust set of Anderson and Rubin, which robust_confset() gives, "
    "and is wide or infinite. Their p-value tests that the numerator of the effect is zero"
)


@analysis()
def robust_confset(fit: Fit, level: float = 0.95) -> dict[str, Intervals]:
    """Invert the test that the score's mean is zero; with repeated splits, keep what half of them keep."""
    level = check_level(level)
    ratios: dict[str, list[Ratio]] = {stratum: [] for stratum in fit.strata}
    units = {stratum: fit.units(stratum) for stratum in fit.strata}
    for residuals in fit.repetitions():
        for stratum in fit.strata:
            ratios[stratum].append(Ratio.of(units[stratum], *effect_parts(fit, residuals, stratum)))
    return {stratum: robust_set(found, level) for stratum, found in ratios.items()}


def small_strata(fit: Fit) -> list[str]:
    """Return the reported strata whose share is not clearly above zero, unless their effect is assumed."""
    return _small_among(fit.sizes, fit)


def _small_among(sizes: Estimates, fit: Fit) -> list[str]:
    estimated = [stratum for stratum in fit.strata if not fit.is_assumed(stratum)]
    return [stratum for stratum in sizes.index[sizes.t_stat < CLEARLY_POSITIVE] if stratum in estimated]


def share_warnings(fit: Fit) -> list[Note]:
    """Warn of shares that contradict monotonicity, and of shares that are not clearly above zero."""
    return fit.design.share_notes(fit)


def single_share_warnings(fit: Fit) -> list[Note]:
    """Give one warning for each such share."""
    small = small_strata(fit)
    shares = fit.sizes
    negative = list(shares.index[shares.coef < 0])
    messages = direction_notes(fit, negative)
    # A share that the direction or a ratio of defiers makes negative has that as its note.
    is_explained = bool(messages) or isinstance(fit.score.strata_model, DefierRatio)
    for stratum, share, error in zip(shares.index, shares.coef, shares.se, strict=True):
        if stratum in small and not (is_explained and stratum in negative):
            detail = (
                f"the share of {stratum} is {share:.3f} (standard error {error:.3f}), not clearly above zero, so "
                f"{_WEAK_INSTRUMENT if fit.is_instrumented(stratum) else WIDE_INTERVALS}.{fold_advice(fit)}"
            )
            messages.append(SMALL_STRATUM(detail, concerns=[stratum]))
    return messages


def small_share_warnings(sizes: Estimates, fit: Fit, where: str) -> list[Note]:
    """Warn of the strata that are small in another population than the fit's."""
    small = _small_among(sizes, fit)
    if not small:
        return []
    detail = f"{where}, the share of {', '.join(small)} is not clearly above zero, so {WIDE_INTERVALS}."
    return [SMALL_STRATUM(detail, concerns=small)]


def fold_advice(fit: Fit) -> str:
    """Return a further sentence for a fit with two folds, whose halves' errors are correlated."""
    return " Fit with n_folds=5: with two folds that set covers less often." if len(fit.plan.splits[0]) == 2 else ""
