"""Refuse a spare column that became a covariate for want of ``x_cols``, but was not measured before treatment."""

from collections.abc import Hashable, Iterator
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri
from scipy.stats import rankdata

from doubleml_pce.core.acceptance import FALSE_REFUSALS
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import leave_out
from doubleml_pce.data.covariates import FEW_LEVELS
from doubleml_pce.data.outcome import rows_with_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.storage import SpotCheck

#: Two columns can agree by chance if either has fewer rows than this apart from its most common value.
_FEWEST = 6
#: So many rows clear nearly every column.
_FIRST_ROWS = 200
#: More levels than this may be sites that were treated as a whole, not arms.
_MOST_ARMS = 4
#: An imbalance matters from this many standard deviations on, or if the column follows the outcome this closely.
_LEAST_DIFFERENCE = 0.05
_LEAST_CORRELATION = 0.3


class Original(NamedTuple):
    """A variable that a covariate must not repeat."""

    #: Such as "the outcome 'y'".
    description: str
    values: Array
    #: Marks the rows to compare.
    rows: Array
    #: A factor with more levels than this is not taken for a copy.
    most_levels: int = _MOST_ARMS
    #: Whether a column that is missing just where it has one value gives it away.
    has_levels: bool = True


def _refusal(finding: str, code: str, names: list[Hashable]) -> RefusalError:
    return RefusalError(
        f"{finding} Without x_cols every spare column is a covariate. List in x_cols the columns that were measured "
        f"before treatment, since any other distorts the effects. Or, if it is not among them, {leave_out(names)}.",
        code,
        names,
    )


def refuse_row_numbers(sample: Sample, spot: SpotCheck) -> None:
    """Refuse whole numbers that never repeat, although they lie too close together for that to be chance."""
    if len(spot.positions) < 30:
        return
    for name, values in spot.numbers.items():
        if not (_could_number_rows(values[:_FIRST_ROWS]) and _could_number_rows(values)):
            continue
        whole = values.astype(np.int64)
        n_possible = (int(whole.max()) - int(whole.min())) / np.gcd.reduce(whole - whole.min())
        expected_repeats = len(values) ** 2 / (2 * n_possible)
        is_numbering = expected_repeats > 12 or n_possible < 2 * len(sample)
        # Dates have become whole numbers too.
        if is_numbering and pd.api.types.is_numeric_dtype(sample.table[name].infer_objects()):
            finding = f"{name!r} seems to number the rows: it has another value in each of {count(len(values), 'row')}."
            raise _refusal(finding, "row_number", [name])


def _could_number_rows(values: Array) -> bool:
    # Huge floats are all whole.
    return bool((values % 1 == 0).all() and np.abs(values).max() < 1e18) and len(pd.unique(values)) == len(values)


def refuse_copies(sample: Sample, spot: SpotCheck, further: list[Original]) -> None:
    """Refuse a covariate that repeats Y, Z, S or a further variable: in another unit or coding, or cut at a threshold.

    The test is that no two rows are ordered one way by the covariate and the other way by the variable. A baseline
    measurement fails it however high its correlation is.
    """
    positions, numbers, factors = spot
    missing = {name: np.isnan(values) for name, values in numbers.items()}
    missing |= {name: codes < 0 for name, codes in factors.items()}
    gaps = {name: marks for name, marks in missing.items() if marks.any()}
    n_levels = {name: codes.max() + 1 for name, codes in factors.items()}
    for original in [*_originals(sample), *further]:
        target = original.values[positions]
        rows = np.flatnonzero(original.rows[positions])
        few = {name: codes for name, codes in factors.items() if 1 < n_levels[name] <= original.most_levels}
        columns = numbers | {name: _by_mean(codes, target, rows) for name, codes in few.items()}
        for name, n_rows in _copies(target, rows, columns):
            if not _is_chance_of_clusters(sample, original, columns[name]):
                finding = f"{name!r} mirrors {original.description} in all {count(n_rows, 'row')} that were compared."
                raise _refusal(finding, "copy", [name])
        for name, n_rows in _copies(target, rows, gaps if original.has_levels else {}):
            finding = f"Whether {name!r} is missing mirrors {original.description} in all {n_rows:,} rows compared."
            raise _refusal(finding, "copy", [name])


