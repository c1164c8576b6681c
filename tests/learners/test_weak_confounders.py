"""The default learner where confounding is spread over many covariates or levels, and where hazards are shared."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulation import draw, model

from doubleml_pce.learners import AutoClassifier, AutoRegressor
from doubleml_pce.learners.auto import dense, levels, wide
from doubleml_pce.learners.auto.spread import spread_statistic

pytestmark = pytest.mark.slow


def slope(predicted, true):
    """Return the part of a true effect that predictions hold. What they lack is left as confounding."""
    return np.cov(predicted, true)[0, 1] / np.var(true)


@pytest.mark.parametrize("count", [wide.WIDE, wide.WIDE + 1, 400, 1500])
def test_an_outcome_model_does_not_shrink_many_weak_effects(count):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(4200, count))
    signal = 1.5 * x.sum(axis=1) / np.sqrt(count)
    fitted = AutoRegressor().fit(x[:1200], signal[:1200] + rng.normal(size=1200))
    assert slope(fitted.predict(x[1200:]), signal[1200:]) == pytest.approx(1, abs=0.12)


def with_missing_values(normal, rng):
    is_missing = rng.random(normal.shape) < 0.2
    return np.where(is_missing, np.nan, normal), is_missing


#: From normal draws, the covariates as they are recorded, and the part of each that adds to the outcome.
SHAPES = {
    "squares": lambda normal, rng: (normal, normal**2),
    "long tails": lambda normal, rng: (np.exp(normal), np.exp(normal)),
    "logarithms": lambda normal, rng: (np.exp(normal), normal),
    "missing values": with_missing_values,
    "yes or no": lambda normal, rng: (pd.DataFrame(np.where(normal > 0, "yes", "no")), normal > 0),
}


@pytest.mark.parametrize("count", [wide.WIDE, wide.WIDE + 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_weak_effects_of_any_shape_are_kept_on_both_sides_of_the_screen(shape, count):
    rng = np.random.default_rng(count)
    x, parts = SHAPES[shape](rng.normal(size=(4600, count)), rng)
    total = parts.sum(axis=1)
    signal = 1.5 * total / total.std()
    fitted = AutoRegressor().fit(x[:1600], signal[:1600] + rng.normal(size=1600))
    assert slope(fitted.predict(x[1600:]), signal[1600:]) == pytest.approx(1, abs=0.12)


def test_a_wide_table_with_one_incomplete_covariate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1600, wide.WIDE + 10))
    is_missing = rng.random(1600) < 0.2
    x[is_missing, 100] = np.nan
    signal = x[:, 0] + 2 * is_missing
    fitted = AutoRegressor().fit(x[:800], signal[:800] + rng.normal(size=800))
    assert slope(fitted.predict(x[800:]), signal[800:]) == pytest.approx(1, abs=0.12)


def test_weak_effects_go_on_in_the_long_tails_of_the_covariates():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(1600, 200))
    fitted = AutoRegressor().fit(x, x.sum(axis=1) / 20 + rng.normal(size=1600))
    # In each pair of rows one covariate rises from about 5 to about 9 standard deviations.
    rises = fitted.predict(1.6 + 20 * np.eye(200)) - fitted.predict(1.6 + 10 * np.eye(200))
    assert rises.mean() == pytest.approx(10 / 20, rel=0.2)


def test_a_stray_value_in_a_new_row_moves_its_prediction_little():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 200))
    fitted = AutoRegressor().fit(x, x.sum(axis=1) / np.sqrt(200) + rng.normal(size=1200))
    assert np.abs(fitted.predict(999 * np.eye(200))).max() < 2


def test_a_ridge_regression_on_some_of_the_rows_still_keeps_weak_effects(monkeypatch):
    monkeypatch.setattr(dense, "MOST_DIRECTIONS", 500)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 600))
    signal = 1.5 * x.sum(axis=1) / np.sqrt(600)
    fitted = AutoRegressor().fit(x[:2000], signal[:2000] + rng.normal(size=2000))
    assert slope(fitted.predict(x[2000:]), signal[2000:]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("n_factors", "n_levels"), [(60, 4), (10, 30)])
def test_many_idle_factors_do_not_overfit_a_probability(n_factors, n_levels):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.integers(n_levels, size=(3000, n_factors))).astype("category")
    predicted = AutoClassifier().fit(x[:1000], rng.binomial(1, 0.5, 1000)).predict_proba(x[1000:])[:, 1]
    assert predicted.std() < 0.06


def test_a_probability_learns_them_without_overfitting():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 200))
    chance = expit(x.sum(axis=1) / np.sqrt(200))
    predicted = AutoClassifier().fit(x[:2000], rng.binomial(1, chance[:2000])).predict_proba(x[2000:])[:, 1]
    assert np.mean((predicted - chance[2000:]) ** 2) < 0.65 * np.var(chance)


@pytest.mark.parametrize("count", [levels.MOST_LEVELS, levels.MOST_LEVELS + 1, 700])
def test_an_outcome_model_does_not_shrink_small_sites(count):
    """A covariate goes with the sites' level, so its slope is only right if the two are fitted together."""
    rng = np.random.default_rng(count)
    site = np.repeat(np.arange(count), 12)
    level = rng.normal(size=count)[site]
    table = pd.DataFrame({"x": level + rng.normal(size=len(site)), "site": site.astype(str)})
    fitted = AutoRegressor().fit(table, 0.6 * level + table["x"] + 0.7 * rng.normal(size=len(site)))
    at_zero = fitted.predict(table.assign(x=0.0))
    assert slope(at_zero, 0.6 * level) == pytest.approx(1, abs=0.12)
    assert np.mean(fitted.predict(table.assign(x=1.0)) - at_zero) == pytest.approx(1, abs=0.08)
    assert np.isfinite(fitted.predict(table.head(2).assign(site=["new", None]))).all()


