"""The checked sample that all later layers work on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import State, Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.advice import Accepted
from doubleml_pce.data.dask_covariates import PartitionedCovariates
from doubleml_pce.data.storage import InMemory, storage_of
from doubleml_pce.data.surveys.replicates import Replicates
from doubleml_pce.data.surveys.strata import SurveyStrata
from doubleml_pce.data.table import as_pandas, without_identifiers
from doubleml_pce.data.values import read_numbers


@dataclass(frozen=True)
class Names(Stored):
    """The user's names for the outcome, the treatment and the intermediate variable."""

    y: Hashable
    z: Hashable
    s: Hashable
    event: Hashable = None
    #: The values of Z and of S, if they were listed. The sample holds their positions.
    arms: tuple[Hashable, ...] | None = None
    s_levels: tuple[Hashable, ...] | None = None
    #: If S exists under treatment only, 1, and under control only, 0.
    s_arm: int | None = None
    #: The time at which S is read. The sample's times count from it.
    landmark: float | None = None
    #: Whether S is any number. It then has a single level, and the sample holds its values apart.
    s_continuous: bool = False

    def has_s(self, z: Any) -> Any:
        """Say whether S exists in an arm, or in each of several."""
        return np.logical_or(self.s_arm is None, (z > 0) == self.s_arm)

    @property
    def placeholder(self) -> int:
        """The level of S that the sample holds in an arm without S: the lowest for the control, else the highest."""
        return 0 if self.s_arm == 1 else self.n_levels - 1

    def is_cell(self, z: int, s: int) -> bool:
        """Say whether rows could be in a cell. An arm without S has only one."""
        return bool(self.has_s(z)) or s == self.placeholder

    @property
    def n_arms(self) -> int:
        """The number of arms, with the control."""
        return len(self.arms or (0, 1))

    @property
    def n_levels(self) -> int:
        """The number of levels of S."""
        return 1 if self.s_continuous else len(self.s_levels or (0, 1))

    def arm(self, z: int) -> Hashable:
        """Return the user's value for an arm."""
        return self.arms[z] if self.arms else z

    def level(self, s: int) -> Hashable:
        """Return the user's value for a level of S."""
        return self.s_levels[s] if self.s_levels else s

    def cell(self, z: int, s: int | None = None) -> str:
        """Describe a cell, or with ``s`` left out an arm."""
        arm = f"{self.z}={self.arm(z)}"
        if s is None or self.s_continuous or not self.has_s(z):
            return arm
        return f"{arm}, {self.s}={self.level(s)}"

    def at_least(self, s: int) -> str:
        """Describe the rows with a level of S or a higher one."""
        if s == self.n_levels - 1:
            return f"{self.s}={self.level(s)}"
        return f"{self.s}={self.level(s)} or above"


