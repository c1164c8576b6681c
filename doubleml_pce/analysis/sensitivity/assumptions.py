"""Re-score a fit under other assumptions, and find the values that the data rule out."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count
from doubleml_pce._warnings import Note, Symptom, warn
from doubleml_pce.analysis.checks.small_strata import CLEARLY_POSITIVE, share_warnings
from doubleml_pce.analysis.effects.scales import effect_parts, effects, require_unit_interval, used_outcome
from doubleml_pce.design.keys import key_of
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.units import ratio
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.layout import ALWAYS_TAKERS, COMPLIERS, DEFIERS, NEVER_TAKERS
from doubleml_pce.scores.outcomes import MeanRatio, OutcomeModel, OutcomeOddsRatio
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: Fitted probabilities are noisy, so this part of the rows may break a bound before a value is flagged.
_TOLERATED = 0.05


def rescored(fit: Fit, *assumptions: Assumption) -> Fit:
    """Return the record under other assumptions, after checking that they apply."""
    score, design = fit.score.replace(*assumptions), fit.design
    score = PCEScore(*(m if m is fit.score.strata_model else m.map_rows(fit.sample.per_row) for m in score.models))
    old, layout = fit.score.strata_model, fit.layout
    if design.requested is not None and not set(old.movers(layout)) <= set(score.strata_model.allowed(layout)):
        # Under the opposite monotonicity, each mover that was asked for gives way to its mirror image.
        mirrored = (layout.mirror(u) if layout.step(u) == old.step else u for u in design.requested)
        design = replace(design, requested=tuple(mirrored))
    other = fit.rescored(score, design)
    missing = [key_of("ml_g", *cell) for cell in other.unfitted(other.strata)]
    if missing:
        remedy = f"score={score!r}" if design.requested is None else f"strata=None, or with score={score!r}"
        raise RefusalError(
            f"{score!r} needs {' and '.join(missing)}, which this model did not fit. Fit again with {remedy}."
        )
    require_suitable_outcome(other)
    return other


def checked_effects(fit: Fit) -> Estimates:
    """Return the effects, with the warnings about their assumptions as notes."""
    return effects(fit, notes=tuple(assumption_warnings(fit)))


def under(fit: Fit, *assumptions: Assumption) -> Estimates:
    """Estimate the effects under other assumptions, without refitting."""
    other = rescored(fit, *assumptions)
    result = effects(other, notes=warn(assumption_warnings(other)))
    result.title += f" under {' and '.join(map(repr, other.score.models))}"
    return result


def idle_parameters(fit: Fit, model: Assumption, names: Iterable[str], stratum: str) -> list[str]:
    """Return those of the named parameters on whose constant value a stratum's effect does not depend."""
    score = fit.score.replace(model)
    if isinstance(model, NonresponseShift):
        gaps = [
            fit.sample.rows(z, -1) | (fit.rows(stratum, a) & ~fit.sample.seen) for a, z in enumerate(fit.layout.arms)
        ]
        return [name for name in names if not gaps[int(name[-1])].any()]
    # An outcome model moves a mean between two strata of one cell, so it needs both of them.
    arms = [arm for arm in (0, 1) if score.moved_by(score.outcome_model, fit.layout, stratum, arm)[0]]
    if isinstance(model, OutcomeModel):
        shared = [arm for arm in arms if _shares_a_cell(fit, stratum, arm)]
        return [name for name in names if name not in [model.parameter(arm)[0] for arm in shared]]
    if isinstance(model, Monotonicity) or fit.design.ordered:
        # Whether theta enters depends on the levels that each arm has, in more ways than are worth listing.
        residuals, tried = (
            fit.residuals(0),
            (rescored(fit, replace(model, **dict.fromkeys(names, v))) for v in (0.5, 2)),
        )
        low, high = (ratio(fit.sample, *effect_parts(other, residuals, stratum))[0] for other in tried)
        return list(names) * bool(np.isclose(low, high, rtol=1e-10, atol=0))
    # A strata model changes the parts of a cell, which an outcome model uses, and the mix of covariates in a stratum.
    # A constant xi only rescales the compliers and the defiers, and one-sided data fix all shares.
    tilts = any(score.outcome_model.departs(arm) for arm in arms)
    has_covariates = fit.sample.x.shape[1] > 0 or bool(fit.plan.external)
    mixes = has_covariates and not (isinstance(model, DefierRatio) and stratum in (COMPLIERS, DEFIERS))
    return [] if (tilts or mixes) and not fit.design.empty else list(names)


def _shares_a_cell(fit: Fit, stratum: str, arm: int) -> bool:
    """Say whether one of a stratum's cells in an arm holds both movers and others."""
    layout, step = fit.layout, fit.score.strata_model.step
    cells = layout.cells_of(stratum, arms=[arm])
    return any(len({layout.step(u) == step for u in fit.present if layout.cell(u, arm) == cell}) > 1 for cell in cells)


