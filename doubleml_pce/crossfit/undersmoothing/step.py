"""Undersmooth fitted nuisances: learn the corrections, and apply them to every row and every stored model."""

import copy
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.jobs import limit_threads
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.nuisances.shifts import Groundwork, Shifts
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.stacking import StackedModel
from doubleml_pce.crossfit.undersmoothing.corrections import Correction, Corrections, shifts_of
from doubleml_pce.crossfit.undersmoothing.learning import Learning
from doubleml_pce.crossfit.undersmoothing.part import Part, covariates_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.base import BLOCK_ROWS, BuiltInLearner

#: Fewer rows show no structure that a learner has missed.
_LEAST_ROWS = 100


def undersmoothed(sample: Sample, plan: Plan, fitted: FittedNuisances, keys: Collection[str]) -> FittedNuisances:
    """Return the nuisances with some keys corrected. The others only help to find out what confounds."""
    earlier = plan.groundwork.hazard_shifts if plan.groundwork else {}
    for key in earlier.keys() & plan.estimators.keys() - plan.external.keys():
        for of_key in earlier[key]:
            fitted = _shifted(fitted, {key: of_key})
    keys = [key for key in keys if key not in earlier and not plan.table[key].is_spread]
    if not (keys and _can_be_corrected(sample, plan)):
        return fitted
    with limit_threads(1 if len(sample) <= BLOCK_ROWS else None):
        part = Part(sample, plan, fitted.predictions)
        if not part.positions or not any(family.target.signal.score.any() for family in part.families[0]):
            return fitted
        learning = Learning(part, keys)
        if len(part.rows) < min(learning.rows_needed, sample.rows().sum()):
            part = Part(sample, plan, fitted.predictions, least_rows=learning.rows_needed)
            learning = Learning(part, keys)
        fitted, blends = _corrected(sample, plan, fitted, learning.blends())
        if blends:
            part.update(fitted.predictions)
        fitted, shifts = _corrected(sample, plan, fitted, learning.corrections())

    def for_all_rows(values: Array) -> Array:
        spread = np.zeros((len(values), len(sample)), dtype=np.float32)
        spread[:, part.rows] = values
        return spread

    hazard_shifts = {
        key: tuple(each[key] for each in (blends, shifts) if key in each) for key in keys if plan.table[key].is_hazard
    }
    weights = for_all_rows(learning.weight_scores), for_all_rows(learning.weight_links)
    return replace(fitted, groundwork=Groundwork(tuple(learning.structures), *weights, hazard_shifts))


def adjusted_for_all_covariates(sample: Sample, plan: Plan, fitted: FittedNuisances, pooled: bool) -> FittedNuisances:
    """Fit the outcome's residuals on every covariate, without shrinkage: for all cells together, or for each."""
    part = Part(sample, plan, fitted.predictions, pooled)
    corrections: Corrections = {}
    for rep in range(len(plan.splits)):
        for family in part.families[rep]:
            if family.is_outcome:
                correction = part.correction(family, rep)
                correction.add(part.on_all_covariates(correction))
                for key in family.predictions:
                    corrections.setdefault(key, []).append(correction.by_fold(key))
    fitted, shifts = _corrected(sample, plan, fitted, corrections)
    groundwork = fitted.groundwork or Groundwork.none(len(sample))
    return replace(
        fitted, groundwork=groundwork.then({key: shifts[key] for key in shifts if plan.table[key].is_hazard})
    )


def _can_be_corrected(sample: Sample, plan: Plan) -> bool:
    return len(plan.splits[0]) > 1 and sample.x.shape[1] > 0 and sample.rows().sum() >= _LEAST_ROWS


def _corrected(
    sample: Sample, plan: Plan, fitted: FittedNuisances, corrections: Corrections
) -> tuple[FittedNuisances, dict[str, Shifts]]:
    shifts = shifts_of(corrections, covariates_of(sample, plan), plan.splits)
    models = dict(fitted.models)
    for key in corrections.keys() & models.keys():
        models[key] = [list(map(_corrected_model, *pair)) for pair in zip(models[key], corrections[key], strict=True)]
    return replace(_shifted(fitted, shifts), models=models), shifts


def _shifted(fitted: FittedNuisances, shifts: dict[str, Shifts]) -> FittedNuisances:
    moved = {key: of_key(fitted.predictions[key]) for key, of_key in shifts.items()}
    return replace(fitted, predictions=fitted.predictions | moved)


def _corrected_model(model: BaseEstimator, correction: Correction) -> BaseEstimator:
    """Return a copy of a stored model that predicts as the corrected fit does."""
    if model is None or not correction.coef:
        return model
    if isinstance(model, BuiltInLearner) and model._flexible:
        model = copy.copy(model)
        model.corrections_ = (*model.corrections_, correction)
        return model
    if not isinstance(model, StackedModel):
        name = type(model).__name__
        model = StackedModel({name: model}, {name: 1.0})
    return replace(model, corrections_=(*model.corrections_, correction))
