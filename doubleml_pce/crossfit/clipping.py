"""Keep the probabilities that the score divides by away from 0 and 1.

A threshold that the user sets holds for all of them. By default each has floors of its own, which start at DoubleML's
threshold and fall as far as its event is rare, overall or in a group.
"""

import numpy as np

from doubleml_pce.core.floors import supported_floor
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.propensity import arm_probabilities
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample

#: A default floor is at most this part of the event's overall rate.
_PART_OF_RATE = 0.1


def highest_floor(plan: Plan, rate: Array | float) -> Array | float:
    """Return the most that a floor can be for an event with this overall rate."""
    threshold = plan.config.clipping_threshold
    if plan.has_fixed_threshold:
        return threshold
    # An event that never occurs gives no row a weight, so any floor will do.
    return np.where(np.greater(rate, 0), np.minimum(threshold, _PART_OF_RATE * rate), threshold)


def floor_of(
    sample: Sample, plan: Plan, chances: Array, exposed: Array, happened: Array, weights: Array | None = None
) -> Array | float:
    """Return the floor for the chances of an event, which the ``exposed`` rows could have had.

    The last axis is the rows. The ``weights`` are those of some bootstrap draws, and by default the sample's.
    """
    threshold = plan.config.clipping_threshold
    if plan.has_fixed_threshold or not happened.any() or np.min(chances) >= threshold:
        return threshold
    weights = sample.weights if weights is None else weights
    exposure = 1.0 * exposed if weights is None else weights * exposed
    events = 1.0 * happened if weights is None else weights * happened
    rate = events.sum(axis=-1, keepdims=True) / np.maximum(exposure.sum(axis=-1, keepdims=True), 1e-300)
    one_event = 1.0 if sample.weights is None else float(sample.weights[happened].mean())
    return supported_floor(chances, exposure, events, highest_floor(plan, rate), one_event)


def limits(
    sample: Sample, plan: Plan, nuisance: Nuisance, chances: Array, weights: Array | None = None
) -> tuple[Array | float, Array | float]:
    """Return the lowest and the highest value that a learned probability is scored with."""
    rows = nuisance.rows(sample)
    happened = rows & (nuisance.target(sample) == 1)
    lowest = floor_of(sample, plan, chances, rows, happened, weights)
    if nuisance.is_response:
        # The score divides by the probability of being seen, but never by its complement.
        return lowest, np.inf
    return lowest, 1 - floor_of(sample, plan, 1 - chances, rows, rows & ~happened, weights)


def clipped(sample: Sample, plan: Plan, nuisance: Nuisance, chances: Array, weights: Array | None = None) -> Array:
    """Return a learned probability within its limits."""
    return np.clip(chances, *limits(sample, plan, nuisance, chances, weights))


def clipped_rows(sample: Sample, plan: Plan, key: str, predictions: Array) -> float:
    """Return how many rows' probabilities are at or beyond their limits, on average over the repetitions."""
    if key in plan.known:
        return 0.0
    chances = predictions.T
    lowest, highest = limits(sample, plan, plan.table[key], chances)
    is_extreme = (chances <= lowest) | (chances >= highest)
    return float(is_extreme[:, sample.rows()].sum() / len(chances))


def to_be_scored(sample: Sample, plan: Plan, predictions: dict[str, Array], weights: Array | None) -> dict[str, Array]:
    """Clip the probabilities of S and of being seen. Unlike the propensity, they are stored as they were predicted."""
    scored = dict(predictions)
    for nuisance in (*plan.principal_scores, *plan.response_models):
        if nuisance.known is None and not nuisance.is_hazard:
            scored[nuisance.key] = clipped(sample, plan, nuisance, predictions[nuisance.key], weights)
    return scored


def chances_of_arms(sample: Sample, plan: Plan, predictions: dict[str, Array], treated: int) -> tuple[Array, Array]:
    """Return the probabilities of the control and of one treatment. Known ones are not clipped."""
    nuisances = plan.assignment
    chances = arm_probabilities([predictions[nuisance.key] for nuisance in nuisances], treated)
    if len(nuisances) == 1 or nuisances[0].known is not None:
        return chances
    # Each treatment's probability against the control is stored clipped, but that among all arms is lower.
    control, treatment = (
        np.maximum(of_arm, floor_of(sample, plan, of_arm, sample.rows(), sample.rows(z)))
        for z, of_arm in zip((0, treated), chances, strict=True)
    )
    return control, treatment
