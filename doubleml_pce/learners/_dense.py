"""Adjust for the covariates that the screen of a wide table dropped, if together they matter.

An effect's bias is the product of two errors, that of the outcome model and that of the weights. A ridge regression
that predicts best shrinks every weak confounder in both. So for an outcome the ridge is weak and its shrinkage is
undone, which leaves noise in place of bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.learners._base import Predictor, Problem, blocks
from doubleml_pce.learners._correction import MainColumns, WorkingResiduals, corrected_link, projection
from doubleml_pce.learners._spread import CLEAR, cells_differ, cluster_sums, spread_statistic

#: The regression is left out if both the rows and the columns are more than this. Its time grows with the cube of
#: the smaller number. Beyond the limit, only the check for leftover confounding guards against weak confounders.
MOST_DIRECTIONS = 6_000
#: A standardised covariate is clipped here, unless it has only two values. That loses a little of a true slope in
#: the tails, and keeps an outlier from ruining its row's prediction.
_REACH = 4.0
#: The penalty of an outcome's ridge is at most this times the number of columns. Less leaves less shrinkage to undo,
#: and more noise.
_OUTCOME_PENALTY = 0.25
#: Undoing the shrinkage multiplies the coefficients by at most this. More would remove more bias where the columns
#: far outnumber the rows, and multiply the noise.
_LARGEST_FACTOR = 4.0
#: Each degree of freedom of the fitted model takes up its share of the dropped columns' effect by chance. It spends
#: about so many for each covariate, and at most this part of the rows.
_FREEDOM_PER_COVARIATE = 2.4
_TAKEN_BY_START = 0.03
#: The prior standard deviation of a cell's relative difference in the strength of the dense part. More lets the cells
#: differ as they may, and borrows less between them.
_CELL_DIFFERENCE = 0.3


@dataclass(frozen=True, eq=False)
class Standardised(Stored):
    """Many numeric columns on one scale, in single precision, with 0 for a missing value."""

    columns: Array
    centre: Array
    scale: Array
    reach: Array

    @classmethod
    def of(cls, x: Array, columns: Array) -> "Standardised":
        """Standardise as the given rows call for."""
        centre = np.empty(len(columns))
        scale = np.empty(len(columns))
        reach = np.empty(len(columns))
        for some in _column_blocks(len(columns)):
            block = x.T[columns[some]]
            missing = np.isnan(block)
            block[missing] = 0
            is_dummy = ((block == 0) | (block == 1)).all(axis=1)
            centre[some] = block.sum(axis=1) / np.maximum(len(x) - missing.sum(axis=1), 1)
            block -= centre[some, None]
            block[missing] = 0
            spread = np.sqrt(np.einsum("cr,cr->c", block, block) / len(x))
            scale[some] = np.where(spread > 0, spread, np.inf)
            reach[some] = np.where(is_dummy, np.inf, _REACH)
        return cls(columns, centre, scale, reach)

    def without(self, columns: Array) -> "Standardised":
        """Return the map for the other columns."""
        others = ~np.isin(self.columns, columns)
        return Standardised(self.columns[others], self.centre[others], self.scale[others], self.reach[others])

    def __call__(self, x: Array) -> Array:
        """Return the standardised columns."""
        values = np.empty((len(self.columns), len(x)), dtype=np.float32)
        for some in _column_blocks(len(self.columns)):
            block = x.T[self.columns[some]]
            block -= self.centre[some, None]
            block /= self.scale[some, None]
            block[np.isnan(block)] = 0
            np.clip(block, -self.reach[some, None], self.reach[some, None], out=values[some], casting="same_kind")
        return values.T


def _column_blocks(count: int) -> list[slice]:
    """Cut columns into blocks that stay in the processor's cache."""
    return [slice(start, start + 32) for start in range(0, count, 32)]


