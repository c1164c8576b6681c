"""Standard errors and degrees of freedom with few clusters."""

import numpy as np
import pandas as pd
import pytest
from messages import warned
from scipy import stats
from simulation import assert_rate, assert_same, covered, draw, fit

from doubleml_pce import MeanDifference, PCEWarning


def villages(seed, sizes, treated, shock=1.0):
    """A cluster-randomised trial without any effect."""
    rng, village = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    z, kind = (village < treated).astype(int), rng.choice(3, len(village), p=[0.5, 0.25, 0.25])
    y = shock * rng.normal(size=len(sizes))[village] + rng.normal(size=len(village))
    return pd.DataFrame({"y": y, "z": z, "s": np.where(kind == 0, z, kind - 1), "g": village})


def plain(frame, **options):
    return fit(frame, "glm", "randomized", "glm", x_cols=[], cluster_cols="g", n_folds=1, **options)


@pytest.fixture(scope="module")
def few():
    frame = villages(0, [30] * 40, 5)
    return plain(frame.assign(s=frame["z"]))


@pytest.fixture(scope="module")
def sites():
    frame = draw(4000, 0, clusters={"g": 24})
    return frame, fit(frame, cluster_cols="g")


def test_with_equal_clusters_the_test_is_welchs_on_their_means_with_the_designs_df(few):
    means = few._dml_data.data.groupby("g")["y"].mean()
    assert few.se[0] == pytest.approx(np.sqrt(means[:5].var() / 5 + means[5:].var() / 35))
    df = (1 / 5 + 1 / 35) ** 2 / (1 / 5**2 / 4 + 1 / 35**2 / 34)
    assert few.df[0] == pytest.approx(df)
    assert few.pval[0] == pytest.approx(2 * stats.t.sf(abs(few.t_stat[0]), df))
    np.testing.assert_allclose(few.confint(level=0.9).iloc[0], stats.t.interval(0.9, df, few.coef[0], few.se[0]))
    np.testing.assert_allclose(few.means.df, [34, 4])
    assert f"{df:.1f}" in str(few)
    assert "<th>df</th>" in few._repr_html_()


def test_unequal_clusters_get_bell_and_mccaffreys_variance():
    frame = villages(1, np.arange(5, 45), 12)
    pce, variance = plain(frame.assign(s=frame["z"])), 0
    for _, arm in frame.groupby("z"):
        for _, own in arm.groupby("g"):
            values, vectors = np.linalg.eigh(np.eye(len(own)) - 1 / len(arm))
            variance += ((vectors / np.sqrt(values) @ vectors.T @ (own["y"] - arm["y"].mean())).sum() / len(arm)) ** 2
    assert pce.se[0] == pytest.approx(np.sqrt(variance))


def test_equal_sites_give_the_t_test_of_their_differences():
    frame = villages(2, [20] * 25, 0).assign(z=np.arange(500) % 2, s=lambda d: d["z"])
    expected = stats.ttest_1samp(frame.groupby(["g", "z"])["y"].mean().unstack().diff(axis=1)[1], 0)
    pce = plain(frame)
    assert (pce.t_stat[0], pce.pval[0], pce.df[0]) == pytest.approx((expected.statistic, expected.pvalue, 24))


def test_every_result_uses_t_quantiles(few):
    reach = stats.t.ppf(0.975, few.df[0])
    results = [few.under(), few.late(), few.gate(np.ones(1200)), few.cate("1").estimates, few.transformed(np.tanh)]
    results += [few.distribution(0), few.quantiles(0.5), few.effects().contrast({"compliers": -3})]
    for result in results:
        np.testing.assert_allclose((result.confint().iloc[:2, 1] - result.coef[:2]) / result.se[:2], reach)
    table, mixed = few.compare_estimators(20), plain(villages(0, [30] * 40, 5))
    np.testing.assert_allclose((table["97.5 %"] - table["coef"]) / table["std err"], reach)
    table = mixed.sensitivity(MeanDifference, delta1=[0, 1]).table[3:]
    np.testing.assert_allclose((table["97.5 %"] - table["coef"]) / table["std err"], stats.t.ppf(0.975, mixed.df))
    np.testing.assert_allclose(few.robust_confset()["compliers"][0], few.confint().iloc[0])
    # For one estimate, a joint interval and an adjusted test are the plain ones, up to the bootstrap's noise.
    effects = few.effects().bootstrap(n_rep_boot=40_000)
    np.testing.assert_allclose(effects.confint(joint=True), few.confint(), atol=0.05 * few.se[0])
    assert effects.p_adjust()["pval"].item() == pytest.approx(few.pval[0], abs=0.01)
    assert effects.p_adjust("holm")["pval"].item() == pytest.approx(few.pval[0])
    assert few.framework.summary["97.5 %"].item() == pytest.approx(few.coef[0] + reach * few.se[0])


