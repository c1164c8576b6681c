"""Let the cells that ``"auto"`` learns borrow strength: one model is fitted to all of them, and each gets its view."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array, Features, GivenLearner
from doubleml_pce.crossfit.nuisances.base import FittedFold, Nuisance, Predict
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import members
from doubleml_pce.learners.adapters.training_set import TrainingSet
from doubleml_pce.learners.auto.shared import PooledLearner
from doubleml_pce.learners.estimators import BUILT_IN


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfMembers(Nuisance):
    """A nuisance that has the rows of all its members, and is otherwise of their kind."""

    members: tuple[Nuisance, ...]

    @property
    def role(self) -> str:
        return self.members[0].role

    @property
    def is_outcome(self) -> bool:
        return self.members[0].is_outcome

    @property
    def is_response(self) -> bool:
        return self.members[0].is_response

    @property
    def is_hazard(self) -> bool:
        return self.members[0].is_hazard

    @property
    def may_be_constant(self) -> bool:
        return self.members[0].may_be_constant

    @property
    def shows_models(self) -> bool:
        return self.members[0].shows_models

    @property
    def is_probability(self) -> bool:
        return self.members[0].is_probability

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members[0].shape

    def rows(self, sample: Sample) -> Array:
        return np.any([member.rows(sample) for member in self.members], axis=0)

    def target(self, sample: Sample) -> Array:
        return self.members[0].target(sample)

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        return self.members[0].features(sample)

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        # The seed is fixed, so that SharedModel.fitted can work out the same records.
        return self.members[0].training_set(sample, rows, fitted_fold, seed=0)

    def predicted(self, predict: Predict, model: BaseEstimator, x: Features) -> Array:
        return self.members[0].predicted(predict, model, x)

    def for_prediction(self) -> Nuisance:
        return self.members[0].for_prediction()

    def subject(self, sample: Sample) -> str:
        return self.members[0].subject(sample)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedModel(_OfMembers):
    """One model of the same target in several arms or cells, which are its members."""

    reported: ClassVar[bool] = False

    @property
    def key(self) -> str:
        first = self.members[0]
        at_level = "".join(f" at level {s}" for s in _target_level(first))
        parts = "cells" if _is_by_cell(first) else "arms"
        return f"{self.role}{at_level} over all {parts}"

    def fitted(
        self, train: Callable[..., BaseEstimator], sample: Sample, rows: Array, fitted_fold: FittedFold
    ) -> BaseEstimator:
        record_rows = self.training_set(sample, rows, fitted_fold, seed=0).rows
        labels = [sample.z[record_rows]]
        if _is_by_cell(self.members[0]):
            labels.append(sample.s[record_rows])
        return train(cells=np.column_stack(labels))


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedModelView(_OfMembers):
    """What a shared model says of one arm or cell. It takes the place of that nuisance, which is its only member."""

    shared_key: str

    @property
    def key(self) -> str:
        return self.members[0].key

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.shared_key,)

    def fitted(
        self, train: Callable[..., BaseEstimator], sample: Sample, rows: Array, fitted_fold: FittedFold
    ) -> BaseEstimator:
        return fitted_fold.models[self.shared_key].by_cell_[self.members[0].subsample]

    def fallback(self, sample: Sample, training: Array) -> float:
        return self.members[0].fallback(sample, training)

    def where(self, sample: Sample) -> str:
        return self.members[0].where(sample)


def is_auto(learner: BaseEstimator) -> bool:
    """Say whether a learner is ``"auto"``."""
    return type(learner) in BUILT_IN["auto"]


def with_shared_models(sample: Sample, plan: Plan) -> Plan:
    """Return the plan with the shared models added. A nuisance with hyperparameters of its own is fitted by itself."""
    by_target = defaultdict(list)
    for nuisance in plan.table.values():
        if nuisance.is_shared:
            by_target[target_of(nuisance)].append(nuisance)
    table = dict(plan.table)
    for family in by_target.values():
        table |= _shared_model_and_views(sample, plan, family)
    return replace(plan, table=table)


def target_of(nuisance: Nuisance) -> Hashable:
    """Return what the nuisances that predict the same variable in other arms or cells have in common."""
    if not nuisance.is_shared:
        return nuisance.key
    return type(nuisance).__name__, _is_by_cell(nuisance), _target_level(nuisance)


def with_all_cells(sample: Sample, plan: Plan) -> Plan:
    """Return the plan with the other cells of each shared model of the outcome, which cost only their predictions."""
    table = dict(plan.table)
    for shared in with_shared_models(sample, plan).table.values():
        if isinstance(shared, SharedModel) and _is_by_cell(shared.members[0]):
            table |= {member.key: member for member in shared.members if member.key not in table}
    return replace(plan, table=table)


def includes_auto(learner: GivenLearner) -> bool:
    """Say whether a learner is ``"auto"`` or a list that holds it, as the user gave it or as it was resolved."""
    candidates = learner if isinstance(learner, list | tuple) else members(learner)
    return any(candidate == "auto" if isinstance(candidate, str) else is_auto(candidate) for candidate in candidates)


def _is_by_cell(nuisance: Nuisance) -> bool:
    return len(nuisance.subsample) > 1


def _target_level(nuisance: Nuisance) -> tuple[int, ...]:
    """Return the level of S that defines a nuisance's target rather than its rows, or nothing."""
    return nuisance.levels[len(nuisance.subsample) :]


def _shared_model_and_views(sample: Sample, plan: Plan, family: list[Nuisance]) -> dict[str, Nuisance]:
    """Return the shared model of the nuisances with one target and their views of it, or nothing if none is shared."""
    learned = [nuisance for nuisance in family if is_auto(nuisance.learner) and nuisance.key not in plan.external]
    if not learned:
        return {}
    # An analysis may ask for one cell's outcome or hazard alone. It then still borrows from the other cells.
    if len(family) == 1 and not (family[0].is_outcome or family[0].is_hazard):
        return {}
    parts = _members(sample, learned[0])
    member_levels = [member.levels for member in parts]
    untuned = [nuisance for nuisance in learned if not any(plan.params.get(nuisance.key, ()))]
    sharing = [nuisance for nuisance in untuned if nuisance.levels in member_levels]
    if len(parts) < 2 or not sharing:
        return {}

    first = sharing[0]
    shared = SharedModel(learner=PooledLearner(first.learner, first.role, first.is_hazard), members=parts)
    table: dict[str, Nuisance] = {shared.key: shared}
    for nuisance in sharing:
        table[nuisance.key] = SharedModelView(
            nuisance.z, nuisance.s, nuisance.learner, members=(nuisance,), shared_key=shared.key
        )
    return table


def _members(sample: Sample, template: Nuisance) -> tuple[Nuisance, ...]:
    """Return a nuisance like the template for every arm or cell that can be learned from.

    Cells that the plan does not need are among them, so that the choice of strata changes no prediction.
    """
    by_cell = _is_by_cell(template)
    levels_of_s = range(sample.names.n_levels) if by_cell else [template.s]
    found = []
    for z, s in product(range(sample.names.n_arms), levels_of_s):
        member = replace(template, z=z, s=s)
        usable = member.rows(sample)
        if by_cell:
            usable = usable & sample.exists
        if member.can_learn_from(sample, np.flatnonzero(usable)):
            found.append(member)
    return tuple(found)
