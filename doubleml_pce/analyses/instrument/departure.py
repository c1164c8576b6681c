"""The departure from principal ignorability that the exclusion restriction implies."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import Auditing, analysis
from doubleml_pce.analyses.instrument.designs import ONLY_WITH_OUTCOMES, TWO_LEVELS_UNDER_MONOTONICITY, as_instrument
from doubleml_pce.analyses.instrument.strength import require_strong_instrument
from doubleml_pce.analyses.record import Fit, Solution
from doubleml_pce.analyses.refits import with_outcome_models
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import MeanDifference, PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals


@analysis(refuses=TWO_LEVELS_UNDER_MONOTONICITY | ONLY_WITH_OUTCOMES, auditing=Auditing())
def implied_departure(fit: Fit) -> Estimates:
    """Estimate the constant ``MeanDifference`` under which the never-takers' and always-takers' effects are zero."""
    fit = fit.rescored(fit.score.replace(PrincipalIgnorability()), fit.design)
    names = fit.sample.names
    model = fit.score.strata_model
    movers = model.movers(fit.layout)
    sharing = {arm: ExclusionRestriction.sharing(arm, model.step) for arm in (1, 0)}
    stayers = {arm: stratum for arm, stratum in sharing.items() if stratum in fit.design.unmoved(fit)}
    if not stayers or movers[0] not in fit.present:
        raise RefusalError(
            f"No values of {names.z!r} and {names.s!r} are shared by two strata with an effect, so the exclusion "
            "restriction and principal ignorability agree, and there is no departure to estimate.",
            "nothing_to_test",
            [names.z, names.s],
        )
    require_strong_instrument(as_instrument(fit), "implied_departure()")
    fit, notes = with_outcome_models(fit, tuple(stayers.values()))

    def parts(residuals: Residuals) -> Iterator[tuple[Array, Array]]:
        """Yield each stratum's total effect, and what a difference of 1 would take from it."""
        for arm, stratum in stayers.items():
            score = fit.score.of(residuals, stratum)
            yield score.phi(arm) - score.phi(1 - arm), fit.score.gain(MeanDifference(), residuals, movers, arm)(1.0)

    def departures(residuals: Residuals) -> Solution:
        return (ratio(fit.sample, effect, slope) for effect, slope in parts(residuals))

    def slopes(residuals: Residuals) -> Solution:
        return (ratio(fit.sample, slope, np.ones(len(slope))) for _, slope in parts(residuals))

    index = pd.Index([MeanDifference().parameter(arm)[0] for arm in stayers], name="parameter")
    units = [fit.units()] * len(index)
    title = f"Difference between strata in {fit.outcome} that the exclusion restriction implies"
    estimand = fit.estimand("departure", title, **fit.design.outcome.measure)
    result = fit.estimates(index, units, departures, estimand, notes)
    return result._over(fit.estimates(index, units, slopes, estimand), np.arange(len(index)))
