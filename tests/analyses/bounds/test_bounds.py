"""Trimming bounds, against a linear programme, Lee's trimming, normal theory and published values."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from scipy.optimize import linprog
from scipy.special import expit
from scipy.stats import norm
from simulation import assert_rate, assert_same, draw, external, fit, model, one_sided, truncated
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from doubleml_pce import (
    DefierRatio,
    DoubleMLPCE,
    DoubleMLPCEData,
    MeanDifference,
    Monotonicity,
    NonresponseShift,
    PCEScore,
)
from doubleml_pce.datasets import load_nsw
from doubleml_pce.scores.trimming import SharedCell

ENDS = ["lower", "upper"]
#: By x: its mass, P(Z=1), and P(S=1) under control and under treatment.
GROUPS = {"u": (0.4, 0.3, 0.2, 0.8), "v": (0.6, 0.6, 0.5, 0.7)}


def population(values, gaps=False):
    """Each row is a value of (x, z, s, y) with its probability. The outcomes are tied, and far apart by x."""
    rng, rows = np.random.default_rng(0), []
    for (x, (mass, pi, *p)), z, s in product(GROUPS.items(), (0, 1), (0, 1)):
        size = mass * (pi if z else 1 - pi) * (p[z] if s else 1 - p[z])
        shift = 10 * (x == "v") * (len(values) > 2)
        has_s, has_y = (0.9 - 0.2 * z, 0.5 + 0.3 * (x == "v") + 0.1 * s) if gaps else (1, 1)
        for y, chance in zip(values, rng.dirichlet(np.full(len(values), 5)), strict=True):
            rows += [(x, z, s, y + shift, size * chance * has_s * has_y)]
            rows += [(x, z, s, np.nan, size * chance * has_s * (1 - has_y))] * gaps
            rows += [(x, z, np.nan, np.nan, size * chance * (1 - has_s))] * gaps
    return pd.DataFrame(rows, columns=["x", "z", "s", "y", "w"])


def extreme_total(table, z, s, sign, by_x):
    """Choose the compliers among a cell's outcomes by a linear programme. Return their total, and the cell's."""
    cell = table[(table["z"] == z) & (table["s"] == s)]
    mass = cell["w"] / [GROUPS[x][1] if z else 1 - GROUPS[x][1] for x in cell["x"]]
    members = np.array([cell["x"] == x for x in GROUPS], dtype=float)
    sizes = np.array([size * (p1 - p0) for size, _, p0, p1 in GROUPS.values()])
    if not by_x:
        members, sizes = members.sum(axis=0, keepdims=True), [sizes.sum()]
    best = linprog(-sign * cell["y"], A_eq=members, b_eq=sizes, bounds=[(0, m) for m in mass])
    return best.x @ cell["y"], mass @ cell["y"]


def programme(table, by_x):
    always, taking = (sum(g[0] * g[i] for g in GROUPS.values()) for i in (2, 3))
    (low1, all1), (high1, _), (low0, all0), (high0, _) = (
        extreme_total(table, z, z, sign, by_x) for z in (1, 0) for sign in (-1, 1)
    )
    never1, always0 = (extreme_total(table.assign(w=table["w"] * 9), z, 1 - z, 1, False)[1] / 9 for z in (1, 0))
    totals = [
        [low1 - high0, high1 - low0],
        [never1 - (all0 - low0), never1 - (all0 - high0)],
        [all1 - high1 - always0, all1 - low1 - always0],
    ]
    return np.array(totals) / np.array([[taking - always], [1 - taking], [always]])


def exact_fit(table, **options):
    """Fit two folds that each hold the whole population, many times over."""
    copies = pd.concat([table] * 120, ignore_index=True)
    first, second = np.split(np.arange(len(copies)), 2)
    pce = model(copies, x_cols=["x"], weights_col="w", ml_c="glm", **options)
    return pce.set_sample_splitting([(first, second), (second, first)]).fit(audit=False)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("values", [(0, 1), (0, 1, 2, 5)])
def test_the_ends_solve_the_linear_programme(values, gaps):
    pce = exact_fit(population(values, gaps), attrition="at_random" if gaps else None)
    sharp, blunt = (programme(population(values), by_x) for by_x in (True, False))
    np.testing.assert_allclose(pce.bounds(sharpen=False).summary[ENDS], blunt, atol=1e-6)
    found = pce.bounds().summary[ENDS].to_numpy()
    assert np.all((found[:, 0] <= sharp[:, 0] + 1e-6) & (found[:, 1] >= sharp[:, 1] - 1e-6))
    assert np.diff(found - sharp).sum() <= 0.1 * np.diff(blunt - sharp).sum() + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_no_threshold_gives_a_bound_inside_the_programme(seed):
    table, rng = population((0, 1, 2, 5)), np.random.default_rng(seed)
    record = exact_fit(table)._fitted.fit
    cell = SharedCell.of(next(record.scores("compliers")), (1, 1))
    threshold, wrong_mean = rng.uniform(-2, 16, size=(2, 2))[:, 1 * (record.sample.x["x"] == "v")]
    assert record.sample.mean(cell.most(threshold, wrong_mean)) >= extreme_total(table, 1, 1, 1, True)[0] - 1e-6


def test_without_covariates_they_are_lees():
    frame = load_nsw("DataFrame")
    bounds = DoubleMLPCE(DoubleMLPCEData(frame, "re78", "train", "employed", []), n_folds=1).fit().bounds()
    control, treated = (np.sort(own["re78"].dropna()) for _, own in frame.groupby("train"))
    rates = frame.groupby("train")["employed"].mean()
    kept = np.clip(len(treated) * rates[0] / rates[1] - np.arange(len(treated)), 0, 1)
    lee = [np.average(treated, weights=weights) - control.mean() for weights in (kept, kept[::-1])]
    np.testing.assert_allclose(bounds.summary[ENDS].iloc[0], lee)
    expected = [-1.142289, 2.621201, 0.782427, 1.019129, -2.429267, 4.297520]
    np.testing.assert_allclose(bounds.summary.iloc[0], expected, atol=1e-6)


def test_cards_data(card):
    table = card.bounds(sharpen=False).summary
    np.testing.assert_allclose(table.iloc[2, :4], [-0.112293, 0.204332, 0.036320, 0.041247], atol=1e-6)
    np.testing.assert_allclose(table.loc["compliers", ENDS], [-1.028125, 1.373415], atol=1e-6)
    with warned("no_cross_fitting"):
        pd.testing.assert_frame_equal(card.bounds().summary, table)


def normal_ends():
    """The compliers' sharp bounds in the simulation, whose cells are normal given the covariates."""
    b = np.random.default_rng(0).normal(size=400_000)
    p1, p0 = expit(1 + 0.4 * b), expit(0.4 * b - 1)
    reach = sum(sd * q * norm.pdf(norm.ppf((p1 - p0) / q)) for sd, q in ((1.5, p1), (1, 1 - p0)))
    centre = (p1 - p0) * (1.8 + 0.5 * b)
    return np.array([(centre - reach).mean(), (centre + reach).mean()]) / (p1 - p0).mean()


