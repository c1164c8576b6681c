"""Refuse a table in which a row is not one person: a person has several rows, or a row stands for several people."""

import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import binom, hypergeom

from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import column_code, judgement, name_words
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.storage import SpotCheck
from doubleml_pce.data.values import read_numbers

#: What to do about several rows a person, unless the design has its own advice.
ONE_ROW_A_PERSON = (
    "Name the column that identifies a person in cluster_cols, or keep one row a person. For an effect at each visit, "
    "use DoubleMLPCEVisitData and DoubleMLPCEVisits."
)
#: Each of many columns is tried as the mark of a person, so each gets a small part of the allowed chance.
_CHANCE = 1e-7
#: A variable is constant in groups if it differs inside them at most this part as often as between them. It is
#: not 0, since different people may have the same covariates.
_CONSTANT = 0.3
#: Small groups that agree in several covariates may mix people more, since nothing else would set them apart.
_CONSTANT_IN_SMALL_GROUPS = 0.65
_SMALL_GROUP = 10
#: Fewer further rows than this part of the table change the standard errors too little to matter.
_FEWEST_REPEATS = 0.1
_FEWEST_GROUPS = 20

_COUNT = re.compile(r"counts?|cnt|freqs?|frequency|frequencies|fw|fwt|fweights?")
#: These also name the size of a unit whose outcome is a mean, and such a row must not be repeated.
_SIZE = re.compile(r"n|nobs|num|number|size|len|cases|people|persons|patients|subjects")
#: A sample in which this many pairs of rows should be equal has none once in 20,000 times.
_EXPECTED_REPEATS = 10
#: A column with more values is not one that the table was grouped by.
_MOST_GROUPS = 100


def refuse_repeated_people(sample: Sample, spot: SpotCheck, with_roles: list[Hashable], advice: str) -> None:
    """Refuse rows that agree in Z, and in S or in the covariates, as those of one person do and chance would not."""
    if "repeated_rows" in sample.accepted:
        return
    positions, numbers, factors = spot
    inside = sample.rows()[positions]
    rows = positions[inside]
    covariates = {name: pd.factorize(values[inside], sort=True)[0] for name, values in numbers.items()}
    covariates |= {name: codes[inside] for name, codes in factors.items()}
    part = len(positions) / len(sample)
    for names, groups in _possible_people(sample, rows, covariates, with_roles):
        others = (codes for name, codes in covariates.items() if name not in names)
        are_small = len(names) > 1 and len(rows) <= _SMALL_GROUP * groups.max()
        if _are_people(sample, rows, groups, others, part, _CONSTANT_IN_SMALL_GROUPS if are_small else _CONSTANT):
            raise _repeated(sample, names, groups[groups >= 0], advice)
    if part == 1 and not sample.clusters:
        # A few coarse covariates do not tell people apart, but each kind of row then comes in whole sets of visits.
        kinds = _refined([sample.z[rows], sample.intermediate[rows], *covariates.values()], len(rows))
        sizes = np.bincount(kinds)
        s_varies = _refined([sample.z[rows], sample.intermediate[rows]], len(rows)).max() >= sample.names.n_arms
        if s_varies and len(sizes) >= 30 and np.gcd.reduce(sizes) > 1:
            raise _repeated(sample, list(covariates), kinds, advice)


def _repeated(sample: Sample, names: list[Hashable], groups: Array, advice: str) -> Exception:
    sizes = np.bincount(groups)
    message = (
        f"People seem to have several rows each: {count(int(sizes[sizes > 1].sum()), 'row')} share "
        f"{show(names) or 'their index'} with another, and then also have the same {sample.names.z!r}, as the visits "
        f"of one person do. Read as different people, they make the standard errors too small. {advice}"
    )
    return judgement(message, "repeated_rows", names, sample.accepted)


def _codes(column: pd.Series | pd.Index) -> Array:
    """Number a column's values, in their order if they are numbers, with -1 where one is missing."""
    if column.dtype.kind in "iufM":
        return pd.factorize(column, sort=True)[0]
    try:
        return pd.factorize(column)[0]
    except (TypeError, NotImplementedError):
        # Lists and dicts cannot be counted.
        return np.full(len(column), -1)


