"""Learn where to trim a shared cell, from the fit's own predictions and without a quantile learner."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.scores.trimming import SharedCell

#: Gives the threshold of any rows.
Rule = Callable[[Array], Array]

#: How much of the variation in the movers' fitted part each candidate believes.
_BELIEFS = (0.0, 0.5, 1.0)
#: The candidates are compared on at most so many training rows.
_MOST_ROWS = 20_000
#: With more distinct outcomes, moving a threshold to the nearest does not decide between candidates.
_DISCRETE = 200


@dataclass(frozen=True, eq=False)
class _Quantiles:
    """The weighted distribution of some values."""

    values: Array
    cumulative: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "_Quantiles":
        order = np.argsort(values)
        return cls(values[order], np.cumsum(weights[order]) / weights.sum())

    def __call__(self, levels: Array | float) -> Array:
        return self.values[np.searchsorted(self.cumulative[:-1], levels - 1e-12)]


def _constant(threshold: float) -> Rule:
    return lambda rows: np.full(len(rows), threshold)


def _nearest(seen: Array, values: Array) -> Array:
    """Move each value to the nearest of the sorted outcomes that were seen."""
    return seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, values)]


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The rules for the upper bound in one cell."""

    sample: Sample
    cell: SharedCell
    #: If the outcome is binary, the lower of its two values.
    floor: float | None
    #: The fitted mean absolute residual, or None if only a constant threshold is wanted or the outcome is binary.
    spread: Array | None
    sharpen: bool

    def learn(self, training: Array) -> Rule:
        """Return the candidate that clearly beats the constant threshold on the training rows, or else that."""
        cell = self.cell
        mass = self.sample.weigh(np.ones(len(self.sample)))
        training = training[mass[training] > 0]
        inside = training[cell.weights[training] > 0]
        if not len(inside):
            return _constant(self.floor or 0.0)
        movers = mass[training] @ cell.movers[training]
        everyone = mass[training] @ cell.everyone[training]
        overall_part = float(np.clip(movers / max(everyone, 1e-300), 0, 1))
        weights = mass[inside] * cell.weights[inside]
        outcomes = _Quantiles.of(cell.y[inside], weights)
        constant = float(outcomes(1 - overall_part))
        if not self.sharpen:
            return _constant(constant)

        seen = np.unique(outcomes.values)
        candidates = list(self._candidates(inside, weights, outcomes, overall_part))
        compared_rows = training[:: 1 + len(training) // _MOST_ROWS]
        best = self._choose(candidates, constant, seen, compared_rows, mass)
        if best is None:
            return _constant(constant)
        return lambda rows: _nearest(seen, best(rows))

    def _candidates(self, inside: Array, weights: Array, outcomes: _Quantiles, overall_part: float) -> Iterator[Rule]:
        """Yield rules that trust the fitted part of the movers, the fitted mean and the fitted spread more or less."""
        cell = self.cell

        def part(belief: float, rows: Array) -> Array | float:
            believed = overall_part + belief * (cell.part[rows] - overall_part) if belief else overall_part
            return np.clip(believed, min(overall_part, 0.01), max(overall_part, 0.99))

        def binary(floor: float, belief: float, rows: Array) -> Array:
            return floor + (cell.mu[rows] - floor > part(belief, rows))

        def quantile(centre: Array, scale: Array, errors: _Quantiles, belief: float, rows: Array) -> Array:
            return centre[rows] + scale[rows] * errors(1 - part(belief, rows))

        if self.floor is not None:
            for belief in _BELIEFS:
                yield partial(binary, self.floor, belief)
            return
        ones = np.ones(len(cell.y))
        # Without the fitted mean, a belief of 0 would give the constant threshold again.
        for belief in _BELIEFS[1:]:
            yield partial(quantile, np.zeros(len(cell.y)), ones, outcomes, belief)
        scales = [ones] if self.spread is None else [ones, self.spread]
        for scale in scales:
            errors = _Quantiles.of((cell.y[inside] - cell.mu[inside]) / scale[inside], weights)
            for belief in _BELIEFS:
                yield partial(quantile, cell.mu, scale, errors, belief)

    def _choose(self, candidates: list[Rule], constant: float, seen: Array, rows: Array, mass: Array) -> Rule | None:
        """Return the rule that lowers the bound most, after a penalty of one standard error; None for the constant."""
        # In this order the levels are looked up in sequence, which is several times faster.
        rows = rows[np.argsort(self.cell.part[rows])]
        cell = self.cell.take(rows)
        weights = mass[rows] / mass[rows].sum()
        clusterings = [codes[rows] for codes in self.sample.clusters.values()]
        with_constant = cell.most(constant)
        losses = [0.0]
        for rule in candidates:
            thresholds = rule(rows) if len(seen) > _DISCRETE else _nearest(seen, rule(rows))
            change = cell.most(thresholds) - with_constant
            errors = weights * (change - weights @ change)
            if clusterings:
                errors = np.concatenate([np.bincount(codes, errors) for codes in clusterings])
            losses.append(weights @ change + np.linalg.norm(errors))
        return [None, *candidates][int(np.argmin(losses))]
