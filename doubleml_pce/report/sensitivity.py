"""The report's sections on the bounds, and on a confounder of the assignment."""

from collections.abc import Iterator

import pandas as pd

from doubleml_pce.analyses.bounds import trimming
from doubleml_pce.analyses.confounding.scenario import sensitivity_analysis
from doubleml_pce.report.blocks import Figure, Part, Table, Threat, interval, percent
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Topic
from doubleml_pce.results.labels import stratum_index


def bounds(subject: Subject) -> Iterator[Part]:
    """What is left without principal ignorability."""
    found = subject.ask(trimming.bounds, subject.is_cross_fitted)
    yield (
        "If we assume nothing about how the strata differ in outcome, the data still confine each effect to a range. "
        "The other assumptions are still needed."
    )
    columns = {
        "bounds": [interval(*ends) for ends in found.summary[["lower", "upper"]].to_numpy()],
        "95 % interval for the effect": [interval(*ends) for ends in found.confint().to_numpy()],
    }
    yield Table.of(pd.DataFrame(columns, index=found.summary.index))
    yield Figure.of(found.plot(), "The bounds beside the estimates")


def confounding(subject: Subject) -> Iterator[Part]:
    """The robustness values."""
    fit = subject.fit
    words = subject.words
    # One side at this level is one end of the 95 % interval.
    params = subject.ask(sensitivity_analysis, 0.0, 0.0, 1.0, 0.975, 0.0, True).params
    yield (
        f"Something unmeasured may influence both {words.z} and what follows it, {words.s} and {words.y}. Its strength "
        "is the part of the variation on each side that it explains, beyond what the covariates do. The table gives "
        "the least strength that could bring each estimate, or its interval, to zero."
    )
    columns = {"for the estimate": params["rv"], "for its 95 % interval": params["rva"]}
    table = pd.DataFrame(columns, index=stratum_index(fit.strata))
    yield Table.of(table.map(percent))
    for stratum in subject.findings:
        part = percent(table.loc[stratum, "for its 95 % interval"])
        yield Threat(
            stratum,
            f"Confounding: the finding could be overturned if an unmeasured cause explains {part} of who is treated, "
            "and as much of the outcomes, beyond what the covariates explain.",
        )


CONFOUNDING = Topic("Sensitivity to confounding", confounding, assumption="no unmeasured cause of treatment")
