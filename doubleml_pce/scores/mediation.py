"""The score of the mean outcome in one arm, with the mediators as they would be in the other (after Cheng and Li)."""

from doubleml_pce._types import Array
from doubleml_pce.scores.score import StratumScore


def carried_weights(own: StratumScore, arm: int, chance: Array) -> Array:
    """Return the weights under which the stratum's cell in ``arm`` has the mediators of its other cell.

    ``chance`` is the probability of the first cell among the two, given the mediators and the covariates.
    """
    residuals, (first, other) = own.residuals, (own.residuals.layout.cell(own.stratum, a) for a in (arm, 1 - arm))
    sizes = residuals.pi[arm] * residuals.q(first) / (residuals.pi[1 - arm] * residuals.q(other))
    return own.weights(arm) * (1 - chance) / chance * sizes


def crossed_phi(own: StratumScore, arm: int, outcome: Array, chance: Array, nested: Array) -> Array:
    """Return values whose mean is the stratum's total of that outcome.

    ``outcome`` is the mean of Y in the first cell given the mediators, and ``nested`` its mean in the other cell.
    """
    carried = carried_weights(own, arm, chance) * (own.residuals.y - outcome)
    return carried + own.weights(1 - arm) * (outcome - nested) + nested * own.delta
