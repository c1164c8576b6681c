"""Each rule agrees with an independent computation, and shows the same interval wherever a result is shown."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused
from scipy import stats
from simulation import draw, fit

from doubleml_pce import MeanDifference, OutcomeOddsRatio, pool
from doubleml_pce.report.blocks import interval

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
ENDS = ["2.5 %", "97.5 %"]


def rare_events():
    """Twelve events in 2,700 treated and none in 300 controls. All of the treated comply."""
    z = 1 * (np.arange(3000) >= 300)
    frame = pd.DataFrame({"z": z, "s": z, "y": 1 * (np.arange(3000) >= 2988), "views": 2, "spent": 0.0})
    return frame.assign(spent=25.0 * frame["y"], y_copy=frame["y"])


def plain(frame, **options):
    return fit(frame, "glm", "randomized", "glm", **{"x_cols": [], "n_folds": 1} | options)


FITS = {
    "wald": lambda: fit(draw(1500, 0)),
    "bounded set": lambda: fit(draw(2000, 3, first_stage=0.25)),
    "unbounded set": lambda: fit(draw(600, 0, first_stage=0.1)),
    "binomial": lambda: plain(rare_events()),
    "clusters": lambda: fit(draw(900, 0, clusters={"g": 9}), x_cols=["a", "b"], cluster_cols="g"),
}


@pytest.fixture(scope="module", params=FITS)
def fitted(request):
    return FITS[request.param]()


def test_every_view_has_the_same_interval(fitted):
    ends = fitted.confint().to_numpy()
    grid = fitted.sensitivity(MeanDifference, delta1=[0, 0.001], delta0=[0, 0.001])
    views = [
        fitted.summary[ENDS],
        fitted.framework.confint(),
        fitted.__maketables_coef_table__[["ci95l", "ci95u"]],
        pickle.loads(pickle.dumps(fitted.effects())).confint(),
        fitted.effects().contrast({name: {name: 1} for name in fitted.strata}).confint(),
        fitted.under(MeanDifference()).confint(),
        grid.confint().xs((0, 0), level=["delta1", "delta0"]),
        fitted.gate(np.zeros(fitted.n_obs)).confint(),
        fitted.cate("1").confint(),
        np.transpose(list(fitted.sensitivity_analysis(0, 0, level=0.975).sensitivity_params["ci"].values())),
    ]
    if np.isinf(fitted.df).all():
        views.append(pool([fitted, fitted])[ENDS])
    for position, view in enumerate(views):
        np.testing.assert_allclose(view, ends, rtol=1e-6, err_msg=str(position))
    np.testing.assert_allclose(fitted.framework.pvals, fitted.pval)
    np.testing.assert_allclose(fitted.__maketables_coef_table__["p"], fitted.pval)


def test_the_plot_draws_that_interval(fitted):
    _, ax = fitted.plot_effects()
    drawn = [lines.get_segments()[0][:, 0] for lines in ax.collections]
    np.testing.assert_allclose(drawn, np.clip(fitted.confint(), *ax.get_xlim()))


@pytest.mark.parametrize("name", ["unbounded set", "binomial"])
def test_the_report_shows_that_interval(name):
    pce = FITS[name]()
    page = pce.report()
    assert "Section failed" not in page
    assert all(interval(*ends) in page for ends in pce.confint().to_numpy())


def test_the_p_value_is_where_the_interval_reaches_zero(fitted):
    for position, p in enumerate(fitted.pval):
        if 1e-6 < p < 0.9:
            low, high = fitted.confint(level=1 - 0.99 * p).iloc[position]
            assert low <= 0 <= high
            low, high = fitted.confint(level=1 - 1.01 * p).iloc[position]
            assert low > 0 or high < 0
    if np.isinf(fitted.df).all():
        np.testing.assert_allclose(pool([fitted, fitted])["P>|t|"], fitted.pval, atol=1e-6)


def test_the_ends_of_a_robust_interval_are_where_a_t_test_rejects():
    frame = draw(2000, 3, first_stage=0.25)
    pce = fit(frame)
    parts = pce.psi_elements
    assert "Fieller" in str(pce)
    for end in pce.confint().loc["compliers"]:
        assert abs(stats.ttest_1samp((parts["psi_b"] + end * parts["psi_a"])[:, 0, 0], 0).statistic) == pytest.approx(
            1.96, abs=0.002
        )


def test_the_late_has_the_anderson_rubin_interval():
    frame = draw(2000, 3, first_stage=0.3)
    late = plain(frame).late()
    assert np.isfinite(late.confint()).all(axis=None)
    for end in late.confint().loc["late"]:
        rest = frame["y"] - end * frame["s"]
        test = stats.ttest_ind(rest[frame["z"] == 1], rest[frame["z"] == 0], equal_var=False)
        assert abs(test.statistic) == pytest.approx(1.96, abs=0.002)


def test_whatever_divides_by_an_unclear_share_is_unbounded():
    frame = draw(600, 0, first_stage=0.1)
    pce = fit(frame.assign(m=frame["a"] ** 2, views=2 + frame["b"] ** 2), x_cols=["a", "b"])
    results = [
        pce.means,
        pce.distribution([0]),
        pce.quantiles([0.5]),
        pce.mediation("m"),
        pce.target("treated"),
        pce.outcomes([("y", "views")]),
        pce.effects().contrast({"compliers": 1, "never_takers": -1}),
        pce.cate("a").predict({"a": [0]}),
        pce.late(),
        pce.bounds(),
    ]
    for table in [*(result.summary for result in results), pce.profile()]:
        assert table[ENDS].iloc[0].tolist() == [-np.inf, np.inf]
    assert np.isfinite(pce.late().confint().loc["ate"]).all()
    assert np.isfinite(pce.means["never_takers"].confint()).all(axis=None)
    points = pce.sensitivity(MeanDifference, delta1=[-1, 1]).tipping_points()
    assert points.loc[("compliers", "interval"), "delta1"] == 0


def test_a_basis_of_indicators_has_the_intervals_of_the_groups():
    frame = draw(2500, 1, first_stage=0.5, binary=True)
    groups = pd.Series(np.digitize(frame["a"], [-1.2, 1]))
    pce = fit(frame)
    assert pce.gate(groups)._replaced().any()
    np.testing.assert_allclose(pce.cate(1.0 * pd.get_dummies(groups)).confint(), pce.gate(groups).confint(), rtol=1e-5)


def newcombe(events, rows):
    """Return the difference's interval from Clopper and Pearson's, for the control and the treated."""
    rates = np.divide(events, rows)
    (low0, high0), (low1, high1) = (stats.binomtest(k, n).proportion_ci() for k, n in zip(events, rows, strict=True))
    reaches = [-np.hypot(rates[1] - low1, high0 - rates[0]), np.hypot(high1 - rates[1], rates[0] - low0)]
    return rates[1] - rates[0] + np.array(reaches)


def test_few_events_reach_every_analysis():
    pce = plain(rare_events())
    expected = newcombe([0, 12], [300, 2700])
    scaled = [
        (pce.late()["late"], 1),
        (pce.cate("1"), 1),
        (pce.bounds(), 1),
        (pce.outcomes([("y", "views")]), 0.5),
        (pce.outcomes(["spent"]), 25),
    ]
    for result, factor in scaled:
        np.testing.assert_allclose(result.confint().iloc[0], factor * expected, rtol=0.02)
    assert pce.late().pval[0] > 0.3


def test_a_grid_with_few_events_agrees_with_under():
    frame = draw(900, 0, binary=True)
    pce = fit(frame.assign(y=frame["y"] * (frame.index % 15 == 0)))
    assert "binomial" in str(pce)
    grid = pce.sensitivity(OutcomeOddsRatio, rho1=[1, 3], rho0=[0.5, 2]).confint()
    expected = pce.under(OutcomeOddsRatio(3, 0.5)).confint()
    np.testing.assert_allclose(grid.xs((3, 0.5), level=["rho1", "rho0"]), expected, rtol=1e-6)


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_a_ratio_of_few_events_combines_the_arms_exact_intervals(scale):
    frame = rare_events()
    frame.loc[:1, "y"] = 1
    link = np.log if scale == "ratio" else stats.logistic.ppf
    (p0, low0, high0), (p1, low1, high1) = (
        link([k / n, *stats.binomtest(k, n).proportion_ci()]) for k, n in ((2, 300), (12, 2700))
    )
    expected = p1 - p0 + np.array([-np.hypot(p1 - low1, high0 - p0), np.hypot(high1 - p1, p0 - low0)])
    np.testing.assert_allclose(np.log(plain(frame).effects(scale).confint().iloc[0]), expected, rtol=0.01)


def test_a_restricted_mean_without_events_has_an_interval():
    frame = rare_events()
    frame = frame.assign(event=frame["y"], y=np.where(frame["y"], np.linspace(0, 1, 3000) % 0.004 * 250, 2))
    low, high = plain(frame, event_col="event", horizon=2, ml_c="glm").means.confint().iloc[0]
    # No event in 300 allows a risk of 3.7 in 300, and an event costs between one and two units of time.
    assert 3.6 / 300 < 2 - low < 2 * 3.7 / 300
    assert high == pytest.approx(2)


@pytest.mark.parametrize(("values", "level"), [("tied", 0.5), ("tied", 0.3), ("distinct", 0.93), ("distinct", 0.99)])
def test_an_irregular_quantile_has_the_exact_order_statistics(values, level):
    rng = np.random.default_rng(0)
    y = rng.poisson(3, 200) if values == "tied" else rng.exponential(size=200)
    result = plain(pd.DataFrame({"y": y, "z": np.arange(200) % 2, "s": np.arange(200) % 2})).quantiles([level], arm=1)
    low, high = np.nan_to_num(stats.quantile_test(y[1::2], p=level).confidence_interval(), nan=np.inf)
    np.testing.assert_allclose(result.confint().iloc[0], [low, high])
    np.testing.assert_allclose(pool([result] * 2)[ENDS], result.confint())
    assert not result.notes
    assert "inverting" in str(result)
    assert result.plot()[1].has_data()


def test_ordinary_results_keep_the_wald_interval():
    pce = fit(draw(4000, 0))
    for result in (pce.effects(), pce.means, pce.late(), pce.quantiles([0.5]), pce.cate("a").estimates):
        np.testing.assert_allclose(np.diff(result.confint()).ravel(), 2 * stats.norm.ppf(0.975) * result.se)
        assert not result.notes


def test_a_nearly_empty_cell_gives_its_degrees_of_freedom():
    z = 1 * (np.arange(206) < 6)
    frame = pd.DataFrame({"z": z, "s": z, "y": np.random.default_rng(0).normal(size=206)})
    pce = plain(frame)
    assert pce.df.tolist() == [5]
    assert pce.means.df.tolist() == [np.inf, 5]
    assert codes(pce.notes) == ["thin_cell"]


def test_sums_of_frameworks_keep_the_t_quantiles():
    pce = FITS["clusters"]()
    framework = pce.framework
    for same in (-1 * (-1 * framework), (framework + framework) * 0.5, pickle.loads(pickle.dumps(framework))):
        reach = stats.t.ppf(0.975, pce.df) * pce.se
        np.testing.assert_allclose(np.diff(same.confint()).ravel(), 2 * reach, rtol=0.02)


def test_clusters_do_not_multiply_the_memory_of_a_wide_basis():
    frame = draw(1500, 0).assign(home=np.arange(1500) // 3)
    basis = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 60)))
    peaks = []
    for clusters in (None, "home"):
        pce = fit(frame, x_cols=["a"], cluster_cols=clusters, strata="compliers")
        tracemalloc.start()
        pce.cate(basis)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0]


def test_pool_takes_bounds_and_grids():
    fits = [fit(draw(900, seed)) for seed in range(2)]
    ends = [pce.bounds(sharpen=False) for pce in fits]
    np.testing.assert_allclose(pool(ends)["coef"], np.mean([each.ends.coef for each in ends], axis=0))
    pooled = pool([pce.sensitivity(MeanDifference, delta1=[0, 1]) for pce in fits])
    np.testing.assert_allclose(pooled.xs(1, level="delta1"), pool([pce.under(MeanDifference(1)) for pce in fits]))


def test_a_selection_from_a_pooled_table_keeps_its_marks():
    means = FITS["unbounded set"]().means
    table = pool([means, means])
    assert str(table.xs(1, level="arm")).count("small stratum") == 1
    assert str(table.loc["compliers"]).count("small stratum") == 2
    assert str(table.droplevel("arm")).count("small stratum") == 2
    assert "small stratum" not in str(table.loc["never_takers"])


def test_one_cluster_an_arm_is_refused():
    frame = draw(400, 0)
    with refused("one_cluster_an_arm", naming="village"):
        fit(frame.assign(village=frame["z"]), x_cols=["a"], cluster_cols="village", n_folds=1)
