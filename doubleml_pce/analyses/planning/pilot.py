"""Plan a study that is like an earlier one in everything but its size."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, small_strata
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.planning.power import Question, StudyPlan
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.text import show
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.noted import Noted

FEW_EVENTS_IN_PILOT = Symptom("few_events_in_pilot", "Few events in the pilot", quotes_rows=False)


@analysis(by_comparison=False)
def plan_study(fit: Fit, effect: Any, n: Any, power: Any, level: float) -> Noted[StudyPlan]:
    """Scale each effect's variance from the fit's number of people to another."""
    question = Question.of(effect, n, power, level)
    is_estimated = []
    for comparison in fit.comparisons.values():
        _require_clear_shares([each for each in small_strata(comparison) if not comparison.is_assumed(each)])
        is_estimated += [not comparison.is_assumed(stratum) for stratum in comparison.strata]
    if not any(is_estimated):
        raise RefusalError(
            "The exclusion restriction assumes the effect of every stratum of this fit, so there is nothing to plan "
            "for. Fit it again with the compliers in strata=.",
            "nothing_to_test",
        )
    weights = fit.design.sampling_weights(fit.sample)
    n_entered = len(fit.sample) if weights is None else int(np.count_nonzero(weights))
    return _from_pilot(question, across(fit, effects)._take(np.flatnonzero(is_estimated)), n_entered)


def _require_clear_shares(small: Sequence[Hashable]) -> None:
    """Refuse strata whose share in the pilot is so uncertain that their standard error says little."""
    if small:
        raise RefusalError(
            f"In the pilot the share of {show(small)} is under {CLEARLY_POSITIVE:g} standard errors, so it does not "
            "show how precise their effect would be. Fit it again without them in strata=, or assume their share and "
            "call doubleml_pce.plan_study(shares=...).",
            "small_stratum",
        )


def _from_pilot(question: Question, found: Estimates, n_people: int) -> Noted[StudyPlan]:
    """Answer a question from the standard errors of a pilot. Its estimates play no part."""
    if not (has_error := found.se > 0).all():
        raise RefusalError(
            f"In the pilot the effect for {show(found.index[~has_error])} has a standard error of 0, as when nobody "
            "has the event. Assume the outcome's deviation, and call doubleml_pce.plan_study(shares=..., sd=...).",
            "constant_outcome",
        )
    notes = []
    if (has_few := found._rule.usual.replaced(found._normal())).any():
        detail = (
            f"the standard error for {show(found.index[has_few])} rests on under 10 events or non-events in an arm, "
            "so the plan may be far off. Compare it with plan_study(shares=..., sd=...) for the risk that you expect."
        )
        notes.append(FEW_EVENTS_IN_PILOT(detail, concerns=found.index[has_few]))
    return Noted(question.answer(found.index, found.se**2 * n_people), notes)
