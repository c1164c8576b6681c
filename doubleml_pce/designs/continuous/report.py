"""The report's sections on a continuous S."""

from collections.abc import Iterator

import numpy as np

from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.designs.continuous.curve import effect_curve
from doubleml_pce.designs.continuous.ranks import plot_ranks
from doubleml_pce.report.blocks import Figure, Part, Table, Threat
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import vary_each
from doubleml_pce.report.topics import Topic

_CORRELATIONS = np.array([0, 0.3, 0.6, 0.9])


def _correlation(subject: Subject) -> Iterator[Part]:
    """How a continuous S in one arm goes with that in the other."""
    assumed = subject.fit.score.strata_model.parameters["rho"]
    values = np.union1d(_CORRELATIONS, [assumed])
    [varied] = vary_each(subject, StrataCorrelation(assumed), values)
    meaning = f"the correlation between a person's {subject.words.s} under treatment and under control"
    reach = f"from {values[0]:g} to {values[-1]:g}"
    yield f"rho is {meaning}, given the covariates. The fit assumes {assumed:g}, and here it is varied {reach}."
    yield from varied.figures()
    yield Table.of(varied.table())
    for stratum in subject.findings:
        rho = varied.tipping_point(stratum)
        if rho is None:
            text = f"the finding holds if {meaning} is not the assumed {assumed:g}, but anywhere {reach}."
        else:
            text = f"the finding is overturned if {meaning} is {rho:.2f}, and not the assumed {assumed:g}."
        yield Threat(stratum, f"Another correlation: {text}")


def _effect_by_change(subject: Subject) -> Iterator[Part]:
    """The effect curve of a continuous S."""
    yield (
        f"The effect among the people for whom treatment changes {subject.words.s} by each amount. Each point of the "
        "curve is about other people."
    )
    yield Figure.of(subject.ask(effect_curve, None, None, None).plot(joint=True), "The effect by the change")


def shape_of_s(subject: Subject) -> Iterator[Part]:
    """The ranks of S in its fitted law."""
    yield f"If the model for {subject.words.s} has the right shape, these lines are flat."
    yield Figure.of(subject.ask(plot_ranks, None), "The ranks in the fitted distribution")


EFFECT_BY_CHANGE = Topic("The effect by the change", _effect_by_change)
CORRELATION = Topic("Sensitivity to the correlation", _correlation)
