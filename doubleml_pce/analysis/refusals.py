"""Refuse an analysis that is not defined under the fit's assumptions."""

from doubleml_pce.inference.record import Fit
from doubleml_pce.scores.strata import Monotonicity


def require_ignorability(fit: Fit, what: str) -> None:
    """Refuse an analysis that is not defined under a model for the outcome."""
    model = fit.score.outcome_model
    if model.departs():
        raise ValueError(
            f"{what} is only defined under principal ignorability, not under {model!r}. Fit with the default "
            "outcome model."
        )


def require_respondents(fit: Fit, what: str) -> None:
    """Refuse an analysis that needs those who were seen to stand for those who were not, in more than their mean."""
    if fit.score.response_model and fit.score.response_model.departs():
        raise ValueError(
            f"{what} is not defined under {fit.score.response_model!r}, which only speaks of means. Fit without it, "
            "and apply it to the effects with under()."
        )


def require_plain_outcome(fit: Fit, what: str) -> None:
    """Refuse an analysis that needs the outcomes seen in a cell to be like those of each stratum in it."""
    require_respondents(fit, what)
    require_ignorability(fit, what)


def require_monotonicity(fit: Fit, what: str) -> None:
    """Refuse an analysis that is not defined under another model for the strata."""
    if not isinstance(fit.score.strata_model, Monotonicity):
        raise ValueError(
            f"{what} is only defined under monotonicity, not under {fit.score.strata_model!r}. Fit with the "
            "default strata model."
        )


def require_default_assumptions(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under monotonicity and principal ignorability."""
    require_ignorability(fit, what)
    require_monotonicity(fit, what)
