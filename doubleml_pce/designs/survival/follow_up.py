"""Find follow-up that is not counted from the time at which S is read."""

import numpy as np
from scipy.stats import hypergeom

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.designs.survival.reading import landmark_advice

IMMORTAL_TIME = Symptom("immortal_time", "Immortal time")

#: A level of S is taken to be impossible at early times if its absence there has a chance below this.
_IMPOSSIBLE = 1e-5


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
        f"effects are biased. {landmark_advice(names.landmark)}"
    )
    detail = f"{finding}, which first occurs at the time {first_time:g}. {advice}"
    return IMMORTAL_TIME(detail, columns=[names.s], safe_detail=f"{finding}. {advice}")
