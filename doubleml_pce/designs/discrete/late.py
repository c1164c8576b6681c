"""The local average treatment effect, which takes Z for an instrument of S."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import ONLY_S_IN_BOTH_ARMS, analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import with_outcome_models
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.layout import COMPLIERS
from doubleml_pce.scores.residuals import Residuals

LATE_WITH_DEFIERS = Symptom("late_with_defiers", quotes_rows=False)

_REFUSED = ONLY_S_IN_BOTH_ARMS | {
    "truncation": "The LATE does not exist under truncation: it needs the outcome at every value of S. Report the "
    "survivors' effect, or fit without strata= if the outcome is defined for everyone.",
    "s_continuous": "For the effect per unit of change in S, call projection().",
}


@analysis(refuses=_REFUSED)
def late(fit: Fit) -> Estimates:
    """Estimate the Wald ratio, its numerator, and its contrast with the principal effect that it should equal."""
    sample = fit.sample
    names = sample.names
    fit, notes = with_outcome_models(fit, fit.present)
    has_two_levels = names.n_levels == 2
    movers = [stratum for stratum in fit.present if fit.layout.step(stratum)]
    labels = ["late", "ate"]
    has_contrast = len(movers) == 1 and has_two_levels
    if has_contrast:
        labels.append("late - compliers" if movers == [COMPLIERS] else "late + defiers")
    ones = np.ones(len(sample))
    zeros = np.zeros(len(sample))
    units = fit.units()
    first_stage_is_clear = []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        numerators = {stratum: effect_parts(fit, residuals, stratum)[0] for stratum in fit.present}
        first_stage = residuals.margin(1) - residuals.margin(0)
        strength, influence = ratio(sample, first_stage, ones)
        first_stage_is_clear.append(abs(strength) >= CLEARLY_POSITIVE * units.standard_error(influence))
        of_everyone = sum(numerators.values(), zeros)
        yield ratio(sample, of_everyone, first_stage)
        yield ratio(sample, of_everyone, ones)
        if has_contrast:
            of_unmoved = sum((numerators[stratum] for stratum in fit.present if stratum not in movers), zeros)
            yield ratio(sample, of_unmoved, first_stage)

    step = "unit" if has_two_levels else "level"
    estimand = fit.effect(f" (ate), and per {step} of {names.s} (late)", analysis="late")
    result = fit.estimates(pd.Index(labels), [units] * len(labels), solver, estimand, notes)
    if np.mean(first_stage_is_clear) < 0.5:
        detail = f"{names.z} does not clearly change {names.s}, so the LATE and its interval are unreliable."
        ratios = [label for label in labels if label != "ate"]
        result = result._noted([SMALL_STRATUM(detail, columns=[names.z, names.s], concerns=ratios)])
    if len(movers) > 1 and has_two_levels:
        remark = "With both compliers and defiers, the LATE equals no principal effect, so no difference is shown."
        result = result._noted([LATE_WITH_DEFIERS(remark, concerns=["late"])])
    return result