def test_normal_cells_give_sharp_bounds_whatever_noise_is_added():
    frame, true = draw(20_000, 1), normal_ends()
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(len(frame), 25))).add_prefix("noise")
    pce = fit(frame, n_folds=5)
    sharp, blunt, noisy = (
        np.diff(each.summary.loc["compliers", ENDS])[0]
        for each in (pce.bounds(), pce.bounds(sharpen=False), fit(frame.join(noise), n_folds=5).bounds())
    )
    assert sharp == pytest.approx(np.diff(true)[0], rel=0.05)
    assert noisy < 1.05 * sharp < blunt


@pytest.mark.slow
def test_the_interval_covers_an_effect_at_either_end():
    true = normal_ends()
    low, high = np.array([fit(draw(2000, seed)).bounds().confint().iloc[0] for seed in range(100)]).T
    assert_rate((low[:, None] <= true) & (true <= high[:, None]))


@pytest.mark.parametrize("learner", [DecisionTreeRegressor(max_depth=1), [LinearRegression(), "gam"], "auto"], ids=str)
def test_any_learner_gives_bounds_that_hold(learner):
    table, true = fit(draw(4000, 3), learner, "glm", "glm").bounds().summary.iloc[0], normal_ends()
    assert true[0] - 1 < table["lower"] < true[0] + 3 * table["std err lower"]
    assert true[1] + 1 > table["upper"] > true[1] - 3 * table["std err upper"]


def test_a_binary_outcome_needs_no_regressor():
    bounds = fit(draw(3000, 0, binary=True), LogisticRegression(), "glm", "glm").bounds().summary
    assert (bounds[ENDS].abs() < 1).all(axis=None) and (bounds["lower"] < bounds["upper"]).all()


