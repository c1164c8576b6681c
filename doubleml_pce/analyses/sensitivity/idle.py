"""Find the idle parameters of an assumption: those that do not enter a stratum's effect.

An effect that stays the same as such a parameter varies has not been shown to be robust.
"""

from collections.abc import Iterable

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.yardstick import shared_cells
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import OutcomeModel
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import StrataModel


def idle_parameters(fit: Fit, model: Assumption, names: Iterable[str], stratum: str) -> list[str]:
    """Return those of the named parameters on whose constant value a stratum's effect does not depend."""
    names = list(names)
    score = fit.score.replace(model)
    if isinstance(model, NonresponseShift):
        entering = [model.parameter(arm)[0] for arm in (0, 1) if _has_missing_values(fit, stratum, arm)]
    elif isinstance(model, OutcomeModel):
        # An outcome model moves a mean between two strata of one cell, so it needs both of them.
        arms = [arm for arm in moved_arms(fit, score, stratum) if shared_cells(fit, stratum, arm)]
        entering = [model.parameter(arm, score.strata_model.step)[0] for arm in arms]
    else:
        assert isinstance(model, StrataModel)
        entering = names if fit.design.strata_model_enters(fit, model, names, stratum) else []
    return [name for name in names if name not in entering]


def _has_missing_values(fit: Fit, stratum: str, arm: int) -> bool:
    """Say whether S is missing anywhere in an arm, or the outcome anywhere in the stratum's cells of that arm."""
    if fit.is_assumed(stratum):
        return False
    z = fit.layout.arms[arm]
    s_is_missing = fit.sample.rows(z, -1)
    y_is_missing = fit.sample.rows(z) & (fit.rows(stratum, 0) | fit.rows(stratum, 1)) & ~fit.sample.seen
    return bool((s_is_missing | y_is_missing).any())


def moved_arms(fit: Fit, score: PCEScore, stratum: str) -> list[int]:
    """Return the arms in which an outcome model can move the stratum's mean."""
    arms = []
    for arm in (0, 1):
        sign, _ = score.moved_by(score.outcome_model, fit.layout, stratum, arm)
        if sign:
            arms.append(arm)
    return arms
