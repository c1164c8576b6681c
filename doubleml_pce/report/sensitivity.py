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
        "If nothing is assumed of how the strata differ in outcome, each effect lies between these bounds. The other "
        "assumptions are still needed."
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
    variation = f"the remaining variation both in {words.z} and in {words.s} and {words.y}"
    yield f"An unmeasured cause could remove an effect if it explained this part of {variation}."
    columns = {"for the estimate": params["rv"], "for its 95 % interval": params["rva"]}
    table = pd.DataFrame(columns, index=stratum_index(fit.strata))
    yield Table.of(table.map(percent))
    for stratum in subject.findings:
        part = percent(table.loc[stratum, "for its 95 % interval"])
        yield Threat(stratum, f"It can be overturned if an unmeasured cause explains {part} of {variation}.")


CONFOUNDING = Topic("Sensitivity to confounding", confounding, assumption="no unmeasured cause of treatment")
