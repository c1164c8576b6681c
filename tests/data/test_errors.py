"""Bad input is refused, before any learner is fitted, by a message that names the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest
from messages import refused
from simulation import model
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVC

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.learners import GLMClassifier, GLMRegressor


@pytest.fixture(autouse=True)
def no_fitting(monkeypatch):
    for learner in (GLMClassifier, GLMRegressor):
        monkeypatch.setattr(learner, "fit", lambda *args, **kwargs: pytest.fail("A learner was fitted."))


def spoil(df, column, value, rows=3, where=None):
    chosen = (df if where is None else df.query(where)).index[:rows]
    return df.assign(**{column: df[column].astype(object).mask(df.index.isin(chosen), value).infer_objects()})


def weighted(df, weight):
    return model(spoil(df.assign(w=1.0), "w", weight), weights_col="w")


#: Each has the code of the refusal, the column that it names, and the call.
REFUSALS = {
    "outcome missing": ("missing_values", "y", lambda df: model(spoil(df, "y", np.nan, where="s == 1"))),
    "outcome infinite": ("infinite", "y", lambda df: model(spoil(df, "y", np.inf, where="s == 0 and z == 0"))),
    "outcome empty": ("missing_values", "y", lambda df: model(df.assign(y=np.nan))),
    "outcome a date": ("not_numeric", "y", lambda df: model(df.assign(y=pd.Timestamp("2020-01-01")))),
    "S missing": ("missing_values", "s", lambda df: model(spoil(df, "s", pd.NA, 1))),
    "S empty": ("missing_values", "s", lambda df: model(df.assign(s=np.nan))),
    "S empty under attrition": ("missing_values", "s", lambda df: model(df.assign(s=np.nan), attrition="at_random")),
    "S constant": ("constant", "s", lambda df: model(df.assign(s=0))),
    "one arm": ("constant", "z", lambda df: model(df.assign(z=1))),
    "one arm counts": ("constant", "z", lambda df: model(df.assign(w=1 - df["z"]), weights_col="w")),
    "arm not listed": ("not_listed", "z", lambda df: model(spoil(df, "z", 2), arms=[0, 1])),
    "arm absent": ("listed_but_absent", "z", lambda df: model(df, arms=[0, 1, 2])),
    "arm listed twice": ("bad_argument", None, lambda df: model(df, arms=[0, 0])),
    "S a covariate": ("two_roles", "s", lambda df: model(df, x_cols=["a", "s"])),
    "misspelt": ("unknown_column", "incom", lambda df: model(df.assign(income=1), x_cols=["incom"])),
    "covariate twice": ("named_twice", "a", lambda df: model(df, x_cols=["a", "a"])),
    "two treatments": ("column_count", ["z", "a"], lambda df: DoubleMLPCEData(df, "y", ["z", "a"], "s")),
    "complex numbers": ("column_type", "c", lambda df: model(df.assign(c=1j))),
    "huge weights": ("invalid_weights", "w", lambda df: weighted(df, 1e200)),
    "negative weights": ("invalid_weights", "w", lambda df: weighted(df, -1)),
    "certain": ("not_probability", "p", lambda df: model(spoil(df.assign(p=0.5), "p", 1), propensity_col="p")),
    "one cluster": ("one_cluster", "g", lambda df: model(df.assign(g=1), cluster_cols="g")),
    "no rows": ("no_rows", None, lambda df: model(df[:0])),
    "an array": ("wrong_type", None, lambda df: model(df.to_numpy())),
    "values for names": ("wrong_type", None, lambda df: model(df, x_cols=df[["a"]])),
    "nested names": ("wrong_type", None, lambda df: model(df, x_cols=[["a", "b"]])),
    "z_cols": ("wrong_type", None, lambda df: DoubleMLPCEData(df, "y", "s", z_cols="z")),
    "a table for the data": ("wrong_type", None, DoubleMLPCE),
    "unknown attrition": ("bad_argument", None, lambda df: model(df, attrition=True)),
    "more folds than rows": ("too_many_folds", None, lambda df: model(df, n_folds=801)),
    "more folds than clusters": (
        "too_many_folds",
        None,
        lambda df: model(df.assign(g=df.index % 4), cluster_cols="g", n_folds=5),
    ),
    "no partition": (
        "invalid_folds",
        None,
        lambda df: model(df).set_sample_splitting((np.arange(400), np.arange(400, 800))),
    ),
    "clusters split": (
        "invalid_folds",
        None,
        lambda df: model(df.assign(g=df.index // 8), cluster_cols="g").set_sample_splitting(model(df).smpls),
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals(df, case):
    code, column, call = REFUSALS[case]
    with refused(code, naming=column):
        call(df)


def test_a_refusal_gives_the_count_and_the_remedy(df):
    with pytest.raises(ValueError, match="'y' is missing or infinite in 3 rows with s=1.*at_random.*Impute"):
        model(spoil(df, "y", np.nan, where="s == 1"))
    with pytest.raises(ValueError, match="'incom', which is not a column. Did you mean 'income'"):
        model(df.assign(income=1), x_cols=["incom"])


SETTINGS = {
    "known probability of treatment, must lie strictly between": lambda df: model(df, "glm", 0, "glm"),
    "'survivors' is not a stratum": lambda df: model(df, strata=["survivors"]),
    "ml_m predicts a probability and needs a classifier": lambda df: model(df, "glm", LinearRegression(), "glm"),
    "ml_r predicts a probability and needs a classifier": lambda df: model(df, "glm", "glm", LinearRegression()),
    "the outcome is not binary": lambda df: model(df, LogisticRegression(), "glm", "glm"),
    "needs predict_proba": lambda df: model(df, "glm", LinearSVC(), "glm"),
    "Did you mean 'boosting'": lambda df: model(df, "boost", "glm", "glm"),
    "takes no sample_weight": lambda df: model(
        df.assign(w=df["a"].abs()), KNeighborsRegressor(), weights_col="w"
    ).fit(),
}


@pytest.mark.parametrize("message", SETTINGS)
def test_refused_settings(df, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SETTINGS[message](df)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"z": {"ml_m": np.full((800, 2), 0.5)}}, r"must have shape \(n_obs, n_rep\) = \(800, 1\)"),
        ({"z": {"ml_r0": np.full(800, 1.5)}}, r"lies outside \[0, 1\] in 800 rows"),
        ({"z": {"ml_g11": np.r_[np.nan, np.zeros(799)]}}, "missing or infinite in 1 row"),
        ({"z": {"ml_g1": np.zeros(800)}}, "not one of the nuisances"),
        ({"ml_m": np.full(800, 0.5)}, "must look like {'z'"),
    ],
)
def test_bad_external_predictions(df, given, message):
    with pytest.raises(ValueError, match=message):
        model(df).fit(external_predictions=given)


@pytest.mark.parametrize("name", ["coef", "summary", "shares", "confint", "bootstrap", "late", "under", "plot_effects"])
def test_results_before_fit(df, name):
    with pytest.raises(NotFittedError, match=r"Apply fit\(\)"):
        getattr(model(df), name)()
