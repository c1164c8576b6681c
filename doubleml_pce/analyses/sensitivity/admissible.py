"""Find the values of an assumption's parameters that the data rule out.

A value is inadmissible if it makes a share negative, or moves the mean of an outcome in [0, 1] out of that range.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import bisect

from doubleml_pce.analyses.effects.scales import used_outcome
from doubleml_pce.analyses.instrument.possible import impossible_mean, is_probability
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.grid import in_order_of
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.layout import ALWAYS_TAKERS, NEVER_TAKERS
from doubleml_pce.scores.outcomes import OutcomeOddsRatio
from doubleml_pce.scores.strata import DefierRatio

#: Says whether a parameter may take a value, which is a number or one number a row.
ValueCheck = Callable[[float | Array], bool]

#: Fitted probabilities are noisy, so this part of the rows may break a bound before a value is flagged.
_TOLERATED = 0.05
#: A parameter that is admissible at this distance from its neutral value (in logarithms for ratios) has no limit.
_FARTHEST = 20.0


def admissible_strata(fit: Fit, model: Assumption, axes: dict[str, Array]) -> tuple[Array, list[str]]:
    """Return which values of a strata model's parameter the data allow, and the first reason against another."""
    [(name, values)] = axes.items()
    problems = []
    for value in tracked(values, len(values), "Admissible values"):
        problems.append(strata_problem(rescored(fit, replace(model, **{name: value}))))
    reasons = [problem for problem in problems if problem]
    return np.array([not problem for problem in problems]), reasons[:1]


def admissible_means(fit: Fit, model: ArmModel, axes: dict[str, Array]) -> tuple[Array, list[str]]:
    """Return which points of a grid over the arms' parameters the data allow, and the reasons against the others."""
    if fit.direct_effects:
        return _admissible_under_restriction(fit, model, axes)
    of_strata = strata_problem(fit)
    reasons = [of_strata] if of_strata else []
    admissible = np.array(not of_strata)
    for arm in (1, 0):
        name, held_value = model.parameter(arm, fit.score.strata_model.step)
        check = mean_check(rescored(fit, model), model, arm)
        allowed = np.array([check is None or check(value) for value in axes.get(name, [held_value])])
        admissible = np.logical_and.outer(admissible, allowed)
        if check is not None and not allowed.all():
            reasons.append(f"A stratum's mean leaves [0, 1]. {admissible_range(model, name, check)}")
    return in_order_of(axes, admissible, model, fit), reasons


def _admissible_under_restriction(fit: Fit, model: ArmModel, axes: dict[str, Array]) -> tuple[Array, list[str]]:
    """Rule out the values that ``under`` refuses, since they put a probability clearly outside [0, 1]."""
    shape = [len(values) for values in axes.values()]
    if not is_probability(fit):
        return np.ones(shape, dtype=bool), []
    neutral = replace(model, **dict.fromkeys(axes, model.neutral))
    problems = {}
    for arm in (1, 0):
        name, held_value = model.parameter(arm, fit.score.strata_model.step)
        # A direct effect moves the means of its own arm only, but a shift for nonresponse moves both.
        arms = [arm] if isinstance(model, ExclusionRestriction) else [0, 1]
        models = [replace(neutral, **{name: value}) for value in axes.get(name, [held_value])]
        problems[arm] = [impossible_mean(rescored(fit, at_value), arms) for at_value in models]
    admissible = np.logical_and.outer(*([not problem for problem in problems[arm]] for arm in (1, 0)))
    found = next(filter(None, problems[1] + problems[0]), "")
    reasons = [f"At one of them, {found}. See test_instrument()."] if found else []
    return in_order_of(axes, admissible, model, fit), reasons


def strata_problem(fit: Fit) -> str:
    """Say why the fit's ratio of defiers to compliers is ruled out, or return an empty string if it is not."""
    model = fit.score.strata_model
    sample = fit.sample
    # One-sided data leave a single value, and the design refuses any other.
    if not isinstance(model, DefierRatio) or not {ALWAYS_TAKERS, NEVER_TAKERS} <= set(fit.present):
        return ""
    margins = []
    shares = []
    negative_parts = []
    row_limits = []
    for residuals in fit.repetitions():
        scores = {stratum: fit.score.of(residuals, stratum) for stratum in fit.present}
        margins.append([sample.mean(residuals.margin(arm)) for arm in (0, 1)])
        shares.append([sample.mean(score.delta) for score in scores.values()])
        negative_parts.append(sample.mean((scores[ALWAYS_TAKERS].e < 0) | (scores[NEVER_TAKERS].e < 0)))
        p0, p1 = (residuals.q((z, 1)) for z in fit.layout.arms)
        row_limits.append(_xi_limit(p0, p1)[sample.rows()])
    overall_limit = float(_xi_limit(*np.median(margins, axis=0)))
    median_shares = np.median(shares, axis=0)
    negative = [stratum for stratum, share in zip(fit.present, median_shares, strict=True) if share < 0]
    negative_part = np.mean(negative_parts)
    if not negative and negative_part <= _TOLERATED:
        return ""
    what = (
        f"the share of {' and '.join(negative)}" if negative else f"a fitted share in {negative_part:.0%} of the rows"
    )
    return f"{model!r} makes {what} negative. {_admissible_xi(overall_limit, row_limits)}"


