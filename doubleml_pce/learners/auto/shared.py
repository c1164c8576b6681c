"""One ``"auto"`` model over several cells, in which they differ as far as the data say so."""

import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array, Features
from doubleml_pce.learners.auto.stages import Purpose
from doubleml_pce.learners.base import BuiltInLearner, Classifier, Predictor

#: Cells whose outcomes' spreads differ by less than this factor are taken to be on one scale. A larger factor lets a
#: noisy cell drown a quiet one, and a smaller one distorts the slopes that the cells truly share.
_SAME_SCALE = 1.5


@dataclass(frozen=True, eq=False)
class AtCell(Stored):
    """A shared model's prediction for one cell."""

    pooled: Predictor
    contrasts: Array

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        return self.pooled(np.hstack([np.broadcast_to(self.contrasts, (len(x), len(self.contrasts))), x]))


class PooledLearner(BuiltInLearner):
    """Fits a built-in learner to all cells at once, and hands out an ordinary fitted one for each."""

    def __init__(self, learner: BaseEstimator, role: str | None = None, has_bins: bool = False) -> None:
        self.learner = learner
        self.role = role
        self.has_bins = has_bins

    def fit(
        self,
        X: Features,
        y: Array,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        cells: Array,
    ) -> "PooledLearner":
        """Fit to rows of positive weight. ``cells`` holds each row's Z and S, or Z alone, as columns."""
        model = clone(self.learner)
        binary = isinstance(self.learner, Classifier)
        x, y, weights, groups = model._validate(X, y, sample_weight, groups)
        model.set_params(purpose=Purpose(self.role, self.has_bins and bool(np.ptp(x[:, -1]) > 0)))
        keys, cell = np.unique(np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1), return_inverse=True)
        levels = np.column_stack(np.unravel_index(keys, cells.max(axis=0) + 1))
        contrasts = _contrasts(levels)
        mass = np.bincount(cell, weights)
        means = np.bincount(cell, weights * y) / mass
        scales = cell_scales(np.sqrt(np.bincount(cell, weights * (y - means[cell]) ** 2) / mass))
        target = y if binary else (y - means[cell]) / scales[cell]
        model._fit(x, target, weights, groups, binary, contrasts[cell])
        if binary:
            model.classes_ = np.array([0, 1])
        self.by_cell_ = {}
        for level, row, mean, scale in zip(levels.tolist(), contrasts, means, scales, strict=True):
            of_cell = copy.copy(model)
            of_cell.mean_ = float(mean)
            of_cell.scale_ = float(scale * model.scale_)
            if model.predictor_ is not None:
                of_cell.predictor_ = AtCell(model.predictor_, row)
            self.by_cell_[tuple(level)] = of_cell
        return self


def cell_scales(spreads: Array) -> Array:
    """Return what to divide each cell's outcomes by, so that a wild cell does not drown a quiet one."""
    if not spreads.any():
        return np.ones(len(spreads))
    typical = np.median(spreads[spreads > 0])
    return np.where(spreads > 0, spreads / np.clip(spreads / typical, 1 / _SAME_SCALE, _SAME_SCALE), typical)


def _contrasts(levels: Array) -> Array:
    """Code the cells by Z, by S and by their interaction, leaving out what follows from the columns before."""
    columns = []
    for variable in levels.T:
        columns += [variable == level for level in np.unique(variable)[1:]]
    columns += [levels[:, 0] == levels[:, -1], *np.eye(len(levels))]
    kept = [np.ones(len(levels))]
    for column in columns:
        if np.linalg.matrix_rank(np.array([*kept, column])) > len(kept):
            kept.append(column)
    return np.array(kept).T[:, 1:]
