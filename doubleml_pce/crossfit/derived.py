"""Regressions on a target that an analysis works out from earlier fits, and that may differ by fold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from doubleml_pce._types import Array
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.base import Earlier, Nuisance
from doubleml_pce.nuisance.plan import Plan


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Nuisance):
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

    may_be_constant: ClassVar[bool] = True

    @property
    def key(self) -> str:
        return self.name

    def target(self, sample: Sample) -> Array:
        return self.values

    def lines(self, sample: Sample, rows: Array, earlier: Earlier | None, seed: int) -> Lines:
        return Lines(rows, self.values[rows] if self.by_fold is None or earlier is None else self.by_fold[earlier.fold])

    def fallback(self, sample: Sample, training: Array) -> float:
        return sample.mean(self.values, self.rows(sample))

    def subject(self, sample: Sample) -> str:
        return self.about


def fit_derived(
    sample: Sample, plan: Plan, rep: int, entries: Iterable[Derived], n_jobs: int | None, description: str
) -> tuple[dict[str, Array], list[str]]:
    """Return each entry's predictions on the folds of one repetition, and warnings to give."""
    table: dict[str, Any] = {entry.key: entry for entry in entries}
    params = {key: [plan.params[entry.like][rep]] for key, entry in table.items() if entry.like in plan.params}
    own = replace(plan, table=table, splits=[plan.splits[rep]], params=params, external={})
    fitted = fit_nuisances(sample, own, n_jobs, description=description)
    return {key: values[:, 0] for key, values in fitted.predictions.items()}, fitted.messages
