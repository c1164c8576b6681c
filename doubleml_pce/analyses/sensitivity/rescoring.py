"""Put a fit under other assumptions without refitting it, and refuse those that do not apply."""

from dataclasses import replace
from typing import TYPE_CHECKING

from doubleml_pce.analyses.effects.scales import require_unit_interval, used_outcome
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import refit_outcome
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import MeanRatio, OutcomeOddsRatio
from doubleml_pce.scores.score import PCEScore

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design


def rescored(fit: Fit, *assumptions: Assumption) -> Fit:
    """Return the record under other assumptions, after checking that they apply."""
    score = _score_under(fit, assumptions)
    design = _design_under(fit, score)
    new_fit = fit.rescored(score, design)
    unfitted = [key_of("ml_g", *cell) for cell in new_fit.unfitted(new_fit.strata)]
    if unfitted:
        remedy = f"score={score!r}" if design.requested is None else f"strata=None, or with score={score!r}"
        raise RefusalError(
            f"{score!r} needs {' and '.join(unfitted)}, which this model did not fit. Fit again with {remedy}.",
            "not_fitted_for",
        )
    require_suitable_outcome(new_fit)
    return new_fit


def with_thin_cells(fit: Fit, *assumptions: Assumption) -> Fit:
    """Return the record with the mean outcome of each nearly empty cell, if the exclusion restriction is among these.

    A fit leaves out the stratum that is alone in such a cell, but an instrument needs it. Nothing is learned there.
    """
    if not any(isinstance(model, ExclusionRestriction) for model in assumptions):
        return fit
    fit.design.require_score(fit.score.replace(*assumptions))
    sample = fit.sample
    cells = [cell for cell in fit.design.thin if fit.design.outcome_key(cell) not in fit.predictions]
    if not cells:
        return fit
    require_outcome(sample, cells)
    return refit_outcome(fit, sample, cells, "Remaining outcome models")[0]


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


def _design_under(fit: Fit, score: PCEScore) -> "Design":
    """Return the design under a score, whose strata model decides which pairs the unions have."""
    fit.design.require_score(score)
    return _with_mirrored_movers(fit, score).under(score.strata_model)


def _with_mirrored_movers(fit: Fit, score: PCEScore) -> "Design":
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
    """Refuse a model that makes no sense for the design or for the outcome."""
    for feature in fit.design.features:
        feature.require_assumptions(fit)
    if fit.score.response_model and not any(feature.explains_missing for feature in fit.design.features):
        sample = fit.sample
        n_missing = int((sample.rows() & sample.exists & ~sample.seen).sum())
        raise RefusalError(
            f'NonresponseShift needs data with attrition="at_random", and {sample.names.y!r} is missing in '
            f"{count(n_missing, 'row')}. Pass that to DoubleMLPCEData, with the incomplete rows in the table.",
            "needs_attrition",
            [sample.names.y],
        )
    if fit.score.outcome_model.departs():
        require_suitable_range(fit)


def require_suitable_range(fit: Fit) -> None:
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
            f"{count(int((y < 0).sum()), 'row')} and positive in {int((y > 0).sum()):,}. Use MeanDifference.",
            "outcome_range",
            [fit.sample.names.y],
        )
