"""Detect an effect that is spread over many columns, each too weak to show alone."""

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array

#: The variance of the statistic is estimated from the pairs among at most this many rows or clusters. More would
#: steady it, at a time that grows with their square.
_MOST_UNITS = 400
#: A statistic above this is clear evidence. A lower bar catches fainter confounding, and more often adds a noisy
#: regression for nothing.
CLEAR = 2.5
#: A probability's levels are penalised less by a factor that rises by one for so many rows of a level, up to a limit.
#: Less of a penalty on smaller levels would make the weights noisy, and the effects less precise.
_ROWS_PER_UNDERSMOOTHING = 1.5
_MOST_UNDERSMOOTHING = 4


def cluster_sums(values: Array, groups: Array) -> Array:
    """Add up the rows of each cluster."""
    rows = len(groups)
    membership = sparse.csc_array((np.ones(rows, dtype=values.dtype), groups, np.arange(rows + 1)))
    return membership @ values


def spread_statistic(columns: Array, scores: Array, groups: Array | None) -> float:
    """Test whether the columns together explain some scores. Without an effect the result is about standard normal.

    It is the sum of the columns' squared statistics, less what the pairs inside a row or a cluster contribute to it.
    """
    scores = scores.astype(columns.dtype)
    if groups is None:
        total = scores @ columns
        inner_pairs = scores**2 @ np.einsum("rc,rc->r", columns, columns)
        n_units = len(scores)
        chosen = _some_of(n_units)
        some_units = columns[chosen] * scores[chosen, None]
    else:
        by_cluster = cluster_sums(columns * scores[:, None], groups)
        total = by_cluster.sum(axis=0)
        inner_pairs = np.vdot(by_cluster, by_cluster)
        n_units = len(by_cluster)
        some_units = by_cluster[_some_of(n_units)]
    products = (some_units @ some_units.T).astype(float)
    np.fill_diagonal(products, 0)
    if not products.any():
        return 0.0
    mean_square = (products**2).sum() / (len(products) * (len(products) - 1))
    return float((total @ total - inner_pairs) / np.sqrt(2 * mean_square * n_units * (n_units - 1)))


def _some_of(count: int) -> Array:
    """Choose units at random, since rows with the same covariates are neighbours."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, _MOST_UNITS), replace=False))


def cells_differ(columns: Array, contrasts: Array, weights: Array, groups: Array | None) -> bool:
    """Say whether the columns together predict the cell that a row is in. Both must be centred."""
    return any(spread_statistic(columns, weights * contrast, groups) > CLEAR for contrast in contrasts.T)


def level_undersmoothing(information: float, n_levels: int) -> float:
    """Return how many times less than prediction calls for a probability's levels, such as sites, are penalised.

    The outcome model adjusts for each level in full. If the weights did so only in part, some of the outcome's noise
    would reach the effect through that model alone, where the standard error does not see it.

    ``information`` is the sum of p (1 - p) over the rows, so four times it counts rows as if p were a half.
    """
    rows_per_level = 4 * information / n_levels
    return float(np.clip(rows_per_level / _ROWS_PER_UNDERSMOOTHING, 1, _MOST_UNDERSMOOTHING))