@pytest.mark.parametrize("count", [levels.MOST_LEVELS, levels.MOST_LEVELS + 1])
def test_with_small_sites_the_error_is_no_smaller_than_the_true_nuisances_allow(count):
    """Weights that shrink the sites give an error that is a tenth below this bound, and so too small."""
    site = np.repeat(np.arange(count), 20)
    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        level = rng.uniform(-1.7, 1.7, count)[site]
        mean = 0.4 * level
        true = {"ml_m": expit(0.8 * level), "ml_r1": expit(0.3 + 1.5 * level), "ml_g00": mean, "ml_g11": mean + 1}
        z = rng.binomial(1, true["ml_m"])
        s = z * rng.binomial(1, true["ml_r1"])
        frame = pd.DataFrame({"site": pd.Categorical(site), "z": z, "s": s, "y": rng.normal(mean + s)})
        options = {"x_cols": ["site"], "cluster_cols": "site", "n_folds": 5, "strata": ["compliers"]}
        learned = model(frame, *["auto"] * 3, **options).fit(audit=False)
        ideal = model(frame, *["auto"] * 3, **options).fit(external_predictions={"z": true}, audit=False)
        ratios.append(learned.se[0] / ideal.se[0])
    assert np.mean(ratios) > 0.95


@pytest.mark.parametrize("clustered", [False, True])
def test_the_evidence_for_a_spread_effect_is_standard_normal_without_one(clustered):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(150), 4) if clustered else np.arange(600)
    statistics = []
    for _ in range(200):
        columns = rng.normal(size=(600, 80))[groups]
        statistics.append(spread_statistic(columns, rng.normal(size=600)[groups], groups if clustered else None))
    assert abs(np.mean(statistics)) < 0.25
    assert 0.8 < np.std(statistics) < 1.2


