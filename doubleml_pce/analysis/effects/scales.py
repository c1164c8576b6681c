"""Mean outcomes, and effects on each scale."""

from collections.abc import Iterator

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note
from doubleml_pce.analysis.effects.probabilities import estimates_probabilities, outcome_sizes
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.proportions import Proportions
from doubleml_pce.inference.sizes import Sizes
from doubleml_pce.inference.units import ratio
from doubleml_pce.scores.residuals import Residuals

_SCALES = {"difference": "Effect", "ratio": "Ratio of means", "odds_ratio": "Odds ratio"}


def title(fit: Fit, quantity: str = "Effect") -> str:
    """Name an effect in the user's terms."""
    return f"{quantity} of {fit.sample.names.z} on {fit.outcome}"


def effect_parts(fit: Fit, residuals: Residuals, stratum: str) -> tuple[Array, Array]:
    """Return the per-row numerator and denominator of a stratum's effect."""
    own = fit.score.of(residuals, stratum)
    if abs(fit.sample.mean(own.delta)) < 1e-13:
        raise RefusalError(
            f"The estimated share of {stratum} is 0, so their effect is undefined. Leave them out of strata."
        )
    return own.phi(1) - own.phi(0), own.delta


def _arm_means(fit: Fit, residuals: Residuals, stratum: str) -> list[tuple[float, Array]]:
    own = fit.score.of(residuals, stratum)
    return [ratio(fit.sample, own.phi(arm), own.delta) for arm in (0, 1)]


def means(fit: Fit) -> Estimates:
    """Estimate each stratum's mean outcome under control and under treatment."""

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            yield from _arm_means(fit, residuals, stratum)

    index, name = stratum_index(fit.strata, [0, 1], "arm"), f"Mean of {fit.outcome}"
    units = [fit.units(stratum, arms=[arm]) for stratum, arm in index]
    result = fit.estimates(index, units, solver, name, effect=False)
    if estimates_probabilities(fit):
        sizes = Sizes(*(size.swapaxes(0, 1).reshape(len(index), -1) for size in outcome_sizes(fit, (0, 1))))
        result._proportions = Proportions.of(result.all_coef, result.all_se, sizes)
    return result


def effects(fit: Fit, scale: str = "difference", notes: tuple[Note, ...] = ()) -> Estimates:
    """Estimate each stratum's effect as a difference, a ratio or an odds ratio."""
    if scale not in _SCALES:
        raise RefusalError(f"scale must be one of {list(_SCALES)}, but is {scale!r}.")
    if scale == "odds_ratio":
        others = "'difference'" if used_outcome(fit).min() < 0 else "'ratio' or 'difference'"
        require_unit_interval(fit, "An odds ratio", f"Use scale={others}.")

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            if scale == "difference":
                yield ratio(fit.sample, *effect_parts(fit, residuals, stratum))
            else:
                arms = _arm_means(fit, residuals, stratum)
                whose = [f"{stratum} in arm {fit.sample.names.arm(z)}" for z in fit.layout.arms]
                control, treated = (_logged(*arms[arm], scale, whose[arm]) for arm in (0, 1))
                yield treated[0] - control[0], treated[1] - control[1]

    name = title(fit) if scale == "difference" else f"{title(fit)}: {_SCALES[scale].lower()}"
    units = [fit.units(stratum) for stratum in fit.strata]
    result = fit.estimates(stratum_index(fit.strata), units, solver, name, log=scale != "difference", notes=notes)
    by_arm = means(fit)._proportions if scale == "difference" and estimates_probabilities(fit) else None
    if by_arm is not None:
        result._proportions = by_arm.combine(np.kron(np.eye(len(fit.strata)), [-1, 1]))
    return result


def _logged(mean: float, influence: Array, scale: str, whose: str) -> tuple[float, Array]:
    """Take the logarithm of a mean or of its odds, by the delta method."""
    odds = scale == "odds_ratio"
    if mean <= 0 or (odds and mean >= 1):
        raise RefusalError(
            f"scale={scale!r} needs means {'strictly between 0 and 1' if odds else 'above 0'}, but that of {whose} is "
            f"{mean:.4g}. Use scale='difference', or leave that stratum out of strata."
        )
    return (np.log(mean / (1 - mean)), influence / (mean * (1 - mean))) if odds else (np.log(mean), influence / mean)


def used_outcome(fit: Fit) -> Array:
    """Return the outcomes of the rows that the reported strata rest on."""
    return np.concatenate([fit.sample.y[fit.sample.rows(*cell) & fit.sample.seen] for cell in fit.cells])


def require_unit_interval(fit: Fit, what: str, remedy: str) -> None:
    """Refuse an outcome that has no odds."""
    if fit.design.grid is not None:
        raise RefusalError(
            f"{what} needs an outcome in [0, 1], but with event_col it is a time. {remedy} For risks, use survival()."
        )
    y = used_outcome(fit)
    outside = int(((y < 0) | (y > 1)).sum())
    if outside:
        raise RefusalError(
            f"{what} needs an outcome in [0, 1], but {fit.sample.names.y!r} is outside it in "
            f"{count(outside, 'row')}. {remedy}"
        )


def score_elements(fit: Fit) -> dict[str, Array]:
    """Return DoubleML's ``psi_a`` and ``psi_b``, weighted, of shape (row, repetition, stratum)."""
    elements = np.empty((2, len(fit.sample), fit.n_rep, len(fit.strata)))
    for rep, residuals in enumerate(fit.repetitions()):
        for position, stratum in enumerate(fit.strata):
            numerator, delta = effect_parts(fit, residuals, stratum)
            elements[:, :, rep, position] = fit.sample.weigh(-delta), fit.sample.weigh(numerator)
    return {"psi_a": elements[0], "psi_b": elements[1]}
