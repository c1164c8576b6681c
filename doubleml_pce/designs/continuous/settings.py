"""What all analyses of a continuous S share: their need for one, the correlation, and its warnings."""

from typing import TYPE_CHECKING, cast

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import MASS_OF_S
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.designs.continuous.residuals import ContinuousResiduals
from doubleml_pce.results.estimand import Estimand

if TYPE_CHECKING:
    from doubleml_pce.designs.continuous.design import ContinuousDesign

HIGH_CORRELATION = Symptom("high_correlation", "High correlation", quotes_rows=False)

#: Beyond this correlation, noise in the fitted centres of S biases the estimates.
_HIGH = 0.8


#: What these analyses need of a fit.
CONTINUOUS_S = {"s_continuous": "is for an S that is any number. Pass s_continuous=True to DoubleMLPCEData."}


def continuous_design(fit: Fit) -> "ContinuousDesign":
    """Return the design of a fit that is known to have a continuous S."""
    return cast("ContinuousDesign", fit.design)


def at_correlation(fit: Fit, rho: float | None) -> Fit:
    """Return the record under another correlation, or by default under its own."""
    return fit if rho is None else fit.rescored(fit.score.replace(StrataCorrelation(rho)), fit.design)


def continuous_residuals(fit: Fit, rep: int) -> ContinuousResiduals:
    """Return one repetition's residuals."""
    residuals = fit.residuals(rep)
    assert isinstance(residuals, ContinuousResiduals)
    return residuals


def with_correlation(fit: Fit, estimand: Estimand) -> Estimand:
    """Add to a title the correlation that its estimates rest on, if any."""
    return estimand.narrowed(f", under {fit.score.strata_model!r}") if fit.design.needs_strata_model else estimand


def correlation_warnings(fit: Fit) -> list[Note]:
    """Warn of a correlation near 1 or -1."""
    model = fit.score.strata_model
    if not isinstance(model, StrataCorrelation) or not fit.design.needs_strata_model or abs(model.rho) <= _HIGH:
        return []
    detail = (
        f"at rho={model.rho:g}, small errors in the model of {fit.sample.names.s} can bias the estimates by over a "
        f"standard error. Rest your conclusions on values from -{_HIGH} to {_HIGH}."
    )
    return [HIGH_CORRELATION(detail, columns=[fit.sample.names.s])]


def tie_notes(fit: Fit) -> list[Note]:
    """Refuse one value that holds over half of an arm in two-sided data, since the law of S then has another shape."""
    sample = fit.sample
    if not fit.design.needs_strata_model:
        return []
    for z in (0, 1):
        rows = sample.rows(z)
        values, positions = np.unique(sample.intermediate[rows], return_inverse=True)
        masses = np.bincount(positions, sample.weigh(np.ones(len(sample)))[rows])
        if masses.max() > masses.sum() / 2:
            name = sample.names.s
            finding = (
                f"{name!r} has one value in {masses.max() / masses.sum():.0%} of the rows with {sample.names.cell(z)}. "
                "The model of a continuous S does not suit that, and is then biased."
            )
            remedy = "Cut S into bands, with that value as one, and list them in s_levels."
            which = f"The value is {values[masses.argmax()]:g}."
            return [fit.plan.acceptance.refuse(MASS_OF_S, finding, remedy, [name], which)]
    return []
