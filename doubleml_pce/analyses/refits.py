"""The record of a fit on other rows, or with its outcome models fitted again."""

from dataclasses import replace

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.data.sample import Sample


def on_rows(fit: Fit, rows: Array) -> Fit:
    """Return the record on some rows, which may repeat. Every copy of a row stays in that row's fold."""
    return replace(
        fit,
        sample=fit.sample.take(rows),
        plan=fit.plan.on_rows(rows),
        predictions={key: values[rows] for key, values in fit.predictions.items()},
        score=fit.score.take(rows),
        models=None,
    )


def refit_outcome(fit: Fit, sample: Sample, cells: list[Cell], description: str) -> tuple[Fit, list[Note]]:
    """Return the record with the cells' models refitted to another sample's outcome, and that fit's warnings."""
    plan = fit.design.plan_for_outcome(fit.plan, sample, cells)
    # Who responds does not change with the outcome, so those models are kept. But a fit does not keep its hazards.
    plan = plan.with_entries(
        nuisance
        for nuisance in plan.table.values()
        if nuisance.is_outcome or nuisance.is_hazard or nuisance.key not in fit.predictions
    )
    fitted = fit_nuisances(sample, plan, fit.n_jobs, description=description)
    refitted = replace(fit, sample=sample, plan=plan, predictions=fitted.predictions).reduced()
    return replace(fit, sample=sample, predictions=fit.predictions | refitted.predictions), fitted.messages


def with_outcome_models(fit: Fit, strata: tuple[str, ...]) -> tuple[Fit, list[Note]]:
    """Fit the outcome models that the strata need, where the user's choice of strata left them out."""
    cells = fit.unfitted(strata)
    if not cells:
        return fit, []
    require_outcome(fit.sample, cells)
    fit.design.outcome.require_follow_up(fit.sample, cells)
    return refit_outcome(fit, fit.sample, cells, "Remaining outcome models")
