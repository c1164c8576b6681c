"""The report's sections on the assumptions about the strata and the assignment, and on the bounds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import require_support
from doubleml_pce.analyses.bounds import trimming
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.confounding.scenario import Scenario
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.report.blocks import Figure, Part, Table, Threat, interval, percent
from doubleml_pce.report.outcome_sensitivity import RATIOS
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import vary_each
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: How many people treatment moves the other way, for each one that it moves the assumed way.
_CONTRARY_RATIOS = np.array([0.01, 0.5, 0.9])
_CORRELATIONS = np.array([0, 0.3, 0.6, 0.9])


def _assumed_monotonicity(subject: Subject) -> Monotonicity:
    model = subject.fit.score.strata_model
    if not isinstance(model, Monotonicity):
        raise RefusalError("It belongs to monotonicity, which this fit does not assume.")
    return model


def monotonicity(subject: Subject) -> Iterator[Part]:
    """People whom treatment moves the other way."""
    rises = _assumed_monotonicity(subject).step > 0
    if subject.fit.design.ordered:
        raise RefusalError("With more than two levels of S there is no default range. Vary StrataOddsRatio yourself.")
    ratios = _CONTRARY_RATIOS if rises else 1 / _CONTRARY_RATIOS
    [varied] = vary_each(subject, DefierRatio(ratios[1]), np.append(0.0 if rises else np.inf, ratios))
    s = subject.words.s
    contrary, assumed = ("lowers", "raises") if rises else ("raises", "lowers")
    yield (
        f"xi is the number of people for whom treatment lowers {s}, for each one for whom it raises it. The fit "
        f"assumes that it {contrary} it for nobody. xi is the same at all values of the covariates, and is varied "
        f"from {'0 to 0.9' if rises else 'infinity to 1.1'}."
    )
    yield Table.of(varied.table().loc[subject.strata])
    for stratum in subject.findings:
        xi = varied.tipping_point(stratum)
        if xi is not None:
            people = f"{100 * (xi if rises else 1 / xi):.2g} people per 100 for whom it {assumed} it"
            text = f"It is overturned if treatment {contrary} {s} for {people}."
        elif not varied.enters(stratum):
            text = f"It is the same if treatment also {contrary} {s} for some people, in a fixed ratio."
        else:
            text = f"It stands if treatment {contrary} {s} for some people, in any fixed ratio that the data allow."
        yield Threat(stratum, text)


def continuation(subject: Subject) -> Iterator[Part]:
    """How people move through the middle levels."""
    [varied] = vary_each(subject, Monotonicity(_assumed_monotonicity(subject).direction), RATIOS)
    yield (
        "theta is the odds of moving on from a level for those whom treatment brought there, over the odds for those "
        "who would be there without it. It is varied from 1/4 to 4."
    )
    yield from varied.figures()
    yield Table.of(varied.table())
    people = f"people whom treatment brings to a level of {subject.words.s}"
    for stratum in filter(varied.enters, subject.findings):
        theta = varied.tipping_point(stratum)
        if theta is None:
            text = f"It stands if {people} have from 1/4 to 4 times the odds of others to move on from it."
        else:
            text = f"It is overturned if {people} have {theta:.2f} times the odds of others to move on from it."
        yield Threat(stratum, text)


def correlation(subject: Subject) -> Iterator[Part]:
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
            yield Threat(stratum, f"It stands if {meaning} is not the assumed {assumed:g}, but anywhere {reach}.")
        else:
            yield Threat(stratum, f"It is overturned if {meaning} is {rho:.2f}, and not the assumed {assumed:g}.")


def bounds(subject: Subject) -> Iterator[Part]:
    """What is left without principal ignorability."""
    require_support(subject.fit, "bounds")
    found = across(subject.fit, trimming.bounds, subject.is_cross_fitted)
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
    require_support(fit, "sensitivity_analysis")
    # One side at this level is one end of the 95 % interval.
    params = Scenario(fit, cf_y=0.0, cf_d=0.0, rho=1.0, level=0.975, null=0.0, worst_case=False).params
    variation = f"the remaining variation both in {words.z} and in {words.s} and {words.y}"
    yield f"An unmeasured cause could remove an effect if it explained this part of {variation}."
    columns = {"for the estimate": params["rv"], "for its 95 % interval": params["rva"]}
    table = pd.DataFrame(columns, index=stratum_index(fit.strata))
    yield Table.of(table.map(percent))
    for stratum in subject.findings:
        part = percent(table.loc[stratum, "for its 95 % interval"])
        yield Threat(stratum, f"It can be overturned if an unmeasured cause explains {part} of {variation}.")
