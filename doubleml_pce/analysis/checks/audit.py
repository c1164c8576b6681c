"""Find out whether the user's learners are to be trusted, by stacking each with ``"auto"``."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce._random import Stream, generator
from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom
from doubleml_pce.analysis.checks.small_strata import small_strata
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.effects.scales import effect_parts, effects
from doubleml_pce.data.sites import factors
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.record import Fit
from doubleml_pce.inference.units import ratio
from doubleml_pce.nuisance.fitting import fit_nuisances
from doubleml_pce.nuisance.learners import built_in_name, members, resolve
from doubleml_pce.nuisance.pooling import is_auto
from doubleml_pce.nuisance.stacking import combine

#: Of a longer table, so many rows are audited.
MOST_ROWS = 20_000
_MOST_LEVELS = 500
#: On some of the rows, a move must exceed the limit by this many of its own standard errors.
_NOISE = 3.0


def audit(fit: Fit, reported: Estimates) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the audit's table by stratum, or None if there is nothing to audit, and its warnings.

    The record's hazards, if any, must not have been reduced yet.
    """
    plan = fit.plan
    learned = {key: e for key, e in plan.estimators.items() if e is not None and key not in plan.external}
    keys = [key for key, learner in learned.items() if not any(map(is_auto, members(learner)))]
    if not keys or len(plan.splits[0]) == 1:
        return None, []
    try:
        return _audit(fit, reported, keys)
    except Exception as error:
        detail = (
            f"the learners could not be compared with 'auto' ({type(error).__name__}: {error}). The results are "
            "complete, but unchecked. fit(audit=False) skips this step."
        )
        return None, [Symptom.AUDIT_FAILED(detail)]


def _audit(fit: Fit, reported: Estimates, keys: list[str]) -> tuple[pd.DataFrame, list[str]]:
    own, counted = fit, np.flatnonzero(fit.sample.rows())
    # A hazard is learned from several lines a row.
    most = MOST_ROWS if fit.design.grid is None else MOST_ROWS // 4
    if len(counted) > most:
        # Without a seed, NumPy's global state is left alone: it must reach later fits as it would without an audit.
        own = fit.take(np.sort(generator(fit.plan.seed or 0, Stream.AUDIT).choice(counted, most, replace=False)))
    stacked = replace(own, predictions=own.predictions | _stacked_with_auto(own, keys))
    before, after = reported if own is fit else _effects(own), _effects(stacked)
    move, noise = after.coef - before.coef, 0.0 if own is fit else _noise(own.reduced(), stacked.reduced())
    error = reported.se * np.divide(after.se, before.se, out=np.ones(len(before)), where=before.se > 0)
    moved = np.abs(move) > reported.se + _NOISE * noise + 1e-9 * np.abs(reported.coef)
    # The standard error of a stratum that is small under any learner is too unsteady to compare.
    wasteful = (error < 2 / 3 * reported.se) & ~reported.index.isin(labelled_strata(stacked.reduced(), small_strata))
    columns = {"coef": reported.coef, "std err": reported.se, "stacked coef": reported.coef + move}
    table = pd.DataFrame(columns | {"stacked std err": error, "flagged": moved | wasteful}, index=reported.index)
    if not table["flagged"].any():
        return table, []
    return table, [_message(own, stacked, keys, table[table["flagged"]], own is not fit)]


def _stacked_with_auto(fit: Fit, keys: list[str]) -> dict[str, Array]:
    sample, table = fit.sample, fit.plan.table
    auto = {
        role: resolve("auto", role, role != "ml_g" or bool(fit.design.grid) or sample.is_binary(fit.cells))
        for role in {table[key].role for key in keys}
    }
    plan = replace(fit.plan, params={}).with_entries(replace(table[key], learner=auto[table[key].role]) for key in keys)
    # 'auto' would spend long on the levels of a large factor, and learn little from the few rows that each has here.
    large = [name for name, codes in factors(sample.x) if codes.max() >= _MOST_LEVELS]
    x = sample.x.drop(columns=large) if len(large) < sample.x.shape[1] else sample.x
    rival = fit_nuisances(replace(sample, x=x), plan, fit.n_jobs, description="Auditing the learners").predictions
    return {key: combine(table[key], sample, [fit.predictions[key], rival[key]])[0] for key in keys}


def _effects(fit: Fit) -> Estimates:
    return across(fit.reduced(), effects)


def _noise(own: Fit, stacked: Fit) -> Array:
    """Return the standard error of each stratum's move, from the differences of the rows' influence values."""
    if len(own.comparisons) > 1:
        return np.concatenate(list(map(_noise, own.comparisons.values(), stacked.comparisons.values())))
    errors = []
    for pair in zip(own.repetitions(), stacked.repetitions(), strict=True):
        influence = [[ratio(own.sample, *effect_parts(own, each, u))[1] for each in pair] for u in own.strata]
        errors.append([own.units(u).standard_error(a - b) for u, (a, b) in zip(own.strata, influence, strict=True)])
    return np.median(errors, axis=0)


def _most_at_fault(own: Fit, stacked: Fit, keys: list[str], flagged: pd.Index) -> str:
    """Return the nuisance whose stacking alone takes the flagged intervals nearest to those with all stacked."""
    goal = _effects(stacked).confint().loc[flagged]

    def distance(key: str) -> float:
        bounds = _effects(replace(own, predictions=own.predictions | {key: stacked.predictions[key]})).confint()
        return float(np.abs(bounds.loc[flagged] - goal).to_numpy().sum())

    return min(keys, key=distance)


def _message(own: Fit, stacked: Fit, keys: list[str], flagged: pd.DataFrame, partial: bool) -> str:
    table = own.plan.table
    culprit = table[_most_at_fault(own, stacked, keys, flagged.index)].describe(own.sample)
    changes = "; ".join(
        f"for {stratum} from {coef:.3g} (standard error {error:.2g}) to {new:.3g} ({new_error:.2g})"
        for stratum, (coef, error, new, new_error, _) in flagged.iterrows()
    )
    roles = {table[key].role: members(table[key].learner) for key in keys}
    lists = ", ".join(
        f"{role}=[{', '.join(_spelt(each, role) for each in learners)}, 'auto']" for role, learners in roles.items()
    )
    return Symptom.AUDIT(
        f"stacking each learner with 'auto'{f', on {len(own.sample):,} of the rows,' * partial} changes the effect "
        f"{changes}. Most at fault is the learner of {culprit}. "
        f"The results shown are those of your learners. To use the stacks, pass {lists}"
    )


def _spelt(learner: Any, role: str) -> str:
    """Write a learner as code, or as a placeholder where its description would not rebuild it."""
    if name := built_in_name(learner):
        return repr(name)
    code = " ".join(repr(learner).split())
    whole = isinstance(learner, BaseEstimator) and len(code) < 200 and "..." not in code and "<" not in code
    return code if whole else f"your_{role}"
