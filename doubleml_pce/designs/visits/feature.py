"""One visit of several, as a feature of a design."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.gaps import RARELY_SEEN, once
from doubleml_pce.analyses.checks.overlap import CLIPPED, scarcity
from doubleml_pce.analyses.checks.voids import MATTERS
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import THIN_CELL
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.attrition.feature import Attrition
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.outcome import PlainOutcome
from doubleml_pce.designs.visits.attendance import Attendance, Step
from doubleml_pce.designs.visits.nuisances import step_key
from doubleml_pce.designs.visits.refitting import ChainRefitter
from doubleml_pce.designs.visits.residuals import VisitResiduals
from doubleml_pce.report.topics import Assumed, Restriction
from doubleml_pce.report.words import Words
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore

ATTRITION_LINE = "Attrition: leaving is at random, given the covariates and all that was recorded before"
AT_RANDOM = (
    'If leaving depends only on what was recorded before it, pass attrition="at_random" to DoubleMLPCEVisitData.'
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Visit(Attrition, PlainOutcome):
    """Attrition that may depend on earlier visits too. The outcome is that of this visit."""

    attendance: Attendance

    refitter = ChainRefitter()

    def describe(self, name: Hashable) -> str:
        return f"{name} at {self.attendance.name}"

    def describe_chance(self, name: Hashable, event: str) -> str:
        return f"{super().describe_chance(name, event)} at {self.attendance.name}"

    def traits(self, fit: Fit) -> list[Trait]:
        schedule = self.attendance.panel.schedule
        return [*super().traits(fit), Trait("visits", "at one of several visits", (schedule.column,))]

    def settings(self) -> dict[str, Any]:
        return {"s_visit": self.attendance.panel.schedule.label(self.attendance.s_visit)}

    def require_assumptions(self, fit: Fit) -> None:
        if fit.score.response_model and not fit.sample.attrition:
            message = f"NonresponseShift is about people who left, and these data do not allow for any. {AT_RANDOM}"
            raise RefusalError(message, "needs_attrition", [fit.sample.names.y])

    def on_rows(self, rows: Array) -> "Visit":
        return replace(self, attendance=self.attendance.take(rows))

    def adjusted(
        self, residuals: Residuals, sample: Sample, design: Design, predictions: dict[str, Array]
    ) -> Residuals:
        if key_of("ml_c", 0) not in predictions:
            return residuals
        return VisitResiduals.of(residuals, self.attendance, predictions)

    # How it is checked.

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        sample = unfitted.sample
        notes = []
        for cell in unfitted.cells:
            number = int((sample.rows(*cell) & sample.seen).sum())
            if number < MIN_CELL:
                detail = (
                    f"{sample.names.cell(*cell)} has only {count(number, 'row')} with an outcome, so the intervals of "
                    "the strata seen in it are wide."
                )
                notes.append(THIN_CELL(detail, columns=[sample.names.y]))
        return notes

    def fit_notes(self, fit: Fit) -> list[Note]:
        notes = super().fit_notes(fit)
        sample = fit.sample
        threshold = fit.plan.config.clipping_threshold
        for levels, number, step, chances in self.later_chances(fit):
            where = f"with {sample.names.cell(*levels)}, after {self.attendance.panel.schedule.name(number)}"
            if not fit.plan.has_fixed_threshold:
                if scarce := scarcity(sample, *step, chances):
                    detail = (
                        f"{where} hardly anyone stays in a group of {scarce[0]:.0%} of the people: "
                        f"{count(scarce[1], 'row')}. For such people the result rests on the outcome model."
                    )
                    notes.append(RARELY_SEEN(detail, columns=[sample.names.y]))
            elif (part := sample.mean(chances <= threshold * (1 + 1e-9), step.exposed)) > MATTERS:
                detail = (
                    f"{where} the threshold {threshold:g} clips the chance of staying of {part:.0%} of the people, "
                    "which trades bias for shorter intervals. Without ps_processor_config, the floors follow the "
                    "data."
                )
                notes.append(CLIPPED(detail))
        return once(notes)

    def later_chances(self, fit: Fit) -> Iterator[tuple[tuple[int, ...], int, Step, Array]]:
        """Yield each chance of staying after a visit: its arm or cell, its step's number and people, and its values."""
        for levels, number, step in self.attendance.steps(fit.sample, fit.design.arms, fit.design.occupied):
            key = step_key(number, "ml_c", *levels)
            if number and key in fit.predictions:
                yield levels, number, step, fit.predictions[key].mean(axis=1)

    def diagnostics(self, fit: Fit) -> dict[tuple[str, str], float]:
        chained = [residuals for residuals in fit.repetitions() if isinstance(residuals, VisitResiduals)]
        rows = {}
        for cell in fit.cells if chained else ():
            in_cell = fit.sample.rows(*cell)
            largest = np.max([residuals.chains[cell].weight[in_cell] for residuals in chained])
            rows["largest weight for all gaps up to the visit", fit.sample.names.cell(*cell)] = float(largest)
        return rows

    # How it is described.

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        attendance = self.attendance
        s_visit = attendance.panel.schedule.name(attendance.s_visit)
        lines = [f"Visit: the outcome is that of {attendance.name}"]
        if attendance.panel.has_s_by_visit:
            lines[0] += f", and the strata are those of {sample.names.s} at {s_visit}"
        if sample.attrition:
            lines.append(ATTRITION_LINE)
        return lines

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        if not fit.sample.is_incomplete:
            return []
        sentence = "People who left are like those who stayed, given the covariates and their records up to then"
        if shift := fit.score.response_model:
            return [Assumed(f"the model {shift!r} for dropout", f"{sentence}, but for {shift!r}.")]
        return [Assumed("that dropout is at random given the earlier visits", f"{sentence}.")]

    def population(self, words: Words) -> list[Restriction]:
        attendance = self.attendance
        opening = ""
        if attendance.panel.has_s_by_visit:
            opening = f"The strata are those of {attendance.panel.schedule.name(attendance.s_visit)}."
        methods = (
            "Each person counts once. We allowed for dropout by weights and by regressions that go back over the "
            "visits (Bang and Robins, 2005)."
        )
        return [Restriction(opening, methods=methods if attendance.visit > 1 or attendance.s_visit > 1 else "")]
