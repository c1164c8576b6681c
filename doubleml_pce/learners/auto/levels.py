"""Adjust for every level of a factor that has too many for one column each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.correction import MainColumns, WorkingResiduals, corrected_link, projection
from doubleml_pce.learners.auto.spread import CLEAR, cluster_sums, level_undersmoothing
from doubleml_pce.learners.base import Predictor, Problem

#: The largest factor gets its intercepts here if it has more levels than this. With fewer, each level is a column
#: of the search, which lets it interact and takes a time that grows with the cube of their number.
MOST_LEVELS = 100
#: So many of its levels, the most common, are also shown to the search for terms, where they may interact. More
#: would slow the search.
_COMMON_LEVELS = 20
#: Where the levels matter, an outcome's intercepts are penalised like this many rows. More would predict better,
#: and leave a part of each level's confounding in every model.
_OUTCOME_PENALTY = 0.03
#: The slopes of at most so many numeric columns are adjusted for the levels, which bounds the time.
_MOST_MAIN_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class RareLevelsMerged(Stored):
    """Recodes a factor so that all but its most common levels are one."""

    column: int
    #: The new code of each level, and last that of a missing or unseen one.
    new_codes: Array

    def codes(self, x: Array) -> Array:
        """Return each row's level."""
        count = len(self.new_codes) - 1
        return np.where(x[:, self.column] < count, x[:, self.column], count).astype(int)

    def __call__(self, x: Array) -> Array:
        """Return a copy of the covariates with the factor recoded."""
        merged = x.copy(order="F")
        merged[:, self.column] = self.new_codes[self.codes(x)]
        return merged


@dataclass(frozen=True, eq=False)
class LevelPredictor(Stored):
    """A model that was fitted with the rare levels merged, plus an intercept for each level."""

    merge: RareLevelsMerged
    start: Predictor
    intercepts: Array
    main: MainColumns
    #: How the slopes of the fitted model change once the levels are adjusted for.
    main_slopes: Array
    as_probability: bool

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        correction = self.intercepts[self.merge.codes(x)] + self.main(x) @ self.main_slopes
        return corrected_link(self.start(self.merge(x)), correction, self.as_probability)


def train_with_levels(problem: Problem, train: Callable[[Problem], Predictor], is_outcome: bool) -> Predictor:
    """Train on the table as it is or, if it has a large factor, add an intercept for each level afterwards."""
    sizes = {int(j): int(np.fmax.reduce(problem.x[:, j], initial=0)) + 1 for j in np.flatnonzero(problem.categorical)}
    column = max(sizes, key=sizes.__getitem__, default=None)
    if column is None or sizes[column] <= MOST_LEVELS:
        return train(problem)
    merge = _merging(problem, column, sizes[column])
    merged = replace(problem, x=merge(problem.x))
    start = train(merged)

    levels = merge.codes(problem.x)
    working = WorkingResiduals.of(merged, start)
    main = MainColumns.of(problem.x, np.flatnonzero(~problem.categorical)[:_MOST_MAIN_COLUMNS])
    design = main(problem.x)
    residuals = working.residuals - design @ (projection(design, working.weights) @ working.residuals)
    penalty = _penalty(problem, levels, design, replace(working, residuals=residuals), is_outcome)
    intercepts = np.zeros(len(merge.new_codes))
    main_slopes: Array = np.zeros(design.shape[1])
    if np.isfinite(penalty):
        intercepts[: levels.max() + 1], main_slopes = _solve(levels, design, residuals, working.weights, penalty)
    return LevelPredictor(merge, start, intercepts, main, main_slopes, is_outcome and problem.binary)


def _merging(problem: Problem, column: int, count: int) -> RareLevelsMerged:
    new_codes = np.zeros(count + 1)
    merge = RareLevelsMerged(column, new_codes)
    mass = np.bincount(merge.codes(problem.x), problem.weights, count + 1)
    common = np.argsort(-mass, kind="stable")[:_COMMON_LEVELS]
    # A level with under a hundredth of the rows is too small to show an interaction.
    common = common[mass[common] >= mass.sum() / 100]
    new_codes[common] = np.arange(1, len(common) + 1)
    return merge


def _penalty(problem: Problem, levels: Array, design: Array, working: WorkingResiduals, is_outcome: bool) -> float:
    """Return the penalty on each intercept, which is infinite if the levels show no effect."""
    scores = working.weights * working.residuals
    if is_outcome:
        contrasts = design[:, 1 : 1 + problem.contrasts].T
        centred = [problem.weights * (values - np.average(values, weights=problem.weights)) for values in contrasts]
        if any(_level_statistic(levels, values) > CLEAR for values in [scores, *centred]):
            return _OUTCOME_PENALTY * float(working.weights.mean())
    covariance = _sum_over_pairs(levels, scores)
    pairs = _sum_over_pairs(levels, working.weights)
    # Where no level repeats, both sums are 0 up to rounding.
    if covariance <= 0 or pairs <= 1e-9 * (working.weights @ working.weights):
        return np.inf
    between = covariance / pairs
    total = np.average(working.residuals**2, weights=working.weights)
    best_for_prediction = float(max(total - between, total / 20) * working.weights.mean() / between)
    if is_outcome or not problem.binary:
        return best_for_prediction
    return best_for_prediction / level_undersmoothing(working.weights.sum(), len(np.unique(levels)))


def _sum_over_pairs(levels: Array, values: Array) -> float:
    """Add up the products of two different rows' values within each level."""
    return float((np.bincount(levels, values) ** 2).sum() - values @ values)


def _level_statistic(levels: Array, scores: Array) -> float:
    """Test whether the scores are alike within levels. Without an effect the result is about standard normal."""
    variance = 2 * _sum_over_pairs(levels, scores**2)
    has_pairs = variance > 1e-9 * (scores**4).sum()
    return _sum_over_pairs(levels, scores) / np.sqrt(variance) if has_pairs else 0.0


def _solve(levels: Array, design: Array, residuals: Array, weights: Array, penalty: float) -> tuple[Array, Array]:
    """Fit penalised intercepts and free slopes together. The intercepts' block of the equations is diagonal."""
    weighted = design * weights[:, None]
    diagonal = np.bincount(levels, weights) + penalty
    cross = cluster_sums(weighted, levels)
    sums = np.bincount(levels, weights * residuals)
    reduced = cross.T / diagonal
    slopes = np.linalg.lstsq(weighted.T @ design - reduced @ cross, -reduced @ sums, rcond=1e-10)[0]
    return (sums - cross @ slopes) / diagonal, slopes
