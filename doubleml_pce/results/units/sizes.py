"""How many rows stand behind a weighted frequency. Its interval needs that where events are few."""

from typing import NamedTuple

import numpy as np

from doubleml_pce.core.correlation import intracluster_correlation
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample


class Sizes(NamedTuple):
    """Kish's effective sample sizes, with the rows taken as independent and with an allowance for clusters."""

    in_rows: Array
    in_clusters: Array


def kish_sizes(sample: Sample, weights: Array, correlations: list[float]) -> tuple[float, float]:
    """Return the two sizes of a mean with these weights and the sampling weights, given the clusters' correlations."""
    weights = np.abs(sample.weigh(weights))
    if not weights.any():
        return 1.0, 1.0
    parts = weights / weights.sum()
    independent = parts @ parts
    variance = independent
    for codes, correlation in zip(sample.clusters.values(), correlations, strict=True):
        by_cluster = np.bincount(codes, parts)
        variance += correlation * (by_cluster @ by_cluster - independent)
    return 1 / independent, 1 / variance


def cluster_correlations(sample: Sample, errors: Array, rows: Array) -> list[float]:
    """Return the intracluster correlation of the marked rows' residuals, for each cluster variable."""
    weighted = sample.weigh(errors)
    weights = sample.weigh(1.0 * rows)
    return [intracluster_correlation(weighted, weights, codes) for codes in sample.clusters.values()]
