"""Find the covariates of a wide table whose effect shows neither as a line nor as a parabola.

Those are a curve that goes up and down, and a product of two covariates that have no effect alone. The search for
terms finds both in a narrow table, so they only have to be let into it.
"""

import numpy as np
from scipy.special import chdtrc, ndtri

from doubleml_pce.core.types import Array

#: The chance that each of the two tests lets in a useless column. More would catch fainter effects, and would more
#: often hand the search noise that looks like signal.
_FALSE_FINDS = 0.02
#: Each test lets in at most so many curves or pairs. More would slow the search.
_MOST_FOUND = 5
#: A curve is tested by the mean residuals in so many bins around the mean, each so many standard deviations wide.
#: Narrower bins follow faster waves, and lose power for slow ones. The outer two hold the tails.
_BINS = 12
_BIN_WIDTH = 0.35
#: Products are tested among so many covariates. More would miss fewer, at a time that grows with their square.
_MOST_PAIRED = 1_000


def hidden_effects(z: Array, scores: Array) -> list[int]:
    """Return the positions of such columns of ``z``. ``scores`` are the weighted residuals of a fit without them."""
    scores = scores.astype(np.float32)
    return [*_curves(z, scores), *_factors_of_products(z, scores)]


def _curves(z: Array, scores: Array) -> list[int]:
    """Test whether the scores differ between the bins of each column."""
    squares = scores**2
    bins = np.clip(z / _BIN_WIDTH + _BINS / 2, 0, _BINS - 1).astype(np.int8)
    by_row = np.array([np.ones_like(scores), scores, squares])
    # The axes are the kind of sum, the bin and the column.
    sizes, totals, observed = np.stack([by_row @ (bins == number) for number in range(_BINS)], axis=1)
    statistics = (totals**2 / _cautious(observed, sizes, squares)).sum(axis=0)
    p_values = chdtrc(np.count_nonzero(sizes, axis=0), statistics.astype(float))
    strongest = np.argsort(p_values)[:_MOST_FOUND]
    return strongest[p_values[strongest] < _FALSE_FINDS / z.shape[1]].tolist()


def _factors_of_products(z: Array, scores: Array) -> list[int]:
    """Test the product of each pair of columns."""
    squares = scores**2
    # A product makes the residuals spread out where either of its factors is far from its mean.
    spreading = np.einsum("r,rc,rc->c", squares - squares.mean(), z, z)
    paired = np.argsort(-spreading)[:_MOST_PAIRED]
    values = z[:, paired]
    totals = (values.T * scores) @ values
    values *= values
    variances = _cautious((values.T * squares) @ values, values.T @ values, squares)
    statistics = np.triu(np.abs(totals) / np.sqrt(variances), 1)

    n_pairs = len(paired) * (len(paired) - 1) / 2
    first, second = np.nonzero(statistics > -ndtri(_FALSE_FINDS / 2 / n_pairs))
    strongest = np.argsort(-statistics[first, second])[:_MOST_FOUND]
    return paired[np.r_[first[strongest], second[strongest]]].tolist()


def _cautious(observed: Array, mass: Array, squares: Array) -> Array:
    """Return the variances of sums of scores: as observed, but at least as if all rows had the same spread.

    The observed variance alone would be far too small among a few rows that all lack a rare event.
    """
    return np.maximum(observed, mass * squares.mean()) + 1e-30
