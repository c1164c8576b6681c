"""The four sets of weights that each turn the sample into one stratum, under monotonicity."""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.scores.score import StratumScore


class Weightings(NamedTuple):
    """Weights for functions of X, whose mean given X is the stratum's probability."""

    #: The stratum's cell under treatment, weighted by both fitted probabilities.
    treated: Array
    #: The same under control.
    control: Array
    #: Weights from the probability of treatment alone.
    propensity: Array
    #: The stratum's fitted probability itself.
    principal_score: Array


def _low_and_high_arm(parts: StratumScore) -> tuple[Array, Array]:
    """Return the weights of the arm in which S is lower, and of that in which it is higher."""
    control, treated = parts.residuals.ipw
    if parts.score.strata_model.step > 0:
        return control, treated
    return treated, control


def propensity_weights(parts: StratumScore) -> Array:
    """Return b, a stratum's weights from the probability of treatment alone."""
    low, high = _low_and_high_arm(parts)
    s = parts.residuals.s
    level = parts.residuals.layout.stays_at(parts.stratum)
    if level == 0:
        return high * (1 - s)
    if level == 1:
        return low * s
    return (high - low) * s


def weightings(parts: StratumScore) -> Weightings:
    """Return the weights that the balance check compares. Those of a union are the sums over its pairs."""
    by_pair = map(_weightings_of_pair, parts.parts)
    return Weightings(*(reduce(np.add, weights) for weights in zip(*by_pair, strict=True)))


def _weightings_of_pair(parts: StratumScore) -> Weightings:
    if parts.residuals.layout.stays_at(parts.stratum) == 0:
        # The never-takers' propensity weights repeat one of their cells, so the paper uses the complement.
        _, high = _low_and_high_arm(parts)
        propensity = 1 - high * parts.residuals.s
    else:
        propensity = propensity_weights(parts)
    return Weightings(parts.weights(1), parts.weights(0), propensity, parts.e)


def imbalance_variances(parts: StratumScore) -> list[Array]:
    """Return, for each pair of weightings, the variance of their difference given X, if the models are right."""
    by_cell = []
    for probability, residuals in parts.residuals.possibilities():
        weights = weightings(parts.score.of(residuals, parts.stratum))
        by_cell.append([probability * (first - second) ** 2 for first, second in combinations(weights, 2)])
    return [reduce(np.add, terms) for terms in zip(*by_cell, strict=True)]
