"""Read how the rows came into the study: their weights, their clusters and their known probabilities of treatment.

A row of weight 0 is left out, so nothing in it is refused. Throughout, ``counted`` marks the other rows.
"""

from collections.abc import Hashable
from unicodedata import normalize

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import DROPPING, Accepted, assignment, column_code, filling, judgement
from doubleml_pce.data.values import LARGEST, Labels, read_numbers

_MOST_CLUSTER_VARIABLES = 2
#: So few labels that recur in the clusters of another variable are likelier to be numbered anew in each.
_MOST_NUMBERED_WITHIN = 4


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
            "not_probability",
            [column.name],
        )
    return np.where((values > 0) & (values < 1), values, 0.5)


def _require_complete(name: Hashable, missing: Array) -> None:
    if missing.any():
        found = f"{name!r} is missing in {count(int(missing.sum()), 'row')}"
        advice = "Check the file or the merge that it came from." if missing.all() else f"Fill them in. {DROPPING}."
        raise RefusalError(f"{found}. {advice}", "missing_values", [name])


def read_clusters(columns: list[pd.Series], counted: Array, accepted: Accepted) -> dict[Hashable, Array]:
    """Number the clusters of each variable. Of two that are nested in the ``counted`` rows, the coarser is kept."""
    if len(columns) > _MOST_CLUSTER_VARIABLES:
        raise RefusalError(
            f"cluster_cols names {len(columns)} columns, but at most 2 are supported. Keep the coarsest.",
            "column_count",
            [column.name for column in columns],
        )
    codes = {column.name: cluster_codes(column, counted, accepted) for column in columns}
    sizes = {name: np.count_nonzero(np.bincount(labels[counted])) for name, labels in codes.items()}
    if len(codes) == 2:
        coarse, fine = sorted(codes, key=lambda name: sizes[name])
        if nested_levels(codes[fine], codes[coarse], counted).all():
            del codes[fine]
        elif sizes[coarse] <= _MOST_NUMBERED_WITHIN and "numbered_within" not in accepted:
            raise _numbered_within(coarse, fine, int(sizes[coarse]), accepted)
    for name in codes:
        if sizes[name] == 1:
            message = f"{name!r} has 1 cluster, so no variance can be estimated. Leave it out of cluster_cols."
            raise RefusalError(message, "one_cluster", [name])
    return codes


def _numbered_within(inner: Hashable, outer: Hashable, n_labels: int, accepted: Accepted) -> RefusalError:
    line = assignment(inner, f"df.groupby({literal([outer, inner])}, observed=True, dropna=False).ngroup()")
    message = (
        f"{inner!r} has only {n_labels} labels, which recur in the clusters of {outer!r}. As crossed clusters they "
        f"would be {n_labels} units in all. If they are numbered anew in each, as a survey's units are in its strata, "
        f"give each a label of its own: {line}. For a survey, pass cluster_cols={inner!r} and "
        f"survey_strata_col={outer!r} instead."
    )
    return judgement(message, "numbered_within", [inner, outer], accepted)


def cluster_codes(column: pd.Series, counted: Array, accepted: Accepted) -> Array:
    """Number the labels of a column of clusters or strata."""
    labels = Labels.of(column)
    if "cluster_spelling" not in accepted and not pd.api.types.is_numeric_dtype(column):
        _refuse_several_spellings(column, labels, counted, accepted)
    codes = labels.codes
    unlabelled = codes < 0
    _require_complete(column.name, unlabelled & counted)
    # A row of weight 0 without a label is a cluster by itself, which may then lie in any fold.
    codes[unlabelled] = codes.max() + 1 + np.arange(unlabelled.sum())
    return codes


def _refuse_several_spellings(column: pd.Series, labels: Labels, counted: Array, accepted: Accepted) -> None:
    """Refuse labels that differ only by case, spaces or the encoding of letters, or as 1 and "1" do."""
    plain = pd.Series(
        [" ".join(normalize("NFKC", str(value)).lower().split()) for value in labels.values], dtype=object
    )
    is_used = np.bincount(labels.codes[counted] + 1, minlength=len(plain) + 1)[1:] > 0
    alike = plain.where(is_used).duplicated(keep=False).to_numpy() & is_used
    if not alike.any():
        return
    name = column.name
    example = [labels.values[k] for k in np.flatnonzero(plain == plain[alike].iloc[0])]
    text = f"{column_code(name)}.astype('string').str.normalize('NFKC')"
    line = assignment(name, f"{text}.str.lower().str.split().str.join(' ')")
    message = (
        f"{name!r} has labels that differ only by their spelling, such as {show(example)}, in "
        f"{count(int(labels.by_row(alike, False).sum()), 'row')}. As different clusters they make the standard errors "
        f"too small. If they mean the same: {line}."
    )
    raise judgement(message, "cluster_spelling", [name], accepted)


def nested_levels(levels: Array, clusters: Array, counted: Array) -> Array:
    """Mark the levels that occur in one cluster only, among the rows that count."""
    home = np.zeros(levels.max() + 1, dtype=clusters.dtype)
    home[levels[counted]] = clusters[counted]
    return np.bincount(levels, counted & (home[levels] != clusters)) == 0
