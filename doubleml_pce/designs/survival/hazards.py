"""The nuisances of censored times: discrete hazards, learned from one record for each row and bin of time."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array, Features
from doubleml_pce.crossfit.nuisances.base import FittedFold, Nuisance, Predict
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.survival.score import TimeGrid
from doubleml_pce.learners.adapters.sklearn_api import Stack, with_step
from doubleml_pce.learners.adapters.training_set import TrainingSet
from doubleml_pce.learners.estimators import GLMClassifier
from doubleml_pce.learners.glm.binned import BinnedGLM

#: A learner is trained on a seeded part of the rows if all of them would give more records than this.
MOST_LINES = 1_000_000
#: So many records are predicted at once, which bounds the memory.
_RECORDS_PER_BLOCK = 200_000


class Spans(NamedTuple):
    """For each row, the bins in which it is at risk, counted from 0."""

    start: Array
    #: The bin after the last one.
    stop: Array
    #: The target in the last bin. In all earlier bins it is 0.
    hit: Array


@dataclass(frozen=True, eq=False)
class Hazard(Nuisance):
    """A probability in each bin, for the rows of a cell that are at risk in it.

    Its predictions have a last axis for the bins. Each kind of hazard defines ``spans``.
    """

    grid: TimeGrid = field(kw_only=True)

    is_hazard = True
    why_not_external = (
        "with event_col it stands for a hazard in every bin of time, and survival() fits it again. Pass a classifier "
        "as its learner."
    )
    #: The number by which the learner knows the first bin.
    first_step: ClassVar[int] = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.grid),)

    @property
    def closed_form(self) -> bool:
        return self.learner is None

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z, self.s) & sample.seen

    def target(self, sample: Sample) -> Array:
        return np.minimum(sample.y, self.grid.horizon)

    def spans(self, sample: Sample, rows: Array) -> Spans:
        """Return the bins in which some rows are at risk."""
        raise NotImplementedError

    def follow(self, sample: Sample, rows: Array) -> tuple[Array, Array]:
        """Return in how many bins some rows are at risk of the event, and whether they have it in the last."""
        return self.grid.follow(sample.y[rows], np.asarray(sample.event)[rows])

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        start, stop, hit = self.spans(sample, rows)
        n_records = stop - start
        kept = n_records > 0
        if n_records.sum() > MOST_LINES:
            order = np.random.default_rng(seed).permutation(len(rows))
            beyond_limit = np.cumsum(n_records[order]) > MOST_LINES
            kept[order[beyond_limit]] = False
        if not isinstance(self.learner, BinnedGLM) or fitted_fold is None:
            return self._all_records(sample, rows[kept])
        # This learner takes a whole span as one record, which is much faster. The scorers of tuning do not.
        return TrainingSet(
            rows[kept], hit[kept], step=stop[kept] - 1 + self.first_step, since=start[kept] + self.first_step
        )

    def _all_records(self, sample: Sample, rows: Array) -> TrainingSet:
        """Return one record for each of the rows and each bin in which it is at risk."""
        start, stop, hit = self.spans(sample, rows)
        n_records = stop - start
        row = np.repeat(np.arange(len(rows)), n_records)
        # This runs up to -1 within each row.
        from_end = np.arange(len(row)) - np.cumsum(n_records)[row]
        bins = stop[row] + from_end
        return TrainingSet(rows[row], hit[row] & (from_end == -1), bins + self.first_step)

    def classes_for_splitting(self, sample: Sample) -> Array:
        return self.spans(sample, np.arange(len(sample))).hit

    def can_learn_from(self, sample: Sample, rows: Array) -> bool:
        return bool(self.spans(sample, rows).hit.any())

    def predicted(self, predict: Predict, model: BaseEstimator, x: Features) -> Array:
        steps = np.arange(len(self.grid)) + self.first_step
        if isinstance(model, BinnedGLM):
            return model.hazards(with_step(x, np.zeros(len(x))), steps)
        values = np.empty((len(x), len(steps)))
        rows_per_block = max(_RECORDS_PER_BLOCK // len(steps), 1)
        for start in range(0, len(x), rows_per_block):
            rows = np.arange(start, min(start + rows_per_block, len(x)))
            repeated = x.take(np.repeat(rows, len(steps)), axis=0)
            block = with_step(repeated, np.tile(steps, len(rows)))
            values[rows] = predict(model, block).reshape(len(rows), -1)
        return values

    def for_prediction(self) -> "Hazard":
        return replace(self, learner=None)

    def fallback(self, sample: Sample, training: Array) -> float:
        return 0.0

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        records = self._all_records(sample, np.flatnonzero(self.rows(sample)))
        bins = np.asarray(records.step) - self.first_step
        return records.rows, records.target, predictions[records.rows, :, bins]

    def without_model(self, sample: Sample, training: Array) -> Array:
        """Return each bin's weighted frequency among a fold's training rows, or 0 where nobody is at risk."""
        rows = training[self.rows(sample)[training]]
        start, stop, hit = self.spans(sample, rows)
        weights = sample.weigh(np.ones(len(sample)))[rows]
        n_bins = len(self.grid)
        net_leaving = np.bincount(stop, weights, n_bins + 1) - np.bincount(start, weights, n_bins + 1)
        # The sum runs from the end, so that the last few at risk are not a difference of large numbers.
        leaving_from_here_on = np.cumsum(net_leaving[::-1])[::-1]
        at_risk = leaving_from_here_on[1:]
        hits = np.bincount(stop, weights * hit, n_bins + 1)[1:]
        return np.divide(hits, np.maximum(at_risk, hits), out=np.zeros(n_bins), where=hits > 0)


@dataclass(frozen=True, eq=False)
class EventHazard(Hazard):
    """The probability of an event of any cause in each bin."""

    role = "ml_g"
    is_outcome = True
    is_shared = True

    def spans(self, sample: Sample, rows: Array) -> Spans:
        n_bins_at_risk, has_event = self.follow(sample, rows)
        return Spans(np.zeros_like(n_bins_at_risk), n_bins_at_risk, has_event)

    def subject(self, sample: Sample) -> str:
        return f"the hazard of {sample.names.event}"


@dataclass(frozen=True, eq=False)
class CensoringHazard(Hazard):
    """The probability of being censored after 0, 1, ... K - 1 of the K bins."""

    role = "ml_c"
    is_response = True
    is_shared = True
    may_be_constant = True
    first_step: ClassVar[int] = 0
    remedy_if_rare = "Choose a smaller horizon, or leave such people out of every arm."

    def target(self, sample: Sample) -> Array:
        return sample.y >= self.grid.horizon

    def spans(self, sample: Sample, rows: Array) -> Spans:
        n_bins_at_risk, has_event = self.follow(sample, rows)
        censored = ~has_event & (n_bins_at_risk < len(self.grid))
        # A censored row has one more record, in which it is lost.
        return Spans(np.zeros_like(n_bins_at_risk), n_bins_at_risk + censored, censored)

    def subject(self, sample: Sample) -> str:
        return "the hazard of censoring"

    def chance_of(self, sample: Sample) -> str:
        return "being followed to the horizon"


@dataclass(frozen=True, eq=False)
class CauseShare(Hazard):
    """The probability that an event in each bin is of one cause."""

    cause: int = field(kw_only=True)

    role = "ml_g"
    is_outcome = True
    may_be_constant = True

    @property
    def key(self) -> str:
        return cause_key(*self.levels)

    def spans(self, sample: Sample, rows: Array) -> Spans:
        n_bins_at_risk, has_event = self.follow(sample, rows)
        of_this_cause = has_event & (np.asarray(sample.event)[rows] == self.cause)
        # Only a row with an event has a record, in the bin of that event.
        return Spans(n_bins_at_risk - has_event, n_bins_at_risk, of_this_cause)

    def subject(self, sample: Sample) -> str:
        return f"{sample.names.event}={self.cause} among the events"


def cause_key(*cell: int) -> str:
    """Return the key of a cell's :class:`CauseShare`."""
    return f"{key_of('ml_g', *cell)} cause"


def for_bins(learner: BaseEstimator) -> BaseEstimator:
    """Replace ``"glm"`` by the variant that has an intercept for each bin."""
    if isinstance(learner, Stack):
        return Stack({name: for_bins(member) for name, member in learner.members.items()})
    if isinstance(learner, GLMClassifier):
        return BinnedGLM()
    return learner
