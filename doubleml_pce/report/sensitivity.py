"""The report's sections on what becomes of the effects if an assumption fails."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.effects.scales import used_outcome
from doubleml_pce.analysis.results import Results
from doubleml_pce.analysis.sensitivity import trimming
from doubleml_pce.analysis.sensitivity.assumptions import idle_parameters, rescored
from doubleml_pce.analysis.sensitivity.confounding import Scenario
from doubleml_pce.analysis.sensitivity.result import sensitivity
from doubleml_pce.analysis.support import require_support
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.report.blocks import Block, Figure, Table
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import MeanDifference, OutcomeOddsRatio
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.strata import Monotonicity

_RATIOS = np.geomspace(0.25, 4, 9)
_MOST_PANELS, _MOST_STRATA = 9, 30


def _differences(fit: Fit) -> tuple[Any, str]:
    """Return a range of gaps in the outcome's mean, and say what it is."""
    y = used_outcome(fit)
    reach = float(f"{np.minimum(y, fit.design.grid.horizon if fit.design.grid else np.inf).std() / 2:.2g}")
    if not reach:
        raise RefusalError("The outcome is constant.")
    return np.linspace(-reach, reach, 11), f"up to {reach:g} either way, half a standard deviation of the outcome"


def _varied(fit: Fit, model: Assumption, values: Any) -> Iterator[Block]:
    """Vary each of a model's parameters that enters some effect, one at a time."""
    if len(labelled_strata(fit)) > _MOST_STRATA:
        raise RefusalError(
            f"There are over {_MOST_STRATA} strata. Fit fewer with strata=, or call sensitivity() yourself."
        )
    entered = False
    for name in model.parameters:
        if all(
            idle_parameters(rescored(own, model), model, [name], u)
            for own in fit.comparisons.values()
            for u in own.strata
        ):
            continue
        grid, entered = across(fit, sensitivity, type(model), (), {name: values}), True
        if len(labelled_strata(fit)) <= _MOST_PANELS:
            yield Figure.of(grid.plot(), f"The effects as {name} varies")
        points = grid.tipping_points()
        found = points["status"].str.startswith("found")
        words = points["status"].replace(
            {"none in range": "not in this range", "reached without any departure": "already"}
        )
        words = words.mask(
            found, points[name].map(f"at {name} = {{:.3g}}".format) + points["status"].str.removeprefix("found")
        )
        yield Table.of(
            pd.DataFrame({f"the {end} reaches zero": words.xs(end, level=-1) for end in ("estimate", "interval")})
        )
    if not entered:
        raise RefusalError("In this design, no reported effect depends on it.")


def ignorability(results: Results) -> Iterator[Block]:
    """Gaps between the strata that share a cell."""
    fit = results.fit
    binary = fit.design.grid is None and fit.sample.is_binary(fit.cells)
    model, (values, reach) = (
        (OutcomeOddsRatio(), (_RATIOS, "from 1/4 to 4")) if binary else (MeanDifference(), _differences(fit))
    )
    treated, control = model.parameters
    yield (
        f"Those whose {fit.sample.names.s} is {'raised' if fit.score.strata_model.step > 0 else 'lowered'} by "
        f"treatment "
        f"may differ from the others seen with them. {treated} is {'the odds ratio' if binary else 'how much higher'} "
        f"{'of their outcome' if binary else 'their mean outcome is'} under treatment, and {control} under control. "
        f"Each is varied alone, {reach}. The range is a default: judge what is plausible in this study."
    )
    yield from _varied(fit, model, values)


def climbing(results: Results) -> Iterator[Block]:
    """How people move through the middle levels."""
    if not isinstance(model := results.fit.score.strata_model, Monotonicity):
        raise RefusalError("It belongs to monotonicity, which this fit does not assume.")
    yield (
        "theta is the odds of moving on from a level for those whom treatment brought there, over the odds for those "
        "who would be there without it. It is varied from 1/4 to 4."
    )
    yield from _varied(results.fit, Monotonicity(model.direction), _RATIOS)


def nonresponse(results: Results) -> Iterator[Block]:
    """Gaps between those who were seen and those who were not."""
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
        "last two "
        "columns are a 95 % interval for the effect. The other assumptions are still needed."
    )
    yield Table.of(found.summary.drop(columns=["std err lower", "std err upper"]))
    yield Figure.of(found.plot(), "The bounds beside the estimates")


def confounding(results: Results) -> Iterator[Block]:
    """The robustness values."""
    require_support(fit := results.fit, "sensitivity_analysis")
    params = Scenario(fit, 0.0, 0.0, 1.0, 0.95, 0.0, False).params
    yield (
        f"An unmeasured cause of {fit.sample.names.z} could remove an effect if it accounted for this part of the "
        f"unexplained variation, both in {fit.sample.names.z} and in {fit.sample.names.s} and {fit.sample.names.y}."
    )
    columns = {"for the estimate": params["rv"], "for its one-sided 95 % bound": params["rva"]}
    yield Table.of(pd.DataFrame(columns, index=stratum_index(fit.strata)).map(lambda part: f"{100 * part:.1f} %"))
