"""Who is missing or censored, and the weights that make up for them."""

import numpy as np

from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.design import MIN_CELL, Design
from doubleml_pce.inference.fit import Fit
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.scores.censoring import still_followed

_FOLLOWED = "followed to the horizon"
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


def thin_response_warnings(sample: Sample, design: Design, plan: Plan) -> list[Note]:
    """Warn of needed cells with hardly a respondent, or hardly a row that is followed to the horizon."""
    messages = []
    for entry in plan.table.values():
        if entry.role == "ml_c" and entry.s is not None and entry.known is None:
            number = int((entry.rows(sample) & (entry.target(sample) == 1)).sum())
            what, remedy = ("with an outcome", "") if design.grid is None else (_FOLLOWED, " Choose a smaller horizon.")
            if number < MIN_CELL and (design.grid is None or _thinned(sample, entry.rows(sample), design.grid.horizon)):
                detail = (
                    f"{sample.names.cell(*entry.levels)} has only {count(number, 'row')} {what}. Do not trust the "
                    f"intervals of the strata seen in it.{remedy}"
                )
                messages.append(Symptom.THIN_CELL(detail))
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
    sample, threshold, messages = fit.sample, fit.plan.config.clipping_threshold, []
    for key, entry in fit.plan.table.items():
        if entry.role == "ml_c" and (
            rows := _clipped_rows(sample, fit.predictions[key], entry.rows(sample), threshold)
        ):
            what = "being followed to the horizon" if entry.shape else entry.subject(sample)
            remedy = "Choose a smaller horizon" if entry.shape else "Consider a population that responds more often"
            detail = (
                f"the chance of {what} where {sample.names.cell(*entry.levels)} is below {threshold:g} for "
                f"{count(rows, 'row')}, and was clipped, so the result leans on extrapolation. {remedy}."
            )
            messages.append(Symptom.RARELY_SEEN(detail))
    return messages


gap_counts = missing_counts
