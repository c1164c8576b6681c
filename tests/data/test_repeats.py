"""Several rows a person, and a row for several people, are refused. Samples with coarse covariates are not."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, read, refusal
from scipy.special import expit
from simulation import assert_same, draw, fit, one_sided, truncated


def visits(people, dropout=0.0):
    """Return up to four rows a person."""
    rng = np.random.default_rng(1)
    tables = [people.assign(id=people.index, visit=k, y=people["y"] + rng.normal(size=len(people))) for k in range(4)]
    frame = pd.concat(tables, ignore_index=True)
    return frame[(frame["visit"] == 0) | (rng.random(len(frame)) >= dropout)].reset_index(drop=True)


def coarse(n=300):
    return draw(n, 0).assign(a=lambda d: (50 + 10 * d["a"]).round(), b=lambda d: d["b"] > 0)


LONG = {
    "an identifier": (lambda: visits(coarse(), 0.3), ["a", "b"]),
    "an index": (lambda: visits(coarse(), 0.3).set_index("id"), ["a", "b"]),
    "every column a covariate": (lambda: visits(coarse(), 0.3), None),
    "no covariates": (lambda: visits(coarse().sort_values("z", ignore_index=True)), []),
    "fine covariates": (lambda: visits(draw(300, 0), 0.3).drop(columns="id"), None),
    "rounded covariates": (lambda: visits(draw(300, 0).round(1), 0.3).drop(columns="id"), ["a", "b"]),
    "coarse covariates": (lambda: visits(coarse()).drop(columns="id"), ["a", "b"]),
    "S by visit": (lambda: visits(coarse()).assign(s=lambda d: d["y"] + d["a"] / 20 > 4), ["a", "b"]),
    "a merge that doubled rows": (lambda: pd.concat([draw(600, 0)] * 2, ignore_index=True)[:800], None),
    "more rows than are looked at": (lambda: visits(draw(15_000, 0)).drop(columns="id"), ["a", "b"]),
}


@pytest.mark.parametrize("form", LONG)
def test_several_rows_a_person(form):
    build, x_cols = LONG[form]
    frame = build()
    refusal(frame, "repeated_rows", x_cols=x_cols)
    assert read(frame, x_cols=x_cols, accept=["repeated_rows"]).n_obs == len(frame)


def test_only_the_person_as_cluster_is_the_remedy():
    frame = visits(coarse()).assign(ward=lambda d: d.index % 37)
    refusal(frame, "repeated_rows", "id", x_cols=["a", "b"], cluster_cols="ward")
    assert read(frame, x_cols=["a", "b"], cluster_cols="id").is_cluster_data


def test_different_people_with_the_same_covariates_pass():
    rng = np.random.default_rng(0)
    frame = coarse(3000)
    marker = rng.normal(size=3000).round(1)
    tables = [
        frame.sort_values(["a", "b", "z", "s"]),
        frame.assign(z=rng.binomial(1, expit((frame["a"] - 50) / 2)), square=frame["a"] ** 2),
        frame.assign(marker=marker, s=marker > 0, z=marker + rng.normal(0, 0.2, 3000) > 0),
        one_sided(frame).assign(dose=lambda d: rng.integers(1, 60, 3000) * d["s"].where(d["s"] > 0)),
        one_sided(frame.assign(z=frame.index % 2)).assign(a=pd.Categorical(frame.index // 4), b=0),
    ]
    for table in tables:
        assert read(table, x_cols=list(table.filter(["a", "b", "square"]))).n_obs == 3000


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
    expanded = follow(tabulated(frame), "counts", "w", weights_col="w")
    assert_same(fit(expanded, n_folds=1, weights_col="w"), fit(frame, n_folds=1), rtol=1e-6)


@pytest.mark.parametrize("dtype", [float, "Int64", str])
def test_counts_as_they_are_stored(dtype):
    counts = tabulated(people()).astype({"w": dtype})
    counts.index = counts.index % 5
    assert len(follow(counts, "counts", weights_col="w")) == 4000


def test_counts_with_empty_cells_clusters_and_columns_that_are_not_used():
    counts = tabulated(people())
    counts = pd.concat([counts, counts.head(3).assign(w=0)])
    counts = counts.assign(row=range(len(counts)), notes=[[]] * len(counts))
    refusal(counts, "counts", "w", weights_col="w", x_cols=["a"])
    by_village = tabulated(people()[["z", "s", "y"]].assign(village=np.arange(4000) % 150))
    refusal(by_village, "counts", "w", weights_col="w", cluster_cols="village")


@pytest.mark.parametrize("name", ["Freq", "count", "_FREQ_", "fweight"])
def test_a_name_is_enough(df, name):
    refusal(df.assign(**{name: 1 + df.index % 3}), "counts", name, weights_col=name)


@pytest.mark.parametrize("n", [60, 300, 3000])
def test_whole_survey_weights_pass(n):
    for seed, largest in enumerate([3, 5000] * 2):
        weights = np.random.default_rng(seed).integers(1, largest + 1, n)
        for frame in (people(n, seed), draw(n, seed), draw(n, seed, binary=True), people(n, seed)[["z", "s", "y"]]):
            assert read(frame.assign(w=weights), weights_col="w").n_obs == n
        couples = people(n, seed).assign(w=weights, home=np.arange(n) // 2, sex=np.arange(n) % 2)
        assert read(couples, weights_col="w", cluster_cols="home").n_obs == n


def test_units_weighted_by_their_size_pass(df):
    assert read(df.assign(n=20 + df.index % 30), weights_col="n").n_obs == 800
