"""The rival that the user's learners are audited against: each of them stacked with ``"auto"``."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce._random import Stream, generator
from doubleml_pce._types import Array, GivenLearner
from doubleml_pce.adapters.sklearn_api import built_in_name, members, resolve
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.stacking import combine
from doubleml_pce.inference.fit import Fit
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.shared import is_auto

#: Of a longer table, so many rows are audited.
MOST_ROWS = 20_000


def includes_auto(learner: GivenLearner) -> bool:
    """Say whether a learner is ``"auto"`` or a list that holds it, as the user gave it or as it was resolved."""
    candidates = learner if isinstance(learner, list | tuple) else members(learner)
    return any(candidate == "auto" if isinstance(candidate, str) else is_auto(candidate) for candidate in candidates)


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
    """Return the seeded rows to audit, or None for all."""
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


def stacked_with_auto(fit: Fit, keys: list[str], training_rows: Array | None = None) -> dict[str, Array]:
    """Return the best mixture of some nuisances' predictions with those of ``"auto"``. Hazards must not be reduced."""
    sample = fit.sample
    table = fit.plan.table
    outcome_is_binary = fit.design.outcome.takes_classifier(sample, fit.cells)
    # The nuisances of one role get the same object, so that they can share a model.
    auto_by_role: dict[str, BaseEstimator] = {}
    entries = []
    for key in keys:
        nuisance = table[key]
        auto = resolve(
            "auto", nuisance.role, binary=outcome_is_binary if nuisance.is_outcome else nuisance.is_probability
        )
        entries.append(replace(nuisance, learner=auto_by_role.setdefault(nuisance.role, auto)))
    plan = trained_on(replace(fit.plan, params={}).with_entries(entries), training_rows)
    rival = fit_nuisances(sample, plan, fit.n_jobs, description="Auditing the learners").predictions
    stacked: dict[str, Array] = {}
    for key in keys:
        nuisance = table[key].given(fit.predictions | stacked)
        stacked[key], _ = combine(nuisance, sample, [fit.predictions[key], rival[key]])
    return stacked


def stack_arguments(plan: Plan, keys: Iterable[str], alone: bool = False) -> str:
    """Write the arguments that list each of some nuisances' learners with ``"auto"``, or put it in their place."""
    by_role = {plan.table[key].role: members(plan.table[key].learner) for key in keys}
    if alone:
        return ", ".join(f"{role}='auto'" for role in by_role)
    return ", ".join(stack_argument(role, learners) for role, learners in by_role.items())


def stack_argument(role: str, learners: list[GivenLearner]) -> str:
    """Write the argument that lists some learners with ``"auto"``."""
    return f"{role}=[{', '.join(_as_code(learner, role) for learner in learners)}, 'auto']"


def _as_code(learner: GivenLearner, role: str) -> str:
    """Write a learner as code, or as a placeholder where its description would not rebuild it."""
    name = learner if isinstance(learner, str) else built_in_name(learner)
    if name:
        return repr(name)
    code = " ".join(repr(learner).split())
    is_complete = isinstance(learner, BaseEstimator) and len(code) < 200 and "..." not in code and "<" not in code
    return code if is_complete else f"your_{role}"
