"""Learners that take only complete numbers get the covariates encoded."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from simulation import assert_same, fit, model
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

from doubleml_pce.learners.adapters import sklearn_api


@pytest.fixture
def mixed(df):
    kind = np.random.default_rng(0).choice(["<20", "20 to 40", "over 40"], len(df))
    return df.assign(kind=kind, y=df["y"] + 8 * (kind == "20 to 40"), a=df["a"].mask(df.index % 9 == 0))


@pytest.mark.parametrize("learner", [LinearRegression(), make_pipeline(StandardScaler(), LinearRegression())], ids=str)
@pytest.mark.parametrize("stored_as", ["text", "numbered categories"])
def test_least_squares_gives_what_glm_does(mixed, learner, stored_as):
    if stored_as == "numbered categories":
        mixed["kind"] = pd.Categorical(mixed["kind"].map({"<20": 1, "20 to 40": 2, "over 40": 3}))
    assert_same(fit(mixed, learner, "glm", "glm"), fit(mixed), rtol=1e-6)


@pytest.mark.parametrize(
    "learner", [RandomForestRegressor(5), XGBRegressor(n_estimators=10, n_jobs=1)], ids=["forest", "xgboost"]
)
def test_a_stored_model_takes_the_users_table(mixed, learner):
    pce = model(mixed, learner, "glm", "glm").fit(store_models=True, audit=False)
    _, test = pce.smpls[0][0]
    stored = pce.models["ml_g11"]["z"][0][0]
    x = mixed[["a", "b", "kind"]].iloc[test].astype({"kind": "category"})
    np.testing.assert_allclose(stored.predict(x), pce.predictions["ml_g11"][test, 0, 0])
    assert np.corrcoef(stored.predict(x), x["kind"] == "20 to 40")[0, 1] > 0.8


def test_parameters_and_tuning_reach_the_learner_itself(mixed):
    pce = model(mixed, Ridge(), "glm", "glm")
    space = {"ml_g11": lambda trial: {"alpha": trial.suggest_categorical("alpha", [0.5])}}
    pce.tune_ml_models(space, cv=2, optuna_settings={"n_trials": 1, "verbosity": 40})
    assert pce.fit(store_models=True, audit=False).models["ml_g11"]["z"][0][0][-1].alpha == 0.5


def test_a_second_fit_does_not_try_the_learner_again(mixed):
    pce = model(mixed, HistGradientBoostingRegressor(max_iter=2), "glm", "glm")
    with mock.patch.object(sklearn_api, "_encoding_helps", wraps=sklearn_api._encoding_helps) as trial:
        pce.fit(audit=False).fit(audit=False)
    assert trial.call_count == 1


def test_a_learner_that_takes_categories_gets_them(mixed):
    pce = model(mixed, HistGradientBoostingRegressor(max_iter=2), "glm", "glm").fit(store_models=True, audit=False)
    assert pce.models["ml_g11"]["z"][0][0].is_categorical_.tolist() == [False, False, True]