@dataclass(frozen=True, eq=False)
class DensePredictor(Stored):
    """A fitted model plus a linear function of many covariates, which may be stronger in some cells."""

    start: Predictor
    dropped: Standardised
    slopes: Array
    main: MainColumns
    #: The projection of the linear function on the main columns, which the fitted model already holds.
    main_slopes: Array
    #: The function's strength, as an intercept and a slope in each contrast between cells.
    strength: Array
    as_probability: bool

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        correction = np.concatenate([self._correction(x[rows]) for rows in blocks(len(x))])
        return corrected_link(self.start(x), correction, self.as_probability)

    def _correction(self, x: Array) -> Array:
        main = self.main(x)
        index = self.dropped(x) @ self.slopes - main @ self.main_slopes
        return index * (main[:, : len(self.strength)] @ self.strength)


def correct_for_dropped(
    problem: Problem, start: Predictor, dropped: Standardised, kept: Array, is_outcome: bool
) -> Predictor:
    """Return the fitted model with a ridge regression on the dropped columns added, or as it is if they do not matter.

    ``kept`` lists the numeric covariates that the model has seen.
    """
    if min(len(problem.y), len(dropped.columns)) > MOST_DIRECTIONS:
        return start
    working = WorkingResiduals.of(problem, start)
    main = MainColumns.of(problem.x, np.r_[np.arange(problem.contrasts), kept].astype(int))
    design = main(problem.x)
    columns = dropped(problem.x)
    confounded = is_outcome and _cells_differ(problem, design, columns)

    to_coefficients = projection(design, working.weights)
    explained = to_coefficients.astype(np.float32) @ columns
    columns -= (explained.T @ design.T.astype(np.float32)).T
    residuals = working.residuals - design @ (to_coefficients @ working.residuals)
    scores = working.weights * residuals
    if not confounded and spread_statistic(columns, scores, problem.groups) < CLEAR:
        return start

    ridge = _Ridge(columns, residuals, working.weights)
    penalty = ridge.likeliest_penalty(problem.binary) * _design_effect(columns, scores, problem.groups)
    if not is_outcome:
        slopes = ridge.slopes(penalty)
        return DensePredictor(start, dropped, slopes, main, explained @ slopes, np.ones(1), as_probability=False)

    penalty = min(penalty / 4, _OUTCOME_PENALTY * ridge.mean_squared_norm)
    slopes = ridge.slopes(penalty)
    index = ridge.left_out(columns @ slopes, penalty)
    differences = _cell_differences(index, residuals, working.weights, design[:, 1 : 1 + problem.contrasts])
    taken_by_start = min(_TAKEN_BY_START, _FREEDOM_PER_COVARIATE * len(kept) / len(problem.y))
    factor = 1 / max(ridge.part_learned(penalty) * (1 - taken_by_start), 1 / _LARGEST_FACTOR)
    if problem.binary:
        factor *= _factor_for_clipping(working.means, factor * index)
    # The fitted model has shrunk its own slopes too, and that is undone with the rest.
    main_slopes = explained @ slopes - to_coefficients @ working.residuals / factor
    return DensePredictor(start, dropped, slopes, main, main_slopes, factor * np.r_[1, differences], problem.binary)


def _factor_for_clipping(probabilities: Array, correction: Array) -> float:
    """Return what makes up for the corrections of a probability that are cut short at 0 or 1."""
    factor = 1.0
    for _ in range(5):
        moved = probabilities + probabilities * (1 - probabilities) * factor * correction
        factor = 1 / max(np.mean((moved > 0.03) & (moved < 0.97)), 0.4)
    return factor


def _cells_differ(problem: Problem, design: Array, columns: Array) -> bool:
    """Say whether the columns predict a row's cell, beyond what the other covariates in the design do."""
    contrasts = design[:, 1 : 1 + problem.contrasts]
    covariates = np.delete(design, np.s_[1 : 1 + problem.contrasts], axis=1)
    to_coefficients = projection(covariates, problem.weights)
    unexplained = contrasts - covariates @ (to_coefficients @ contrasts)
    return cells_differ(columns, unexplained, problem.weights, problem.groups)


