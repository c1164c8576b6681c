"""Adjust for the groups inside clusters, such as sites, or schools within districts.

Such a group's level can only be learned from its own rows, so folds that keep its cluster whole lose the adjustment.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import judgement
from doubleml_pce.data.covariates import as_category, factors, whole_columns
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sampling import nested_levels
from doubleml_pce.data.surveys.replicates import Replicates
from doubleml_pce.data.surveys.strata import SurveyStrata, relabelling
from doubleml_pce.data.values import Labels, unwrapped

SITES = Symptom("sites", "Sites not adjusted for", quotes_rows=False)

#: With fewer rows, a group cannot support a level of its own in each arm and cell, which most learners would give it.
LEAST_ROWS = 20
#: A problem with up to this part of the rows changes neither the folds nor what is said.
TOLERATED = 0.05
#: Sites treat at clearly different rates if chance would give such rates this rarely, and if the sites account for
#: this part of the treatment's variance.
_CHANCE = 1e-5
_LEAST_VARIANCE = 0.005
#: A level with up to so many of a survey's units is not learned from whole units.
_FEW_UNITS = 4
#: The sites' rates are compared on about so many rows, given so many covariates.
_MOST_ROWS = 50_000
_MOST_COVARIATES = 100


@dataclass(frozen=True, eq=False)
class Sites(Stored):
    """The named groups inside the clusters of one variable."""

    #: Each row's group, whose rows are split across the folds, or -1 where its cluster stays whole.
    groups: Array
    #: The covariates that name those groups.
    columns: list[Hashable]
    #: For the groups that are ``"small"`` or have a ``"constant"`` treatment: their rows, and the naming covariates.
    unusable: dict[str, tuple[Array, list[Hashable]]]


def with_sites_as_factors(sample: Sample, cluster_cols: list[Hashable], may_add: bool) -> Sample:
    """Make a factor of each covariate that numbers sites, and add one for sites that treat at different rates."""
    for name in list(_numbered_sites(sample, cluster_cols)):
        sample = _with_factor(sample, sample.table[name])
    survey = sample.survey
    if isinstance(survey, SurveyStrata) and survey.name in sample.x.columns:
        sample = _with_factor(sample, sample.table[survey.name])
    if not may_add or "sites" in sample.accepted or isinstance(survey, Replicates):
        return sample
    if survey is not None:
        return _with_sites_of_survey(sample, survey)
    # One of two nested variables is not among the sample's clusters.
    codes = {name: Labels.of(sample.table[name]).codes + 1 for name in cluster_cols if name not in sample.clusters}
    for name, groups in (codes | sample.clusters).items():
        if name not in sample.x.columns and _confound(sample, groups, named_by=[]) and not _are_named(sample, groups):
            sample = _with_site(sample, sample.table[name])
    return sample


def _with_sites_of_survey(sample: Sample, survey: SurveyStrata) -> Sample:
    """Add the strata if they treat at different rates or, if the primary units still do then, those instead."""
    adjusted = _with_site(sample, sample.table[survey.name]) if _strata_confound(sample, survey) else sample
    for name, units in sample.clusters.items():
        is_listed = name in sample.x.columns and not survey.labels_recur
        if is_listed or not _confound(adjusted, units, named_by=[]) or _are_named(adjusted, units):
            continue
        if survey.labels_recur and sample.storage.is_remote:
            raise RefusalError(
                f"The clusters of {name!r} treat at clearly different rates, so they must be adjusted for, but their "
                f"labels recur in the strata. Give each a label of its own before the table goes to Dask: "
                f"{relabelling(survey.name, name)}.",
                "numbered_within",
                [name, survey.name],
            )
        return _with_site(sample, sample.cluster_labels(name))
    return adjusted


def _strata_confound(sample: Sample, survey: SurveyStrata) -> bool:
    """Say whether a survey's strata treat at clearly different rates, and are not yet among the covariates."""
    strata = sample.survey_strata()
    if strata is None or survey.name in sample.x.columns:
        return False
    counted = sample.rows()
    treated = sample.z[counted] > 0
    for codes in sample.clusters.values():
        units, present = pd.factorize(codes[counted])
        if not _mostly_have_both_arms(units, treated):
            # Whole units were treated, so it is they that must show the strata to differ.
            rates = np.bincount(units, treated) / np.bincount(units)
            if not _differ_clearly(pd.factorize(survey.of_units[present])[0], rates):
                return False
    return _confound(sample, strata, named_by=[]) and not _are_named(sample, strata)


def _with_site(sample: Sample, labels: pd.Series) -> Sample:
    return replace(_with_factor(sample, labels), added_sites=(*sample.added_sites, labels.name))


