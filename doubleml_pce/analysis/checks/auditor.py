"""Audit the results that are asked for after a fit.

Learners that are good enough for the overall effects can mislead in a small group, or in a model that an analysis
fits anew. So the analysis is run again with every learner stacked with ``"auto"``, and the two results are compared.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array, GivenLearner
from doubleml_pce._warnings import Note, Symptom, holding, warn
from doubleml_pce.adapters.sklearn_api import members
from doubleml_pce.analysis.checks.audit import WASTEFUL, failure_message
from doubleml_pce.analysis.checks.rival import (
    as_list,
    audited_keys,
    audited_rows,
    includes_auto,
    stack_argument,
    stacked_with_auto,
    trained_on,
    with_auto,
)
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.influence import SparseInfluence

#: The chance that noise alone moves some row of a result by more than the bar.
_FALSE_ALARMS = 0.02
#: Of a curve whose every point needs a fit of its own, so many points are audited.
_MOST_POINTS = 3
_MOST_LISTED = 3


class Auditor(Stored):
    """Compares a fit's further results with those of the stacks, whose predictions it makes once and keeps."""

    def __init__(self, fit: Fit, stacked: dict[str, Array] | None) -> None:
        self.fit = fit
        self.stacked = stacked

    def check(
        self,
        reported: Estimates,
        analysis: Callable[[Fit], Estimates],
        refitted: Mapping[str, GivenLearner] | None = None,
    ) -> None:
        """Warn if the stacks give a clearly different result, and add the warning to the result's notes.

        ``analysis`` gives some or all rows of the result from a record. ``refitted`` holds, by argument, the learners
        that it fits anew.
        """
        table = self.fit.plan.table
        learners = {table[key].role: members(table[key].learner) for key in audited_keys(self.fit.plan)}
        for role, given in (refitted or {}).items():
            if not includes_auto(given):
                learners[role] = as_list(given)
        if not learners:
            return
        try:
            with holding():
                rival = analysis(self._rival())
            messages = _warnings(reported, rival, learners, self._noise_factor() if refitted else 1.0)
        except Exception as error:
            messages = [failure_message(error)]
        reported.notes = (*reported.notes, *warn(messages))

    def _noise_factor(self) -> float:
        """Return how much less precise a model is that is trained on the audited rows only."""
        rows = audited_rows(self.fit)
        return 1.0 if rows is None else float(np.sqrt(self.fit.sample.rows().sum() / len(rows)))

    def _rival(self) -> Fit:
        """Return the record with the stacks' predictions, and with stacks as the learners of any further model."""
        fit = self.fit
        rows = audited_rows(fit)
        if self.stacked is None:
            self.stacked = stacked_with_auto(self._with_hazards({}), audited_keys(fit.plan), rows)
        unreduced = self._with_hazards(self.stacked)
        # As external predictions, the stacked hazards serve the survival curves without being fitted again.
        hazards = {key: unreduced.predictions[key] for key in self._hazard_keys()}
        learners = {role: with_auto(given) for role, given in fit.plan.cell_learners.items()}
        plan = replace(trained_on(fit.plan, rows), cell_learners=learners, external=fit.plan.external | hazards)
        plan = replace(plan, params={key: folds for key, folds in plan.params.items() if key not in self.stacked})
        return replace(unreduced, plan=plan).reduced()

    def _hazard_keys(self) -> list[str]:
        return [key for key, nuisance in self.fit.plan.table.items() if nuisance.is_hazard and not nuisance.closed_form]

    def _with_hazards(self, known: dict[str, Array]) -> Fit:
        """Return the record with some predictions replaced, and the other hazards, which it does not keep, refitted."""
        fit = self.fit
        missing = [fit.plan.table[key] for key in self._hazard_keys() if key not in known]
        if missing:
            plan = fit.plan.with_entries(missing)
            known = known | fit_nuisances(fit.sample, plan, fit.n_jobs, description="Hazards").predictions
        return replace(fit, predictions=fit.predictions | known)


def some_points(curve: Estimates) -> list[float]:
    """Return the thresholds or levels at which a curve is audited. They are spread evenly over it."""
    points = np.unique(curve.index.get_level_values(-1))
    if len(points) > _MOST_POINTS:
        points = points[np.arange(1, _MOST_POINTS + 1) * len(points) // (_MOST_POINTS + 1)]
    return points.tolist()


def _warnings(
    reported: Estimates, rival: Estimates, learners: dict[str, list[GivenLearner]], noise_factor: float
) -> list[Note]:
    """Apply the audit's rule. A move must also exceed what noise would give in the largest of so many rows."""
    rows = np.arange(len(rival)) if len(rival) == len(reported) else reported.index.get_indexer(rival.index)
    # Ratios are compared on the log scale, which their standard errors are on.
    coef = reported.framework.thetas[rows]
    error = reported.se[rows]
    noise = noise_factor * _error_of_difference(reported, rows, rival)
    critical_value = -ndtri(_FALSE_ALARMS / 2 / len(rows))
    rounding = 1e-9 * (np.abs(coef) + error.max())
    limit = np.maximum(error, critical_value * noise) + rounding
    excess = np.abs(rival.framework.thetas - coef) / np.maximum(limit, 1e-300)
    # A probability that is estimated as exactly 0 or 1 has no error to compare with.
    flagged = (excess > 1) & (error > 0)
    is_wasteful = rival.se < WASTEFUL * error
    if not flagged.any() and len(rows) > 1 and is_wasteful.mean() > 0.5:
        flagged = is_wasteful
    if not flagged.any():
        return []
    worst = [row for row in np.argsort(-excess) if flagged[row]][:_MOST_LISTED]
    labels = rival.index.tolist()
    changes = "; ".join(
        f"for {labels[row]} from {reported.coef[rows[row]]:.3g} (standard error {error[row]:.2g}) to "
        f"{rival.coef[row]:.3g} ({rival.se[row]:.2g})"
        for row in worst
    )
    if flagged.sum() > len(worst):
        changes += f"; and for {flagged.sum() - len(worst):,} more"
    arguments = ", ".join(stack_argument(role, listed) for role, listed in learners.items())
    return [
        Symptom.AUDIT(
            f"stacking each learner with 'auto' changes this result {changes}. The results shown are those of your "
            f"learners. To use the stacks, pass {arguments}",
            concerns=[labels[row] for row in np.flatnonzero(flagged)],
        )
    ]


def _error_of_difference(reported: Estimates, rows: Array, rival: Estimates) -> Array:
    """Return the standard error of the difference between some rows of a result and their rivals."""
    first = reported._influence
    second = rival._influence
    if isinstance(first, SparseInfluence):
        differences = [a[rows] - b for a, b in zip(first.matrices(), second.matrices(), strict=True)]
    else:
        differences = list(first.dense()[:, rows] - second.dense())
    return np.median([np.sqrt((values * values).sum(axis=1)) for values in differences], axis=0) / first.n_units
