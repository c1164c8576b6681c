"""The covariates as numbers to describe. All levels of a factor are handled at once."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.labels import stratum_index


@dataclass(frozen=True, eq=False)
class Block:
    """One column of numbers, or a sparse matrix with an indicator for each level."""

    labels: list[str]
    #: Zero where it is not ``seen``.
    values: Any
    seen: Array
    #: What was taken off the values, so that sums of them keep their precision.
    offset: float = 0.0

    @classmethod
    def of(cls, sample: Sample, label: str, numbers: Array) -> "Block":
        """Hold one column, which has NaN where it is missing."""
        seen = ~np.isnan(numbers)
        offset = float(numbers[(seen & sample.rows()).argmax()])
        return cls([label], np.where(seen, numbers - offset, 0.0)[:, None], seen, offset)

    def totals(self, sample: Sample, weights: Array) -> Array:
        """Return the mean of each column times the weights."""
        return sample.weigh(weights) @ self.values / len(sample)

    def means(self, sample: Sample) -> Array:
        """Return each column's mean where it is seen, less the offset."""
        return self.totals(sample, np.ones(len(sample))) / sample.mean(self.seen)

    def deviations(self, sample: Sample) -> Array:
        """Return each column's standard deviation where it is seen."""
        means = self.means(sample)
        if sparse.issparse(self.values):
            return np.sqrt(np.where(means < 1 - 1e-12, means * (1 - means), 0))
        return np.sqrt([sample.mean((self.values[:, 0] - means) ** 2, self.seen)])


def covariate_blocks(sample: Sample) -> Iterator[Block]:
    """Yield each covariate: as it is or with one indicator a level, and then one indicator for any missing values."""
    counted = sample.rows()
    for name, column in tracked(sample.x.items(), sample.x.shape[1], "Covariates"):
        missing = column.isna().to_numpy()
        if not pd.api.types.is_numeric_dtype(column):
            yield from _indicator_blocks(name, column, counted)
        elif not missing[counted].all():
            yield Block.of(sample, str(name), column.to_numpy(dtype=float))
        if missing[counted].any():
            yield Block.of(sample, f"{name} is missing", missing.astype(float))


def _indicator_blocks(name: Hashable, factor: pd.Series, counted: Array) -> Iterator[Block]:
    """Yield the indicators of a factor's levels as one block, or nothing if it has no level in the rows that count."""
    Limit.LEVELS.require(factor.nunique(), repr(name))
    levels = factor.where(counted).astype("category").cat.remove_unused_categories().cat
    labels = [f"{name} = {level}" for level in levels.categories]
    if labels:
        rows = np.flatnonzero(counted & factor.notna().to_numpy())
        columns = levels.codes.to_numpy()[rows]
        matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(factor), len(labels)))
        yield Block(labels, matrix, np.ones(len(factor), dtype=bool))


def by_stratum(
    strata: tuple[str, ...], labels: list[str], tables: list[list[Array]], columns: list[str]
) -> pd.DataFrame:
    """Join the blocks' tables, each of shape (stratum, label, column)."""
    if not labels:
        raise RefusalError(
            "The data have 0 covariates, so there is nothing to describe. Name some in x_cols.", "no_covariates"
        )
    rows: Array = np.concatenate(tables, axis=1).reshape(len(strata) * len(labels), -1)
    return pd.DataFrame(rows, index=stratum_index(strata, labels, "covariate"), columns=columns)
