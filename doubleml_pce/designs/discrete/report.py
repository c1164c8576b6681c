"""The report's sections on the assumptions about discrete strata."""

from collections.abc import Iterator

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.report.blocks import Part, Table, Threat
from doubleml_pce.report.outcome_sensitivity import RATIOS
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import vary_each
from doubleml_pce.report.topics import Topic
from doubleml_pce.scores.strata import DefierRatio, Monotonicity

#: How many people treatment moves the other way, for each one that it moves the assumed way.
_CONTRARY_RATIOS = np.array([0.01, 0.5, 0.9])


def _assumed_monotonicity(subject: Subject) -> Monotonicity:
    model = subject.fit.score.strata_model
    if not isinstance(model, Monotonicity):
        raise RefusalError("It belongs to monotonicity, which this fit does not assume.", "not_with_strata_model")
    return model


def _monotonicity(subject: Subject) -> Iterator[Part]:
    """People whom treatment moves the other way."""
    rises = _assumed_monotonicity(subject).step > 0
    if subject.fit.sample.names.n_levels > 2:
        raise RefusalError(
            "With more than two levels of S there is no default range. Vary StrataOddsRatio yourself.",
            "not_with_levels",
        )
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


def _continuation(subject: Subject) -> Iterator[Part]:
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


MONOTONICITY = Topic("Sensitivity to monotonicity", _monotonicity, assumption="who is in which group")
CONTINUATION = Topic("Sensitivity to theta", _continuation)
