"""The report's section on how the missing outcomes may differ."""

from collections.abc import Iterator

from doubleml_pce.report.blocks import Part, Table, Threat, number
from doubleml_pce.report.outcome_sensitivity import (
    ARMS,
    arm_of,
    higher_or_lower,
    in_deviations,
    nearest_tipping,
    nonzero_deviation,
    plausible_differences,
)
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import vary_each
from doubleml_pce.report.topics import Topic
from doubleml_pce.scores.response import NonresponseShift


def _nonresponse(subject: Subject) -> Iterator[Part]:
    """Differences between those who were seen and those who were not."""
    deviation = nonzero_deviation(subject)
    model = NonresponseShift()
    all_varied = vary_each(subject, model, plausible_differences(deviation))
    yield (
        "delta1 is how much higher the mean outcome of those with missing data is than that of the others under "
        "treatment, and delta0 under control. Each is varied alone, by up to about one standard deviation (SD) of "
        f"the outcome, which is {number(deviation)}."
    )
    for varied in all_varied:
        yield from varied.figures()
        yield Table.of(in_deviations(varied, deviation))
    for stratum in subject.findings:
        nearest = nearest_tipping(model, all_varied, stratum)
        if nearest is None:
            text = "the finding holds if the missing outcomes differ from the others by up to one standard deviation."
        else:
            varied, value = nearest
            text = (
                f"the finding is overturned if, under {ARMS[arm_of(model, varied)]}, the missing outcomes are "
                f"{higher_or_lower(subject, value)} than those seen in similar people."
            )
        yield Threat(stratum, f"Missing data: {text}")


NONRESPONSE = Topic("Sensitivity to nonresponse", _nonresponse, assumption="data missing at random")