def _possible_people(
    sample: Sample, rows: Array, covariates: dict[Hashable, Array], with_roles: list[Hashable]
) -> Iterator[tuple[list[Hashable], Array]]:
    """Yield each column or set of columns that could mark a person, with its groups."""
    for name, column in _spare_columns(sample, with_roles):
        yield [name], _codes(column.iloc[rows])
    index = sample.table.index
    if not isinstance(index, pd.RangeIndex):
        yield from (([], _codes(index[rows].get_level_values(level))) for level in range(index.nlevels))
    yield from (([name], codes) for name, codes in covariates.items())
    # The finest covariate comes last, so that neighbouring groups are as alike as they can be.
    every = sorted(covariates, key=lambda name: covariates[name].max())
    # The number of the visit may be among the covariates, but it has few values.
    fine = [name for name in every if covariates[name].max() >= _FEWEST_GROUPS]
    for names in (every, fine):
        if len(names) > 1:
            yield names, _refined((covariates[name] for name in names), len(rows))


def _spare_columns(sample: Sample, with_roles: list[Hashable]) -> Iterator[tuple[Hashable, pd.Series]]:
    """Yield the columns without any role, unless they would have to be fetched."""
    if not sample.storage.is_remote:
        used = {*with_roles, *sample.x.columns}
        yield from ((name, sample.table[name]) for name in sample.table.columns if name not in used)


@dataclass(frozen=True, eq=False)
class _Neighbours:
    """The pairs of rows that follow each other, once the rows are sorted by their group."""

    first: Array
    second: Array
    #: Marks the pairs inside a group, and those of two groups.
    inside: Array
    between: Array
    #: The part of its differences between groups that a constant variable may show inside them.
    tolerance: float

    def differ(self, values: Array) -> Array:
        return np.asarray(values[self.first] != values[self.second])

    def is_constant(self, values: Array, comparable: Array | bool = True) -> bool:
        """Say whether a variable hardly ever differs inside groups, but clearly does between neighbouring ones.

        What merely follows the groups' order, as S follows the marker that defines it, is alike in neighbours too.
        """
        differ = self.differ(values)
        inside = differ[self.inside]
        between = differ[self.between & comparable]
        if not between.any() or inside.mean() > self.tolerance * between.mean():
            return False
        chance = hypergeom.cdf(inside.sum(), len(inside) + len(between), inside.sum() + between.sum(), len(inside))
        return bool(chance < _CHANCE)


def _are_people(
    sample: Sample, rows: Array, groups: Array, covariates: Iterable[Array], part: float, tolerance: float
) -> bool:
    """Say whether the groups are people. ``rows`` are a random ``part`` of the table."""
    known = np.flatnonzero(groups >= 0)
    # Both rows of a person are among a random part of the table with the square of that part as their chance.
    least_pairs = max(_FEWEST_REPEATS * len(rows) * part, 1)
    if groups.max() < _FEWEST_GROUPS or len(known) - groups.max() - 1 < least_pairs:
        return False
    # The order of the file must play no part, since it may be sorted by the arm.
    shuffled = np.random.default_rng(0).permutation(known)
    order = shuffled[np.argsort(groups[shuffled], kind="stable")]
    first, second = order[:-1], order[1:]
    between = groups[first] != groups[second]
    inside = ~between
    for clusters in sample.clusters.values():
        inside &= clusters[rows[first]] != clusters[rows[second]]
    if inside.sum() < least_pairs:
        return False
    pairs = _Neighbours(first, second, inside, between, tolerance)
    z = sample.z[rows]
    arms_differ = pairs.differ(z)
    by_chance = 1 - ((np.bincount(z[known]) / len(known)) ** 2).sum()
    n_mixed = arms_differ[inside].sum()
    if n_mixed > tolerance * by_chance * inside.sum() or binom.cdf(n_mixed, inside.sum(), by_chance) > _CHANCE:
        return False
    if pairs.is_constant(sample.intermediate[rows], comparable=~arms_differ):
        return True
    # S may change from visit to visit.
    witnesses = [codes for codes in covariates if np.ptp(codes) > 0] or [z]
    return bool(n_mixed == 0 or pairs.is_constant(z)) and 2 * sum(map(pairs.is_constant, witnesses)) >= len(witnesses)


