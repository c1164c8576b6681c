"""The bounds for a confounder of Z, against DoubleMLIRM, the jackknife and a population that has one."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from messages import refused, warned
from scipy.special import expit
from scipy.stats import t
from simulation import draw, external, fit, model, one_sided, truncated
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_pce import DefierRatio, MeanDifference, Monotonicity, PCEScore

LEARNERS = LinearRegression(), LogisticRegression(), LogisticRegression()


def ends(pce, name="theta"):
    return np.array([pce.sensitivity_params[name][end] for end in ("lower", "upper")])


@pytest.mark.parametrize(
    ("worst_case", "theta", "se", "rv"),
    [
        (False, [0.020716, 0.186422], [0.068664, 0.060460], 0.035740),
        (True, [-0.117919, 0.324996], [0.085432, 0.076270], 0.015165),
    ],
)
def test_cards_data(card, worst_case, theta, se, rv):
    pce = pickle.loads(pickle.dumps(card)).sensitivity_analysis(worst_case=worst_case)
    np.testing.assert_allclose([ends(pce)[:, 0], ends(pce, "se")[:, 0]], [theta, se], atol=1e-6)
    assert pce.sensitivity_params["rv"][0] == pytest.approx(rv, abs=1e-6)
    assert worst_case or pce.sensitivity_params["rva"][0] == pytest.approx(0.006131, abs=1e-6)
    assert ("bounds assume" in pickle.loads(pickle.dumps(pce)).sensitivity_summary) != worst_case
    assert pickle.loads(pickle.dumps(card)).sensitivity_analysis().sensitivity_params["input"]["worst_case"]


def both(frame, **options):
    frame = frame.assign(s=frame["z"])
    pce = fit(frame, *LEARNERS, **options)
    irm = DoubleMLIRM(DoubleMLData(frame, "y", "z", ["a", "b"]), *LEARNERS[:2], normalize_ipw=pce.normalize_ipw)
    return pce, irm.set_sample_splitting(pce.smpls).fit()


@pytest.mark.parametrize("options", [{}, {"normalize_ipw": True}, {"n_rep": 3}], ids=str)
def test_with_s_equal_to_z_it_is_doublemls(df, options):
    pce, irm = (each.sensitivity_analysis(0.1, 0.05, -0.8, 0.9, 0.2) for each in both(df, **options))
    np.testing.assert_allclose(ends(pce), ends(irm), rtol=1e-6)
    np.testing.assert_allclose(pce.sensitivity_params["rv"], irm.sensitivity_params["rv"], atol=1e-4)
    np.testing.assert_allclose(pce.sensitivity_benchmark(["a"]), irm.sensitivity_benchmark(["a"]), rtol=1e-5)
    assert set(pce.sensitivity_params) == set(irm.sensitivity_params)
    assert pce.sensitivity_summary.splitlines()[:7] == irm.sensitivity_summary.splitlines()[:7]


def jackknife(frame, predictions, **scenario):
    """Leave out each row in turn, with the nuisances held fixed."""
    found = []
    for left_out in range(len(frame)):
        weighted = model(
            frame.assign(w=1.0 * (np.arange(len(frame)) != left_out)), weights_col="w", x_cols=[], n_folds=1
        )
        found.append(ends(weighted.fit(external_predictions=predictions).sensitivity_analysis(**scenario)))
    return np.sqrt(len(frame) - 1) * np.std(found, axis=0)


@pytest.mark.slow
def test_the_jackknife_sides_with_our_errors_and_not_with_doublemls():
    frame = draw(300, 0)
    frame = frame.assign(y=frame["a"] + frame["z"] * np.random.default_rng(0).exponential(3, len(frame)), s=frame["z"])
    pce, irm = (each.sensitivity_analysis(0.3, 0.3) for each in both(frame))
    errors = jackknife(frame, external(pce), cf_y=0.3, cf_d=0.3)
    assert errors[1] > 1.5 * errors[0]
    np.testing.assert_allclose(ends(pce, "se"), errors, rtol=0.03)
    np.testing.assert_allclose(ends(irm, "se"), ends(pce, "se")[::-1], rtol=1e-6)


@pytest.mark.slow
def test_the_errors_of_all_strata_are_the_jackknifes():
    frame = draw(250, 1, first_stage=2.5)
    pce = fit(frame, n_folds=1).sensitivity_analysis(0.05, 0.05)
    np.testing.assert_allclose(ends(pce, "se"), jackknife(frame, external(pce), cf_y=0.05, cf_d=0.05), rtol=0.1)


@pytest.mark.filterwarnings("ignore:Small stratum")
@pytest.mark.parametrize(("first", "second"), list(product([-0.5, 0.5], repeat=2)))
def test_a_confounded_population_stays_inside_at_its_true_strength(first, second):
    """A1 moves the strata, A2 the outcome, and both move Z."""
    rows = []
    for x, a1, a2, z, s, noise in product((0, 1), (-1, 1), (-1, 1), (0, 1), (0, 1), (-1, 1)):
        pi, p = expit(0.5 * x + first * a1 + second * a2), expit(2.4 * z - 1.2 + 0.5 * a1)
        mean = x + s + z * (1 + x) + 0.5 * a2
        rows.append((x, a1, a2, z, s, mean + noise, (pi if z else 1 - pi) * (p if s else 1 - p), pi))
    table = pd.DataFrame(rows * 20, columns=["x", "a1", "a2", "z", "s", "y", "w", "pi"])
    pce = fit(table, x_cols=["x"], weights_col="w", n_folds=1)

    def given(values, *keys):
        groups = [table[key] for key in keys]
        return (values * table["w"]).groupby(groups).transform("sum") / table["w"].groupby(groups).transform("sum")

    def mean(values):
        return np.average(values, weights=table["w"])

    short = given(table["z"], "x")
    cf_d = 1 - mean(1 / short / (1 - short)) / mean(1 / table["pi"] / (1 - table["pi"]))
    residuals = [table["s"] - given(table["s"], "x", "z"), table["y"] - given(table["y"], "x", "z", "s")]
    cf_y = max(mean(given(r, "x", "z", "a1", "a2") ** 2) / mean(r**2) for r in residuals)
    true = np.array([2.5, 1.5, 1.5])
    assert np.abs(pce.coef - true).min() > 0.1
    lower, upper = ends(pce.sensitivity_analysis(cf_y, cf_d))
    assert np.all((lower < true) & (true < upper) & (upper - lower < 4))


@pytest.mark.parametrize("prepare", [pd.DataFrame, one_sided, truncated])
def test_the_robustness_values_are_where_the_bounds_reach_the_null(prepare):
    pce = fit(prepare(draw(3000, 0)), n_rep=3)
    nulls = pce.coef + 0.3 * np.resize([-1, 1], len(pce.strata))
    params = pce.sensitivity_analysis(null_hypothesis=nulls).sensitivity_params
    for position, (name, value) in product(range(len(nulls)), [("theta", "rv"), ("ci", "rva")]):
        pce.sensitivity_analysis(params[value][position], params[value][position])
        assert ends(pce, name)[position % 2, position] == pytest.approx(nulls[position])
    np.testing.assert_allclose(ends(pce.sensitivity_analysis(0, 0)), [pce.coef] * 2)


def test_weights_clusters_and_decreasing_monotonicity(df):
    counts = np.random.default_rng(0).integers(1, 4, size=len(df))
    copied = fit(df.assign(row=df.index).loc[df.index.repeat(counts)], cluster_cols="row", n_folds=1)
    weighted = fit(df.assign(w=counts), weights_col="w", n_folds=1)
    mirrored = fit(
        df.assign(w=counts, s=1 - df["s"]), weights_col="w", n_folds=1, score=PCEScore(Monotonicity("decreasing"))
    )
    for pce in (copied, weighted, mirrored):
        pce.sensitivity_analysis()
    np.testing.assert_allclose(ends(copied), ends(weighted))
    np.testing.assert_allclose(ends(copied, "se"), ends(weighted, "se"), rtol=0.02)
    np.testing.assert_allclose(ends(mirrored, "ci")[:, ::-1], ends(weighted, "ci"))
    np.testing.assert_allclose((ends(copied, "ci") - ends(copied))[1] / ends(copied, "se")[1], t.ppf(0.95, copied.df))


def test_a_stratum_that_could_be_erased_is_unbounded(df):
    pce = fit(df)
    with warned("unbounded"):
        pce.sensitivity_analysis(0.5, 0.5)
    assert np.isinf(ends(pce, "ci")[:, 0]).all() and np.isnan(ends(pce, "se")[:, 0]).all()
    assert 0 < pce.sensitivity_params["rva"][0] < pce.sensitivity_params["rv"][0] < 0.5
    assert "blank" in pce.sensitivity_plot(grid_bounds=(0.6, 0.6)).layout.title.text


def test_the_plot_shows_the_last_scenario(df):
    pce = fit(df).sensitivity_analysis(0.2, 0.05, rho=0.5)
    marks = {"cf_y": [0.2], "cf_d": [0.05], "name": ["<i>age"]}
    figure = pce.sensitivity_plot(1, "ci", benchmarks=marks, grid_bounds=(0.05, 0.2), grid_size=10)
    contours, expected = figure.data[0], ends(pce, "ci")[0, 1]
    assert (contours.x[-1], contours.y[-1], contours.z[-1][-1]) == pytest.approx((0.05, 0.2, expected))
    assert contours.z[-1][1] == pytest.approx(ends(pce.sensitivity_analysis(0.2, 0.05 / 9, rho=0.5), "ci")[0, 1])
    assert figure.data[-1].customdata[0, 0] == pytest.approx(expected) and "<i>" not in figure.data[-1].text[0]


def test_state_follows_the_fit(df):
    pce = model(df)
    assert pce.sensitivity_params is None and pce.fit(audit=False).sensitivity_params is None
    assert "Apply sensitivity_analysis()" in pce.sensitivity_summary
    with refused("needs_scenario"):
        pce.sensitivity_plot()
    before = pce.sensitivity_analysis().sensitivity_summary
    assert list(pce.sensitivity_benchmark(["a", "b"]).index) == pce.strata
    assert pce.sensitivity_summary == before and pce.fit(audit=False).sensitivity_params is None


def test_the_benchmark_is_the_fit_without_the_covariates(df):
    pce, short = fit(df), fit(df, x_cols=["b"])
    table = pce.sensitivity_benchmark(["a"])
    np.testing.assert_allclose(table["delta_theta"], short.coef - pce.coef)
    assert (table["cf_y"] > 0.1).all() and (table["rho"] > 0).all()
    given = model(df).fit(external_predictions=external(pce))
    with refused("external_not_refitted"):
        given.sensitivity_benchmark(["a"])
    pd.testing.assert_frame_equal(given.sensitivity_benchmark(["a"], {"external_predictions": external(short)}), table)
    with refused("unknown_column", naming="aa"):
        pce.sensitivity_benchmark(["aa"])


@pytest.mark.parametrize("given", [{"cf_y": 1}, {"cf_d": -0.1}, {"rho": 2}, {"level": 95}, {"null_hypothesis": [0, 0]}])
def test_arguments_out_of_range(pce, given):
    with refused("bad_argument"):
        pce.sensitivity_analysis(**given)


def test_other_assumptions_are_refused_and_a_known_assignment_is_not(df):
    for assumption, kind in ((DefierRatio(0.1), "strata"), (MeanDifference(0.1), "outcome")):
        with refused(f"not_with_{kind}_model"):
            fit(df, score=PCEScore(assumption)).sensitivity_analysis()
    fit(df, "glm", "randomized", "glm").sensitivity_analysis()
