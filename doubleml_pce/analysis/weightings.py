"""The four sets of weights that each turn the sample into one stratum."""

from typing import NamedTuple

from doubleml_pce._types import Array
from doubleml_pce.inference.record import Fit
from doubleml_pce.scores.inputs import ScoreInputs
from doubleml_pce.scores.strata import ALWAYS_TAKERS, COMPLIERS, NEVER_TAKERS, Monotonicity, cell_of


class Weightings(NamedTuple):
    """Weights whose mean given X is the stratum's probability."""

    #: The stratum's cell in each arm, weighted by both fitted probabilities.
    treated: Array
    control: Array
    #: Weights from the probability of treatment alone.
    propensity: Array
    #: The stratum's fitted probability itself.
    principal_score: Array


def weightings(fit: Fit, inputs: ScoreInputs, stratum: str, e: Array) -> Weightings:
    """Return the weights of a stratum under monotonicity, given its probability ``e``."""
    # The arm in which S is higher.
    high = int(fit.score.strata_model.mover == COMPLIERS)
    if stratum == NEVER_TAKERS:
        propensity = inputs.ipw[high] * (1 - inputs.s)
    elif stratum == ALWAYS_TAKERS:
        propensity = inputs.ipw[1 - high] * inputs.s
    else:
        propensity = (inputs.ipw[high] - inputs.ipw[1 - high]) * inputs.s
    return Weightings(
        e * inputs.cell_weight(cell_of(stratum, 1)), e * inputs.cell_weight(cell_of(stratum, 0)), propensity, e
    )


def require_ignorability(fit: Fit, what: str) -> None:
    """Refuse an analysis that is not defined under a model for the outcome."""
    model = fit.score.outcome_model
    if model.departs(0) or model.departs(1):
        raise ValueError(
            f"{what} is only defined under principal ignorability, not under {model!r}. Fit with the default "
            "outcome model."
        )


def require_default_assumptions(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under monotonicity and principal ignorability."""
    require_ignorability(fit, what)
    if not isinstance(fit.score.strata_model, Monotonicity):
        raise ValueError(
            f"{what} is only defined under monotonicity, not under {fit.score.strata_model!r}. Fit with the "
            "default strata model."
        )
