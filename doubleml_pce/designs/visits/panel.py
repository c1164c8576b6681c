"""What was recorded of each person at each visit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names
from doubleml_pce.designs.visits.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Panel(Stored):
    """Arrays of shape (visit, person). Their first row stands for the baseline, and holds nothing."""

    names: Names
    schedule: Schedule
    #: The outcome, with NaN where it is missing.
    y: Array
    #: An S by visit, with an absorbing value carried forward. It is -1 where it is missing, or is not by visit.
    s: Array
    #: An S that has one value a person.
    s_of_person: Array | None
    #: For each visit, the history columns with one row a person.
    measurements: tuple[pd.DataFrame, ...]
    s_absorbing: int | None
    #: The visit whose S defines the strata at all visits, if the user named one.
    s_visit: int | None

    @property
    def has_s_by_visit(self) -> bool:
        """Whether S is measured at each visit."""
        return self.s_of_person is None

    def s_visit_for(self, visit: int) -> int:
        """Return the visit whose S defines the strata at another."""
        return self.s_visit or (visit if self.has_s_by_visit else 1)

    def s_at(self, visit: int) -> Array:
        """Return each person's S as it was read at a visit, with -1 where it is missing."""
        return self.s[visit] if self.s_of_person is None else self.s_of_person

    @cached_property
    def has_y(self) -> Array:
        """Where the outcome is seen."""
        return ~np.isnan(self.y)

    @cached_property
    def has_measurement(self) -> Array:
        """Where any history column is seen."""
        return np.array([frame.notna().to_numpy(dtype=bool).any(axis=1) for frame in self.measurements])

    @cached_property
    def recorded(self) -> Array:
        """Where any value of a visit is seen. Everyone is recorded at the baseline."""
        recorded = self.has_y | self.has_measurement | (self.s >= 0)
        recorded[0] = True
        return recorded

    @cached_property
    def absorbed(self) -> Array:
        """Where S has its final value."""
        return np.zeros(self.s.shape, dtype=bool) if self.s_absorbing is None else self.s == self.s_absorbing

    @property
    def outcome_visits(self) -> list[int]:
        """The visits at which anyone has an outcome."""
        return np.flatnonzero(self.has_y.any(axis=1)).tolist()

    def lacks_outcome_at_zero(self, visit: int) -> bool:
        """Say whether some have S = 0 at a visit, and none of them has its outcome."""
        at_zero = self.s[visit] == 0
        return bool(at_zero.any() and not self.has_y[visit, at_zero].any())

    def values_at(self, visit: int) -> dict[Hashable, pd.Series]:
        """Return the columns of one visit, by their names in the table."""
        values = {self.names.y: pd.Series(self.y[visit])}
        if self.has_s_by_visit:
            values[self.names.s] = pd.Series(np.where(self.s[visit] < 0, np.nan, self.s[visit]))
        return values | dict(self.measurements[visit].items())

    def history(self, step: int, people: Array, taken: pd.Index) -> pd.DataFrame:
        """Return the columns of the visits up to a step that any of the marked people has, under names not taken."""
        columns = {}
        for visit in range(1, step + 1):
            for column, values in self.values_at(visit).items():
                name = f"{column} at {self.schedule.name(visit)}"
                while name in taken or name in columns:
                    name += "_"
                if values.notna().to_numpy()[people].any():
                    columns[name] = values
        return pd.DataFrame(columns, index=pd.RangeIndex(len(people)))

    def take(self, rows: Array) -> "Panel":
        """Return the records of some people."""
        return replace(
            self,
            y=self.y[:, rows],
            s=self.s[:, rows],
            s_of_person=None if self.s_of_person is None else self.s_of_person[rows],
            measurements=tuple(frame.take(rows).reset_index(drop=True) for frame in self.measurements),
        )
