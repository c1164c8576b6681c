"""Read how the rows came into the study: their weights, their clusters and their known probabilities of treatment.

A row of weight 0 is left out, so nothing in it is refused. Throughout, ``counted`` marks the other rows.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import DROPPING, filling
from doubleml_pce.data.values import LARGEST, Labels, read_numbers

_MOST_CLUSTER_VARIABLES = 2


def read_weights(column: pd.Series) -> Array:
    """Return sampling weights, scaled to mean one."""
    name = column.name
    weights = read_numbers(column)
    if n_missing := int(np.isnan(weights).sum()):
        raise RefusalError(
            f"The weights {name!r} are missing in {count(n_missing, 'row')}. If those rows are outside the sample that "
            f"the weights were made for, give them the weight 0: {filling(column)}. Otherwise fill the weights in. "
            f"{DROPPING}.",
            "missing_values",
            [name],
        )
    if n_invalid := int((np.isinf(weights) | (weights < 0)).sum()):
        found = f"are negative or infinite in {count(n_invalid, 'row')}"
        raise _invalid_weights(name, f"{found}. Correct them. A weight of 0 drops a row. {DROPPING}.")
    if not weights.any():
        raise _invalid_weights(name, f"are 0 in all {count(len(weights), 'row')}. Leave out weights_col.")
    largest = weights.max()
    n_heavy = int((weights > largest * np.finfo(float).eps).sum())
    if n_heavy < np.count_nonzero(weights) / 2 and (n_heavy < 10 or largest > LARGEST):
        found = f"reach {largest:.3g} in {count(n_heavy, 'row')}, beside which the other rows count for nothing"
        advice = "Correct them: they may be codes for missing, or come from a probability of zero."
        raise _invalid_weights(name, f"{found}. {advice}")
    # The sum of huge weights would overflow. Dividing by a power of two changes no digit.
    weights = np.ldexp(weights, -np.frexp(largest)[1])
    return weights / weights.mean()


def _invalid_weights(name: Hashable, detail: str) -> RefusalError:
    return RefusalError(f"The weights {name!r} {detail}", "invalid_weights", [name])


def read_propensity(column: pd.Series, counted: Array | None = None) -> Array:
    """Return known probabilities of treatment. A row that does not count gets one half, if it has no valid one."""
    values = read_numbers(column, required=counted)
    needed = values if counted is None else values[counted]
    _require_complete(column.name, np.isnan(needed))
    invalid = (needed <= 0) | (needed >= 1)
    if invalid.any():
        advice = (
            "Correct them. A row whose treatment was certain has no counterpart in the other arm; without such rows, "
            "the effects describe only the rest of the population."
        )
        if needed.min() > 0 and 1 < np.median(needed) <= needed.max() < 100:
            advice = "If they are percentages, divide them by 100."
        raise RefusalError(
            f"The known propensity {column.name!r} must lie strictly between 0 and 1, but is "
            f"{show(np.unique(needed[invalid]))} in {count(int(invalid.sum()), 'row')}. {advice}",
            "not_probabilities",
            [column.name],
        )
    return np.where((values > 0) & (values < 1), values, 0.5)


def _require_complete(name: Hashable, missing: Array) -> None:
    if missing.any():
        found = f"{name!r} is missing in {count(int(missing.sum()), 'row')}"
        raise RefusalError(f"{found}. Fill them in. {DROPPING}.", "missing_values", [name])


def read_clusters(columns: list[pd.Series], counted: Array) -> dict[Hashable, Array]:
    """Number the clusters of each variable. Of two that are nested in the ``counted`` rows, the coarser is kept."""
    if len(columns) > _MOST_CLUSTER_VARIABLES:
        raise RefusalError(
            f"cluster_cols names {len(columns)} columns, but at most 2 are supported. Keep the coarsest.",
            "column_count",
            [column.name for column in columns],
        )
    codes = {column.name: _cluster_codes(column, counted) for column in columns}
    sizes = {name: np.count_nonzero(np.bincount(labels[counted])) for name, labels in codes.items()}
    if len(codes) == 2:
        coarse, fine = sorted(codes, key=lambda name: sizes[name])
        if nested_levels(codes[fine], codes[coarse], counted).all():
            del codes[fine]
    for name in codes:
        if sizes[name] == 1:
            message = f"{name!r} has 1 cluster, so no variance can be estimated. Leave it out of cluster_cols."
            raise RefusalError(message, "one_cluster", [name])
    return codes


def _cluster_codes(column: pd.Series, counted: Array) -> Array:
    codes = Labels.of(column).codes
    unlabelled = codes < 0
    _require_complete(column.name, unlabelled & counted)
    # A row of weight 0 without a label is a cluster by itself, which may then lie in any fold.
    codes[unlabelled] = codes.max() + 1 + np.arange(unlabelled.sum())
    return codes


def nested_levels(levels: Array, clusters: Array, counted: Array) -> Array:
    """Mark the levels that occur in one cluster only, among the rows that count."""
    home = np.zeros(levels.max() + 1, dtype=clusters.dtype)
    home[levels[counted]] = clusters[counted]
    return np.bincount(levels, counted & (home[levels] != clusters)) == 0
