"""All results are indexed, iterated and asked for intervals in the same way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from simulation import draw, fit

from doubleml_pce import MeanDifference

RESULTS = {
    "effects": lambda pce: pce.effects(),
    "means": lambda pce: pce.means,
    "groups": lambda pce: pce.gate(np.arange(pce.n_obs) % 2),
    "projection": lambda pce: pce.cate("a"),
    "bounds": lambda pce: pce.bounds(sharpen=False),
    "grid": lambda pce: pce.sensitivity(MeanDifference, delta1=np.linspace(-1, 1, 21)),
}


@pytest.fixture(scope="module", params=RESULTS)
def result(request, pce):
    return RESULTS[request.param](pce)


def test_joint_intervals_need_no_bootstrap_and_hold_the_pointwise_ones(result):
    pointwise = result.confint(level=0.9, joint=False)
    joint = result.confint(level=0.9, joint=True)
    assert list(joint.columns) == list(pointwise.columns) == ["5.0 %", "95.0 %"]
    assert joint.index.equals(result.summary.index)
    assert (joint["5.0 %"] < pointwise["5.0 %"]).all() and (joint["95.0 %"] > pointwise["95.0 %"]).all()


def test_nor_do_those_of_the_model(df):
    pce = fit(df)
    pd.testing.assert_frame_equal(pce.confint(level=0.9, joint=True), pce.effects().confint(level=0.9, joint=True))
    assert (fit(df).p_adjust()["pval"] >= pce.pval - 0.02).all()


def test_the_band_of_a_grid_is_that_of_all_its_points():
    pce = fit(draw(2000, seed=1), strata=["compliers"])
    values = np.linspace(-5, 5, 41)
    points = [pce.under(MeanDifference(delta1=value)) for value in values]
    influence = np.array([point.framework.scaled_psi[:, 0, 0] for point in points])
    influence /= np.linalg.norm(influence, axis=1, keepdims=True)
    draws = influence @ np.random.default_rng(0).normal(size=(pce.n_obs, 4000))
    grid = pce.sensitivity(MeanDifference, delta1=values)
    critical = (grid.confint(joint=True)["97.5 %"] - grid.summary["coef"]) / grid.summary["std err"]
    np.testing.assert_allclose(critical, np.quantile(np.abs(draws).max(axis=0), 0.95), atol=0.12)


def test_iterating_gives_the_labels(result):
    assert list(result) == list(result.summary.index)
    assert len(result) == len(result.summary)
    assert all(label in result for label in result)
    assert "defiers" not in result


def test_a_stratum_selects_its_rows(result):
    selected = result["never_takers"]
    expected = result.summary.loc[["never_takers"]]
    pd.testing.assert_frame_equal(getattr(selected, "summary", selected), expected, atol=1e-10)
    with pytest.raises(KeyError, match="Did you mean 'never_takers'"):
        result["never_taker"]


def test_any_level_of_the_index_selects(pce):
    outcomes = pce.outcomes(["y"])
    pd.testing.assert_frame_equal(
        outcomes["compliers"].summary, outcomes.summary.xs("compliers", level="stratum", drop_level=False)
    )
    pd.testing.assert_frame_equal(pce.means[1].summary, pce.means.summary.xs(1, level="arm", drop_level=False))


def test_a_summary_is_the_users_own_copy(result):
    before = pickle.loads(pickle.dumps(result.summary))
    summary = result.summary
    summary.index.names = [f"level {number}" for number in range(summary.index.nlevels)]
    summary.iloc[0, 0] = 99
    pd.testing.assert_frame_equal(result.summary, before)


def test_estimates_are_frozen(pce):
    with pytest.raises(AttributeError, match="cannot be changed"):
        pce.shares.title = "Sizes"
