"""Read a survey's replicate weights, and find the primary units that they show."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import column_code
from doubleml_pce.data.values import read_numbers

REPLICATE_SCALE = Symptom("replicate_scale", "Scale of the replicates", quotes_rows=False)

#: Among a sample's clusters, this is the name of the groups of rows that the replicates weigh alike.
REPLICATE_UNITS = "units of the replicate weights"

_SCALES = (
    "For R replicates it is 1/R for balanced half samples and the bootstrap, 1/(R (1 - rho)**2) with Fay's rho, "
    "(R - 1)/R for a simple jackknife, and 4/R for successive differences. The survey's documentation says which."
)
#: On average the replicates' total may be this many times larger or smaller than that of the full weights.
_TOTALS_DIFFER = 1.25
#: One replicate's total may be this many times larger than the full weights'.
_LARGEST_TOTAL = 10
#: The variance that the replicates give to independent rows may be this many times too large or too small.
_SCALES_DIFFER = 1.6
#: With more groups than this part of the rows, they are taken to be alike by chance, and not to be units.
_MOST_UNITS = 0.5
#: As in R's survey package, a singular value below this part of the largest is zero.
_RANK_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Replicates(Stored):
    """Replicate weights, as their ratios to the full weights. So they follow any later change of those."""

    names: tuple[Hashable, ...]
    scale: Array
    #: Each ratio less 1, by (replicate, pattern). Rows share a pattern where all their ratios are equal.
    departures: Array
    pattern_of_rows: Array
    #: The rank of the weights, less 1.
    df: float

    def take(self, rows: Array) -> "Replicates":
        """Return the replicates of some rows, with the degrees of freedom of the whole survey."""
        return replace(self, pattern_of_rows=self.pattern_of_rows[rows])

    def within(self, rows: Array) -> "Replicates":
        """Return the replicates of a subgroup's rows, with its own degrees of freedom."""
        pattern_of_rows, present = pd.factorize(self.pattern_of_rows[rows])
        departures = self.departures[:, present]
        return replace(self, departures=departures, pattern_of_rows=pattern_of_rows, df=min(self.df, _df(departures)))

    @cached_property
    def root_scale(self) -> Array:
        """What each replicate's departure from an estimate is multiplied by."""
        return np.sqrt(self.scale)


def check_replicate_arguments(
    names: list[Hashable], scale: Any, weights: Hashable, other_designs: dict[str, list[Hashable]]
) -> Array | None:
    """Return the scale of each replicate, after checking that the arguments describe one design."""
    if not names:
        if scale is not None:
            message = "replicate_scale is given, but replicate_cols names no column. Name them, or leave it out."
            raise RefusalError(message, "ignored_setting")
        return None
    for argument, columns in other_designs.items():
        if columns:
            raise RefusalError(
                f"replicate_cols cannot be used beside {argument}={show(columns)}: replicate weights already hold the "
                "survey's strata and clusters. Pass either them, or survey_strata_col and cluster_cols.",
                "two_designs",
                columns,
            )
    if len(names) < 2:
        message = f"replicate_cols names only {names[0]!r}, but a variance needs at least 2 replicates. List them all."
        raise RefusalError(message, "column_count", names)
    if weights is None:
        raise RefusalError(
            "replicate_cols needs the full sample's weights too. Name them in weights_col, or add a column of ones if "
            "all rows weigh the same.",
            "needs_weights",
        )
    if scale is None:
        message = f"replicate_cols needs replicate_scale, which differs by survey. {_SCALES} Here R is {len(names):,}."
        raise RefusalError(message, "needs_scale")
    return _scales(scale, names)


