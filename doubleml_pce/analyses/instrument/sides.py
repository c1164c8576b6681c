"""The groups in which monotonicity is tested by default: the low and the high end of each covariate."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample

MISSING = "is missing"
NOT_MISSING = "is not missing"
_QUARTILES = np.array([0.25, 0.75])


class Side(NamedTuple):
    """A condition on one covariate, such as ``age <= 25``."""

    column: Hashable
    relation: str
    value: Any = None

    def __str__(self) -> str:
        if self.relation in (MISSING, NOT_MISSING):
            return f"{self.column} {self.relation}"
        is_level = self.relation in ("=", "!=")
        return f"{self.column} {self.relation} {self.value if is_level else written(self.value)}"


def written(number: float, digits: int = 6) -> str:
    """Write a number with all its whole digits, and at least so many significant ones."""
    return f"{number:.0f}" if 10**digits <= abs(number) < 1e15 else f"{number:.{digits}g}"


def sides(sample: Sample) -> Iterator[tuple[Side, Array]]:
    """Yield the conditions with their rows. A factor has an indicator a level, and so does being missing."""
    counted = sample.rows()
    for name, column in tracked(sample.x.items(), sample.x.shape[1], "Covariates"):
        is_missing = column.isna().to_numpy()
        is_seen = counted & ~is_missing
        if not pd.api.types.is_numeric_dtype(column):
            yield from _levels(name, column, is_seen)
        elif is_seen.any():
            yield from _quartiles(name, column.to_numpy(dtype=float), is_seen, sample.weights)
        if is_missing[counted].any():
            yield Side(name, NOT_MISSING), is_seen
            yield Side(name, MISSING), counted & is_missing


def _quartiles(name: Hashable, values: Array, is_seen: Array, weights: Array | None) -> Iterator[tuple[Side, Array]]:
    """Yield the rows up to the lower quartile, and those from the upper one on. No side may hold all rows."""
    seen = values[is_seen]
    if weights is None:
        # This is the same quantile, without the cost of sorting.
        lower, upper = np.quantile(seen, _QUARTILES, method="inverted_cdf").tolist()
    else:
        lower, upper = quantiles(seen, weights[is_seen], _QUARTILES).tolist()
    if lower < seen.max():
        yield Side(name, "<=", lower), is_seen & (values <= lower)
    else:
        yield Side(name, "<", lower), is_seen & (values < lower)
    if upper > seen.min():
        yield Side(name, ">=", upper), is_seen & (values >= upper)
    else:
        yield Side(name, ">", upper), is_seen & (values > upper)


def _levels(name: Hashable, factor: pd.Series, is_seen: Array) -> Iterator[tuple[Side, Array]]:
    """Yield the rows of each level, and then those without each level."""
    levels = factor.astype("category").cat
    codes = levels.codes.to_numpy()
    # A rarer level is too small a group, and the rows without it are as good as everyone.
    common = np.flatnonzero(np.bincount(codes[is_seen]) >= MIN_CELL)
    for code in common:
        yield Side(name, "=", levels.categories[code]), is_seen & (codes == code)
    for code in common:
        yield Side(name, "!=", levels.categories[code]), is_seen & (codes != code)
