"""Encode the covariates for a learner that takes only complete numbers."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Features
from doubleml_pce.learners.adapters.boosters import LIBRARIES, safe_names
from doubleml_pce.learners.encoding import Dummies, find_levels, with_codes

#: So many levels of a factor, the most common, get a column.
_MOST_LEVELS = 200


class AsNumbers(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):
    """A pipeline step that gives each level of a factor a column, and fills and marks missing numbers."""

    def fit(self, X: pd.DataFrame, y: Any = None) -> "AsNumbers":
        """Learn the levels, and the means that fill missing numbers."""
        self.levels_ = find_levels(X)
        coded = self._coded(X)
        # A column that these rows lack entirely has no mean.
        coded[0, np.isnan(coded).all(axis=0)] = 0
        is_factor = np.isin(range(X.shape[1]), list(self.levels_))
        self.dummies_ = Dummies(coded, np.ones(len(X)), is_factor, _MOST_LEVELS)
        names = [str(X.columns[j]) for j in self.dummies_.numeric]
        added = [f"{X.columns[j]}_missing" for j in self.dummies_.incomplete]
        added += [
            f"{X.columns[j]}_{self.levels_[j][code] if len(self.levels_[j]) else ''}"
            for j, code in self.dummies_.levels
        ]
        self.names_ = names + [f"{name}_{number}" for number, name in enumerate(safe_names(added, LIBRARIES))]
        return self

    def _coded(self, X: Features) -> Any:
        return pd.DataFrame(with_codes(X, self.levels_)).to_numpy(dtype=float, na_value=np.nan, copy=True)

    def transform(self, X: Features) -> pd.DataFrame:
        """Return the numbers as they are, followed by the new columns."""
        columns = self.dummies_(self._coded(X))
        columns[:, : len(self.dummies_.means)] += self.dummies_.means
        return pd.DataFrame(columns, columns=self.names_)
