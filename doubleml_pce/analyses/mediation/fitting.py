"""Fit the nuisances of mediation: two that see the mediators, and a mean of the first one's predictions."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.mediation.nuisances import MediatedOutcome, WhichCell
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.clipping import clipped
from doubleml_pce.crossfit.derived import Derived, fit_derived, fold_models, predicted_by
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.losses import quality_warnings
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.storage import storage_of
from doubleml_pce.learners.adapters.sklearn_api import resolve

#: The cell whose outcomes are used, and the cell whose mediators are.
Crossing = tuple[Cell, Cell]


@dataclass(frozen=True, eq=False)
class Mediation:
    """What the nuisances of mediation are fitted from."""

    sample: Sample
    #: The cells whose rows support only a plain mean.
    thin: list[Cell]
    plan: Plan
    mediators: pd.DataFrame
    #: The regressor for the nested means.
    nested: BaseEstimator
    n_jobs: int | None

    def fit(self, crossings: list[Crossing]) -> tuple[dict[Crossing, tuple[Array, Array, Array]], list[Note]]:
        """Return each crossing's outcome model, clipped probability and nested mean by repetition, and warnings."""
        pairs = self._given_mediators(crossings)
        tuned = {f"{key}_med": params for key, params in self.plan.params.items() if key.startswith("ml_g")}
        plan = replace(self.plan, params=tuned).with_entries(chain.from_iterable(pairs.values()))
        fitted = fit_nuisances(self.sample, plan, self.n_jobs, store_models=True, description="Mediators")
        messages = fitted.messages + quality_warnings(self.sample, plan, fitted.predictions)

        nested_means = {crossing: np.empty((len(self.sample), len(plan.splits)), order="F") for crossing in pairs}
        for rep in range(len(plan.splits)):
            nested = {}
            for crossing, (outcome, which_cell) in pairs.items():
                nested[crossing] = self._nested(fitted, outcome, which_cell.other, rep)
            means, warnings = fit_derived(self.sample, plan, rep, nested.values(), self.n_jobs, "Nested means")
            messages += warnings
            for crossing, nuisance in nested.items():
                nested_means[crossing][:, rep] = means[nuisance.key]

        predictions: dict[Crossing, tuple[Array, Array, Array]] = {}
        for crossing, (outcome, which_cell) in pairs.items():
            predictions[crossing] = (
                fitted.predictions[outcome.key],
                clipped(self.sample, plan, which_cell, fitted.predictions[which_cell.key].T).T,
                nested_means[crossing],
            )
        return predictions, messages

    def _given_mediators(self, crossings: list[Crossing]) -> dict[Crossing, tuple[MediatedOutcome, WhichCell]]:
        """Return the two nuisances of each crossing that see the mediators. In a thin cell they are plain means."""
        given = self.plan.cell_learners
        binary = self.sample.is_binary([cell for cell, _ in crossings])
        ml_g = resolve(given["ml_g"], "ml_g", binary)
        ml_r = resolve(given["ml_r"], "ml_r", binary=True)
        cells = frozenset(chain.from_iterable(crossings))
        pairs = {}
        for cell, other in crossings:
            outcome_learner = None if cell in self.thin else ml_g
            cell_learner = None if cell in self.thin or other in self.thin else ml_r
            pairs[cell, other] = (
                MediatedOutcome(*cell, outcome_learner, mediators=self.mediators, cells_with_mediators=cells),
                WhichCell(*cell, cell_learner, mediators=self.mediators, other=other),
            )
        return pairs

    def _nested(self, fitted: FittedNuisances, outcome: MediatedOutcome, other: Cell, rep: int) -> Derived:
        """Return the regression of an outcome model's predictions on the covariates, in the other cell.

        Each fold's target comes from that fold's outcome model, since those of other folds have seen its test rows.
        """
        sample = self.sample
        values = fitted.predictions[outcome.key][:, rep]
        folds = self.plan.splits[rep]
        models = fold_models(fitted, outcome.key, rep, folds)
        rows = np.flatnonzero(sample.rows(*other))
        features = storage_of(sample.x.join(self.mediators))
        by_model = np.hstack(features.map_rows(partial(predicted_by, models), rows, "Mediators"))
        by_fold = []
        for predicted, (training, _) in zip(by_model, folds, strict=True):
            by_fold.append(predicted[np.isin(rows, training, kind="table")])

        is_learned = sample.x.shape[1] > 0 and other not in self.thin
        learner = self.nested if is_learned else None
        name = f"ml_nested {key_of('', *outcome.levels)} {key_of('', *other)}"
        return Derived(*other, learner, name=name, about=outcome.key, values=values, by_fold=by_fold)
