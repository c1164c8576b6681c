"""What the printed summary and the report say of all visits together."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.feature import Feature
from doubleml_pce.designs.visits.course import VISIT, averaged
from doubleml_pce.designs.visits.feature import ATTRITION_LINE
from doubleml_pce.designs.visits.panel import Panel
from doubleml_pce.designs.visits.plot import plot_course
from doubleml_pce.designs.visits.schedule import written
from doubleml_pce.report.blocks import Figure, Part, Table, interval
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Restriction, Topic
from doubleml_pce.report.words import Words
from doubleml_pce.results.estimates import Estimates

_HEADING = "Effects over the visits"


def design_lines(panel: Panel, fit: Fit) -> list[str]:
    """Describe the strata and the dropout, given the record of any visit."""
    lines = [_strata_line(panel), *fit.design.wording().lines(fit.score)]
    if fit.sample.attrition:
        lines.append(ATTRITION_LINE)
    if accepted := fit.plan.acceptance.codes:
        lines.append(f"Refusals overruled by accept: {', '.join(accepted)}")
    return lines


def _strata_line(panel: Panel) -> str:
    name = panel.names.s
    if not panel.has_s_by_visit:
        return f"Strata: {name} has one value a person, so all visits are about the same people"
    if panel.s_visit is None:
        return f"Strata: each visit has its own, by {name} at that visit, so a curve compares different people"
    return f"Strata: those of {name} at {panel.schedule.name(panel.s_visit)}, so all visits are about the same people"


def attendance_table(panel: Panel, sample: Sample) -> pd.DataFrame:
    """Count, by visit and arm, the people who have an outcome."""
    names = sample.names
    counts = {}
    for z in range(names.n_arms):
        in_arm = sample.rows(z)
        counts[names.cell(z)] = [f"{n:,} of {in_arm.sum():,}" for n in panel.has_y[1:, in_arm].sum(axis=1)]
    return pd.DataFrame(counts, index=pd.Index(map(written, panel.schedule.labels), name=VISIT))


@dataclass(frozen=True, eq=False)
class AllVisits(Feature):
    """Adds the results of all visits to the report on the last."""

    panel: Panel
    effects: Estimates

    @property
    def _visits(self) -> list[Hashable]:
        return self.effects.index.unique(VISIT).tolist()

    def population(self, words: Words) -> list[Restriction]:
        if len(self._visits) == 1:
            return []
        return [Restriction(f"The results for the earlier visits are under “{_HEADING}”.")]

    def findings(self, fit: Fit) -> list[Topic]:
        return [Topic(_HEADING, self._parts)]

    def _parts(self, subject: Subject) -> Iterator[Part]:
        words = subject.words
        names = subject.fit.sample.names
        column = self.panel.schedule.column
        effects = self.effects._described(replace(self.effects._estimand, title=f"Effect of {names.z} on {names.y}"))
        if self.panel.has_s_by_visit and self.panel.s_visit is None:
            yield f"Each visit has its own strata, by {words.s} at that visit. So a curve compares different people."
        else:
            yield "The strata are the same people at every visit."
        yield Figure.of(plot_course(effects, words.name(column), 0.95, False, None), "The effects at each visit")
        yield "A joint interval holds for all strata and visits at once."
        joint = [interval(*ends) for ends in effects.confint(joint=True).to_numpy()]
        yield Table.of(_table(effects).assign(**{"joint interval": joint}).rename(index=written, level=VISIT))
        yield "The average over these visits:"
        yield Table.of(_table(averaged(effects, self._visits)))
        yield f"The people who have a value of {words.y}:"
        yield Table.of(attendance_table(self.panel, subject.fit.sample))


def _table(effects: Estimates) -> pd.DataFrame:
    intervals = [interval(*ends) for ends in effects.confint().to_numpy()]
    columns: Mapping[str, object] = {"effect": effects.coef, "std err": effects.se, "95 % interval": intervals}
    return pd.DataFrame(columns, index=effects.index)
