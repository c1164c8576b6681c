"""Who is missing or censored, and the weights that make up for them."""

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import MIN_CELL, Design
from doubleml_pce.designs.survival.score import still_followed

RARELY_SEEN = Symptom("rarely_seen", "Rarely seen", quotes_rows=False)

#: Censoring has thinned a cell if it leaves under this part of the rows, and under this number.
_THINNED_PART = 0.5
_THINNED_ROWS = 50
#: Clipping matters from so many rows on, if an error of one standard deviation in their outcomes would move the
#: cell's mean by this part of its standard error.
_FEWEST_CLIPPED = 3
_TOLERATED_SHIFT = 0.25


def missing_counts(sample: Sample, design: Design) -> dict[tuple[str, str], int]:
    """Count, by (what, arm or cell), the rows that lack something."""
    names = sample.names
    counts: dict[tuple[str, str], int] = {}
    if sample.rows(s=-1).any():
        counts |= {(f"missing {names.s}", names.cell(z)): int(sample.rows(z, -1).sum()) for z in design.arms}
    cells = [cell for cell in design.occupied if sample.exists[sample.rows(*cell)].any()]
    for kind, marked in design.outcome.rows_to_count(sample).items():
        counts |= {(kind, names.cell(*cell)): int((marked & sample.rows(*cell)).sum()) for cell in cells}
    return counts


def _responding_rows(sample: Sample, response: Nuisance) -> Array:
    return response.rows(sample) & (response.target(sample) == 1)


def largest_weights(fit: Fit) -> dict[str, float]:
    """Return, for each chance of being seen or followed, the largest factor on a row that was, in any repetition."""
    largest = {}
    for response in fit.plan.response_models:
        if response.known is None:
            chances = fit.predictions[response.key][_responding_rows(fit.sample, response)]
            largest[response.key] = 1 / max(chances.min(initial=1.0), fit.plan.config.clipping_threshold)
    return largest


def thin_response_warnings(sample: Sample, design: Design, plan: Plan) -> list[Note]:
    """Warn of needed cells with hardly a respondent, or hardly a row that is followed to the horizon."""
    outcome = design.outcome
    messages = []
    for response in plan.response_models:
        if response.s is None or response.known is not None:
            continue
        number = int(_responding_rows(sample, response).sum())
        if number >= MIN_CELL:
            continue
        if outcome.is_censored and not _thinned(sample, response.rows(sample), outcome.horizon):
            continue
        detail = (
            f"{sample.names.cell(*response.levels)} has only {count(number, 'row')} {outcome.complete_rows}. Do not "
            f"trust the intervals of the strata seen in it.{outcome.remedy_if_few}"
        )
        messages.append(THIN_CELL(detail))
    return messages


def _thinned(sample: Sample, rows: Array, horizon: float) -> bool:
    """Say whether few rows reach the horizon because of censoring. A row with an earlier event lacks nothing."""
    censored = np.asarray(sample.event)[rows] == 0
    [followed] = still_followed(sample.y[rows], censored, np.ones(len(censored)), np.array([horizon]))
    return bool(followed < _THINNED_PART and followed * len(censored) < _THINNED_ROWS)


def _clipped_rows(sample: Sample, chances: Array, rows: Array, threshold: float) -> int:
    """Count the rows whose chance is clipped in a typical repetition, or return 0 if they are too few to matter."""
    clipped = chances[rows] < threshold
    number = int(np.ceil(np.median(clipped.sum(axis=0))))
    if number < _FEWEST_CLIPPED:
        return 0
    weights = sample.weigh(np.ones(len(sample)))[rows]
    shift = np.median(weights @ clipped) / np.linalg.norm(weights)
    return number if shift >= _TOLERATED_SHIFT else 0


def clipping_warnings(fit: Fit) -> list[Note]:
    """Warn where a chance of being seen or followed is too small to divide by, for more than a few rows."""
    sample = fit.sample
    threshold = fit.plan.config.clipping_threshold
    messages = []
    for response in fit.plan.response_models:
        n_clipped = _clipped_rows(sample, fit.predictions[response.key], response.rows(sample), threshold)
        if n_clipped:
            detail = (
                f"the chance of {response.chance_of(sample)} where {sample.names.cell(*response.levels)} is below "
                f"{threshold:g} for {count(n_clipped, 'row')}, and was clipped, so the result leans on extrapolation. "
                f"{response.remedy_if_rare}."
            )
            messages.append(RARELY_SEEN(detail))
    return messages
