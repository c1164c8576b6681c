"""Find the groups inside clusters that the covariates name, such as sites, or schools within districts.

Such a group's level can only be learned from its own rows, so folds that keep its cluster whole lose the adjustment.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import assignment, column_code
from doubleml_pce.data.covariates import factors, whole_columns
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sampling import nested_levels

SITES = Symptom("sites", "Sites not adjusted for", quotes_rows=False)

#: With fewer rows, a group cannot support a level of its own in each arm and cell, which most learners would give it.
LEAST_ROWS = 20
#: A problem with up to this part of the rows changes neither the folds nor what is said.
TOLERATED = 0.05


@dataclass(frozen=True, eq=False)
class Sites(Stored):
    """The named groups inside the clusters of one variable."""

    #: Each row's group, whose rows are split across the folds, or -1 where its cluster stays whole.
    groups: Array
    #: The covariates that name those groups.
    columns: list[Hashable]
    #: For the groups that are ``"small"`` or have a ``"constant"`` treatment: their rows, and the naming covariates.
    unusable: dict[str, tuple[Array, list[Hashable]]]


def find_sites(sample: Sample) -> dict[Hashable, Sites]:
    """Return the named groups of each cluster variable that has any."""
    if not sample.clusters:
        return {}
    return sample.storage.remembered("sites", lambda: _find_sites(sample))


def _find_sites(sample: Sample) -> dict[Hashable, Sites]:
    found = {name: _sites(sample, codes) for name, codes in sample.clusters.items()}
    return {name: sites for name, sites in found.items() if sites.columns or sites.unusable}


def _sites(sample: Sample, clusters: Array) -> Sites:
    """Find the groups inside the clusters of one variable. Of several that name a row, the smallest counts."""
    counted = sample.rows()
    groups = np.full(len(sample), -1)
    group_sizes = np.full(len(sample), np.inf)
    columns = []
    problems: dict[Hashable, tuple[Array, Array]] = {}
    any_has_both_arms = False
    for name, levels in factors(sample.x):
        nested = nested_levels(levels, clusters, counted)
        if not nested.any():
            continue
        sizes = np.bincount(levels, counted)
        n_treated = np.bincount(levels, counted & (sample.z > 0))
        has_both_arms = nested & (n_treated > 0) & (n_treated < sizes)
        usable = has_both_arms & (sizes >= LEAST_ROWS)
        # If most rows are in groups with both arms, a small group lacks an arm by chance and not by design.
        if sample.adjusts_small_sites and sizes[has_both_arms].sum() > sizes[nested].sum() / 2:
            usable |= nested & (sizes > 1) & (sizes < LEAST_ROWS)
        any_has_both_arms |= bool(has_both_arms.any())

        unusable_rows = np.flatnonzero((nested & ~usable)[levels] & counted)
        if len(unusable_rows):
            problems[name] = (unusable_rows, sizes[levels[unusable_rows]])
        finer = usable[levels] & (sizes[levels] < group_sizes)
        groups[finer] = groups.max() + 1 + levels[finer]
        group_sizes[finer] = sizes[levels[finer]]
        if usable.any():
            columns.append(name)

    unusable = _unusable(sample, problems, any_has_both_arms)
    if sample.mean(groups >= 0) <= TOLERATED:
        return Sites(np.full(len(sample), -1), [], unusable)
    return Sites(_with_remainders(groups, clusters, counted), columns, unusable)


def _with_remainders(groups: Array, clusters: Array, counted: Array) -> Array:
    """Also make groups of the rest of each cluster that is split anyway, and of the cluster that dummies leave out."""
    stays_whole = np.bincount(clusters, counted & (groups >= 0)) == 0
    only_one_is_whole = np.count_nonzero(np.bincount(clusters, counted)[stays_whole]) == 1
    rest = (groups < 0) & (~stays_whole[clusters] | only_one_is_whole)
    return np.where(rest, groups.max() + 1 + clusters, groups)


def _unusable(
    sample: Sample, problems: dict[Hashable, tuple[Array, Array]], any_has_both_arms: bool
) -> dict[str, tuple[Array, list[Hashable]]]:
    """Sort by cause the rows of each covariate's unusable groups, which come with the size of their group."""
    # Where some groups have both arms, a small one lacks an arm by chance and not by design.
    least_size = LEAST_ROWS if any_has_both_arms else 2
    found: dict[str, tuple[Array, list[Hashable]]] = {}
    for cause in ("small", "constant"):
        marked = np.zeros(len(sample), dtype=bool)
        columns = []
        for name, (rows, sizes) in problems.items():
            has_cause = sizes < least_size if cause == "small" else sizes >= least_size
            marked[rows[has_cause]] = True
            if has_cause.any():
                columns.append(name)
        if sample.mean(marked) > TOLERATED:
            found[cause] = (marked, columns)
    return found


