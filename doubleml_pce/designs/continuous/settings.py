"""What all analyses of a continuous S share: their refusal of other fits, the correlation, and its warnings."""

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import POINT_MASS
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.designs.continuous.design import ContinuousDesign
from doubleml_pce.designs.continuous.residuals import ContinuousResiduals

HIGH_CORRELATION = Symptom("high_correlation", "High correlation", quotes_rows=False)

#: Beyond this correlation, noise in the fitted centres of S biases the estimates.
_HIGH = 0.8


def continuous_design(fit: Fit, what: str) -> ContinuousDesign:
    """Return the fit's design, or refuse an analysis if S is not continuous."""
    if not isinstance(fit.design, ContinuousDesign):
        raise RefusalError(f"{what} is for an S that is any number. Pass s_continuous=True to DoubleMLPCEData.")
    return fit.design


def at_correlation(fit: Fit, rho: float | None, what: str) -> Fit:
    """Return the record under another correlation, or by default under its own."""
    design = continuous_design(fit, what)
    return fit if rho is None else fit.rescored(fit.score.replace(StrataCorrelation(rho)), design)


def continuous_residuals(fit: Fit, rep: int) -> ContinuousResiduals:
    """Return one repetition's residuals."""
    residuals = fit.residuals(rep)
    assert isinstance(residuals, ContinuousResiduals)
    return residuals


def with_correlation(fit: Fit, title: str) -> str:
    """Add to a title the correlation that its estimates rest on, if any."""
    return f"{title}, under {fit.score.strata_model!r}" if fit.design.needs_strata_model else title


def correlation_warnings(fit: Fit) -> list[Note]:
    """Warn of a correlation near 1 or -1."""
    model = fit.score.strata_model
    if not isinstance(model, StrataCorrelation) or not fit.design.needs_strata_model or abs(model.rho) <= _HIGH:
        return []
    detail = (
        f"at rho={model.rho:g}, small errors in the model of {fit.sample.names.s} can bias the estimates by over a "
        f"standard error. Rest your conclusions on values from -{_HIGH} to {_HIGH}."
    )
    return [HIGH_CORRELATION(detail)]


def tie_warnings(fit: Fit) -> list[Note]:
    """Warn if one value holds over half of an arm in two-sided data, since the law of S then has another shape."""
    sample = fit.sample
    if not sample.names.s_continuous or not fit.design.needs_strata_model:
        return []
    messages = []
    for z in (0, 1):
        rows = sample.rows(z)
        values, positions = np.unique(sample.intermediate[rows], return_inverse=True)
        masses = np.bincount(positions, sample.weigh(np.ones(len(sample)))[rows])
        if masses.max() > masses.sum() / 2:
            finding = (
                f"in {masses.max() / masses.sum():.0%} of the rows with {sample.names.cell(z)}. The model of a "
                "continuous S does not suit that, and can be biased. Cut S into bands, with that value as one, and "
                "list them in s_levels."
            )
            detail = f"{sample.names.s!r} is {values[masses.argmax()]:g} {finding}"
            messages.append(POINT_MASS(detail, safe_detail=f"{sample.names.s!r} has one value {finding}"))
    return messages
