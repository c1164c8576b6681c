"""The parts of the bound for an omitted confounder of Z (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

A stratum's effect is the t at which Z has no average effect on a pseudo-outcome. Its residual is linear in t.
"""

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import StratumScore


def representer_squares(residuals: Residuals) -> tuple[Array, Array]:
    """Return two sets of values whose mean is the Riesz representer's second moment: a debiased and a plain one."""
    weight = residuals.assigned[0] + residuals.assigned[1]
    return 2 * weight + 2 / (1 - 1 / weight) - weight**2, weight**2


def share_residual(score: StratumScore) -> Array:
    """Return the residual of the variable on which Z's average effect is the stratum's share."""
    control, treated = score.residuals.assigned
    return (score.delta - score.e) / (treated - control)


def pseudo_residual(
    score: StratumScore, t: float, worst_case: bool = False, richer: StratumScore | None = None
) -> Array:
    """Return epsilon(t), the pseudo-outcome's residual.

    ``richer`` is the score of a fit with more covariates. With it, the pseudo-outcome stays that of ``score``, but its
    residual is taken given those covariates.
    """
    residuals = score.residuals
    epsilon = (score.mu(1) - score.mu(0) - t) * share_residual(richer or score)
    for arm in (0, 1):
        cell = residuals.layout.cell(score.stratum, arm)
        z, s = cell
        error = (residuals.s == s) * (residuals.y - score.mu(arm))
        if richer is not None:
            error -= richer.residuals.q(cell) * (richer.mu(arm) - score.mu(arm))
        w = 1.0 if worst_case else np.clip(score.e / residuals.q(cell), 0, 1)
        epsilon += (residuals.z == z) * error * w
    return epsilon
