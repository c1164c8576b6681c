"""Read which rows form the groups that a user asks about."""

from collections.abc import Container, Hashable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.analyses.subgroups.kinds import holds_numbers, is_time
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.binary import read_binary
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.table import column_name
from doubleml_pce.results.labels import index_of, stratum_index

FACTOR = "factor"
#: More groups than this must have four rows each on average, or they are the values of a number.
_FEW_GROUPS = 200


class Grouping(NamedTuple):
    """Some groups of rows: those of one column, or of several factors in turn."""

    #: Each group's label or, with a list of factors, its (factor, group).
    labels: pd.Index
    #: The positions of each group's rows.
    members: list[Array]
    #: The names of the columns that define the groups, as far as they are known.
    columns: list[Hashable]
    #: What a title says that the effects are by.
    name: str = ""

    @property
    def has_factors(self) -> bool:
        """Whether the user gave a list of factors."""
        return FACTOR in self.labels.names

    def index_for(self, strata: tuple[str, ...]) -> pd.Index:
        """Return the labels of every stratum's effect in every group."""
        if not self.has_factors:
            return stratum_index(strata, self.labels, "group")
        labels = [(stratum, *label) for stratum in strata for label in self.labels]
        return index_of(labels, ["stratum", *self.labels.names])


def require_baseline(sample: Sample, used: Container[Hashable]) -> None:
    """Refuse to let an effect vary with the treatment or with what follows it."""
    for name in (sample.names.y, sample.names.z, sample.names.s, sample.names.event):
        if name is not None and name in used:
            raise RefusalError(
                f"Effects can only vary with baseline variables, and {name!r} is not one. Use a covariate.",
                "not_baseline",
                [name],
            )


def read_grouping(sample: Sample, given: Any) -> Grouping:
    """Read a column's name, a list of factors, one label a row, or one column of indicators a group."""
    grouping = _of_factors(sample, given) if _lists_columns(sample, given) else _of_values(sample, given)
    counted = sample.rows()
    for label, rows in zip(grouping.labels, grouping.members, strict=True):
        if not counted[rows].any():
            raise RefusalError(f"The group {label!r} has 0 rows that count. Remove it.", "empty_group")
    return grouping


def _lists_columns(sample: Sample, given: Any) -> bool:
    """Tell a list of names, which may be misspelt, from a list with a label for each row."""
    is_flat = isinstance(given, list | tuple | pd.Index) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not is_flat or len(given) == len(sample):
        return False
    if not all(map(pd.api.types.is_hashable, given)):
        return any(isinstance(entry, str | pd.Series) for entry in given)
    are_distinct_texts = all(isinstance(entry, str) for entry in given) and len(set(given)) == len(given)
    return are_distinct_texts or any(entry in sample.table.columns for entry in given)


def _of_factors(sample: Sample, given: Any) -> Grouping:
    factors = [_factor(sample, entry) for entry in given]
    names = [factor.name for factor in factors]
    if not names or len(set(names)) < len(names):
        message = f"groups must name at least one factor, and each only once, but names {names}."
        raise RefusalError(message, "named_twice" if names else "column_count", names)
    members: dict[tuple[Hashable, Hashable], Array] = {}
    for factor in factors:
        members |= {(factor.name, level): rows for level, rows in _by_label(sample, factor).items()}
        Limit.GROUPS.require(len(members), "groups")
    labels = list(members)
    if any(isinstance(level, Number) and not isinstance(level, bool) for _, level in labels):
        # To an index True is 1, so it could show one factor's numbers as another's truth values.
        labels = [(name, int(level) if isinstance(level, bool) else level) for name, level in labels]
    return Grouping(index_of(labels, [FACTOR, "group"]), list(members.values()), names, "subgroup")


def _factor(sample: Sample, entry: Any) -> pd.Series:
    if pd.api.types.is_hashable(entry):
        return sample.table[column_name(sample.table, entry, "groups")]
    if not isinstance(entry, pd.Series) or entry.name is None:
        raise WrongTypeError(
            "Each factor in groups must be a column's name, or a Series with a name, as pd.Series(values, name='site') "
            f"has. One is an unnamed {type(entry).__name__}."
        )
    return sample.align(entry, repr(entry.name))


def _of_values(sample: Sample, given: Any) -> Grouping:
    if np.ndim(given) == 0:
        given = sample.table[column_name(sample.table, given, "groups")]
    name = str(given.name) if isinstance(given, pd.Series) and given.name is not None else ""
    groups = sample.align(given, "groups")
    if groups.ndim == 2 and groups.shape[1] == 1 and not pd.api.types.is_bool_dtype(groups.iloc[:, 0]):
        groups = groups.iloc[:, 0]
    if groups.ndim == 2:
        columns = list(groups.columns)
        Limit.GROUPS.require(len(columns), "groups")
        require_baseline(sample, columns)
        members = {column: _marked(sample, indicator) for column, indicator in groups.items()}
    else:
        columns = [groups.name]
        members = _by_label(sample, groups)
    return Grouping(pd.Index(list(members), tupleize_cols=False), list(members.values()), columns, name)


def _known(sample: Sample, column: pd.Series) -> Array:
    """Return the positions of all rows but those of weight 0 that lack a value."""
    return np.flatnonzero(sample.rows() | column.notna().to_numpy())


def _marked(sample: Sample, indicator: pd.Series) -> Array:
    rows = _known(sample, indicator)
    return rows[np.flatnonzero(read_binary(indicator.iloc[rows]))]


def _by_label(sample: Sample, labels: pd.Series) -> dict[Hashable, Array]:
    if labels.name in sample.table.columns:
        require_baseline(sample, [labels.name])
    what = "groups" if labels.name is None else repr(labels.name)
    rows = _known(sample, labels)
    labels = labels.iloc[rows]
    if labels.hasnans:
        raise RefusalError(
            f"{what} is missing in {count(int(labels.isna().sum()), 'row')}. Give those rows a label of their own.",
            "missing_values",
            [labels.name],
        )
    number = labels.nunique()
    if number > max(_FEW_GROUPS, len(labels) / 4):
        remedy = "Merge its levels."
        if holds_numbers(labels) or is_time(labels):
            remedy = "Bin it with pd.qcut, or use cate()."
        raise RefusalError(
            f"{what} has {number:,} values, too many for groups. {remedy}", "too_many_groups", [labels.name]
        )
    Limit.GROUPS.require(number, what)
    levels = labels.astype("category").cat.remove_unused_categories().cat
    codes = levels.codes.to_numpy()
    members = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    return dict(zip(levels.categories, members, strict=True))
