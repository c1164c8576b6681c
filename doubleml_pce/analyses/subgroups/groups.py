"""Effects in groups of rows, each with its own share in the denominator."""

from collections.abc import Container, Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, WIDE_INTERVALS, small_strata
from doubleml_pce.analyses.effects.probabilities import (
    Average,
    events_of,
    followed_to_horizon,
    treated_minus_control,
    without_shifts,
)
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.kinds import holds_numbers, is_time
from doubleml_pce.analyses.subgroups.members import Group, gathered
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL, Limit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.binary import read_binary
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.table import column_name
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Binomial
from doubleml_pce.results.intervals.robust import Denominators, Noise, Robust
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Units
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.residuals import Residuals

#: More groups than this must have four rows each on average, or they are the values of a number.
_FEW_GROUPS = 200
_MOST_LISTED = 30


def require_baseline(sample: Sample, used: Container[Hashable]) -> None:
    """Refuse to let an effect vary with the treatment or with what follows it."""
    for name in (sample.names.y, sample.names.z, sample.names.s, sample.names.event):
        if name is not None and name in used:
            raise RefusalError(
                f"Effects can only vary with baseline variables, and {name!r} is not one. Use a covariate.",
                "not_baseline",
                [name],
            )


@analysis(auditing=Auditing())
def gate(fit: Fit, given: Any) -> Estimates:
    """Estimate each stratum's effect in each group, and flag the groups in which a stratum is too small."""
    members = _members(fit.sample, given)
    index = stratum_index(fit.strata, members, "group")
    groups = Group.all_of(fit.sample, list(members.values()))
    units_by_stratum = []
    for stratum in tracked(fit.strata, len(fit.strata), "Groups"):
        units_by_stratum.append([group.units(fit, stratum) for group in groups])
    units = list(chain.from_iterable(units_by_stratum))

    values, errors, noise = _solve(fit, groups, units_by_stratum)
    # Without two outcomes in each of its cells, a group shows nothing of their variance.
    noise.variance[_fewest_outcomes(fit, groups) < 2] = np.inf
    influence = gathered(fit, groups * len(fit.strata), units, errors)
    is_small = np.median(noise.variance, axis=1) > CLEARLY_POSITIVE**-2
    notes = dominance_warnings(index, units) + _small_warnings(fit, index[is_small])
    denominators = Denominators.separate(influence.standard_errors(), noise)
    rule = Robust(_rule_of_events(fit, groups, units_by_stratum), denominators)
    return Estimates(index, values, influence, _estimand(fit, given), notes, rule)


def _solve(
    fit: Fit, groups: list[Group], units_by_stratum: list[list[Units]]
) -> tuple[Array, list[list[Array]], Noise]:
    """Return the effects, their units' errors by repetition, and the noise of the shares that they divide by."""
    ones = np.ones(len(fit.sample))
    moments = []
    errors: list[list[Array]] = []
    for residuals in tracked(fit.repetitions(), fit.n_rep, "Groups"):
        errors.append([])
        for stratum, units_of_groups in zip(fit.strata, units_by_stratum, strict=True):
            numerator, delta = effect_parts(fit, residuals, stratum)
            for group, units in zip(groups, units_of_groups, strict=True):
                share, share_errors = group.ratio(units, delta, ones)
                effect, effect_errors = group.ratio(units, numerator, delta)
                errors[-1].append(effect_errors)
                moments.append((effect, share, effect_errors @ share_errors, share_errors @ share_errors))
    effects, *of_shares = np.array(moments).reshape(fit.n_rep, -1, 4).T
    return effects, errors, Noise.of(*of_shares)


def _fewest_outcomes(fit: Fit, groups: list[Group]) -> Array:
    """Count, by (stratum, group), the group's outcomes in the stratum's cells of the arm that has fewer."""
    counts = []
    for stratum in fit.strata:
        cells = np.array([fit.rows(stratum, arm) & fit.sample.seen for arm in (0, 1)])
        counts += [cells[:, group.rows].sum(axis=1).min() for group in groups]
    return np.array(counts)


def _rule_of_events(fit: Fit, groups: list[Group], units_by_stratum: list[list[Units]]) -> Wald:
    """Write each group's effect with its two arms' mean outcomes."""
    events = events_of(fit)
    if events is None:
        return WALD
    fit = without_shifts(fit)

    def averages(residuals: Residuals) -> Iterator[Average]:
        for stratum, units_of_groups in zip(fit.strata, units_by_stratum, strict=True):
            score = fit.score.of(residuals, stratum)
            arms = [(score.phi(arm), score.outcome_weights(arm)) for arm in (0, 1)]
            followed = [followed_to_horizon(fit, [stratum], arm) for arm in (0, 1)]
            for group, units in zip(groups, units_of_groups, strict=True):
                for (phi, weights), part in zip(arms, followed, strict=True):
                    yield Average(phi[group.rows], score.delta[group.rows], weights[group.rows], units, part)

    means = events.of_averages(fit, map(averages, fit.repetitions()))
    return Binomial(means.combine(treated_minus_control(len(fit.strata) * len(groups))))


def _estimand(fit: Fit, given: Any) -> Estimand:
    column = given if np.ndim(given) == 0 else None
    if isinstance(given, pd.Series):
        column = given.name
    return fit.effect() if column is None else replace(fit.effect(f", by {column}"), grouped_by=str(column))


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


def _small_warnings(fit: Fit, flagged: pd.Index) -> list[Note]:
    if flagged.empty:
        return []
    remedy = small_stratum_remedy(fit, flagged.get_level_values("stratum"), "Try to merge groups.")
    listed = "; ".join(f"{stratum} in {group}" for stratum, group in flagged[:_MOST_LISTED])
    if len(flagged) > _MOST_LISTED:
        listed += f"; and {len(flagged) - _MOST_LISTED:,} more"
    detail = (
        f"the share is not clearly above zero, or a cell has under 2 outcomes, for {listed}. "
        f"So {WIDE_INTERVALS}. {remedy}"
    )
    return [SMALL_STRATUM(detail, concerns=flagged)]


def _members(sample: Sample, groups: Any) -> dict[Hashable, Array]:
    """Return the positions of each group's rows."""
    if np.ndim(groups) == 0:
        groups = sample.table[column_name(sample.table, groups, "groups")]
    groups = sample.align(groups, "groups")
    if groups.ndim == 2 and groups.shape[1] == 1 and not pd.api.types.is_bool_dtype(groups.iloc[:, 0]):
        groups = groups.iloc[:, 0]
    if groups.ndim == 2:
        Limit.GROUPS.require(groups.shape[1], "groups")
        require_baseline(sample, list(groups.columns))
        members = {name: _marked(sample, column) for name, column in groups.items()}
    else:
        members = _by_label(sample, groups)
    counted = sample.rows()
    for name, rows in members.items():
        if not counted[rows].any():
            raise RefusalError(f"The group {name!r} has 0 rows that count. Remove it.", "empty_group")
    return members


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
