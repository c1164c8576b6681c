"""How undersmoothing moves a nuisance's predictions, and what it leaves for later fits of the same rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.correction import moved_probability
from doubleml_pce.learners.kernels.search import Structure

#: Keeps the log odds of a probability of 0 or 1 finite.
_EDGE = 1e-6


class Move(Stored):
    """Applies a shift to predictions. All of a row's predictions, such as one for each bin of time, move alike."""

    def link(self, predictions: Array) -> Array:
        """Return each row's mean prediction on the scale of the shifts."""
        raise NotImplementedError

    def exactly(self, predictions: Array, shift: Array) -> Array:
        """Return the predictions whose link is higher by the shift."""
        raise NotImplementedError

    def __call__(self, predictions: Array, shift: Array) -> Array:
        """Return the moved predictions."""
        return self.exactly(predictions, shift)


@dataclass(frozen=True)
class MeanMove(Move):
    """Moves a mean, in units of the noise and from a typical value."""

    centre: float
    noise: float

    def link(self, predictions: Array) -> Array:
        return (predictions.reshape(len(predictions), -1).mean(axis=1) - self.centre) / self.noise

    def exactly(self, predictions: Array, shift: Array) -> Array:
        return predictions + self.noise * _by_row(shift, predictions)


@dataclass(frozen=True)
class OddsMove(Move):
    """Moves the log odds of a probability, but takes it no further than some limits."""

    lowest: float
    highest: float

    def link(self, predictions: Array) -> Array:
        return _log_odds(predictions).reshape(len(predictions), -1).mean(axis=1)

    def exactly(self, predictions: Array, shift: Array) -> Array:
        moved = expit(_log_odds(predictions) + _by_row(shift, predictions))
        return np.clip(moved, np.minimum(predictions, self.lowest), np.maximum(predictions, self.highest))


@dataclass(frozen=True)
class RiskMove(OddsMove):
    """Moves the probability of an outcome to first order in the log odds, so that noise leaves its mean alone."""

    def __call__(self, predictions: Array, shift: Array) -> Array:
        return moved_probability(predictions, _by_row(shift, predictions))


@dataclass(frozen=True)
class Blend(Move):
    """Replaces a part of the predictions' link by the shift."""

    move: Move
    weight: float

    def __call__(self, predictions: Array, shift: Array) -> Array:
        return (
            self.move.exactly(predictions, shift - self.weight * self.move.link(predictions))
            if self.weight
            else predictions
        )


def _log_odds(probabilities: Array) -> Array:
    return logit(np.clip(probabilities, _EDGE, 1 - _EDGE))


def _by_row(shift: Array, predictions: Array) -> Array:
    return shift.reshape(len(shift), *[1] * (predictions.ndim - 1))


@dataclass(frozen=True, eq=False)
class Shifts(Stored):
    """A nuisance's corrections at the rows of the sample. They can be applied again without the covariates."""

    #: One column a repetition.
    values: Array
    moves: tuple[Move, ...]

    def __call__(self, predictions: Array) -> Array:
        """Return out-of-fold predictions, corrected."""
        corrected = predictions.copy(order="F")
        for rep, move in enumerate(self.moves):
            corrected[:, rep] = move(predictions[:, rep], self.values[:, rep])
        return corrected


@dataclass(frozen=True, eq=False)
class Groundwork(Stored):
    """What the undersmoothing of a fit found. An analysis that fits other outcome models builds on it."""

    structures: tuple[Structure, ...]
    #: The residuals and the fitted values of the models of the weights, one row a model.
    weight_scores: Array
    weight_links: Array
    #: A fit does not keep its hazards. With these shifts, fitting them again gives the same ones.
    hazard_shifts: dict[str, tuple[Shifts, ...]]

    @classmethod
    def none(cls, n_rows: int) -> "Groundwork":
        """Return the groundwork of a fit that was not undersmoothed."""
        return cls((), np.empty((0, n_rows)), np.empty((0, n_rows)), {})

    def then(self, shifts: dict[str, Shifts]) -> "Groundwork":
        """Return the groundwork after further shifts of some hazards."""
        further = {key: (*self.hazard_shifts.get(key, ()), of_key) for key, of_key in shifts.items()}
        return replace(self, hazard_shifts=self.hazard_shifts | further)

    def take(self, rows: Array) -> "Groundwork":
        """Return the groundwork for some of the rows, whose hazards would be others."""
        return Groundwork(self.structures, self.weight_scores[:, rows], self.weight_links[:, rows], {})

    def without(self, keys: set[str]) -> "Groundwork":
        """Return the groundwork without the shifts of some hazards."""
        return replace(self, hazard_shifts={key: each for key, each in self.hazard_shifts.items() if key not in keys})
