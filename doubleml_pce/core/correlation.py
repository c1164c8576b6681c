"""How alike the rows of a cluster are."""

import numpy as np

from doubleml_pce.core.types import Array


def intracluster_correlation(residuals: Array, weights: Array, codes: Array) -> float:
    """Return the correlation of two errors in one cluster, in [0, 1], from errors that were multiplied by weights."""
    squares = residuals @ residuals
    squared_weights = weights @ weights
    sums = np.bincount(codes, residuals)
    weight_sums = np.bincount(codes, weights)
    pairs = weight_sums @ weight_sums - squared_weights
    if squares <= 0 or pairs <= 1e-9 * squared_weights:
        return 0.0
    return float(np.clip((sums @ sums - squares) / pairs / (squares / squared_weights), 0, 1))
