"""The nuisances of mediation: two that see the mediators, and a mean of the first one's predictions."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array, Cell
from doubleml_pce.adapters.sklearn_api import features_for, predict, resolve
from doubleml_pce.crossfit.derived import Derived, fit_derived
from doubleml_pce.crossfit.predict import Nuisances, fit_nuisances
from doubleml_pce.crossfit.stacking import StackedModel
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.design import Design
from doubleml_pce.design.keys import key_of
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.losses import quality_warnings
from doubleml_pce.nuisance.plan import Plan

#: The cell whose outcomes are used, and the cell whose mediators are.
Crossing = tuple[Cell, Cell]


@dataclass(frozen=True, eq=False, kw_only=True)
class MediatedOutcome(Nuisance):
    """The mean outcome in a cell, given the mediators."""

    mediators: pd.DataFrame

    @property
    def key(self) -> str:
        return f"{key_of(self.role, *self.levels)}_med"

    def features(self, sample: Sample) -> dict[Any, Any]:
        return dict(self.mediators.items())


@dataclass(frozen=True, eq=False, kw_only=True)
class WhichCell(MediatedOutcome):
    """The probability of a cell among itself and another, given the mediators."""

    other: Cell

    @property
    def key(self) -> str:
        return f"ml_r_med {key_of('', *self.levels)} {key_of('', *self.other)}"

    def rows(self, sample: Sample) -> Array:
        return sample.rows(*self.levels) | sample.rows(*self.other)

    def target(self, sample: Sample) -> Array:
        return sample.rows(*self.levels)

    def describe(self, sample: Sample) -> str:
        return f"ml_r_med ({sample.names.cell(*self.levels)} against {sample.names.cell(*self.other)})"


@dataclass(frozen=True, eq=False)
class Mediation:
    """What the nuisances of mediation are fitted from."""

    sample: Sample
    design: Design
    plan: Plan
    mediators: pd.DataFrame
    #: The regressor for the nested means.
    nested: Any
    n_jobs: int | None

    def fit(self, crossings: list[Crossing]) -> tuple[dict[Crossing, tuple[Array, Array, Array]], list[str]]:
        """Return each crossing's outcome model, probability and nested mean by repetition, and warnings to give."""
        sample, given, thin = self.sample, self.plan.cell_learners, self.design.thin
        outcome = resolve(given["ml_g"], "ml_g", sample.is_binary([first for first, _ in crossings]))
        classifier = resolve(given["ml_r"], "ml_r", binary=True)
        pairs = {
            (first, other): (
                MediatedOutcome("ml_g", *first, None if first in thin else outcome, mediators=self.mediators),
                WhichCell(
                    "ml_r",
                    *first,
                    None if {first, other} & set(thin) else classifier,
                    mediators=self.mediators,
                    other=other,
                ),
            )
            for first, other in crossings
        }
        tuned = {f"{key}_med": params for key, params in self.plan.params.items() if key.startswith("ml_g")}
        plan = replace(self.plan, params=tuned).with_entries(entry for pair in pairs.values() for entry in pair)
        fitted = fit_nuisances(sample, plan, self.n_jobs, store_models=True, description="Mediators")
        messages, nested = fitted.messages + quality_warnings(sample, plan, fitted.predictions), []
        for rep in range(len(plan.splits)):
            entries = [self._nested(fitted, pair[0], other, rep) for (_, other), pair in pairs.items()]
            means, given_now = fit_derived(sample, plan, rep, entries, self.n_jobs, "Nested means")
            nested.append([means[entry.key] for entry in entries])
            messages += given_now
        by_crossing = zip(pairs.items(), np.moveaxis(np.array(nested), 0, -1), strict=True)
        found = {
            c: (fitted.predictions[nu.key], fitted.predictions[lam.key], eta) for (c, (nu, lam)), eta in by_crossing
        }
        return found, messages

    def _nested(self, fitted: Nuisances, outcome: Nuisance, other: Cell, rep: int) -> Derived:
        """Each fold's target is its own outcome model: values from other folds would have seen its test rows."""
        sample, values = self.sample, fitted.predictions[outcome.key][:, rep]
        x, inside = sample.x.join(self.mediators), np.flatnonzero(sample.rows(*other))
        folds, models = self.plan.splits[rep], fitted.models[outcome.key][rep]
        constants = [values[test[0]] if len(test) else 0.0 for _, test in folds]
        used = [constant if model is None else model for model, constant in zip(models, constants, strict=True)]
        if sample.partitioned:
            marked = sample.rows(*other)
            by_model = np.hstack(
                list(x.map(lambda span: partial(_predicted, used, np.flatnonzero(marked[span])), "Mediators"))
            )
        else:
            by_model = _predicted(used, inside, x)
        by_fold = [
            own[np.isin(inside, training, kind="table")] for own, (training, _) in zip(by_model, folds, strict=True)
        ]
        learner = self.nested if sample.x.shape[1] and other not in self.design.thin else None
        name = f"ml_nested {key_of('', *outcome.levels)} {key_of('', *other)}"
        return Derived("ml_g", *other, learner, name=name, about=outcome.key, values=values, by_fold=by_fold)


def _predicted(models: list[Any], rows: Array, x: pd.DataFrame) -> Array:
    """Return each model's predictions for some rows. A number stands for a constant model."""

    def one(model: Any) -> Array:
        if isinstance(model, float) or not len(rows):
            return np.full(len(rows), model if len(rows) else 0.0)
        return predict(model, (x if isinstance(model, StackedModel) else features_for(model, x)).take(rows))

    return np.array(list(map(one, models)))
