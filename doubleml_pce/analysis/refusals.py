"""Refuse an analysis that is not defined under the fit's assumptions."""

from doubleml_pce.inference.record import Fit
from doubleml_pce.scores.strata import Monotonicity


def require_ignorability(fit: Fit, what: str) -> None:
    """Refuse an analysis that is not defined under a model for the outcome."""
    model = fit.score.outcome_model
    if model.departs(0) or model.departs(1):
        raise ValueError(
            f"{what} is only defined under principal ignorability, not under {model!r}. Fit with the default "
            "outcome model."
        )


def require_default_assumptions(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under monotonicity and principal ignorability."""
    require_ignorability(fit, what)
    if not isinstance(fit.score.strata_model, Monotonicity):
        raise ValueError(
            f"{what} is only defined under monotonicity, not under {fit.score.strata_model!r}. Fit with the "
            "default strata model."
        )
