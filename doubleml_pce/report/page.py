"""One self-contained HTML page about a fit."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from doubleml_pce.analyses.effects.scales import title as title_of_effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.filters import ignoring_warnings
from doubleml_pce.core.notes import Note, Symptom, holding, warn
from doubleml_pce.core.progress import tracked
from doubleml_pce.report import checks, findings, outcome_sensitivity, sensitivity
from doubleml_pce.report.assumptions import assumption_lines
from doubleml_pce.report.blocks import Items, Part, Section, Threat, Verdict
from doubleml_pce.report.methods import methods
from doubleml_pce.report.reproduction import reproduction_lines
from doubleml_pce.report.story import story
from doubleml_pce.report.subject import Subject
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


class Analysis(NamedTuple):
    """One section of the detail."""

    heading: str
    parts: Callable[[Subject], Iterator[Part]]
    applies: bool = True
    #: Its name in the list of checks, if it yields a verdict.
    check: str | None = None
    #: What the first screen calls the assumption that it varies, if it does.
    assumption: str | None = None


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

    def add(self, analysis: Analysis, subject: Subject) -> None:
        """Run an analysis. One that the fit does not allow is left out, and one that fails becomes a warning."""
        try:
            parts = list(analysis.parts(subject))
        except RefusalError as refusal:
            self.left_out.append(f"{analysis.heading}: {refusal}")
            self._add_missing(analysis, "This fit does not allow it.", _LEFT_OUT)
        except Exception as error:
            self.failures.append(_failure(analysis.heading, error))
            self._add_missing(analysis, "The check itself failed.", _WARNINGS)
        else:
            self._add_parts(analysis, parts)

    def _add_parts(self, analysis: Analysis, parts: list[Part]) -> None:
        section = Section(analysis.heading)
        for part in parts:
            if isinstance(part, Verdict):
                self.checks.append(Check(str(analysis.check), part, analysis.heading))
            elif isinstance(part, Threat):
                self.threats.append(part)
            else:
                section.blocks.append(part)
        self.sections.append(section)

    def _add_missing(self, analysis: Analysis, reason: str, heading: str) -> None:
        if analysis.check:
            self.checks.append(Check(analysis.check, Verdict("not checked", reason), heading))
        if analysis.assumption:
            self.not_varied.append(analysis.assumption)


def _failure(heading: str, error: Exception) -> Note:
    """Say that a section is missing. The text of a learner's error may quote the data, so the page omits it."""
    finding = f"the report lacks {heading!r}, because of an error ({type(error).__name__})"
    return FAILED_SECTION(f"{finding}: {error}", safe_detail=f"{finding}. The warning of report() has its text.")


def _analyses(fit: Fit) -> list[Analysis]:
    """Return the analyses that the design calls for."""
    names = fit.sample.names
    has_strata_model = fit.design.needs_strata_model and names.s_arm is None
    has_levels = has_strata_model and not names.s_continuous
    # In one-sided data nobody can move the other way.
    is_two_sided = not all(comparison.design.empty for comparison in fit.comparisons.values())
    analyses = [
        Analysis("Effects and shares", findings.effects, check="Small strata"),
        Analysis("Survival", findings.survival_curves, fit.design.outcome.is_censored),
        Analysis("The effect by the change", findings.effect_by_change, names.s_continuous),
        Analysis("Who is in each stratum", findings.members),
        Analysis("Overlap", checks.overlap, check="Overlap"),
        Analysis("Balance", checks.balanced, check="Balance"),
        Analysis("Learners", checks.learners, check="Learners"),
        Analysis("Audit of the learners", checks.audit),
        Analysis("Leftover confounding", checks.leftover, check="Leftover confounding"),
        Analysis(
            "Sensitivity to principal ignorability",
            outcome_sensitivity.ignorability,
            assumption="no hidden difference in outcome between the groups",
        ),
        Analysis(
            "Sensitivity to monotonicity",
            sensitivity.monotonicity,
            has_levels and is_two_sided,
            assumption="who is in which group",
        ),
        Analysis("Sensitivity to theta", sensitivity.continuation, has_levels and fit.design.ordered),
        Analysis("Sensitivity to the correlation", sensitivity.correlation, has_strata_model and names.s_continuous),
        Analysis(
            "Sensitivity to nonresponse",
            outcome_sensitivity.nonresponse,
            fit.sample.is_incomplete,
            assumption="data missing at random",
        ),
        Analysis("Bounds without principal ignorability", sensitivity.bounds),
        Analysis(
            "Sensitivity to confounding",
            sensitivity.confounding,
            fit.plan.assignment[0].known is None,
            assumption="no unmeasured cause of treatment",
        ),
    ]
    return [analysis for analysis in analyses if analysis.applies]


def _detail(subject: Subject) -> Detail:
    detail = Detail()
    analyses = _analyses(subject.fit)
    for analysis in tracked(analyses, len(analyses), "Report"):
        detail.add(analysis, subject)
    if subject.fit.design.outcome.is_censored:
        detail.not_varied.append("censoring that is unrelated to the outcome")
    detail.left_out.append("Subgroups, quantiles and mediators: they need choices that a report cannot make.")
    return detail


def _background(subject: Subject, data: list[str], design: list[str]) -> list[Section]:
    on_columns = "This section uses the names of the table. The strata are defined by what would happen under each arm."
    on_assumptions = "The results hold under these, most of which the data cannot test."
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

    with holding() as given, plt.ioff(), ignoring_warnings(_MISSING_GLYPHS), renaming(subject.stratum_names):
        with marking_small(subject.small):
            detail = _detail(subject)
        first_screen = story(subject, detail.threats)
    notes = [*warn(detail.failures), *subject.notes, *_new(given, subject.notes)]
    sections = [
        Section("Methods", methods(subject)),
        *detail.sections,
        *_background(subject, data, design),
        Section(_LEFT_OUT, [Items(detail.left_out)]),
        Section("To reproduce it", [Items(reproduction_lines(subject.fit, learners))]),
    ]
    environment = Environment(loader=PackageLoader("doubleml_pce.report", "."), autoescape=True, trim_blocks=True)
    page = environment.get_template("page.html").render(
        title=title_of_effects(subject.fit) if title is None else str(title),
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
