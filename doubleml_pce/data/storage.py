"""The questions whose answer depends on where the covariates are kept: in memory, or on a Dask cluster.

A DataFrame and ``PartitionedCovariates`` share members such as ``columns``, ``take`` and ``join``. For the questions
that a DataFrame has no member for, :class:`InMemory` answers in its place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.data.dask_covariates import PartitionedCovariates

Covariates: TypeAlias = pd.DataFrame | PartitionedCovariates
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class InMemory:
    """Covariates in a DataFrame. ``PartitionedCovariates`` has the same members."""

    frame: pd.DataFrame
    #: Whether the covariates have to be fetched, or work has to be sent to them.
    is_remote = False

    @property
    def preview(self) -> pd.DataFrame:
        """Rows that can be read at no cost, and that show the columns' types. In memory these are all rows."""
        return self.frame

    @property
    def columns_in_memory(self) -> pd.DataFrame:
        """The whole columns that can be read at no cost."""
        return self.frame

    @property
    def n_rows_in_memory(self) -> int:
        """The number of rows that a learner can be given without fetching them."""
        return len(self.frame)

    def map_rows(
        self, function: Callable[[Array, pd.DataFrame], Result], rows: Array, description: str
    ) -> list[Result]:
        """Return ``function(positions, piece)`` for each piece of the table. In memory there is one piece.

        ``rows`` are sorted positions in the whole table, and ``positions`` are those of them that lie in the piece.
        """
        return [function(rows, self.frame)]

    def with_index(self, index: pd.Index) -> pd.DataFrame:
        """Return a copy whose rows have the given labels."""
        return self.frame.set_axis(index).copy()

    def array(self) -> Array:
        """Return a copy as an array."""
        return self.frame.to_numpy(copy=True)

    def remembered(self, key: str, compute: Callable[[], Result]) -> Result:
        """Return what a pass over the covariates finds. In memory a pass is cheap, so nothing is kept."""
        return compute()

    def require_in_memory(self, refusal: str) -> None:
        """Refuse, with the given message, covariates that stay on a cluster. These do not."""

    def summary_lines(self) -> list[str]:
        """Return what a model's summary says about where the covariates are kept."""
        return []


def storage_of(x: Covariates) -> InMemory | PartitionedCovariates:
    """Return the object that answers for these covariates."""
    if isinstance(x, PartitionedCovariates):
        return x
    return InMemory(x)
