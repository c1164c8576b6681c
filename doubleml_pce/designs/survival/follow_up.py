"""Refuse follow-up that is not one span a person from the time at which S is read."""

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import judgement
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.survival.reading import landmark_advice

#: What to do about several rows a person.
ONE_SPAN_A_PERSON = (
    "If follow-up is split into start-stop rows, keep one row a person: the time from the start to the first event or "
    "to the end of follow-up, the code at that time, and the covariates at the start. Clusters do not mend that."
)

#: A level of S is taken to be impossible at early times if its absence there has a chance below this.
_IMPOSSIBLE = 1e-5
#: So many clusters are searched for start-stop rows.
_MOST_CLUSTERS = 20_000


def refuse_start_stop_rows(sample: Sample) -> None:
    """Refuse clusters whose rows are the pieces of one person's follow-up. Each piece would count as a censoring."""
    if "start_stop" in sample.accepted:
        return
    for name, clusters in sample.clusters.items():
        rows = np.flatnonzero(sample.rows() & sample.seen & (clusters < _MOST_CLUSTERS))
        rows = rows[np.lexsort((sample.y[rows], clusters[rows]))]
        if _end_with_one_event(sample, clusters[rows], rows) or _start_where_the_last_stops(
            sample, clusters[rows], rows
        ):
            n_clusters = count(sample.cluster_counts()[name], "cluster")
            message = (
                f"The rows of each of the {n_clusters} in {name!r} seem to be pieces of one person's follow-up, and "
                f"would be read as people who were censored. {ONE_SPAN_A_PERSON}"
            )
            raise judgement(message, "start_stop", [name], sample.accepted)


def _end_with_one_event(sample: Sample, clusters: Array, rows: Array) -> bool:
    """Say whether no cluster has two events, beyond all chance. The rows are sorted by cluster and time."""
    has_event = np.asarray(sample.event)[rows] > 0
    if not has_event.any() or np.bincount(clusters, has_event).max() > 1:
        return False
    sizes = np.bincount(clusters).astype(float)
    expected_pairs = sizes @ (sizes - 1) / 2 * has_event.mean() ** 2
    # With few events, it still tells if each is the last of its cluster's times.
    is_last = np.append(np.diff(clusters) > 0, True)
    log_chance_of_last = -np.log(sizes[clusters[has_event]]).sum() if is_last[has_event].all() else 0.0
    return bool(min(-expected_pairs, log_chance_of_last) < np.log(_IMPOSSIBLE))


def _start_where_the_last_stops(sample: Sample, clusters: Array, rows: Array) -> bool:
    """Say whether some column holds the time of the row before, as the start does in a table of recurrent events."""
    times = sample.y[rows]
    later = 1 + np.flatnonzero((np.diff(clusters) == 0) & (np.diff(times) > 0))[:200]
    if len(later) < 20 or not isinstance(sample.table, pd.DataFrame):
        return False
    numbers = sample.table.iloc[rows[later]].select_dtypes("number", exclude="timedelta")
    is_previous = np.isclose(numbers.to_numpy(dtype=float, na_value=np.nan), times[later - 1, None], atol=0)
    # A constant would match if the rows before had one time.
    return bool(np.ptp(times[later - 1]) > 0 and (is_previous.mean(axis=0) > 0.95).any())


def refuse_immortal_time(sample: Sample, times: Array) -> None:
    """Refuse a level of S that never occurs among an arm's earliest events. ``times`` include rows without S."""
    names = sample.names
    if "immortal_time" in sample.accepted:
        return
    # Tied events are taken in a random order, since a file may be sorted by S.
    shuffled = np.random.default_rng(0).permutation(len(sample))
    for z in range(names.n_arms):
        has_event = sample.rows(z) & (np.asarray(sample.event) > 0) & ~np.isnan(times)
        rows = shuffled[has_event[shuffled]]
        rows = rows[np.argsort(times[rows], kind="stable")]
        for level in range(names.n_levels):
            has_level = sample.s[rows] == level
            if not has_level.any():
                continue
            first_time = times[rows[has_level.argmax()]]
            n_before = int((times[rows] < first_time).sum())
            if _chance_of_none_before(has_level, n_before) < _IMPOSSIBLE:
                raise _immortal_time(sample, z, level, n_before, first_time)


def _chance_of_none_before(has_level: Array, n_before: int) -> float:
    """Return the chance that a level misses the first events, given how often it occurs among as many next ones."""
    if not n_before:
        return 1.0
    both = has_level[: 2 * n_before]
    return float(hypergeom.pmf(0, len(both), both.sum(), n_before))


def _immortal_time(sample: Sample, z: int, level: int, n_before: int, first_time: float) -> RefusalError:
    names = sample.names
    message = (
        f"With {names.cell(z)}, none of the first {n_before:,} events has {names.s}={names.level(level)}, which first "
        f"occurs at the time {first_time:g}. If {names.s!r} is read some time after the start, those with an earlier "
        f"event could not have it. That immortal time invents an effect. {landmark_advice(names.landmark)}"
    )
    return judgement(message, "immortal_time", [names.s], sample.accepted)