def _design_effect(columns: Array, scores: Array, groups: Array | None) -> float:
    """Return how many times less the rows say about a typical column than independent ones would."""
    if groups is None:
        return 1.0
    by_row = columns * scores[:, None].astype(np.float32)
    return max(float(np.linalg.norm(cluster_sums(by_row, groups)) / np.linalg.norm(by_row)) ** 2, 1.0)


def _cell_differences(index: Array, residuals: Array, weights: Array, contrasts: Array) -> Array:
    """Return how much steeper the residuals rise with an index along each contrast, shrunk towards no difference."""
    design = np.column_stack([index, contrasts * index[:, None]])
    noise = np.average(residuals**2, weights=weights) * weights.mean()
    weighted = design.T * weights
    precision = weighted @ design + noise / _CELL_DIFFERENCE**2 * np.eye(design.shape[1])
    common, *differences = np.linalg.solve(precision, weighted @ residuals)
    # Noise in the index flattens all slopes alike.
    return np.array(differences) / np.clip(common, 0.5, 1)


class _Ridge:
    """A weighted ridge regression, solved for every penalty at once through the smaller of its two Gram matrices."""

    def __init__(self, columns: Array, target: Array, weights: Array) -> None:
        root = np.sqrt(weights)
        self.rows = len(target)
        self.target = target
        self.squares = float(weights @ target**2)
        self.scaled = columns * root[:, None].astype(np.float32)
        self.is_wide = columns.shape[1] > self.rows
        gram = self.scaled @ self.scaled.T if self.is_wide else self.scaled.T @ self.scaled
        self.mean_squared_norm = float(np.trace(gram)) / self.rows
        values, vectors = eigh(gram, driver="evd")
        nonzero = values > 1e-5 * values[-1]
        self.values = values[nonzero].astype(float)
        self.vectors = vectors[:, nonzero]
        scaled_target = (root * target).astype(np.float32)
        #: The target's coordinate along each left singular vector.
        self.coordinates = (
            scaled_target @ self.vectors
            if self.is_wide
            else scaled_target @ self.scaled @ self.vectors / np.sqrt(self.values)
        )

    def likeliest_penalty(self, unit_noise: bool) -> float:
        """Return the penalty of greatest marginal likelihood. For a binary target the variance of the noise is 1."""
        penalties = self.mean_squared_norm * np.logspace(-2, 3, 41)
        ratios = self.values / penalties[:, None]
        unexplained = np.maximum(self.squares - (ratios / (1 + ratios)) @ self.coordinates**2, 1e-12 * self.squares)
        misfit = unexplained if unit_noise else self.rows * np.log(unexplained)
        return float(penalties[np.argmin(misfit + np.log1p(ratios).sum(axis=1))])

    def slopes(self, penalty: float) -> Array:
        """Return the coefficients."""
        shrunk = self.coordinates / (self.values + penalty)
        if self.is_wide:
            return (self.vectors @ shrunk).astype(np.float32) @ self.scaled
        return (self.vectors @ (shrunk * np.sqrt(self.values))).astype(np.float32)

    def _leverage(self, penalty: float) -> float:
        return float((self.values / (self.values + penalty)).sum()) / self.rows

    def left_out(self, fitted: Array, penalty: float) -> Array:
        """Return about what each row's prediction would be had the row been left out."""
        leverage = self._leverage(penalty)
        return (fitted - leverage * self.target) / (1 - leverage)

    def part_learned(self, penalty: float) -> float:
        """Return the part of a typical true effect that predictions for new rows hold.

        What they miss is the posterior variance at a new row, which generalised cross-validation estimates.
        """
        leverage = self._leverage(penalty)
        return 1 - penalty * leverage / (1 - leverage) / self.mean_squared_norm
