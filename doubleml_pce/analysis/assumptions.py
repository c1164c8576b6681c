"""Re-score a fit under other assumptions, and find the values that the data rule out."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from doubleml_pce._warnings import Symptom, count, warn
from doubleml_pce.analysis.effects import effects, require_unit_interval, shares, used_outcome
from doubleml_pce.analysis.small_strata import CLEARLY_POSITIVE, share_warnings
from doubleml_pce.data.sample import CELLS
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.record import Fit
from doubleml_pce.nuisance.table import OUTCOME
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import MeanRatio, OutcomeModel, OutcomeOddsRatio, PrincipalIgnorability
from doubleml_pce.scores.strata import ALWAYS_TAKERS, COMPLIERS, DEFIERS, NEVER_TAKERS, DefierRatio, cell_of, cells_of

#: Fitted probabilities are noisy, so this part of the rows may break a bound before a value is flagged.
_TOLERATED = 0.05


def rescored(fit: Fit, *assumptions: Assumption) -> Fit:
    """Return the record under other assumptions, after checking that they apply."""
    score, design = fit.score.replace(*assumptions).map_rows(fit.sample.per_row), fit.design
    old, new = fit.score.strata_model.mover, score.strata_model.mover
    if design.requested is not None and old not in score.strata_model.strata:
        design = replace(design, requested=tuple(new if u == old else u for u in design.requested))
    other = replace(fit, score=score, design=design)
    missing = [OUTCOME[cell].key for cell in cells_of(*other.strata) if OUTCOME[cell].key not in fit.predictions]
    if missing:
        raise ValueError(
            f"{score!r} needs {' and '.join(missing)}, which this model did not fit. Fit again with strata=None."
        )
    require_suitable_outcome(other)
    return other


def under(fit: Fit, *assumptions: Assumption) -> Estimates:
    """Estimate the effects under other assumptions, without refitting."""
    other = rescored(fit, *assumptions)
    result = effects(other, notes=warn(assumption_warnings(other, shares(other))))
    result.title += f" under {other.score.strata_model!r} and {other.score.outcome_model!r}"
    return result


def idle_parameters(fit: Fit, model: Assumption, names: Iterable[str], stratum: str) -> list[str]:
    """Return those of the named parameters on whose constant value a stratum's effect does not depend."""
    score = fit.score.replace(model)
    # An outcome model moves a mean between two strata of one cell, so it needs both of them.
    arms = [arm for arm in (0, 1) if score.shift_sign(stratum, arm)]
    if isinstance(model, OutcomeModel):
        shared = [arm for arm in arms if sum(abs(score.shift_sign(u, arm)) for u in fit.present) == 2]
        return [name for name in names if name not in [model.parameter(arm)[0] for arm in shared]]
    # A strata model changes the parts of a cell, which an outcome model uses, and the mix of covariates in a stratum.
    # A constant xi only rescales the compliers and the defiers, and one-sided data fix all shares.
    tilts = any(score.outcome_model.departs(arm) for arm in arms)
    has_covariates = fit.sample.x.shape[1] > 0 or bool(fit.plan.external)
    mixes = has_covariates and not (isinstance(model, DefierRatio) and stratum in (COMPLIERS, DEFIERS))
    return [] if (tilts or mixes) and len(fit.design.occupied) == len(CELLS) else list(names)


def require_suitable_outcome(fit: Fit) -> None:
    """Refuse an outcome model that makes no sense for the outcome's range."""
    model = fit.score.outcome_model
    if not (model.departs(0) or model.departs(1)):
        return
    if isinstance(model, OutcomeOddsRatio):
        require_unit_interval(fit, "OutcomeOddsRatio", "Use MeanDifference or MeanRatio.")
    y = used_outcome(fit)
    if isinstance(model, MeanRatio) and y.min() < 0 < y.max():
        raise ValueError(
            f"MeanRatio needs an outcome of one sign, but {fit.sample.names.y!r} is negative in "
            f"{count(int((y < 0).sum()), 'row')} and positive in {int((y > 0).sum()):,}. Use MeanDifference."
        )


def assumption_warnings(fit: Fit, sizes: Estimates) -> list[str]:
    """Return the warnings about shares, and about parameters that the data rule out."""
    problems = [strata_problem(fit), *(_outcome_problem(fit, arm) for arm in (1, 0))]
    messages = [Symptom.INADMISSIBLE(problem) for problem in problems if problem]
    return messages + direction_warnings(fit) + share_warnings(fit, sizes)


def direction_warnings(fit: Fit) -> list[str]:
    """Warn if an outcome model describes the compliers for want of a direction, where the defiers prevail."""
    strata, outcome, names = fit.score.strata_model, fit.score.outcome_model, fit.sample.names
    by_default = strata.direction is None and strata.mover == COMPLIERS
    if not (by_default and DEFIERS in fit.present and (outcome.departs(0) or outcome.departs(1))):
        return []
    sizes = shares(fit)
    share = dict(zip(sizes.index, sizes.coef, strict=True))
    compliers, defiers = share.get(COMPLIERS, 0.0), share[DEFIERS]
    # Where the two are about as common, which of them is ahead is a matter of chance.
    if defiers <= 0 or (
        defiers < 2 * compliers and sizes.contrast({DEFIERS: 1, COMPLIERS: -1}).t_stat[0] < CLEARLY_POSITIVE
    ):
        return []
    return [
        Symptom.SMALL_STRATUM(
            f"the outcome model {type(outcome).__name__} describes the compliers, whose share is {compliers:.3f}, but "
            f"{names.z} mostly lowers {names.s}: the defiers' share is {defiers:.3f}. To describe the defiers, give "
            f'{type(strata).__name__} the argument direction="decreasing"; to keep the compliers, '
            'direction="increasing".'
        )
    ]


