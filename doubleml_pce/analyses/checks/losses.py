"""How well the nuisances of a fit predict out of fold."""

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.losses import gain_over_constant, loss


def loss_of(fit: Fit, key: str) -> Array:
    """Return a nuisance's loss, one row a repetition."""
    if key in fit.hazard_losses:
        losses, _ = fit.hazard_losses[key]
        return losses
    return loss(fit.plan.table[key], fit.sample, fit.predictions[key])


def gain_of(fit: Fit, key: str) -> float:
    """Return the part of a constant's loss that a nuisance removes."""
    if key in fit.hazard_losses:
        _, gain = fit.hazard_losses[key]
        return gain
    return gain_over_constant(fit.plan.table[key], fit.sample, fit.plan, fit.predictions[key])[0]
