"""Turn a plan into predictions: cross-fit each candidate, stack them, and process the propensity."""

from typing import Any

import numpy as np
from doubleml.utils import PSProcessor

from doubleml_pce._types import Array
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.jobs import cross_fit
from doubleml_pce.crossfit.stacking import StackedModel, candidate_plan, combine, stacks
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.losses import loss
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.shared import pooled

Nuisances = FittedNuisances


def fit_nuisances(
    sample: Sample, plan: Plan, n_jobs: int | None = None, store_models: bool = False, description: str | None = None
) -> FittedNuisances:
    """Predict each nuisance out of fold. ``description`` labels the progress bar of a fit that the user waits for."""
    plan = plan.with_entries(each for each in plan.table.values() if not each.closed_form)
    listed, fits = stacks(plan), []
    count = max((len(stack.members) for stack in listed.values()), default=1)
    for position in range(count):
        label = description and description + f", candidate {position + 1} of {count}" * (count > 1)
        fits.append(cross_fit(sample, pooled(sample, candidate_plan(plan, position)), n_jobs, store_models, label))
    predictions, models, candidates = dict(fits[0].predictions), dict(fits[0].models), {}
    for key, stack in listed.items():
        own = dict(zip(stack.members, fits, strict=False))
        predictions[key], weights = combine(plan.table[key], sample, [each.predictions[key] for each in own.values()])
        for (name, each), weight in zip(own.items(), weights.mean(axis=0), strict=True):
            candidates[key, name] = float(weight), float(loss(plan.table[key], sample, each.predictions[key]).mean())
        models[key] = [
            [
                _stacked({name: each.models[key][rep][fold] for name, each in own.items()}, row)
                for fold in range(len(folds))
            ]
            for rep, (folds, row) in enumerate(zip(plan.splits, weights, strict=True))
        ]
    for entry in plan.assignment:
        if entry.known is None:
            _process_propensity(predictions[entry.key], sample, plan, entry)
    trained = {key: min(each.trained.get(key, rows) for each in fits) for key, rows in fits[0].trained.items()}
    return FittedNuisances(predictions, models, fits[0].messages, trained, candidates)


def _stacked(models: dict[str, Any], weights: Array) -> StackedModel | None:
    fitted = all(model is not None for model in models.values())
    return StackedModel(models, dict(zip(models, weights.tolist(), strict=True))) if fitted else None


def _process_propensity(propensity: Array, sample: Sample, plan: Plan, entry: Nuisance) -> None:
    processor, counted = PSProcessor.from_config(plan.config), entry.rows(sample)
    treated = entry.target(sample)[counted].astype(int)
    position = np.cumsum(counted) - 1
    for column, folds in zip(propensity.T, plan.splits, strict=True):
        cv = None
        if plan.config.cv_calibration:
            cv = [tuple(position[rows[counted[rows]]] for rows in fold) for fold in folds if counted[fold[1]].any()]
        column[counted] = processor.adjust_ps(column[counted], treated, cv=cv, learner_name=entry.key)
        np.clip(column, plan.config.clipping_threshold, 1 - plan.config.clipping_threshold, out=column)
