"""The record of a fit on other rows, or with its outcome models fitted again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.derived import Derived, fit_derived
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.data.sample import Sample


def on_rows(fit: Fit, rows: Array) -> Fit:
    """Return the record on some rows, which may repeat. Every copy of a row stays in that row's fold."""
    return replace(
        fit,
        sample=fit.sample.take(rows),
        design=replace(fit.design, further=tuple(feature.on_rows(rows) for feature in fit.design.further)),
        plan=fit.plan.on_rows(rows),
        predictions={key: values[rows] for key, values in fit.predictions.items()},
        score=fit.score.take(rows),
        models=None,
    )


class Expected(NamedTuple):
    """What is learned of a function of the outcome in one cell."""

    #: Its mean given the covariates.
    mean: Array
    #: What the cell's total has beside the weighted residuals from that mean.
    remainder: Array | float = 0.0


class Refitter:
    """Learns other functions of the outcome, by one regression in each cell. A feature may bring another way."""

    def rows(self, fit: Fit) -> Array:
        """Mark the rows whose outcome enters the reported effects."""
        return np.any([fit.sample.rows(*cell) for cell in fit.cells], axis=0) & fit.sample.seen

    def keys(self, fit: Fit, cell: Cell) -> list[str]:
        """Return the keys of the predictions that are means of a cell's outcome."""
        return [fit.design.outcome_key(cell)]

    def refit(self, fit: Fit, sample: Sample, cells: list[Cell], description: str) -> tuple[Fit, list[Note]]:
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

    def expected(
        self, fit: Fit, rep: int, entries: Sequence[Derived], description: str
    ) -> tuple[dict[str, Expected], list[Note]]:
        """Learn some derived targets on the folds of one repetition. Also return the warnings to give."""
        means, messages = fit_derived(fit.sample, fit.plan, rep, entries, fit.n_jobs, description)
        return {key: Expected(mean) for key, mean in means.items()}, messages


def refitter_of(fit: Fit) -> Refitter:
    """Return what refits the outcome models of a record."""
    return next((feature.refitter for feature in fit.design.features if feature.refitter), Refitter())


def refit_outcome(fit: Fit, sample: Sample, cells: list[Cell], description: str) -> tuple[Fit, list[Note]]:
    """Return the record with the cells' models refitted to another sample's outcome, and that fit's warnings."""
    return refitter_of(fit).refit(fit, sample, cells, description)


def with_outcome_models(fit: Fit, strata: tuple[str, ...]) -> tuple[Fit, list[Note]]:
    """Fit the outcome models that the strata need, where the user's choice of strata left them out."""
    cells = fit.unfitted(strata)
    if not cells:
        return fit, []
    require_outcome(fit.sample, cells)
    fit.design.outcome.require_follow_up(fit.sample, cells)
    return refit_outcome(fit, fit.sample, cells, "Remaining outcome models")
