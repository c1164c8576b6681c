"""Covariates that repeat the outcome, S or Z: in another unit or coding, as a logarithm, or cut at a threshold.

The test is that no two rows are ordered one way by the covariate and the other way by the variable. A baseline
measurement fails it however high its correlation is.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.snippets import leave_out
from doubleml_pce.data.checks import rows_with_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.suspicions.factor import FEW_LEVELS, Factor

COPY = Symptom("copy", "Copy among the covariates", quotes_rows=False)

#: Two columns can agree by chance if either has fewer rows than this apart from its most common value.
_FEWEST = 6
#: Nearly every column is cleared by the first rows that are looked at, so few have to be read whole.
_STAGES = (200, 20_000)
#: More levels than this may be sites that were treated as a whole, not arms.
_MOST_ARMS = 4
_MISSING = "the missing values of"


def copies(sample: Sample, factors: list[Factor]) -> dict[Hashable, Note]:
    """Return a warning for each covariate that is a copy, or whose pattern of missing values is."""
    numbers = {name: column.to_numpy() for name, column in sample.x.select_dtypes(["number", "bool"]).items()}
    is_missing = {name: column.isna().to_numpy() for name, column in sample.x.items() if column.hasnans}
    found: dict[Hashable, str] = {}
    for original, role, target, rows in _targets(sample):
        most = max(_MOST_ARMS, sample.names.n_arms, sample.names.n_levels) if role != "the outcome" else FEW_LEVELS
        ranked = {factor.name: _by_mean(factor, target, rows) for factor in factors if 1 < len(factor.levels) <= most}
        for name, shared in _copies_of(target, rows, numbers | ranked):
            found.setdefault(name, f"{name!r} mirrors {role} {original!r} in all {count(shared, 'row')} that have both")
        if role != "the outcome":
            for name, _ in _copies_of(target, rows, is_missing):
                missing = count(int(is_missing[name].sum()), "row")
                link = f"that follow {role}" if role == _MISSING else "with one value of"
                found.setdefault(name, f"{name!r} is missing in just the {missing} {link} {original!r}")
    return {
        name: COPY(
            f"{finding}. Without x_cols it became a covariate, and adjusting for it distorts the effects. Unless it "
            f"was measured before treatment, {leave_out(name)}."
        )
        for name, finding in found.items()
    }


def _targets(sample: Sample) -> Iterator[tuple[Hashable, str, Array, Array]]:
    """Yield each variable's name, role and values, and the positions of the rows to compare."""
    names = sample.names
    counted = np.flatnonzero(sample.rows())
    seen = np.flatnonzero(rows_with_outcome(sample))
    yield names.z, "the treatment", sample.z, counted
    yield names.s, "the intermediate variable", sample.intermediate, counted[sample.s[counted] >= 0]
    for arm in range(1, names.n_arms - 1):
        yield names.z, "an arm of the treatment", 1.0 * (sample.z == arm), counted
    for level in range(1, names.n_levels - 1):
        yield names.s, "a level of", 1.0 * (sample.s == level), counted[sample.s[counted] >= 0]
    yield names.y, "the outcome", sample.y, seen
    # The logarithm of zero is filled in by convention, not always in order.
    others = seen[sample.y[seen] != 0]
    if len(others) < len(seen):
        yield names.y, "the outcome", sample.y, others
    if sample.is_incomplete:
        yield names.y, _MISSING, 1.0 * sample.seen, counted
        yield names.s, _MISSING, 1.0 * (sample.s >= 0), counted
    if sample.event is not None:
        for code in np.unique(sample.event[seen])[:FEW_LEVELS]:
            yield names.event, "the event code", 1.0 * (sample.event == code), seen


def _by_mean(factor: Factor, target: Array, rows: Array) -> Array:
    """Number the levels by their means of the target, which is the only order in which they could mirror it."""
    rows = rows[:: 1 + len(rows) // _STAGES[-1]]
    # The code of a missing value, -1, becomes 0.
    codes = factor.codes[rows] + 1
    n_codes = len(factor.levels) + 1
    sums = np.bincount(codes, target[rows], n_codes)[1:]
    sizes = np.bincount(codes, minlength=n_codes)[1:]
    return np.append(sums / np.where(sizes > 0, sizes, np.nan), np.nan)[factor.codes]


def _copies_of(target: Array, rows: Array, columns: dict[Hashable, Array]) -> Iterator[tuple[Hashable, int]]:
    """Yield the name of each column that mirrors the target, and the number of rows that show it."""
    for size in _STAGES:
        if not columns or not len(rows):
            return
        some = rows[:: 1 + len(rows) // size]
        ordered = _in_order(target[some], np.column_stack([column[some] for column in columns.values()]))
        columns = {name: column for (name, column), keep in zip(columns.items(), ordered, strict=True) if keep}
    for name, column in columns.items():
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
