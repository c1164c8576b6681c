"""Find a sum of steps in single covariates, of which a target may be any function.

A score that gives points for several readings, and is then compared with a bar, is such a function. Its interactions
are spread over too many covariates for a search among small sets. But each covariate's own effect shows its points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.learners.kernels.bases import FunctionBasis
from doubleml_pce.learners.kernels.encoding import Encoding, Table
from doubleml_pce.learners.kernels.ridge import Signal
from doubleml_pce.learners.kernels.screen import evidence_for

#: A step may lie at any of so many quantiles. It must add this much to the log likelihood.
_POSITIONS = 100
_PRICE_OF_STEP = 6.0
_MOST_STEPS = 30
#: A tally is judged by the means in so many of its bins.
_BINS = 10
#: A function of the tally is a broken line with so many knots, evenly spaced between these quantiles.
_KNOTS = 14
_RANGE = (0.005, 0.995)
#: Each covariate's points are multiplied by this, so that their coefficient is hardly penalised.
_SCALE_OF_POINTS = 3.0


@dataclass(frozen=True, eq=False)
class TallyBasis(FunctionBasis):
    """A broken line in a sum of points, and the points of each encoded column by themselves."""

    encoding: Encoding
    #: For each step, its column and the threshold above which it counts.
    columns: Array
    thresholds: Array
    #: What each step adds to the points of each column that has any, by (step, column).
    heights: Array
    knots: Array

    def __call__(self, x: Table) -> Array:
        points = (x[self.encoding][:, self.columns] > self.thresholds) @ self.heights
        tally = points.sum(axis=1)
        hats = [np.interp(tally, self.knots, height) for height in np.eye(len(self.knots))]
        return np.column_stack([*hats, _SCALE_OF_POINTS * points]).astype(np.float32)


class Tally(NamedTuple):
    """A basis, and the log likelihood ratio for interactions along it."""

    basis: TallyBasis
    evidence: float


class TallySearch:
    """Finds a tally in any part of some encoded rows."""

    def __init__(self, encoding: Encoding, values: Array) -> None:
        self.encoding = encoding
        by_column = values[:, : len(encoding.columns)].T
        self.thresholds = np.quantile(by_column, np.arange(1, _POSITIONS) / _POSITIONS, axis=1, method="lower").T
        self.bins = np.array(list(map(np.searchsorted, self.thresholds, by_column)))

    def find(self, rows: Array, signal: Signal, interactions: Array) -> Tally | None:
        """Return the tally of a signal, or None if it steps in fewer than two columns.

        ``interactions`` holds what is left of the signal beside each column's own curve, as standardised scores.
        """
        bins = self.bins[:, rows]
        columns, positions, heights = _fitted_steps(bins, signal.take(rows))
        owners = np.unique(columns)
        if len(owners) < 2:
            return None
        by_owner = heights[:, None] * (columns[:, None] == owners)
        points = (positions < bins[columns].T) @ by_owner
        kept, evidence = _interacting(points, interactions[rows])
        ends = np.quantile(points[:, kept].sum(axis=1), _RANGE)
        knots = np.unique(np.linspace(ends[0], ends[1], _KNOTS))
        thresholds = self.thresholds[columns, positions]
        return Tally(TallyBasis(self.encoding, columns, thresholds, by_owner[:, kept], knots), evidence)


def _fitted_steps(bins: Array, signal: Signal) -> tuple[Array, Array, Array]:
    """Add the best step until none is worth its price. Return their columns, positions and heights."""
    n_columns, n_rows = bins.shape
    score, information = signal
    places = (bins + _POSITIONS * np.arange(n_columns)[:, None]).ravel()

    def sums_above(values: Array) -> Array:
        by_bin = np.bincount(places, np.tile(values, n_columns), n_columns * _POSITIONS).reshape(n_columns, -1)
        return values.sum() - by_bin.cumsum(axis=1)[:, :-1]

    # Each step is judged by what it has of its own, beside an intercept and the steps that were taken.
    own_scores = sums_above(score)
    own_information = sums_above(information)
    design = [np.ones(n_rows)]
    orthonormal = np.empty((0, n_rows))
    columns: list[int] = []
    positions: list[int] = []
    for _ in range(_MOST_STEPS):
        newest = design[-1] - (orthonormal @ (information * design[-1])) @ orthonormal
        newest /= np.sqrt(information @ newest**2)
        orthonormal = np.vstack([orthonormal, newest])
        overlaps = sums_above(information * newest)
        own_scores -= overlaps * (score @ newest)
        own_information -= overlaps**2
        gains = own_scores**2 / np.maximum(own_information, 2 * information.max()) / 2
        column, position = np.unravel_index(gains.argmax(), gains.shape)
        if gains[column, position] < _PRICE_OF_STEP:
            break
        columns.append(int(column))
        positions.append(int(position))
        design.append((bins[column] > position).astype(float))
    steps = np.array(design)
    heights = np.linalg.solve((steps * information) @ steps.T, steps @ score)[1:]
    return np.array(columns, dtype=int), np.array(positions, dtype=int), heights


def _interacting(points: Array, interactions: Array) -> tuple[list[int], float]:
    """Drop the columns that only add their own effect. Return the others, and the evidence along their sum."""

    def evidence_of(columns: list[int]) -> float:
        tally = points[:, columns].sum(axis=1)
        cuts = np.quantile(tally, np.arange(1, _BINS) / _BINS, method="lower")
        # Tied values get a bin of their own, whichever way the target is coded.
        cells = np.searchsorted(cuts, tally, "left") + np.searchsorted(cuts, tally, "right")
        return evidence_for(cells, interactions)

    kept = list(range(points.shape[1]))
    evidence = evidence_of(kept)
    while len(kept) > 2:
        fewer = max(([column for column in kept if column != dropped] for dropped in kept), key=evidence_of)
        if evidence_of(fewer) <= evidence:
            break
        kept = fewer
        evidence = evidence_of(kept)
    return kept, evidence
