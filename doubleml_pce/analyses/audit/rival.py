"""The rival that the user's learners are audited against: each of them stacked with ``"auto"``, and undersmoothed."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import on_rows
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import Array, GivenLearner
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.nuisances.shared import includes_auto
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances, with_processed_propensities
from doubleml_pce.crossfit.stacking import joined_with
from doubleml_pce.crossfit.undersmoothing.step import undersmoothed
from doubleml_pce.learners.adapters.sklearn_api import Stack, members, resolve, stack_of

#: Of a longer table, so many rows are audited first.
MOST_ROWS = 20_000


class Attempt(NamedTuple):
    """A record whose hazards, if any, are not reduced yet, and the cross-fit behind it."""

    raw: Fit
    fitted: FittedNuisances

    @classmethod
    def of(cls, raw: Fit) -> "Attempt":
        """Return the attempt of a record whose cross-fit was not kept, but for any models that it stores."""
        return cls(raw, FittedNuisances(raw.predictions, raw.models or {}, [], {}, groundwork=raw.plan.groundwork))

    def on_rows(self, rows: Array) -> "Attempt":
        """Return the attempt on some rows."""
        return Attempt.of(on_rows(self.raw, rows))

    def after(self, fitted: FittedNuisances) -> "Attempt":
        """Return the attempt with other predictions for the same plan."""
        plan = replace(self.raw.plan, groundwork=fitted.groundwork)
        models = None if self.raw.models is None else fitted.models
        return Attempt(replace(self.raw, plan=plan, predictions=fitted.predictions, models=models), fitted)


def with_auto(learner: GivenLearner) -> GivenLearner:
    """Return a learner, as the user gave it, in a list with ``"auto"``."""
    if includes_auto(learner):
        return learner
    return [*as_list(learner), "auto"]


def as_list(learner: GivenLearner) -> list[GivenLearner]:
    """Return the learners that the user listed, or the only one."""
    return list(learner) if isinstance(learner, list | tuple) else [learner]


def audited_keys(plan: Plan) -> list[str]:
    """Return the nuisances that are learned without ``"auto"``."""
    return [key for key, nuisance in plan.table.items() if plan.is_learned(key) and not includes_auto(nuisance.learner)]


def audited_rows(fit: Fit) -> Array | None:
    """Return the seeded rows to audit first, or None for all."""
    counted = np.flatnonzero(fit.sample.rows())
    most = MOST_ROWS // fit.design.outcome.training_cost
    if len(counted) <= most:
        return None
    # Without a seed, NumPy's global state is left alone: it must reach later fits as it would without an audit.
    return np.sort(generator(fit.plan.seed or 0, Stream.AUDIT).choice(counted, most, replace=False))


def trained_on(plan: Plan, rows: Array | None) -> Plan:
    """Return the plan that trains on the given rows only, and still predicts all."""
    if rows is None:
        return plan
    splits = []
    for folds in plan.splits:
        splits.append([(np.intersect1d(training, rows, assume_unique=True), test) for training, test in folds])
    return replace(plan, splits=splits)


def rival_of(own: Attempt, training_rows: Array | None = None) -> Attempt:
    """Return the fit with ``"auto"`` listed beside each learner, also for further models. Only ``"auto"`` is fitted."""
    fit = own.raw
    keys = audited_keys(fit.plan)
    plan = replace(trained_on(fit.plan, training_rows), groundwork=None)
    auto_plan = replace(plan, params={}).with_entries(
        replace(plan.table[key], learner=auto) for key, auto in _autos(fit).items()
    )
    plan = _with_stacks(plan, auto_plan)
    if not keys:
        return Attempt(replace(fit, plan=plan), own.fitted).after(own.fitted)
    stores_models = own.fitted.has_models(keys)
    auto = fit_nuisances(fit.sample, auto_plan, fit.n_jobs, stores_models, "Auditing the learners", undersmooth=False)
    fitted = undersmoothed(fit.sample, plan, joined_with(fit.sample, plan, own.fitted, auto), keys)
    fitted = with_processed_propensities(fit.sample, plan.with_entries(plan.table[key] for key in keys), fitted)
    if fitted.groundwork is not None and fit.plan.groundwork is not None:
        shifts = fit.plan.groundwork.hazard_shifts | fitted.groundwork.hazard_shifts
        fitted = replace(fitted, groundwork=replace(fitted.groundwork, hazard_shifts=shifts))
    return Attempt(replace(fit, plan=plan), fitted).after(fitted)


def _autos(fit: Fit) -> dict[str, BaseEstimator]:
    """Return an ``"auto"`` for each audited key. Those of one role are one object, so that they can share a model."""
    outcome_is_binary = fit.design.outcome.takes_classifier(fit.sample, fit.cells)
    by_role: dict[str, BaseEstimator] = {}
    autos = {}
    for key in audited_keys(fit.plan):
        nuisance = fit.plan.table[key]
        binary = outcome_is_binary if nuisance.is_outcome else nuisance.is_probability
        autos[key] = by_role.setdefault(nuisance.role, resolve("auto", nuisance.role, binary))
    return autos


def _with_stacks(plan: Plan, auto_plan: Plan) -> Plan:
    """Return the plan that the user would have got by listing ``"auto"`` after each learner."""
    table = dict(plan.table)
    params = dict(plan.params)
    for key, auto in auto_plan.estimators.items():
        learner = plan.table[key].learner
        stack = stack_of([*members(learner), auto])
        table[key] = replace(plan.table[key], learner=stack)
        if key in params and not isinstance(learner, Stack):
            params[key] = [_prefixed(by_fold, next(iter(stack.members))) for by_fold in params[key]]
    learners = {role: with_auto(given) for role, given in plan.cell_learners.items()}
    return replace(plan, table=table, params=params, cell_learners=learners)


def _prefixed(by_fold: list[dict[str, Any]] | None, name: str) -> list[dict[str, Any]] | None:
    return by_fold and [{f"{name}__{key}": value for key, value in (params or {}).items()} for params in by_fold]
