"""The table that ``pool()`` returns."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.doubts import with_cautions
from doubleml_pce.results.maketables import Origin, Publishable, Published


class PooledTable(pd.DataFrame, Stored, Publishable):
    """A DataFrame that remembers what it estimates, so that ``maketables.ETable`` takes it as a column.

    When it is shown, small strata are marked as in the results that were pooled.
    """

    #: pandas hands these attributes on to selections and copies, and pickles them.
    _metadata: ClassVar = ["_title", "_made_from", "_small_labels"]
    _title: str = "Pooled estimates"
    _made_from: Origin | None = None
    #: The estimates whose stratum is small in any of the pooled results.
    _small_labels: tuple[Hashable, ...] = ()

    @property
    def _constructor(self) -> type["PooledTable"]:
        return PooledTable

    @property
    def _small(self) -> Array:
        return np.array([label in self._small_labels for label in self.index], dtype=bool)

    def __repr__(self) -> str:
        return repr(with_cautions(pd.DataFrame(self), self._small))

    def _repr_html_(self) -> str | None:
        return with_cautions(pd.DataFrame(self), self._small)._repr_html_()

    @property
    def _published(self) -> Published:
        log = "std err (log)" in self.columns
        columns = ["coef", "std err (log)" if log else "std err", "t", "P>|t|", "2.5 %", "97.5 %"]
        return Published(pd.DataFrame(self[columns]), self._title, log, self._small)

    @property
    def _origin(self) -> Origin | None:
        return self._made_from
