"""Gaps in S and in the outcome: exact sums over a discrete population, coverage, and refusals."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from population import OUTCOME_MODELS, P_X, STRATA_MODELS, Population
from scipy.special import expit
from simulation import assert_rate, assert_same, covered, draw, fit, model, one_sided, truncated, truth
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, NonresponseShift, PCEScore
from doubleml_pce.datasets import make_pce_attrition

GAPS = {"attrition": "at_random"}
SEES_S = {0: np.array([0.8, 0.9, 0.7]), 1: np.array([0.9, 0.6, 0.85])}
SEES_Y = {(z, s): np.array([0.6, 0.75, 0.85]) - 0.1 * z + 0.05 * s for z in (0, 1) for s in (0, 1)}
SHIFT = {0: -0.1, 1: 0.15}


def observed(population, shifted=False):
    """Return what is seen of a population, one row for each thing that can be, and the true nuisances."""
    true, rows = population.nuisances(), []
    for z, s in SEES_Y:
        true |= {f"ml_c{z}": SEES_S[z], f"ml_c{z}{s}": SEES_Y[z, s]}
        true[f"ml_g{z}{s}"] = true[f"ml_g{z}{s}"] - shifted * (1 - SEES_S[z] * SEES_Y[z, s]) * SHIFT[z]
    for x, z in product(range(3), (0, 1)):
        at = {key: values[x] for key, values in true.items()}
        arm = P_X[x] * (at["ml_m"] if z else 1 - at["ml_m"])
        rows.append((x, z, np.nan, np.nan, arm * (1 - at[f"ml_c{z}"])))
        for s in (0, 1):
            cell = arm * at[f"ml_c{z}"] * (at[f"ml_r{z}"] if s else 1 - at[f"ml_r{z}"])
            c, mu = at[f"ml_c{z}{s}"], at[f"ml_g{z}{s}"]
            rows += [(x, z, s, y, cell * chance) for y, chance in ((np.nan, 1 - c), (1, c * mu), (0, c * (1 - mu)))]
    return pd.DataFrame(rows * 3, columns=["x", "z", "s", "y", "mass"]), true


def scored(population, frame, nuisances, *more):
    x = frame["x"].to_numpy()
    pce = model(frame, weights_col="mass", n_folds=1, score=PCEScore(*population.assumptions(x), *more), **GAPS)
    return pce.fit(external_predictions={"z": {key: values[x] for key, values in nuisances.items()}})


exact = pytest.mark.filterwarnings("ignore:Small stratum", "ignore:Overfitted", "ignore:Inadmissible")


@exact
@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("case", list(product(STRATA_MODELS, OUTCOME_MODELS)), ids=str)
def test_the_truth_and_a_zero_slope_in_each_nuisance(case, shifted):
    population, more = Population(*case), [NonresponseShift(SHIFT[1], SHIFT[0])] * shifted
    frame, true = observed(population, shifted)
    pce = scored(population, frame, true, *more)
    np.testing.assert_allclose(pce.means.coef, population.means().ravel(), atol=1e-12)
    np.testing.assert_allclose(pce.shares.coef, population.shares(), atol=1e-12)
    # All nuisances move at once, in a direction that is not special, so no two slopes can cancel.
    rng = np.random.default_rng(0)
    moved = scored(population, frame, {key: v + 1e-5 * rng.normal(size=3) for key, v in true.items()}, *more)
    np.testing.assert_allclose(moved.means.coef, pce.means.coef, atol=2e-8)


@exact
@pytest.mark.parametrize(
    ("wrong", "consistent"),
    [
        (["ml_g"], True),
        (["ml_r", "ml_c00", "ml_c01", "ml_c10", "ml_c11"], True),
        (["ml_m", "ml_c"], True),
        (["ml_g", "ml_c11"], False),
        (["ml_r", "ml_c0", "ml_c1"], False),
    ],
    ids=str,
)
def test_each_claim_of_robustness(wrong, consistent):
    population = Population()
    frame, true = observed(population)
    spoilt = {key: v + np.array([0.07, -0.05, 0.04]) * (key in wrong or key[:4] in wrong) for key, v in true.items()}
    error = np.abs(scored(population, frame, spoilt).coef - population.effects()).max()
    assert error < 1e-12 if consistent else error > 1e-4


@pytest.fixture(scope="module")
def saturated():
    """The same population with and without gaps, and learners that fit it exactly."""
    population = Population()
    gapped, whole = (
        pd.concat([table] * 200, ignore_index=True) for table in (observed(population)[0], population.table)
    )
    options = {"weights_col": "mass", "n_folds": 1}
    return [
        fit(t.astype({"x": "category"}), **options, **more)
        for t, more in ((gapped, GAPS | {"ml_c": "glm"}), (whole, {}))
    ]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda m: m.coef,
        lambda m: m.effects("odds_ratio").coef,
        lambda m: m.late().coef,
        lambda m: m.gate("x").coef,
        lambda m: m.cate("x").estimates.coef,
        lambda m: m.transformed(np.exp).coef,
        lambda m: m.distribution(0.5).coef,
        lambda m: m.quantiles([0.3, 0.8], arm=1).coef,
        lambda m: m.compare_estimators(),
        lambda m: m.profile()["coef"],
        lambda m: m.balance().iloc[:, :4],
        lambda m: m.principal_scores.drop_duplicates().round(8).drop_duplicates(),
        lambda m: m.sensitivity(MeanDifference, delta1=[-0.1, 0.1]).table["coef"],
    ],
)
def test_every_analysis_gives_what_the_complete_population_does(saturated, analysis):
    np.testing.assert_allclose(*map(analysis, saturated), atol=1e-7)


def with_gaps(frame, seed=0, in_s=True):
    rng = np.random.default_rng([seed, 5])
    no_s = in_s & (rng.random(len(frame)) > expit(2.2 + 0.5 * frame["a"]))
    no_y = rng.random(len(frame)) > expit(0.7 + frame["z"] * 0.5 + 0.5 * frame["s"] - 0.7 * frame["b"])
    return frame.assign(s=frame["s"].mask(no_s), y=frame["y"].mask(no_s | no_y))


def gapped(frame, *learners, **options):
    return fit(frame, *learners, **GAPS | {"ml_c": "glm"} | options)


@pytest.mark.filterwarnings("ignore:One row dominates")
@pytest.mark.slow
def test_coverage_where_dropping_the_rows_fails():
    true, events, dropped = truth(), [], []
    for seed in range(200):
        frame = with_gaps(draw(2500, seed), seed)
        events.append(covered(gapped(frame, random_state=seed), true))
        dropped += [covered(fit(with_gaps(draw(10_000, seed), seed).dropna()), true)] if seed < 40 else []
    assert_rate(events)
    assert np.mean(dropped) < 0.8


@pytest.mark.parametrize("design", [lambda frame: frame, truncated, one_sided])
@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_the_option_changes_no_bit_without_gaps(df, design, learner):
    first, second = (fit(design(df), *[learner] * 3, **options) for options in ({}, GAPS))
    for result in (lambda m: m.summary, lambda m: m.transformed(np.tanh).summary):
        pd.testing.assert_frame_equal(result(first), result(second), check_exact=True)


def test_an_outcome_without_s_is_not_used(df):
    frame = with_gaps(df)
    assert_same(gapped(frame.assign(y=frame["y"].mask(frame["s"].isna(), 1000))), gapped(frame))


def test_truncation_one_sided_data_weights_and_clusters():
    frame = draw(3000, 0, clusters={"g": 150}).assign(w=lambda d: 1 + d["a"].abs())
    options = {"weights_col": "w", "cluster_cols": "g", "normalize_ipw": True, "n_rep": 2}
    whole, survivors = (gapped(each, **options) for each in (with_gaps(frame), truncated(with_gaps(frame))))
    assert survivors.strata == ["always_takers"]
    assert [key for key in survivors.predictions if "ml_c" in key] == ["ml_c0", "ml_c1", "ml_c01", "ml_c11"]
    assert_same(
        survivors.set_sample_splitting(whole.smpls).fit(audit=False), whole.effects().contrast({"always_takers": 1})
    )
    pce, complete = gapped(with_gaps(one_sided(frame), in_s=False), **options), fit(one_sided(frame), **options)
    assert (pce.predictions["ml_c0"] == 1).all()
    assert (np.abs(pce.coef - complete.coef) < 2 * pce.se).all()


def test_cells_that_were_left_out_are_fitted_with_their_gaps(df):
    frame = with_gaps(df)
    assert_same(gapped(frame, strata="compliers").late(), gapped(frame).late())
    np.testing.assert_allclose(
        gapped(frame, strata="compliers").transformed(np.abs).coef, gapped(frame).transformed(np.abs).coef[:1]
    )


@pytest.mark.parametrize("fixed", [(), (MeanDifference(0.3, -0.2),)], ids=str)
@pytest.mark.slow
def test_the_grid_of_shifts_and_its_tipping_points(fixed):
    pce = gapped(with_gaps(draw(1500, 0, clusters={"g": 100})), cluster_cols="g", n_rep=2)
    grid = pce.sensitivity(NonresponseShift, *fixed, delta1=[-12, 0, 1], delta0=[-1, 2])
    for (delta1, delta0), rows in grid.table.groupby(["delta1", "delta0"]):
        expected = pce.under(NonresponseShift(delta1, delta0), *fixed).summary
        np.testing.assert_allclose(
            rows[["coef", "std err", "2.5 %"]], expected[["coef", "std err", "2.5 %"]], atol=1e-9
        )
    *point, status = grid.tipping_points().loc["compliers", "estimate"]
    assert status == "found"
    assert pce.under(NonresponseShift(*point), *fixed).coef[0] == pytest.approx(0, abs=1e-7)
    assert grid.plot()[1][0].has_data()
    assert_same(
        pickle.loads(pickle.dumps(pce)).under(NonresponseShift(lambda x: 0 * x["a"] + 1)),
        pce.under(NonresponseShift(1)),
    )


def test_a_shift_in_an_arm_without_gaps_does_not_enter(df):
    frame = with_gaps(df, in_s=False).assign(y=lambda d: d["y"].where(d["z"] == 1, df["y"]))
    with warned("ignored"):
        points = gapped(frame).sensitivity(NonresponseShift, delta0=[-9, 9]).tipping_points()
    assert points.loc[("compliers", "estimate"), "status"] == "delta0 does not enter"


def test_counts_and_weights_are_shown(df):
    frame = with_gaps(df)
    pce, cell = gapped(frame), frame.query("z == 0 and s == 1")
    values = pce.diagnostics()["value"]
    assert values["missing s", "z=1"] == frame.query("z == 1")["s"].isna().sum()
    assert values["missing y", "z=0, s=1"] == cell["y"].isna().sum()
    assert values["largest weight for a gap", "ml_c01"] == 1 / pce.predictions["ml_c01"][cell.dropna().index].min()
    assert f"{cell['y'].isna().sum()} with z=0, s=1" in str(pce)
    assert "Largest weight for a gap: ml_c0" in str(pce)
    assert pce.plot_overlap("ml_c11")[1].has_data()


def test_the_new_nuisances_are_stacked_audited_tuned_and_bootstrapped():
    frame = with_gaps(draw(3000, 0))
    weights = gapped(frame, ml_c=[DummyClassifier(), "glm"]).learner_weights["weight"]
    assert weights["ml_c00", "glm"] > 0.8
    wrong = model(frame.assign(y=frame["y"] + 2 * frame["b"] ** 3), ml_c=DummyClassifier(), **GAPS)
    with warned("audit"):
        wrong.fit()
    assert wrong.learner_weights.loc[("ml_c00", "auto"), "weight"] > 0.5
    pce = model(frame, ml_c=LogisticRegression(), **GAPS)
    space = {"ml_c": lambda trial: {"C": trial.suggest_categorical("C", [1e-6, 1.0])}}
    pce.tune_ml_models(space, cv=2, optuna_settings={"n_trials": 4, "verbosity": 40})
    assert pce.get_params("ml_c10")["z"][0][0] == {"C": 1.0}
    single = gapped(frame, n_folds=1)
    np.testing.assert_allclose(single.compare_estimators(150).loc["triply-robust", "std err"], single.se, rtol=0.2)
    assert single.balance()["max |z|"].max() < 4


def test_the_simulated_trial_has_its_stated_effects():
    pce = DoubleMLPCE(make_pce_attrition(6000, random_state=0), random_state=0).fit()
    assert (np.abs(pce.coef - [2, 0, 0]) < 3 * pce.se).all()
    assert 0.28 < np.isnan(pce._dml_data.y).mean() < 0.38


def test_arrays_with_gaps(df):
    frame = with_gaps(df)
    data = DoubleMLPCEData.from_arrays(frame[["a", "b"]], frame["y"], frame["z"], frame["s"].astype("boolean"), **GAPS)
    np.testing.assert_array_equal(data.s, frame["s"])
    assert_same(DoubleMLPCE(data, *["glm"] * 3, ml_c="glm", n_folds=2, random_state=0).fit(audit=False), gapped(frame))


def in_cell(df, value, rows=None):
    return df.assign(y=df["y"].mask(df.index.isin(df.query("z == 1 and s == 0").index[:rows]), value))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda df: model(with_gaps(df)),
            r"'s' is missing in \d+ rows.*attrition=\"at_random\".*Dropping those rows assumes",
        ),
        (lambda df: model(in_cell(df, np.nan, 4)), 'in 4 rows with z=1, s=0.*attrition="at_random"'),
        (lambda df: fit(df).under(NonresponseShift(1)), 'needs data with attrition="at_random".*in 0 rows'),
        (lambda df: gapped(in_cell(df, -np.inf, 2)), "'y' is infinite in 2 rows"),
        (lambda df: gapped(in_cell(df, np.nan)), r"missing in all \d+ rows with z=1, s=0"),
        (lambda df: gapped(df.assign(s=df["s"].where(df["z"] == 1))), r"'s' is missing in all \d+ rows with z=0"),
        (lambda df: model(df, attrition=True), 'must be None or "at_random"'),
        *(
            (
                lambda df, call=call: call(gapped(with_gaps(df), score=PCEScore(NonresponseShift(0.1)))),
                r"with under\(\)",
            )
            for call in (
                lambda m: m.transformed(np.abs),
                lambda m: m.distribution(0),
                lambda m: m.quantiles(0.5),
                lambda m: m.compare_estimators(),
            )
        ),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(ValueError, match=message):
        call(df)


@pytest.mark.filterwarnings("ignore:One row dominates")
def test_warnings(df):
    few = df.query("z == 1 and s == 0").index[6:]
    with warned("thin_cell"):
        model(df.assign(y=df["y"].mask(df.index.isin(few))), **GAPS)
    with refused("inadmissible"):
        gapped(with_gaps(draw(2000, 0, binary=True))).under(NonresponseShift(3))


def test_a_mark_of_dropout_among_default_covariates_is_refused(df):
    frame = with_gaps(df)
    with refused("copy"):
        model(frame.assign(left=frame["y"].isna()), **GAPS)
    with refused("copy"):
        model(frame.assign(later=frame["a"].where(frame["s"].notna())), **GAPS)