def _scales(given: Any, names: list[Hashable]) -> Array:
    if isinstance(given, dict | pd.Series) and set(given.keys()) == set(names):
        given = [given[name] for name in names]
    scale = np.asarray(given)
    if scale.dtype.kind not in "iuf":
        raise WrongTypeError(
            f"replicate_scale must be a number, or one for each replicate, but is {given!r}. {_SCALES}"
        )
    if scale.shape not in ((), (len(names),)):
        raise RefusalError(
            f"replicate_scale has {count(scale.size, 'value')}, but replicate_cols names {len(names):,} columns. Give "
            "one number, or a flat list with one for each.",
            "wrong_shape",
        )
    # Some surveys pad their files with replicates whose scale is 0.
    if not (np.isfinite(scale).all() and scale.min() >= 0 and scale.max() > 0):
        message = f"replicate_scale must be positive and finite, but is {show(scale.ravel().tolist())}. {_SCALES}"
        raise RefusalError(message, "bad_argument")
    return np.full(len(names), scale, dtype=float)


def read_replicates(
    columns: list[pd.Series], weights: pd.Series, scale: Array, counted: Array
) -> tuple[Replicates, dict[Hashable, Array]]:
    """Return the replicates and, as the sample's clusters, any units that they show.

    A replicate weight may be negative, as calibrated ones sometimes are. Rows that do not count are not read.
    """
    names = [column.name for column in columns]
    full = read_numbers(weights)[counted]
    ratios = np.empty((len(columns), len(full)))
    for of_replicate, column in zip(ratios, columns, strict=True):
        np.divide(_replicate_weights(column, counted), full, out=of_replicate)
    _require_full_weights_units(ratios, full / full.max(), names, weights.name)

    units = _units(ratios)
    departures = np.subtract(ratios, 1, out=ratios)
    departures, patterns = _without_repeats(departures, units)
    df = _df(departures)
    if df < 1:
        raise RefusalError(
            f"The {len(names):,} replicate weights ({show(names)}) all weigh the rows in the same proportions, so they "
            "show no variance. Check that replicate_cols names the right columns.",
            "invalid_weights",
            names,
        )
    pattern_of_rows = np.zeros(len(counted), dtype=int)
    pattern_of_rows[counted] = patterns
    replicates = Replicates(tuple(names), scale, departures, pattern_of_rows, df)
    if units.max() + 1 > _MOST_UNITS * len(units):
        return replicates, {}
    clusters = np.full(len(counted), units.max() + 1)
    clusters[counted] = units
    return replicates, {REPLICATE_UNITS: clusters}


def _replicate_weights(column: pd.Series, counted: Array) -> Array:
    values = read_numbers(column, required=counted)[counted]
    if n_unusable := int(np.count_nonzero(~np.isfinite(values))):
        raise RefusalError(
            f"The replicate weights {column.name!r} are missing or infinite in {count(n_unusable, 'row')}. Check the "
            "file or the merge that they came from. A row that a replicate leaves out has the weight 0 in it.",
            "missing_values",
            [column.name],
        )
    if (n_negative := int(np.count_nonzero(values < 0))) > max(len(values) / 100, 1):
        raise RefusalError(
            f"The replicate weights {column.name!r} are negative in {count(n_negative, 'row')}, more than calibration "
            "explains. Correct them: they may be codes for missing.",
            "invalid_weights",
            [column.name],
        )
    return values


