"""The four sets of weights that each turn the sample into one stratum, under monotonicity."""

from itertools import combinations
from typing import NamedTuple

from doubleml_pce._types import Array
from doubleml_pce.scores.layout import ALWAYS_TAKERS, NEVER_TAKERS
from doubleml_pce.scores.score import StratumScore


class Weightings(NamedTuple):
    """Weights for functions of X, whose mean given X is the stratum's probability."""

    #: The stratum's cell in each arm, weighted by both fitted probabilities.
    treated: Array
    control: Array
    #: Weights from the probability of treatment alone.
    propensity: Array
    #: The stratum's fitted probability itself.
    principal_score: Array


def _arms_with_s(own: StratumScore) -> tuple[Array, Array]:
    """Return the weights of the arm in which S is lower, and of that in which it is higher."""
    control, treated = own.residuals.ipw
    return (control, treated) if own.score.strata_model.step > 0 else (treated, control)


def propensity_weights(own: StratumScore) -> Array:
    """Return a stratum's weights from the probability of treatment alone."""
    (low, high), s = _arms_with_s(own), own.residuals.s
    if own.stratum == NEVER_TAKERS:
        return high * (1 - s)
    return low * s if own.stratum == ALWAYS_TAKERS else (high - low) * s


def weightings(own: StratumScore) -> Weightings:
    """Return the weights that the balance check compares."""
    # The never-takers' propensity weights repeat one of their cells, so the paper uses the complement.
    propensity = 1 - _arms_with_s(own)[1] * own.residuals.s if own.stratum == NEVER_TAKERS else propensity_weights(own)
    return Weightings(own.weights(1), own.weights(0), propensity, own.e)


def imbalance_variances(own: StratumScore) -> list[Array]:
    """Return, for each pair of weightings, the variance of their difference given X, if the models are right."""
    terms = [
        [
            chance * (first - second) ** 2
            for first, second in combinations(weightings(own.score.of(then, own.stratum)), 2)
        ]
        for chance, then in own.residuals.possibilities()
    ]
    return [sum(rest, first) for first, *rest in zip(*terms, strict=True)]


gap_variances = imbalance_variances