def require_suitable_outcome(fit: Fit) -> None:
    """Refuse a model that makes no sense for the outcome."""
    model, names = fit.score.outcome_model, fit.sample.names
    if fit.score.response_model and fit.design.grid is not None:
        raise RefusalError(
            "NonresponseShift does not apply with event_col: censoring is taken to be independent of the time, given "
            "Z, S and the covariates, and a shift of the mean says nothing of when. See survival() for the curves."
        )
    if fit.score.response_model and not fit.sample.attrition:
        gaps = count(int((fit.sample.rows() & fit.sample.exists & ~fit.sample.seen).sum()), "row")
        raise RefusalError(
            f'NonresponseShift needs data with attrition="at_random", and {names.y!r} is missing in {gaps}. Pass that '
            "to DoubleMLPCEData, with the incomplete rows in the table."
        )
    if model.departs() and fit.design.ordered and not isinstance(fit.score.strata_model, Monotonicity):
        raise RefusalError(
            f"With more than two s_levels, {type(model).__name__} is only available under Monotonicity, not under "
            f"{fit.score.strata_model!r}. Relax one assumption at a time."
        )
    if not model.departs() and not (fit.design.grid and isinstance(model, OutcomeOddsRatio)):
        return
    y = used_outcome(fit)
    has_both_signs = y.min() < 0 < y.max()
    if isinstance(model, OutcomeOddsRatio):
        remedy = "Use MeanDifference." if has_both_signs else "Use MeanDifference or MeanRatio."
        require_unit_interval(fit, "OutcomeOddsRatio", remedy)
    if isinstance(model, MeanRatio) and has_both_signs:
        raise RefusalError(
            f"MeanRatio needs an outcome of one sign, but {fit.sample.names.y!r} is negative in "
            f"{count(int((y < 0).sum()), 'row')} and positive in {int((y > 0).sum()):,}. Use MeanDifference."
        )


def assumption_warnings(fit: Fit) -> list[Note]:
    """Return the warnings about shares, and about parameters that the data rule out."""
    by_arm = [model for model in fit.score.models if isinstance(model, ArmModel)]
    problems = [strata_problem(fit), *(_outcome_problem(fit, model, arm) for model in by_arm for arm in (1, 0))]
    messages = [Symptom.INADMISSIBLE(problem) for problem in problems if problem]
    return messages + direction_warnings(fit) + share_warnings(fit)


def direction_warnings(fit: Fit) -> list[Note]:
    """Warn if an outcome model describes the compliers for want of a direction, where the defiers prevail."""
    strata, outcome, names = fit.score.strata_model, fit.score.outcome_model, fit.sample.names
    by_default = strata.direction is None and strata.step > 0
    if not (by_default and DEFIERS in fit.present and (outcome.departs())):
        return []
    sizes = fit.shares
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
    for residuals in fit.repetitions():
        parts = {stratum: fit.score.of(residuals, stratum) for stratum in fit.present}
        margins.append([sample.mean(residuals.margin(arm)) for arm in (0, 1)])
        sizes.append([sample.mean(own.delta) for own in parts.values()])
        broken.append(sample.mean((parts[ALWAYS_TAKERS].e < 0) | (parts[NEVER_TAKERS].e < 0)))
        limits.append(_xi_limit(*(residuals.q((z, 1)) for z in fit.layout.arms))[sample.rows()])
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


def mean_check(fit: Fit, model: ArmModel, arm: int) -> Callable[[object], bool] | None:
    """For an outcome in [0, 1], return a test of whether an arm's parameter keeps the strata's means in it."""
    y, score, sample = used_outcome(fit), fit.score, fit.sample
    if y.min() < 0 or y.max() > 1 or fit.design.grid or isinstance(model, OutcomeOddsRatio):
        return None
    moved = {u: score.moved_by(model, fit.layout, u, arm) for u in fit.present if not fit.design.has_thin_cell(u)}
    moved = {u: (sign, movers) for u, (sign, movers) in moved.items() if sign and fit.layout.cell(u, arm) in fit.cells}
    if not moved:
        return None
    plain, shifts, totals = score.replace(type(model)()), [], []
    for residuals in fit.repetitions():
        shifts.append([(sign, score.gain(model, residuals, movers, arm)) for sign, movers in moved.values()])
        parts = [plain.of(residuals, u) for u in moved]
        totals.append([(sample.mean(own.phi(arm)), sample.mean(own.delta)) for own in parts])
    sums, sizes = np.moveaxis(np.array(totals), 2, 0)
    start = np.median(sums / sizes, axis=0)

    def admissible(value: object) -> bool:
        gains = [[sign * sample.mean(shift(value)) for sign, shift in by_stratum] for by_stratum in shifts]
        means = np.median((sums + gains) / sizes, axis=0)
        # A mean that noise has already put outside is only held against values that push it further.
        return bool(np.all((means >= np.minimum(start, 0) - 1e-12) & (means <= np.maximum(start, 1) + 1e-12)))

    return admissible


def _outcome_problem(fit: Fit, model: ArmModel, arm: int) -> str:
    if not model.departs(arm):
        return ""
    admissible, (name, value) = mean_check(fit, model, arm), model.parameter(arm)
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