def test_without_clusters_nothing_is_said_of_them(pce):
    assert np.isinf(pce.df).all()
    assert "df" not in str(pce).split()


@pytest.mark.filterwarnings("ignore:One or two clusters", "ignore:Small stratum")
@pytest.mark.slow
def test_coverage_with_five_treated_clusters():
    events = []
    for seed in range(300):
        pce = plain(villages(seed, [30] * 40, 5), random_state=seed)
        effects, robust = pce.effects(), pce.robust_confset()["compliers"]
        gap = effects.contrast({"compliers": 1, "never_takers": -1})
        tests = [pce.test_exclusion_restriction().pvalue, effects.p_adjust()["pval"].min()]
        events.append(
            [
                *covered(pce, 0),
                *covered(gap, 0),
                covered(effects, 0, joint=True).all(),
                robust[0][0] < 0 < robust[0][1],
                *np.greater(tests, 0.05),
            ]
        )
    assert_rate(events)


@pytest.mark.filterwarnings("ignore:Small stratum")
def test_groups_of_one_or_two_sites_get_the_error_of_their_rows(sites):
    frame, pce = sites
    by_row = fit(frame, x_cols=["a", "b"]).set_sample_splitting(pce.smpls).fit(audit=False)
    with warned("dominant_cluster"):
        assert_same(pce.gate("g"), by_row.gate("g"))
    with warned("dominant_cluster"):
        assert_same(pce.cate("C(g)").predict({"g": range(24)}), by_row.gate("g"))
    with warned("dominant_cluster"):
        pairs = pce.gate(frame["g"] // 2)
    assert (pairs.se > 0.65 * by_row.gate(frame["g"] // 2).se).all()


def test_larger_groups_of_sites_are_quiet_and_a_basis_of_them_agrees(sites):
    frame, pce = sites
    regions = frame["g"] // 6
    groups, basis = pce.gate(regions), pd.get_dummies(regions, dtype=float)
    assert groups.notes == ()
    assert ((groups.df > 4.5) & (groups.df < 5)).all()
    assert_same(pce.cate(basis).estimates, groups)
    np.testing.assert_allclose(pce.cate(basis).estimates.df, groups.df)
    with_intercept = basis.assign(one=1.0).drop(columns=0)
    assert_same(pce.cate(with_intercept).predict(with_intercept.groupby(regions).first()), groups)


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("treated", [1, 2])
@pytest.mark.slow
def test_one_or_two_treated_clusters_borrow_the_size_of_their_shock(treated):
    fits = [plain(villages(seed, [60] * 40, treated)) for seed in range(200)]
    assert all(pce.effects().notes[-1].startswith("One or two clusters") for pce in fits)
    assert min(pce.se.min() for pce in fits) > 0.3 / np.sqrt(treated)
    effects = [pce.effects() for pce in fits]
    by_errors = np.array([covered(each._ruled(each._rule.usual), 0) for each in effects])
    assert_rate(by_errors)
    # So few clusters say little about the shares in their arm, so the printed intervals are robust sets.
    assert np.mean([covered(each, 0) for each in effects], axis=0).min() >= by_errors.mean(axis=0).min()


def test_a_stratum_that_lives_in_one_cluster():
    frame = draw(3000, 0, clusters={"g": 30})
    frame.loc[(frame["z"] == 0) & (frame["g"] != 0), "s"] = 0
    frame.loc[(frame["z"] == 0) & (frame["g"] == 0), "s"] = 1
    with pytest.warns(PCEWarning) as caught:
        pce = plain(frame)
    assert any("for 1 of the estimates ('always_takers')" in str(each.message) for each in caught)
    cell = frame.query("z == 0 and s == 1")["y"]
    assert pce.means.se[-2] > 0.95 * cell.std() / np.sqrt(len(cell))
    with pytest.warns(PCEWarning):
        grid, single = pce.sensitivity(MeanDifference, delta1=[0.5, 1]).table, pce.under(MeanDifference(0.5)).summary
    np.testing.assert_allclose(grid[:3][["std err", "2.5 %"]], single[["std err", "2.5 %"]])
