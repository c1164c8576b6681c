"""The questions whose answer depends on where the covariates are kept: in memory, or on a Dask cluster.

A DataFrame and ``PartitionedCovariates`` share members such as ``columns``, ``take`` and ``join``. For the questions
that a DataFrame has no member for, :class:`InMemory` answers in its place.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.data.dask_covariates import PartitionedCovariates, spot_rows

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

    def random_rows(self, without: Sequence[Hashable] = ()) -> tuple[Array, pd.DataFrame]:
        """Return the positions of the random rows on which the table is judged, and all but some of their columns."""
        rows = spot_rows(*self.frame.shape)
        frame = self.frame.drop(columns=list(without)) if without else self.frame
        return rows, frame if len(rows) == len(frame) else frame.take(rows)

    def with_factor(self, factor: pd.Series) -> pd.DataFrame:
        """Return the covariates with a column of the table as a factor, in place of any covariate of that name."""
        x = self.frame.copy(deep=False)
        x[factor.name] = factor.array
        return x

    def without_table(self) -> pd.DataFrame:
        """Return the covariates with nothing that leads to the table's other columns."""
        return self.frame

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


class SpotCheck(NamedTuple):
    """The covariates in the random rows on which a table is judged. A small table is judged on all its rows."""

    positions: Array
    numbers: dict[Hashable, Array]
    #: The codes of each factor, with -1 where it is missing.
    factors: dict[Hashable, Array]

    @classmethod
    def of(cls, x: Covariates, codes: Mapping[Hashable, Array] | None = None) -> "SpotCheck":
        """Take the rows. ``codes`` are those of any factors that have been read already, in all rows."""
        known = codes or {}
        positions, rows = storage_of(x).random_rows(without=list(known))
        spot = cls(positions, {}, {name: all_codes[positions].astype(int) for name, all_codes in known.items()})
        for name, column in rows.items():
            if pd.api.types.is_numeric_dtype(column):
                spot.numbers[name] = column.to_numpy()
            else:
                spot.factors[name] = pd.factorize(column)[0]
        return spot
