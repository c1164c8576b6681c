"""Regressions on a target that an analysis works out from earlier fits, and that may differ by fold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import FittedFold, Nuisance
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.training_set import TrainingSet


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(OutcomeMean):
    """A regression in one cell, for one repetition."""

    name: str
    #: What it predicts, in the user's terms.
    about: str
    #: Each row's target under the fold that holds it out. Lists of learners are stacked on these.
    values: Array
    #: For each fold, the targets of its training rows in the cell, if they differ from ``values``.
    by_fold: list[Array] | None = None
    #: The nuisance whose hyperparameters it takes.
    like: str | None = None
    is_spread: bool = False

    may_be_constant = True
    is_shared = False

    @property
    def key(self) -> str:
        return self.name

    def on_rows(self, rows: Array) -> Nuisance:
        return replace(self, values=self.values[rows], by_fold=None)

    def target(self, sample: Sample) -> Array:
        return self.values

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        if self.by_fold is None or fitted_fold is None:
            return TrainingSet(rows, self.values[rows])
        return TrainingSet(rows, self.by_fold[fitted_fold.fold])

    def fallback(self, sample: Sample, training: Array) -> float:
        return sample.mean(self.values, self.rows(sample))

    def subject(self, sample: Sample) -> str:
        return self.about


def fit_derived(
    sample: Sample, plan: Plan, rep: int, entries: Iterable[Derived], n_jobs: int | None, description: str
) -> tuple[dict[str, Array], list[Note]]:
    """Return each entry's predictions on the folds of one repetition, and warnings to give."""
    table: dict[str, Nuisance] = {}
    params = {}
    for entry in entries:
        table[entry.key] = entry
        if entry.like in plan.params:
            params[entry.key] = [plan.params[entry.like][rep]]
    plan_of_rep = replace(plan, table=table, splits=[plan.splits[rep]], params=params, external={})
    fitted = fit_nuisances(sample, plan_of_rep, n_jobs, description=description)
    return {key: values[:, 0] for key, values in fitted.predictions.items()}, fitted.messages