def strata_problem(fit: Fit) -> str:
    """Say why a ratio of defiers to compliers is ruled out, if it is."""
    model, sample = fit.score.strata_model, fit.sample
    # One-sided data leave a single value, and the design refuses any other.
    if not isinstance(model, DefierRatio) or not {ALWAYS_TAKERS, NEVER_TAKERS} <= set(fit.present):
        return ""
    margins, sizes, broken, limits = [], [], [], []
    for inputs in map(fit.inputs, range(fit.n_rep)):
        parts = {stratum: fit.score.share(inputs, stratum) for stratum in fit.present}
        margins.append([sample.mean(p + r) for p, r in zip(inputs.p, inputs.r, strict=True)])
        sizes.append([sample.mean(delta) for _, delta in parts.values()])
        broken.append(sample.mean((parts[ALWAYS_TAKERS][0] < 0) | (parts[NEVER_TAKERS][0] < 0)))
        limits.append(_xi_limit(*inputs.p)[sample.rows()])
    overall = float(_xi_limit(*np.median(margins, axis=0)))
    negative = [u for u, size in zip(fit.present, np.median(sizes, axis=0), strict=True) if size < 0]
    if not negative and np.mean(broken) <= _TOLERATED:
        return ""
    if overall < 1:
        strict = min(float(np.quantile(limits, _TOLERATED)), overall)
        allowed = f"[0, {overall:.3g}] for the overall shares, and in [0, {strict:.3g}]"
    else:
        strict = max(float(np.quantile(limits, 1 - _TOLERATED)), overall)
        allowed = f"[{overall:.3g}, inf] for the overall shares, and in [{strict:.3g}, inf]"
    what = (
        f"the share of {' and '.join(negative)}" if negative else f"a fitted share in {np.mean(broken):.0%} of the rows"
    )
    return (
        f"{model!r} makes {what} negative. A constant xi is admissible in {allowed} for those of "
        f"{1 - _TOLERATED:.0%} of the rows."
    )


def _xi_limit(p0: np.ndarray, p1: np.ndarray) -> np.ndarray:
    return 1 - (p1 - p0) / np.minimum(p1, 1 - p0)


def mean_check(fit: Fit, arm: int) -> Callable[[object], bool] | None:
    """For an outcome in [0, 1], return a test of whether an arm's parameter keeps both strata's means in it."""
    y, score, sample = used_outcome(fit), fit.score, fit.sample
    cell = cell_of(score.strata_model.mover, arm)
    if (
        y.min() < 0
        or y.max() > 1
        or isinstance(score.outcome_model, OutcomeOddsRatio)
        or cell not in cells_of(*fit.strata)
    ):
        return None
    plain = score.replace(PrincipalIgnorability())
    strata = [u for u in fit.present if score.shift_sign(u, arm) and not set(cells_of(u)) & set(fit.design.thin)]
    signs, shifts, totals = np.array([score.shift_sign(u, arm) for u in strata]), [], []
    for inputs in map(fit.inputs, range(fit.n_rep)):
        parts = [plain.share(inputs, u) for u in strata]
        shifts.append(score.shift(inputs, arm))
        totals.append(
            [(sample.mean(plain.arm(inputs, u, arm, p)), sample.mean(p[1])) for u, p in zip(strata, parts, strict=True)]
        )
    sums, sizes = np.moveaxis(np.array(totals), 2, 0)
    start = np.median(sums / sizes, axis=0)

    def admissible(value: object) -> bool:
        means = np.median((sums + np.outer([sample.mean(shift(value)) for shift in shifts], signs)) / sizes, axis=0)
        # A mean that noise has already put outside is only held against values that push it further.
        return bool(np.all((means >= np.minimum(start, 0) - 1e-12) & (means <= np.maximum(start, 1) + 1e-12)))

    return admissible


def _outcome_problem(fit: Fit, arm: int) -> str:
    model = fit.score.outcome_model
    if not model.departs(arm):
        return ""
    admissible, (name, value) = mean_check(fit, arm), model.parameter(arm)
    if admissible is None or admissible(value):
        return ""
    return (
        f"{model!r} puts a stratum's mean of {fit.sample.names.y} outside [0, 1]. "
        f"{admissible_range(model, name, admissible)}"
    )


def admissible_range(model: Assumption, name: str, admissible: Callable[[object], bool]) -> str:
    """Find by bisection how far a parameter can move from its neutral value."""
    scale = np.exp if model.multiplicative else float
    ends = []
    for direction in (-1, 1):
        inside, outside = 0.0, 20.0 * direction
        if admissible(scale(outside)):
            ends.append(scale(np.inf * direction))
            continue
        for _ in range(20):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if admissible(scale(middle)) else (inside, middle)
        ends.append(scale(inside))
    return f"A constant {name} is admissible in [{ends[0]:.3g}, {ends[1]:.3g}]."
