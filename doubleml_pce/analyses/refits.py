"""The record of a fit on other rows, or with its outcome models fitted again."""

from dataclasses import replace

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample


def on_rows(fit: Fit, rows: Array) -> Fit:
    """Return the record on some rows, which may repeat. Every copy of a row stays in that row's fold."""
    return replace(
        fit,
        sample=fit.sample.take(rows),
        plan=fit.plan.on_rows(rows),
        predictions={key: values[rows] for key, values in fit.predictions.items()},
        score=fit.score.take(rows),
    )


def refit_outcome(fit: Fit, sample: Sample, cells: list[Cell], description: str) -> tuple[Fit, list[Note]]:
    """Return the record with the cells' models refitted to another sample's outcome, and that fit's warnings."""
    plan = fit.plan.for_outcomes(sample, fit.design, cells)
    if not fit.design.outcome.is_censored:
        # Who responds does not change with the outcome, so the response models that exist are kept.
        plan = plan.with_entries(
            nuisance for nuisance in plan.table.values() if nuisance.is_outcome or nuisance.key not in fit.predictions
        )
    fitted = fit_nuisances(sample, plan, fit.n_jobs, description=description)
    refitted = replace(fit, sample=sample, plan=plan, predictions=fitted.predictions).reduced()
    return replace(fit, sample=sample, predictions=fit.predictions | refitted.predictions), fitted.messages
