"""The results of one fit: its estimates, its warnings, and what is worked out from them on request."""

from collections.abc import Hashable
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.audit.auditor import Auditor
from doubleml_pce.analyses.audit.overall import Audit, audit
from doubleml_pce.analyses.audit.removal import Removal, without_clear_bias
from doubleml_pce.analyses.audit.rival import Attempt, audited_keys
from doubleml_pce.analyses.base import Analysis, Result
from doubleml_pce.analyses.checks.diagnostics import influence_warnings
from doubleml_pce.analyses.checks.losses import loss_of
from doubleml_pce.analyses.checks.overlap import overlap_notes
from doubleml_pce.analyses.checks.tilts import tilt_warnings
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.confounding.scenario import Scenario
from doubleml_pce.analyses.effects.scales import effects, means, score_elements
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.assumptions import checked_effects
from doubleml_pce.core.notes import warn
from doubleml_pce.core.symptoms import AUDIT
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.losses import quality_warnings
from doubleml_pce.learners.adapters.sklearn_api import built_in_name
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.noted import Noted, unwrapped


class Results(Stored):
    """Everything that depends on one fit. It is replaced as a whole, so nothing in it can go stale."""

    def __init__(self, own: Attempt, store_predictions: bool, audited: bool, found: Audit | None = None) -> None:
        """Estimate and check the effects. If the checks call for it, those of other predictions are reported.

        ``found`` is the audit of the learners, if that has been made already.
        """
        found = found or (audit(own) if audited else Audit(own))
        removal = without_clear_bias(found.reported) if audited else Removal(own)
        raw, fitted = removal.reported
        fit = raw.reduced()
        of_overlap = overlap_notes(fit)
        self.fit = fit
        self.store_predictions = store_predictions
        self.shares = across(fit, lambda comparison: comparison.reported_shares)
        self.effects = across(fit, checked_effects)
        self.candidates = fitted.candidates
        self.trained = fitted.trained
        self.audit = found.table
        can_be_audited = len(raw.plan.splits[0]) > 1 and raw.sample.x.shape[1] > 0
        self.auditor = Auditor(fit, found.rival) if audited and can_be_audited else None
        self.leftover = removal.leftover
        self.messages = [
            *fitted.messages,
            *quality_warnings(fit.sample, fit.plan, fit.predictions),
            *found.messages,
            *removal.messages,
            *of_overlap,
            *across(fit, tilt_warnings),
            *chain.from_iterable(feature.fit_notes(fit) for feature in fit.design.features),
            *influence_warnings(fit, self.effects),
            *self.effects.notes,
        ]
        self.scenario: Scenario | None = None
        #: The models of the user's own learners. The record has those whose predictions are reported.
        self.models = None if own.raw.models is None else _models_by_treatment(fit, own.fitted)

    def run(self, analysis: Analysis[Any], *args: Any) -> Any:
        """Answer a user's question: refuse it, or work it out for each comparison, audit it and give its warnings."""
        result, notes = unwrapped(self.answer(analysis, *args))
        warn(dict.fromkeys(notes))
        return result

    def answer(self, analysis: Analysis[Result], *args: Any) -> Result:
        """Return the audited result of an analysis, without giving its warnings."""
        if self.auditor is None or analysis.auditing is None:
            return analysis(self.fit, *args)
        return self.auditor.run(analysis, *args)

    def record_for(self, analysis: Analysis[Any], *args: Any) -> Noted[Fit]:
        """Return the record whose result of an analysis is reported: the fit's own or, with a note, the stacks'."""
        if self.auditor is None or not audited_keys(self.fit.plan):
            return Noted(self.fit, [])
        notes = [note for note in self.auditor.run(analysis, *args).notes if note.code == AUDIT.code]
        return Noted(self.auditor.rival(on_all_rows=True) if notes else self.fit, notes)

    @cached_property
    def means(self) -> Estimates:
        """Each stratum's mean outcome in each arm."""
        result = across(self.fit, means)
        return result._with(notes=self.effects.notes)._noted(result.notes)

    def scaled(self, scale: str) -> Estimates:
        """Return the effects on a scale, with the notes that the fit has given."""
        return effects(self.fit, scale)._with(notes=self.effects.notes)

    @property
    def learner_weights(self) -> pd.DataFrame:
        """Each candidate's weight and loss. A learner that is alone has weight 1."""
        plan = self.fit.plan
        rows: dict[tuple[str, str], tuple[float, float]] = {}
        for key, learner in plan.estimators.items():
            if learner is None or key in plan.external:
                continue
            stacked = {label: row for label, row in self.candidates.items() if label[0] == key}
            if stacked:
                rows |= stacked
            else:
                name = built_in_name(learner) or type(learner).__name__
                rows[key, name] = (1.0, self.loss[key].mean())
        index = pd.MultiIndex.from_tuples(list(rows), names=["nuisance", "learner"])
        return pd.DataFrame(list(rows.values()), index=index, columns=["weight", "loss"], dtype=float)

    @cached_property
    def psi_elements(self) -> dict[str, Array]:
        """The two parts of the linear score."""
        by_comparison = [score_elements(comparison) for comparison in self.fit.comparisons.values()]
        return {
            name: np.concatenate([elements[name] for elements in by_comparison], axis=2) for name in ("psi_a", "psi_b")
        }

    @cached_property
    def predictions(self) -> dict[str, Array]:
        """Copies of the predictions, so that editing them changes no result."""
        fit = self.fit
        shown = {key: nuisance.shown(fit.sample, fit.predictions[key]) for key, nuisance in fit.plan.table.items()}
        return {key: values[:, :, None].copy() for key, values in shown.items()}

    @cached_property
    def targets(self) -> dict[str, Array]:
        """Each nuisance's target, NaN outside its own rows."""
        sample = self.fit.sample
        targets = {}
        for key, nuisance in self.fit.plan.table.items():
            by_repetition = [nuisance.in_repetition(rep).target(sample) for rep in range(self.fit.n_rep)]
            targets[key] = np.where(nuisance.rows(sample), by_repetition, np.nan).T[:, :, None]
        return targets

    @cached_property
    def loss(self) -> dict[str, Array]:
        """Each nuisance's loss on its own rows."""
        return {key: loss_of(self.fit, key) for key in self.fit.plan.table}


def _models_by_treatment(fit: Fit, fitted: FittedNuisances) -> dict[str, dict[Hashable, list[Any]]]:
    """Arrange the fitted learners as DoubleML does: by nuisance, by treatment column, and by repetition."""
    treatment = fit.sample.names.z
    return {key: {treatment: fitted.models.get(key, [None] * fit.n_rep)} for key in fit.plan.table}
