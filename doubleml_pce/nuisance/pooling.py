"""Let the cells that ``"auto"`` learns borrow from each other: one fit over all of them, then each one's view of it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners._estimators import BUILT_IN
from doubleml_pce.learners._pooled import PooledLearner
from doubleml_pce.nuisance.learners import classifies
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.responses import Response
from doubleml_pce.nuisance.table import TREATMENT, Earlier, Nuisance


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

    def rows(self, sample: Sample) -> Array:
        return np.any([member.rows(sample) for member in self.members], axis=0)

    def target(self, sample: Sample) -> Array:
        return self.members[0].target(sample)

    def subject(self, sample: Sample) -> str:
        return self.members[0].subject(sample)

    def fitted(self, train: Callable[..., Any], sample: Sample, rows: Array, earlier: Earlier) -> Any:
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

    @property
    def may_be_constant(self) -> bool:  # type: ignore[override]
        return self.members[0].may_be_constant

    def fallback(self, sample: Sample, training: Array) -> float:
        return self.members[0].fallback(sample, training)

    def fitted(self, train: Callable[..., Any], sample: Sample, rows: Array, earlier: Earlier) -> Any:
        return earlier.models[self.pool].by_cell_[_place(self)]


def is_auto(learner: Any) -> bool:
    """Say whether a learner is ``"auto"``."""
    return type(learner) in BUILT_IN["auto"]


def pooled(sample: Sample, plan: Plan) -> Plan:
    """Return the plan with the pools added. A nuisance with parameters of its own is fitted by itself."""
    table, families = dict(plan.table), defaultdict(list)
    for each in plan.table.values():
        if type(each) in (Nuisance, Response) and each.role != TREATMENT:
            families[each.role, len(_place(each)), each.levels[len(_place(each)) :]].append(each)
    for own in families.values():
        learned = [each for each in own if is_auto(each.learner) and each.key not in plan.external]
        members = _members(sample, learned[0]) if learned and len(own) > 1 else ()
        free = [each for each in learned if not any(plan.params.get(each.key, ()))]
        borrowing = [each for each in free if each.levels in [member.levels for member in members]]
        if len(members) > 1 and borrowing:
            pool = Pool(
                own[0].role, learner=PooledLearner(borrowing[0].learner, own[0].role == "ml_g"), members=members
            )
            table |= {pool.key: pool} | {
                each.key: Borrowed(each.role, each.z, each.s, each.learner, members=(each,), pool=pool.key)
                for each in borrowing
            }
    return replace(plan, table=table)


def _place(entry: Nuisance) -> tuple[int, ...]:
    """Return what tells an entry's rows from those of its pool. The models of S share rows within an arm."""
    return entry.levels[: 1 if entry.role == "ml_r" else 2]


def _members(sample: Sample, like: Nuisance) -> tuple[Nuisance, ...]:
    """Return all arms or cells that have something to lend, so that the choice of strata changes no prediction."""
    members, by_cell = [], len(_place(like)) > 1
    for z, s in product(range(sample.names.n_arms), range(sample.names.n_levels) if by_cell else [like.s]):
        member = replace(like, z=z, s=s)
        target = member.target(sample)[member.rows(sample) & (sample.exists if by_cell else True)].astype(float)
        suits = not classifies(like.learner) or ((target == 0) | (target == 1)).all()
        members += [member] if len(target) and np.ptp(target) > 0 and suits else []
    return tuple(members)
