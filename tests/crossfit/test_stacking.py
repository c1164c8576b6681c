"""Lists of learners."""

import pickle

import numpy as np
import pandas as pd
import pytest
from messages import refused
from scipy.optimize import minimize_scalar
from simulation import assert_same, draw, fit, model
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

TREES = DecisionTreeRegressor(min_samples_leaf=8), DecisionTreeClassifier(min_samples_leaf=30)
LISTS = [TREES[0], "glm"], [TREES[1], "glm"], (TREES[1], "glm")


@pytest.fixture(scope="module")
def frame():
    df = draw(1500, 0, clusters={"g": 100})
    return df.assign(y=df["y"] + 2 * np.abs(df["a"]), w=np.exp(df["b"] / 2))


@pytest.fixture(scope="module")
def stacked(frame):
    return model(frame, *LISTS, weights_col="w", cluster_cols="g", n_rep=2).fit(store_models=True, audit=False)


@pytest.mark.filterwarnings("ignore:Overfitted")
@pytest.mark.parametrize(("key", "target", "rows"), [("ml_g10", "y", "z == 1 and s == 0"), ("ml_r0", "s", "z == 0")])
def test_the_weights_minimise_the_nuisances_own_weighted_loss(frame, stacked, key, target, rows):
    options, own = {"weights_col": "w", "cluster_cols": "g", "n_rep": 2}, frame.query(rows)
    alone = [fit(frame, *learners, **options) for learners in zip(*LISTS, strict=True)]
    metric, found = mean_squared_error if target == "y" else log_loss, []
    for rep in range(2):
        tree, glm = (pce.predictions[key][:, rep, 0] for pce in alone)

        def loss(weight, tree=tree, glm=glm):
            return metric(own[target], (weight * tree + (1 - weight) * glm)[own.index], sample_weight=own["w"])

        found.append(minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-8}).x)
        np.testing.assert_allclose(
            stacked.predictions[key][:, rep, 0], found[-1] * tree + (1 - found[-1]) * glm, atol=1e-4
        )
    table = stacked.learner_weights.loc[key]
    np.testing.assert_allclose(table["weight"], [np.mean(found), 1 - np.mean(found)], atol=1e-4)
    np.testing.assert_allclose(table["loss"], [pce.nuisance_loss[key].mean() for pce in alone])
    assert stacked.nuisance_loss[key].mean() <= table["loss"].min() + 1e-12


def test_stored_stacks_give_the_predictions_and_are_named_in_the_summary(frame, stacked):
    opened = pickle.loads(pickle.dumps(stacked))
    for key in ("ml_g11", "ml_r1"):
        stack, test = opened.models[key]["z"][1][0], stacked.smpls[1][0][1]
        x = frame.iloc[test][["a", "b"]]
        found = stack.predict(x) if key == "ml_g11" else stack.predict_proba(x)[:, 1]
        np.testing.assert_allclose(found, stacked.predictions[key][test, 1, 0])
    assert "(weights: DecisionTreeRegressor 0." in str(stacked)


def test_the_analyses_that_refit_use_the_list(frame, stacked):
    assert_same(stacked.transformed(lambda y: y), stacked)
    indicator = fit(frame.assign(y=frame["y"] <= 2), *LISTS, weights_col="w", cluster_cols="g", n_rep=2)
    assert_same(stacked.distribution(2), indicator)
    assert np.isfinite(stacked.quantiles(0.5).summary).all(axis=None)
    table = stacked.compare_estimators(3)
    assert table.attrs["failed_draws"] == 0
    np.testing.assert_allclose(table.loc["triply-robust", "coef"], stacked.coef)


def test_lists_of_any_length_and_useless_or_repeated_members(df):
    plain, wild = fit(df), DummyRegressor(strategy="constant", constant=1e9)
    assert_same(fit(df, ["glm"], ("glm",), ["glm"]), plain)
    assert (plain.learner_weights["weight"] == 1).all()
    pce = fit(df, [wild, LinearRegression(), LinearRegression()], "glm", ["glm", "glm"])
    assert_same(pce, plain, rtol=1e-5)
    assert list(pce.learner_weights.loc["ml_g00"].index) == [
        "DummyRegressor",
        "LinearRegression-1",
        "LinearRegression-2",
    ]
    np.testing.assert_allclose(pce.learner_weights["weight"].groupby("nuisance").sum(), 1)


def test_a_binary_outcome_takes_classifiers_and_regressors_together():
    frame = draw(1500, 0, binary=True)
    forests = RandomForestClassifier(5, min_samples_leaf=20), RandomForestRegressor(5, min_samples_leaf=20)
    pce = fit(frame, [*forests, "glm"], [DummyClassifier(), "glm"], "glm")
    assert pce.learner_weights.loc[("ml_m", "glm"), "weight"] > 0.8
    assert (np.abs(pce.coef - fit(frame).coef) < pce.se).all()


def test_a_list_of_numbers_is_still_a_known_probability(df):
    assert_same(fit(df, "glm", [0.5] * 800, "glm"), fit(df, "glm", 0.5, "glm"))


def test_parameters_name_their_member(df):
    pce = model(df, [Ridge(), "glm"], "glm", "glm").set_ml_nuisance_params("ml_g00", "z", {"Ridge__alpha": 1e9})
    models = pce.fit(store_models=True, audit=False).models
    assert [models[key]["z"][0][0].models["Ridge"].alpha for key in ("ml_g00", "ml_g11")] == [1e9, 1]
    with refused("stack_parameters"):
        pce.set_ml_nuisance_params("ml_g11", "z", {"alpha": 1}).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: model(df, []), "As a list, ml_g must hold learners"),
        (lambda df: model(df, "glm", ["glm", "randomized"]), "As a list, ml_m must hold learners"),
        (lambda df: model(df, "glm", "glm", ["glm", Ridge()]), "needs a classifier, but Ridge"),
        (
            lambda df: fit(df.assign(w=df["a"].abs()), ["glm", KNeighborsRegressor()], weights_col="w"),
            "KNeighborsRegressor.*takes no sample_weight",
        ),
        (lambda df: model(df, [Ridge(), "glm"]).tune_ml_models({"ml_g": lambda trial: {}}), "list its best_estimator"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(df)


def test_the_number_of_jobs_changes_nothing(df):
    pce = model(df, *LISTS)
    pd.testing.assert_frame_equal(pce.fit(audit=False).summary, pce.fit(n_jobs_cv=2, audit=False).summary)
