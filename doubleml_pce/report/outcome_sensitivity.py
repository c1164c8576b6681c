"""The report's sections on what the fit assumes of the strata's outcomes, which the data cannot show."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.yardstick import EXPLAINED, outcome_deviation, shared_cells
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, StratumLabel
from doubleml_pce.report.blocks import Part, Table, Threat, number
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.tipping import Varied, comparison_of, vary_each
from doubleml_pce.report.topics import Topic
from doubleml_pce.scores.assumption import ArmModel
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import MeanDifference, OutcomeOddsRatio

RATIOS = np.geomspace(0.25, 4, 9)
ARMS = ("control", "treatment")


def nonzero_deviation(subject: Subject) -> float:
    """Return the outcome's standard deviation, or refuse a constant outcome."""
    deviation = outcome_deviation(subject.fit)
    if not deviation:
        raise RefusalError("The outcome is constant.", "constant_outcome")
    return deviation


def plausible_differences(deviation: float) -> Array:
    """Return differences in the mean outcome of up to about one standard deviation."""
    reach = float(f"{deviation:.2g}")
    return np.linspace(-reach, reach, 11)


def arm_of(model: ArmModel, varied: Varied) -> int:
    """Return the arm that a varied parameter belongs to."""
    return int(model.parameter(1)[0] == varied.name)


def _distance(model: ArmModel, value: float) -> float:
    """Return how far a value of a parameter is from no departure."""
    return float(abs(np.log(value) if model.multiplicative else value))


def nearest_tipping(model: ArmModel, all_varied: list[Varied], stratum: StratumLabel) -> tuple[Varied, float] | None:
    """Return the parameter that overturns a stratum's finding soonest, and its value there."""
    found = [(varied, value) for varied in all_varied if (value := varied.tipping_point(stratum)) is not None]
    return min(found, key=lambda pair: _distance(model, pair[1]), default=None)


def in_deviations(varied: Varied, deviation: float) -> pd.DataFrame:
    """Return the table of tipping points, each also in standard deviations."""
    return varied.table(lambda _, value: f"{number(value)} ({abs(value) / deviation:.2f} SD)")


def _ignorability(subject: Subject) -> Iterator[Part]:
    """Differences between the strata that share a cell."""
    words = subject.words
    deviation = nonzero_deviation(subject)
    model = OutcomeOddsRatio() if subject.is_binary else MeanDifference()
    all_varied = vary_each(subject, model, RATIOS if subject.is_binary else plausible_differences(deviation))
    treated, control = model.parameters
    meaning = "the odds ratio of the outcome" if subject.is_binary else "the difference in mean outcome"
    reach = "from 1/4 to 4" if subject.is_binary else "by up to about one standard deviation (SD) of the outcome"
    yield (
        f"The people for whom treatment changes {words.s} may differ, in ways that the covariates do not capture, from "
        f"the others in their arm who match them in {words.s}. {treated} is {meaning} between the former and "
        f"the latter under treatment, and {control} is the same under control. Each is varied by itself, {reach}. "
        "A finding counts as overturned once its interval includes zero."
    )
    yield (
        "What is plausible depends on the study, and two yardsticks help to judge it. One is the outcome's standard "
        f"deviation, {number(deviation)}. The other, in the last column, is the difference between the same two groups "
        "that the measured covariates account for. We call a finding fragile if a hidden difference smaller than that "
        "would overturn it."
    )
    explained = {}
    for varied in all_varied:
        explained[varied.name] = varied.grid.yardstick()[EXPLAINED].droplevel("parameter")
        table = varied.table() if subject.is_binary else in_deviations(varied, deviation)
        yield from varied.figures()
        yield Table.of(table.join(explained[varied.name]))
    for stratum in subject.findings:
        text = _hidden_difference(subject, model, all_varied, explained, stratum)
        yield Threat(stratum, f"Hidden differences between the groups: {text}")