def refuse_counts(sample: Sample, name: Hashable, with_roles: list[Hashable], outcomes: list[Array]) -> None:
    """Refuse weights that look like the number of people behind each row.

    Survey weights can be whole numbers too. But where the columns have few values, a sample of people repeats some
    rows by chance, and a table of counts never does.
    """
    if "counts" in sample.accepted:
        return
    column = sample.table[name]
    weights = read_numbers(column)[sample.rows()]
    if (weights % 1).any() or weights.min() == weights.max():
        return
    if _has_name_of_counts(sample, name):
        sign = "has the name of a count"
    elif _is_tabulated(sample, with_roles, outcomes):
        sign = "no two rows are alike, as in a table of counts"
    else:
        return
    numbers = column_code(name) if column.dtype.kind in "iuf" else f"{column_code(name)}.astype(float)"
    # With weights of 1 the result is right whether or not weights_col is still passed.
    line = (
        f"`df = df.iloc[pd.RangeIndex(len(df)).repeat({numbers}.astype(int))].reset_index(drop=True); "
        f"df[{literal(name)}] = 1`"
    )
    message = (
        f"{name!r} holds whole numbers, and {sign}. As sampling weights, they would give the folds and standard "
        f"errors of {count(len(weights), 'row')} and not of {weights.sum():,.0f} people. If each row stands for that "
        f"many people with just these values, expand the table: {line}."
    )
    raise judgement(message, "counts", [name], sample.accepted)


def _has_name_of_counts(sample: Sample, name: Hashable) -> bool:
    words = name_words(name)
    if any(map(_COUNT.fullmatch, words)):
        return True
    outcomes = sample.y[sample.rows() & sample.seen]
    return all(map(_SIZE.fullmatch, words)) and bool(words) and len(pd.unique(outcomes)) <= len(outcomes) / 2


def _is_tabulated(sample: Sample, with_roles: list[Hashable], outcomes: list[Array]) -> bool:
    """Say whether rows that agree in all else differ in the outcome far more often than chance allows."""
    if sample.storage.is_remote:
        return False
    rows = np.flatnonzero(sample.rows() & sample.seen)
    results = _refined((values[rows] for values in outcomes), len(rows))
    cells = [values[rows] for values in (sample.z, sample.intermediate, *sample.clusters.values())]
    groups = _refined(cells, len(rows))
    groups = _refined((column.iloc[rows] for _, column in sample.x.items()), len(rows), groups)
    if _lacks_repeats(groups, results):
        return True
    # The table may have been grouped by more columns than the model uses.
    spare = (_codes(column)[rows] for _, column in _spare_columns(sample, with_roles))
    coarse = (codes for codes in spare if codes.max() < min(_MOST_GROUPS, len(sample) / 4))
    return _pairs(groups) > 0 and _lacks_repeats(_refined(coarse, len(rows), groups), results)


def _refined(columns: Iterable[Array | pd.Series], n_rows: int, groups: Array | None = None) -> Array:
    """Number, from 0, the groups of rows that agree in some columns, and in any earlier ``groups``.

    The numbers follow the order of the arrays' values, those of the first array first.
    """
    groups = np.zeros(n_rows, dtype=int) if groups is None else groups
    for column in columns:
        if groups.max() + 1 == n_rows:
            break
        codes, values = pd.factorize(column, sort=isinstance(column, np.ndarray), use_na_sentinel=False)
        groups = pd.factorize(groups * len(values) + codes, sort=True)[0]
    return groups


def _pairs(groups: Array) -> float:
    """Count the pairs of rows that are in the same group."""
    sizes = np.bincount(groups).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _lacks_repeats(groups: Array, results: Array) -> bool:
    n = len(groups)
    chance_of_same_result = _pairs(results) / max(n * (n - 1) / 2, 1)
    expected = _pairs(groups) * chance_of_same_result
    found = _pairs(_refined([results], n, groups))
    # A table of a few rows cannot show much, but neither can it be a sample worth fitting.
    return expected >= min(_EXPECTED_REPEATS, n / 8) and found <= expected / 10
