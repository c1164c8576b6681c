"""One self-contained HTML page about a fit."""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import tracked
from doubleml_pce._version import __version__
from doubleml_pce._warnings import Note, holding
from doubleml_pce.adapters.sklearn_api import members
from doubleml_pce.analysis.results import Results
from doubleml_pce.crossfit.worker import LearnerError
from doubleml_pce.report import findings
from doubleml_pce.report import sensitivity as doubts
from doubleml_pce.report.assumptions import assumption_lines
from doubleml_pce.report.blocks import Block, Items, Section

_PACKAGES = ["doubleml", "scikit-learn", "lightgbm", "numpy", "scipy", "pandas"]


class Report(str):
    """The page's HTML. A notebook shows it."""

    def _repr_html_(self) -> str:
        return self[self.index("<body>") + len("<body>") : self.rindex("</body>")]

    def __repr__(self) -> str:
        return f"<Report: {len(self):,} characters of HTML>"


def _analyses(results: Results) -> dict[str, Callable[[Results], Iterator[Block]]]:
    """Return the sections that the design calls for, by heading."""
    fit = results.fit
    sections = [
        ("Survival", findings.curves, fit.design.grid is not None),
        ("Who is in each stratum", findings.members, True),
        ("Overlap", findings.overlap, True),
        ("Balance", findings.balanced, True),
        ("Learners", findings.learners, True),
        ("Audit of the learners", findings.audit, True),
        ("Sensitivity to principal ignorability", doubts.ignorability, True),
        ("Sensitivity to theta", doubts.climbing, fit.design.ordered),
        ("Sensitivity to nonresponse", doubts.nonresponse, fit.sample.has_gaps),
        ("Bounds without principal ignorability", doubts.bounds, True),
        ("Sensitivity to confounding", doubts.confounding, fit.plan.assignment[0].known is None),
    ]
    return {heading: section for heading, section, applies in sections if applies}


def _reproduction(results: Results, learners: list[str]) -> list[str]:
    fit, versions = results.fit, [f"Python {platform.python_version()}", f"doubleml-pce {__version__}"]
    used = (type(each).__module__.partition(".")[0] for own in fit.plan.estimators.values() for each in members(own))
    for package in dict.fromkeys([*_PACKAGES, *(name for name in used if name != "doubleml_pce")]):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    seed = "none, so another run draws other folds" if fit.plan.seed is None else fit.plan.seed
    tuned = {key: own[0][0] for key, own in fit.plan.params.items() if own[0]}
    return [
        f"Seed (random_state): {seed}",
        f"Folds: {len(fit.plan.splits[0])}; repetitions: {fit.n_rep}",
        f"Probabilities clipped at {fit.plan.config.clipping_threshold:g}; normalize_ipw={fit.normalize_ipw}",
        repr(fit.score),
        *learners,
        *[f"Parameters set, in the first fold: {tuned}"] * bool(tuned),
        *[f"External predictions: {', '.join(fit.plan.external)}"] * bool(fit.plan.external),
        f"Versions that made this page: {', '.join(versions)}",
    ]


def report(
    results: Results, title: Any, data: list[str], design: list[str], learners: list[str], messages: tuple[Note, ...]
) -> Report:
    """Run the analyses, and lay out the page. One that the fit does not allow is listed as left out."""
    import matplotlib.pyplot as plt
    from jinja2 import Environment, PackageLoader

    sections, left_out, analyses = [], [], _analyses(results)
    with holding() as given, plt.ioff():
        effects = Section("Effects and shares", list(findings.effects(results)))
        for heading, section in tracked(analyses.items(), len(analyses), "Report"):
            try:
                sections.append(Section(heading, list(section(results))))
            except (RefusalError, LearnerError) as refusal:
                left_out.append(f"{heading}: {refusal}")
    warnings = list(dict.fromkeys(note.publishable for note in [*messages, *given]))
    opening = [
        Section(
            "Data and design",
            [Items(data), "The strata are defined by what would happen under each arm.", Items(design)],
        ),
        Section(
            "Assumptions",
            ["The results hold under these, most of which the data cannot test.", Items(assumption_lines(results.fit))],
        ),
        Section("Warnings", [Items(warnings) if warnings else "There were none."]),
    ]
    left_out.append("Subgroups, quantiles and mediators: they need choices that a report cannot make.")
    closing = [
        Section("Left out", [Items(left_out)]),
        Section("To reproduce it", [Items(_reproduction(results, learners))]),
    ]
    environment = Environment(loader=PackageLoader("doubleml_pce.report", "."), autoescape=True, trim_blocks=True)
    title = results.effects.title if title is None else str(title)
    return Report(
        environment.get_template("page.html").render(title=title, sections=[*opening, effects, *sections, *closing])
    )
