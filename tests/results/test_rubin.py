"""Rubin's rules."""

import pickle

import maketables
import numpy as np
import pandas as pd
import pytest
from messages import refused
from scipy import stats
from simulation import assert_rate, draw, fit, truth

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, PCEScore, pool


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


@pytest.mark.slow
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
    ("results", "code"),
    [
        (lambda m: [m], "bad_argument"),
        (lambda m: [m, m.means], "different_estimands"),
        (lambda m: [m, m.summary], "wrong_type"),
    ],
)
def test_refusals(pce, results, code):
    with refused(code):
        pool(results(pce))


@pytest.fixture(scope="module")
def frame():
    frame = draw(900, 0, binary=True)
    rng = np.random.default_rng(1)
    return frame.assign(other=1 - frame["y"], visited=frame["s"], time=rng.exponential(4, 900), event=1)


def fit_columns(frame, y="y", s="s", **options):
    data = DoubleMLPCEData(frame, y, "z", s, ["a", "b"], **options)
    return DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1).fit()


def timed(frame, horizon):
    return fit(frame.assign(y=frame["time"]), x_cols=["a"], event_col="event", horizon=horizon, ml_c="glm", n_bins=3)


def dosed(frame, margin):
    doses = frame["z"] * frame["time"]
    return fit(frame.assign(s=doses), x_cols=["a"], s_continuous=True, margin=margin, n_folds=1)


UNLIKE = {
    "margins": lambda frame, pce: [dosed(frame, margin).effects() for margin in (1, 2)],
    "outcomes": lambda frame, pce: [pce, fit_columns(frame, y="other")],
    "outcomes of estimates": lambda frame, pce: [pce.effects(), fit_columns(frame, y="other").effects()],
    "intermediate variables": lambda frame, pce: [pce.effects(), fit_columns(frame, s="visited").effects()],
    "arms": lambda frame, pce: [
        fit_columns(frame.assign(z=frame["z"] * dose), arms=[0, dose]).effects() for dose in (1, 2)
    ],
    "arms of a curve": lambda frame, pce: [pce.distribution([0.5], arm=arm) for arm in (0, 1)],
    "horizons": lambda frame, pce: [timed(frame, horizon).effects() for horizon in (1, 3)],
    "scales": lambda frame, pce: [pce.effects("ratio"), pce.effects("odds_ratio")],
    "shares and effects": lambda frame, pce: [pce.shares, pce.effects()],
    "assumptions": lambda frame, pce: [pce, fit(frame, x_cols=["a", "b"], score=PCEScore(MeanDifference(0.05)))],
    "transformations": lambda frame, pce: [pce.transformed(np.exp), pce.transformed(np.sqrt)],
}


@pytest.mark.filterwarnings("ignore:Inadmissible")
@pytest.mark.parametrize("difference", UNLIKE)
def test_unlike_results_are_refused(frame, difference):
    results = UNLIKE[difference](frame, fit_columns(frame))
    with refused(
        "different_columns"
        if difference.startswith(("outcomes", "intermediate", "transformations"))
        else "different_estimands"
    ):
        pool(results)
    np.testing.assert_allclose(pool([results[1]] * 2)["coef"], results[1].coef)


def test_the_numbered_columns_of_a_wide_table_are_pooled_only_under_one_name(frame):
    wide = frame.assign(y_1=frame["y"], y_2=frame["y"].mask(frame.index < 50, 0))
    fits = [fit_columns(wide, y=name) for name in ("y_1", "y_2")]
    with refused("different_columns", naming=["y_1", "y_2"]):
        pool(fits)
    found = pool([fit_columns(wide.assign(y=wide[name])) for name in ("y_1", "y_2")])
    np.testing.assert_allclose(found["coef"], np.mean([pce.coef for pce in fits], axis=0))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_pooled_table_is_a_column_for_maketables(scale):
    results = [fit(draw(900, seed, binary=True)).effects(scale) for seed in range(2)]
    pooled = pool(results)
    coef, error, _, _, low, high = pooled.loc["compliers"].iloc[:6]
    error *= coef if scale == "ratio" else 1
    assert isinstance(pooled, pd.DataFrame)
    for table in (pooled, pooled.loc[["compliers"]], pickle.loads(pickle.dumps(pooled))):
        tex = maketables.ETable([table], coef_fmt="b:.3f (se:.3f) [ci95l:.3f, ci95u:.3f]").make(type="tex")
        assert f"{coef:.3f} ({error:.3f}) [{low:.3f}, {high:.3f}]" in tex
        assert "900" in tex
        assert ("ratio of means" in tex) == (scale == "ratio")


@pytest.mark.filterwarnings("ignore:Nothing to learn from")
def test_a_cell_without_events_keeps_its_binomial_interval(frame):
    at_risk = (frame.index % 10 == 0) & (frame["z"] * frame["s"] == 0)
    pce = fit(frame.assign(y=frame["y"] * at_risk), x_cols=["a", "b"])
    assert "binomial intervals" in str(pce)
    assert "binomial intervals" in pce._repr_html_()
    for result in (pce.means, pce.effects()):
        np.testing.assert_allclose(pool([result] * 3)[["2.5 %", "97.5 %"]], result.confint(), atol=1e-12)
    assert pool([pce.means] * 3).loc[("compliers", 1), "97.5 %"] > 0.005
