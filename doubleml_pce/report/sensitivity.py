"""The report's sections on what becomes of the effects if an assumption fails."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.effects.scales import used_outcome
from doubleml_pce.analysis.results import Results
from doubleml_pce.analysis.sensitivity import trimming
from doubleml_pce.analysis.sensitivity.confounding import Scenario
from doubleml_pce.analysis.sensitivity.idle import idle_parameters
from doubleml_pce.analysis.sensitivity.rescoring import rescored
from doubleml_pce.analysis.sensitivity.result import sensitivity
from doubleml_pce.analysis.support import require_support
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.report.blocks import Block, Figure, Table
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.outcomes import MeanDifference, OutcomeOddsRatio
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.strata import Monotonicity

_RATIOS = np.geomspace(0.25, 4, 9)
_MOST_PANELS = 9
_MOST_STRATA = 30
#: A tipping point's status in the report's words.
_STATUS_WORDS = {"none in range": "not in this range", "reached without any departure": "already"}


def _differences(fit: Fit) -> tuple[Array, str]:
    """Return a range of differences in the outcome's mean, and say what it is."""
    half_deviation = used_outcome(fit).std() / 2
    reach = float(f"{half_deviation:.2g}")
    if not reach:
        raise RefusalError("The outcome is constant.")
    return np.linspace(-reach, reach, 11), f"up to {reach:g} either way, half a standard deviation of the outcome"


def _enters_some_effect(fit: Fit, model: Assumption, name: str) -> bool:
    for comparison in fit.comparisons.values():
        under_model = rescored(comparison, model)
        if not all(idle_parameters(under_model, model, [name], stratum) for stratum in comparison.strata):
            return True
    return False


def _varied(fit: Fit, model: Assumption, values: Array) -> Iterator[Block]:
    """Vary each of a model's parameters that enters some effect, one at a time."""
    n_strata = len(labelled_strata(fit))
    if n_strata > _MOST_STRATA:
        raise RefusalError(
            f"There are over {_MOST_STRATA} strata. Fit fewer with strata=, or call sensitivity() yourself."
        )
    names = [name for name in model.parameters if _enters_some_effect(fit, model, name)]
    if not names:
        raise RefusalError("In this design, no reported effect depends on it.")
    for name in names:
        grid = across(fit, sensitivity, type(model), (), {name: values})
        if n_strata <= _MOST_PANELS:
            yield Figure.of(grid.plot(), f"The effects as {name} varies")
        yield _tipping_table(grid.tipping_points(), name)


def _tipping_table(points: pd.DataFrame, name: str) -> Table:
    status = points["status"]
    where_found = points[name].map(lambda value: f"at {name} = {value:.3g}") + status.str.removeprefix("found")
    words = status.replace(_STATUS_WORDS).mask(status.str.startswith("found"), where_found)
    columns = {f"the {end} reaches zero": words.xs(end, level=-1) for end in ("estimate", "interval")}
    return Table.of(pd.DataFrame(columns))


def ignorability(results: Results) -> Iterator[Block]:
    """Differences between the strata that share a cell."""
    fit = results.fit
    model: ArmModel
    if fit.design.outcome.is_binary(fit.sample, fit.cells):
        model = OutcomeOddsRatio()
        meaning = "the odds ratio of their outcome"
        values = _RATIOS
        reach = "from 1/4 to 4"
    else:
        model = MeanDifference()
        meaning = "how much higher their mean outcome is"
        values, reach = _differences(fit)
    treated, control = model.parameters
    moved = "raised" if fit.score.strata_model.step > 0 else "lowered"
    yield (
        f"Those whose {fit.sample.names.s} is {moved} by treatment may differ from the others seen with them. "
        f"{treated} is {meaning} under treatment, and {control} under control. "
        f"Each is varied alone, {reach}. The range is a default: judge what is plausible in this study."
    )
    yield from _varied(fit, model, values)


def continuation(results: Results) -> Iterator[Block]:
    """How people move through the middle levels."""
    if not isinstance(model := results.fit.score.strata_model, Monotonicity):
        raise RefusalError("It belongs to monotonicity, which this fit does not assume.")
    yield (
        "theta is the odds of moving on from a level for those whom treatment brought there, over the odds for those "
        "who would be there without it. It is varied from 1/4 to 4."
    )
    yield from _varied(results.fit, Monotonicity(model.direction), _RATIOS)


def nonresponse(results: Results) -> Iterator[Block]:
    """Differences between those who were seen and those who were not."""
    values, reach = _differences(results.fit)
    yield (
        "delta1 is how much higher the mean outcome of those with gaps is than that of the others under treatment, and "
        f"delta0 under control. Each is varied alone, {reach}."
    )
    yield from _varied(results.fit, NonresponseShift(), values)


def bounds(results: Results) -> Iterator[Block]:
    """What is left without principal ignorability."""
    require_support(results.fit, "bounds")
    found = across(results.fit, trimming.bounds, len(results.fit.plan.splits[0]) > 1)
    yield (
        "If nothing is assumed of how the strata differ in outcome, each effect lies between these bounds. The "
        "last two columns are a 95 % interval for the effect. The other assumptions are still needed."
    )
    yield Table.of(found.summary.drop(columns=["std err lower", "std err upper"]))
    yield Figure.of(found.plot(), "The bounds beside the estimates")


def confounding(results: Results) -> Iterator[Block]:
    """The robustness values."""
    fit = results.fit
    require_support(fit, "sensitivity_analysis")
    params = Scenario(fit, cf_y=0.0, cf_d=0.0, rho=1.0, level=0.95, null=0.0, worst_case=False).params
    yield (
        f"An unmeasured cause of {fit.sample.names.z} could remove an effect if it accounted for this part of the "
        f"unexplained variation, both in {fit.sample.names.z} and in {fit.sample.names.s} and {fit.sample.names.y}."
    )
    columns = {"for the estimate": params["rv"], "for its one-sided 95 % bound": params["rva"]}
    yield Table.of(pd.DataFrame(columns, index=stratum_index(fit.strata)).map(lambda part: f"{100 * part:.1f} %"))
