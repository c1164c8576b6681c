"""How much of each stratum's effect runs through mediators: natural direct and indirect effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, Symptom, warn
from doubleml_pce.adapters.sklearn_api import classifies, resolve
from doubleml_pce.analysis.checks.small_strata import share_warnings
from doubleml_pce.analysis.effects.scales import title
from doubleml_pce.analysis.support import require_ignorability
from doubleml_pce.crossfit.mediation import Crossing, Mediation
from doubleml_pce.data.advice.snippets import DROPPING
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.units import ratio
from doubleml_pce.scores.mediation import carried_weights, crossed_phi

_EFFECTS = ("direct", "indirect", "total")
#: The part of two cells' rows whose probability may be clipped before their mediators count as apart.
_CLIPPED_LIMIT = 0.1


def mediation(fit: Fit, mediators: pd.DataFrame, arm: int, ml_nested: Any) -> Estimates:
    """Split each effect at the outcome of ``arm`` with the other arm's mediators."""
    require_ignorability(fit, "mediation()")
    if arm not in (0, 1):
        raise RefusalError(f"arm must be 0 or 1, but is {arm!r}.")
    layout, arm, threshold = fit.layout, int(arm), fit.plan.config.clipping_threshold
    crossings = {u: (layout.cell(u, arm), layout.cell(u, 1 - arm)) for v in fit.strata for u in layout.pairs(v)}
    work = Mediation(fit.sample, fit.design, fit.plan, _complete(fit, mediators), _nested(fit, ml_nested), fit.n_jobs)
    fitted, messages = work.fit(list(crossings.values()))
    for pair, crossing in crossings.items():
        outcome, chance, nested = fitted[crossing]
        fitted[crossing] = outcome, np.clip(chance, threshold, 1 - threshold), nested
        messages += _overlap_warnings(fit, pair, arm, crossing, fitted[crossing][1])

    def solved(rep: int) -> Iterator[tuple[float, Array]]:
        residuals = fit.residuals(rep)
        for stratum in fit.strata:
            own = fit.score.of(residuals, stratum)
            crossed = sum(
                crossed_phi(fit.score.of(residuals, u), arm, *(values[:, rep] for values in fitted[crossings[u]]))
                for u in layout.pairs(stratum)
            )
            control, treated = own.phi(0), own.phi(1)
            steps = [crossed - control, treated - crossed]
            yield from (ratio(fit.sample, each, own.delta) for each in (*steps[:: 1 if arm else -1], treated - control))

    index, units = (
        stratum_index(fit.strata, _EFFECTS, "effect"),
        [own for u in fit.strata for own in [fit.units(u)] * 3],
    )
    notes = warn(dict.fromkeys([*messages, *share_warnings(fit), *dominance_warnings(index, units)]))
    label = f"{title(fit)}, direct and through {', '.join(map(str, mediators.columns))}"
    if arm == 0:
        label += f" under {fit.arm_name(0)}"
    return Estimates(index, *fit.collect(units, map(solved, range(fit.n_rep))), label, fit.origin, notes=notes)


def _nested(fit: Fit, ml_nested: Any) -> Any:
    if ml_nested is not None:
        return resolve(ml_nested, "ml_nested", binary=False)
    given = fit.plan.cell_learners["ml_g"]
    if any(not isinstance(each, str) and classifies(each) for each in (given if isinstance(given, list) else [given])):
        raise RefusalError(
            "ml_g is a classifier, but mediation() also has to predict a mean of its probabilities. Pass a regressor "
            "as ml_nested, such as ml_nested='auto'."
        )
    return fit.plan.regressor(fit.sample)


def _complete(fit: Fit, mediators: pd.DataFrame) -> pd.DataFrame:
    """Refuse gaps in the cells that are needed. The other rows have no weight, and get the values of a needed one."""
    needed = np.any([fit.sample.rows(*cell) for cell in fit.cells], axis=0)
    for name, column in mediators.items():
        if gaps := int(column[needed].isna().sum()):
            raise RefusalError(
                f"The mediator {name!r} is missing in {count(gaps, 'row')} of the cells that are needed. Impute it, "
                f"and combine the results with pool(). {DROPPING}."
            )
    return mediators.take(np.where(needed, np.arange(len(needed)), needed.argmax())).reset_index(drop=True)


def _overlap_warnings(fit: Fit, pair: str, arm: int, crossing: Crossing, chance: Array) -> list[Note]:
    """Warn if the mediators tell two cells apart. A learner that stays clear of 0 and 1 shows it in the weights."""
    sample, threshold, own = fit.sample, fit.plan.config.clipping_threshold, next(fit.scores(pair))
    rows = sample.rows(*crossing[0]) | sample.rows(*crossing[1])
    clipped = np.mean((chance[rows] <= threshold) | (chance[rows] >= 1 - threshold))
    # Fitted probabilities of a stratum may be negative, and must not cancel here.
    carried, reference = carried_weights(own, arm, chance[:, 0]) * np.sign(own.e), np.abs(own.weights(1 - arm))
    reach, influence = ratio(sample, carried, reference)
    if clipped > _CLIPPED_LIMIT:
        found = f"the probability ml_r_med was clipped in {clipped:.0%} of those rows"
    elif reach < 0.5 and 1 - reach > 4 * fit.units().standard_error(influence):
        found = f"weighted, the first stand for only {reach:.0%} of the second"
    else:
        return []
    detail = (
        f"the mediators and covariates all but tell {' from '.join(sample.names.cell(*cell) for cell in crossing)}: "
        f"{found}. The direct and indirect effects for {pair} are extrapolations, however narrow their intervals. "
        f"Check that no mediator is computed from {sample.names.s} or {sample.names.z}."
    )
    return [Symptom.OVERLAP(detail)]
