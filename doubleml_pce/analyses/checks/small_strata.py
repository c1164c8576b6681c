"""Strata whose share is near or below zero: warnings, and confidence sets that stay valid."""

from collections.abc import Sequence

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NEGATIVE_SHARE, SMALL_STRATUM
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.levels import check_level
from doubleml_pce.results.intervals.robust import Ratio, Robust, robust_set
from doubleml_pce.results.intervals.wald import Intervals, quantile
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: A share is clearly above zero from this many standard errors on: about the first-stage F of 10 asked of instruments.
CLEARLY_POSITIVE = 3.0


@analysis()
def robust_confset(fit: Fit, level: float = 0.95) -> dict[str, Intervals]:
    """Invert the test that the score's mean is zero; with repeated splits, keep what half of them keep."""
    level = check_level(level)
    return {stratum: robust_set(found, level) for stratum, found in _ratios(fit, fit.strata).items()}


def _ratios(fit: Fit, strata: Sequence[str]) -> dict[str, list[Ratio]]:
    """Return the effect of each of the strata as a ratio, in each repetition."""
    if not strata:
        return {}
    ratios: dict[str, list[Ratio]] = {stratum: [] for stratum in strata}
    units = {stratum: fit.units(stratum) for stratum in strata}
    for residuals in fit.repetitions():
        for stratum in strata:
            ratios[stratum].append(Ratio.of(units[stratum], *effect_parts(fit, residuals, stratum)))
    return ratios


def with_robust_sets(fit: Fit, effects: Estimates) -> Estimates:
    """Return the fit's effects with the robust sets of small strata."""
    ratios = {fit.strata.index(stratum): found for stratum, found in _ratios(fit, small_strata(fit)).items()}
    return effects._ruled(Robust(effects._rule, ratios)) if ratios else effects


def small_strata(fit: Fit) -> list[str]:
    """Return the reported strata whose share is not clearly above zero."""
    sizes = fit.sizes
    return [stratum for stratum in sizes.index[sizes.t_stat < CLEARLY_POSITIVE] if stratum in fit.strata]


def share_warnings(fit: Fit) -> list[Note]:
    """Warn of shares that contradict monotonicity, and of shares too small for the usual interval."""
    return fit.design.share_notes(fit)


def single_share_warnings(fit: Fit) -> list[Note]:
    """Give a warning of its own for each such share."""
    model = fit.score.strata_model
    names = fit.sample.names
    small = small_strata(fit)
    shares = fit.sizes
    messages = []
    for stratum, share, error, df in zip(shares.index, shares.coef, shares.se, shares.df, strict=True):
        size = f"the share of {stratum} is {share:.3f} (standard error {error:.3f})"
        is_clearly_negative = share < quantile(0.025, df) * error
        # A ratio of defiers that makes a share negative has a warning of its own, with the admissible range.
        is_inadmissible = isinstance(model, DefierRatio) and share < 0
        if isinstance(model, Monotonicity) and fit.layout.step(stratum) and is_clearly_negative:
            detail = (
                f"{size}, so the data contradict the direction of monotonicity: {names.z} {contrary_verb(fit)} "
                f"{names.s}. Use {reversed_arguments(fit)}, or StrataOddsRatio if it works both ways."
            )
            messages.append(NEGATIVE_SHARE(detail, columns=[names.z, names.s], concerns=[stratum]))
        elif stratum in small and not is_inadmissible:
            detail = (
                f"{size}, not clearly above zero, so their estimate and its interval are unreliable. "
                f"Report {robust_advice(fit)}"
            )
            messages.append(SMALL_STRATUM(detail, concerns=[stratum]))
    return messages


def small_share_warnings(sizes: Estimates, strata: Sequence[str], where: str) -> list[Note]:
    """Warn of the strata that are small in another population than the fit's, for which there is no robust set."""
    small = [stratum for stratum in sizes.index[sizes.t_stat < CLEARLY_POSITIVE] if stratum in strata]
    if not small:
        return []
    detail = (
        f"{where}, the share of {', '.join(small)} is not clearly above zero, so their estimates and intervals are "
        "unreliable. Report the share, and not the effect."
    )
    return [SMALL_STRATUM(detail, concerns=small)]


def robust_advice(fit: Fit) -> str:
    """Say how to get the robust sets, in words that follow "report"."""
    if len(fit.plan.splits[0]) == 2:
        # With two folds the halves' errors are correlated, and the robust set covers too rarely.
        return "robust_confset() instead, from a fit with n_folds=5."
    return "robust_confset() instead."


def contrary_verb(fit: Fit) -> str:
    """Say what treatment does to S if monotonicity has the wrong direction."""
    return "lowers" if fit.score.strata_model.step > 0 else "raises"


def reversed_arguments(fit: Fit) -> str:
    """Return the arguments for a fit under the opposite monotonicity, which rules out the movers that were named."""
    direction = "decreasing" if fit.score.strata_model.step > 0 else "increasing"
    score = f'score=PCEScore(Monotonicity("{direction}"))'
    if any(fit.layout.step(stratum) for stratum in fit.design.requested or ()):
        return f"{score} with strata=None"
    return score
