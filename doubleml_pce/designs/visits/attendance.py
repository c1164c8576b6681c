"""For the result at one visit: who takes part in each step of the two chains, and who stays beyond it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.visits.panel import Panel

#: Records without an outcome count as attendance if at least this part of their people has a later outcome.
_RETURNING = 0.05


class Step(NamedTuple):
    """Marks, over the people of all arms, those who could leave at a step and those who do not."""

    exposed: Array
    stays: Array

    def among(self, people: Array) -> "Step":
        """Return the step for some of the people."""
        return Step(self.exposed & people, self.stays & people)

    @property
    def leaves(self) -> Array:
        """Those who leave."""
        return self.exposed & ~self.stays


@dataclass(frozen=True, eq=False)
class Attendance(Stored):
    """Step j lies between visit j and the next. The chain for S ends at ``s_visit``, and that for Y at ``visit``."""

    panel: Panel
    visit: int
    #: The S that defines the strata, with -1 where it is missing.
    s: Array
    #: Who is measured, of shape (level of S, visit up to this one, person).
    measured: Array

    @classmethod
    def of(cls, panel: Panel, sample: Sample, visit: int) -> "Attendance":
        """Work out who is measured, given a sample of the people."""
        s = np.where(sample.names.has_s(sample.z), panel.s_at(panel.s_visit_for(visit)), sample.names.placeholder)
        unmeasured = cls(panel, visit, s.astype(np.int8), np.empty(0))
        return replace(unmeasured, measured=np.array([unmeasured._measured(sample, level) for level in (0, 1)]))

    @property
    def s_visit(self) -> int:
        """The visit at which the strata's S is read."""
        return self.panel.s_visit_for(self.visit)

    @property
    def name(self) -> str:
        """The words for the visit."""
        return self.panel.schedule.name(self.visit)

    def take(self, rows: Array) -> "Attendance":
        """Return the attendance of some people."""
        return Attendance(self.panel.take(rows), self.visit, self.s[rows], self.measured[..., rows])

    def is_used(self, visit: int) -> Array:
        """Mark the people whose records of a visit are used. Without S, they are not from its visit on."""
        return (self.s >= 0) | (visit < self.s_visit)

    def may_have(self, level: int) -> Array:
        """Mark the people who have a level of S, or might have it."""
        return (self.s == level) | (self.s < 0)

    # The chain for S.

    def step_of_s(self, step: int) -> Step:
        """Return who is at risk of never being recorded again, and who is. From the visit of S on, nobody is."""
        panel = self.panel
        at_risk = panel.recorded[step] & ~panel.absorbed[step] & (step < self.s_visit)
        return Step(at_risk, at_risk & ((self.s >= 0) | panel.recorded[step + 1 : self.s_visit].any(axis=0)))

    # The chain for Y.

    def step_of_y(self, level: int, step: int) -> Step:
        """Return who is measured at a step, and who is measured again up to the visit."""
        measured = self.measured[level]
        return Step(measured[step], measured[step] & measured[step + 1 :].any(axis=0))

    def step_after_s(self, level: int, step: int) -> Step:
        """Return that step without the people whose leaving the chain for S accounts for."""
        return self.step_of_y(level, step).among(~self.step_of_s(step).leaves)

    def steps(
        self, sample: Sample, arms: Iterable[int], cells: Iterable[Cell]
    ) -> Iterator[tuple[tuple[int, ...], int, Step]]:
        """Yield the steps of some arms' chains for S and some cells' for Y: whose each is, its number and people."""
        for z, number in product(arms, range(self.s_visit)):
            yield (z,), number, self.step_of_s(number).among(sample.rows(z))
        for (z, s), number in product(cells, range(self.visit)):
            yield (z, s), number, self.step_after_s(s, number).among(sample.rows(z) & self.may_have(s))

    @property
    def has_outcome(self) -> Array:
        """Those whose outcome at the visit is used."""
        return self.panel.has_y[self.visit] & self.is_used(self.visit)

    def has_news_of_s(self, level: int, visit: int) -> Array:
        """Mark the people whose S at a visit says something that being in a cell does not."""
        panel = self.panel
        if visit == self.s_visit or (visit < self.s_visit and self._outlasts_absorption(level)):
            return np.zeros(len(self.s), dtype=bool)
        return (panel.s[visit] >= 0) & ~panel.absorbed[visit - 1]

    def _outlasts_absorption(self, level: int) -> bool:
        return self.panel.s_absorbing == 1 - level

    def _measured(self, sample: Sample, level: int) -> Array:
        panel = self.panel
        has_y = np.array([panel.has_y[visit] & self.is_used(visit) for visit in range(self.visit + 1)])
        # Those who are absorbed can have no later outcome, which says nothing of the others' records.
        could_return = self.may_have(level) if self._outlasts_absorption(level) else np.ones(len(sample), dtype=bool)
        measured = has_y.copy()
        measured[0] = True
        for visit in range(1, self.visit):
            returns = has_y[visit + 1 :].max(axis=0)
            without_y = self.is_used(visit) & ~has_y[visit]
            with_history = without_y & panel.has_measurement[visit]
            with_s_alone = without_y & ~with_history & self.has_news_of_s(level, visit)
            for kind in (with_history, with_s_alone):
                for z in range(sample.names.n_arms):
                    judged = kind & could_return & sample.rows(z)
                    if judged.any() and sample.mean(returns, judged) >= _RETURNING:
                        measured[visit] |= kind & sample.rows(z)
        return measured
