"""One self-contained HTML page about a fit."""

import re
import warnings
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom, warn
from doubleml_pce.core.progress import tracked
from doubleml_pce.report import checks, findings, outcome_sensitivity, sensitivity
from doubleml_pce.report.assumptions import assumption_lines, assumptions
from doubleml_pce.report.blocks import Items, Part, Section, Threat, Verdict
from doubleml_pce.report.methods import methods
from doubleml_pce.report.reproduction import reproduction_lines
from doubleml_pce.report.story import story
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Topic
from doubleml_pce.results.plots.style import marking_small, renaming

FAILED_SECTION = Symptom("failed_section", "Section failed")

_WARNINGS = "Warnings"
_LEFT_OUT = "Left out"
#: matplotlib only measures the text of a figure. The browser draws it, with fonts of its own.
_MISSING_GLYPHS = r"Glyph \d+ .*missing from|Matplotlib currently does not support"


class Report(str):
    """The page's HTML. A notebook shows it."""

    def _repr_html_(self) -> str:
        return self[self.index("<body>") + len("<body>") : self.rindex("</body>")]

    def __repr__(self) -> str:
        return f"<Report: {len(self):,} characters of HTML>"


class Check(NamedTuple):
    """A line of the list of checks, which links to a heading."""

    name: str
    verdict: Verdict
    heading: str


@dataclass
class Detail:
    """What the analyses gave."""

    sections: list[Section] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    threats: list[Threat] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    #: The assumptions that could not be varied.
    not_varied: list[str] = field(default_factory=list)
    failures: list[Note] = field(default_factory=list)

    def add(self, topic: Topic, subject: Subject) -> None:
        """Run an analysis. One that the fit does not allow is left out, and one that fails becomes a warning."""
        try:
            parts = list(topic.parts(subject))
        except RefusalError as refusal:
            self.left_out.append(f"{topic.heading}: {refusal}")
            self._add_missing(topic, "This fit does not allow it.", _LEFT_OUT)
        except Exception as error:
            self.failures.append(_failure(topic.heading, error))
            self._add_missing(topic, "The check itself failed.", _WARNINGS)
        else:
            self._add_parts(topic, parts)

    def _add_parts(self, topic: Topic, parts: list[Part]) -> None:
        section = Section(topic.heading)
        for part in parts:
            if isinstance(part, Verdict):
                self.checks.append(Check(str(topic.check), part, topic.heading))
            elif isinstance(part, Threat):
                self.threats.append(part)
            else:
                section.blocks.append(part)
        self.sections.append(section)

    def _add_missing(self, topic: Topic, reason: str, heading: str) -> None:
        if topic.check:
            self.checks.append(Check(topic.check, Verdict("not checked", reason), heading))
        if topic.assumption:
            self.not_varied.append(topic.assumption)


def _failure(heading: str, error: Exception) -> Note:
    """Say that a section is missing. The text of a learner's error may quote the data, so the page omits it."""
    finding = f"the report lacks {heading!r}, because of an error ({type(error).__name__})"
    return FAILED_SECTION(f"{finding}: {error}", safe_detail=f"{finding}. The warning of report() has its text.")


def _topics(fit: Fit) -> list[Topic]:
    """Return the sections that the design calls for."""
    features = fit.design.features
    topics = [
        Topic("Effects and shares", findings.effects, check="Small strata"),
        *chain.from_iterable(feature.findings(fit) for feature in features),
        Topic("Who is in each stratum", findings.members),
        Topic("Overlap", checks.overlap, check="Overlap"),
        Topic("Balance", checks.balanced, check="Balance"),
        Topic("Learners", checks.learners, check="Learners"),
        Topic("Audit of the learners", checks.audit),
        Topic("Leftover confounding", checks.leftover, check="Leftover confounding"),
        *fit.design.tests(fit),
        outcome_sensitivity.outcome_topic(fit),
        *chain.from_iterable(feature.sensitivities(fit) for feature in features),
        Topic("Bounds without principal ignorability", sensitivity.bounds),
    ]
    if fit.plan.assignment[0].known is None:
        topics.append(sensitivity.CONFOUNDING)
    return topics


def _detail(subject: Subject) -> Detail:
    detail = Detail()
    topics = _topics(subject.fit)
    for topic in tracked(topics, len(topics), "Report"):
        detail.add(topic, subject)
    detail.not_varied += [
        assumed.not_varied for assumed in assumptions(subject.fit, subject.words) if assumed.not_varied
    ]
    detail.left_out.append("Subgroups, quantiles and mediators: they need choices that a report cannot make.")
    return detail


def _background(subject: Subject, data: list[str], design: list[str]) -> list[Section]:
    on_columns = "This section uses the table's own names for columns and values."
    on_assumptions = "The results rest on these assumptions, most of which the data cannot test."
    return [
        Section("Assumptions", [on_assumptions, Items(assumption_lines(subject.fit, subject.words))]),
        Section("Data and design", [on_columns, Items(data), Items(design)]),
    ]


def _anchor(heading: str) -> str:
    return "pce-" + re.sub(r"\W+", "-", heading.lower())


def report(subject: Subject, title: str | None, data: list[str], design: list[str], learners: list[str]) -> Report:
    """Run the analyses, and lay out the page."""
    import matplotlib.pyplot as plt
    from jinja2 import Environment, PackageLoader

    with warnings.catch_warnings(), plt.ioff(), renaming(subject.stratum_names):
        warnings.filterwarnings("ignore", _MISSING_GLYPHS)
        with marking_small(subject.small):
            detail = _detail(subject)
        first_screen = story(subject, detail.threats)
    notes = [*warn(detail.failures), *subject.notes, *_new(subject.further_notes, subject.notes)]
    sections = [
        Section("Methods", methods(subject)),
        *detail.sections,
        *_background(subject, data, design),
        Section(_LEFT_OUT, [Items(detail.left_out)]),
        Section("To reproduce it", [Items(reproduction_lines(subject.fit, learners))]),
    ]
    environment = Environment(loader=PackageLoader("doubleml_pce.report", "."), autoescape=True, trim_blocks=True)
    page = environment.get_template("page.html").render(
        title=subject.fit.title if title is None else str(title),
        story=first_screen,
        not_varied=detail.not_varied if subject.findings else [],
        # The check for small strata comes with the first section, but last in the list.
        checks=detail.checks[1:] + detail.checks[:1],
        warnings=list(dict.fromkeys(note.publishable for note in notes)),
        sections=sections,
        anchor=_anchor,
        hide=subject.hide,
    )
    return Report(page)


def _new(given: list[Note], of_fit: tuple[Note, ...]) -> list[Note]:
    """Return the warnings of the report's analyses, without those that repeat the fit's in the words of the labels."""
    known = {(note.code, note.concerns) for note in of_fit if note.concerns}
    return [note for note in given if (note.code, note.concerns) not in known]