def with_200_confounders(seed, selection=0.8):
    """Return a study whose compliers' effect is 1, and the frailty that its covariates add up to."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2000, 200))
    frailty = x.sum(axis=1) / np.sqrt(200)
    z = rng.binomial(1, expit(selection * frailty))
    s = z * rng.binomial(1, 0.7, 2000)
    return pd.DataFrame(x).add_prefix("x").assign(z=z, s=s, y=s + frailty + rng.normal(size=2000)), frailty


def test_weak_confounders_leave_the_effect_unbiased():
    """The fit with the true nuisances shares most of the noise."""
    frame, frailty = with_200_confounders(0)
    pce = model(frame, *["auto"] * 3, strata="compliers", n_folds=5)
    true = {"ml_m": expit(0.8 * frailty), "ml_r1": np.full(2000, 0.7), "ml_g00": frailty, "ml_g11": frailty + 1}
    ideal = pce.fit(external_predictions={"z": true}).coef[0]
    assert abs(pce.fit().coef[0] - ideal) < 1.5 * pce.se[0]


@pytest.mark.filterwarnings("ignore:Overfitted")
def test_weak_confounders_leave_the_quantiles_and_one_arms_distribution_unbiased():
    """Each asks for the model of a single cell. The outcome is symmetric about 0 in both arms."""
    errors = []
    for seed in range(4):
        frame, _ = with_200_confounders(seed)
        frame["y"] -= frame["s"]
        pce = model(frame, *["auto"] * 3, strata="compliers", n_folds=5).fit(audit=False)
        median = pce.quantiles([0.5])
        below_zero = pce.distribution([0], arm=1)
        errors.append([median.coef[0] / median.se[0], (below_zero.coef[0] - 0.5) / below_zero.se[0]])
    assert np.abs(np.mean(errors, axis=0)).max() < 1.5


@pytest.mark.filterwarnings("ignore:Overfitted")
def test_weak_confounders_of_a_mediator_leave_the_direct_effect_unbiased():
    errors = []
    for seed in range(6):
        frame, frailty = with_200_confounders(seed, selection=0)
        covariates = list(frame.filter(like="x"))
        frame["m"] = frame["s"] + frailty + np.random.default_rng([seed, 1]).normal(size=2000)
        frame["y"] += 0.5 * frame["m"]
        pce = model(frame, "auto", 0.5, "auto", x_cols=covariates, strata="compliers", n_folds=5).fit(audit=False)
        direct = pce.mediation("m")["compliers", "direct"]
        errors.append((direct.coef[0] - 1) / direct.se[0])
    assert abs(np.mean(errors)) < 1


def test_a_dose_that_many_covariates_predict_is_not_said_to_have_the_wrong_shape():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(2000, 200))).add_prefix("x")
    z = rng.binomial(1, 0.5, 2000)
    dose = z * np.maximum(1 + 0.5 * x.sum(axis=1) / np.sqrt(200) + rng.normal(size=2000), 0)
    frame = x.assign(z=z, s=dose, y=dose + rng.normal(size=2000))
    assert not model(frame, "auto", 0.5, "auto", s_continuous=True, n_folds=5).fit().notes


def test_a_curve_with_many_bends_is_followed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 2))
    curve = np.cos(5 * x[:, 0])
    fitted = AutoRegressor().fit(x[:4000], curve[:4000] + rng.normal(size=4000))
    assert np.mean((fitted.predict(x[4000:]) - curve[4000:]) ** 2) < 0.02


def censored(lost):
    rng = np.random.default_rng(0)
    frame = draw(1000, 0).join(pd.DataFrame(rng.normal(size=(1000, 6))).add_prefix("x"))
    time = rng.exponential(4, 1000)
    end = lost(rng)
    return frame.assign(y=np.minimum(time, end), event=time <= end)


def test_censoring_that_depends_on_nothing_gives_even_weights():
    frame = censored(lambda rng: rng.uniform(0, 4.5, 1000))
    pce = model(frame, "glm", 0.5, "glm", event_col="event", horizon=3, n_folds=5).fit(audit=False)
    for cell in ("00", "01", "10", "11"):
        low, high = np.quantile(pce.predictions[f"ml_c{cell}"], [0.02, 0.98])
        assert 0.12 < low < high < 0.6


def test_one_arms_curve_comes_from_the_shared_hazards_of_the_fit():
    frame = censored(lambda rng: np.where(rng.random(1000) < 0.6, 1.0, 9.0))
    pce = model(frame, "auto", 0.5, "glm", event_col="event", horizon=3, n_bins=6, strata="compliers").fit(audit=False)
    control, treated = (pce.survival([2], arm=arm).coef for arm in (0, 1))
    np.testing.assert_allclose(treated - control, pce.survival([2]).coef)
    assert np.median(pce.predictions["ml_c11"]) == pytest.approx(0.4, abs=0.08)


@pytest.mark.filterwarnings("ignore:Small stratum")
def test_a_small_study_gets_t_intervals_from_the_default_learner():
    small = draw(160, 0)
    pce = model(small, *["auto"] * 3, strata="compliers").fit()
    for result in (pce, pce.means, pce.gate(np.ones(160)), pce.cate("1").estimates):
        assert (result.df == 20).all()
    assert (pce.confint().iloc[0, 1] - pce.coef[0]) / pce.se[0] == pytest.approx(2.086, abs=1e-3)
    assert np.isinf(model(small).fit(audit=False).df).all()
    assert np.isinf(model(draw(400, 0), *["auto"] * 3).fit().df).all()
