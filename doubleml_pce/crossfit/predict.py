"""Turn a plan into predictions: cross-fit each candidate, stack them, and process the propensity."""

import numpy as np
from doubleml.utils import PSProcessor

from doubleml_pce._types import Array
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.jobs import cross_fit
from doubleml_pce.crossfit.stacking import candidate_plan, stacked, stacks
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.propensity import Propensity
from doubleml_pce.nuisance.shared import with_shared_models


def fit_nuisances(
    sample: Sample, plan: Plan, n_jobs: int | None = None, store_models: bool = False, description: str | None = None
) -> FittedNuisances:
    """Predict each nuisance out of fold. ``description`` labels the progress bar of a fit that the user waits for."""
    to_fit = [nuisance for nuisance in plan.table.values() if not nuisance.closed_form]
    first = plan.with_entries(nuisance for nuisance in to_fit if not nuisance.follows)
    fitted = _one_pass(sample, first, n_jobs, store_models, description)
    later = plan.with_entries(nuisance for nuisance in to_fit if nuisance.follows).given(fitted.predictions)
    if not later.table:
        return fitted
    # Their targets differ by repetition.
    reps = range(len(plan.splits))
    passes = [_one_pass(sample, later.in_repetition(rep), n_jobs, store_models, description) for rep in reps]
    return fitted.followed_by(passes)


def _one_pass(
    sample: Sample, plan: Plan, n_jobs: int | None, store_models: bool, description: str | None
) -> FittedNuisances:
    n_candidates = max((len(stack.members) for stack in stacks(plan).values()), default=1)
    fits = []
    for position in range(n_candidates):
        label = description
        if description and n_candidates > 1:
            label = f"{description}, candidate {position + 1} of {n_candidates}"
        of_candidate = with_shared_models(sample, candidate_plan(plan, position))
        fits.append(cross_fit(sample, of_candidate, n_jobs, store_models, label))
    fitted = stacked(sample, plan, fits)
    for propensity in plan.assignment:
        if propensity.known is None:
            _calibrate_and_clip(fitted.predictions[propensity.key], sample, plan, propensity)
    return fitted


def _calibrate_and_clip(predictions: Array, sample: Sample, plan: Plan, propensity: Propensity) -> None:
    """Process a propensity's predictions as DoubleML does, in place."""
    processor = PSProcessor.from_config(plan.config)
    threshold = plan.config.clipping_threshold
    counted = propensity.rows(sample)
    treated = propensity.target(sample)[counted].astype(int)
    position = np.cumsum(counted) - 1

    def among_counted(rows: Array) -> Array:
        return position[rows[counted[rows]]]

    for column, folds in zip(predictions.T, plan.splits, strict=True):
        cv = None
        if plan.config.cv_calibration:
            cv = [(among_counted(training), among_counted(test)) for training, test in folds if counted[test].any()]
        column[counted] = processor.adjust_ps(column[counted], treated, cv=cv, learner_name=propensity.key)
        np.clip(column, threshold, 1 - threshold, out=column)
