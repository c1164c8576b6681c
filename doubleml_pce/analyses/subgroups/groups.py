"""Effects in the groups that a user names."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import WIDE_INTERVALS, share_warnings, small_strata
from doubleml_pce.analyses.effects.scales import effects, scaled_estimand
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.instrument.strength import require_strong_groups
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.grouping import FACTOR, Grouping, read_grouping
from doubleml_pce.analyses.subgroups.members import Group, Part
from doubleml_pce.analyses.subgroups.result import GroupEffects, as_groups
from doubleml_pce.analyses.subgroups.within import Within, effects_within
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import DIFFERENCE, Estimand
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.dominance import dominance_warnings

_MOST_LISTED = 30


@analysis(refuses=ONLY_STRONG_INSTRUMENT, auditing=Auditing())
def gate(fit: Fit, given: Any, scale: str = DIFFERENCE) -> GroupEffects:
    """Estimate each stratum's effect in each group, and flag the groups in which a stratum is too small."""
    estimand = scaled_estimand(fit, scale)
    grouping = read_grouping(fit.sample, given)
    found = in_groups(fit, grouping, by_group(estimand, grouping))
    index = found.estimates.index
    notes = dominance_warnings(index, found.units) + small_group_warnings(fit, index[found.is_small])
    overall = effects(fit, scale, share_warnings(fit)) if grouping.has_factors else None
    return as_groups(found.estimates._noted(notes), row_counts(fit, grouping), overall)


def in_groups(fit: Fit, grouping: Grouping, estimand: Estimand, divisor: Fit | None = None) -> Within:
    """Estimate the effects in groups that are the same in every repetition; see :func:`effects_within`."""
    return _in_parts(fit, Group.all_of(fit.sample, grouping.members), grouping.index_for(fit.strata), estimand, divisor)


def in_all_rows(fit: Fit, estimand: Estimand, divisor: Fit) -> Within:
    """Estimate the effects on a ratio metric, without any groups."""
    everyone = Group.all_of(fit.sample, [np.arange(len(fit.sample))])
    return _in_parts(fit, everyone, stratum_index(fit.strata), estimand, divisor)


def _in_parts(fit: Fit, groups: list[Group], index: pd.Index, estimand: Estimand, divisor: Fit | None) -> Within:
    parts = []
    for stratum in tracked(fit.strata, len(fit.strata), "Groups"):
        parts += [Part(stratum, group, group.units(fit, stratum)) for group in groups]
    found = effects_within(fit, index, [parts] * fit.n_rep, estimand, divisor)
    # An effect that is assumed needs neither members nor a denominator.
    is_estimated = np.repeat([not fit.is_assumed(stratum) for stratum in fit.strata], len(groups))
    share_noise = np.where(is_estimated[:, None], found.share_noise, 0.0)
    found = Within(restricted(fit, found.estimates), found.units, share_noise, found.has_small_divisor & is_estimated)
    if index.nlevels > 1:
        require_strong_groups(fit, list(index[found.is_small]))
    return found


def row_counts(fit: Fit, grouping: Grouping) -> Array:
    """Count, by (stratum, group), the rows of the two arms that are compared: the group's, and all."""
    compared = np.any([fit.sample.rows(z) for z in fit.layout.arms], axis=0)
    total = compared.sum()
    return np.tile([(compared[rows].sum(), total) for rows in grouping.members], (len(fit.strata), 1))


def by_group(estimand: Estimand, grouping: Grouping) -> Estimand:
    """Return the record of the same effects within groups."""
    if not grouping.name:
        return estimand
    return replace(estimand.narrowed(f", by {grouping.name}"), grouped_by=grouping.name)


def small_stratum_remedy(fit: Fit, flagged: Iterable[str], remedy: str) -> str:
    """Return the remedy for the strata that it can help, and name those that are small in the whole sample."""
    strata = list(dict.fromkeys(flagged))
    small = small_strata(fit)
    hopeless = [stratum for stratum in strata if stratum in small or _thinnest_arm(fit, stratum) < MIN_CELL]
    if not hopeless:
        return remedy
    sentence = f"The whole sample has too few {' and '.join(hopeless)} for subgroups: leave them out of strata."
    return sentence if hopeless == strata else f"{remedy} {sentence}"


def _thinnest_arm(fit: Fit, stratum: str) -> int:
    return min(int(fit.rows(stratum, arm).sum()) for arm in (0, 1))


def small_group_warnings(fit: Fit, flagged: pd.Index) -> list[Note]:
    """Warn of the estimates whose group has too few members of their stratum."""
    if flagged.empty:
        return []
    remedy = small_stratum_remedy(fit, flagged.get_level_values("stratum"), "Try to merge groups.")
    detail = (
        f"the share is not clearly above zero, or a cell has under 2 outcomes, for {listed_groups(flagged)}. "
        f"So {WIDE_INTERVALS}. {remedy}"
    )
    return [SMALL_STRATUM(detail, concerns=flagged)]


def listed_groups(index: pd.Index) -> str:
    """Name the first few strata and groups of an index, each once."""
    groups: Iterable[Hashable] = index.get_level_values("group")
    if FACTOR in index.names:
        groups = [f"{factor} = {group}" for factor, group in zip(index.get_level_values(FACTOR), groups, strict=True)]
    pairs = zip(index.get_level_values("stratum"), groups, strict=True)
    names = list(dict.fromkeys(f"{stratum} in {group}" for stratum, group in pairs))
    listed = "; ".join(names[:_MOST_LISTED])
    return listed if len(names) <= _MOST_LISTED else f"{listed}; and {len(names) - _MOST_LISTED:,} more"
