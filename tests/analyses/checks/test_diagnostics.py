"""Principal scores, profiles, balance and diagnostics."""

import numpy as np
import pandas as pd
import pytest
from messages import warned
from population import P_X, Population
from simulation import STRATA, assert_rate, draw, fit, one_sided, truncated
from sklearn.dummy import DummyClassifier


def test_principal_scores_carry_the_users_index(df):
    df.index = [f"person {i}" for i in df.index[::-1]]
    pce = fit(df)
    p1, p0 = (pce.predictions[key].ravel() for key in ("ml_r1", "ml_r0"))
    expected = pd.DataFrame(np.c_[p1 - p0, 1 - p1, p0], df.index, STRATA)
    pd.testing.assert_frame_equal(pce.principal_scores, expected)


def test_profile_and_balance_are_exact_in_a_discrete_population():
    population = Population()
    frame = pd.concat([population.table] * 200, ignore_index=True).astype({"x": "category"})
    pce = fit(frame, weights_col="mass", n_folds=1)
    true = np.ravel([P_X * e / (P_X @ e) for e in population.e.values()])
    profile, balance = pce.profile(), pce.balance()
    assert list(profile.loc["compliers"].index) == ["x = 0", "x = 1", "x = 2"]
    np.testing.assert_allclose(profile["coef"], true, atol=1e-8)
    for weighting in ("treated", "control", "propensity", "principal score"):
        np.testing.assert_allclose(balance[weighting], true, atol=1e-8)


@pytest.mark.parametrize(
    ("learners", "covariate"), [((DummyClassifier(), "glm"), "a"), (("glm", DummyClassifier()), "b")]
)
def test_a_wrong_probability_is_visible_in_the_balance(learners, covariate):
    frame = draw(20_000, 0)
    assert fit(frame).balance()["max |z|"].max() < 4
    wrong = fit(frame, "glm", *learners).balance().loc["always_takers", covariate]
    assert wrong["max std diff"] > 0.2
    assert wrong["max |z|"] > 8


@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.slow
def test_a_rare_indicator_raises_no_false_alarm(clusters):
    alarms = 0
    for seed in range(60):
        rare = np.random.default_rng([seed, 1]).binomial(1, 0.02, 1000)
        frame = draw(1000, seed).assign(rare=rare, g=np.arange(1000) // 5)
        table = fit(frame, x_cols=["a", "b", "rare"], n_folds=1, cluster_cols=clusters).balance()
        alarms += table.xs("rare", level="covariate")["max |z|"].max() > 4
    assert alarms <= 1


@pytest.mark.slow
def test_a_gap_is_measured_against_its_spread_under_right_models():
    """With the true probabilities, and a treatment that everyone takes, all gaps are multiples of one normal sum."""
    frames = (
        draw(500, seed).assign(s=lambda d: d["z"], p=lambda d: 1 / (1 + np.exp(-d["a"] / 2))) for seed in range(200)
    )
    statistics = [
        fit(frame, propensity_col="p", x_cols=["b"], n_folds=1).balance()["max |z|"].item() for frame in frames
    ]
    assert_rate(np.less(statistics, 1.96))


def test_cards_few_men_from_new_england_raise_no_alarm(card):
    assert card.balance().loc[("always_takers", "reg661"), "max |z|"] < 2.5


def test_a_function_of_the_covariates_shows_what_their_means_hide():
    frame = draw(40_000, 0)
    frame = frame[(frame["z"] == 1) | (np.random.default_rng(1).random(40_000) < np.exp(-0.3 * frame["b"] ** 2))]
    gaps = fit(frame).balance({"b2": lambda x: x["b"] ** 2}).loc["never_takers", "max std diff"]
    assert gaps["b2"] > 0.2 > gaps[["a", "b"]].max()


def test_diagnostics_against_direct_counts(df):
    pce = fit(df)
    values, at = pce.diagnostics()["value"], {key: values.ravel() for key, values in pce.predictions.items()}
    assert values["rows"].tolist() == df.groupby(["z", "s"]).size().tolist()
    assert values["part of rows", "p1 < p0"] == np.mean(at["ml_r1"] < at["ml_r0"])
    assert values["clipped rows"].tolist() == [0, 0, 0]
    weights = (1 / (1 - at["ml_m"]))[(df["z"] == 0) & (df["s"] == 1)]
    assert values["effective sample size", "always_takers, z=0"] == pytest.approx(
        weights.sum() ** 2 / (weights @ weights)
    )
    cell = df.assign(mu=at["ml_g00"]).query("z == 0 and s == 0")
    gain = 1 - np.mean((cell["y"] - cell["mu"]) ** 2) / np.var(cell["y"])
    assert values["gain over a constant", "ml_g00"] == pytest.approx(gain)


@pytest.mark.parametrize("design", [one_sided, truncated, lambda frame: frame])
def test_every_table_is_complete_with_repeats_clusters_weights_and_gaps(design):
    frame = design(draw(2000, 0, clusters={"g": 200}))
    frame = frame.assign(w=1 + frame["a"].abs(), b=frame["b"].mask(frame.index % 9 == 0), c=["u", "v"] * 1000)
    pce = fit(frame, n_rep=2, cluster_cols="g", weights_col="w")
    results = [pce.gate("c"), pce.cate("a"), pce.transformed(np.abs), pce.distribution([1]), pce.quantiles([0.5])]
    tables = [pce.principal_scores, pce.profile(), pce.balance(), pce.diagnostics(), pce.compare_estimators(3)]
    for table in tables + [result.summary for result in results]:
        assert len(table)
        assert np.isfinite(table).all(axis=None)
    assert 0 <= pce.test_exclusion_restriction().pvalue <= 1


def test_a_stray_code_in_a_covariate_is_named_or_harmless(df):
    stray = df.assign(a=df["a"].mask(df.index == 3, 731.29))
    with warned("dominant_row") as caught:
        fit(stray, "glm", "randomized", "glm")
    assert "the row labelled 3" in str(caught[0].message)
    clean = fit(df, *["auto"] * 3)
    assert (np.abs(fit(stray, *["auto"] * 3).coef - clean.coef) < clean.se).all()
