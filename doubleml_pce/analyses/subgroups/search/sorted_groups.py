"""The groups that are sorted by their predicted effect: their effects, and who is in them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from doubleml_pce.analyses.checks.columns import Block, covariate_blocks
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.members import Group, Part
from doubleml_pce.analyses.subgroups.search.findings import Finding, passes
from doubleml_pce.analyses.subgroups.within import UNCLEAR, Within, effects_within, fewest_outcomes
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.labels import stratum_index


def group_index(n_groups: int) -> pd.Index:
    """Return the groups' labels."""
    return pd.Index(range(1, n_groups + 1), name="group")


def sound_effects(fit: Fit, finding: Finding, n_groups: int) -> Estimates | None:
    """Return a stratum's effects in its groups, unless some group has too few members, outcomes or clusters."""
    for learned, labels in zip(finding.repetitions, finding.groups, strict=True):
        shares = np.bincount(labels, learned.task.a * learned.task.delta, n_groups + 1)[1:]
        if not shares.all():
            return None
    found, parts = _effects(fit, finding, n_groups)
    has_outcomes = fewest_outcomes(finding.record(fit), parts) >= MIN_CELL
    is_dominated = np.transpose([[part.units.row_factors is not None for part in own] for own in parts])
    return found.estimates if passes((found.share_noise <= UNCLEAR) & has_outcomes & ~is_dominated) else None


def _effects(fit: Fit, finding: Finding, n_groups: int) -> tuple[Within, list[list[Part]]]:
    """Estimate one stratum's effect in each of its groups, which differ by repetition."""
    record = finding.record(fit)
    index = group_index(n_groups)
    parts = []
    for labels in finding.groups:
        groups = Group.all_of(record.sample, [np.flatnonzero(labels == label) for label in index])
        parts.append([Part(finding.stratum, group, group.units(record, finding.stratum)) for group in groups])
    estimand = record.effect(", by group of predicted effect", analysis="heterogeneity")
    return effects_within(record, index, parts, replace(estimand, grouped_by="group")), parts


def joined_effects(fit: Fit, effects: dict[Finding, Estimates]) -> Estimates:
    """Put the groups of several strata one after the other."""
    by_comparison: dict[Hashable, dict[Hashable, Estimates]] = defaultdict(dict)
    for finding, estimates in effects.items():
        by_comparison[finding.comparison][finding.stratum] = estimates
    results = {}
    for label, by_stratum in by_comparison.items():
        results[label] = restricted(fit.comparisons[label], joined(by_stratum, (), "stratum"))
    return joined(results, ()) if len(fit.comparisons) > 1 else next(iter(results.values()))


def effects_in_groups(fit: Fit, findings: Sequence[Finding], n_groups: int) -> Estimates:
    """Estimate the effects in groups that have been found, from any record of the same rows."""
    return joined_effects(fit, {finding: _effects(fit, finding, n_groups)[0].estimates for finding in findings})


def profile(sample: Sample, findings: Sequence[Finding], n_groups: int) -> pd.DataFrame:
    """Return each covariate's mean among each group's members, as a median over the repetitions."""
    labels = []
    tables = []
    for block in covariate_blocks(sample):
        labels += block.labels
        tables.append([_means(block, finding, n_groups) for finding in findings])
    index = stratum_index([finding.label for finding in findings], labels, "covariate")
    return pd.DataFrame(np.concatenate(tables, axis=1).reshape(-1, n_groups), index, group_index(n_groups))


def _means(block: Block, finding: Finding, n_groups: int) -> Array:
    """Return the means by column and group. A covariate that a group never shows has none."""
    by_repetition = []
    for learned, labels in zip(finding.repetitions, finding.groups, strict=True):
        members = learned.task.a * learned.task.delta * block.seen
        weights = (labels == np.arange(1, n_groups + 1)[:, None]) * members
        sizes = weights.sum(axis=1, keepdims=True)
        by_repetition.append(weights @ block.values / np.where(sizes == 0, np.nan, sizes))
    return np.median(by_repetition, axis=0).T + block.offset
