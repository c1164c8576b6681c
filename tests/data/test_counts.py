"""A table of counts is told from a sample with whole survey weights, and the line that is offered expands it."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, said
from simulation import assert_same, draw, fit, one_sided, truncated

WARNING = "Weights look like counts: "


def people(n=4000, seed=0):
    frame = draw(n, seed, binary=True)
    return frame.assign(a=frame["a"].round().clip(-2, 2), b=np.where(frame["b"] > 0, "old", "young"))


def tabulated(frame, name="w"):
    return frame.groupby(list(frame.columns), dropna=False).size().rename(name).reset_index()


TABLES = {
    "with covariates": people,
    "eight rows": lambda: people()[["z", "s", "y"]],
    "one-sided": lambda: one_sided(people())[["z", "s", "y"]],
    "truncated": lambda: truncated(people())[["z", "s", "y"]],
    "a scale": lambda: people().assign(y=draw(4000, 0)["y"].round()),
    "sparse": lambda: people(600).assign(c=np.arange(600) % 7),
}


@pytest.mark.parametrize("table", TABLES)
def test_the_expanded_table_gives_the_results_of_its_people(table):
    frame = TABLES[table]()
    counts = tabulated(frame)
    assert said(counts, weights_col="w").startswith(f"{WARNING}'w'")
    expanded = follow(counts, weights_col="w")
    assert said(expanded, weights_col="w") == ""
    right = fit(frame, n_folds=1)
    assert_same(fit(expanded, n_folds=1, weights_col="w"), right, rtol=1e-6)
    assert_same(fit(expanded, n_folds=1), right, rtol=1e-6)


@pytest.mark.parametrize("dtype", [float, "Int64", str])
def test_counts_as_they_are_stored(dtype):
    counts = tabulated(people()).astype({"w": dtype})
    counts.index = counts.index % 5
    assert len(follow(counts, weights_col="w")) == 4000


def test_counts_with_empty_cells_and_columns_that_are_not_used():
    counts = tabulated(people())
    empty = counts.head(3).assign(w=0)
    counts = pd.concat([counts, empty]).assign(row=lambda t: range(len(t)), notes=lambda t: [[]] * len(t))
    assert WARNING in said(counts, weights_col="w", x_cols=["a"])


def test_counts_by_cluster():
    counts = tabulated(people()[["z", "s", "y"]].assign(village=np.arange(4000) % 150))
    assert WARNING in said(counts, weights_col="w", cluster_cols="village")


@pytest.mark.parametrize("name", ["Freq", "count", "_FREQ_", "fweight"])
def test_a_name_is_enough(df, name):
    assert WARNING in said(df.assign(**{name: 1 + df.index % 3}), weights_col=name)


@pytest.mark.parametrize("n", [60, 300, 3000])
@pytest.mark.parametrize("largest", [3, 5000])
def test_whole_survey_weights_pass_in_silence(n, largest):
    for seed in range(4):
        weights = np.random.default_rng(seed).integers(1, largest + 1, n)
        for frame in (people(n, seed), draw(n, seed), draw(n, seed, binary=True), people(n, seed)[["z", "s", "y"]]):
            assert WARNING not in said(frame.assign(w=weights), weights_col="w")
        couples = people(n, seed).assign(w=weights, home=np.arange(n) // 2, sex=np.arange(n) % 2)
        assert WARNING not in said(couples, weights_col="w", cluster_cols="home")


def test_units_weighted_by_their_size_pass_in_silence(df):
    assert said(df.assign(n=20 + df.index % 30), weights_col="n") == ""
