"""The nuisances of censored times: hazards on a grid, learned from one line for each row and bin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from doubleml_pce._types import Array, Cell
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.adapters.sklearn_api import Stack, with_step
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.keys import key_of
from doubleml_pce.learners._binned import BinnedGLM
from doubleml_pce.learners._estimators import GLMClassifier
from doubleml_pce.nuisance.base import Earlier, Nuisance

#: A learner is trained on a seeded part of the rows if all would give more lines than this.
MOST_LINES = 1_000_000
_BLOCK_LINES = 200_000


@dataclass(frozen=True, eq=False)
class Hazard(Nuisance):
    """The chance of an event in each bin, for those at risk in it. Its predictions have a last axis for the bins."""

    grid: Any = None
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

    def subject(self, sample: Sample) -> str:
        return f"the hazard of {sample.names.event}"

    def fallback(self, sample: Sample, training: Array) -> float:
        return 0.0

    def spans(self, sample: Sample, rows: Array) -> tuple[Array, Array, Array]:
        """Return some rows' first bin (from 0), the bin after their last, and the target in their last."""
        at_risk, ended = self._follow(sample, rows)
        return np.zeros_like(at_risk), at_risk, ended

    def _follow(self, sample: Sample, rows: Array) -> tuple[Array, Array]:
        return self.grid.follow(sample.y[rows], np.asarray(sample.event)[rows])

    def all_lines(self, sample: Sample, rows: Array) -> Lines:
        """Return one line for each of the rows and each bin in which it is at risk."""
        start, stop, hit = self.spans(sample, rows)
        row = np.repeat(np.arange(len(rows)), stop - start)
        step = np.arange(len(row)) - np.cumsum(stop - start)[row] + stop[row]
        return Lines(rows[row], hit[row] & (step == stop[row] - 1), step + self.first_step)

    def lines(self, sample: Sample, rows: Array, earlier: Earlier | None, seed: int) -> Lines:
        start, stop, hit = self.spans(sample, rows)
        kept = stop > start
        if (stop - start).sum() > MOST_LINES:
            order = np.random.default_rng(seed).permutation(len(rows))
            kept[order[np.cumsum((stop - start)[order]) > MOST_LINES]] = False
        if not isinstance(self.learner, BinnedGLM) or earlier is None:
            return self.all_lines(sample, rows[kept])
        since = start[kept] + self.first_step
        return Lines(rows[kept], hit[kept], stop[kept] - 1 + self.first_step, since)

    def predicted(self, predict: Callable[[Any, Any], Array], model: Any, x: Any) -> Array:
        steps = np.arange(len(self.grid)) + self.first_step
        if isinstance(model, BinnedGLM):
            return model.hazards(with_step(x, np.zeros(len(x))), steps)
        values, size = np.empty((len(x), len(steps))), max(_BLOCK_LINES // len(steps), 1)
        for start in range(0, len(x), size):
            rows = np.arange(start, min(start + size, len(x)))
            block = with_step(x.take(np.repeat(rows, len(steps)), axis=0), np.tile(steps, len(rows)))
            values[rows] = predict(model, block).reshape(len(rows), -1)
        return values

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        lines = self.all_lines(sample, np.flatnonzero(self.rows(sample)))
        return lines.rows, lines.target, predictions[lines.rows, :, np.asarray(lines.step) - self.first_step]

    def frequencies(self, sample: Sample, training: Array) -> Array:
        """Return each bin's weighted frequency among a fold's training rows, or 0 where nobody is at risk."""
        rows, size = training[self.rows(sample)[training]], len(self.grid) + 1
        (start, stop, hit), weights = self.spans(sample, rows), sample.weigh(np.ones(len(sample)))[rows]
        # Summed from the end, so that the last few at risk are not a difference of large numbers.
        at_risk = np.cumsum((np.bincount(stop, weights, size) - np.bincount(start, weights, size))[::-1])[-2::-1]
        hits = np.bincount(stop, weights * hit, size)[1:]
        return np.divide(hits, np.maximum(at_risk, hits), out=np.zeros(size - 1), where=hits > 0)


@dataclass(frozen=True, eq=False)
class CensoringHazard(Hazard):
    """The chance of being lost after 0, 1, ... K - 1 bins."""

    first_step: ClassVar[int] = 0
    may_be_constant: ClassVar[bool] = True

    def target(self, sample: Sample) -> Array:
        return sample.y >= self.grid.horizon

    def subject(self, sample: Sample) -> str:
        return "the hazard of censoring"

    def spans(self, sample: Sample, rows: Array) -> tuple[Array, Array, Array]:
        at_risk, ended = self._follow(sample, rows)
        lost = ~ended & (at_risk < len(self.grid))
        return np.zeros_like(at_risk), at_risk + lost, lost


@dataclass(frozen=True, eq=False)
class CauseShare(Hazard):
    """The chance that an event in each bin is of one cause."""

    cause: int = 1
    may_be_constant: ClassVar[bool] = True

    @property
    def key(self) -> str:
        return f"{key_of(self.role, *self.levels)} cause"

    def subject(self, sample: Sample) -> str:
        return f"{sample.names.event}={self.cause} among the events"

    def spans(self, sample: Sample, rows: Array) -> tuple[Array, Array, Array]:
        at_risk, ended = self._follow(sample, rows)
        return at_risk - ended, at_risk, ended & (np.asarray(sample.event)[rows] == self.cause)


def hazards(cell: Cell, grid: Any, event_learner: Any, censoring_learner: Any) -> tuple[Hazard, CensoringHazard]:
    """Return a cell's two entries."""
    event, censoring = (_for_bins(learner) for learner in (event_learner, censoring_learner))
    return Hazard("ml_g", *cell, event, grid=grid), CensoringHazard("ml_c", *cell, censoring, grid=grid)


def _for_bins(learner: Any) -> Any:
    if isinstance(learner, Stack):
        return Stack({name: _for_bins(member) for name, member in learner.members.items()})
    return BinnedGLM() if isinstance(learner, GLMClassifier) else learner
