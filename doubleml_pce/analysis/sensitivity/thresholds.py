"""Learn where to trim a shared cell, from the fit's own predictions and without a quantile learner."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from doubleml_pce._types import Array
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


def _nearest(seen: Array, values: Array) -> Array:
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
        cell, mass = self.cell, self.sample.weigh(np.ones(len(self.sample)))
        training = training[mass[training] > 0]
        inside = training[cell.weights[training] > 0]
        if not len(inside):
            return lambda rows: np.full(len(rows), self.floor or 0.0)
        movers, everyone = (mass[training] @ values[training] for values in (cell.movers, cell.everyone))
        pooled = float(np.clip(movers / max(everyone, 1e-300), 0, 1))
        weights = mass[inside] * cell.weights[inside]
        outcomes = _Quantiles.of(cell.y[inside], weights)
        constant, seen = float(outcomes(1 - pooled)), np.unique(outcomes.values)
        best = None
        if self.sharpen:
            candidates = list(self._candidates(inside, weights, outcomes, pooled))
            best = self._choose(candidates, constant, seen, training[:: 1 + len(training) // _MOST_ROWS], mass)
        return lambda rows: np.full(len(rows), constant) if best is None else _nearest(seen, best(rows))

    def _candidates(self, inside: Array, weights: Array, outcomes: _Quantiles, pooled: float) -> Iterator[Rule]:
        cell = self.cell

        def part(belief: float, rows: Array) -> Array | float:
            believed = pooled + belief * (cell.part[rows] - pooled) if belief else pooled
            return np.clip(believed, min(pooled, 0.01), max(pooled, 0.99))

        if (floor := self.floor) is not None:
            yield from (
                partial(lambda belief, rows: floor + (cell.mu[rows] - floor > part(belief, rows)), belief)
                for belief in _BELIEFS
            )
            return

        def quantile(centre: Array, scale: Array, errors: _Quantiles, belief: float, rows: Array) -> Array:
            return centre[rows] + scale[rows] * errors(1 - part(belief, rows))

        ones = np.ones(len(cell.y))
        yield from (partial(quantile, 0 * ones, ones, outcomes, belief) for belief in _BELIEFS[1:])
        for scale in [ones] + ([] if self.spread is None else [self.spread]):
            errors = _Quantiles.of((cell.y[inside] - cell.mu[inside]) / scale[inside], weights)
            yield from (partial(quantile, cell.mu, scale, errors, belief) for belief in _BELIEFS)

    def _choose(self, candidates: list[Rule], constant: float, seen: Array, rows: Array, mass: Array) -> Rule | None:
        # In this order the levels are looked up in sequence, which is several times faster.
        rows = rows[np.argsort(self.cell.part[rows])]
        cell, share = self.cell.take(rows), mass[rows] / mass[rows].sum()
        clusters, start, losses = [codes[rows] for codes in self.sample.clusters.values()], cell.most(constant), [0.0]
        for rule in candidates:
            change = cell.most(rule(rows) if len(seen) > _DISCRETE else _nearest(seen, rule(rows))) - start
            errors = share * (change - share @ change)
            sums = np.concatenate([np.bincount(codes, errors) for codes in clusters] or [errors])
            losses.append(share @ change + np.linalg.norm(sums))
        return [None, *candidates][int(np.argmin(losses))]
