"""Who is missing or censored, and the weights that make up for them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import clipped
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design

RARELY_SEEN = Symptom("rarely_seen", "Rarely seen", quotes_rows=False)

#: Clipping matters from so many rows on, if an error of one standard deviation in their outcomes would move the
#: cell's mean by this part of its standard error.
_FEWEST_CLIPPED = 3
_TOLERATED_SHIFT = 0.25


def missing_counts(sample: Sample, design: "Design") -> dict[tuple[str, str], int]:
    """Count, by (what, arm or cell), the rows that lack something."""
    counts: dict[tuple[str, str], int] = {}
    for feature in design.features:
        counts |= feature.incomplete_rows(sample, design)
    return counts


def counted_by_cell(sample: Sample, design: "Design", kind: str, marked: Array) -> dict[tuple[str, str], int]:
    """Count the marked rows in each cell that has an outcome, under a phrase that describes them."""
    cells = [cell for cell in design.occupied if sample.exists[sample.rows(*cell)].any()]
    return {(kind, sample.names.cell(*cell)): int((marked & sample.rows(*cell)).sum()) for cell in cells}


def _responding_rows(sample: Sample, response: Nuisance) -> Array:
    return response.rows(sample) & (response.target(sample) == 1)


def largest_weights(fit: Fit) -> dict[str, float]:
    """Return, for each chance of being seen or followed, the largest factor on a row that was, in any repetition."""
    largest = {}
    for response in fit.plan.response_models:
        if response.known is None:
            chances = clipped(fit.sample, fit.plan, response, fit.predictions[response.key].T)
            largest[response.key] = 1 / chances[:, _responding_rows(fit.sample, response)].min(initial=1.0)
    return largest


def thin_response_warnings(
    sample: Sample, responses: Iterable[Nuisance], complete: str, remedy: str = ""
) -> list[Note]:
    """Warn of the cells with hardly a row of which all is known. ``complete`` describes such rows."""
    messages = []
    for response in responses:
        number = int(_responding_rows(sample, response).sum())
        if response.s is not None and response.known is None and number < MIN_CELL:
            detail = (
                f"{sample.names.cell(*response.levels)} has only {count(number, 'row')} {complete}, so the "
                f"intervals of the strata seen in it are wide.{remedy}"
            )
            messages.append(THIN_CELL(detail, columns=[sample.names.y]))
    return messages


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
            messages.append(RARELY_SEEN(detail, columns=[sample.names.y]))
    return messages
