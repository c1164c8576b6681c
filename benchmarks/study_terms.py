"""Random functions of a table, by which a study can be confounded.

A kind of term gets the table's `Columns` and returns one value a row, or raises `UnsuitableError` if the table lacks
the columns for it.
"""

import numpy as np
import pandas as pd
from study_tables import CODES


class UnsuitableError(Exception):
    """The table has no columns for this kind of term."""


class Columns:
    """Draws columns of a table at random."""

    def __init__(self, table, rng):
        self.table = table
        self.rng = rng
        self.sizes = table.nunique()
        self.numeric = [name for name in table.select_dtypes("number") if name not in CODES]

    def _some(self, names, count, weights=None):
        if len(names) < count:
            raise UnsuitableError
        chances = None if weights is None else weights / weights.sum()
        return self.rng.choice(names, count, replace=False, p=chances)

    def raw(self, count, least_values=2):
        """Return numeric columns as rows, with the median for a missing value. Indicators are drawn less often."""
        names = [name for name in self.numeric if self.sizes[name] >= least_values]
        chosen = self.table[self._some(names, count, np.where(self.sizes[names] > 2, 5.0, 1.0))]
        return chosen.fillna(chosen.median()).to_numpy(dtype=float).T

    def numbers(self, count, least_values=2):
        """Return standardised numeric columns as rows."""
        return np.array([standardised(values, 3) for values in self.raw(count, least_values)])

    def levels(self, count, fewest=2, most=8):
        """Return the numbered levels of columns that have few values."""
        names = [name for name in self.table if fewest <= self.sizes[name] <= most]
        return [pd.factorize(self.table[name], use_na_sentinel=False)[0] for name in self._some(names, count)]

    def code(self):
        """Return the numbered levels of a column of codes, or else of any whole numbers."""
        names = [name for name in self.table if name in CODES]
        return pd.factorize(self.table[self._some(names, 1)[0]])[0] if names else self.levels(1, 10, 60)[0]

    def condition(self, low=0.3, high=0.7):
        """Mark the rows in which one column is above, or is not above, a threshold."""
        [values] = self.numbers(1)
        above = values > min(np.quantile(values, self.rng.uniform(low, high)), values.max() - 1e-9)
        return above ^ (self.rng.random() < 0.5)

    def index(self, count):
        """Return a standardised weighted sum of columns."""
        weights = self.rng.choice([-1, 1], count) * self.rng.uniform(0.5, 1, count)
        return standardised(weights @ self.numbers(count), 4)


def standardised(values, reach):
    values = np.asarray(values, dtype=float)
    if not values.std() > 1e-9:
        raise UnsuitableError
    return np.clip((values - values.mean()) / values.std(), -reach, reach)


def line(columns, rng):
    return columns.index(rng.integers(1, 4))


def curve(columns, rng):
    [x] = columns.numbers(1, 10)
    return np.sin(rng.uniform(1, 3) * x + rng.uniform(0, 6))


def step(columns, rng):
    return columns.condition(0.15, 0.85)


def product_of_two(columns, rng):
    return columns.numbers(2).prod(axis=0)


def product_of_three(columns, rng):
    return columns.numbers(3).prod(axis=0)


def rule(columns, rng):
    first, second, third = (columns.condition() for _ in range(3))
    return first & second & third if rng.random() < 0.5 else (first & second) | (~first & third)


def curved_index(columns, rng):
    index = columns.index(rng.integers(3, 7))
    return np.cos(rng.uniform(1, 2) * index) if rng.random() < 0.5 else np.abs(index)


def spots(columns, rng):
    place = columns.numbers(2, 30).T
    centres = place[rng.integers(len(place), size=8)]
    squares = ((place[:, None] - centres) ** 2).sum(axis=2)
    return np.exp(-squares / (2 * rng.uniform(0.25, 0.5) ** 2)) @ rng.choice([-1, 1], 8)


def largest_of_three(columns, rng):
    return columns.numbers(3, 5).max(axis=0)


def codes(columns, rng):
    code = columns.code()
    return rng.normal(size=code.max() + 1)[code]


def cells_of_two_factors(columns, rng):
    first, second = columns.levels(2, 3, 13)
    return rng.normal(size=(13, 13))[first, second]


def change(columns, rng):
    """The difference between the two columns that are most alike."""
    alike = columns.table[columns.numeric].corr().where(~np.eye(len(columns.numeric), dtype=bool)).stack()
    first, second = alike.idxmax()
    if alike.max() < 0.98 or columns.sizes[first] < 30:
        raise UnsuitableError
    return columns.table[first] - columns.table[second]


def ratio(columns, rng):
    above, below = columns.numbers(2, 10)
    return above / (0.4 + np.abs(below))


def checkerboard(columns, rng):
    first, second = columns.numbers(2, 30)
    return (np.floor(first * rng.uniform(0.8, 1.3)) + np.floor(second * rng.uniform(0.8, 1.3))) % 2


