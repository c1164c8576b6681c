"""The parts of the bound for an omitted confounder of Z (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

A stratum's effect is the t at which Z has no average effect on a pseudo-outcome. Its residual is linear in t.
"""

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import StratumScore


def representer_squares(residuals: Residuals) -> tuple[Array, Array]:
    """Return two sets of values whose mean is the Riesz representer's second moment: a debiased and a plain one."""
    weight = residuals.assigned[0] + residuals.assigned[1]
    return 2 * weight + 2 / (1 - 1 / weight) - weight**2, weight**2


def share_residual(own: StratumScore) -> Array:
    """Return the residual of the variable on which Z's average effect is the stratum's share."""
    control, treated = own.residuals.assigned
    return (own.delta - own.e) / (treated - control)


def pseudo_residual(own: StratumScore, t: float, worst_case: bool = False, richer: StratumScore | None = None) -> Array:
    """Return the pseudo-outcome's residual. With ``richer`` it is the same pseudo-outcome's, given more covariates."""
    residuals = own.residuals
    total = (own.mu(1) - own.mu(0) - t) * share_residual(richer or own)
    for arm in (0, 1):
        z, s = cell = residuals.layout.cell(own.stratum, arm)
        error = (residuals.s == s) * (residuals.y - own.mu(arm))
        if richer is not None:
            error -= richer.residuals.q(cell) * (richer.mu(arm) - own.mu(arm))
        total += (residuals.z == z) * error * (1.0 if worst_case else np.clip(own.e / residuals.q(cell), 0, 1))
    return total
