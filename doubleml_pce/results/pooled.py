"""The table that ``pool()`` returns."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from doubleml_pce._stored import FORMAT, State, Stored, migrate
from doubleml_pce.core.types import Array
from doubleml_pce.results.doubts import with_cautions
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.maketables import Publishable, Published


class PooledTable(pd.DataFrame, Stored, Publishable):
    """A DataFrame that remembers what it estimates, so that ``maketables.ETable`` takes it as a column.

    When it is shown, small strata are marked as in the results that were pooled.
    """

    #: pandas hands these attributes on to selections and copies, and pickles them.
    _metadata: ClassVar = ["_estimand", "_small_labels", "_context"]
    _estimand = Estimand("Pooled estimates", "pooled", None)
    #: The estimates whose stratum is small in any of the pooled results.
    _small_labels: tuple[Hashable, ...] = ()
    #: By label, the share and the arms' means that a table shows beside an effect.
    _context: Mapping[Hashable, Array] = {}

    def __getstate__(self) -> State:
        return super().__getstate__() | {"format": FORMAT}

    def __setstate__(self, state: State) -> None:
        # pandas lays out the state. It names its format from format 4 on.
        migrate(PooledTable, state, state.pop("format", 3))
        super().__setstate__(state)

    @property
    def _constructor(self) -> type["PooledTable"]:
        return PooledTable

    @property
    def _small(self) -> Array:
        return np.array([label in self._small_labels for label in self.index], dtype=bool)

    def xs(self, key: Any, axis: Any = 0, level: Any = None, drop_level: bool = True) -> Any:
        """Return a cross-section, as pandas does. ``loc`` calls this too."""
        selected = super().xs(key, axis, level, drop_level)
        if not isinstance(selected, PooledTable) or axis not in (0, "index"):
            return selected
        return selected._marked(pd.Series(self._small, self.index).xs(key, 0, level, drop_level))

    def droplevel(self, level: Any, axis: Any = 0) -> Any:
        """Drop a level of the index, as pandas does."""
        return super().droplevel(level, axis)._marked(self._small)

    def _marked(self, is_small: Any) -> "PooledTable":
        """Mark the rows of a new table, whose labels are no longer those that were pooled."""
        self._small_labels = tuple(self.index[np.asarray(is_small)])
        return self

    def __repr__(self) -> str:
        return repr(with_cautions(pd.DataFrame(self), self._small))

    def _repr_html_(self) -> str | None:
        return with_cautions(pd.DataFrame(self), self._small)._repr_html_()

    @property
    def _published(self) -> Published:
        summary = pd.DataFrame(self).drop(columns=["df", "fmi"], errors="ignore")
        return Published(summary, self._estimand, ["Pooled by Rubin's rules."], self._context_of_rows(), self._small)

    def _context_of_rows(self) -> Array | None:
        """Return the share and the arms' means of each row, if the rows still have the labels that were pooled."""
        if not all(label in self._context for label in self.index):
            return None
        return np.array([self._context[label] for label in self.index])
