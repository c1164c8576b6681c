"""Check that treatment does not change who reaches the landmark."""

from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.audit.leftover_basis import encoded_width
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.learners import AutoClassifier, GLMClassifier
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.finder import UnitFinder

LANDMARK = Symptom("landmark", "Arms differ at the landmark", quotes_rows=False)

#: A difference between the arms is warned of from this many standard errors on.
_CLEAR = 3.0
#: An unknown propensity is learned on at most so many values of the covariates.
_MOST_VALUES = 5_000_000


def landmark_warnings(unfitted: Fit) -> list[Note]:
    """Warn of each treatment whose chance of reaching the landmark clearly differs from the control's."""
    sample = unfitted.sample
    if sample.entry_weights is None:
        return []
    names = sample.names
    messages = []
    for comparison, propensity in zip(unfitted.comparisons.values(), unfitted.plan.assignment, strict=True):
        control, treated, error = _chances_of_reaching(comparison, propensity)
        if abs(treated - control) > _CLEAR * error + 1e-9:
            detail = (
                f"{treated:.1%} with {names.cell(comparison.layout.arms[1])} are followed beyond the landmark "
                f"{names.landmark:g} without an event, against {control:.1%} with {names.cell(0)} (standard error of "
                f"the difference {error:.1%}). The analysis assumes that treatment does not change who reaches the "
                "landmark, and is biased if it does. Choose an earlier landmark, if S allows it."
            )
            messages.append(LANDMARK(detail))
    return messages


def _chances_of_reaching(fit: Fit, propensity: Propensity) -> tuple[float, float, float]:
    """Return the weighted parts of the controls and of the treated who reach it, and the error of their difference."""
    at_entry = replace(fit.sample, weights=fit.sample.entry_weights)
    rows = np.flatnonzero(propensity.rows(at_entry))
    if propensity.known is None:
        rows = rows[:: 1 + len(rows) * at_entry.x.shape[1] // _MOST_VALUES]
    probability = _propensity(replace(fit, sample=at_entry), propensity, rows)
    part = replace(at_entry, x=at_entry.storage.columns_in_memory[[]]).take(rows)
    reaches = fit.sample.rows()[rows]
    control_weights = (part.z == 0) / (1 - probability)
    treated_weights = (part.z > 0) / probability
    control, control_influence = ratio(part, control_weights * reaches, control_weights)
    treated, treated_influence = ratio(part, treated_weights * reaches, treated_weights)
    # No outcome model is fitted yet, so a cluster that dominates an arm is taken to have no effect of its own.
    units = UnitFinder(fit.layout, np.inf, lambda name: (0.0, part.cluster_counts()[name])).of_mean(part, None)
    return control, treated, units.standard_error(treated_influence - control_influence)


def _propensity(fit: Fit, propensity: Propensity, rows: Array) -> Array:
    """Return some rows' probability of treatment at entry: the known one, or that of a logistic regression."""
    sample = fit.sample
    if propensity.known is not None:
        return np.broadcast_to(propensity.known_value(sample), len(sample))[rows]
    if not sample.x.shape[1]:
        return np.full(len(rows), 0.5)
    x = sample.x.take(rows)
    # With very many columns a plain logistic regression would separate the arms.
    learner = GLMClassifier() if encoded_width(x.head(10_000)) <= len(rows) / 4 else AutoClassifier()
    learner.fit(x, (sample.z[rows] > 0).astype(int), np.asarray(sample.weights)[rows])
    threshold = fit.plan.config.clipping_threshold
    return np.clip(learner.predict_proba(x)[:, 1], threshold, 1 - threshold)
