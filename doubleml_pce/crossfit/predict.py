"""Turn a plan into predictions: cross-fit each candidate, stack and undersmooth them, and process the propensity."""

from collections.abc import Container
from dataclasses import replace

import numpy as np
from doubleml.utils import PSProcessor

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.added_columns import require_added_columns
from doubleml_pce.crossfit.clipping import clipped
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.jobs import cross_fit
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.crossfit.nuisances.shared import includes_auto, with_all_cells, with_shared_models
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.stacking import candidate_plan, stacked, stacks
from doubleml_pce.crossfit.undersmoothing.step import undersmoothed
from doubleml_pce.data.sample import Sample


def fit_nuisances(
    sample: Sample,
    plan: Plan,
    n_jobs: int | None = None,
    store_models: bool = False,
    description: str | None = None,
    *,
    undersmooth: bool = True,
) -> FittedNuisances:
    """Predict each nuisance out of fold. ``description`` labels the progress bar of a fit that the user waits for.

    The nuisances that are learned with ``"auto"``, alone or in a list, are undersmoothed unless that is left for later.
    """

    def one_pass(of_pass: Plan) -> FittedNuisances:
        # With the other cells, a correction does not depend on which strata or arms were asked for.
        extended = with_all_cells(sample, of_pass) if undersmooth else of_pass
        fitted = _stacked_candidates(sample, extended, n_jobs, store_models, description, noted=of_pass.table)
        if undersmooth:
            learned = filter(extended.is_learned, extended.table)
            keys = [key for key in learned if includes_auto(extended.table[key].learner)]
            fitted = undersmoothed(sample, extended, fitted, keys).only(of_pass.table)
        return with_processed_propensities(sample, of_pass, fitted)

    require_added_columns(sample, plan)
    to_fit = [nuisance for nuisance in plan.table.values() if not nuisance.closed_form]
    fitted = one_pass(plan.with_entries(nuisance for nuisance in to_fit if not nuisance.follows))
    later = plan.with_entries(nuisance for nuisance in to_fit if nuisance.follows).given(fitted.predictions)
    if not later.table:
        return fitted
    # Their targets differ by repetition.
    return fitted.followed_by([one_pass(later.in_repetition(rep)) for rep in range(len(plan.splits))])


def with_processed_propensities(sample: Sample, plan: Plan, fitted: FittedNuisances) -> FittedNuisances:
    """Return the nuisances with each learned propensity calibrated and clipped."""
    predictions = dict(fitted.predictions)
    for propensity in plan.assignment:
        if propensity.known is None:
            predictions[propensity.key] = predictions[propensity.key].copy(order="F")
            _calibrate_and_clip(predictions[propensity.key], sample, plan, propensity)
    return replace(fitted, predictions=predictions)


def _stacked_candidates(
    sample: Sample, plan: Plan, n_jobs: int | None, store_models: bool, description: str | None, noted: Container[str]
) -> FittedNuisances:
    """Cross-fit and stack every candidate. Only the ``noted`` nuisances give warnings."""
    n_candidates = max((len(stack.members) for stack in stacks(plan).values()), default=1)
    fits = []
    for position in range(n_candidates):
        label = description
        if description and n_candidates > 1:
            label = f"{description}, candidate {position + 1} of {n_candidates}"
        of_candidate = with_shared_models(sample, candidate_plan(plan, position))
        fits.append(cross_fit(sample, of_candidate, n_jobs, store_models, label, noted))
    return stacked(sample, plan, fits)


def _calibrate_and_clip(predictions: Array, sample: Sample, plan: Plan, propensity: Propensity) -> None:
    """Process a propensity's predictions as DoubleML does, in place."""
    # DoubleML always clips, so it is given a threshold that leaves the floors to decide.
    processor = PSProcessor.from_config(replace(plan.config, clipping_threshold=1e-300))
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
        column[:] = clipped(sample, plan, propensity, column)
