"""The report's sections on the assumptions about discrete strata."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from doubleml_pce.analyses.effects.shares import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.report.blocks import Part, Table, Threat, number, percent
from doubleml_pce.report.outcome_sensitivity import RATIOS
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import comparison_of, vary_each
from doubleml_pce.report.topics import Topic
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataModel, StrataOddsRatio

#: How many people treatment moves the other way, for each one that it moves the assumed way.
_CONTRARY_RATIOS = np.array([0.01, 0.5, 0.9])
#: Below this share of movers, a ratio to them mostly magnifies the noise in that share. Odds ratios are varied instead.
_FEW_MOVERS = 0.05
_ODDS_RATIOS = np.geomspace(1, 1000, 4)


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
    if subject.fit.score.direct_effects:
        raise RefusalError(
            "It is not available under the exclusion restriction, which identifies no effect without monotonicity.",
            "not_with_exclusion_restriction",
        )
    s = subject.words.s
    contrary = "lowers" if rises else "raises"
    yield f"The fit assumes that treatment {contrary} {s} for nobody. Here it may do so for some people."
    model: StrataOddsRatio | DefierRatio
    if any(map(_has_few_movers, subject.fit.comparisons.values())):
        model, values = StrataOddsRatio(_ODDS_RATIOS[-1]), _ODDS_RATIOS
        yield (
            f"Their number follows from theta, the odds ratio between a person's {s} with treatment and without it, "
            f"given the covariates. It is varied from {values[-1]:,.0f}, which is close to monotonicity, down to 1, "
            "where the two are unrelated. This model is used because treatment, on balance, moves so few people."
        )
    else:
        ratios = _CONTRARY_RATIOS if rises else 1 / _CONTRARY_RATIOS
        model, values = DefierRatio(ratios[1]), np.append(0.0 if rises else np.inf, ratios)
        yield (
            f"Their number follows from xi, the ratio of the people for whom treatment lowers {s} to those for whom it "
            f"raises it. xi is the same at all values of the covariates, and is varied from "
            f"{'0 to 0.9' if rises else 'infinity to 1.1'}."
        )
    [varied] = vary_each(subject, model, values)

    def share(label: Any, value: float) -> str:
        at_value = type(model)(value)
        return f"{percent(_contrary_share(comparison_of(subject, label)[0], at_value, rises))} of all people"

    yield Table.of(varied.table(lambda label, value: f"{number(value)} ({share(label, value)})").loc[subject.strata])
    for stratum in subject.findings:
        value = varied.tipping_point(stratum)
        if value is not None:
            text = f"the finding is overturned if treatment {contrary} {s} for {share(stratum, value)}."
        elif not varied.enters(stratum):
            text = f"the finding is the same if treatment {contrary} {s} for some people, evenly over the covariates."
        elif isinstance(model, StrataOddsRatio):
            text = f"the finding holds even if treatment {contrary} {s} for {share(stratum, values[0])}."
        else:
            text = f"the finding holds even if treatment {contrary} {s} for as many people as the data allow."
        yield Threat(stratum, f"People who react the other way: {text}")


def _has_few_movers(fit: Fit) -> bool:
    """Say whether the movers' share is too small, or too uncertain, to measure those who move the other way by."""
    movers = [stratum for stratum in fit.present if fit.layout.step(stratum)]
    if not movers:
        return True
    share = fit.shares[movers]
    return bool(share.coef[0] < _FEW_MOVERS or share.t_stat[0] < CLEARLY_POSITIVE)


def _contrary_share(fit: Fit, model: StrataModel, rises: bool) -> float:
    """Return the share of all people whom treatment moves against the assumed direction, under a strata model."""
    shares = rescored(fit, model).shares
    contrary = DEFIERS if rises else COMPLIERS
    return max(float(shares[contrary].coef[0]), 0.0) if contrary in shares else 0.0


def _continuation(subject: Subject) -> Iterator[Part]:
    """How people move through the middle levels."""
    [varied] = vary_each(subject, Monotonicity(_assumed_monotonicity(subject).direction), RATIOS)
    yield (
        "The fit assumes how likely people are to move on from a middle level. theta compares the odds for those whom "
        "treatment brought to that level with the odds for those who would be there anyway. It is varied from 1/4 to 4."
    )
    yield from varied.figures()
    yield Table.of(varied.table())
    people = f"people whom treatment brings to a level of {subject.words.s}"
    for stratum in filter(varied.enters, subject.findings):
        theta = varied.tipping_point(stratum)
        if theta is None:
            text = f"the finding holds if {people} have from 1/4 to 4 times the odds of others to move further."
        else:
            text = f"the finding is overturned if {people} have {theta:.2f} times the odds of others to move further."
        yield Threat(stratum, f"Moving between levels: {text}")


MONOTONICITY = Topic("Sensitivity to monotonicity", _monotonicity, assumption="who is in which group")
CONTINUATION = Topic("Sensitivity to theta", _continuation)