def _originals(sample: Sample) -> Iterator[Original]:
    names = sample.names
    counted = sample.rows()
    with_s = counted & (sample.s >= 0)
    seen = rows_with_outcome(sample)
    most = max(_MOST_ARMS, names.n_arms, names.n_levels)
    yield Original(f"the treatment {names.z!r}", sample.z, counted, most)
    yield Original(f"the intermediate variable {names.s!r}", sample.intermediate, with_s, most)
    for arm in range(1, names.n_arms - 1):
        yield Original(f"an arm of the treatment {names.z!r}", sample.z == arm, counted, most)
    for level in range(1, names.n_levels - 1):
        yield Original(f"a level of {names.s!r}", sample.s == level, with_s, most)
    outcome = Original(f"the outcome {names.y!r}", sample.y, seen, FEW_LEVELS, has_levels=False)
    yield outcome
    # The logarithm of zero is filled in by convention, not always in order.
    if (seen & (sample.y == 0)).any():
        yield outcome._replace(rows=seen & (sample.y != 0))


def _by_mean(codes: Array, target: Array, rows: Array) -> Array:
    """Number the levels by their means of the target, which is the only order in which they could mirror it."""
    if codes.max() == 1:
        return np.where(codes < 0, np.nan, codes)
    # The code of a missing value, -1, becomes 0.
    shifted = codes[rows] + 1
    n_codes = codes.max() + 2
    sums = np.bincount(shifted, target[rows], n_codes)[1:]
    sizes = np.bincount(shifted, minlength=n_codes)[1:]
    return np.append(sums / np.where(sizes > 0, sizes, np.nan), np.nan)[codes]


