"""A landmark as a feature of a design, and the check that treatment does not change who reaches it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.audit.leftover_basis import encoded_width
from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import FALSE_REFUSALS, LANDMARK_IMBALANCE
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import floor_of
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.feature import Feature
from doubleml_pce.designs.survival.early_loss import followed_to_landmark
from doubleml_pce.learners import AutoClassifier, GLMClassifier
from doubleml_pce.report.topics import Assumed, Restriction
from doubleml_pce.report.words import Words
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.finder import UnitFinder
from doubleml_pce.scores.score import PCEScore

LANDMARK = Symptom("landmark", "Arms differ at the landmark", quotes_rows=False)

#: A difference between the arms that is too uncertain to refuse gets a note below this p-value.
_DOUBTFUL = 0.003
#: A smaller difference in the chance of reaching the landmark does not matter.
_NEGLIGIBLE = 0.002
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

    def prepared(self, unfitted: Fit) -> tuple[Sample, list[Note]]:
        sample = unfitted.sample
        followed, notes = followed_to_landmark(sample, unfitted.plan, self.time)
        notes += _imbalance_notes(unfitted, sample.rows() / followed)
        if np.all(followed == 1):
            return sample, notes
        weights = sample.weigh(1 / followed)
        return replace(sample, weights=weights / weights.mean()), notes

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        counts = "; ".join(f"{number:,} with {sample.names.cell(z)}" for z, number in sample.left_out_counts().items())
        lines = [f"Landmark: rows whose time is at most {self.time:g} are left out: {counts}"] if counts else []
        rows = sample.rows()
        factors = np.asarray(sample.weights)[rows] / np.asarray(sample.entry_weights)[rows]
        if not np.allclose(factors, factors[0]):
            lines.append("Censoring before the landmark: the others are weighted by their chance of being followed")
        return lines

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        sentence = "Treatment does not change who reaches the landmark."
        return [Assumed("no effect of treatment on reaching the landmark", sentence)]

    def population(self, words: Words) -> list[Restriction]:
        opening = f"Only people who are still followed without an event at time {self.time:g} are included."
        methods = f"Follow-up began at the landmark time {self.time:g}, among those still at risk."
        return [Restriction(opening=opening, methods=methods)]


class _Reaching(NamedTuple):
    """The parts of two arms that are without an event at the landmark, and the test of their difference."""

    control: float
    treated: float
    error: float
    p_value: float


def _imbalance_notes(unfitted: Fit, reaches: Array) -> list[Note]:
    """Refuse a treatment whose chance of reaching the landmark clearly differs from the control's.

    ``reaches`` is, for each row, the number of people who reach it that the row stands for.
    """
    names = unfitted.sample.names
    notes = []
    for comparison, propensity in zip(unfitted.comparisons.values(), unfitted.plan.assignment, strict=True):
        found = _reaching(comparison, propensity, reaches, GLMClassifier())
        if found.p_value < _DOUBTFUL and propensity.known is None:
            # The difference may only show that a linear model of the treatment is wrong.
            found = _reaching(comparison, propensity, reaches, AutoClassifier())
        if found.p_value >= _DOUBTFUL:
            continue
        finding = (
            f"{found.treated:.1%} with {names.cell(comparison.layout.arms[1])} reach the landmark {names.landmark:g} "
            f"without an event, against {found.control:.1%} with {names.cell(0)} (standard error of the difference "
            f"{found.error:.1%}). The analysis assumes that treatment does not change who reaches the landmark, and "
            "is biased if it does."
        )
        remedy = "Choose an earlier landmark, if S allows it."
        columns = [names.y, names.z]
        if found.p_value < FALSE_REFUSALS:
            notes.append(unfitted.plan.acceptance.refuse(LANDMARK_IMBALANCE, finding, remedy, columns))
        else:
            notes.append(LANDMARK(f"{finding} {remedy}", columns=columns))
    return notes


def _reaching(fit: Fit, propensity: Propensity, reaches: Array, learner: BaseEstimator) -> _Reaching:
    """Compare two arms, weighted by their known probability at entry, or else by the learner's."""
    at_entry = replace(fit.sample, weights=fit.sample.entry_weights)
    rows = np.flatnonzero(propensity.rows(at_entry))
    if propensity.known is None:
        rows = rows[:: 1 + len(rows) * at_entry.x.shape[1] // _MOST_VALUES]
    part = replace(at_entry, x=at_entry.storage.columns_in_memory[[]]).take(rows)
    probability = _propensity(at_entry, propensity, rows, learner)
    weights = []
    for in_arm, chances in ((part.z == 0, 1 - probability), (part.z > 0, probability)):
        floor = floor_of(part, fit.plan, chances, part.rows(), in_arm) if propensity.known is None else 0.0
        weights.append(in_arm / np.maximum(chances, floor))
    (control, of_control), (treated, of_treated) = (ratio(part, each * reaches[rows], each) for each in weights)
    # No outcome model is fitted yet, so a cluster that dominates an arm is taken to have no effect of its own.
    finder = UnitFinder(fit.layout, np.inf, lambda name: (0.0, part.cluster_counts()[name]), is_binary=True)
    units = finder.of_mean(part, None)
    error = units.standard_error(of_treated - of_control)
    # In a small arm everyone may reach it by chance, and its own variance is then 0.
    pooled = min(part.mean(reaches[rows]), 1.0)
    inverse_sizes = sum(part.weigh(each) @ part.weigh(each) / part.weigh(each).sum() ** 2 for each in weights)
    error = max(error, float(np.sqrt(pooled * (1 - pooled) * inverse_sizes)))
    if abs(treated - control) < _NEGLIGIBLE:
        return _Reaching(control, treated, error, 1.0)
    return _Reaching(control, treated, error, float(2 * stats.t.sf(abs(treated - control) / error, units.df)))


def _propensity(at_entry: Sample, propensity: Propensity, rows: Array, learner: BaseEstimator) -> Array:
    """Return some rows' probability of treatment at entry."""
    if propensity.known is not None:
        return np.broadcast_to(propensity.known_value(at_entry), len(at_entry))[rows]
    if not at_entry.x.shape[1]:
        return np.full(len(rows), 0.5)
    x = at_entry.x.take(rows)
    if encoded_width(x.head(10_000)) > len(rows) / 4:
        # With very many columns a plain logistic regression would separate the arms.
        learner = AutoClassifier()
    learner.fit(x, (at_entry.z[rows] > 0).astype(int), np.asarray(at_entry.weights)[rows])
    return learner.predict_proba(x)[:, 1]
