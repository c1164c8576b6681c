"""Mean outcomes, and effects on each scale."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.effects.probabilities import log_mean_rule, mean_rule, treated_minus_control
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.instrument.strength import require_strong_instrument, weak_strata, with_tests_of_numerators
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import DIFFERENCE, LEVEL, Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import Residuals

#: How the title of the effects ends on each scale.
SCALE_TITLES = {DIFFERENCE: "", "ratio": ": ratio of means", "odds_ratio": ": odds ratio"}
#: A share below this is zero but for rounding.
_ZERO_SHARE = 1e-13


def effect_parts(fit: Fit, residuals: Residuals, stratum: str) -> tuple[Array, Array]:
    """Return the per-row numerator and denominator of a stratum's effect."""
    if residuals.layout.unions != fit.layout.unions:
        # The residuals come from a record under another strata model, whose unions have other pairs.
        residuals = replace(residuals, layout=fit.layout)
    score = fit.score.of(residuals, stratum)
    if abs(fit.sample.mean(score.delta)) < _ZERO_SHARE:
        raise RefusalError(
            f"The estimated share of {stratum} is 0, so their effect is undefined. Leave them out of strata.",
            "zero_share",
        )
    return score.phi(1) - score.phi(0), score.delta


def _arm_means(fit: Fit, residuals: Residuals, stratum: str) -> list[tuple[float, Array]]:
    """Return a stratum's mean outcome under control and under treatment, each with its influence values."""
    score = fit.score.of(residuals, stratum)
    return [ratio(fit.sample, score.phi(arm), score.delta) for arm in (0, 1)]


def means(fit: Fit) -> Estimates:
    """Estimate each stratum's mean outcome under control and under treatment."""
    require_strong_instrument(fit, "A mean outcome")

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            yield from _arm_means(fit, residuals, stratum)

    index = stratum_index(fit.strata, [0, 1], "arm")
    units = [fit.units(stratum, arms=[arm]) for stratum, arm in index]
    estimand = fit.estimand("mean", f"Mean of {fit.outcome}", LEVEL, **fit.design.outcome.measure)
    result = fit.estimates(index, units, solver, estimand)
    return restricted(fit, result._ruled(mean_rule(fit))._over(fit.denominators))


def check_scale(scale: str) -> None:
    """Refuse an unknown scale."""
    if scale not in SCALE_TITLES:
        raise RefusalError(f"scale must be one of {list(SCALE_TITLES)}, but is {scale!r}.", "bad_argument")


def scaled_estimand(fit: Fit, scale: str) -> Estimand:
    """Return the record of the effects on a scale, after checking that the fit allows that scale."""
    check_scale(scale)
    if scale == "odds_ratio":
        others = "'difference'" if used_outcome(fit).min() < 0 else "'ratio' or 'difference'"
        require_unit_interval(fit, "An odds ratio", f"Use scale={others}.")
    if scale != DIFFERENCE:
        require_strong_instrument(fit, f"scale={scale!r}")
    return replace(fit.effect(SCALE_TITLES[scale]), scale=scale)


@analysis()
def effects(fit: Fit, scale: str = DIFFERENCE, notes: Iterable[Note] = ()) -> Estimates:
    """Estimate each stratum's effect as a difference, a ratio or an odds ratio."""
    estimand = scaled_estimand(fit, scale)

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            if scale == DIFFERENCE:
                yield ratio(fit.sample, *effect_parts(fit, residuals, stratum))
            else:
                yield _log_ratio(fit, residuals, stratum, scale)

    units = [fit.units(stratum) for stratum in fit.strata]
    result = fit.estimates(stratum_index(fit.strata), units, solver, estimand, notes)
    of_arms = mean_rule(fit) if scale == DIFFERENCE else log_mean_rule(fit, means(fit).all_coef, scale == "odds_ratio")
    result = result._ruled(of_arms.combine(treated_minus_control(len(fit.strata))))._over(fit.denominators)
    return with_tests_of_numerators(fit, restricted(fit, result._beside(*_shares_and_means(fit))))


def _shares_and_means(fit: Fit) -> Array:
    """Return the strata's shares, and their means under control and under treatment, each by (stratum, repetition)."""
    totals = np.empty((3, len(fit.strata), fit.n_rep))
    for rep, residuals in enumerate(fit.repetitions()):
        everyone = fit.sample.mean(fit.score.everyone(residuals))
        for position, stratum in enumerate(fit.strata):
            score = fit.score.of(residuals, stratum)
            size, control, treated = map(fit.sample.mean, (score.delta, score.phi(0), score.phi(1)))
            totals[:, position, rep] = size / everyone, control / size, treated / size
    # With a weak instrument the means are refused, so a table does not show them either.
    totals[1:, np.isin(fit.strata, weak_strata(fit))] = np.nan
    return totals


def _log_ratio(fit: Fit, residuals: Residuals, stratum: str, scale: str) -> tuple[float, Array]:
    """Return the logarithm of a stratum's ratio of means or odds ratio, with its influence values."""
    by_arm = []
    for z, (mean, influence) in zip(fit.layout.arms, _arm_means(fit, residuals, stratum), strict=True):
        by_arm.append(logged(mean, influence, scale, f"{stratum} in arm {fit.sample.names.arm(z)}"))
    (control, control_influence), (treated, treated_influence) = by_arm
    return treated - control, treated_influence - control_influence


def logged(mean: float, influence: Array, scale: str, whose: str) -> tuple[float, Array]:
    """Take the logarithm of a mean or of its odds, by the delta method."""
    of_odds = scale == "odds_ratio"
    if mean <= 0 or (of_odds and mean >= 1):
        allowed = "strictly between 0 and 1" if of_odds else "above 0"
        raise RefusalError(
            f"scale={scale!r} needs means {allowed}, but that of {whose} is {mean:.4g}. Use scale='difference', or "
            "leave that stratum out of strata.",
            "mean_range",
        )
    if of_odds:
        return np.log(mean / (1 - mean)), influence / (mean * (1 - mean))
    return np.log(mean), influence / mean


def used_outcome(fit: Fit) -> Array:
    """Return the outcomes of the rows that the reported strata rest on."""
    values = fit.design.outcome.observed(fit.sample)
    return np.concatenate([values[fit.sample.rows(*cell) & fit.sample.seen] for cell in fit.cells])


def require_unit_interval(fit: Fit, what: str, remedy: str) -> None:
    """Refuse an outcome that can lie outside [0, 1], so that its mean has no odds."""
    fit.design.outcome.require_odds(what, remedy)
    y = used_outcome(fit)
    n_outside = int(((y < 0) | (y > 1)).sum())
    if n_outside:
        raise RefusalError(
            f"{what} needs an outcome in [0, 1], but {fit.sample.names.y!r} is outside it in "
            f"{count(n_outside, 'row')}. {remedy}",
            "outcome_range",
            [fit.sample.names.y],
        )


def score_elements(fit: Fit) -> dict[str, Array]:
    """Return DoubleML's ``psi_a`` and ``psi_b``, weighted, of shape (row, repetition, stratum)."""
    psi_a, psi_b = np.empty((2, len(fit.sample), fit.n_rep, len(fit.strata)))
    for rep, residuals in enumerate(fit.repetitions()):
        for position, stratum in enumerate(fit.strata):
            numerator, delta = effect_parts(fit, residuals, stratum)
            psi_a[:, rep, position] = fit.sample.weigh(-delta)
            psi_b[:, rep, position] = fit.sample.weigh(numerator)
    return {"psi_a": psi_a, "psi_b": psi_b}
