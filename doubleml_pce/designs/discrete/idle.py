"""Find out whether the parameter of a model for discrete strata enters an effect."""

from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.idle import moved_arms
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio


def changes_the_estimate(fit: Fit, model: Assumption, names: list[str], stratum: str) -> bool:
    """Try two values of the parameters on the first repetition, and say whether the estimates differ."""
    residuals = fit.residuals(0)

    def estimate(value: float) -> float:
        trial = rescored(fit, replace(model, **dict.fromkeys(names, value)))
        coef, _ = ratio(fit.sample, *effect_parts(trial, residuals, stratum))
        return coef

    return not np.isclose(estimate(0.5), estimate(2), rtol=1e-10, atol=0)


def enters_with_two_levels(fit: Fit, score: PCEScore, stratum: str) -> bool:
    """Say whether the parameter of the score's strata model enters a stratum's effect, when S has two levels."""
    if fit.design.empty:
        # One-sided data fix all shares.
        return False
    if set(fit.layout.strata) - {DEFIERS, COMPLIERS} <= set(fit.layout.pairs(stratum)):
        # Only the union of everyone holds both kinds of stayers, and no model for the strata changes that.
        return False
    if any(score.outcome_model.departs(arm) for arm in moved_arms(fit, score, stratum)):
        # The outcome model uses each stratum's part of a cell, which the strata model changes.
        return True
    if isinstance(score.strata_model, DefierRatio) and stratum in (COMPLIERS, DEFIERS):
        # A constant xi only rescales the probabilities of these two strata.
        return False
    # What remains is that the model changes the distribution of the covariates in the stratum.
    return fit.sample.x.shape[1] > 0 or bool(fit.plan.external)
