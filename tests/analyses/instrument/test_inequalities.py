"""The tests of monotonicity and of the instrument."""

import pickle

import numpy as np
import pandas as pd
import pytest
from instrumented import RESTRICTED, InstrumentStudy, encouraged
from messages import codes, refused
from scipy.stats import binom, norm
from simulation import fit, one_sided, timed, timed_fit, truncated
from study import mean

from doubleml_pce import DoubleMLPCE, Monotonicity, PCEScore
from doubleml_pce.datasets import load_card

pytestmark = pytest.mark.filterwarnings("ignore:(Code in the outcome|Small stratum|Negative share)")


def by_hand(frame, event, sign):
    """Return the difference between the arms' frequencies of an event, with the larger of its two errors."""
    control, treated = (event[frame["z"] == z] for z in (0, 1))
    usual = sum(arm.var(ddof=0) / len(arm) for arm in (control, treated))
    pooled = event.var(ddof=0) * (1 / len(control) + 1 / len(treated))
    return sign * (treated.mean() - control.mean()), np.sqrt(max(usual, pooled))


def test_the_instruments_test_without_covariates():
    frame = encouraged(2000, 0, lift=0.5, direct=0.8)
    pce = fit(frame, "glm", "randomized", "glm", x_cols=[], n_folds=1)
    test = pce.test_instrument(bins=[1.5, -1, 0])
    bins = pd.cut(frame["y"], [-np.inf, -1, 0, 1.5, np.inf], labels=False)
    events = [(1.0 * ((frame["s"] == s) & (bins == k)), 2 * s - 1) for s in (0, 1) for k in range(4)]
    coef, error = np.transpose([by_hand(frame, *event) for event in events])
    m = (coef < 0).sum()
    adjusted = np.where(coef < 0, np.minimum(2 * m * norm.cdf(coef / error), 1), 1)
    np.testing.assert_allclose(test.summary, np.c_[coef, error, coef / error, adjusted])
    assert test.pvalue == pytest.approx(adjusted.min()) and test.pvalue < 0.001
    assert list(test.summary.loc["never_takers"].index) == ["y <= -1", "-1 < y <= 0", "0 < y <= 1.5", "y > 1.5"]

    deficits = [-coef, -coef - norm.isf(0.05 / (2 * m)) * error]
    affected = np.maximum(deficits, 0).reshape(2, 2, 4).sum(axis=2).T / pce.shares.coef[1:, None]
    np.testing.assert_allclose(test.affected, affected)
    assert f"at least {100 * affected[0, 1]:.1f} % of the never_takers" in " ".join(repr(test).split())


def test_the_floor_holds_where_an_arm_has_few_events():
    frame = pd.DataFrame({"z": np.repeat([0, 1], [850, 150]), "s": 0, "y": np.random.default_rng(0).normal(size=1000)})
    frame.loc[[*range(30), 999], "s"] = 1
    with pytest.warns(UserWarning, match="Nearly empty cell"):
        pce = fit(frame.sample(frac=1, random_state=0), "glm", "randomized", "glm", x_cols=[], n_folds=1)
    table = pce.test_monotonicity().summary
    np.testing.assert_allclose(table.loc["everyone"].iloc[:2], by_hand(frame, frame["s"], 1), rtol=1e-6)
    assert table["std err"].item() > 1.5 * pce.shares.se[0]


@pytest.mark.parametrize("design", [("decreasing", "attrition", "weights"), ("arms", "clusters")], ids=str)
def test_the_shares_are_the_true_ones(design):
    study = InstrumentStudy(*design)
    pce = study.restricted(strata=["defiers" if "decreasing" in design else "compliers"]).fit()
    tests = [pce.test_monotonicity("x"), pce.test_instrument([3])]
    for z in study.arms[1:]:
        by_group, by_bin = (test[z] if "arms" in design else test for test in tests)
        t = study.comparison(z)
        moves = t["s1"] > t["s0"]
        true = [mean(t, moves, t["x"] == x) for x in (0, 1)]
        np.testing.assert_allclose(by_group.summary["coef"], true, atol=1e-6)
        outcomes = ["y1", "y0"] if "decreasing" in design else ["y0", "y1"]
        true = [mean(t, moves & ((t[y] > 3) == is_high)) for y in outcomes for is_high in (False, True)]
        np.testing.assert_allclose(by_bin.summary["coef"], true, atol=1e-6)
        assert by_group.pvalue == by_bin.pvalue == 1 and by_group.affected is None


def test_cards_reference_values():
    pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    test = pce.test_monotonicity()
    assert len(test.summary) == 29
    negative = test.summary.query("coef < 0")
    assert list(negative.index) == ["reg668 > 0"]
    np.testing.assert_allclose(negative[["coef", "std err", "adjusted p"]], [[-0.2241, 0.1110, 0.0434]], atol=5e-5)
    assert all(remedy in repr(test) for remedy in ("reg668", "StrataOddsRatio(1e4)", "DefierRatio", "does not prove"))
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)

    of_instrument = pce.test_instrument()
    assert of_instrument.pvalue == pytest.approx(0.8258, abs=5e-5)
    assert "confounded" not in repr(of_instrument) and "does not prove" in of_instrument._repr_html_()


