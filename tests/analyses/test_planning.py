"""Planning a study: against a textbook's test, against the errors of large trials, and its refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from simulation import draw, fit, timed, timed_fit
from statsmodels.stats.power import NormalIndPower

from doubleml_pce import ExclusionRestriction, PCEScore, plan_study

SHARES = {"compliers": 0.5, "never_takers": 0.3, "always_takers": 0.2}


@pytest.mark.parametrize(("power", "level", "treated"), [(0.8, 0.95, 0.5), (0.3, 0.8, 0.25), (0.99, 0.999, 0.6)])
def test_with_compliers_alone_it_is_the_usual_comparison_of_two_means(power, level, treated):
    options = {"shares": {"compliers": 1}, "sd": 2, "treated": treated, "level": level}
    ratio = (1 - treated) / treated
    n_treated = NormalIndPower().solve_power(0.15, alpha=1 - level, power=power, ratio=ratio)
    [n] = plan_study(effect=-0.3, power=power, **options)["n"]
    assert n == np.ceil(n_treated / treated)
    expected = NormalIndPower().power(0.15, n * treated, 1 - level, ratio)
    np.testing.assert_allclose(plan_study(effect=0.3, n=n, **options)["power"], expected)
    np.testing.assert_allclose(plan_study(power=expected, n=n, **options)["effect"], 0.3)


def trial(n, dropout=0.0):
    rng = np.random.default_rng(0)
    z = 1 * (rng.random(n) < 0.4)
    x = rng.normal(size=n)
    y = np.where(rng.random(n) < dropout, np.nan, 2 * (0.6 * x + 0.8 * rng.normal(size=n)))
    return pd.DataFrame({"x": x, "z": z, "s": 1 * (rng.random(n) < 0.2 + 0.5 * z), "y": y})


@pytest.mark.parametrize("dropout", [0, 0.3])
def test_the_planned_errors_are_those_of_a_large_trial(dropout):
    options = {"attrition": "at_random", "ml_c": "glm"} if dropout else {}
    pce = fit(trial(40_000, dropout), "glm", 0.4, "glm", **options)
    settings = {"shares": SHARES, "n": 40_000, "effect": 1, "sd": 2, "treated": 0.4, "r2": 0.36, "dropout": dropout}
    np.testing.assert_allclose(plan_study(**settings)["std err"], pce.se, rtol=0.04)
    np.testing.assert_allclose(plan_study(exclusion=True, **settings)["std err"], pce.late()["late"].se, rtol=0.04)


def test_the_planned_errors_are_those_of_a_large_trial_of_clusters():
    rng = np.random.default_rng(0)
    cluster = np.arange(60_000) // 20
    y = np.sqrt(0.2) * rng.normal(size=3000)[cluster] + np.sqrt(0.8) * rng.normal(size=60_000)
    z = cluster % 2
    frame = pd.DataFrame({"g": cluster, "z": z, "s": 1 * (rng.random(60_000) < 0.2 + 0.5 * z), "y": y})
    frame["y"] = frame["y"].mask(rng.random(60_000) < 0.3)
    pce = fit(frame, "glm", 0.5, "glm", ml_c="glm", cluster_cols="g", attrition="at_random")
    settings = {"shares": SHARES, "n": 60_000, "effect": 1, "cluster_size": 20, "icc": 0.2, "dropout": 0.3}
    np.testing.assert_allclose(plan_study(**settings)["std err"], pce.se, rtol=0.04)
    np.testing.assert_allclose(plan_study(exclusion=True, **settings)["std err"], pce.late()["late"].se, rtol=0.04)


def test_defiers_mirror_compliers_and_an_empty_stratum_has_no_row():
    plan = plan_study(shares={"never_takers": 0.3, "compliers": 0.7, "defiers": 0}, n=100, power=0.8, treated=0.3)
    mirrored = plan_study(shares=pd.Series({"always_takers": 0.3, "defiers": 0.7}), n=100, power=0.8, treated=0.3)
    assert list(plan.index) == ["compliers", "never_takers"] and plan.index.name == "stratum"
    np.testing.assert_allclose(plan, mirrored.loc[["defiers", "always_takers"]])


@pytest.mark.parametrize(
    ("listed", "values", "other"),
    [
        ("n", range(200, 601, 200), {"effect": 0.3}),
        ("effect", [0.4, 0.2], {"power": 0.9}),
        ("power", (0.8,), {"n": 50}),
    ],
)
def test_a_list_gives_a_level_of_the_index(listed, values, other):
    plan = plan_study(shares=SHARES, **{listed: values}, **other)
    assert plan.index.names == ["stratum", listed] and list(plan.columns) == ["n", "effect", "power", "std err"]
    assert plan["n"].dtype.kind == "i"
    for value in values:
        np.testing.assert_allclose(plan.xs(value, level=listed), plan_study(shares=SHARES, **{listed: value}, **other))


@pytest.mark.parametrize(
    ("question", "n_panels"),
    [
        ({"effect": 0.3, "n": [200, 800]}, 1),
        ({"effect": [0.2, 0.3], "n": 500}, 1),
        ({"effect": [0.2, 0.3], "power": 0.8}, 3),
    ],
)
def test_the_power_curves_pass_through_the_plan(question, n_panels):
    plan = pickle.loads(pickle.dumps(plan_study(shares=SHARES, level=0.9, **question)))
    fig, _ = plan.plot()
    lines = [line.get_xydata().T for panel in fig.axes for line in panel.lines]
    assert len(fig.axes) == n_panels and sum(dots.shape[1] for dots in lines[1::2]) == len(plan)
    for curve, dots in zip(lines[::2], lines[1::2], strict=True):
        np.testing.assert_allclose(np.interp(dots[0], *curve), dots[1], atol=1e-3)


@pytest.mark.parametrize(
    ("code", "arguments"),
    [
        *[("bad_argument", given) for given in ({"n": 100}, {"power": None}, {"effect": [1, 2], "power": [0.8, 0.9]})],
        *[("bad_argument", {"power": power}) for power in (80, 1, 0.05, np.nan, [])],
        *[("bad_argument", {"effect": effect}) for effect in (0, np.inf, 1e-200)],
        *[("bad_argument", {"power": None, "n": n}) for n in (0, -5, 10.5)],
        *[
            ("bad_argument", {name: -0.1})
            for name in ("sd", "treated", "r2", "dropout", "cluster_size", "icc", "level")
        ],
        *[("bad_argument", {name: 1}) for name in ("treated", "r2", "dropout", "level")],
        ("bad_argument", {"shares": {"compliers": 50, "never_takers": 50}}),
        ("bad_argument", {"shares": {"compliers": 1.2, "never_takers": -0.2}}),
        ("bad_argument", {"shares": {"compliers": 0.8, "defiers": 0.2}}),
        ("unknown_label", {"shares": {"complier": 1}}),
        ("zero_share", {"shares": {"never_takers": 1}, "exclusion": True}),
        *[("wrong_type", given) for given in ({"shares": [0.5, 0.5]}, {"effect": "big"}, {"sd": [1, 2]})],
        ("wrong_type", {"exclusion": "no"}),
    ],
)
def test_refusals(code, arguments):
    with refused(code):
        plan_study(**{"shares": SHARES, "effect": 0.3, "power": 0.8} | arguments)


def test_a_pilot_gives_its_errors_and_not_its_estimates():
    frame = draw(900, 0, clusters={"g": 45}).assign(w=np.arange(900) >= 100)
    pce, shifted = (fit(frame.assign(y=frame["y"] + c * frame["z"]), cluster_cols="g", weights_col="w") for c in (0, 5))
    plan = pce.plan_study(effect=0.5, n=[800, 3200])
    np.testing.assert_allclose(plan["std err"], np.outer(pce.se, [1, 0.5]).ravel())
    np.testing.assert_allclose(shifted.plan_study(effect=0.5, n=[800, 3200]), plan)


def test_a_pilot_counts_those_who_enter_and_all_arms():
    pce = timed_fit(timed(1500, 0, early=0.3), landmark=0.3)
    np.testing.assert_allclose(pce.plan_study(n=1500, power=0.8)["std err"], pce.se)
    frame = draw(1800, 0)
    pce = fit(frame.assign(z=frame["z"] * (1 + frame.index % 2)), arms=[0, 1, 2])
    plan = pce.plan_study(n=[1800], power=0.8)
    assert plan.index.names == ["comparison", "stratum", "n"] and len(plan.plot()[0].axes[0].lines) == 12
    np.testing.assert_allclose(plan["std err"], pce.se)


def test_a_pilot_under_the_exclusion_restriction_plans_for_the_effects_that_it_estimates():
    frame = draw(1500, 0)
    score = PCEScore(ExclusionRestriction())
    plan = fit(frame, score=score).plan_study(n=1500, power=0.8)
    assert list(plan.index) == ["compliers"]
    np.testing.assert_allclose(plan["std err"], fit(frame).late()["late"].se)
    with refused("nothing_to_test"):
        fit(frame, score=score, strata=["never_takers"]).plan_study(n=1500, power=0.8)


def test_a_pilot_with_a_small_stratum_is_refused():
    frame = draw(400, 0, first_stage=0.3)
    with warned("small_stratum"):
        pce = fit(frame)
    with refused("small_stratum") as refusal:
        pce.plan_study(effect=0.3, power=0.8)
    assert "compliers" in str(refusal.value)
    assert len(fit(frame, strata=["never_takers"]).plan_study(effect=0.3, power=0.8)) == 1


def test_a_pilot_with_few_events_says_so():
    frame = draw(900, 0)
    pce = fit(frame.assign(y=frame.index % 25 == 0), n_folds=1)
    with warned("few_events_in_pilot"):
        pce.plan_study(effect=0.02, power=0.8)