def points_over_a_bar(columns, rng):
    points = sum(columns.condition().astype(int) for _ in range(rng.integers(4, 7)))
    return points > np.median(points)


def decision_tree(columns, rng):
    leaf = np.zeros(len(columns.table), dtype=int)
    for depth in range(3):
        answers = np.array([columns.condition() for _ in range(2**depth)])
        leaf = 2 * leaf + answers[leaf, np.arange(len(leaf))]
    return rng.normal(size=8)[leaf]


def network(columns, rng):
    x = columns.numbers(rng.integers(4, 7))
    hidden = np.tanh(1.8 * rng.normal(size=(8, len(x))) @ x / np.sqrt(len(x)) + rng.normal(size=(8, 1)))
    return rng.normal(size=8) @ hidden


def many_products(columns, rng):
    x = columns.numbers(rng.integers(6, 9))
    return np.einsum("ar,ab,br->r", x, np.triu(rng.normal(size=(len(x), len(x))), 1), x)


def ring(columns, rng):
    distance = np.linalg.norm(columns.numbers(3, 10), axis=0)
    return np.cos(2.5 * distance)


def slope_by_code(columns, rng):
    return codes(columns, rng) * columns.numbers(1, 10)[0]


def nearest_centre(columns, rng):
    place = columns.numbers(3, 10).T
    centres = place[rng.integers(len(place), size=10)]
    return rng.normal(size=10)[((place[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)]


def season(columns, rng):
    [x] = columns.numbers(1, 200)
    return np.sin(rng.uniform(8, 16) * x)


def spread_of_readings(columns, rng):
    return columns.numbers(rng.integers(3, 6), 10).std(axis=0)


def bands_of_a_ratio(columns, rng):
    above, below = (np.exp(0.3 * values) for values in columns.numbers(2, 10))
    index = above / below**2
    return rng.normal(size=5)[np.digitize(index, np.quantile(index, [0.15, 0.4, 0.65, 0.85]))]


def remainder(columns, rng):
    """Such as the weekday of a count of days."""
    [x] = columns.raw(1, 40)
    period = rng.choice([5, 7, 10])
    return rng.normal(size=period)[np.round(x).astype(int) % period]


def which_is_largest(columns, rng):
    return rng.normal(size=4)[columns.numbers(4, 10).argmax(axis=0)]


def count_out_of_range(columns, rng):
    return (np.abs(columns.numbers(rng.integers(4, 7), 10)) > 1).sum(axis=0) >= 2


def spiral(columns, rng):
    east, north = columns.numbers(2, 30)
    return np.sin(rng.integers(1, 4) * np.arctan2(north, east) + 1.5 * np.hypot(east, north))


def regimes(columns, rng):
    """Which covariate matters depends on the third that another lies in."""
    switch, *others = columns.numbers(4, 3)
    return np.choose(np.digitize(switch, np.quantile(switch, [1 / 3, 2 / 3])), others)


def distance_to_a_river(columns, rng):
    east, north = columns.numbers(2, 30)
    return np.exp(-2 * np.abs(north - np.sin(rng.uniform(1, 2.5) * east)))


def above_the_groups_bar(columns, rng):
    [group] = columns.levels(1, 3, 60)
    return columns.numbers(1, 30)[0] > 0.7 * rng.normal(size=60)[group]


def mismatch_of_ranks(columns, rng):
    first, second = (pd.Series(values).rank(pct=True) for values in columns.numbers(2, 10))
    return np.abs(first - second)


def curve_by_factor(columns, rng):
    [group] = columns.levels(1, 3, 8)
    return np.sin(1.5 * columns.numbers(1, 10)[0] + rng.uniform(0, 6.3, 8)[group])


def _by_name(*kinds):
    return {kind.__name__: kind for kind in kinds}


#: Kinds that the default was tuned on. They also serve as the terms that do not confound.
FIRST = _by_name(
    *(line, curve, step, product_of_two, product_of_three, rule, curved_index, spots, largest_of_three, codes),
    *(cells_of_two_factors, change, ratio, checkerboard, points_over_a_bar, decision_tree, network, many_products),
    *(ring, slope_by_code, nearest_centre, season, spread_of_readings, bands_of_a_ratio, remainder, which_is_largest),
    *(count_out_of_range, spiral, regimes, distance_to_a_river, above_the_groups_bar, mismatch_of_ranks),
    curve_by_factor,
)


def median_of_five(columns, rng):
    return np.median(columns.numbers(5, 5), axis=0)


def rising_readings(columns, rng):
    first, second, third = columns.numbers(3, 10)
    return (first < second) & (second < third)


def near_a_clinic(columns, rng):
    place = columns.numbers(2, 30).T
    clinics = place[rng.integers(len(place), size=6)]
    distance = np.linalg.norm(place[:, None] - clinics, axis=2).min(axis=1)
    return distance < np.quantile(distance, 0.4)


def bottleneck(columns, rng):
    """The scarcest of three resources, each a sum of two covariates."""
    return np.min([columns.index(2) for _ in range(3)], axis=0)


def phase_out(columns, rng):
    """A benefit that grows with income, stays and is withdrawn, at limits that depend on a second covariate."""
    income, need = columns.numbers(2, 10)
    return np.interp(income - 0.5 * np.abs(need), [-1.5, -0.7, 0, 0.6], [0, 1, 1, 0])


def unusual_for_the_group(columns, rng):
    [group] = columns.levels(1, 3, 13)
    return np.abs(columns.numbers(1, 10)[0] - rng.normal(size=13)[group])


def code_by_condition(columns, rng):
    """Each code has an effect of its own, but only in some of the rows."""
    return codes(columns, rng) * columns.condition()


def damped_wave(columns, rng):
    phase, damping, shift = columns.numbers(3, 10)
    return np.cos(rng.uniform(2, 3) * phase + shift) / (1 + np.exp(1.5 * damping))


def first_rule_that_applies(columns, rng):
    """A list of five rules, each with a result of its own."""
    rules = [columns.condition() & columns.condition() for _ in range(5)]
    return np.select(rules, rng.normal(size=5))


def likeness_to_a_profile(columns, rng):
    """The cosine between five covariates and a fixed profile, beyond a bar."""
    x = columns.numbers(5, 3)
    profile = rng.normal(size=5)
    cosine = profile @ x / (np.linalg.norm(profile) * np.linalg.norm(x, axis=0) + 1e-9)
    return np.tanh(6 * (cosine - 0.3))


#: It was tuned on these too. Most have slanted or curved edges.
EDGED = _by_name(
    *(median_of_five, rising_readings, near_a_clinic, bottleneck, phase_out, unusual_for_the_group),
    *(code_by_condition, damped_wave, first_rule_that_applies, likeness_to_a_profile),
)


def kidney_formula(columns, rng):
    """A power of one reading that changes at a knee, where the knee depends on a condition, times a second reading."""
    reading, age = columns.numbers(2, 10)
    beyond_knee = reading - np.where(columns.condition(), -0.5, 0.5)
    return np.exp(-0.15 * np.minimum(beyond_knee, 0) - 0.6 * np.maximum(beyond_knee, 0) - 0.2 * age)


def odd_one_out(columns, rng):
    """Exactly one of three conditions holds."""
    return sum(columns.condition().astype(int) for _ in range(3)) == 1


def commute(columns, rng):
    """The distance between two places, each given by two covariates."""
    home_east, home_north, work_east, work_north = columns.numbers(4, 10)
    return np.hypot(home_east - work_east, home_north - work_north)


def market_share(columns, rng):
    """The chance that one of three offers is chosen, where each offer's appeal is a sum of covariates."""
    appeal = np.exp(1.5 * np.array([columns.index(2) for _ in range(3)]))
    return appeal[0] / appeal.sum(axis=0)


def tariff(columns, rng):
    """A table of prices, by the bands of two covariates."""
    cuts = np.sort(rng.uniform(0.1, 0.9, (2, 3)))
    bands = [np.digitize(x, np.quantile(x, own)) for x, own in zip(columns.numbers(2, 10), cuts, strict=True)]
    return rng.normal(size=(4, 4))[tuple(bands)]


def few_odd_codes(columns, rng):
    """One code in six differs from all the others."""
    code = columns.code()
    return (rng.permutation(code.max() + 1) % 6 == 0)[code]


def hidden_by_a_gap(columns, rng):
    """One covariate acts in one direction where another is missing, and in the other direction elsewhere."""
    gaps = columns.table.isna()
    gaps = gaps.loc[:, gaps.mean() > 0.05]
    if gaps.empty:
        raise UnsuitableError
    return np.where(gaps[rng.choice(gaps.columns)], 1.5, -0.5) * columns.numbers(1, 10)[0]


def break_by_group(columns, rng):
    """A trend that begins at another point in each group."""
    [group] = columns.levels(1, 3, 13)
    return np.maximum(columns.numbers(1, 30)[0] - rng.uniform(-1, 1, 13)[group], 0) * rng.choice([-1, 1], 13)[group]


def within_a_corridor(columns, rng):
    """One sum of covariates lies within a tolerance of a further covariate."""
    gap = np.abs(columns.index(2) - columns.numbers(1, 10)[0])
    return gap < np.quantile(gap, rng.uniform(0.3, 0.6))


def capped_allowances(columns, rng):
    """Three amounts that each count only under a condition of their own, with a cap on their total."""
    total = sum(np.exp(0.5 * amount) * columns.condition() for amount in columns.numbers(3, 10))
    return np.minimum(total, np.quantile(total, 0.75))


#: The default was not tuned on these. Whoever tunes on one must move it to another family, and write a new one.
LATER = _by_name(
    *(kidney_formula, odd_one_out, commute, market_share, tariff, few_odd_codes, hidden_by_a_gap, break_by_group),
    *(within_a_corridor, capped_allowances),
)