def _require_full_weights_units(ratios: Array, full: Array, names: list[Hashable], weights: Hashable) -> None:
    """Refuse replicates that are no other versions of the full weights. The error would be off by their ratio."""
    totals = ratios @ full / full.sum()
    by_row = ratios.mean(axis=0)
    typical = np.median(totals)
    if typical > 0 and (totals > _LARGEST_TOTAL * typical).any() and 1 / _TOTALS_DIFFER < typical < _TOTALS_DIFFER:
        odd = [name for name, total in zip(names, totals, strict=True) if total > _LARGEST_TOTAL * typical]
        raise RefusalError(
            f"{show(odd)} in replicate_cols add up to over {_LARGEST_TOTAL} times the weights {weights!r}, unlike the "
            "other replicates. Remove any column that is no replicate weight, and correct any code for missing.",
            "invalid_weights",
            odd,
        )
    # Factors on the weights are alike in all rows on average, where replicate weights go with the full weights.
    are_factors = _relative_spread(by_row * full) < _relative_spread(by_row) / 4 and _relative_spread(by_row) > 0.05
    if are_factors or not 1 / _TOTALS_DIFFER < totals.mean() < _TOTALS_DIFFER:
        line = f"columns = {literal(names)}; df[columns] = df[columns].mul({column_code(weights)}, axis=0)"
        found = "do not rise with" if are_factors else f"add up, on average, to {totals.mean():.3g} times"
        remedy = "If the full weights were rescaled or changed, do the same to the replicates."
        if are_factors:
            remedy = f"If they are factors on the full weights, multiply them out: `{line}`."
        raise RefusalError(
            f"The {len(names):,} replicate weights {found} the weights {weights!r}, so they are not replicates of "
            f"those. {remedy}",
            "replicates_mismatch",
            [weights],
        )


def _relative_spread(values: Array) -> float:
    return float(values.std() / max(abs(values.mean()), 1e-300))


def _units(ratios: Array) -> Array:
    """Number the groups of rows that the same replicates weigh down. That survives rounding and calibration.

    The rows that are never weighed down, as in a paired jackknife, go by the replicates that weigh them up. Rows that
    no replicate changes were certain to be drawn, and are units by themselves.
    """
    step = (1 - max(ratios.min(), 0)) / 2
    marks = ratios < 1 - step
    never_down = ~marks.any(axis=0)
    marks[:, never_down] = ratios[:, never_down] > 1 + step
    codes = never_down.astype(np.int64)
    for block in np.array_split(marks, -(-len(marks) // 24)):
        codes = pd.factorize(codes << len(block) | (1 << np.arange(len(block))) @ block)[0]
    return pd.factorize(np.where(marks.any(axis=0), codes, -1 - np.arange(marks.shape[1])))[0]


def _without_repeats(departures: Array, units: Array) -> tuple[Array, Array]:
    """Return the departures of each unit if its rows agree in them, or else of each row, and the rows' patterns."""
    members = np.empty(units.max() + 1, dtype=int)
    members[units] = np.arange(len(units))
    of_units = departures[:, members]
    if all(np.abs(own[units] - by_row).max() < 1e-12 for own, by_row in zip(of_units, departures, strict=True)):
        return of_units, units
    return departures, np.arange(len(units))


def _df(departures: Array) -> float:
    """Return the rank of the weights less 1. Their ratios to the full weights have the same rank."""
    sums = departures.sum(axis=1)
    gram = departures @ departures.T + sums + sums[:, None] + departures.shape[1]
    return float(np.linalg.matrix_rank(gram, rtol=_RANK_TOLERANCE**2, hermitian=True) - 1)


def scale_warnings(replicates: Replicates, weights: Array) -> list[Note]:
    """Warn if the scale does not suit the replicates. With the right one, independent rows get their own variance."""
    squares = np.bincount(replicates.pattern_of_rows, weights**2, replicates.departures.shape[1])
    by_pattern = np.einsum("r,rp,rp->p", replicates.scale, replicates.departures, replicates.departures)
    # Rows that were certain to be drawn have no variance, whatever the scale.
    varies = by_pattern > 0.05 * by_pattern.max()
    ratio = float(np.average(by_pattern[varies], weights=squares[varies] + 1e-300))
    if 1 / _SCALES_DIFFER < ratio < _SCALES_DIFFER:
        return []
    detail = (
        f"with this replicate_scale, the {len(replicates.names):,} replicates give independent rows {ratio:.2g} times "
        f"their variance. The standard errors follow the scale as given, and would be {ratio**-0.5:.2g} times as large "
        f"with one that gives 1. {_SCALES}"
    )
    return [REPLICATE_SCALE(detail)]