def _are_named(sample: Sample, groups: Array) -> bool:
    """Say whether a factor, or dummies, already give most rows a level that no other group has."""
    counted = sample.rows()
    named = np.zeros(len(sample), dtype=bool)
    for _, levels in factors(sample.x):
        named |= nested_levels(levels, groups, counted)[levels]
    return bool(named[counted].mean() > 0.5)


def _with_factor(sample: Sample, labels: pd.Series) -> Sample:
    column = unwrapped(labels)
    return replace(sample, x=sample.storage.with_factor(as_category(column, Labels.of(column))))


def _numbered_sites(sample: Sample, cluster_cols: list[Hashable]) -> Iterator[Hashable]:
    """Yield the numeric covariates that are the codes of groups in which both arms occur."""
    if not sample.clusters:
        return
    counted = sample.rows()
    _, x = sample.storage.random_rows()
    whole = [name for name, part in x.items() if part.dtype.kind in "iuf" and not (part.to_numpy() % 1 > 0).any()]
    for name, column in whole_columns(sample.x, [name for name in whole if x[name].nunique() > 2]):
        levels, values = pd.factorize(column, use_na_sentinel=False)
        if name not in cluster_cols:
            # A size or a score of the cluster is also constant within it, but its values are not consecutive.
            are_consecutive = len(values) > 3 and values.max() - values.min() < 2 * len(values)
            are_nested = (nested_levels(levels, clusters, counted).all() for clusters in sample.clusters.values())
            if not (are_consecutive and _are_mostly_large(levels[counted]) and any(are_nested)):
                continue
        if _mostly_have_both_arms(levels[counted], sample.z[counted] > 0):
            yield name


def _are_mostly_large(groups: Array) -> bool:
    sizes = np.bincount(groups)
    return bool(sizes[sizes >= LEAST_ROWS].sum() > len(groups) / 2)


def _mostly_have_both_arms(groups: Array, treated: Array) -> bool:
    sizes = np.bincount(groups)
    n_treated = np.bincount(groups, treated)
    return bool(sizes[(n_treated > 0) & (n_treated < sizes)].sum() > len(groups) / 2)


def _confound(sample: Sample, groups: Array, named_by: list[Hashable]) -> bool:
    """Say whether groups treat at clearly different rates, given the covariates other than those that name them.

    The members of small groups, such as households, are often treated alike. That counts only if the groups' rates
    also go with their outcomes.
    """
    rows = np.flatnonzero(sample.rows())
    are_large = _are_mostly_large(groups[rows])
    if not _mostly_have_both_arms(groups[rows], sample.z[rows] > 0):
        return False
    if len(rows) > _MOST_ROWS:
        rng = np.random.default_rng(0)
        # Large groups are thinned out, and small ones are drawn whole.
        draws = rng.random(len(rows)) if are_large else rng.random(groups.max() + 1)[groups[rows]]
        rows = rows[draws < _MOST_ROWS / len(rows)]
    groups = pd.factorize(groups[rows])[0]
    arms = [1.0 * (sample.z[rows] == arm) for arm in range(1, sample.names.n_arms)]
    uneven = [treated for treated in arms if _differ_clearly(groups, treated)]
    if not uneven:
        return False
    x = sample.x.drop(columns=named_by).take(rows).reset_index(drop=True)
    for treated in uneven:
        surprise = _residuals(treated, x)
        if _differ_clearly(groups, surprise):
            seen = sample.seen[rows]
            errors = np.zeros(len(rows))
            errors[seen] = _residuals(sample.y[rows][seen], x[seen], treated[seen])
            if are_large or _go_together(groups, surprise, errors):
                return True
    return False


def _differ_clearly(groups: Array, values: Array) -> bool:
    """Say whether an analysis of variance finds that the groups' means differ, by enough to matter."""
    sizes = np.bincount(groups)
    means = np.bincount(groups, values) / sizes
    between_df = len(sizes) - 1
    within_df = len(values) - len(sizes)
    if min(between_df, within_df) < 1:
        return False
    within = ((values - means[groups]) ** 2).sum() / within_df
    between = sizes @ (means - values.mean()) ** 2 / between_df
    if (between - within) / sizes.mean() <= _LEAST_VARIANCE * values.var():
        return False
    return bool(within == 0 or fdtrc(between_df, within_df, between / within) < _CHANCE)


def _residuals(values: Array, x: pd.DataFrame, *further: Array) -> Array:
    """Return what the levels of each factor, and then a line in the numbers, leave of some values."""
    numbers = x.select_dtypes(["number", "bool"]).iloc[:, :_MOST_COVARIATES].astype(float)
    standardised = ((numbers - numbers.mean()) / numbers.std()).fillna(0)
    columns = np.column_stack([values, np.ones(len(x)), standardised, *further])
    for _, factor in x.select_dtypes(exclude=["number", "bool"]).items():
        levels = pd.factorize(factor, use_na_sentinel=False)[0]
        columns = columns - pd.DataFrame(columns).groupby(levels).transform("mean").to_numpy()
    target, design = columns[:, 0], columns[:, 1:]
    return target - design @ np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-10)[0]


