"""The levels of the text and categorical covariates, counted once for all checks."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array

#: A factor with no more levels than this adjusts well enough, whatever they stand for.
FEW_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Factor:
    """A covariate that the learners read level by level."""

    name: Hashable
    #: Each row's position in ``counts``, or -1 where it is missing.
    codes: Array
    #: The number of rows of each level that occurs.
    counts: pd.Series
    #: Whether it is a category rather than text, which may be the user's choice.
    declared: bool

    @property
    def levels(self) -> pd.Index:
        """The levels that occur."""
        return self.counts.index

    @property
    def thin(self) -> bool:
        """Whether it has many levels, with too few rows each for anything to be learned about them."""
        # One common level, such as a blank or a zero, does not help the others.
        return len(self.counts) > FEW_LEVELS and self.counts.sum() - self.counts.max() < 3 * (len(self.counts) - 1)


def factors(x: pd.DataFrame) -> list[Factor]:
    """Return the covariates that do not hold numbers."""
    found = []
    for name, column in x.select_dtypes(exclude=["number", "bool"]).items():
        codes, levels = pd.factorize(column)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        index = levels.categories.take(levels.codes) if declared else levels
        found.append(Factor(name, codes, pd.Series(np.bincount(codes + 1)[1:], index=index), declared))
    return found
