"""The table that ``pool()`` returns."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.inference.maketables import Origin, Publishable, Published


class PooledTable(pd.DataFrame, Stored, Publishable):
    """A DataFrame that remembers what it estimates, so that ``maketables.ETable`` takes it as a column."""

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
    def _published(self) -> Published:
        log = "std err (log)" in self.columns
        columns = ["coef", "std err (log)" if log else "std err", "t", "P>|t|", "2.5 %", "97.5 %"]
        is_small = np.array([label in self._small_labels for label in self.index], dtype=bool)
        return Published(pd.DataFrame(self[columns]), self._title, log, is_small)

    @property
    def _origin(self) -> Origin | None:
        return self._made_from
