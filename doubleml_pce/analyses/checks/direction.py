"""Test the direction of monotonicity: treatment must not move the probability of reaching any level the other way."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NEGATIVE_SHARE
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.losses import quality_warnings
from doubleml_pce.results.intervals.wald import quantile
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import Monotonicity

#: Data refute an assumption if, where it holds, they would be so far off with at most this probability.
REFUTING_TAIL = 1e-4
#: Where the movers' effect is not asked for, a negative share matters from this part of the smallest other share on.
_MATTERS = 0.01


def require_direction(fit: Fit) -> None:
    """Refuse data in which treatment clearly moves S against the direction of monotonicity."""
    shares = fit.shares.coef
    reports_movers = any(map(fit.layout.step, fit.strata))
    least = 0.0 if reports_movers else _MATTERS * shares[shares > 0].min()
    for finding in _contradictions(fit, REFUTING_TAIL, least):
        # Probabilities that are worse than a constant can throw the shares anywhere, so they refute nothing.
        if overfitted := quality_warnings(fit.sample, fit.plan, fit.predictions):
            note = overfitted[0]
            raise RefusalError(f"A share is estimated below zero, and a learner may be the cause. {note}", note.code)
        raise RefusalError(finding, NEGATIVE_SHARE.code, [fit.sample.names.z, fit.sample.names.s])


def direction_notes(fit: Fit, concerns: list[str]) -> list[Note]:
    """Warn where the data speak against the direction, but not clearly enough to refuse it."""
    columns = [fit.sample.names.z, fit.sample.names.s]
    return [NEGATIVE_SHARE(finding, columns=columns, concerns=concerns) for finding in _contradictions(fit, 0.025, 0.0)]


def _contradictions(fit: Fit, tail: float, least: float) -> Iterator[str]:
    """Describe each level that moves the other way by more than ``least``, and by more than chance."""
    model = fit.score.strata_model.monotonicity
    names = fit.sample.names
    levels = fit.layout.levels[1:]
    # A level can only move the other way if some share is negative.
    if model is None or not levels or fit.shares.coef.min() >= 0:
        return

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for lift in residuals.lifted():
            yield ratio(fit.sample, lift.debiased, np.ones(len(fit.sample)))

    estimand = fit.estimand("share", "Change in reaching each level")
    lifts = fit.estimates(pd.Index(levels), [fit.units()] * len(levels), solver, estimand)
    verb = "lowers" if model.step > 0 else "raises"
    treatment = names.cell(fit.layout.arms[1]) if names.n_arms > 2 else names.z
    remedy = f"Use {_reversed_arguments(fit, model)}, or StrataOddsRatio if it works both ways."
    if len(levels) > 1:
        remedy = f"Check the order of s_levels. {remedy}"
    for level, lift, error, df in zip(levels, lifts.coef, lifts.se, lifts.df, strict=True):
        if model.step * lift < min(quantile(tail / len(levels), df) * error, -least):
            yield (
                f"{treatment} {verb} the probability of {names.at_least(level)} by {abs(lift):.3f} (standard error "
                f"{error:.3f}), which makes a share negative and contradicts the direction of monotonicity. {remedy}"
            )


def _reversed_arguments(fit: Fit, model: Monotonicity) -> str:
    """Return the arguments for a fit under the opposite monotonicity, which rules out the movers that were named."""
    direction = "decreasing" if model.step > 0 else "increasing"
    score = f'score=PCEScore(Monotonicity("{direction}"))'
    if any(fit.layout.step(stratum) for stratum in fit.design.requested or ()):
        return f"{score} with strata=None"
    return score
