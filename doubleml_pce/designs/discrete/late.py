"""The local average treatment effect, which takes Z for an instrument of S."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import ONLY_S_IN_BOTH_ARMS, analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.effects.probabilities import Average, events_of, followed_to_horizon, without_shifts
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import with_outcome_models
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import NO_DENOMINATOR, Estimates
from doubleml_pce.results.intervals.binomial import Binomial
from doubleml_pce.results.intervals.wald import WALD, Wald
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
    fit, notes = with_outcome_models(fit.unrestricted(), fit.present)
    has_two_levels = names.n_levels == 2
    movers = [stratum for stratum in fit.present if fit.layout.step(stratum)]
    labels = ["late", "ate"]
    has_contrast = len(movers) == 1 and has_two_levels
    if has_contrast:
        labels.append("late - compliers" if movers == [COMPLIERS] else "late + defiers")
    ones = np.ones(len(sample))
    zeros = np.zeros(len(sample))
    units = fit.units()
    unmoved = [stratum for stratum in fit.present if stratum not in movers] if has_contrast else []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        numerators = {stratum: effect_parts(fit, residuals, stratum)[0] for stratum in fit.present}
        first_stage = residuals.margin(1) - residuals.margin(0)
        of_everyone = sum(numerators.values(), zeros)
        yield ratio(sample, of_everyone, first_stage)
        yield ratio(sample, of_everyone, ones)
        if has_contrast:
            of_unmoved = sum((numerators[stratum] for stratum in unmoved), zeros)
            yield ratio(sample, of_unmoved, first_stage)

    step = "unit" if has_two_levels else "level"
    estimand = fit.effect(f" (ate), and per {step} of {names.s} (late)", analysis="late")
    result = fit.estimates(pd.Index(labels), [units] * len(labels), solver, estimand, notes)
    sign, strength = _first_stage(fit)
    owners = np.array([NO_DENOMINATOR if label == "ate" else 0 for label in labels])
    result = result._ruled(_rule_of_events(fit, labels, unmoved, sign * strength.coef[0]))._over(strength, owners)
    if strength.t_stat[0] < CLEARLY_POSITIVE:
        detail = (
            f"{names.z} does not clearly change {names.s}, so the interval of the LATE comes from the robust set, and "
            "is wide or infinite."
        )
        ratios = [label for label in labels if label != "ate"]
        result = result._noted([SMALL_STRATUM(detail, columns=[names.z, names.s], concerns=ratios)])
    if len(movers) > 1 and has_two_levels:
        remark = "With both compliers and defiers, the LATE equals no principal effect, so no difference is shown."
        result = result._noted([LATE_WITH_DEFIERS(remark, concerns=["late"])])
    return result


def _first_stage(fit: Fit) -> tuple[int, Estimates]:
    """Return the sign of the effect of Z on S, and its size."""
    ones = np.ones(len(fit.sample))
    solved = [ratio(fit.sample, residuals.margin(1) - residuals.margin(0), ones) for residuals in fit.repetitions()]
    sign = -1 if np.median([value for value, _ in solved]) < 0 else 1
    values, influence = fit.collect([fit.units()], ([(sign * value, sign * by_row)] for value, by_row in solved))
    return sign, Estimates(pd.Index(["first stage"]), values, influence, fit.estimand("share", "First stage"))


def _rule_of_events(fit: Fit, labels: list[str], unmoved: list[str], first_stage: float) -> Wald:
    """Write each estimate with the two arms' mean outcomes: of everyone, and for the contrast of the ``unmoved``."""
    events = events_of(fit)
    if events is None:
        return WALD
    fit = without_shifts(fit)
    groups: list[Sequence[str]] = [fit.present, unmoved] if unmoved else [fit.present]

    def averages(residuals: Residuals) -> Iterator[Average]:
        for strata, arm in product(groups, (0, 1)):
            scores = [fit.score.of(residuals, stratum) for stratum in strata]
            parts = np.sum([(score.phi(arm), score.delta, score.outcome_weights(arm)) for score in scores], axis=0)
            yield Average(parts[0], parts[1], parts[2], fit.units(arms=[arm]), followed_to_horizon(fit, strata, arm))

    weights = np.zeros((len(labels), len(groups)))
    weights[:2, 0] = [1 / first_stage, 1]
    if unmoved:
        weights[2, 1] = fit.shares[unmoved].coef.sum() / first_stage
    return Binomial(events.of_averages(fit, map(averages, fit.repetitions())).combine(np.kron(weights, [-1, 1])))
