"""The columns that ``"glm"`` makes of the covariates, for the methods that work with them directly."""

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import Limit
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.encoding import categorical_positions, find_levels, informative_columns, with_codes
from doubleml_pce.learners.glm.regression import Whitening


def require_linear_basis(sample: Sample, subject: str) -> None:
    """Refuse covariates that stay on a Dask cluster, or that come to too many columns."""
    sample.storage.require_in_memory(
        f"{subject} needs the covariates in memory, but they stay on their Dask cluster. Fit on a part of the rows "
        "that is small enough to collect."
    )
    x = sample.x
    factors = categorical_positions(x)
    width = x.shape[1] - len(factors) + sum(x.iloc[:, position].nunique() for position in factors)
    Limit.LINEAR_BASIS.require(width + int(x.isna().any().sum()), f"For {subject}, the table")


def linear_basis(x: pd.DataFrame, weights: Array, rows: Array) -> Array:
    """Return, for all rows, an intercept and columns that are uncorrelated with variance 1 in the marked rows."""
    levels = find_levels(x[rows])
    coded = np.asarray(with_codes(x, levels), dtype=float)
    columns = informative_columns(coded[rows])
    if not len(columns):
        return np.ones((len(x), 1))
    coded = coded[:, columns]
    return Whitening.of(coded[rows], weights[rows], np.isin(columns, list(levels)))(coded)
