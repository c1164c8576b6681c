"""Adjust for the covariates that the screen of a wide table dropped, if together they matter.

An effect's bias is the product of two errors, that of the outcome model and that of the weights. A ridge regression
that predicts best shrinks every weak confounder in both. So for an outcome the ridge is weak and its shrinkage is
undone, which leaves noise in place of bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.correction import MainColumns, WorkingResiduals, corrected_link, projection
from doubleml_pce.learners.auto.dropped import Block, SideBySide, Standardised, blocks_of
from doubleml_pce.learners.auto.spread import CLEAR, cells_differ, cluster_sums, spread_statistic
from doubleml_pce.learners.base import Predictor, Problem, blocks

#: If both the rows and the columns are more than this, the regression uses so many of the rows. More would make it
#: less noisy, at a time that grows with the cube of their number.
MOST_DIRECTIONS = 6_000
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
class DensePredictor(Stored):
    """A fitted model plus a linear function of many covariates, which may be stronger in some cells."""

    start: Predictor
    dropped: Block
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


class _Regressors(NamedTuple):
    """Columns of the ridge regression in the training rows, less their projection on the main columns."""

    block: Block
    columns: Array
    #: The coefficients of that projection, by (main column, column).
    explained: Array


def correct_for_dropped(
    problem: Problem, start: Predictor, dropped: Standardised, kept: Array, is_outcome: bool
) -> Predictor:
    """Return the fitted model with a ridge regression on the dropped columns added, or as it is if they do not matter.

    ``kept`` lists the numeric covariates that the model has seen.
    """
    working = WorkingResiduals.of(problem, start)
    main = MainColumns.of(problem.x, np.r_[np.arange(problem.contrasts), kept].astype(int))
    design = main(problem.x)
    to_coefficients = projection(design, working.weights)
    residuals = working.residuals - design @ (to_coefficients @ working.residuals)
    scores = working.weights * residuals
    relevant = _relevant(problem, dropped, design, to_coefficients, scores, is_outcome)
    if relevant is None:
        return start
    block, columns, explained = relevant

    rows = _affordable_rows(*columns.shape)
    ridge = _Ridge(columns[rows], residuals[rows], working.weights[rows])
    penalty = ridge.likeliest_penalty(problem.binary) * _design_effect(columns, scores, problem.groups)
    if not is_outcome:
        slopes = ridge.slopes(penalty)
        return DensePredictor(start, block, slopes, main, explained @ slopes, np.ones(1), as_probability=False)

    penalty = min(penalty / 4, _OUTCOME_PENALTY * ridge.mean_squared_norm)
    slopes = ridge.slopes(penalty)
    index = columns @ slopes
    index[rows] = ridge.left_out(index[rows], penalty)
    differences = _cell_differences(index, residuals, working.weights, design[:, 1 : 1 + problem.contrasts])
    taken_by_start = min(_TAKEN_BY_START, _FREEDOM_PER_COVARIATE * len(kept) / len(problem.y))
    factor = 1 / max(ridge.part_learned(penalty) * (1 - taken_by_start), 1 / _LARGEST_FACTOR)
    if problem.binary:
        factor *= _factor_for_clipping(working.means, factor * index)
    # The fitted model has shrunk its own slopes too, and that is undone with the rest.
    main_slopes = explained @ slopes - to_coefficients @ working.residuals / factor
    return DensePredictor(start, block, slopes, main, main_slopes, factor * np.r_[1, differences], problem.binary)


def _relevant(
    problem: Problem, dropped: Standardised, design: Array, to_coefficients: Array, scores: Array, is_outcome: bool
) -> _Regressors | None:
    """Return those kinds of column that predict the scores or, in a model of the outcome, a row's cell."""
    found = []
    for block, columns in blocks_of(dropped, problem.x):
        is_confounded = is_outcome and _cells_differ(problem, design, columns)
        explained = to_coefficients.astype(np.float32) @ columns
        columns -= (explained.T @ design.T.astype(np.float32)).T
        if is_confounded or spread_statistic(columns, scores, problem.groups) >= CLEAR:
            found.append(_Regressors(block, columns, explained))
    if not found:
        return None
    kinds, all_columns, all_explained = zip(*found, strict=True)
    return _Regressors(SideBySide(kinds), np.hstack(all_columns), np.hstack(all_explained))


def _affordable_rows(n_rows: int, n_columns: int) -> Array | slice:
    """Return all rows or, if the regression would take too long, an even selection."""
    if min(n_rows, n_columns) <= MOST_DIRECTIONS:
        return slice(None)
    return np.arange(MOST_DIRECTIONS) * n_rows // MOST_DIRECTIONS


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
        # The fast driver of SciPy 1.13.0 fails on a single column.
        values, vectors = eigh(gram, driver="evd" if len(gram) > 1 else "ev")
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
