"""Read a survey's strata, and the primary units within them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import Accepted, assignment, column_code, stored_values
from doubleml_pce.data.sampling import cluster_codes
from doubleml_pce.data.values import Labels


@dataclass(frozen=True, eq=False)
class SurveyStrata(Stored):
    """The strata from which the primary units were drawn. The units are the sample's clusters, or else its rows.

    A unit whose rows all have weight 0 was drawn too, so it stays in its stratum with a total of 0.
    """

    name: Hashable
    #: Each unit's stratum, numbered from 0.
    of_units: Array
    units_are_rows: bool
    #: Whether the labels of the clusters recur, so that a unit is only known together with its stratum.
    labels_recur: bool = False

    @cached_property
    def sizes(self) -> Array:
        """The number of units in each stratum."""
        return np.bincount(self.of_units)

    @cached_property
    def centring_loss(self) -> Array:
        """For each stratum, the n / (n - 1) that makes up for centring its n units."""
        return self.sizes / np.maximum(self.sizes - 1, 1)

    def take(self, rows: Array) -> "SurveyStrata":
        """Return the strata of some rows. Clusters keep their numbers."""
        return replace(self, of_units=self.of_units[rows]) if self.units_are_rows else self

    def around(self, units: Array) -> tuple["SurveyStrata", Array]:
        """Return the strata of some units, and all the units in them: first the given ones, and then the others."""
        is_other = np.isin(self.of_units, self.of_units[units], kind="table")
        is_other[units] = False
        in_order = np.concatenate([units, np.flatnonzero(is_other)])
        return replace(self, of_units=pd.factorize(self.of_units[in_order])[0]), in_order


def read_strata(
    column: pd.Series, cluster_columns: list[pd.Series], counted: Array, accepted: Accepted
) -> tuple[SurveyStrata, dict[Hashable, Array]]:
    """Return the strata, and the primary units as the sample's clusters."""
    if len(cluster_columns) > 1:
        names = [each.name for each in cluster_columns]
        raise RefusalError(
            f"cluster_cols names {len(names)} columns, {show(names)}, but survey_strata_col allows only 1. Name the "
            "primary units alone: their totals already hold the variance of all later stages.",
            "column_count",
            names,
        )
    of_rows = cluster_codes(column, counted, accepted)
    if not cluster_columns:
        strata = SurveyStrata(column.name, of_rows, units_are_rows=True)
        _require_two_units(strata, of_rows, counted, column, None)
        return strata, {}

    [cluster] = cluster_columns
    labels = cluster_codes(cluster, counted, accepted)
    # A row of weight 0 without a cluster is no unit of any stratum.
    of_rows = np.where(Labels.of(cluster).codes < 0, of_rows.max() + 1, of_rows)
    of_rows = pd.factorize(of_rows)[0]
    units = pd.factorize(of_rows * (labels.max() + 1) + labels)[0]
    of_units = np.empty(units.max() + 1, dtype=int)
    of_units[units] = of_rows
    labels_recur = len(pd.unique(units[counted])) > len(pd.unique(labels[counted]))
    strata = SurveyStrata(column.name, of_units, False, labels_recur)
    _require_two_units(strata, of_rows, counted, column, cluster.name)
    return strata, {cluster.name: units}


def relabelling(stratum: Hashable, cluster: Hashable) -> str:
    """Return the line that gives each primary unit a label of its own."""
    groups = f"df.groupby({literal([stratum, cluster])}, observed=True).ngroup()"
    return assignment(cluster, groups)


def _require_two_units(
    strata: SurveyStrata, of_rows: Array, counted: Array, column: pd.Series, cluster: Hashable
) -> None:
    """Refuse a stratum with a single unit, which shows nothing of its variance."""
    is_alone = (strata.sizes == 1)[of_rows] & counted
    if not is_alone.any():
        return
    name = column.name
    alone = stored_values(column, is_alone)
    unit = "row" if strata.units_are_rows else f"cluster of {cluster!r}"
    found = f"{name!r} has only one {unit} in {len(alone):,} of its strata ({show(alone)}), which gives no variance."
    others = stored_values(column, counted & ~is_alone)
    if not others:
        remedy = (
            "Merge neighbouring strata into pairs, or check that survey_strata_col names the strata and not the units."
        )
    else:
        values = f"{column_code(name)}.astype('object')"
        merging = assignment(name, f"{values}.replace({{{literal(alone[0])}: {literal(_next(alone[0], others))}}})")
        if strata.labels_recur:
            # Merged strata would otherwise merge their units of the same number too.
            merging = f"{relabelling(name, cluster)}, and then {merging}"
        remedy = (
            f"Merge each such stratum with a neighbour that is like it, as in {merging}. If the table is a part of a "
            f"survey, keep the survey's other rows in it with the weight 0; it has {count(len(column), 'row')} now."
        )
    raise RefusalError(f"{found} {remedy}", "one_unit", [name] if strata.units_are_rows else [name, cluster])


def _next(label: Hashable, others: list[Hashable]) -> Hashable:
    """Return the label that stands before another in order, or else after it."""
    in_order = pd.Categorical([label, *others]).categories.tolist()
    position = in_order.index(label)
    return in_order[position - 1 if position else 1]
