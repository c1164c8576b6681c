"""Rubin's rules."""

import numpy as np
import pytest
from scipy import stats
from simulation import assert_rate, draw, fit, truth

from doubleml_pce import pool


def test_rubins_formulas():
    fits = [fit(draw(800, seed, binary=True)) for seed in range(4)]
    for results, link in ((fits, np.asarray), ([pce.effects("ratio") for pce in fits], np.log)):
        table, values = pool(results), np.array([link(each.coef) for each in results])
        within, between = np.mean([each.se**2 for each in results], axis=0), values.var(axis=0, ddof=1)
        increase = 1.25 * between / within
        df, error = 3 * (1 + 1 / increase) ** 2, np.sqrt(within + 1.25 * between)
        assert list(table.columns) == [*results[0].summary.columns, "df", "fmi"]
        np.testing.assert_allclose(link(table["coef"]), values.mean(axis=0))
        np.testing.assert_allclose(table.iloc[:, [1, 6, 7]].T, [error, df, (increase + 2 / (df + 3)) / (increase + 1)])
        np.testing.assert_allclose(link(table["2.5 %"]), stats.t.ppf(0.025, df, values.mean(axis=0), error))
        np.testing.assert_allclose(table["P>|t|"], 2 * stats.t.sf(np.abs(values.mean(axis=0)) / error, df))


def test_equal_results_lose_nothing_and_clusters_cap_the_degrees_of_freedom(df):
    pce, clustered = fit(df), fit(draw(800, 0, clusters={"g": 25}), cluster_cols="g")
    np.testing.assert_allclose(pool([pce, pce]).iloc[:, :6], pce.summary, atol=1e-12)
    assert (pool([pce, pce])["fmi"] == 0).all()
    np.testing.assert_allclose(pool([clustered] * 3)["df"], (clustered.df + 1) / (clustered.df + 3) * clustered.df)


def test_coverage_after_proper_imputation():
    events = []
    for seed in range(100):
        frame, rng = draw(1000, seed), np.random.default_rng([seed, 1])
        gaps, fits = rng.random(1000) < 0.3, []
        for _ in range(4):
            y = frame["y"].to_numpy().copy()
            for rows in frame.groupby(["z", "s"]).indices.values():
                x, known = np.c_[np.ones(1000), frame[["a", "b"]]], rng.choice(rows[~gaps[rows]], (~gaps[rows]).sum())
                coef = np.linalg.lstsq(x[known], y[known])[0]
                y[rows[gaps[rows]]] = x[rows[gaps[rows]]] @ coef + rng.choice(
                    y[known] - x[known] @ coef, gaps[rows].sum()
                )
            fits.append(fit(frame.assign(y=y), n_folds=1))
        events.append((pool(fits)["2.5 %"] < truth()) & (truth() < pool(fits)["97.5 %"]))
    assert_rate(events)


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (lambda m: [m], "at least 2"),
        (lambda m: [m, m.means], "same rows"),
        (lambda m: [m, m.summary], "not a DataFrame"),
    ],
)
def test_refusals(pce, results, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pool(results(pce))
