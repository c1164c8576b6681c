"""Wide tables and large factors."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulation import draw, fit, truth

from doubleml_pce.learners import AutoRegressor, GLMClassifier, GLMRegressor
from doubleml_pce.learners.glm import absorbed


@pytest.mark.parametrize("learner", [GLMRegressor, GLMClassifier])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("others", [[], ["a"], ["a", "of_site", "region", "constant"]], ids=len)
def test_an_absorbed_factor_gives_the_fit_of_its_dummies(learner, gaps, others, monkeypatch):
    """The columns include some that follow from the factor, and the new rows have levels that training lacks."""
    rng = np.random.default_rng(0)
    site, a = np.r_[rng.integers(80, size=1500), 80:90], rng.normal(size=1510)
    x = pd.DataFrame(
        {"site": site.astype(str), "a": a, "of_site": np.sin(site), "region": (site % 3).astype(str), "constant": 2.0}
    )
    x = x.mask(rng.random(x.shape) < 0.03 * gaps)[["site", *others]]
    y, weights = rng.binomial(1, expit(a + 2 * np.cos(site))), rng.exponential(size=1510)

    def predictions():
        fitted = learner().fit(x[:1500], y[:1500], weights[:1500])
        return type(fitted.predictor_), fitted.predict(x) if learner is GLMRegressor else fitted.predict_proba(x)

    kind, without_dummies = predictions()
    monkeypatch.setattr(absorbed, "MANY_LEVELS", 1000)
    other_kind, dense = predictions()
    assert kind is absorbed.AbsorbedPredictor is not other_kind
    np.testing.assert_allclose(without_dummies, dense, atol=1e-7)


def test_auto_finds_slopes_curves_products_and_common_causes_among_many_columns():
    rng = np.random.default_rng(0)
    x, cause = rng.normal(size=(3000, 1000)), rng.normal(size=3000)
    x[:, 500:] += 0.5 * cause[:, None]
    signal = x[:, 7] + 0.7 * x[:, 20] ** 2 + x[:, 7] * x[:, 300] + cause
    x[rng.random(x.shape) < 0.002] = np.nan
    fitted = AutoRegressor().fit(x[:2000], signal[:2000] + rng.normal(size=2000))
    assert np.mean((fitted.predict(x[2000:]) - signal[2000:]) ** 2) < 0.12


def test_the_dummies_of_many_small_sites_are_all_adjusted_for():
    rng = np.random.default_rng(0)
    site, level = rng.integers(200, size=3000), rng.normal(size=200)
    fitted = AutoRegressor().fit(np.eye(200)[site], level[site] + rng.normal(size=3000))
    assert np.mean((fitted.predict(np.eye(200)) - level) ** 2) < 0.15


def test_useless_columns_leave_the_effects_alone():
    frame = draw(2000, 0)
    narrow = fit(frame, *["auto"] * 3)
    wide = fit(
        frame.join(pd.DataFrame(np.random.default_rng(1).normal(size=(2000, 500))).add_prefix("x")), *["auto"] * 3
    )
    assert np.all(np.abs(wide.coef - truth()) < 3 * wide.se) and np.all(wide.se < 1.25 * narrow.se)
