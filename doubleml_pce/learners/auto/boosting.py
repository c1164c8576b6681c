"""Small LightGBM trees, stopped on held-out rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import FEW_ROWS, Predictor, Problem

#: From this many rows on, one held-out part stops the boosting, and LightGBM may use several threads. With fewer,
#: every part is held out in turn, which stops more reliably and takes several times as long.
_MANY_ROWS = 10_000
#: With fewer clusters, every one is held out in turn, however long the table, since one part would be too noisy.
_MANY_CLUSTERS = 500
#: With fewer rows, trees cannot improve reliably on a smooth fit.
_LEAST_ROWS_TO_CORRECT = 200


@dataclass(frozen=True)
class BoostedPredictor(Stored):
    """A starting fit plus the average of several boosted models."""

    start: Predictor | float
    boosters: list[Any]

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        link = self.start(x) if callable(self.start) else self.start
        trees = [booster.predict(x, raw_score=True, num_threads=threads_for(len(x))) for booster in self.boosters]
        return link + np.mean(trees, axis=0)


def train_boosting(problem: Problem, learning_rate: float, num_leaves: int, seed: int) -> Predictor:
    """Boost from a constant."""
    start = float(logit(np.average(problem.y, weights=problem.weights))) if problem.binary else 0.0
    offset = np.full(len(problem.y), start)
    params = _params(problem, learning_rate, num_leaves, seed)
    if len(problem.y) < FEW_ROWS:
        return BoostedPredictor(start, [_boost_without_validation(problem, offset, params)])
    folds = _folds(problem, 5, seed)
    return BoostedPredictor(start, _boost(problem, offset, params, folds, rounds=1000, patience=20))


def train_random_trees(problem: Problem, learning_rate: float, num_leaves: int, seed: int) -> Predictor:
    """Boost a standardised target with trees that split at random places, whose sum is smoother."""
    params = _params(problem, learning_rate, num_leaves, seed) | {"extra_trees": True}
    offset = np.zeros(len(problem.y))
    return BoostedPredictor(0.0, _boost(problem, offset, params, _folds(problem, 3, seed), rounds=300, patience=6))


def correct_by_boosting(
    problem: Problem, start: Predictor, learning_rate: float, num_leaves: int, seed: int
) -> Predictor:
    """Boost from a fitted model, and keep the trees only if they clearly improve it on held-out rows."""
    n = len(problem.y)
    if n < _LEAST_ROWS_TO_CORRECT:
        return start
    offset = start(problem.x)
    folds = _folds(problem, 3, seed)
    params = _params(problem, learning_rate, num_leaves, seed)
    boosters = _boost(problem, offset, params, folds, rounds=100, patience=4)
    gains = []
    for booster, (_, test) in zip(boosters, folds, strict=True):
        held = problem.take(test)
        corrected = offset[test] + BoostedPredictor(0.0, [booster])(held.x)
        gains.append(held.weights * (held.loss(offset[test]) - held.loss(corrected)))
    gain = np.concatenate(gains)
    if problem.groups is not None:
        gain = np.bincount(problem.groups[np.concatenate([test for _, test in folds])], gain)
    return BoostedPredictor(start, boosters) if gain.sum() > np.sqrt(gain @ gain) else start


def threads_for(n: int) -> int:
    """Return 0, which follows OpenMP's limit, for long tables; on short ones threads cost more than they save."""
    return 0 if n >= _MANY_ROWS else 1


def _params(problem: Problem, learning_rate: float, num_leaves: int, seed: int) -> dict[str, Any]:
    n = len(problem.y)
    return {
        "objective": "binary" if problem.binary else "l2",
        "learning_rate": learning_rate,
        "num_leaves": num_leaves,
        "min_data_in_leaf": int(np.clip(n // 15, 1, 20)),
        "lambda_l2": 2.0 if problem.binary else 8.0,
        "max_bin": 63,
        "min_data_in_bin": 1,
        "min_data_per_group": 20,
        "bin_construct_sample_cnt": 20_000,
        "feature_pre_filter": False,
        "num_threads": threads_for(n),
        "deterministic": True,
        "force_col_wise": True,
        "seed": seed,
        "verbosity": -1,
    }


def _folds(problem: Problem, count: int, seed: int) -> list[tuple[Array, Array]]:
    """Hold out clusters, or else rows, at random."""
    n = len(problem.y)
    unit = _distinct_rows(problem) if problem.groups is None else problem.groups
    position = np.random.default_rng(seed).permutation(unit.max() + 1)[unit]
    if n < _MANY_ROWS or (problem.groups is not None and unit.max() < _MANY_CLUSTERS):
        held = [position % count == k for k in range(min(count, unit.max() + 1))]
    elif problem.groups is None:
        held = [position < max(n // 10, _MANY_ROWS // 4)]
    else:
        held = [position % 5 == 0]
    return [(np.flatnonzero(~test), np.flatnonzero(test)) for test in held]


def _distinct_rows(problem: Problem) -> Array:
    """Number the rows. Those with the same covariates, which are adjacent, share a number."""
    new = np.arange(len(problem.y)) == 0
    for column in problem.x.T:
        new[1:] |= (column[1:] != column[:-1]) & ~(np.isnan(column[1:]) & np.isnan(column[:-1]))
    # A few repeats are copies from resampling or aggregation. Many mean discrete covariates, and separate observations.
    return new.cumsum() - 1 if new.mean() > 1 / 3 else np.arange(len(new))


def _dataset(problem: Problem, offset: Array, params: dict[str, Any]) -> Any:
    import lightgbm

    categorical = np.flatnonzero(problem.categorical).tolist()
    return lightgbm.Dataset(
        problem.x, problem.y, weight=problem.weights, init_score=offset, categorical_feature=categorical, params=params
    )


def _boost_without_validation(problem: Problem, offset: Array, params: dict[str, Any]) -> Any:
    import lightgbm

    rounds = int(np.clip(problem.weights.sum(), 10, 200))
    return lightgbm.train(params, _dataset(problem, offset, params), rounds)


def _boost(
    problem: Problem,
    offset: Array,
    params: dict[str, Any],
    folds: list[tuple[Array, Array]],
    rounds: int,
    patience: int,
) -> list[Any]:
    import lightgbm

    stop = lightgbm.early_stopping(patience, verbose=False, min_delta=1e-5)
    data = _dataset(problem, offset, params)
    result: Any = lightgbm.cv(params, data, rounds, folds=folds, callbacks=[stop], return_cvbooster=True)
    # A round trip through text keeps the trees up to the best round, and lets go of the training data.
    return [lightgbm.Booster(model_str=booster.model_to_string()) for booster in result["cvbooster"].boosters]