@dataclass(frozen=True, eq=False)
class Sample(Stored):
    """One entry a row. ``weights`` have mean one, clusters are numbered from 0, and ``s`` is -1 where it is missing.

    A row of weight 0 may lack anything. Without an arm it is put among the controls, so that its scores are finite.
    """

    #: A DataFrame, or the ``PartitionedCovariates`` of a large Dask table.
    x: Any
    y: Array
    z: Array
    s: Array
    weights: Array | None
    clusters: dict[Hashable, Array]
    names: Names
    #: The user's whole table with its index, as a DataFrame or a ``PartitionedTable``.
    table: Any
    #: Where the outcome is defined: under truncation by death, only where S is above 0.
    exists: Array
    #: Where it was recorded. Elsewhere ``y`` is NaN.
    seen: Array
    #: Whether missing values are taken to be missing at random.
    attrition: bool = False
    #: If the outcome is a time: 0 where it is censored, and otherwise the cause of the event.
    event: Array | None = None
    #: Where the outcome was infinite, for the designs that must not take that for a missing value.
    infinite: Array | None = None
    #: Whether the learners can adjust for a site of any size. Otherwise a small one stays whole in the folds.
    adjusts_small_sites: bool = False
    #: With a landmark, the weights before those who do not reach it were given weight 0.
    entry_weights: Array | None = None
    #: A continuous S, and the normal score of its mid-rank in the row's arm.
    s_values: Array | None = None
    s_scores: Array | None = None
    #: What the user can do about outcomes that are missing where they are needed.
    gap_advice: str = ""
    #: The codes of the refusals that the user has overruled.
    accepted: Accepted = ()
    #: Whether the covariates are all spare columns, because the user listed none.
    has_default_covariates: bool = False
    #: The cluster variables that were made covariates, because their clusters treat at different rates.
    added_sites: tuple[Hashable, ...] = ()
    #: A survey's design. The clusters are then its primary units, as far as those are known.
    survey: SurveyStrata | Replicates | None = None

    def __getstate__(self) -> State:
        names = self.names
        used = [names.y, names.z, names.s, names.event, *self.clusters, *self.x.columns]
        if isinstance(self.survey, SurveyStrata):
            used.append(self.survey.name)
        return super().__getstate__() | {"attributes": self.__dict__ | {"table": without_identifiers(self.table, used)}}

    @classmethod
    def of(cls, y: Array, s: Array, weights: Array | None, **others: Any) -> "Sample":
        """Build a sample. If the outcome is NaN wherever S is 0, it is taken to be undefined there."""
        # An outcome is never used without its S.
        y = np.where(s < 0, np.nan, y)
        seen = ~np.isnan(y)
        counted = seen if weights is None else seen & (weights > 0)
        exists = np.ones(len(y), dtype=bool) if counted[s == 0].any() else s > 0
        return cls(y=y, s=s, weights=weights, exists=exists, seen=seen, **others)

    def with_outcome(self, y: Array, rows: Array | None = None) -> "Sample":
        """Return the sample with another outcome, which is seen where this one is and, if given, only in ``rows``."""
        seen = self.seen if rows is None else self.seen & rows
        return replace(self, y=np.where(seen, y, np.nan), seen=seen)

    def for_survivors(self) -> "Sample":
        """Return the sample in which the outcome only exists where S is above 0."""
        return replace(self, exists=self.s > 0).with_outcome(self.y, self.s > 0)

    def with_stand_ins(self) -> "Sample":
        """Fill the covariates that are missing only in rows of weight 0, for learners that need every value."""
        counted = self.rows()
        if counted.all():
            return self
        stand_ins = {
            name: column[counted].mode().iloc[0]
            for name, column in self.storage.columns_in_memory.items()
            if column.hasnans and not column[counted].hasnans
        }
        return replace(self, x=self.x.fillna(stand_ins)) if stand_ins else self

    def __len__(self) -> int:
        return len(self.z)

    def rows(self, z: int | None = None, s: int | None = None) -> Array:
        """Mark the rows with the given values that count: those whose weight is not zero."""
        mask = np.ones(len(self), dtype=bool) if self.weights is None else self.weights > 0
        for observed, wanted in ((self.z, z), (self.s, s)):
            if wanted is not None:
                mask &= observed == wanted
        return mask

    @property
    def intermediate(self) -> Array:
        """The values of a continuous S, or else the positions of the levels."""
        return self.s if self.s_values is None else self.s_values

    def cluster_counts(self) -> dict[Hashable, int]:
        """Return, for each cluster variable, how many of its clusters have a row that counts."""
        counted = self.rows()
        return {name: int(np.count_nonzero(np.bincount(codes, counted))) for name, codes in self.clusters.items()}

    def named_cluster_counts(self) -> dict[Hashable, int]:
        """Return the counts of the clusters that the user named, and not of those that replicate weights show."""
        return {} if isinstance(self.survey, Replicates) else self.cluster_counts()

    def cluster_labels(self, name: Hashable) -> pd.Series:
        """Return each row's label of a cluster variable: with its stratum if labels recur, or else its number."""
        if isinstance(self.survey, Replicates):
            return pd.Series(self.clusters[name], index=self.table.index, name=name)
        if self.survey is None or not self.survey.labels_recur:
            return self.table[name]
        _, firsts, units = np.unique(self.clusters[name], return_index=True, return_inverse=True)
        strata, labels = (self.table[column].iloc[firsts] for column in (self.survey.name, name))
        pairs = np.array([f"{stratum}, {label}" for stratum, label in zip(strata, labels, strict=True)], dtype=object)
        return pd.Series(pairs[units], index=self.table.index, name=name)

    def survey_strata(self) -> Array | None:
        """Return each row's stratum in a survey's design, if it has strata."""
        if not isinstance(self.survey, SurveyStrata):
            return None
        return self.survey.of_units[next(iter(self.clusters.values()), np.arange(len(self)))]

    def survey_words(self, named: Callable[[Hashable], str] = str) -> str:
        """Describe a survey's design, as in "60 clusters of psu in 30 strata of region". Without one it is empty."""
        if isinstance(self.survey, Replicates):
            return count(len(self.survey.names), "replicate weight")
        strata = self.survey_strata()
        if self.survey is None or strata is None:
            return ""
        used = pd.unique(strata[self.rows()])
        words = f"{len(used):,} {'stratum' if len(used) == 1 else 'strata'} of {named(self.survey.name)}"
        for name in self.clusters:
            words = f"{count(int(self.survey.sizes[used].sum()), 'cluster')} of {named(name)} in {words}"
        return words

    @property
    def storage(self) -> InMemory | PartitionedCovariates:
        """The object that answers the questions which depend on where the covariates are kept."""
        return storage_of(self.x)

    @property
    def is_incomplete(self) -> bool:
        """Whether some S, or some outcome that exists, is missing at random in a row that counts."""
        return self.attrition and bool(((self.s < 0) | (self.exists & ~self.seen))[self.rows()].any())

    @property
    def allows_gaps(self) -> bool:
        """Whether an outcome may be missing in a row that has S. A censored time never may."""
        return self.attrition and self.event is None

    def left_out_counts(self) -> dict[int, int]:
        """Count, by arm, the rows that do not reach the landmark."""
        if self.entry_weights is None:
            return {}
        left_out = (self.entry_weights > 0) & ~self.rows()
        return {z: int((left_out & (self.z == z)).sum()) for z in range(self.names.n_arms)}

    def patterns(self) -> Array:
        """Number what each row shows: its cell or, under attrition, its arm without S or its cell without Y."""
        arms = self.names.n_arms
        levels = self.names.n_levels
        cell = levels * self.z.astype(np.int16) + np.maximum(self.s, 0)
        if not self.attrition:
            return cell
        without_y = np.where(self.exists & ~self.seen, arms * (levels + 1) + cell, cell)
        return np.where(self.s < 0, arms * levels + self.z, without_y)

    @property
    def n_patterns(self) -> int:
        """How many numbers :meth:`patterns` has to give."""
        return self.names.n_arms * (2 * self.names.n_levels + 1)

    def weigh(self, values: Any) -> Any:
        """Multiply values, whose last axis is the rows, by the sampling weights."""
        return values if self.weights is None else values * self.weights

    def mean(self, values: Array, rows: Array | None = None) -> float:
        """Return the weighted mean, over all rows or some."""
        chosen = slice(None) if rows is None else rows
        return float(np.average(values[chosen], weights=None if self.weights is None else self.weights[chosen]))

    def is_binary(self, cells: list[Cell] | None = None) -> bool:
        """Say whether every outcome seen, in some cells or in all, is 0 or 1."""
        other = self.seen & (self.y != 0) & (self.y != 1)
        masks = [self.rows()] if cells is None else [self.rows(*cell) for cell in cells]
        return not any((other & rows).any() for rows in masks)

    def take(self, rows: Array) -> "Sample":
        """Return the given rows, without the user's table."""
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        return replace(
            self.bare(),
            x=self.x.take(rows).reset_index(drop=True),
            y=self.y[rows],
            z=self.z[rows],
            s=self.s[rows],
            weights=weights,
            clusters={name: codes[rows] for name, codes in self.clusters.items()},
            exists=self.exists[rows],
            seen=self.seen[rows],
            event=None if self.event is None else self.event[rows],
            infinite=None if self.infinite is None else self.infinite[rows],
            entry_weights=None if self.entry_weights is None else self.entry_weights[rows],
            s_values=None if self.s_values is None else self.s_values[rows],
            s_scores=None if self.s_scores is None else self.s_scores[rows],
            survey=None if self.survey is None else self.survey.take(rows),
        )

    def bare(self) -> "Sample":
        """Return the sample without the user's table, for sending to workers or for storing with a result."""
        return replace(self, x=self.storage.without_table(), table=pd.DataFrame())

    def covariates(self) -> pd.DataFrame:
        """Return a copy of the covariates under the user's index, for a function of the user's."""
        return self.storage.with_index(self.table.index)

    def align(self, values: Any, what: str) -> Any:
        """Put a Series or DataFrame in the sample's row order, by index; take anything else by position."""
        index = self.table.index
        if not isinstance(values, pd.Series | pd.DataFrame):
            if hasattr(values, "columns"):
                values = as_pandas(values, what)
            elif not isinstance(values, pd.Categorical):
                values = np.asarray(values)
            if values.ndim == 0 or len(values) != len(self):
                raise RefusalError(
                    f"{what} must have one value for each of the {len(self):,} rows, but has shape {values.shape}.",
                    "wrong_shape",
                )
            return (pd.Series if values.ndim == 1 else pd.DataFrame)(values).set_axis(index)
        if values.index.equals(index):
            return values
        remedy = "Give it the data's index, or pass .to_numpy() if its rows are already in the data's order."
        if not (index.is_unique and values.index.is_unique):
            raise RefusalError(
                f"{what} cannot be aligned: its index differs from the data's, and labels repeat. {remedy}",
                "not_aligned",
            )
        comparable = values.index.nlevels == index.nlevels
        positions = values.index.get_indexer(index) if comparable else np.full(len(index), -1)
        if (positions < 0).any():
            absent = count(int((positions < 0).sum()), "row")
            raise RefusalError(
                f"{what} cannot be aligned: its index lacks {absent} of the data. {remedy}", "not_aligned"
            )
        return values.iloc[positions]

    def per_row(self, values: Any, what: str) -> Array:
        """Return one finite number a row, from an array, a Series or a function of the covariates."""
        if callable(values):
            values = values(self.covariates())
            if np.ndim(values) == 0:
                values = np.full(len(self), values)
        column = self.align(values, what)
        if column.ndim != 1:
            raise RefusalError(
                f"{what} must be one value a row, but has {count(column.shape[1], 'column')}.", "wrong_shape"
            )
        counted = self.rows()
        numbers = read_numbers(column.rename(what), required=counted)
        bad = int((counted & ~np.isfinite(numbers)).sum())
        if bad:
            message = f"{what} is missing or infinite in {count(bad, 'row')}. Give every row a number."
            raise RefusalError(message, "missing_values")
        # A row of weight 0 may lack it, and then borrows a value that is sure to be admissible.
        return np.where(np.isfinite(numbers), numbers, numbers[counted.argmax()])
