"""Effects in groups of rows, each with its own share in the denominator."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, count, warn
from doubleml_pce.analysis.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analysis.effects.scales import effect_parts, title
from doubleml_pce.data.columns import read_binary
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.table import column_name
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.record import Fit
from doubleml_pce.inference.units import ratio
from doubleml_pce.nuisance.design import MIN_CELL
from doubleml_pce.scores.residuals import Residuals

_MOST_GROUPS = 200


def require_baseline(sample: Sample, used: Any) -> None:
    """Refuse to let an effect vary with the treatment or with what follows it."""
    for name in (sample.names.y, sample.names.z, sample.names.s):
        if name in used:
            raise ValueError(
                f"Effects can only vary with baseline variables, and {name!r} is not one. Use a covariate."
            )


def gate(fit: Fit, groups: Any) -> Estimates:
    """Estimate each stratum's effect in each group, and flag the groups in which a stratum is too small."""
    sample, members = fit.sample, _members(fit.sample, groups)
    index, clear = stratum_index(fit.strata, members, "group"), []
    everyone = [fit.units(rows=rows) for rows in members.values()]

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            numerator, delta = effect_parts(fit, residuals, stratum)
            for rows, units in zip(members.values(), everyone, strict=True):
                share, influence = ratio(sample, delta * rows, rows)
                clear.append(share > CLEARLY_POSITIVE * units.standard_error(influence))
                yield ratio(sample, numerator * rows, delta * rows)

    name = groups if np.ndim(groups) == 0 else groups.name if isinstance(groups, pd.Series) else None
    own = [fit.units(stratum, rows) for stratum in fit.strata for rows in members.values()]
    result = fit.estimates(index, own, solver, title(fit) + ("" if name is None else f", by {name}"))
    sound = np.reshape(clear, (fit.n_rep, -1)).mean(axis=0) >= 0.5
    sound &= [
        all((fit.rows(u, arm) & rows).sum() >= MIN_CELL for arm in (0, 1))
        for u in fit.strata
        for rows in members.values()
    ]
    if not sound.all():
        flagged = "; ".join(f"{stratum} in {group}" for stratum, group in index[~sound])
        detail = (
            f"the share is not clearly above zero, or a cell has under {MIN_CELL} rows, for {flagged}. "
            "Those estimates and intervals are unreliable: merge groups."
        )
        result.notes += (Symptom.SMALL_STRATUM(detail),)
    warn(result.notes)
    return result


def _members(sample: Sample, groups: Any) -> dict[Hashable, Array]:
    """Mark the rows of each group."""
    if np.ndim(groups) == 0:
        groups = sample.table[column_name(sample.table, groups, "groups")]
    groups = sample.align(groups, "groups")
    if groups.ndim == 2 and groups.shape[1] == 1 and not pd.api.types.is_bool_dtype(groups.iloc[:, 0]):
        groups = groups.iloc[:, 0]
    if groups.ndim == 2:
        require_baseline(sample, list(groups.columns))
        members = {name: read_binary(column) == 1 for name, column in groups.items()}
    else:
        members = _by_label(sample, groups)
    for name, rows in members.items():
        if not (rows & sample.rows()).any():
            raise ValueError(f"The group {name!r} has 0 rows that count. Remove it.")
    return members


def _by_label(sample: Sample, labels: pd.Series) -> dict[Hashable, Array]:
    if labels.name in sample.table.columns:
        require_baseline(sample, [labels.name])
    what = "groups" if labels.name is None else repr(labels.name)
    if labels.hasnans:
        raise ValueError(
            f"{what} is missing in {count(int(labels.isna().sum()), 'row')}. Give those rows a label of their own."
        )
    levels = labels.astype("category").cat.remove_unused_categories().cat
    if len(levels.categories) > _MOST_GROUPS:
        raise ValueError(
            f"{what} has {len(levels.categories):,} values, too many for groups. Bin it with pd.qcut, or use cate()."
        )
    codes = levels.codes.to_numpy()
    return {label: codes == code for code, label in enumerate(levels.categories)}
