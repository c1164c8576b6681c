"""The score of the mean outcome in one arm, with the mediators as they would be in the other (after Cheng and Li)."""

from doubleml_pce.core.types import Array
from doubleml_pce.scores.score import StratumScore


def carried_weights(score: StratumScore, arm: int, chance: Array) -> Array:
    """Return the weights under which the stratum's cell in ``arm`` has the mediators of its other cell.

    Call these cells A and B. ``chance`` is lambda, the probability of A among the two, given the mediators and the
    covariates.
    """
    residuals = score.residuals
    cell_a = residuals.layout.cell(score.stratum, arm)
    cell_b = residuals.layout.cell(score.stratum, 1 - arm)
    odds_given_x = residuals.pi[arm] * residuals.q(cell_a) / (residuals.pi[1 - arm] * residuals.q(cell_b))
    return score.weights(arm) * (1 - chance) / chance * odds_given_x


def crossed_phi(score: StratumScore, arm: int, outcome: Array, chance: Array, nested: Array) -> Array:
    """Return values whose mean is the stratum's total outcome in ``arm``, with the mediators of the other arm.

    ``outcome`` is nu, the mean of Y in cell A given the mediators and the covariates. ``nested`` is eta, the mean of nu
    in cell B given the covariates.
    """
    outcome_term = carried_weights(score, arm, chance) * (score.residuals.y - outcome)
    mediator_term = score.weights(1 - arm) * (outcome - nested)
    return outcome_term + mediator_term + nested * score.delta
