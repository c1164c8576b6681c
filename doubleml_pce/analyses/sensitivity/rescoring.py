"""Put a fit under other assumptions without refitting it, and refuse those that do not apply."""

from dataclasses import replace

from doubleml_pce.analyses.effects.scales import require_unit_interval, used_outcome
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.designs.base import Design
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import MeanRatio, OutcomeOddsRatio
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


def rescored(fit: Fit, *assumptions: Assumption) -> Fit:
    """Return the record under other assumptions, after checking that they apply."""
    score = _score_under(fit, assumptions)
    design = _design_under(fit, score)
    new_fit = fit.rescored(score, design)
    unfitted = [key_of("ml_g", *cell) for cell in new_fit.unfitted(new_fit.strata)]
    if unfitted:
        remedy = f"score={score!r}" if design.requested is None else f"strata=None, or with score={score!r}"
        raise RefusalError(
            f"{score!r} needs {' and '.join(unfitted)}, which this model did not fit. Fit again with {remedy}."
        )
    require_suitable_outcome(new_fit)
    return new_fit


def _score_under(fit: Fit, assumptions: tuple[Assumption, ...]) -> PCEScore:
    """Return the fit's score with the assumptions put in, and their parameters evaluated on the rows."""
    models: list[Assumption] = []
    for model in fit.score.replace(*assumptions).models:
        if model is fit.score.strata_model:
            # As long as this is the same object, the new record need not estimate the shares again.
            models.append(model)
        else:
            models.append(model.map_rows(fit.sample.per_row))
    return PCEScore(*models)


def _design_under(fit: Fit, score: PCEScore) -> Design:
    """Return the design under a score, whose strata model decides which pairs the unions have."""
    fit.design.require_score(score)
    return _with_mirrored_movers(fit, score).under(score.strata_model)


def _with_mirrored_movers(fit: Fit, score: PCEScore) -> Design:
    """Return the design. Under the opposite monotonicity, each mover that was asked for becomes its mirror image."""
    requested = fit.design.requested
    layout = fit.layout
    fitted_model = fit.score.strata_model
    if requested is None or set(fitted_model.movers(layout)) <= set(score.strata_model.allowed(layout)):
        return fit.design
    mirrored = [
        layout.mirror(stratum) if layout.step(stratum) == fitted_model.step else stratum for stratum in requested
    ]
    return replace(fit.design, requested=tuple(mirrored))


def require_suitable_outcome(fit: Fit) -> None:
    """Refuse a model that makes no sense for the outcome."""
    if fit.score.response_model:
        _require_attrition(fit)
    model = fit.score.outcome_model
    if model.departs() and fit.design.ordered and not isinstance(fit.score.strata_model, Monotonicity):
        raise RefusalError(
            f"With more than two s_levels, {type(model).__name__} is only available under Monotonicity, not under "
            f"{fit.score.strata_model!r}. Relax one assumption at a time."
        )
    is_odds_ratio_of_times = fit.design.outcome.is_time and isinstance(model, OutcomeOddsRatio)
    if model.departs() or is_odds_ratio_of_times:
        _require_suitable_range(fit)


def _require_attrition(fit: Fit) -> None:
    """Refuse ``NonresponseShift`` for data that do not declare attrition."""
    sample = fit.sample
    if fit.design.outcome.is_censored:
        raise RefusalError(
            "NonresponseShift does not apply with event_col: censoring is taken to be independent of the time, given "
            "Z, S and the covariates, and a shift of the mean says nothing of when. See survival() for the curves."
        )
    if not sample.attrition:
        n_missing = int((sample.rows() & sample.exists & ~sample.seen).sum())
        raise RefusalError(
            f'NonresponseShift needs data with attrition="at_random", and {sample.names.y!r} is missing in '
            f"{count(n_missing, 'row')}. Pass that to DoubleMLPCEData, with the incomplete rows in the table."
        )


def _require_suitable_range(fit: Fit) -> None:
    """Refuse an odds ratio for an outcome outside [0, 1], and a ratio of means for one that changes its sign."""
    model = fit.score.outcome_model
    y = used_outcome(fit)
    has_both_signs = y.min() < 0 < y.max()
    if isinstance(model, OutcomeOddsRatio):
        remedy = "Use MeanDifference." if has_both_signs else "Use MeanDifference or MeanRatio."
        require_unit_interval(fit, "OutcomeOddsRatio", remedy)
    if isinstance(model, MeanRatio) and has_both_signs:
        raise RefusalError(
            f"MeanRatio needs an outcome of one sign, but {fit.sample.names.y!r} is negative in "
            f"{count(int((y < 0).sum()), 'row')} and positive in {int((y > 0).sum()):,}. Use MeanDifference."
        )