def test_the_default_groups():
    n = 1200
    frame = encouraged(n, 0, lift=lambda a: np.where(a > 0.7, -2.0, 2.4))
    position = np.arange(n)
    frame = frame.assign(
        b=(position % 8.0),
        copy=position % 8 * 2.0,
        rare=1 * (position % 100 == 0),
        often=1 * (position % 7 > 0),
        town=np.array(["north", "south", "west"])[position % 3],
        gaps=np.where(position % 5 == 0, np.nan, position % 11),
    )
    pce = fit(frame, n_rep=3, n_folds=3)
    test = pce.test_monotonicity()
    assert list(test.summary.index[3:]) == [
        *("b <= 1", "b >= 5", "rare <= 0", "often < 1", "often >= 1"),
        *(f"town {relation} {level}" for relation in ("=", "!=") for level in ("north", "south", "west")),
        *("gaps <= 2", "gaps >= 8", "gaps is not missing", "gaps is missing", "fitted p1 < p0"),
    ]
    assert test.summary["adjusted p"].iloc[[2, -1]].max() < 0.001
    assert not test.notes


def test_the_crossing_rows_have_a_larger_error():
    pce = fit(encouraged(1500, 0, lift=0.0))
    crossed = pce.predictions["ml_r1"].ravel() < pce.predictions["ml_r0"].ravel()
    given = pce.test_monotonicity(pd.DataFrame({"crossed": crossed})).summary.iloc[0]
    default = pce.test_monotonicity().summary.loc["fitted p1 < p0"]
    np.testing.assert_allclose(default.iloc[:2], given.iloc[:2] * [1, 1.25])


def test_given_groups_keep_their_order_and_small_ones_are_named():
    frame = encouraged(1000, 0).assign(site=np.arange(1000) % 20)
    pce = fit(frame, cluster_cols="site", x_cols=["a", "b"])
    groups = {"old": frame["a"] > 0, "few": frame.index < 15, "one site": frame["site"] == 3, "all": frame["a"] < 9}
    test = pce.test_monotonicity(pd.DataFrame(groups))
    assert list(test.summary.index) == ["old", "all"]
    assert codes(test.notes) == ["untested_groups"] and "'few', 'one site'" in test.notes[0]
    with refused("too_few_rows"):
        pce.test_monotonicity("site")
    with refused("not_baseline"):
        pce.test_monotonicity("s")


def test_bins():
    frame = encouraged(1000, 0)
    pce = fit(frame, score=RESTRICTED)
    cuts = np.quantile(frame["y"], [1 / 3, 2 / 3], method="inverted_cdf")
    pd.testing.assert_frame_equal(pce.test_instrument(3).summary, fit(frame).test_instrument(cuts).summary)
    assert len(pce.test_instrument([0, 50]).summary) == 4
    for bins in (1, 2.5, True, "5", [], [1, 1], [np.nan]):
        with refused("bad_argument"):
            pce.test_instrument(bins)
    with refused("over_limit"):
        pce.test_instrument(10**9)
    binary = fit(encouraged(1000, 0, binary=True)).test_instrument().summary
    assert list(binary.loc["always_takers"].index) == ["y = 0", "y = 1"]


def test_one_sided_truncated_and_censored_data():
    frame = encouraged(1000, 0)
    pce = fit(one_sided(frame))
    with refused("one_sided", naming=["z", "s"]):
        pce.test_monotonicity()
    assert list(pce.test_instrument().affected.index) == ["never_takers"]

    survivors = fit(truncated(frame))
    assert survivors.test_monotonicity().pvalue == 1
    expected = fit(frame).test_instrument([1]).summary.loc[["always_takers"]]
    pd.testing.assert_frame_equal(survivors.test_instrument([1]).summary, expected)

    censored = timed_fit(timed(800, 0))
    assert censored.test_monotonicity().pvalue == 1
    with refused("not_with_censoring"):
        censored.test_instrument()


def test_the_direction_is_the_fits():
    frame = encouraged(1000, 0)
    mirrored = fit(frame.assign(s=1 - frame["s"]), score=PCEScore(Monotonicity("decreasing")), n_folds=1)
    expected = fit(frame, n_folds=1).test_monotonicity().summary
    pd.testing.assert_frame_equal(mirrored.test_monotonicity().summary, expected, atol=1e-6)


def test_bounds_name_the_test_where_the_direction_varies():
    frame = encouraged(3000, 0, lift=lambda a: 1 - 1.5 * a)
    for sharpen in (True, False):
        with refused("crossed_bounds") as caught:
            fit(frame).bounds(sharpen=sharpen)
        assert "test_monotonicity()" in str(caught.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_the_size_of_both_tests_where_treatment_moves_nobody():
    rejected = []
    for seed in range(100):
        pce = fit(encouraged(500, seed, lift=0.0))
        rejected.append([test.pvalue < 0.05 for test in (pce.test_monotonicity(), pce.test_instrument(3))])
    assert np.sum(rejected, axis=0).max() <= binom.ppf(0.999, 100, 0.05)
