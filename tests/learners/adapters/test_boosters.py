"""LightGBM, XGBoost and CatBoost, as people set them up."""

import pickle

import joblib
import numpy as np
import pytest
import sklearn
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMRegressor
from simulation import assert_same, fit, model
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from xgboost import XGBRegressor

from doubleml_pce.crossfit.worker import LearnerError
from doubleml_pce.learners.adapters.boosters import safe_names

BOOSTERS = {
    "lightgbm": LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1),
    "xgboost": XGBRegressor(n_estimators=5, max_depth=2, n_jobs=1),
}
WRAPPERS = {
    "bare": lambda booster: booster,
    "search": lambda booster: GridSearchCV(booster, {"max_depth": [2]}, cv=2),
    "pipeline": make_pipeline,
    "named pipeline": lambda booster: make_pipeline(StandardScaler().set_output(transform="pandas"), booster),
    "search in a pipeline": lambda booster: make_pipeline(WRAPPERS["search"](booster)),
    "pipeline in a search": lambda booster: GridSearchCV(make_pipeline(booster), {"verbose": [False]}, cv=2),
    "target": TransformedTargetRegressor,
    "vote": lambda booster: VotingRegressor(list(BOOSTERS.items())),
}
SMALL = {"iterations": 5, "depth": 2, "verbose": 0, "allow_writing_files": False}


def outcome_fit(frame, learner, **options):
    return fit(frame, learner, "glm", "glm", strata="compliers", **options)


@pytest.mark.parametrize("library", BOOSTERS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_forbidden_and_colliding_names(df, library, wrapper):
    learner, frame = WRAPPERS[wrapper](BOOSTERS[library]), df.assign(c=df["a"] ** 2, d=df["b"] ** 2)
    odd = frame.rename(columns={"a": "age[years]", "b": "age_years_", "c": "net pay", "d": "net_pay"})
    assert_same(outcome_fit(odd, learner), outcome_fit(frame, learner))


def test_names_that_were_fine_stay():
    names = ["a[1]", "a_1_", "a 1 ", "b", "c d", 3, "x<y"]
    assert safe_names(names, ["xgboost"]) == ["a_1__", "a_1_", "a 1 ", "b", "c d", 3, "x_y"]
    assert safe_names(names, ["lightgbm"]) == ["a_1__", "a_1_", "a_1___", "b", "c d", 3, "x<y"]


@pytest.mark.parametrize("library", BOOSTERS)
def test_a_pipeline_picks_a_forbidden_name_and_encodes_a_forbidden_level(df, library):
    def fitted(name, levels):
        columns = make_column_transformer((OneHotEncoder(sparse_output=False), ["band"]), ("passthrough", [name]))
        frame = df.assign(band=np.where(df["b"] > 0, *levels), w=1 + df["b"].abs()).rename(columns={"a": name})
        learner = make_pipeline(columns, BOOSTERS[library])
        return model(frame, learner, "glm", "glm", weights_col="w").fit(store_models=True, audit=False), frame

    pce, frame = fitted("age[years]", ["[0, 5)", "[5, 9)"])
    assert_same(pce, fitted("a", ["low", "top"])[0])
    stored = pickle.loads(pickle.dumps(pce)).models["ml_g11"]["z"][0][0]
    _, test = pce.smpls[0][0]
    assert len(stored.steps) == 2
    np.testing.assert_allclose(stored.predict(frame.iloc[test]), pce.predictions["ml_g11"][test, 0, 0])


@pytest.mark.parametrize("library", BOOSTERS)
def test_a_forbidden_name_that_a_pipeline_hands_on_gives_the_boosters_error(df, library):
    columns = make_column_transformer(("passthrough", ["age[years]"])).set_output(transform="pandas")
    with pytest.raises(LearnerError, match="feature.name"):
        outcome_fit(df.rename(columns={"a": "age[years]"}), make_pipeline(columns, BOOSTERS[library]))


def test_a_constraint_by_name_survives_the_renaming_of_another_column(df):
    learner = XGBRegressor(n_estimators=5, n_jobs=1, monotone_constraints={"b": -1})
    assert_same(outcome_fit(df.rename(columns={"a": "age[years]"}), learner), outcome_fit(df, learner))


@pytest.mark.parametrize("wrap", [lambda booster: booster, make_pipeline], ids=["bare", "pipeline"])
def test_catboost_is_seeded_and_limited_unless_the_user_has(df, wrap):
    def used(seed, **params):
        with joblib.parallel_config(backend="threading"):
            pce = model(df, wrap(CatBoostRegressor(**SMALL, **params)), "glm", "glm", random_state=seed)
            fitted = pce.fit(n_jobs_cv=2, store_models=True, audit=False).models["ml_g11"]["z"][0][0]
        return fitted[-1] if hasattr(fitted, "steps") else fitted

    assert used(1).random_seed_ == used(1).random_seed_ != used(2).random_seed_
    assert used(1, random_seed=7).random_seed_ == used(1, random_state=7).random_seed_ == 7
    assert used(1).get_params()["thread_count"] == max(joblib.cpu_count() // 2, 1)


@pytest.mark.parametrize("wrapper", ["bare", "pipeline", "search"])
def test_catboost_with_lists_and_dicts_among_its_parameters(df, wrapper):
    frame = df.assign(city=np.resize(["Rome", "Oslo", "Lima"], 800), y=lambda d: d["y"] + 9 * (d["city"] == "Rome"))
    settings = {"iterations": 8, "learning_rate": 0.5, "cat_features": ["city"], "monotone_constraints": {"a": 1}}
    learner = CatBoostRegressor(**SMALL | settings)
    wrapped = GridSearchCV(learner, {"depth": [2]}, cv=2) if wrapper == "search" else WRAPPERS[wrapper](learner)
    pce = fit(frame, wrapped, CatBoostClassifier(**SMALL, cat_features=["city"]), "glm", strata="compliers")
    assert np.corrcoef(pce.predictions["ml_g11"].ravel(), frame["city"] == "Rome")[0, 1] > 0.9
    assert learner.get_params()["cat_features"] == ["city"]


def searching(*steps, last):
    return GridSearchCV(Pipeline([*steps, ("model", "passthrough")]), {"model": [last]}, cv=2)


PIPELINES = {
    "last step": lambda booster: make_pipeline(StandardScaler(), booster),
    "selector": lambda booster: make_pipeline(StandardScaler(), SelectFromModel(booster), Ridge()),
    "searched step": lambda booster: searching(("scale", StandardScaler()), last=booster),
    "searched pipeline": lambda booster: searching(last=make_pipeline(StandardScaler(), booster)),
}


@pytest.mark.parametrize("library", BOOSTERS)
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_forbidden_names_when_all_transformers_return_tables(df, library, pipeline):
    learner = PIPELINES[pipeline](BOOSTERS[library])
    with sklearn.config_context(transform_output="pandas"):
        odd = outcome_fit(df.rename(columns={"a": "age: [years]"}), learner)
    assert_same(odd, outcome_fit(df, learner))


def test_forbidden_names_when_all_transformers_return_polars(df):
    learner = PIPELINES["last step"](BOOSTERS["xgboost"])
    with sklearn.config_context(transform_output="polars"):
        odd = outcome_fit(df.rename(columns={"a": "age: [years]"}), learner)
    assert_same(odd, outcome_fit(df, learner))
