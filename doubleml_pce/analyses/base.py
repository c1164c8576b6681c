"""Which analysis works in which design. The manual shows this table, and one test runs every entry."""

from collections.abc import Callable

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.scores.strata import Monotonicity

#: How each design is recognised, and how a message names it.
DESIGNS: dict[str, tuple[Callable[[Fit], bool], str]] = {
    "truncation": (lambda fit: fit.design.survivors_only, "under truncation by death"),
    "attrition": (lambda fit: fit.sample.is_incomplete, "with attrition"),
    "censoring": (lambda fit: fit.design.outcome.is_censored, "with censored times (event_col)"),
    "levels": (lambda fit: fit.design.ordered, "with more than two s_levels"),
    "arms": (lambda fit: fit.sample.names.n_arms > 2, "with more than two arms"),
    "clusters": (lambda fit: bool(fit.sample.clusters), "with clusters"),
    "weights": (lambda fit: fit.sample.weights is not None, "with weights"),
    "unions": (lambda fit: _has_open_unions(fit), "for a union of strata"),
    "s_arm": (lambda fit: fit.sample.names.s_arm is not None, "with s_arm"),
    "balance_ipw": (lambda fit: fit.balancer is not None, "with balance_ipw"),
    "landmark": (lambda fit: fit.sample.names.landmark is not None, "with a landmark"),
    "s_continuous": (lambda fit: fit.sample.names.s_continuous, "with s_continuous"),
}

_USE_CURVES = "It needs each row's outcome. Use survival() or incidence()."
_CONFOUNDED_RESPONSE = "A confounder could also decide who is seen, which its bound ignores."

_NEEDS_S_IN_BOTH_ARMS = "It is about how treatment changes S. If S could only be 0 under control, fit without s_arm."

_NEEDS_EVERY_OUTCOME = {"censoring": _USE_CURVES}
_NEEDS_LEVELS = {"s_continuous": "Cut S into bands, and list them in s_levels."}
_NEEDS_BINARY_S = {"levels": "Recode S to two levels.", "s_continuous": "Recode S to two levels."}
_REFUSED_FOR_CONFOUNDING = _NEEDS_BINARY_S | {
    "attrition": _CONFOUNDED_RESPONSE,
    "censoring": _CONFOUNDED_RESPONSE,
    "arms": "Fit the control and one treatment.",
    "balance_ipw": "Its bound is for the weights of a propensity. Fit without balance_ipw.",
    "unions": "Its bound is for single strata: fit without strata=.",
}

#: For each analysis, the designs that it refuses, with the reason or the remedy. It works in all others.
REFUSED: dict[str, dict[str, str]] = {
    "effects": {},
    "robust_confset": {},
    "test_exclusion_restriction": {"s_arm": _NEEDS_S_IN_BOTH_ARMS},
    "late": {
        "truncation": "The LATE does not exist under truncation: it needs the outcome at every value of S. Report the "
        "survivors' effect, or fit without strata= if the outcome is defined for everyone.",
        "s_arm": _NEEDS_S_IN_BOTH_ARMS,
        "s_continuous": "For the effect per unit of change in S, call projection().",
    },
    "compare_estimators": _NEEDS_EVERY_OUTCOME | _NEEDS_BINARY_S,
    "principal_scores": {},
    "profile": {},
    "balance": _NEEDS_BINARY_S,
    "diagnostics": {},
    "under": {},
    "sensitivity": {},
    "bounds": _NEEDS_BINARY_S | {"censoring": f"{_USE_CURVES} To relax principal ignorability, call sensitivity()."},
    "sensitivity_analysis": _REFUSED_FOR_CONFOUNDING,
    "sensitivity_benchmark": _REFUSED_FOR_CONFOUNDING,
    "mediation": _NEEDS_LEVELS
    | {
        "attrition": "The mediators may decide who is seen. Impute what is missing, and combine the fits with pool().",
        "censoring": "The mediators may decide who is censored, and the hazards do not see them.",
    },
    "gate": {},
    "cate": {},
    "transformed": _NEEDS_EVERY_OUTCOME,
    "distribution": _NEEDS_EVERY_OUTCOME,
    "quantiles": {"s_continuous": "Use distribution()."},
    "outcomes": {"censoring": "The event codes belong to the fit's own outcome. Fit one model for each."},
    "hazard_ratio": _NEEDS_LEVELS,
    "sandwich": _NEEDS_LEVELS
    | {"censoring": "Its formulas do not cover hazards. Cross-fit with the default learners instead."},
    "target": _NEEDS_LEVELS,
    "survival": _NEEDS_LEVELS,
    "incidence": _NEEDS_LEVELS,
}


def _has_open_unions(fit: Fit) -> bool:
    return any(any(map(part.layout.is_open, part.strata)) for part in fit.comparisons.values())


def is_supported(fit: Fit, analysis: str) -> bool:
    """Say whether the fit's design allows an analysis."""
    return not any(DESIGNS[design][0](fit) for design in REFUSED[analysis])


def require_support(fit: Fit, analysis: str) -> None:
    """Refuse an analysis that the fit's design does not allow."""
    for design, reason in REFUSED[analysis].items():
        applies, phrase = DESIGNS[design]
        if applies(fit):
            raise RefusalError(f"{analysis}() is not available {phrase}. {reason}")


def require_ignorability(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under principal ignorability."""
    model = fit.score.outcome_model
    if model.departs():
        raise RefusalError(
            f"{what} is only defined under principal ignorability, not under {model!r}. Fit with the default "
            "outcome model."
        )


def require_respondents(fit: Fit, what: str) -> None:
    """Refuse an analysis that needs the distribution of the missing outcomes, if only their mean is assumed."""
    if fit.score.response_model and fit.score.response_model.departs():
        raise RefusalError(
            f"{what} is not defined under {fit.score.response_model!r}, which says how the mean changes, not the "
            "distribution. Fit without it, and apply it to the effects with under()."
        )


def require_plain_outcome(fit: Fit, what: str) -> None:
    """Refuse an analysis that takes the observed outcomes of a cell to be distributed as in each stratum in it."""
    require_respondents(fit, what)
    require_ignorability(fit, what)


def require_monotonicity(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under monotonicity."""
    if not isinstance(fit.score.strata_model, Monotonicity):
        raise RefusalError(
            f"{what} is only defined under monotonicity, not under {fit.score.strata_model!r}. Fit with the "
            "default strata model."
        )


def require_default_assumptions(fit: Fit, what: str) -> None:
    """Refuse an analysis that is only defined under monotonicity and principal ignorability."""
    require_ignorability(fit, what)
    require_monotonicity(fit, what)
