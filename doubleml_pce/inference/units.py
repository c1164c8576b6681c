"""The independent units behind a standard error: rows, or clusters."""

from collections.abc import Iterator

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample


def n_units(sample: Sample) -> int:
    """Return the number of rows, or of clusters over all cluster variables."""
    return sum(int(codes.max()) + 1 for codes in sample.clusters.values()) or len(sample)


def by_unit(sample: Sample, rows: Array) -> Array:
    """Turn unweighted influence values of rows into those of independent units.

    Clusters get their sums, scaled by the number of units over the number of rows. Two cluster variables are
    stacked, which is conservative by up to a factor of the square root of 2 in the standard error.
    """
    rows = sample.weigh(rows)
    if not sample.clusters:
        return rows
    sums = np.concatenate([np.bincount(codes, rows) for codes in sample.clusters.values()])
    return sums * (len(sums) / len(rows))


def ratio(sample: Sample, numerator: Array, denominator: Array) -> tuple[float, Array]:
    """Return mean(numerator) / mean(denominator), and its influence values."""
    size = sample.mean(denominator)
    if size == 0:
        raise ValueError(
            "An estimated share is exactly 0, so a mean or effect within it is undefined. Leave out that stratum, "
            "or merge that group with another."
        )
    value = sample.mean(numerator) / size
    return value, by_unit(sample, (numerator - value * denominator) / size)


def standard_error(influence: Array) -> float:
    """Return the standard error of one estimate, from its units' influence values."""
    return float(np.linalg.norm(influence)) / len(influence)


def unit_blocks(sample: Sample, size: int) -> Iterator[tuple[Array | slice, Array | None, bool]]:
    """Go through the rows in blocks, once for each cluster variable.

    Yields the rows, where each cluster starts among them (None without clusters), and whether the last cluster
    goes on in the next block.
    """
    starts = range(0, len(sample), size)
    if not sample.clusters:
        yield from ((slice(start, start + size), None, False) for start in starts)
    for codes in sample.clusters.values():
        order = np.argsort(codes, kind="stable")
        for start in starts:
            rows, end = order[start : start + size], start + size
            firsts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
            yield rows, firsts, bool(end < len(order) and codes[order[end]] == codes[rows[-1]])
