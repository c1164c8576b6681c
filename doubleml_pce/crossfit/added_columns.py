"""Refuse a pipeline that drops a column which was added to the covariates for it: a mediator, S or the bin of time."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import features_for, members, needs_numbers, predict, train, with_step

#: A pipeline's steps are tried on about so many rows.
_ROWS = 200


class _Checksum(RegressorMixin, BaseEstimator):
    """Stands at the end of a pipeline, and predicts a number that changes with anything that reaches it."""

    def fit(self, X: Any, y: Array) -> "_Checksum":
        self.is_fitted_ = True
        return self

    def predict(self, X: Any) -> Array:
        table = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
        return pd.util.hash_pandas_object(table, index=False).to_numpy(dtype=float)


def require_added_columns(sample: Sample, plan: Plan) -> None:
    """Refuse a learner that never sees one of its nuisance's own columns. In a list, one member that does will do."""
    for key, nuisance in plan.table.items():
        if not plan.is_learned(key) or not all(map(_fixed_steps, members(nuisance.learner))):
            continue
        x = _some_features(sample, nuisance)
        for position in range(sample.x.shape[1], x.shape[1]):
            if all(_drops(learner, x, position) for learner in members(nuisance.learner)):
                raise _refusal(sample, nuisance, x.columns[position])


def _fixed_steps(learner: BaseEstimator) -> list[tuple[str, Any]]:
    """Return the transformers that come before the model, up to any that selects features by their merit."""
    if not isinstance(learner, Pipeline):
        inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
        return [] if inner is None else _fixed_steps(inner)
    steps: list[tuple[str, Any]] = []
    for name, step in learner.steps[:-1]:
        if isinstance(step, SelectorMixin):
            return steps
        steps.append((name, step))
    return steps + [(f"inner_{name}", step) for name, step in _fixed_steps(learner.steps[-1][1])]


def _some_features(sample: Sample, nuisance: Nuisance) -> pd.DataFrame:
    rows = np.flatnonzero(nuisance.rows(sample))
    rows = rows[:: 1 + len(rows) // _ROWS]
    added = nuisance.features(sample)
    if not added and not nuisance.is_hazard:
        return pd.DataFrame()
    x = (sample.x.join(pd.DataFrame(added)) if added else sample.x).take(rows).reset_index(drop=True)
    return with_step(x, np.arange(len(rows)) % nuisance.shape[0] if nuisance.is_hazard else None)


def _drops(learner: BaseEstimator, x: pd.DataFrame, position: int) -> bool:
    """Say whether shuffling a column changes nothing that reaches the learner's model."""
    x = features_for(learner, x)
    if x.iloc[:, position].nunique() < 2:
        return False
    shuffled = x.copy()
    shuffled.isetitem(position, x.iloc[:, position].array.take(np.random.default_rng(0).permutation(len(x))))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            probe = clone(Pipeline([*_fixed_steps(learner), ("checksum", _Checksum())]))
            probe = train(probe, x, np.arange(len(x)) % 2, None, None, needs_numbers(learner, x))
            return np.array_equal(predict(probe, x), predict(probe, shuffled))
    except Exception:
        # The failure may be due to the few rows. If not, the real fit reports it.
        return False


def _refusal(sample: Sample, nuisance: Nuisance, column: Hashable) -> RefusalError:
    return RefusalError(
        f"The learner of {nuisance.describe(sample)} gets {column!r} after the covariates, and the estimate needs it, "
        'but its pipeline drops that column. Give the ColumnTransformer remainder="passthrough".',
        "dropped_column",
        [column],
    )
