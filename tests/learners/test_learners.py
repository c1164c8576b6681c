"""The built-in learners."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lightgbm import LGBMClassifier
from messages import warned
from scipy.special import expit
from simulation import fit
from sklearn.utils.estimator_checks import parametrize_with_checks

from doubleml_pce import learners
from doubleml_pce.learners import AutoClassifier, AutoRegressor, GAMRegressor, GLMClassifier, GLMRegressor

ALL = [getattr(learners, name) for name in learners.__all__]


@parametrize_with_checks([kind() for kind in ALL])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def mean_of(learner, x):
    return learner.predict_proba(x)[:, 1] if hasattr(learner, "predict_proba") else learner.predict(x)


@pytest.mark.parametrize(("kind", "family"), [(GLMRegressor, "Gaussian"), (GLMClassifier, "Binomial")])
def test_glm_is_statsmodels_whatever_the_scale_and_rank(kind, family):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(500, 3)), rng.uniform(0.5, 2, 500)
    y = rng.binomial(1, expit(x[:, 0] - x[:, 1]))
    clean = sm.add_constant(np.c_[x, x[:, 0] ** 2])
    expected = sm.GLM(y, clean, getattr(sm.families, family)(), var_weights=weights).fit(tol=1e-13).predict()
    income = 50_000 + 10_000 * x[:, 0]
    awkward = np.c_[income, income**2, x[:, 1] * 1e-9, x[:, 2], x[:, 2] + 1e-4 * income, np.ones(500)]
    np.testing.assert_allclose(mean_of(kind().fit(awkward, y, weights), awkward), expected, atol=1e-7)


@pytest.mark.parametrize("events", ["common", "absent from the start's rows"])
def test_glm_on_a_long_table_solves_the_likelihood_equations(events):
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(120_000, 2)), rng.random(120_000) < 0.001]
    y = rng.binomial(1, expit(x[:, 0] - 3 * x[:, 2]))
    y[::16] *= events == "common"
    for kind in (GLMClassifier, GLMRegressor):
        np.testing.assert_allclose((y - mean_of(kind().fit(x, y), x)) @ sm.add_constant(x), 0, atol=1e-4)


def test_glm_survives_separation():
    x = np.linspace(-1, 1, 40)[:, None]
    np.testing.assert_allclose(mean_of(GLMClassifier().fit(x, x[:, 0] > 0), x), x[:, 0] > 0, atol=1e-4)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("n", [15, 1500, 30_000])
def test_text_gaps_and_weights_at_any_size_without_printing(kind, n, capfd):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"u": rng.normal(size=n), 'a "[b]": c': rng.choice(["p", "q", "r"], n)})
    gap = rng.random(n) < 0.2
    true = expit(np.where(gap, 1.5, x["u"]) + 1.0 * (x.iloc[:, 1] == "q") - 0.7)
    x["u"] = x["u"].mask(gap)
    # Every row appears with both outcomes, so only the weights carry the signal.
    learner = kind().fit(pd.concat([x, x]), np.repeat([1, 0], n), np.r_[true, 1 - true])
    error = np.sqrt(np.mean((mean_of(learner, x) - true) ** 2))
    assert error < (0.3 if n == 15 else 0.3 * true.std())
    assert np.isfinite(mean_of(learner, x.head(2).assign(**{x.columns[1]: ["new", None]}))).all()
    assert capfd.readouterr() == ("", "")


def rmse(learner, f, n=2000):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, n, 5))
    binary = hasattr(learner, "predict_proba")
    learner.fit(x, rng.binomial(1, expit(f(x))) if binary else f(x) + rng.normal(size=n))
    return np.sqrt(np.mean((mean_of(learner, new) - (expit(f(new)) if binary else f(new))) ** 2))


def test_gam_chooses_its_smoothing():
    assert rmse(GAMRegressor(), lambda x: np.sin(2.5 * x[:, 0])) < 0.15
    assert rmse(GAMRegressor(), lambda x: x[:, 0]) < 0.1


def test_auto_finds_products_and_steps_that_gam_cannot():
    def f(x):
        return x[:, 0] * x[:, 1] + 1.5 * (x[:, 2] > 0.5)

    assert rmse(AutoRegressor(), f) < 0.2 < 0.9 < rmse(GAMRegressor(), f)
    assert rmse(AutoClassifier(), f) < 0.07


def test_auto_finds_a_saturating_index_and_a_corner():
    assert rmse(AutoRegressor(), lambda x: 2 * np.tanh(x[:, 0] + x[:, 1] - x[:, 2])) < 0.2
    assert rmse(AutoRegressor(), lambda x: 2.0 * ((x[:, 0] > 0.3) & (x[:, 1] > -0.2))) < 0.25


def test_overfitted_probabilities_warn(df):
    with warned("overfitted"):
        fit(df, "glm", "glm", LGBMClassifier(verbose=-1, n_jobs=1))


def test_censoring_that_begins_late_does_not_make_the_fit_diverge():
    # With staggered entry the hazard of censoring is exactly 0 at first. Everyone is followed to 36 with chance 3/7.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=2000), "z": rng.integers(2, size=2000)})
    s = rng.random(2000) < 1 / (1 + np.exp(0.5 - 0.6 * frame["a"]))
    hazard = 0.06 * np.exp(0.4 * frame["a"])
    early = rng.exponential(1 / hazard)
    time = np.where(early <= 3, early, 3 + rng.exponential(1 / (hazard * np.where(frame["z"] & ~s, 0.5, 1))))
    last_seen = rng.uniform(20, 48, 2000)
    frame = frame.assign(s=s, y=np.minimum(time, last_seen), event=time <= last_seen)
    pce = fit(frame, "auto", 0.5, "auto", event_col="event", s_arm=1, landmark=3, horizon=36, n_folds=5)
    assert 0.25 < pce.predictions["ml_c00"].min() < np.median(pce.predictions["ml_c00"]) < 0.6
