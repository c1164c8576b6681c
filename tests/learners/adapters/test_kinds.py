"""Classifiers without scikit-learn's tags, and searches that choose among whole estimators."""

import numpy as np
import optuna
import pytest
import sklearn
from messages import refused
from simulation import assert_same, draw, fit, model
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline


class LabelsOnly(BaseEstimator):
    def __init__(self, C=1.0):
        self.C = C

    def fit(self, X, y):
        self.model_ = LogisticRegression(C=self.C).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)

    def score(self, X, y):
        return self.model_.score(X, y)


class NoMixin(LabelsOnly):
    def predict_proba(self, X):
        return self.model_.predict_proba(X)


class MixinLast(NoMixin, ClassifierMixin):
    pass


class OldAttribute(NoMixin):
    _estimator_type = "classifier"


class MixinLastLabelsOnly(LabelsOnly, ClassifierMixin):
    pass


class RegressorMixinLast(BaseEstimator, RegressorMixin):
    def fit(self, X, y):
        self.model_ = Ridge().fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)

    def predict_proba(self, X):
        raise NotImplementedError


def choosing(*learners, placeholder="passthrough", **options):
    return GridSearchCV(Pipeline([("model", placeholder)]), {"model": list(learners)}, cv=2, **options)


WRAPPERS = {
    "bare": lambda learner: learner,
    "pipeline": make_pipeline,
    "search": lambda learner: GridSearchCV(learner, {"C": [1.0]}, cv=2),
    "chosen": choosing,
}


@pytest.fixture(scope="module")
def binary():
    return draw(800, 0, binary=True)


@pytest.fixture(scope="module")
def logistic(binary):
    return fit(binary, LogisticRegression(), LogisticRegression(), "glm")


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kind", [NoMixin, MixinLast, OldAttribute])
def test_an_untagged_classifier_gives_probabilities(binary, logistic, kind, wrapper):
    learner = WRAPPERS[wrapper](kind())
    assert_same(fit(binary, learner, learner, "glm"), logistic)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_untagged_classifier_without_probabilities_is_refused(binary, wrapper):
    with refused("needs_probabilities"):
        model(binary, WRAPPERS[wrapper](MixinLastLabelsOnly()), "glm", "glm")


def test_an_untagged_regressor_stays_one(df):
    assert_same(fit(df, RegressorMixinLast(), "glm", "glm"), fit(df, Ridge(), "glm", "glm"))


def test_an_untagged_classifier_is_tuned_by_log_loss(binary):
    def best_score(learner):
        settings = {"n_trials": 1, "verbosity": optuna.logging.ERROR}
        pce = model(binary, learner, "glm", "glm")
        [found] = pce.tune_ml_models({"ml_g11": lambda _: {"C": 0.1}}, return_tune_res=True, optuna_settings=settings)
        return found["ml_g11"].best_score

    assert best_score(MixinLast()) == best_score(LogisticRegression())


def test_a_classifier_that_a_search_puts_in_place_of_a_regressor_gives_probabilities(binary, logistic):
    learner = choosing(LogisticRegression(), placeholder=Ridge())
    assert_same(fit(binary, learner, LogisticRegression(), "glm"), logistic)


@pytest.mark.parametrize(
    "search",
    [
        choosing(Ridge(30), Ridge(1e6)),
        choosing(Ridge(30), Ridge(1e6), scoring="neg_mean_squared_error"),
        choosing(Ridge(30), placeholder=KNeighborsRegressor()),
        RandomizedSearchCV(Pipeline([("model", None)]), [{"model": [Ridge()], "model__alpha": [30]}], n_iter=1, cv=2),
        make_pipeline(choosing(Ridge(30))),
    ],
)
def test_a_search_over_the_last_step_passes_the_weights_on(df, search):
    frame = df.assign(w=np.exp(df["b"] / 2))
    assert_same(*(fit(frame, learner, "glm", "glm", weights_col="w") for learner in (search, Ridge(30))))


def test_a_search_over_the_last_step_takes_weights_by_routing(df):
    frame = df.assign(w=np.exp(df["b"] / 2))
    with sklearn.config_context(enable_metadata_routing=True):
        ridge = Ridge(30).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        search = choosing(ridge)
        # In scikit-learn 1.7 the pipeline must ask for the weights too.
        if hasattr(search.estimator, "set_score_request"):
            search.estimator.set_score_request(sample_weight=True)
        assert_same(*(fit(frame, learner, "glm", "glm", weights_col="w") for learner in (search, ridge)))


def test_a_candidate_that_takes_no_weights_is_named(df):
    search = choosing(Ridge(), KNeighborsRegressor(), placeholder=Ridge())
    with refused("learner_without_weights") as caught:
        fit(df.assign(w=np.exp(df["b"] / 2)), search, "glm", "glm", weights_col="w")
    assert "KNeighborsRegressor in GridSearchCV" in str(caught.value)


def test_the_candidates_of_a_search_are_seeded(df):
    forest = RandomForestRegressor(2, max_depth=2)
    assert_same(*(fit(df, choosing(forest), "glm", "glm", strata="compliers") for _ in range(2)))
    assert forest.random_state is None
