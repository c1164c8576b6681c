"""One self-contained HTML page about a fit."""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import tracked
from doubleml_pce._version import __version__
from doubleml_pce._warnings import Note, holding
from doubleml_pce.analysis.results import Results
from doubleml_pce.crossfit.worker import LearnerError
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.report import findings, sensitivity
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
        ("Survival", findings.curves, fit.design.outcome.is_censored),
        ("Who is in each stratum", findings.members, True),
        ("Overlap", findings.overlap, True),
        ("Balance", findings.balanced, True),
        ("Learners", findings.learners, True),
        ("Audit of the learners", findings.audit, True),
        ("Sensitivity to principal ignorability", sensitivity.ignorability, True),
        ("Sensitivity to theta", sensitivity.continuation, fit.design.ordered and fit.design.needs_strata_model),
        ("Sensitivity to nonresponse", sensitivity.nonresponse, fit.sample.has_gaps),
        ("Bounds without principal ignorability", sensitivity.bounds, True),
        ("Sensitivity to confounding", sensitivity.confounding, fit.plan.assignment[0].known is None),
    ]
    return {heading: section for heading, section, applies in sections if applies}


def _versions(plan: Plan) -> list[str]:
    """Name the versions of Python, of the libraries, and of any package that a learner comes from."""
    of_learners = [type(learner).__module__.partition(".")[0] for learner in plan.all_learners()]
    versions = [f"Python {platform.python_version()}", f"doubleml-pce {__version__}"]
    for package in dict.fromkeys([*_PACKAGES, *of_learners]):
        if package != "doubleml_pce":
            with suppress(PackageNotFoundError):
                versions.append(f"{package} {version(package)}")
    return versions


def _reproduction(results: Results, learners: list[str]) -> list[str]:
    fit = results.fit
    plan = fit.plan
    seed = "none, so another run draws other folds" if plan.seed is None else plan.seed
    lines = [
        f"Seed (random_state): {seed}",
        f"Folds: {len(plan.splits[0])}; repetitions: {fit.n_rep}",
        f"Probabilities clipped at {plan.config.clipping_threshold:g}; normalize_ipw={fit.normalize_ipw}; "
        f"balance_ipw={fit.balancer is not None}",
        fit.assumptions,
        *learners,
    ]
    tuned = {key: by_repetition[0][0] for key, by_repetition in plan.params.items() if by_repetition[0]}
    if tuned:
        lines.append(f"Parameters set, in the first fold: {tuned}")
    if plan.external:
        lines.append(f"External predictions: {', '.join(plan.external)}")
    lines.append(f"Versions that made this page: {', '.join(_versions(plan))}")
    return lines


def _findings(results: Results) -> tuple[list[Section], list[str]]:
    """Run the analyses. Return their sections, and the reasons why the fit does not allow the others."""
    sections = [Section("Effects and shares", list(findings.effects(results)))]
    left_out = []
    analyses = _analyses(results)
    for heading, section in tracked(analyses.items(), len(analyses), "Report"):
        try:
            sections.append(Section(heading, list(section(results))))
        except (RefusalError, LearnerError) as refusal:
            left_out.append(f"{heading}: {refusal}")
    left_out.append("Subgroups, quantiles and mediators: they need choices that a report cannot make.")
    return sections, left_out


def report(
    results: Results,
    title: str | None,
    data: list[str],
    design: list[str],
    learners: list[str],
    messages: tuple[Note, ...],
) -> Report:
    """Run the analyses, and lay out the page. One that the fit does not allow is listed as left out."""
    import matplotlib.pyplot as plt
    from jinja2 import Environment, PackageLoader

    with holding() as given, plt.ioff():
        found, left_out = _findings(results)
    warnings: list[str] = list(dict.fromkeys(note.publishable for note in [*messages, *given]))
    on_strata = "The strata are defined by what would happen under each arm."
    on_assumptions = "The results hold under these, most of which the data cannot test."
    sections = [
        Section("Data and design", [Items(data), on_strata, Items(design)]),
        Section("Assumptions", [on_assumptions, Items(assumption_lines(results.fit))]),
        Section("Warnings", [Items(warnings) if warnings else "There were none."]),
        *found,
        Section("Left out", [Items(left_out)]),
        Section("To reproduce it", [Items(_reproduction(results, learners))]),
    ]
    environment = Environment(loader=PackageLoader("doubleml_pce.report", "."), autoescape=True, trim_blocks=True)
    heading = results.effects.title if title is None else str(title)
    return Report(environment.get_template("page.html").render(title=heading, sections=sections))
