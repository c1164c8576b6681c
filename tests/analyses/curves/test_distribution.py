"""Transformed outcomes, distribution functions and quantiles."""

import numpy as np
import pandas as pd
import pytest
from messages import refused
from scipy.stats import binomtest
from simulation import assert_rate, assert_same, covered, draw, external, fit, members, model, truncated

from doubleml_pce import MeanDifference, PCEScore


@pytest.mark.parametrize("h", [np.square, lambda y: y > 1])
@pytest.mark.parametrize("design", [truncated, lambda frame: frame])
def test_a_transformed_outcome_equals_a_fit_to_it(df, h, design):
    assert_same(fit(design(df)).transformed(h), fit(design(df.assign(y=h(df["y"]).astype(float)))))


def test_only_the_outcome_models_are_refitted(df):
    given = {"z": {"ml_m": np.full(800, 0.5), "ml_r1": np.full(800, 0.7)}}
    pce = fit(df).fit(external_predictions=given)
    assert_same(pce.transformed(lambda y: y), pce)


def test_distribution_functions_rise_from_zero_to_one(df):
    pce, thresholds = fit(df), [100, -100, *np.linspace(-4, 7, 12)]
    arms = [pce.distribution(thresholds, arm).coef.reshape(3, -1) for arm in (0, 1)]
    for curves in arms:
        assert (np.diff(curves[:, np.argsort(thresholds)]) >= 0).all()
        np.testing.assert_allclose(curves[:, :2], [[1, 0]] * 3, atol=1e-12)
    np.testing.assert_allclose(pce.distribution(thresholds).coef, (arms[1] - arms[0]).ravel())


@pytest.mark.parametrize("clusters", [None, "g"])
def test_an_interval_at_the_edge_has_the_width_of_wilsons(clusters):
    frame = draw(600, 0).assign(g=np.arange(600) // 10)
    pce, cell = fit(frame, x_cols=[], n_folds=1, cluster_cols=clusters), frame.query("z == 1 and s == 0")
    result = pce.distribution([cell["y"].min() - 0.1, cell["y"].max()], arm=1)
    assert "beyond all outcomes of" in result.notes[0]
    assert pce.distribution(1).notes == ()
    reach, wilson = (
        result.confint().loc["never_takers"].iloc[0, 1],
        binomtest(0, len(cell)).proportion_ci(method="wilson").high,
    )
    assert reach == pytest.approx(wilson, rel=1e-3) if clusters is None else 1.5 * wilson < reach < 0.2
    assert (pce.distribution([-100, 100]).se > 0.005).all()


def test_with_full_compliance_quantile_effects_are_differences_of_sample_quantiles():
    rng, levels = np.random.default_rng(0), [0.1, 0.5, 0.85]
    z = rng.integers(2, size=4001)
    frame = pd.DataFrame({"z": z, "s": z, "y": z + (1 + z) * rng.exponential(size=4001), "a": rng.normal(size=4001)})
    control, treated = (np.quantile(frame["y"][z == arm], levels, method="inverted_cdf") for arm in (0, 1))
    bare = fit(frame, "glm", "randomized", "glm", x_cols=[], n_folds=1)
    np.testing.assert_allclose(bare.quantiles(levels, arm=1).coef, treated)
    np.testing.assert_allclose(bare.quantiles(levels).coef, treated - control)
    adjusted = fit(frame).quantiles(levels)
    assert (np.abs(adjusted.coef - (treated - control)) < 0.3 * adjusted.se).all()


@pytest.mark.slow
def test_coverage_when_location_and_spread_change():
    levels, events = [0.25, 0.75], []
    quantiles = np.ravel([own["y1"].quantile(levels) - own["y0"].quantile(levels) for own in members()])
    below = np.array([(own["y1"] <= 1).mean() - (own["y0"] <= 1).mean() for own in members()])
    for seed in range(200):
        pce = fit(draw(2500, seed), random_state=seed)
        effects = pce.quantiles(levels)
        band = covered(effects, quantiles, joint=True).all()
        events.append([*covered(effects, quantiles), band, *covered(pce.distribution(1), below)])
    assert_rate(events)


def test_a_point_mass_and_an_extreme_level(df):
    pce = fit(df.assign(y=df["y"].clip(lower=0)))
    assert pce.quantiles(0.15, arm=0).confint().iloc[0].tolist() == [0, 0]
    assert np.isinf(pce.quantiles(0.999).confint()).all(axis=None)


def test_thresholds_that_are_durations_are_read_in_days(df):
    pce = fit(df.assign(y=pd.to_timedelta(5 + df["y"].abs(), "D")))
    pd.testing.assert_frame_equal(pce.distribution(pd.to_timedelta([144], "h")).summary, pce.distribution([6]).summary)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda pce: pce.transformed(np.log), "undefined_function"),
        (lambda pce: pce.transformed(np.mean), "wrong_shape"),
        (lambda pce: pce.quantiles([50]), "bad_argument"),
        (lambda pce: pce.distribution([0, 0]), "bad_argument"),
        (lambda pce: pce.distribution(0, arm=2), "bad_argument"),
    ],
)
def test_refusals(pce, call, code):
    with refused(code):
        call(pce)


def test_an_outcome_model_is_about_means_only(df):
    with refused("not_with_outcome_model"):
        fit(df, score=PCEScore(MeanDifference(0.1))).quantiles(0.5)


def test_external_predictions_without_covariates_cannot_be_refitted(df):
    pce = model(df, x_cols=[]).fit(external_predictions=external(fit(df)))
    with refused("no_covariates"):
        pce.distribution(0)
