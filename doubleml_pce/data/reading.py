"""Read the user's table into a checked sample."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.snippets import ATTRITION
from doubleml_pce.data.checks import require_arms, require_levels, require_usable_scales
from doubleml_pce.data.continuous import require_plain_design, with_continuous_s
from doubleml_pce.data.landmark import immortal_time_warnings, reaching_landmark, refuse_early_blanks
from doubleml_pce.data.outcome import outcome_warnings
from doubleml_pce.data.read.columns import (
    read_binary,
    read_clusters,
    read_incomplete_binary,
    read_outcome,
    read_weights,
)
from doubleml_pce.data.read.dask_covariates import PartitionedCovariates
from doubleml_pce.data.read.dask_table import PartitionedTable
from doubleml_pce.data.read.events import read_events
from doubleml_pce.data.read.frame import Table
from doubleml_pce.data.read.levels import read_listed
from doubleml_pce.data.read.magnitude import LARGEST
from doubleml_pce.data.read.missing import refuse_blank_arm, refuse_levels_in_one_arm
from doubleml_pce.data.read.zero_weights import read_counted, read_counted_covariates, read_counted_propensity
from doubleml_pce.data.roles import Roles
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.storage import Covariates
from doubleml_pce.data.suspicions import suspicions
from doubleml_pce.data.suspicions.counts import counts_as_weights
from doubleml_pce.data.suspicions.events import event_codes


class Reading(NamedTuple):
    """All that was read from a table."""

    #: The table itself or, if it stays on a Dask cluster, its columns other than the covariates.
    frame: pd.DataFrame
    sample: Sample
    known_propensity: Array | None
    #: Marks the rows of weight 0 that lack the treatment, if there are any.
    without_arm: Array | None
    warnings: list[Note]


def read_table(table: Table, roles: Roles, attrition: bool) -> Reading:
    """Read and check every column that has a role."""
    names = roles.names
    if names.s_continuous:
        require_plain_design(names, attrition, isinstance(table, PartitionedTable))
    frame = table.hold(roles.beside_covariates) if isinstance(table, PartitionedTable) else table
    weights = None if roles.weights is None else read_weights(frame[roles.weights])
    counted = np.ones(len(frame), dtype=bool) if weights is None else weights > 0
    entered = counted
    entry_weights = None
    if names.landmark is not None:
        entry_weights = np.ones(len(frame)) if weights is None else weights
        counted = reaching_landmark(frame[names.y], names.landmark, entered)
        weights = entry_weights * counted / np.mean(entry_weights * counted)
    x = _read_covariates(table, roles, counted)
    z = _read_treatment(frame, names, entered)
    s = _read_intermediate(frame, names, attrition, z, counted)
    y, infinite, event = _read_outcome_and_event(frame, names, s, counted)
    clusters = read_clusters([frame[name] for name in roles.clusters], counted)
    propensity = None if roles.propensity is None else read_counted_propensity(frame[roles.propensity], counted)
    sample = Sample.of(
        y,
        s,
        weights,
        x=x,
        z=np.maximum(z, 0),
        clusters=clusters,
        names=names,
        table=table,
        attrition=attrition,
        event=event,
        infinite=infinite,
        entry_weights=entry_weights,
    )
    require_arms(sample)
    if names.s_continuous:
        sample = with_continuous_s(sample, frame[names.s])
    else:
        require_levels(sample)
    require_usable_scales(sample)
    warnings = _warnings(sample, roles, y)
    if names.landmark is not None:
        sample = replace(sample, y=sample.y - names.landmark)
    return Reading(frame, sample, propensity, z < 0 if (z < 0).any() else None, warnings)


def _warnings(sample: Sample, roles: Roles, y: Array) -> list[Note]:
    """Return the warnings about the table. ``y`` also holds the outcomes that the sample does not use."""
    return [
        *outcome_warnings(sample, ~np.isnan(y)),
        # Immortal time cannot be judged while the event codes are in doubt.
        *(event_codes(sample) or immortal_time_warnings(sample, y)),
        *counts_as_weights(sample, roles.weights),
        *suspicions(sample, roles.clusters, roles.default_covariates),
    ]


def _read_outcome_and_event(
    frame: pd.DataFrame, names: Names, s: Array, counted: Array
) -> tuple[Array, Array, Array | None]:
    """Return the outcome with NaN wherever it cannot be used, a mark of its infinite values, and any event codes."""
    y = read_outcome(frame[names.y], required=((s > 0) | names.s_continuous) & counted)
    infinite = np.isinf(y)
    y[infinite | (~counted & (np.abs(y) > LARGEST))] = np.nan
    if names.event is None:
        return y, infinite, None
    event = read_counted(read_events, frame[names.event], counted)
    y[event < 0] = np.nan
    return y, infinite, event


def _read_covariates(table: Table, roles: Roles, counted: Array) -> Covariates:
    if isinstance(table, PartitionedTable):
        return PartitionedCovariates.read(table, roles.covariates)
    return read_counted_covariates(table, roles.covariates, counted)


def _read_treatment(frame: pd.DataFrame, names: Names, counted: Array) -> Array:
    """Return each row's arm as a position, with -1 where a row of weight 0 lacks it."""
    if names.arms:
        read = partial(read_listed, values=names.arms, argument="arms")
    else:
        read = partial(read_binary, argument="arms")
    return read_counted(read, frame[names.z], counted)


def _read_intermediate(frame: pd.DataFrame, names: Names, attrition: bool, z: Array, counted: Array) -> Array:
    """Return each row's level of S as a position, with -1 where it is missing."""
    if names.s_continuous:
        return np.zeros(len(frame), dtype=np.int8)
    column = frame[names.s]
    has_s = names.has_s(z)
    counted = counted & has_s
    if names.s_arm is None and names.s_levels and not attrition:
        refuse_levels_in_one_arm(column[counted], z[counted], names.s_levels[0])
    if names.event is not None and not attrition:
        refuse_early_blanks(column, frame[names.y], counted, names.landmark)
    if names.s_levels:
        read = partial(read_listed, values=names.s_levels, argument="s_levels", attrition=attrition)
    elif attrition:
        read = partial(read_incomplete_binary, argument="s_levels")
    else:
        if names.s_arm is None:
            refuse_blank_arm(column[counted], frame[names.z][counted], z[counted], names.arms)
        read = partial(read_binary, remedy=ATTRITION, argument="s_levels")
    s = read_counted(read, column, counted)
    s[~has_s] = names.placeholder
    return s