def _copies(target: Array, rows: Array, columns: dict[Hashable, Array]) -> Iterator[tuple[Hashable, int]]:
    """Yield the name of each column that mirrors the target, and the number of rows that show it."""
    if not columns or not len(rows):
        return
    first = rows[:: 1 + len(rows) // _FIRST_ROWS]
    may_mirror = _in_order(target[first], np.column_stack([column[first] for column in columns.values()]))
    for (name, column), is_candidate in zip(columns.items(), may_mirror, strict=True):
        if is_candidate:
            both = rows[~np.isnan(column[rows])]
            if _determines(target[both], column[both]) and _in_order(target[both], column[both, None])[0]:
                yield name, len(both)


def _in_order(target: Array, x: Array) -> Array:
    """Mark the columns that never fall, or never rise, from one value of the target to a higher one."""
    order = np.argsort(target)
    starts = np.unique(target[order], return_index=True)[1]
    low = np.fmin.reduceat(x[order], starts)
    high = np.fmax.reduceat(x[order], starts)
    falls = (np.fmax.accumulate(high)[:-1] > low[1:]).any(axis=0)
    rises = (np.fmin.accumulate(low)[:-1] < high[1:]).any(axis=0)
    return np.asarray(~(falls & rises))


def _determines(first: Array, second: Array) -> bool:
    """Say whether one column's value fixes the other's. Order alone also holds for a rare trait with no events."""
    first_codes = pd.factorize(first)[0]
    second_codes = pd.factorize(second)[0]
    n_values = []
    for codes in (first_codes, second_codes):
        sizes = np.bincount(codes)
        if sizes.sum() - sizes.max(initial=0) < _FEWEST:
            return False
        n_values.append(len(sizes))
    n_combinations = len(pd.unique(first_codes * n_values[1] + second_codes))
    # Two columns with many values may both be rounded, so that neither quite fixes the other.
    return min(n_values) > FEW_LEVELS or n_combinations == max(n_values)


def _is_chance_of_clusters(sample: Sample, original: Original, column: Array) -> bool:
    """Say whether so few clusters were assigned that a measurement of each may well order the arms."""
    if original.values is not sample.z or len(pd.unique(column)) <= sample.names.n_arms:
        return False
    for name, n_clusters in sample.cluster_counts().items():
        n_with_controls = len(pd.unique(sample.clusters[name][sample.rows(z=0)]))
        if n_with_controls < n_clusters < 1000 and comb(n_clusters, n_with_controls) < 100 / FALSE_REFUSALS:
            return True
    return False


def refuse_unbalanced(sample: Sample, compared: Array, treated: Array, probability: Array | float) -> None:
    """Refuse the covariates that differ between two arms by more than randomization would leave.

    ``compared`` marks the rows of those arms, in which ``probability`` is the known chance of being ``treated``.
    """
    chance = np.broadcast_to(probability, len(sample))
    positions, numbers, factors = SpotCheck.of(sample.x)
    inside = compared[positions]
    arms = _Arms(sample, positions[inside], treated, chance)
    imbalance = {name: arms.imbalance(_aspects(values[inside])) for name, values in numbers.items()}
    imbalance |= {name: arms.imbalance(_common_levels(codes[inside])) for name, codes in factors.items()}
    if len(positions) < len(sample):
        # In a large experiment, a later measurement may differ by too little to show in a part of the rows.
        arms = _Arms(sample, np.flatnonzero(compared), treated, chance)
        for name, column in sample.storage.columns_in_memory.select_dtypes(["number", "bool"]).items():
            values = column.to_numpy(dtype=float)[None, arms.rows]
            imbalance[name] = np.append(imbalance[name], arms.imbalance(values))
    clear = -ndtri(FALSE_REFUSALS / 2 / max(sum(map(len, imbalance.values())), 1))
    unbalanced = [name for name, errors in imbalance.items() if (errors > clear).any()]
    if unbalanced:
        finding = (
            f"The arms of {sample.names.z!r} were randomized, but differ in {count(len(unbalanced), 'column')}, by up "
            f"to {max(imbalance[name].max() for name in unbalanced):.0f} standard errors: {show(unbalanced)}. That is "
            "how a measurement after treatment looks, unless the probability of treatment varies with that column."
        )
        raise _refusal(finding, "after_treatment", unbalanced)


def _aspects(numbers: Array) -> Array:
    """Return, one a row, the ways in which numbers may differ: in location, in spread, and in being missing."""
    missing = np.isnan(numbers)
    ranks = np.zeros(len(numbers))
    ranks[~missing] = rankdata(numbers[~missing]) - (np.count_nonzero(~missing) + 1) / 2
    return np.array([ranks, np.abs(ranks), missing], dtype=float)


def _common_levels(codes: Array) -> Array:
    """Return, one a row, the indicators of a factor's most common levels. Being missing is one of them."""
    common = np.argsort(-np.bincount(codes + 1))[:FEW_LEVELS] - 1
    return (codes == common[:, None]).astype(float)


class _Arms:
    """Some rows of two randomized arms."""

    def __init__(self, sample: Sample, rows: Array, treated: Array, chance: Array) -> None:
        self.rows = rows
        self.y = sample.y[rows]
        weights = 1.0 if sample.weights is None else sample.weights[rows]
        self.surprise = weights * (treated[rows] - chance[rows])
        self.mass = weights * chance[rows] * (1 - chance[rows])
        #: Without clusters, a row's variance is the expected one or the one seen. The larger guards against skewness.
        self.variances = np.array([weights * self.mass, self.surprise**2]).T
        #: For each cluster variable, the matrix that adds up a column times the surprise in each cluster.
        self.cluster_sums = [
            sparse.csc_array((self.surprise, codes[rows], np.arange(len(rows) + 1)))
            for codes in sample.clusters.values()
        ]

    def imbalance(self, aspects: Array) -> Array:
        """Return by how many standard errors each aspect differs between the arms, or 0 if that does not matter."""
        centred = aspects - (aspects @ self.mass / self.mass.sum())[:, None]
        squares = centred**2
        variances = (squares @ self.variances).max(axis=1)
        for sums in self.cluster_sums:
            variances = np.maximum(variances, ((sums @ centred.T) ** 2).sum(axis=0))
        totals = np.abs(centred @ self.surprise)
        varies = (aspects != aspects[:, :1]).any(axis=1) & (variances > 0)
        errors = np.zeros(len(aspects))
        errors[varies] = totals[varies] / np.sqrt(variances[varies])
        for k in np.flatnonzero(errors > 3):
            difference = totals[k] / np.sqrt(self.mass.sum() * (squares[k] @ self.mass))
            if difference < _LEAST_DIFFERENCE and not self._follows_outcome(centred[k]):
                errors[k] = 0
        return errors

    def _follows_outcome(self, values: Array) -> bool:
        seen = ~np.isnan(self.y)
        y = self.y[seen] - self.y[seen].mean()
        return bool(abs(y @ values[seen]) > _LEAST_CORRELATION * np.linalg.norm(y) * np.linalg.norm(values[seen]))
