"""The fitted shares of regions of (s1, s0), and whether the lattice of nodes is too coarse for them.

If all rows have their nodes at the same ranks, the same pairs of nodes fall inside a narrow region in every row, and
the error of that count never averages out. Staggered nodes lie at other ranks in each row, which smooths the region's
indicator over the lattice.
"""

from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.residuals import Functions
from doubleml_pce.designs.continuous.settings import continuous_design, continuous_residuals

#: The shares are worked out on about so many rows.
_ROWS = 1000
#: The nodes are staggered if that moves a fitted share by this part of its standard error.
_MATTERS = 0.25


def fine_enough(fit: Fit, indicators: Functions, n_regions: int) -> tuple[Fit, Array]:
    """Return the record whose nodes suit some regions, and the regions' fitted shares under it."""
    design = continuous_design(fit)
    shares, errors = _fitted_shares(fit, indicators, n_regions)
    # If S is constant in an arm, the residual makes up for the lattice exactly.
    if design.is_staggered or not design.needs_strata_model:
        return fit, shares
    staggered = replace(fit, design=replace(design, is_staggered=True))
    smooth_shares, _ = _fitted_shares(staggered, indicators, n_regions)
    is_too_coarse = (np.abs(smooth_shares - shares) > _MATTERS * errors + 1e-9).any()
    return (staggered, smooth_shares) if is_too_coarse else (fit, shares)


def _fitted_shares(fit: Fit, indicators: Functions, n_regions: int) -> tuple[Array, Array]:
    """Return the mean fitted probability of each region, and about the standard error of its share."""
    counted = np.flatnonzero(fit.sample.rows())
    rows = counted[:: 1 + len(counted) // _ROWS]
    residuals = continuous_residuals(fit, 0)
    totals = residuals.take(rows).totals_of(indicators, n_regions, residuals.correlation(fit.score))
    weights = fit.sample.weigh(np.ones(len(fit.sample)))[rows]
    return np.average(totals.e, axis=1, weights=weights), totals.delta.std(axis=1) / np.sqrt(len(counted))
