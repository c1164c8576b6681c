"""An S that is read at a landmark, and the guard for immortal time."""

import re

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused
from remedies import assert_near, heard
from simulation import assert_same, timed, timed_fit

from doubleml_pce import DoubleMLPCEData, RefusalError


def data(frame, **options):
    return DoubleMLPCEData(frame, "y", "z", "s", event_col="event", **options)


def test_the_results_are_those_of_the_rows_that_reach_it():
    frame = timed(1500, 0, ratio=1, early=0.5)
    frame["s"] = frame["s"].where(frame["y"] > 0.5)
    whole = timed_fit(frame, landmark=0.5, n_folds=1)
    reaching = frame[frame["y"] > 0.5]
    part = timed_fit(reaching.assign(y=reaching["y"] - 0.5), horizon=2.5, n_folds=1)
    assert_same(whole, part)
    assert_same(whole.shares, part.shares)
    assert_same(whole.survival([1.5]), part.survival([1.0]))
    assert_same(whole.hazard_ratio(), part.hazard_ratio())
    np.testing.assert_allclose(whole.quantiles([0.4], arm=1).coef, part.quantiles([0.4], arm=1).coef + 0.5)
    left_out = (frame["y"] <= 0.5).groupby(frame["z"]).sum()
    assert f"left out: {left_out[0]} with z=0; {left_out[1]} with z=1" in str(whole)
    with refused("beyond_horizon"):
        whole.survival([0.2])


def test_without_an_effect_the_guard_fires_and_its_remedy_finds_none():
    frame = timed(4000, 1, ratio=1, early=0.6)
    with refused("immortal_time", naming="s"):
        timed_fit(frame)
    naive = timed_fit(frame, table_accept=["immortal_time"])
    assert naive.t_stat[0] > 5
    assert_near(timed_fit(frame, landmark=0.6), 0)


def test_the_guard_is_silent_under_proportional_hazards():
    for seed in range(40):
        frame = timed(600, seed)
        times = frame["y"] * np.where(frame["s"], [1, 5, 20][seed % 3], 1)
        data(frame.assign(y=np.minimum(times, 3), event=frame["event"] * (times < 3)))


def test_early_gaps_are_sent_to_the_landmark_and_not_to_attrition():
    frame = timed(800, 2)
    frame["s"] = frame["s"].where(frame["y"] > 0.5)
    text = heard(lambda: data(frame))
    assert "landmark=" in text
    assert "at_random" not in text
    assert "landmark=" in heard(lambda: data(frame, attrition="at_random"))


def test_a_landmark_in_months_on_times_in_days_is_questioned():
    frame = timed(2000, 1, ratio=1, early=0.6)
    frame["y"] *= 30
    assert re.search("immortal time.*landmark=0.6 seems too early", heard(lambda: data(frame, landmark=0.6)))
    assert not heard(lambda: data(frame, landmark=18))

    frame["s"] = frame["s"].where(frame["y"] > 18)
    text = heard(lambda: data(frame, landmark=0.6))
    assert "landmark=0.6 seems too early" in text
    assert "at_random" not in text
    assert not heard(lambda: data(frame, landmark=18))


def test_other_gaps_are_still_sent_to_attrition():
    frame = timed(800, 2)
    assert "at_random" in heard(lambda: data(frame.assign(s=frame["s"].mask(frame["a"] > 1))))


@pytest.mark.parametrize("ml_m", ["glm", 0.5])
def test_arms_that_differ_at_the_landmark_are_refused(ml_m):
    frame = timed(2000, 3, ratio=0.5, early=1)
    with refused("landmark_imbalance", naming="z"):
        timed_fit(frame, learners=("glm", ml_m, "glm"), landmark=1)


def test_a_difference_at_the_landmark_can_be_accepted():
    """Times are exponential, so those who reach the landmark are alike in both arms after all."""
    pce = timed_fit(timed(2000, 3, ratio=0.5, early=1), landmark=1, accept=["landmark_imbalance"])
    assert_near(pce, (1 - np.exp(-0.25 * 2)) / 0.25 - (1 - np.exp(-0.5 * 2)) / 0.5)
    assert codes(pce.notes) == ["landmark_imbalance"]


@pytest.mark.parametrize("in_both_arms", [True, False])
def test_censoring_before_the_landmark_does_not_change_who_is_studied(in_both_arms):
    """Half of the people have a = 1, and they adhere more often. Most of them are lost before S is read."""
    rng = np.random.default_rng(0)
    a, z = rng.integers(2, size=(2, 4000))
    time = rng.exponential(4, 4000)
    lost = rng.exponential(np.where(a * (z | in_both_arms), 1, 50))
    end = np.where(lost < 1, lost, 5)
    frame = pd.DataFrame({"a": a, "z": z, "y": np.minimum(time, end), "event": 1 * (time <= end)})
    frame["s"] = pd.Series(z * rng.binomial(1, 0.2 + 0.6 * a)).where(frame["y"] > 1)
    pce = timed_fit(frame, learners=("glm", 0.5, "glm"), landmark=1)
    assert_near(pce.shares, 0.5)
    assert "weighted by their chance of being followed" in str(pce)

    never_followed = frame.assign(y=frame["y"].mask(a == 1, 0.5), event=frame["event"] * (1 - a))
    with refused("extrapolation", naming="a"):
        timed_fit(never_followed, landmark=1)


def test_a_difference_that_the_covariates_explain_is_not_warned_of():
    frame = timed(4000, 4, ratio=1)
    rng = np.random.default_rng(0)
    frame["z"] = 1 * (frame["a"] + rng.logistic(size=4000) > 0)
    frame["s"] = rng.binomial(1, 0.2 + 0.6 * frame["z"])
    frame["y"] *= np.exp(0.7 * frame["a"])
    reaches = (frame["y"] > 0.5).groupby(frame["z"]).mean()
    assert reaches[1] - reaches[0] > 0.08
    assert "landmark" not in heard(lambda: timed_fit(frame, landmark=0.5, horizon=1.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"landmark": 1, "event_col": None}, "landmark is for censored times"),
        ({"landmark": -1}, "landmark must be the time"),
        ({"landmark": 500}, "0 rows have a time above landmark=500"),
        ({"landmark": 1, "horizon": 0.5}, "must lie after landmark=1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(RefusalError, match=message):
        timed_fit(timed(400, 0), **options)
