"""Check that a stratum's mediators under one arm also occur under the other."""

import numpy as np

from doubleml_pce.analyses.checks.overlap import scarcity
from doubleml_pce.analyses.checks.voids import VoidFinder
from doubleml_pce.analyses.mediation.fitting import Crossing
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import OVERLAP
from doubleml_pce.core.types import Array
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.mediation import carried_weights

#: The weighted rows of one cell fall short if they stand for under this part of the other, by so many standard errors.
_SHORT = 0.5
_CLEAR = 4.0


def overlap_notes(fit: Fit, pair: str, arm: int, crossing: Crossing, probability: Array) -> list[Note]:
    """Refuse mediators that tell two cells apart, or return a note if they nearly do.

    ``probability`` is that of the first cell among the two, in the first repetition.
    """
    sample = fit.sample
    names = sample.names
    first, second = (names.cell(*cell) for cell in crossing)
    is_first, is_second = (sample.rows(*cell) for cell in crossing)
    strata = [stratum for stratum in fit.strata if pair in fit.layout.pairs(stratum)]
    concerns = [(stratum, effect) for stratum in strata for effect in ("direct", "indirect")]
    remedy = f"Check that no mediator is computed from {names.s} or {names.z}."
    if part := _part_without_match(fit, pair, arm, is_first, is_second, probability):
        finding = (
            f"Of the {pair} with {second}, {part:.0%} have mediators that nobody like them has with {first}, so their "
            "direct and indirect effects are extrapolations."
        )
        return [fit.plan.acceptance.refuse(EXTRAPOLATION, finding, remedy, []).about(concerns)]
    if not scarcity(sample, is_first | is_second, is_first, probability):
        return []
    detail = (
        f"some of the mediators with {second} hardly occur with {first}. For such people the direct and indirect "
        f"effects of {pair} rest on the outcome model. {remedy}"
    )
    return [OVERLAP(detail, concerns=concerns)]


def _part_without_match(fit: Fit, pair: str, arm: int, is_first: Array, is_second: Array, probability: Array) -> float:
    """Return the part of the stratum in the second cell that the first cannot stand for, or 0 if that is not clear."""
    sample = fit.sample
    score = next(fit.scores(pair))
    # Fitted probabilities of a stratum may be negative, and must not cancel here.
    reference = np.abs(score.weights(1 - arm))
    if not reference.any():
        return 0.0
    finder = VoidFinder(
        sample, is_first | is_second, is_first, lambda rows: ratio(sample, reference * rows, reference)[0]
    )
    if void := finder.find(probability, by_covariates=False):
        return void.part
    # A learner that keeps its probabilities away from 0 may hide a void, but its weights then add up to too little.
    carried = carried_weights(score, arm, probability) * np.sign(score.e)
    represented, influence = ratio(sample, carried, reference)
    is_short = represented < _SHORT and 1 - represented > _CLEAR * fit.units().standard_error(influence)
    return 1 - represented if is_short else 0.0
