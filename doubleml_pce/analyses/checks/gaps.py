"""Who is missing or censored, and the weights that make up for them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from doubleml_pce.analyses.checks.overlap import scarcity
from doubleml_pce.analyses.checks.voids import VoidFinder
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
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


def response_notes(fit: Fit, response: Nuisance, finder: VoidFinder, event: str) -> list[Note]:
    """Refuse a part of an arm or cell in which nobody has the ``event``, such as "is seen". Note one that has few."""
    sample = fit.sample
    if response.known is not None:
        return []
    where = sample.names.cell(*response.levels)
    column = sample.names.s if response.s is None else sample.names.y
    chances = fit.predictions[response.key].mean(axis=1)
    if void := finder.find(chances):
        finding = (
            f"With {where}, a group of {count(int(void.rows.sum()), 'row')} has nobody who {event}, so "
            f"{void.part:.0%} of what is estimated there is an extrapolation."
        )
        columns = [column, *void.columns]
        return [fit.plan.acceptance.refuse(EXTRAPOLATION, finding, response.remedy_if_rare, columns, void.who)]
    # The user's own threshold has a note of its own.
    if fit.plan.has_fixed_threshold or not (scarce := scarcity(sample, finder.exposed, finder.happened, chances)):
        return []
    part, n_rows = scarce
    detail = (
        f"with {where}, in a group of {part:.0%} of the rows hardly anyone {event}: {count(n_rows, 'row')}. For such "
        f"people the result rests on the outcome model. {response.remedy_if_rare}"
    )
    return [RARELY_SEEN(detail, columns=[column])]


def once(notes: list[Note]) -> list[Note]:
    """Keep the first note of each kind, since the same people are usually missing from several cells."""
    return list({note.code: note for note in reversed(notes)}.values())
