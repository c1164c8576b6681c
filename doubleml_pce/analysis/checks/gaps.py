"""Who is missing or censored, and the weights that make up for them."""

import numpy as np

from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.record import Fit
from doubleml_pce.nuisance.design import MIN_CELL, Design
from doubleml_pce.nuisance.plan import Plan

_FOLLOWED = "followed to the horizon"


def gap_counts(sample: Sample, design: Design) -> dict[tuple[str, str], int]:
    """Count, by (what, arm or cell), the rows that lack something."""
    names = sample.names
    counts: dict[tuple[str, str], int] = {}
    if (sample.s < 0).any():
        counts |= {(f"missing {names.s}", names.cell(z)): int(sample.rows(z, -1).sum()) for z in design.arms}
    kinds = {f"missing {names.y}": ~sample.seen} if sample.attrition else {}
    if design.grid is not None:
        early = sample.y < design.grid.horizon
        kinds = {"censored before the horizon": early & (sample.event == 0), _FOLLOWED: ~early}
    cells = [cell for cell in design.occupied if sample.exists[sample.rows(*cell)].any()]
    for kind, marked in kinds.items():
        counts |= {(kind, names.cell(*cell)): int((marked & sample.rows(*cell)).sum()) for cell in cells}
    return counts


def largest_weights(fit: Fit) -> dict[str, float]:
    """Return, for each chance of being seen or followed, the largest factor on a row that was, in any repetition."""
    sample, largest = fit.sample, {}
    for key, entry in fit.plan.table.items():
        if entry.role == "ml_c" and entry.known is None:
            chances = fit.predictions[key][entry.rows(sample) & (entry.target(sample) == 1)]
            largest[key] = 1 / max(chances.min(initial=1.0), fit.plan.config.clipping_threshold)
    return largest


def thin_response_warnings(sample: Sample, design: Design, plan: Plan) -> list[str]:
    """Warn of needed cells with hardly a respondent, or hardly a row that is followed to the horizon."""
    messages = []
    for entry in plan.table.values():
        if entry.role == "ml_c" and entry.s is not None and entry.known is None:
            number = int((entry.rows(sample) & (entry.target(sample) == 1)).sum())
            what, remedy = ("with an outcome", "") if design.grid is None else (_FOLLOWED, " Choose a smaller horizon.")
            if number < MIN_CELL:
                detail = (
                    f"{sample.names.cell(*entry.levels)} has only {count(number, 'row')} {what}. Do not trust the "
                    f"intervals of the strata seen in it.{remedy}"
                )
                messages.append(Symptom.THIN_CELL(detail))
    return messages


def clipping_warnings(fit: Fit) -> list[str]:
    """Warn where a chance of being seen or followed is too small to divide by."""
    sample, threshold, messages = fit.sample, fit.plan.config.clipping_threshold, []
    for key, entry in fit.plan.table.items():
        if entry.role == "ml_c" and (
            rows := int(np.any(fit.predictions[key][entry.rows(sample)] < threshold, axis=1).sum())
        ):
            what = "being followed to the horizon" if entry.shape else entry.subject(sample)
            remedy = "Choose a smaller horizon" if entry.shape else "Consider a population that responds more often"
            detail = (
                f"the chance of {what} where {sample.names.cell(*entry.levels)} is below {threshold:g} for "
                f"{count(rows, 'row')}, and was clipped, so the result leans on extrapolation. {remedy}."
            )
            messages.append(Symptom.RARELY_SEEN(detail))
    return messages
