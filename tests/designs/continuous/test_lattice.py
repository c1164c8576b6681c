"""Narrow regions of a continuous S, an S that the baseline predicts closely, and what such an S is refused for."""

import numpy as np
import pandas as pd
from messages import refused
from remedies import assert_near
from scipy.stats import norm
from simulation import assert_same, fit, model
from sklearn.linear_model import Ridge

from doubleml_pce import PCEScore, StrataCorrelation

OPTIONS = {"s_continuous": True, "score": PCEScore(StrataCorrelation(0.5))}


def marker(n, slope, shift=0.5):
    """Under the correlation 0.5, the change in S is normal with the mean ``shift`` and the variance 1."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    s = slope * x + shift * z + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": s + rng.normal(size=n)})


def within(margin, shift=0.5):
    return norm.cdf(margin - shift) - norm.cdf(-margin - shift)


def test_a_narrow_margin_and_a_narrow_region():
    frame = marker(12_000, 0, shift=0).drop(columns="x")
    assert_near(fit(frame, margin=0.02, **OPTIONS).shares["stays"], within(0.02, 0))
    region = fit(frame, margin=5, **OPTIONS).regions({"same": lambda s1, s0: abs(s1 - s0) <= 0.02})
    assert_near(region, [0, within(0.02, 0)])


def test_the_fitted_shares_decide_which_strata_there_are():
    pce = fit(marker(2000, 40), margin=0.25, **OPTIONS)
    assert pce.strata == ["rises", "stays", "falls"]
    assert_near(pce.shares["stays"], within(0.25))
    assert fit(marker(2000, 40, shift=4), margin=0.25, **OPTIONS).strata == ["rises"]


def test_durations_are_read_in_days():
    frame = marker(600, 1)
    pce = fit(frame, margin=0.5, **OPTIONS)
    days = pd.to_timedelta([-1, 0, 2], "D")
    assert_same(fit(frame, margin=pd.Timedelta(hours=12), **OPTIONS), pce)
    assert_same(pce.projection(at={"s1": days, "s0": days[1]}), pce.projection(at={"s1": [-1, 0, 2], "s0": 0}))
    assert_same(pce.effect_curve(days, knots=days), pce.effect_curve([-1, 0, 2], knots=[-1, 0, 2]))


def test_points_beyond_the_knots_need_other_knots():
    pce = fit(marker(1500, 1), **OPTIONS)
    with refused("beyond_knots"):
        pce.effect_curve([0, 2.6])
    assert_near(pce.effect_curve([0, 2.6], knots=[-1, 0.5, 2.6]), [0, 2.6])


def test_a_point_mass_is_refused_unless_it_is_accepted():
    frame = marker(600, 1)
    frame["s"] = frame["s"].clip(lower=0.8)
    with refused("point_mass", naming="s"):
        model(frame, **OPTIONS)
    assert "point_mass" in str(model(frame, accept="point_mass", **OPTIONS))


def test_settings_of_the_centre_do_not_reach_the_spread():
    pce = model(marker(300, 1), "glm", "glm", Ridge(), **OPTIONS)
    space = {"ml_r": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 10)}}
    settings = {"n_trials": 1, "ml_r": {"n_trials": 2}, "ml_r0": {"n_trials": 3}, "show_progress_bar": False}
    [found] = pce.tune_ml_models(space, cv=2, return_tune_res=True, optuna_settings=settings)
    assert [len(found[key].study.trials) for key in ("ml_r0", "ml_r0_scale")] == [3, 2]
