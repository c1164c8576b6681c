"""A landmark as a feature of a design, and the check that treatment does not change who reaches it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from doubleml_pce.analyses.audit.leftover_basis import encoded_width
from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.feature import Feature
from doubleml_pce.learners import AutoClassifier, GLMClassifier
from doubleml_pce.report.topics import Assumed, Restriction
from doubleml_pce.report.words import Words
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.finder import UnitFinder
from doubleml_pce.scores.score import PCEScore

LANDMARK = Symptom("landmark", "Arms differ at the landmark", quotes_rows=False)

#: A difference between the arms is warned of from this many standard errors on.
_CLEAR = 3.0
#: An unknown propensity is learned on at most so many values of the covariates.
_MOST_VALUES = 5_000_000


@dataclass(frozen=True)
class Landmark(Feature):
    """S is read at a fixed time. Those who do not reach it without an event have weight 0."""

    time: float

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("landmark", "with a landmark", (fit.sample.names.y,))]

    def settings(self) -> dict[str, Any]:
        return {"landmark": self.time}

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        return _landmark_warnings(unfitted)

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        counts = "; ".join(f"{number:,} with {sample.names.cell(z)}" for z, number in sample.left_out_counts().items())
        return [f"Landmark: rows whose time is at most {self.time:g} are left out: {counts}"] if counts else []

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        sentence = "Treatment does not change who reaches the landmark."
        return [Assumed("no effect of treatment on reaching the landmark", sentence)]

    def population(self, words: Words) -> list[Restriction]:
        opening = f"Only people who are still followed without an event at time {self.time:g} are included."
        methods = f"Follow-up began at the landmark time {self.time:g}, among those still at risk."
        return [Restriction(opening=opening, methods=methods)]


def _landmark_warnings(unfitted: Fit) -> list[Note]:
    """Warn of each treatment whose chance of reaching the landmark clearly differs from the control's."""
    sample = unfitted.sample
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
            messages.append(LANDMARK(detail, columns=[names.y, names.z]))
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