def fold_units(sample: Sample) -> dict[Hashable, Array]:
    """Number, for each cluster variable, what the folds keep whole: clusters, and the single rows of named groups."""
    units = dict(sample.clusters)
    for name, sites in find_sites(sample).items():
        single = sites.groups >= 0
        units[name] = pd.factorize(np.where(single, -1 - np.arange(len(sample)), units[name]))[0]
    return units


def site_warnings(sample: Sample) -> list[Note]:
    """Warn of groups that the covariates name, but cannot adjust for."""
    z = sample.names.z
    messages = []
    for cluster, sites in find_sites(sample).items():
        for kind, (rows, columns) in sites.unusable.items():
            named = f"in {count(int(rows.sum()), 'row')}, {show(columns)} names groups inside the clusters {cluster!r}"
            if kind == "small":
                detail = (
                    f"{named} that have under {LEAST_ROWS} rows, too few to adjust for one by one, so they are not. "
                    "The default learners can adjust for them, if most have both arms and at least two rows. Otherwise "
                    "leave that out of x_cols. If treatment was randomized within the groups, give each row's known "
                    "probability as propensity_col; otherwise use covariates that describe the groups."
                )
            else:
                detail = (
                    f"{named} in which {z!r} never varies, so their level cannot be told from the effect and is not "
                    "adjusted for. Leave that out of x_cols, and use covariates that describe the groups, or the "
                    "blocks within which they were randomized."
                )
            messages.append(SITES(detail, columns=columns))
    for name in _numbered_sites(sample):
        messages.append(
            SITES(
                f"{name!r} numbers {count(sample.x[name].nunique(), 'group')} inside the clusters, but as a number it "
                "is a trend and not a level for each. To adjust for each: "
                + assignment(name, f"{column_code(name)}.astype('category')"),
                columns=[name],
            )
        )
    return messages


def _numbered_sites(sample: Sample) -> Iterator[Hashable]:
    """Yield the numeric covariates that look like the codes of groups that a factor could adjust for."""
    if not sample.clusters:
        return
    counted = sample.rows()
    every = np.ones(counted.sum(), dtype=bool)
    clusters = [codes[counted] for codes in sample.clusters.values()]
    whole = [
        name for name, head in sample.x.head(2000).items() if head.dtype.kind in "iuf" and not (head % 1 > 0).any()
    ]
    for name, column in whole_columns(sample.x, whole):
        levels, values = pd.factorize(column[counted], use_na_sentinel=False)
        # A size or a score of the cluster is also constant within it, but its values are not consecutive.
        looks_like_codes = len(values) > 3 and (name in sample.clusters or np.ptp(values) < 2 * len(values))
        if looks_like_codes and any(nested_levels(levels, labels, every).all() for labels in clusters):
            sizes = np.bincount(levels)
            n_treated = np.bincount(levels, sample.z[counted] > 0)
            usable = (n_treated > 0) & (n_treated < sizes) & (sizes >= LEAST_ROWS)
            if usable[levels].mean() > 0.5:
                yield name
