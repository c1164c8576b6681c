"""The effects under given assumptions, with the warnings about those assumptions."""

from collections.abc import Hashable
from itertools import chain

import numpy as np

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.direction import REFUTING_TAIL, require_direction
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, share_warnings
from doubleml_pce.analyses.effects.scales import effects, means
from doubleml_pce.analyses.instrument.possible import require_possible_means
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.admissible import mean_problem, strata_problem
from doubleml_pce.analyses.sensitivity.rescoring import rescored, with_thin_cells
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import INADMISSIBLE
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS

RARER_MOVERS = Symptom("rarer_movers", "Outcome model for the rarer movers", quotes_rows=False)


def checked_effects(fit: Fit) -> Estimates:
    """Return the effects, with the warnings about their assumptions as notes. Refuse those that the data refute."""
    require_direction(fit)
    require_possible_means(fit)
    return effects(fit, notes=assumption_warnings(fit))


@analysis()
def under(fit: Fit, *assumptions: Assumption) -> Estimates:
    """Estimate the effects under other assumptions, without refitting."""
    new_fit = rescored(with_thin_cells(fit, *assumptions), *assumptions)
    result = checked_effects(new_fit)
    assumed = " and ".join(map(repr, new_fit.design.models_used(new_fit.score)))
    return result._described(result._estimand.narrowed(f" under {assumed}"))


def assumption_warnings(fit: Fit) -> list[Note]:
    """Return the warnings about shares and about parameters. Refuse a value that is inadmissible beyond chance."""
    problems = []
    if problem := strata_problem(fit):
        _refuse_beyond_chance(problem, fit.shares, [fit.sample.names.s])
        problems.append(problem)
    # The exclusion restriction has a rule of its own for means that are impossible.
    for model in () if fit.direct_effects else fit.score.models:
        for arm in (1, 0):
            if isinstance(model, ArmModel) and (problem := mean_problem(fit, model, arm)):
                found = means(fit)
                _refuse_beyond_chance(problem, found._take(np.arange(arm, len(found), 2)), [fit.sample.names.y])
                problems.append(problem)
    notes = list(map(INADMISSIBLE, problems))
    return notes + score_warnings(fit) + direction_warnings(fit) + share_warnings(fit)


def _refuse_beyond_chance(problem: str, probabilities: Estimates, columns: list[Hashable]) -> None:
    """Refuse with the ``problem`` if one of the probabilities is clearly outside [0, 1]."""
    low, high = probabilities._bounds(REFUTING_TAIL).T
    if ((high < 0) | (low > 1)).any():
        raise RefusalError(problem, INADMISSIBLE.code, columns)


def score_warnings(fit: Fit) -> list[Note]:
    """Return what the design's features have to say of the assumptions' parameters."""
    return list(chain.from_iterable(feature.score_notes(fit) for feature in fit.design.features))


def direction_warnings(fit: Fit) -> list[Note]:
    """Warn if an outcome model describes the compliers only because no direction was given, and defiers prevail."""
    strata_model = fit.score.strata_model
    outcome_model = fit.score.outcome_model
    increasing_by_default = strata_model.direction is None and strata_model.step > 0
    if not (increasing_by_default and DEFIERS in fit.present and outcome_model.departs()):
        return []
    shares = dict(zip(fit.shares.index, fit.shares.coef, strict=True))
    compliers = shares.get(COMPLIERS, 0.0)
    defiers = shares[DEFIERS]
    if defiers <= 0:
        return []
    # Where the two are about as common, which of them is ahead is a matter of chance.
    if defiers < 2 * compliers and fit.shares.contrast({DEFIERS: 1, COMPLIERS: -1}).t_stat[0] < CLEARLY_POSITIVE:
        return []
    names = fit.sample.names
    detail = (
        f"the outcome model {type(outcome_model).__name__} describes the compliers, whose share is {compliers:.3f}, "
        f"but {names.z} mostly lowers {names.s}: the defiers' share is {defiers:.3f}. To describe the defiers, give "
        f'{type(strata_model).__name__} the argument direction="decreasing"; to keep the compliers, '
        'direction="increasing".'
    )
    return [RARER_MOVERS(detail)]