def _hidden_difference(
    subject: Subject, model: ArmModel, all_varied: list[Varied], explained: dict[str, pd.Series], stratum: StratumLabel
) -> str:
    """Say which hidden difference between strata would overturn a finding."""
    if not any(varied.enters(stratum) for varied in all_varied):
        return "the finding does not depend on them."
    nearest = nearest_tipping(model, all_varied, stratum)
    if nearest is None:
        reach = "a factor of 4 in the odds" if model.multiplicative else "one standard deviation"
        return f"the finding holds for any difference of up to {reach}."
    varied, value = nearest
    if varied.tips_at_once(stratum):
        return "the finding rests on the difference that the fit assumes, and is lost without it."
    arm = arm_of(model, varied)
    movers, others = _groups(subject, stratum, arm)
    yardstick = float(explained[varied.name][stratum])
    opening = f"the finding is overturned if, under {ARMS[arm]},"
    if model.multiplicative:
        text = f"{opening} the odds for {movers} are {value:.2f} times those for {others} with the same covariates."
        measured = f"a factor of {yardstick if (yardstick > 1) == (value > 1) else 1 / yardstick:.2f}"
    else:
        text = (
            f"{opening} the average for {movers} is {higher_or_lower(subject, value)} than for {others} with the same "
            "covariates."
        )
        measured = f"a difference of {subject.amount(abs(yardstick))}"
    if not subject.fit.sample.x.shape[1]:
        return text.replace(" with the same covariates", "")
    text += f" For comparison, the measured covariates account for {measured} between them"
    is_fragile = _distance(model, value) < _distance(model, yardstick)
    return f"{text}, so the finding is fragile." if is_fragile else f"{text}."


def higher_or_lower(subject: Subject, value: float) -> str:
    """Write a difference in the outcome, with its direction."""
    deviations = abs(value) / nonzero_deviation(subject)
    size = f"{subject.amount(abs(value))}{subject.unit} (or {deviations:.2f} standard deviations)"
    return f"{size} {'higher' if value > 0 else 'lower'}"


def _groups(subject: Subject, label: StratumLabel, arm: int) -> tuple[str, str]:
    """Name the movers who are seen with a stratum in an arm, and the others there."""
    comparison, stratum = comparison_of(subject, label)
    (_, movers, others), *further_cells = shared_cells(comparison, stratum, arm)
    if further_cells or len(movers) > 1 or len(others) > 1:
        return f"people for whom treatment changes {subject.words.s}", "the other people"
    return subject.words.group(movers[0]), subject.words.group(others[0])


def _direct_effects(subject: Subject) -> Iterator[Part]:
    """Effects of treatment on those whose S it does not change."""
    words = subject.words
    deviation = nonzero_deviation(subject)
    model = subject.fit.score.outcome_model
    assert isinstance(model, ExclusionRestriction)
    all_varied = vary_each(subject, model, plausible_differences(deviation))
    yield (
        f"The fit states what treatment does for the people whose {words.s} it does not change. Here that direct "
        "effect is varied for one such group at a time, by up to about one standard deviation (SD) of the outcome, "
        f"which is {number(deviation)}. A finding counts as overturned once its interval includes zero."
    )
    estimated = [label for label in subject.strata if not Fit.is_assumed(*comparison_of(subject, label))]
    for varied in all_varied:
        yield from varied.figures()
        yield Table.of(in_deviations(varied, deviation).loc[estimated])
    for stratum in subject.findings:
        if any(varied.enters(stratum) for varied in all_varied):
            yield Threat(stratum, f"Direct effects of treatment: {_direct_effect(subject, model, all_varied, stratum)}")


def _direct_effect(subject: Subject, model: ArmModel, all_varied: list[Varied], stratum: StratumLabel) -> str:
    """Say which direct effect would overturn a finding."""
    nearest = nearest_tipping(model, all_varied, stratum)
    if nearest is None:
        return "the finding holds for any direct effect of up to one standard deviation that the data allow."
    varied, value = nearest
    if varied.tips_at_once(stratum):
        return "the finding rests on the direct effect that the fit assumes, and is lost without it."
    return (
        f"the finding is overturned if treatment by itself makes the average for {subject.words.group(varied.name)} "
        f"{higher_or_lower(subject, value)}."
    )


def outcome_topic(fit: Fit) -> Topic:
    """Return the section that varies the fit's assumption about the outcome."""
    return _DIRECT_EFFECTS if fit.score.direct_effects else _IGNORABILITY


_DIRECT_EFFECTS = Topic("Sensitivity to direct effects", _direct_effects, assumption="the exclusion restriction")
_IGNORABILITY = Topic(
    "Sensitivity to principal ignorability",
    _ignorability,
    assumption="no hidden difference in outcome between the groups",
)