def _go_together(groups: Array, first: Array, second: Array) -> bool:
    """Say whether one value of a row clearly goes with another value of the other rows in its group."""
    products = np.bincount(groups, first) * np.bincount(groups, second) - np.bincount(groups, first * second)
    return bool(abs(products.sum()) > 4 * np.linalg.norm(products))


def find_sites(sample: Sample) -> dict[Hashable, Sites]:
    """Return the named groups of each cluster variable that has any."""
    if not sample.clusters:
        return {}
    return sample.storage.remembered("sites", lambda: _find_sites(sample))


def _find_sites(sample: Sample) -> dict[Hashable, Sites]:
    found = {name: _sites(sample, codes) for name, codes in sample.clusters.items()}
    for name, sites in found.items():
        if (
            sample.survey is not None
            and not sites.columns
            and (columns := _of_few_units(sample, sample.clusters[name]))
        ):
            found[name] = replace(sites, groups=sample.clusters[name], columns=columns)
    return {name: sites for name, sites in found.items() if sites.columns or sites.unusable}


def _of_few_units(sample: Sample, units: Array) -> list[Hashable]:
    """Return the factors that put most rows in levels of a few of a survey's units, as its strata do.

    Learned from each other, such units would share their errors, which centring then hides. So if the units have both
    arms, their rows are split across the folds, as those of sites are.
    """
    counted = sample.rows()
    if not _mostly_have_both_arms(units[counted], sample.z[counted] > 0):
        return []
    _, firsts = np.unique(units[counted], return_index=True)
    columns = []
    is_named = np.zeros(len(sample), dtype=bool)
    for name, levels in factors(sample.x):
        has_few = np.bincount(levels[counted][firsts], minlength=levels.max() + 1) <= _FEW_UNITS
        if has_few[levels[counted]].any() and nested_levels(units, levels, counted).all():
            columns.append(name)
            is_named |= has_few[levels]
    # A level that is a single unit is a site, and has its own rules.
    return columns if is_named[counted].mean() > 0.5 and not _are_named(sample, units) else []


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


def refuse_unadjusted_sites(sample: Sample) -> None:
    """Refuse groups that treat at different rates, if the learners cannot adjust for them."""
    if "sites" in sample.accepted:
        return
    for cluster, sites in find_sites(sample).items():
        for cause, (rows, columns) in sites.unusable.items():
            groups = sample.clusters[cluster]
            for _, column in whole_columns(sample.x, columns):
                levels, values = pd.factorize(column, use_na_sentinel=False)
                groups = pd.factorize(groups * len(values) + levels)[0]
            if _confound(sample, groups, named_by=list(dict.fromkeys([*columns, *sites.columns]))):
                remedy = (
                    "Keep the default learners, which take groups of two rows, or give each row's known probability "
                    "of treatment as propensity_col."
                )
                if cause == "constant" or sample.adjusts_small_sites:
                    remedy = "Merge them with similar groups, or leave them out and ask about the rest."
                message = (
                    f"The groups of {show(columns)} treat at clearly different rates, so they must be adjusted for. "
                    f"But {count(int(rows.sum()), 'row')} are in groups {_trouble(sample, cause)}. {remedy}"
                )
                raise judgement(message, "sites", columns, sample.accepted)


def _trouble(sample: Sample, cause: str) -> str:
    if cause == "small":
        return f"that have under {LEAST_ROWS} rows, too few for these learners to adjust for one by one"
    return f"in which {sample.names.z!r} never varies, so that their level cannot be told from the effect"


def site_warnings(sample: Sample) -> list[Note]:
    """Warn of groups that the covariates name, but cannot adjust for."""
    remedies = {
        "small": (
            "The default learners can adjust for them, if most have both arms and at least two rows. Otherwise leave "
            "that out of x_cols. If treatment was randomized within the groups, give each row's known probability as "
            "propensity_col; otherwise use covariates that describe the groups."
        ),
        "constant": (
            "Leave that out of x_cols, and use covariates that describe the groups, or the blocks within which they "
            "were randomized."
        ),
    }
    messages = []
    for cluster, sites in find_sites(sample).items():
        for cause, (rows, columns) in sites.unusable.items():
            named = f"in {count(int(rows.sum()), 'row')}, {show(columns)} names groups inside the clusters {cluster!r}"
            detail = f"{named} {_trouble(sample, cause)}. They are not adjusted for. {remedies[cause]}"
            messages.append(SITES(detail, columns=columns))
    return messages
