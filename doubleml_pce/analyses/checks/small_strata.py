"""Strata whose share is near or below zero: warnings, and confidence sets that stay valid."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NEGATIVE_SHARE, SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates, check_level
from doubleml_pce.results.intervals.robust import Intervals, Ratio, robust_set
from doubleml_pce.results.units.base import quantile, ratio
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: A share is clearly above zero from this many standard errors on: about the first-stage F of 10 asked of instruments.
CLEARLY_POSITIVE = 3.0


def robust_confset(fit: Fit, level: float = 0.95) -> dict[str, Intervals]:
    """Invert the test that the score's mean is zero; with repeated splits, keep what half of them keep."""
    level = check_level(level)
    return {stratum: robust_set(found, level) for stratum, found in _ratios(fit, fit.strata).items()}


def _ratios(fit: Fit, strata: Sequence[str]) -> dict[str, list[Ratio]]:
    """Return the effect of each of the strata as a ratio, in each repetition."""
    ratios: dict[str, list[Ratio]] = {stratum: [] for stratum in strata}
    units = {stratum: fit.units(stratum) for stratum in strata}
    for residuals in fit.repetitions():
        for stratum in strata:
            ratios[stratum].append(Ratio.of(units[stratum], *effect_parts(fit, residuals, stratum)))
    return ratios


def with_robust_sets(fit: Fit, effects: Estimates) -> Estimates:
    """Give the fit's effects what they need to show the robust sets of small strata, and return them."""
    small = small_strata(fit)
    if small:
        effects._ratios = _ratios(fit, small)
    return effects


def small_strata(fit: Fit) -> list[str]:
    """Return the reported strata whose share is not clearly above zero."""
    sizes = fit.sizes
    return [stratum for stratum in sizes.index[sizes.t_stat < CLEARLY_POSITIVE] if stratum in fit.strata]


def share_warnings(fit: Fit) -> list[Note]:
    """Warn of shares that contradict monotonicity, and of shares too small for the usual interval."""
    if fit.design.ordered:
        return _falling_level_warnings(fit) + _small_pair_warnings(fit)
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
                f"{size}, so the data contradict the direction of monotonicity: {names.z} {_contrary_verb(fit)} "
                f"{names.s}. Use {_reversed_arguments(fit)}, or StrataOddsRatio if it works both ways."
            )
            messages.append(NEGATIVE_SHARE(detail, concerns=[stratum]))
        elif stratum in small and not is_inadmissible:
            detail = (
                f"{size}, not clearly above zero, so their estimate and its interval are unreliable. "
                f"Report {_robust_advice(fit)}"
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


def _robust_advice(fit: Fit) -> str:
    if len(fit.plan.splits[0]) == 2:
        # With two folds the halves' errors are correlated, and the robust set covers too rarely.
        return "robust_confset() instead, from a fit with n_folds=5."
    return "robust_confset() instead."


def _contrary_verb(fit: Fit) -> str:
    """Say what treatment does to S if monotonicity has the wrong direction."""
    return "lowers" if fit.score.strata_model.step > 0 else "raises"


def _reversed_arguments(fit: Fit) -> str:
    """Return the arguments for a fit under the opposite monotonicity, which rules out the movers that were named."""
    direction = "decreasing" if fit.score.strata_model.step > 0 else "increasing"
    score = f'score=PCEScore(Monotonicity("{direction}"))'
    if any(fit.layout.step(stratum) for stratum in fit.design.requested or ()):
        return f"{score} with strata=None"
    return score


def _falling_level_warnings(fit: Fit) -> list[Note]:
    """Warn of each of several levels of S whose probability of being reached moves against monotonicity."""
    model = fit.score.strata_model
    names = fit.sample.names
    levels = fit.layout.levels[1:]
    if not isinstance(model, Monotonicity) or not levels:
        return []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for lift in residuals.lifted():
            yield ratio(fit.sample, lift.debiased, np.ones(len(fit.sample)))

    lifts = fit.estimates(pd.Index(levels), [fit.units()] * len(levels), solver, "")
    messages = []
    for level, lift, error, df in zip(levels, lifts.coef, lifts.se, lifts.df, strict=True):
        if model.step * lift < quantile(0.025 / len(levels), df) * error:
            detail = (
                f"{names.z} {_contrary_verb(fit)} the probability of {names.at_least(level)} by {abs(lift):.3f} "
                f"(standard error {error:.3f}), which contradicts monotonicity. Check the order of s_levels. Use "
                f"{_reversed_arguments(fit)} if that holds at all levels, or else StrataOddsRatio."
            )
            messages.append(NEGATIVE_SHARE(detail))
    return messages


def _small_pair_warnings(fit: Fit) -> list[Note]:
    """Warn once of all the small strata of a design with several levels of S."""
    small = small_strata(fit)
    if not small:
        return []
    all_unions = fit.layout.unions
    unions = [name for name, pairs in all_unions.items() if len(pairs) > 1 and set(pairs) & set(small)]
    if unions and (fit.shares_of(tuple(unions)).t_stat < CLEARLY_POSITIVE).any():
        # Too few move at all, so neither a union of strata nor merged levels would help.
        remedy = "Report"
    elif unions and not fit.design.survivors_only:
        remedy = f"Pool the pairs with strata={unions}, merge levels, or report"
    elif set(small) <= set(all_unions):
        remedy = "Report"
    else:
        remedy = "Merge levels, or report"
    detail = (
        f"the share of {', '.join(small)} is not clearly above zero, so their estimates and intervals are unreliable. "
        f"{remedy} {_robust_advice(fit)}"
    )
    return [SMALL_STRATUM(detail, concerns=small)]
