"""Audit the results that are asked for after a fit.

Learners that are good enough for the overall effects can mislead in a small group, or in a model that an analysis
fits anew. So the analysis is run again with every learner stacked with ``"auto"``, and that result is
reported if the two differ clearly.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.audit.overall import failure_message
from doubleml_pce.analyses.audit.rival import Attempt, audited_keys, audited_rows, rival_of, with_auto
from doubleml_pce.analyses.base import Analysis, Auditing, Result
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import AUDIT
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.shared import includes_auto
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import SparseInfluence

#: A row has moved if it changes by this part of its standard error, and by more than noise would change it.
_LEAST_MOVE = 0.75
#: The learners waste precision if most of the stacks' standard errors are below this part of theirs.
_WASTEFUL = 0.75
#: The chance that noise alone moves some row of a result by more than the bar.
_FALSE_ALARMS = 0.02
_MOST_LISTED = 3


class Auditor(Stored):
    """Compares a fit's further results with those of the stacks, whose predictions it makes once and keeps."""

    def __init__(self, fit: Fit, rival: Fit | None) -> None:
        self.fit = fit
        #: The stacks' records, not reduced yet, by whether they were trained on all rows.
        self.rivals = {} if rival is None else {True: rival}

    def run(self, analysis: Analysis[Result], *args: Any) -> Result:
        """Return the result of the user's learners or, with a note, the stacks' if that is clearly different."""
        own: Any = analysis(self.fit, *args)
        auditing = analysis.auditing or Auditing()
        _, *names = inspect.signature(analysis.compute).parameters
        arguments = dict(zip(names, args, strict=True))
        refitted = [self.fit.plan.cell_learners[role] for role in auditing.refits]
        if auditing.learner and arguments[auditing.learner] is not None:
            refitted.append(arguments[auditing.learner])
            arguments[auditing.learner] = with_auto(refitted[-1])
        if not audited_keys(self.fit.plan) and all(map(includes_auto, refitted)):
            return own
        if auditing.same_question:
            arguments |= auditing.same_question(own)
        try:
            return self._trusted(own, partial(analysis, **arguments), auditing)
        except Exception as error:
            if isinstance(error, RefusalError) and error.code == EXTRAPOLATION.code:
                # The stacks see a lack of overlap that the user's learners missed.
                raise
            return own._noted([failure_message(error)])

    def _trusted(self, own: Any, ask: Callable[..., Any], auditing: Auditing) -> Any:
        """Return the stacks' result with a note if it differs clearly from the user's own, and otherwise that."""
        estimates = _estimates_of(own)
        rows = audited_rows(self.fit)
        on_all_rows = rows is None or True in self.rivals
        if auditing.probe or not on_all_rows:
            probed = ask(self.rival(on_all_rows), **(auditing.probe(own) if auditing.probe else {}))
            # A model that is trained on the audited rows only is less precise.
            noise_factor = 1.0
            if rows is not None and auditing.refits and not on_all_rows:
                noise_factor = np.sqrt(self.fit.sample.rows().sum() / len(rows))
            if not _flagged(estimates, _estimates_of(probed), noise_factor):
                return own
        stacked = ask(self.rival(on_all_rows=True))
        flagged = _flagged(estimates, _estimates_of(stacked), 1.0)
        return stacked._noted([_message(estimates, _estimates_of(stacked), flagged)]) if flagged else own

    def rival(self, on_all_rows: bool) -> Fit:
        """Return the record with the stacks' predictions, and with stacks as the learners of any further model."""
        if on_all_rows not in self.rivals:
            rows = None if on_all_rows else audited_rows(self.fit)
            self.rivals[on_all_rows] = rival_of(Attempt.of(self._with_hazards()), rows).raw
        raw = self.rivals[on_all_rows]
        # As external predictions, the stacked hazards serve the survival curves without being fitted again.
        hazards = {key: raw.predictions[key] for key in self._hazard_keys()}
        return replace(raw, plan=replace(raw.plan, external=raw.plan.external | hazards)).reduced()

    def _hazard_keys(self) -> list[str]:
        return [key for key, nuisance in self.fit.plan.table.items() if nuisance.is_hazard and not nuisance.closed_form]

    def _with_hazards(self) -> Fit:
        """Return the record with its hazards, which it does not keep, fitted again."""
        fit = self.fit
        if not self._hazard_keys():
            return fit
        plan = fit.plan.with_entries(fit.plan.table[key] for key in self._hazard_keys())
        hazards = fit_nuisances(fit.sample, plan, fit.n_jobs, description="Hazards").predictions
        return replace(fit, predictions=fit.predictions | hazards)


def _estimates_of(result: Any) -> Estimates:
    return result if isinstance(result, Estimates) else result.estimates


def _flagged(own: Estimates, rival: Estimates, noise_factor: float) -> list[int]:
    """Return the positions in a rival's result that fail the audit, the worst first.

    A move must exceed what noise would give in the largest of so many rows.
    """
    rows = np.arange(len(rival)) if len(rival) == len(own) else own.index.get_indexer(rival.index)
    # Ratios are compared on the log scale, which their standard errors are on.
    coef = own.framework.thetas[rows]
    error = own.se[rows]
    noise = noise_factor * _error_of_difference(own, rows, rival)
    critical_value = -ndtri(_FALSE_ALARMS / 2 / len(rows))
    rounding = 1e-9 * (np.abs(coef) + error.max())
    limit = np.maximum(_LEAST_MOVE * error, critical_value * noise) + rounding
    excess = np.abs(rival.framework.thetas - coef) / np.maximum(limit, 1e-300)
    # A probability that is estimated as exactly 0 or 1 has no error to compare with.
    flagged = (excess > 1) & (error > 0)
    is_wasteful = rival.se < _WASTEFUL * error
    # An effect that is assumed has no precision to waste.
    n_estimated = np.count_nonzero(~own._rule.assumed(own._normal())[rows])
    if not flagged.any() and n_estimated > 1 and is_wasteful.sum() > n_estimated / 2:
        flagged = is_wasteful
    return [row for row in np.argsort(-excess).tolist() if flagged[row]]


def _message(own: Estimates, stacked: Estimates, flagged: list[int]) -> Note:
    labels = stacked.index.tolist()
    changes = "; ".join(
        f"for {labels[row]} from {own.coef[row]:.3g} (standard error {own.se[row]:.2g}) to "
        f"{stacked.coef[row]:.3g} ({stacked.se[row]:.2g})"
        for row in flagged[:_MOST_LISTED]
    )
    if len(flagged) > _MOST_LISTED:
        changes += f"; and for {len(flagged) - _MOST_LISTED:,} more"
    return AUDIT(
        f"this result is that of your learners stacked with 'auto', which changes it {changes}. After "
        "fit(audit=False) it is that of your learners alone.",
        concerns=[labels[row] for row in sorted(flagged)],
    )


def _error_of_difference(reported: Estimates, rows: Array, rival: Estimates) -> Array:
    """Return the standard error of the difference between some rows of a result and their rivals."""
    first = reported._influence
    second = rival._influence
    if isinstance(first, SparseInfluence):
        differences = [a[rows] - b for a, b in zip(first.matrices(), second.matrices(), strict=True)]
    else:
        differences = list(first.dense()[:, rows] - second.dense())
    return np.median([np.sqrt((values * values).sum(axis=1)) for values in differences], axis=0) / first.n_units
