"""Find the idle parameters of an assumption: those that do not enter a stratum's effect.

An effect that stays the same as such a parameter varies has not been shown to be robust.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.analyses.sensitivity.yardstick import shared_cells
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.outcomes import OutcomeModel
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity


def idle_parameters(fit: Fit, model: Assumption, names: Iterable[str], stratum: str) -> list[str]:
    """Return those of the named parameters on whose constant value a stratum's effect does not depend."""
    names = list(names)
    score = fit.score.replace(model)
    if isinstance(model, NonresponseShift):
        entering = [model.parameter(arm)[0] for arm in (0, 1) if _has_missing_values(fit, stratum, arm)]
    elif isinstance(model, OutcomeModel):
        # An outcome model moves a mean between two strata of one cell, so it needs both of them.
        arms = [arm for arm in _moved_arms(fit, score, stratum) if shared_cells(fit, stratum, arm)]
        entering = [model.parameter(arm)[0] for arm in arms]
    elif isinstance(model, StrataCorrelation):
        entering = names if fit.design.needs_strata_model else []
    elif isinstance(model, Monotonicity) or fit.design.ordered:
        # Whether theta enters depends on the levels of S that each arm has, in more ways than are worth listing.
        entering = names if _changes_the_estimate(fit, model, names, stratum) else []
    else:
        entering = names if _strata_model_enters(fit, score, stratum) else []
    return [name for name in names if name not in entering]


def _has_missing_values(fit: Fit, stratum: str, arm: int) -> bool:
    """Say whether S is missing anywhere in an arm, or the outcome anywhere in the stratum's cells of that arm."""
    s_is_missing = fit.sample.rows(fit.layout.arms[arm], -1)
    y_is_missing = fit.rows(stratum, arm) & ~fit.sample.seen
    return bool((s_is_missing | y_is_missing).any())


def _moved_arms(fit: Fit, score: PCEScore, stratum: str) -> list[int]:
    """Return the arms in which an outcome model can move the stratum's mean."""
    arms = []
    for arm in (0, 1):
        sign, _ = score.moved_by(score.outcome_model, fit.layout, stratum, arm)
        if sign:
            arms.append(arm)
    return arms


def _changes_the_estimate(fit: Fit, model: Assumption, names: list[str], stratum: str) -> bool:
    """Try two values of the parameters on the first repetition, and say whether the estimates differ."""
    residuals = fit.residuals(0)

    def estimate(value: float) -> float:
        trial = rescored(fit, replace(model, **dict.fromkeys(names, value)))
        coef, _ = ratio(fit.sample, *effect_parts(trial, residuals, stratum))
        return coef

    return not np.isclose(estimate(0.5), estimate(2), rtol=1e-10, atol=0)


def _strata_model_enters(fit: Fit, score: PCEScore, stratum: str) -> bool:
    """Say whether the parameter of the score's strata model enters a stratum's effect, when S has two levels."""
    if fit.design.empty:
        # One-sided data fix all shares.
        return False
    if set(fit.layout.strata) - {DEFIERS, COMPLIERS} <= set(fit.layout.pairs(stratum)):
        # Only the union of everyone holds both kinds of stayers, and no model for the strata changes that.
        return False
    if any(score.outcome_model.departs(arm) for arm in _moved_arms(fit, score, stratum)):
        # The outcome model uses each stratum's part of a cell, which the strata model changes.
        return True
    if isinstance(score.strata_model, DefierRatio) and stratum in (COMPLIERS, DEFIERS):
        # A constant xi only rescales the probabilities of these two strata.
        return False
    # What remains is that the model changes the distribution of the covariates in the stratum.
    return fit.sample.x.shape[1] > 0 or bool(fit.plan.external)
