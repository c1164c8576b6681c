"""Quantiles of weighted values."""

import numpy as np

from doubleml_pce.core.types import Array

#: A cumulative mass reaches a level if it falls short by no more than rounding.
ROUNDING = 1e-12


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return the smallest value whose cumulative weight reaches each level."""
    distinct, masses = atoms_of(values, weights)
    return distinct[first_reaching(np.cumsum(masses), levels)]


def first_reaching(cumulative: Array, levels: Array) -> Array:
    """Return the first position at which a cumulative mass reaches each level."""
    return np.minimum(np.searchsorted(cumulative, levels - ROUNDING), len(cumulative) - 1)


def atoms_of(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct values, and the part of the weight at each."""
    distinct, positions = np.unique(values, return_inverse=True)
    return distinct, np.bincount(positions, weights) / weights.sum()
