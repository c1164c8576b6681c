"""Group effects and projections."""

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from simulation import assert_rate, assert_same, covered, draw, fit, members

from doubleml_pce import MeanDifference, PCEScore


def test_groups_with_very_different_shares_each_get_their_own_effect():
    rng = np.random.default_rng(0)
    group, z = rng.integers(2, size=(2, 20_000))
    s = z * (rng.random(20_000) < np.where(group, 0.8, 0.2))
    frame = pd.DataFrame({"group": group, "z": z, "s": s, "y": s * np.where(group, 1, 3) + rng.normal(size=20_000)})
    pce = fit(frame)
    effects = pce.gate("group")
    assert (np.abs(effects.coef - [3, 1, 0, 0]) < 3.3 * effects.se).all()
    assert effects.se.max() < 0.05
    assert_same(pce.cate("0 + C(group)").estimates, effects)


def test_every_way_to_give_groups(df):
    labels = pd.Series(np.where(df["a"] > 0, "high", "low"))
    pce = fit(df.assign(level=labels), x_cols=["a", "b"])
    expected = pce.gate("level")
    assert list(expected.index[:2]) == [("compliers", "high"), ("compliers", "low")]
    for groups in (labels[::-1], labels.to_numpy(), labels.to_frame(), pd.get_dummies(labels)):
        assert_same(pce.gate(groups), expected)


@pytest.mark.parametrize("score", [PCEScore(), PCEScore(MeanDifference(0.3))], ids=["default", "difference"])
def test_an_intercept_is_the_overall_effect(score):
    frame = draw(800, 0, clusters={"g": 80}).assign(w=lambda d: 1 + d["a"].abs())
    pce = fit(frame, n_rep=3, cluster_cols="g", weights_col="w", score=score)
    for result in (pce.cate("1").estimates, pce.cate(pd.DataFrame({"one": np.ones(800)})).estimates):
        assert_same(result, pce)


@pytest.mark.slow
def test_coverage_of_groups_projections_and_bands():
    gains = [own.assign(gain=own["y1"] - own["y0"]) for own in members()]
    by_group = np.ravel([own.groupby(own["b"] > 0)["gain"].mean() for own in gains])
    lines = np.array([np.polyfit(own["b"], own["gain"], 1)[::-1] for own in gains])
    new = pd.DataFrame({"b": np.linspace(-1.5, 1.5, 7)})
    along, events = (lines @ [np.ones(7), new["b"]]).ravel(), []
    for seed in range(200):
        frame = draw(3000, seed)
        pce = fit(frame, random_state=seed)
        line = pce.cate("b")
        band = covered(line.predict(new), along, joint=True).all()
        events.append([*covered(pce.gate(frame["b"] > 0), by_group), *covered(line.estimates, lines.ravel()), band])
    assert_rate(events)


def test_a_spline_predicts_new_rows_with_the_knots_of_the_fit(pce):
    spline, rows = pce.cate("bs(b, df=4)"), pce._dml_data.data
    everywhere = spline.predict(rows).summary
    pd.testing.assert_frame_equal(spline.predict(rows[:3]).summary.loc["compliers"], everywhere.loc["compliers"][:3])
    with pytest.raises(ValueError, match="cannot be evaluated"):
        spline.predict(pd.DataFrame({"b": [50.0]}))


def test_a_group_without_members_is_refused():
    frame = pd.DataFrame({"z": [0, 1] * 256, "group": np.repeat([0, 1], 256), "y": np.arange(512.0) % 7})
    pce = fit(frame.assign(s=frame["z"] * frame["group"]), "glm", 0.5, "glm", x_cols=[], n_folds=1)
    with refused("zero_share"):
        pce.gate("group")


def test_a_projection_warns_of_a_small_share_as_groups_do():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z, old = rng.binomial(1, 0.5, (2, 2000))
        pce = fit(pd.DataFrame({"y": rng.normal(z), "z": z, "s": rng.binomial(1, 0.2 + 0.6 * z * old), "old": old}))
        for analysis in (pce.gate, pce.cate):
            with warned("small_stratum"):
                analysis("old")


def test_a_group_with_too_few_members_is_flagged(pce):
    with warned("small_stratum"):
        result = pce.gate(np.where(np.arange(2000) < 15, "rare", "rest"))
    assert "rare" in result.notes[0]
    assert result[("compliers", "rare")].df[0] < 10
    assert np.isinf(result["rest"].df).all()
    assert "rest" not in result.notes[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pce: pce.gate("s"), "'s' is not one"),
        (lambda pce: pce.gate("a"), "2,000 values, too many"),
        (lambda pce: pce.gate([1, 2]), "one value for each of the 2,000 rows"),
        (lambda pce: pce.gate(np.r_[np.nan, np.ones(1999)]), "missing in 1 row"),
        (lambda pce: pce.cate("y"), "'y' is not one"),
        (lambda pce: pce.cate("y ~ a"), "no left-hand side"),
        (lambda pce: pce.cate("a + I(2 * a)"), "collinear"),
        (lambda pce: pce.cate("a").predict(pd.DataFrame({"b": [0]})), "'a', which is not a column"),
    ],
)
def test_refusals(pce, call, message):
    with pytest.raises(ValueError, match=message):
        call(pce)
