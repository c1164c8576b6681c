"""The fits whose Z can be taken for an instrument."""

from dataclasses import replace

from doubleml_pce.analyses.base import ONLY_MONOTONICITY, ONLY_S_IN_BOTH_ARMS
from doubleml_pce.analyses.record import Fit
from doubleml_pce.scores.exclusion import ExclusionRestriction

TWO_LEVELS_UNDER_MONOTONICITY = {
    "s_continuous": "Recode S to two levels.",
    **ONLY_S_IN_BOTH_ARMS,
    "levels": "Recode S to two levels, or call late() for the effect per level.",
    **ONLY_MONOTONICITY,
}
ONLY_WITH_OUTCOMES = {"truncation": "The exclusion restriction needs the outcome at both values of S. Use bounds()."}


def as_instrument(fit: Fit) -> Fit:
    """Return one comparison's record of the movers alone under the plain restriction. It may lack outcome models."""
    design = replace(fit.design, requested=fit.score.strata_model.movers(fit.layout))
    return fit.rescored(fit.score.replace(ExclusionRestriction()), design)
