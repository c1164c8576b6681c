"""Let the cells that ``"auto"`` learns borrow from each other: one fit over all of them, then each one's view of it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.adapters.sklearn_api import classifies
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.keys import TREATMENT
from doubleml_pce.learners._estimators import BUILT_IN
from doubleml_pce.learners._shared import PooledLearner
from doubleml_pce.nuisance.attrition import Response
from doubleml_pce.nuisance.base import Earlier, Nuisance
from doubleml_pce.nuisance.hazards import CensoringHazard, Hazard
from doubleml_pce.nuisance.plan import Plan

_SHARED_KINDS = (Nuisance, Response, Hazard, CensoringHazard)


@dataclass(frozen=True, eq=False)
class Pool(Nuisance):
    """One kind of target over several arms or cells."""

    members: tuple[Nuisance, ...] = ()
    reported: ClassVar[bool] = False

    @property
    def key(self) -> str:
        first = self.members[0]
        level = "".join(f" at level {s}" for s in first.levels[len(_place(first)) :])
        return f"{self.role}{level} over all {'cells' if len(_place(first)) > 1 else 'arms'}"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members[0].shape

    @property
    def may_be_constant(self) -> bool:  # type: ignore[override]
        return self.members[0].may_be_constant

    def rows(self, sample: Sample) -> Array:
        return np.any([member.rows(sample) for member in self.members], axis=0)

    def target(self, sample: Sample) -> Array:
        return self.members[0].target(sample)

    def subject(self, sample: Sample) -> str:
        return self.members[0].subject(sample)

    def lines(self, sample: Sample, rows: Array, earlier: Earlier | None, seed: int) -> Lines:
        # The seed is fixed, so that fitted() can work out the same lines.
        return self.members[0].lines(sample, rows, earlier, seed=0)

    def fitted(self, train: Callable[..., Any], sample: Sample, rows: Array, earlier: Earlier) -> Any:
        rows = self.lines(sample, rows, earlier, seed=0).rows
        return train(cells=np.column_stack([sample.z[rows], sample.s[rows]][: len(_place(self.members[0]))]))


@dataclass(frozen=True, eq=False)
class Borrowed(Pool):
    """The one member's view of a pool."""

    pool: str = ""
    reported: ClassVar[bool] = True

    @property
    def key(self) -> str:
        return self.members[0].key

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.pool,)

    def fallback(self, sample: Sample, training: Array) -> float:
        return self.members[0].fallback(sample, training)

    def fitted(self, train: Callable[..., Any], sample: Sample, rows: Array, earlier: Earlier) -> Any:
        return earlier.models[self.pool].by_cell_[_place(self)]

    def predicted(self, predict: Callable[[Any, Any], Array], model: Any, x: Any) -> Array:
        return self.members[0].predicted(predict, model, x)


def is_auto(learner: Any) -> bool:
    """Say whether a learner is ``"auto"``."""
    return type(learner) in BUILT_IN["auto"]


def pooled(sample: Sample, plan: Plan) -> Plan:
    """Return the plan with the pools added. A nuisance with parameters of its own is fitted by itself."""
    families = defaultdict(list)
    for nuisance in plan.table.values():
        if type(nuisance) in _SHARED_KINDS and nuisance.role != TREATMENT:
            depth = len(_place(nuisance))
            families[nuisance.role, depth, nuisance.levels[depth:]].append(nuisance)
    table = dict(plan.table)
    for family in families.values():
        table |= _pool_entries(sample, plan, family)
    return replace(plan, table=table)


def _pool_entries(sample: Sample, plan: Plan, family: list[Nuisance]) -> dict[str, Nuisance]:
    """Return the pool of one kind of nuisance and its members' views of it, or nothing if they are not shared."""
    learned = [nuisance for nuisance in family if is_auto(nuisance.learner) and nuisance.key not in plan.external]
    # One cell's hazard is shared too, so that one arm's curve comes from the models of the whole fit.
    if not learned or (len(family) == 1 and not family[0].shape):
        return {}
    members = _members(sample, learned[0])
    places = [member.levels for member in members]
    untuned = [nuisance for nuisance in learned if not any(plan.params.get(nuisance.key, ()))]
    borrowing = [nuisance for nuisance in untuned if nuisance.levels in places]
    if len(members) < 2 or not borrowing:
        return {}
    first = borrowing[0]
    pool = Pool(first.role, learner=PooledLearner(first.learner, first.role, bool(first.shape)), members=members)
    entries: dict[str, Nuisance] = {pool.key: pool}
    for nuisance in borrowing:
        entries[nuisance.key] = Borrowed(
            nuisance.role, nuisance.z, nuisance.s, nuisance.learner, members=(nuisance,), pool=pool.key
        )
    return entries


def _place(entry: Nuisance) -> tuple[int, ...]:
    """Return what tells an entry's rows from those of its pool. The models of S share rows within an arm."""
    return entry.levels[: 1 if entry.role == "ml_r" else 2]


def _members(sample: Sample, like: Nuisance) -> tuple[Nuisance, ...]:
    """Return all arms or cells that have something to lend, so that the choice of strata changes no prediction."""
    by_cell = len(_place(like)) > 1
    levels = range(sample.names.n_levels) if by_cell else [like.s]
    members = []
    for z, s in product(range(sample.names.n_arms), levels):
        member = replace(like, z=z, s=s)
        rows = np.flatnonzero(member.rows(sample) & sample.exists if by_cell else member.rows(sample))
        if isinstance(member, Hazard):
            has_something = bool(member.spans(sample, rows)[2].any())
        else:
            target = member.target(sample)[rows].astype(float)
            suits = not classifies(like.learner) or ((target == 0) | (target == 1)).all()
            has_something = bool(len(target) and np.ptp(target) > 0 and suits)
        if has_something:
            members.append(member)
    return tuple(members)
