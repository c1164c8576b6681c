"""Strata whose share is near or below zero: warnings, and confidence sets that stay valid."""

import numpy as np
import pandas as pd

from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.analysis.effects.scales import effect_parts
from doubleml_pce.inference.estimates import check_level
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.robust import Intervals, majority, ratio_set
from doubleml_pce.inference.units import quantile, ratio
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: A share is clearly above zero from this many standard errors on: about the first-stage F of 10 asked of instruments.
CLEARLY_POSITIVE = 3.0


def robust_confset(fit: Fit, level: float = 0.95) -> dict[str, Intervals]:
    """Invert the test that the score's mean is zero; with repeated splits, keep what half of them keep."""
    level = check_level(level)
    sets: dict[str, list[Intervals]] = {stratum: [] for stratum in fit.strata}
    units = {stratum: fit.units(stratum) for stratum in fit.strata}
    for residuals in fit.repetitions():
        for stratum, found in sets.items():
            found.append(ratio_set(units[stratum], *effect_parts(fit, residuals, stratum), level))
    return {stratum: majority(found) for stratum, found in sets.items()}


def small_strata(fit: Fit) -> list[str]:
    """Return the reported strata whose share is not clearly above zero."""
    sizes = fit.sizes
    return [u for u, t in zip(sizes.index, sizes.t_stat, strict=True) if t < CLEARLY_POSITIVE and u in fit.strata]


def _reversed(fit: Fit, direction: str) -> str:
    """Return the arguments for a fit under the opposite monotonicity, which rules out the movers that were named."""
    score = f'score=PCEScore(Monotonicity("{direction}"))'
    if any(fit.layout.step(stratum) for stratum in fit.design.requested or ()):
        return f"{score} with strata=None"
    return score


def _level_warnings(fit: Fit, small: list[str], advice: str) -> list[Note]:
    """With several levels: warn of each that treatment makes clearly rarer to pass, and once of all small pairs."""
    model, names, levels, messages = fit.score.strata_model, fit.sample.names, fit.layout.levels[1:], []
    if isinstance(model, Monotonicity) and levels:
        ones = np.ones(len(fit.sample))
        lifts = fit.estimates(
            pd.Index(levels),
            [fit.units()] * len(levels),
            lambda residuals: (ratio(fit.sample, each.debiased, ones) for each in residuals.lifted()),
            "",
        )
        verb, other = ("lowers", "decreasing") if model.step > 0 else ("raises", "increasing")
        for level, lift, error, df in zip(levels, lifts.coef, lifts.se, lifts.df, strict=True):
            if model.step * lift < quantile(0.025 / len(levels), df) * error:
                detail = (
                    f"{names.z} {verb} the probability of {names.at_least(level)} by {abs(lift):.3f} (standard error "
                    f"{error:.3f}), which contradicts monotonicity. Check the order of s_levels. Use "
                    f"{_reversed(fit, other)} if that holds at all levels, or else StrataOddsRatio."
                )
                messages.append(Symptom.NEGATIVE_SHARE(detail))
    pools = [name for name, pairs in fit.layout.pools.items() if len(pairs) > 1 and set(pairs) & set(small)]
    if pools and (fit.sizes(tuple(pools)).t_stat < CLEARLY_POSITIVE).any():
        # Too few move at all, so neither pooling nor merging would help.
        remedy = "Report"
    elif pools and not fit.design.survivors_only:
        remedy = f"Pool the pairs with strata={pools}, merge levels, or report"
    else:
        remedy = "Report" if set(small) <= set(fit.layout.pools) else "Merge levels, or report"
    detail = (
        f"the share of {', '.join(small)} is not clearly above zero, so their estimates and intervals are unreliable. "
        f"{remedy} {advice}"
    )
    return messages + [Symptom.SMALL_STRATUM(detail)] * bool(small)


def share_warnings(fit: Fit) -> list[Note]:
    """Warn of shares that contradict monotonicity, and of shares too small for the usual interval."""
    model, names, small, messages = fit.score.strata_model, fit.sample.names, small_strata(fit), []
    shares = fit.shares
    # With two folds the halves' errors are correlated, and the robust set covers too rarely.
    advice = f"robust_confset() instead{', from a fit with n_folds=5' * (len(fit.plan.splits[0]) == 2)}."
    if fit.design.ordered:
        return _level_warnings(fit, small, advice)
    for stratum, share, error, df in zip(shares.index, shares.coef, shares.se, shares.df, strict=True):
        size = f"the share of {stratum} is {share:.3f} (standard error {error:.3f})"
        if isinstance(model, Monotonicity) and fit.layout.step(stratum) and share < quantile(0.025, df) * error:
            verb, other = ("lowers", "decreasing") if model.step > 0 else ("raises", "increasing")
            messages.append(
                Symptom.NEGATIVE_SHARE(
                    f"{size}, so the data contradict the direction of monotonicity: {names.z} {verb} {names.s}. Use "
                    f"{_reversed(fit, other)}, or StrataOddsRatio if it works both ways."
                )
            )
        # A ratio of defiers that makes a share negative has a warning of its own, with the admissible range.
        elif stratum in small and not (isinstance(model, DefierRatio) and share < 0):
            messages.append(
                Symptom.SMALL_STRATUM(
                    f"{size}, not clearly above zero, so their estimate and its interval are unreliable. "
                    f"Report {advice}"
                )
            )
    return messages