def test_whole_weights_equal_copied_rows(df):
    counts = np.random.default_rng(0).integers(4, size=len(df))
    weighted, copied = (
        fit(df.assign(w=counts), weights_col="w", n_folds=1),
        fit(df.loc[df.index.repeat(counts)], n_folds=1, table_accept=["repeated_rows"]),
    )
    np.testing.assert_allclose(*(each.bounds(sharpen=False).ends.coef for each in (weighted, copied)))


def test_swapping_the_arms_mirrors_all(df):
    pce, swapped = fit(df), model(df.assign(z=1 - df["z"]), score=PCEScore(Monotonicity("decreasing")))
    mirrored = (
        swapped.set_sample_splitting(pce.smpls).fit(audit=False).bounds().summary.rename({"defiers": "compliers"})
    )
    table = pce.bounds().summary
    np.testing.assert_allclose(mirrored.loc[table.index].iloc[:, [1, 0, 3, 2, 5, 4]] * [-1, -1, 1, 1, -1, -1], table)


def test_a_stratum_alone_in_both_cells_has_its_estimate_for_both_ends(df):
    pce = fit(df.assign(s=df["z"]))
    np.testing.assert_allclose(pce.bounds().summary.iloc[:, [0, 1, 4, 5]], pce.summary.iloc[:, [0, 0, 4, 5]])


def test_truncated_and_one_sided_data(df):
    whole, survivors = (fit(frame, n_folds=1).bounds(sharpen=False).summary for frame in (df, truncated(df)))
    pd.testing.assert_frame_equal(survivors, whole.loc[["always_takers"]])
    pce = fit(one_sided(df))
    (lower, upper), shares = pce.bounds().summary[ENDS].to_numpy().T, pce.shares.coef
    # What the compliers gain of the controls' outcomes, the never-takers lose.
    np.testing.assert_allclose(shares @ [lower[0], upper[1]], shares @ pce.coef)


def test_clusters_and_repeated_splits():
    pce = fit(draw(3000, 0, clusters={"site": 25}), cluster_cols="site", x_cols=["a", "b"], n_rep=3)
    bounds = pce.bounds()
    np.testing.assert_allclose(bounds.ends.df, pce.df.repeat(2))
    one_sided_ends = bounds.ends.confint(level=0.9).to_numpy()
    np.testing.assert_allclose(bounds.confint().iloc[0], [one_sided_ends[0, 0], one_sided_ends[1, 1]], rtol=1e-4)
    assert bounds.ends.se[0] > 1.5 * fit(draw(3000, 0, clusters={"site": 25}), x_cols=["a", "b"]).bounds().ends.se[0]


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("strata", [None, ["compliers"]])
def test_a_share_below_zero_gives_infinite_bounds(strata):
    pce = fit(draw(2000, 0, first_stage=-0.2), strata=strata)
    with warned("small_stratum"):
        bounds = pce.bounds()
    np.testing.assert_array_equal(bounds.summary.iloc[0], [-np.inf, np.inf, np.nan, np.nan, -np.inf, np.inf])
    assert len(bounds.ends) == 2 * len(pce.strata) - 2 and "-inf" in bounds._repr_html_()
    assert "unbounded" in [text.get_text() for text in bounds.plot()[1].texts]


def test_a_direction_that_varies_with_the_covariates_is_refused():
    frame = draw(6000, 0)
    frame["s"] = np.where(frame["b"] > 0.8, 1 - frame["s"], frame["s"])
    pce = fit(frame.assign(b=1 * (frame["b"] > 0.8)))
    with refused("crossed_bounds"):
        pce.bounds()


def test_assumptions_and_refusals(df):
    assert_same(fit(df, score=PCEScore(MeanDifference(1, 1))).bounds().ends, fit(df).bounds().ends)
    with refused("not_with_strata_model"):
        fit(df, score=PCEScore(DefierRatio(0.1))).bounds()
    gaps = df.assign(y=df["y"].mask(df.index % 5 == 0))
    with refused("not_with_nonresponse_shift"):
        fit(gaps, attrition="at_random", ml_c="glm", score=PCEScore(NonresponseShift(1))).bounds()
    with refused("no_covariates"):
        model(df, x_cols=[]).fit(external_predictions=external(fit(df))).bounds()


def test_bounds_are_stored_and_shown(pce):
    bounds = pickle.loads(pickle.dumps(pce.bounds()))
    assert repr(bounds) == repr(pce.bounds()) and "std err lower" in repr(bounds)
    np.testing.assert_allclose(bounds.plot()[1].lines[-2].get_xdata(), pce.coef)