def _xi_limit(p0: Array, p1: Array) -> Array:
    """Return the xi at which the always-takers or the never-takers vanish, given P(S = 1) in each arm."""
    return 1 - (p1 - p0) / np.minimum(p1, 1 - p0)


def _admissible_xi(overall_limit: float, row_limits: list[Array]) -> str:
    """Describe the range of xi that the overall shares allow, and the narrower one that most rows allow."""
    if overall_limit < 1:
        strict = min(float(np.quantile(row_limits, _TOLERATED)), overall_limit)
        ranges = f"[0, {overall_limit:.3g}] for the overall shares, and in [0, {strict:.3g}]"
    else:
        strict = max(float(np.quantile(row_limits, 1 - _TOLERATED)), overall_limit)
        ranges = f"[{overall_limit:.3g}, inf] for the overall shares, and in [{strict:.3g}, inf]"
    return f"A constant xi is admissible in {ranges} for those of {1 - _TOLERATED:.0%} of the rows."


def mean_problem(fit: Fit, model: ArmModel, arm: int) -> str:
    """Say why a model's parameter for an arm is ruled out, or return an empty string if it is not."""
    if not model.departs(arm):
        return ""
    name, value = model.parameter(arm)
    is_admissible = mean_check(fit, model, arm)
    if is_admissible is None or is_admissible(value):
        return ""
    return (
        f"{model!r} puts a stratum's mean of {fit.sample.names.y} outside [0, 1]. "
        f"{admissible_range(model, name, is_admissible)}"
    )


def mean_check(fit: Fit, model: ArmModel, arm: int) -> ValueCheck | None:
    """Return a test of whether an arm's parameter keeps the strata's means in [0, 1], or None if none is needed."""
    y = used_outcome(fit)
    if y.min() < 0 or y.max() > 1 or not fit.design.outcome.may_be_probability() or isinstance(model, OutcomeOddsRatio):
        return None
    moved = _moved_strata(fit, model, arm)
    if not moved:
        return None
    sample = fit.sample
    neutral_score = fit.score.replace(type(model)())
    # Each of these has a row for each repetition, and a column for each stratum that is moved.
    shifts = []
    totals = np.empty((fit.n_rep, len(moved)))
    shares = np.empty((fit.n_rep, len(moved)))
    for rep, residuals in enumerate(fit.repetitions()):
        shifts.append([(sign, fit.score.gain(model, residuals, movers, arm)) for sign, movers in moved.values()])
        scores = [neutral_score.of(residuals, stratum) for stratum in moved]
        totals[rep] = [sample.mean(score.phi(arm)) for score in scores]
        shares[rep] = [sample.mean(score.delta) for score in scores]
    # If noise has already put a mean outside [0, 1], only values that push it further are ruled out.
    neutral_means = np.median(totals / shares, axis=0)
    lowest = np.minimum(neutral_means, 0) - 1e-12
    highest = np.maximum(neutral_means, 1) + 1e-12

    def is_admissible(value: float | Array) -> bool:
        gains = np.empty_like(totals)
        for rep, by_stratum in enumerate(shifts):
            gains[rep] = [sign * sample.mean(shift(value)) for sign, shift in by_stratum]
        means = np.median((totals + gains) / shares, axis=0)
        return bool(np.all((means >= lowest) & (means <= highest)))

    return is_admissible


def _moved_strata(fit: Fit, model: ArmModel, arm: int) -> dict[str, tuple[int, tuple[str, ...]]]:
    """Return the strata whose estimated mean the model moves in an arm, each with the result of ``moved_by``."""
    moved = {}
    for stratum in fit.present:
        if fit.design.has_thin_cell(stratum):
            continue
        sign, movers = fit.score.moved_by(model, fit.layout, stratum, arm)
        if sign and fit.layout.cell(stratum, arm) in fit.cells:
            moved[stratum] = (sign, movers)
    return moved


def admissible_range(model: Assumption, name: str, is_admissible: ValueCheck) -> str:
    """Say how far a parameter can move from its neutral value, either way."""
    low = _last_admissible(model, is_admissible, direction=-1)
    high = _last_admissible(model, is_admissible, direction=1)
    return f"A constant {name} is admissible in [{low:.3g}, {high:.3g}]."


def _last_admissible(model: Assumption, is_admissible: ValueCheck, direction: int) -> float:
    """Find one end of the admissible range by bisection."""

    def value_at(departure: float) -> float:
        return np.exp(departure) if model.multiplicative else departure

    outside = _FARTHEST * direction
    if is_admissible(value_at(outside)):
        return value_at(np.inf * direction)
    return value_at(bisect(lambda departure: is_admissible(value_at(departure)) - 0.5, 0.0, outside, xtol=1e-5))
