"""The sample and the design of one visit, in which each person has one row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.discrete.design import DiscreteDesign
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.scores.strata import StrataModel


@dataclass(frozen=True)
class VisitDesign(DiscreteDesign):
    """At an early visit few people, or nobody, may have S = 0 yet. That is to be expected, and is no fault."""

    def _require_possible(self, model: StrataModel) -> None:
        # A handful of deaths in one arm and none in the other says nothing against monotonicity.
        without_thin = replace(self, counts=self.counts | dict.fromkeys(self.thin, 0))
        DiscreteDesign._require_possible(without_thin, model)

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        sample = unfitted.sample
        if self.truncated or not (sample.rows(s=0) & sample.seen).any():
            return []
        notes = super().setup_notes(unfitted)
        # A thin cell only matters if it costs a stratum that would have been reported.
        return [note for note in notes if self.requested is None or note.code != THIN_CELL.code]


def has_lost_outcome(attendance: Attendance) -> bool:
    """Say whether some of those whose later S is 0 have lost their outcome by this visit, as the dead have."""
    panel = attendance.panel
    is_earlier = attendance.visit < attendance.s_visit
    return panel.s_absorbing == 0 and is_earlier and panel.lacks_outcome_at_zero(attendance.visit)


def sample_at(people: Sample, attendance: Attendance) -> Sample:
    """Return the sample with a visit's outcome and S. Before the visit of S, an outcome is used even without S."""
    names = people.names
    s = attendance.s
    seen = attendance.has_outcome
    y = np.where(seen, attendance.panel.y[attendance.visit], np.nan)
    at_zero = people.rows() & (s == 0)
    is_truncated = at_zero.any() and not (at_zero & seen).any()
    is_truncated |= names.s_arm is None and has_lost_outcome(attendance)
    table = people.table.copy()
    table[names.y] = y
    table[names.s] = np.where((s < 0) | ~names.has_s(people.z), np.nan, s)
    exists = s > 0 if is_truncated else np.ones(len(s), dtype=bool)
    return replace(people, y=y, s=s, seen=seen, exists=exists, table=table)


def design_of(sample: Sample, strata: str | Iterable[str] | None, model: StrataModel) -> Design:
    """Return the design of one visit's sample."""
    names = sample.names
    for z in range(names.n_arms):
        in_arm = sample.rows(z)
        if (sample.s[in_arm] < 0).all():
            raise RefusalError(
                f"{names.s!r} is missing for all {int(in_arm.sum()):,} people with {names.cell(z)}, so nobody can "
                "stand for them. If it exists in one arm only, pass s_arm. If it was not read at this visit, name the "
                "one at which it was in s_visit, or leave this one out of visits=.",
                "never_seen",
                [names.s],
            )
    return VisitDesign.of(sample, strata).under(model)


def strata_to_request(designs: Sequence[Design], model: StrataModel) -> list[list[str] | None]:
    """Return, for each visit, the strata that all visits identify, or None if it identifies no others anyway."""
    by_visit = [[part.identified(model) for part in design.comparisons_under(model).values()] for design in designs]
    if all(found == by_visit[0] for found in by_visit):
        return [None] * len(designs)
    first, *others = chain.from_iterable(by_visit)
    common = [stratum for stratum in first if all(stratum in strata for strata in others)]
    if not common:
        raise RefusalError(
            "No stratum's effect is identified at all of these visits. Choose fewer with visits=.", "not_identified"
        )
    return [None if all(list(strata) == common for strata in found) else common for found in by_visit]
