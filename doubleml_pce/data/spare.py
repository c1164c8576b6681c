"""Covariates that should not be any: copies of the outcome, S or Z, identifiers, and empty columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import leave_out
from doubleml_pce.data.covariates import FEW_LEVELS, read_covariates
from doubleml_pce.data.outcome import rows_with_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.times import time_kind

IDENTIFIER = Symptom("identifier", "Identifier among the covariates")
EMPTY_COVARIATE = Symptom("empty_covariate", "Empty covariate", quotes_rows=False)
COPY = Symptom("copy", "Copy among the covariates", quotes_rows=False)

#: Two columns can agree by chance if either has fewer rows than this apart from its most common value.
_FEWEST = 6
#: Nearly every column is cleared by the first rows that are looked at, so few have to be read whole.
_STAGES = (200, 20_000)
#: More levels than this may be sites that were treated as a whole, not arms.
_MOST_ARMS = 4
_MISSING = "the missing values of"


@dataclass(frozen=True, eq=False)
class Factor:
    """A covariate that the learners read level by level."""

    name: Hashable
    #: Each row's position in ``counts``, or -1 where it is missing.
    codes: Array
    #: The number of rows of each level that occurs.
    counts: pd.Series
    #: Whether it is a category rather than text, which may be the user's choice.
    declared: bool

    @property
    def levels(self) -> pd.Index:
        """The levels that occur."""
        return self.counts.index

    @property
    def thin(self) -> bool:
        """Whether it has many levels, with too few rows each for anything to be learned about them."""
        # One common level, such as a blank or a zero, does not help the others.
        return len(self.counts) > FEW_LEVELS and self.counts.sum() - self.counts.max() < 3 * (len(self.counts) - 1)


def factors(x: pd.DataFrame) -> list[Factor]:
    """Return the covariates that do not hold numbers."""
    found = []
    for name, column in x.select_dtypes(exclude=["number", "bool"]).items():
        codes, levels = pd.factorize(column)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        index = levels.categories.take(levels.codes) if declared else levels
        found.append(Factor(name, codes, pd.Series(np.bincount(codes + 1)[1:], index=index), declared))
    return found


def covariate_warnings(sample: Sample, cluster_cols: list[Hashable], default_covariates: bool) -> list[Note]:
    """Return the warnings about the covariates."""
    check = _on_partitions if sample.storage.is_remote else _in_memory
    return list(check(sample, cluster_cols, default_covariates).values())


def _on_partitions(sample: Sample, cluster_cols: list[Hashable], default_covariates: bool) -> dict[Hashable, Note]:
    """Fetch, one at a time, the factors and the columns that look suspicious in the preview."""
    x = sample.x
    found: dict[Hashable, Note] = {}
    preview = replace(sample.take(x.previewed), table=x.preview)
    doubtful = _in_memory(preview, cluster_cols, default_covariates)
    for name, summary in x.summaries.items():
        if summary.levels is not None or name in doubtful:
            with_column = replace(sample, x=read_covariates(sample.table, [name]))
            found |= _in_memory(with_column, cluster_cols, default_covariates)
    return found


def _in_memory(sample: Sample, cluster_cols: list[Hashable], default_covariates: bool) -> dict[Hashable, Note]:
    """Return, for each covariate, the first warning that applies."""
    # A cluster variable's levels are labels, however they look.
    levelled = [factor for factor in factors(sample.x) if factor.name not in cluster_cols]
    found = [{note.columns[0]: note for note in empty_covariates(sample.x)}]
    if default_covariates:
        found += [copies(sample, levelled), labelling_numbers(sample)]
    found.append({factor.name: message for factor in levelled if (message := labelling_factor(factor))})
    first: dict[Hashable, Note] = {}
    for messages in found:
        for name, message in messages.items():
            first.setdefault(name, message)
    return first


def empty_covariates(x: pd.DataFrame) -> list[Note]:
    """Return a warning for each covariate that holds only missing values."""
    return [
        EMPTY_COVARIATE(
            f"{name!r} is missing in all {count(len(x), 'row')}, so nothing is adjusted for it. Check the file or "
            f"the merge that it came from. If it is not needed, {leave_out(name)}.",
            columns=[name],
        )
        for name in x.columns[x.iloc[0].isna()]
        if x[name].isna().all()
    ]


def labelling_numbers(sample: Sample) -> dict[Hashable, Note]:
    """Return a warning for each column of whole numbers that differs in every row."""
    if len(sample) < 30:
        return {}
    found = {}
    for name, column in sample.x.items():
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy()
        # The first rows clear nearly every column.
        if _could_label(values[:1000]) and _could_label(values) and not time_kind(sample.table[name]):
            detail = (
                f"{name!r} has a different value in each of the {len(sample):,} rows. If it labels the rows, "
                f"{leave_out(name)}. If it is a covariate, list it in x_cols."
            )
            found[name] = IDENTIFIER(detail, columns=[name], safe_detail=detail)
    return found


def _could_label(values: Array) -> bool:
    # Huge floats are all whole.
    return bool((values % 1 == 0).all() and values.max() < 1e19) and len(pd.unique(values)) == len(values)


def labelling_factor(factor: Factor) -> Note | None:
    """Return a warning if nearly every row has a level of its own."""
    if not factor.thin:
        return None
    found = f"{factor.name!r} has {len(factor.levels):,} different values in {count(int(factor.counts.sum()), 'row')}"
    advice = (
        "so next to nothing is adjusted for it. If it is a covariate, turn it into numbers or fewer groups. If it "
        f"labels rows that belong together, name it in cluster_cols. Otherwise {leave_out(factor.name)}."
    )
    return IDENTIFIER(
        f"{found}, such as {show(factor.levels[:3])}, {advice}", columns=[factor.name], safe_detail=f"{found}, {advice}"
    )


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
            f"was measured before treatment, {leave_out(name)}.",
            columns=[name],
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
