"""An S that is read at a fixed time after the start, which those with an earlier event cannot have."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.read.columns import read_outcome
from doubleml_pce.data.read.times import in_days
from doubleml_pce.data.sample import Names, Sample

IMMORTAL_TIME = Symptom("immortal_time", "Immortal time")

#: A level of S is taken to be impossible at early times if its absence there has a chance below this.
_IMPOSSIBLE = 1e-5
#: The rows without S are taken for those who end early if the shortest times all lack it, with a chance below this.
_UNLIKELY = 0.01


def check_landmark(landmark: object, event_col: Hashable) -> float | None:
    """Return the landmark as a number, after checking it."""
    if landmark is None:
        return None
    if event_col is None:
        raise RefusalError("landmark is for censored times, but there is no event_col. Name it, or leave landmark out.")
    time = in_days(landmark)
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < np.inf:
        raise RefusalError(f"landmark must be the time at which S is read, counted from the start, but is {time!r}.")
    return float(time)


def reaching_landmark(column: pd.Series, landmark: float, counted: Array) -> Array:
    """Mark the rows that count and whose time is above the landmark."""
    times = read_outcome(column, required=counted)
    n_unusable = int((counted & ~(np.isfinite(times) & (times >= 0))).sum())
    if n_unusable:
        raise RefusalError(
            f"The time {column.name!r} is missing, negative or infinite in {count(n_unusable, 'row')}, so it is not "
            f"known whether they reach landmark={landmark:g}. Give each the time at which they were last seen."
        )
    reaching = counted & (times > landmark)
    if not reaching.any():
        raise RefusalError(
            f"0 rows have a time above landmark={landmark:g}: the largest in {column.name!r} is "
            f"{times[counted].max():g}. Give the landmark in the same unit."
        )
    return reaching


def refuse_early_blanks(s: pd.Series, time: pd.Series, rows: Array, landmark: float | None) -> None:
    """Refuse an S that is missing, among the marked rows, because they ended before it could be read."""
    missing = s.isna().to_numpy() & rows
    times = read_outcome(time, required=np.zeros(len(rows), dtype=bool))
    times_with_s = times[rows & ~missing & ~np.isnan(times)]
    if not missing.any() or not len(times_with_s):
        return
    # S may be read a little early in a few.
    first = np.quantile(times_with_s, 0.01, method="lower")
    n_early = int((missing & (times <= first)).sum())
    n_first = int((missing & (times < times_with_s.min())).sum())
    is_no_chance = (missing.sum() / rows.sum()) ** n_first < _UNLIKELY
    if is_no_chance or n_early > max(missing.sum() / 2, 2):
        raise RefusalError(
            f"{s.name!r} is missing in {count(int(missing.sum()), 'row')}, of which {n_early:,} end by the time "
            f"{first:g}. Nearly everyone who has it ends later. If it is read at a fixed time after the start, those "
            "who ended earlier could not have it. Filling it in, or taking it to be missing by chance, then invents "
            f"an effect. {_remedy(landmark)}"
        )


def _remedy(landmark: float | None) -> str:
    remedy = "Pass the time at which it is read as landmark= to DoubleMLPCEData"
    if landmark is None:
        return f"{remedy}."
    return f"{remedy}, in the unit of the times: landmark={landmark:g} seems too early."


def immortal_time_warnings(sample: Sample, times: Array) -> list[Note]:
    """Warn if a level of S never occurs among an arm's earliest events. ``times`` includes those of rows without S."""
    names = sample.names
    if sample.event is None:
        return []
    # Tied events are taken in a random order, since a file may be sorted by S.
    shuffled = np.random.default_rng(0).permutation(len(sample))
    for z in range(names.n_arms):
        has_event = sample.rows(z) & (sample.event > 0) & ~np.isnan(times)
        rows = shuffled[has_event[shuffled]]
        rows = rows[np.argsort(times[rows], kind="stable")]
        for level in range(names.n_levels):
            has_level = sample.s[rows] == level
            if not has_level.any():
                continue
            first_time = times[rows[has_level.argmax()]]
            n_before = int((times[rows] < first_time).sum())
            if _chance_of_none_before(has_level, n_before) < _IMPOSSIBLE:
                return [_immortal_time(names, z, level, n_before, first_time)]
    return []


def _chance_of_none_before(has_level: Array, n_before: int) -> float:
    """Return the chance that a level misses the first events, given how often it occurs among as many next ones."""
    if not n_before:
        return 1.0
    both = has_level[: 2 * n_before]
    return float(hypergeom.pmf(0, len(both), both.sum(), n_before))


def _immortal_time(names: Names, z: int, level: int, n_before: int, first_time: float) -> Note:
    finding = f"with {names.cell(z)}, none of the first {n_before:,} events has {names.s}={names.level(level)}"
    advice = (
        f"If {names.s} is read some time after the start, those with an earlier event could not have it, and the "
        f"effects are biased. {_remedy(names.landmark)}"
    )
    detail = f"{finding}, which first occurs at the time {first_time:g}. {advice}"
    return IMMORTAL_TIME(detail, safe_detail=f"{finding}. {advice}")


def left_out_counts(sample: Sample) -> dict[int, int]:
    """Count, by arm, the rows that do not reach the landmark."""
    if sample.entry_weights is None:
        return {}
    left_out = (sample.entry_weights > 0) & ~sample.rows()
    return {z: int((left_out & (sample.z == z)).sum()) for z in range(sample.names.n_arms)}
