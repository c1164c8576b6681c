"""Bad input is refused, before any learner is fitted, by a message that names the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest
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


def commas(column):
    return column.round(2).astype(str).str.replace(".", ",")


CASES = {
    "'y' is missing or infinite in 3 rows with s=1.*Impute": lambda df: model(spoil(df, "y", np.nan, where="s == 1")),
    "'y' is missing or infinite in 3 rows with z=0, s=0.*strata=": lambda df: model(
        spoil(df, "y", np.inf, where="s == 0 and z == 0")
    ),
    r"if it means death, recode it": lambda df: model(df.assign(y=df["y"].where(df["s"] == 0))),
    r"'z' is missing in 3 rows.*dropna": lambda df: model(spoil(df, "z", np.nan)),
    r"'s' is missing in 1 row\.": lambda df: model(spoil(df, "s", pd.NA, 1)),
    r"'s' must be binary, but has 3 values: 0, 1, 2.*\(df\['s'\] > 0\)": lambda df: model(spoil(df, "s", 2)),
    "'z' is 1 in all 800 rows.*both arms": lambda df: model(df.assign(z=1)),
    "'z' is 0 in all .* rows that count": lambda df: model(df.assign(w=1 - df["z"]), weights_col="w"),
    "'s' never varies.*DoubleMLIRM": lambda df: model(df.assign(s=0)),
    "'s' is both s_col and in x_cols. Remove it": lambda df: model(df, x_cols=["a", "s"]),
    "'y' is both y_col and in x_cols": lambda df: model(df, x_cols=["y"]),
    "'incom', which is not a column. Did you mean 'income'": lambda df: model(df.assign(income=1), x_cols=["incom"]),
    r"duplicate column names: \['a'\]": lambda df: model(df.rename(columns={"b": "a"})),
    "'a' should hold numbers, but is text in 800 rows.*decimal marks": lambda df: model(df.assign(a=commas(df["a"]))),
    r"'b' should hold numbers, but is text in 3 rows, such as '\.'": lambda df: model(spoil(df, "b", ".")),
    r"'k' should hold numbers, but is text in 3 rows": lambda df: model(spoil(df.assign(k=df.index % 4), "k", ".")),
    "'y' should hold numbers": lambda df: model(df.assign(y=commas(df["y"]))),
    "'y' should hold numbers, but is text in 3 rows": lambda df: model(spoil(df, "y", "n/a", where="s == 1")),
    "'a' is infinite in 3 rows": lambda df: model(spoil(df, "a", np.inf)),
    "'c' has type complex.*leave it out": lambda df: model(df.assign(c=1j)),
    "'y' should hold numbers, but is a date in 800 rows": lambda df: model(df.assign(y=pd.Timestamp("2020-01-01"))),
    "'y' is missing in all 800 rows.*merge": lambda df: model(df.assign(y=np.nan)),
    "'s' is missing in 800 rows, which is all.*merge": lambda df: model(df.assign(s=np.nan)),
    r"'w' reach 1e\+200 in 3 rows": lambda df: model(spoil(df.assign(w=1.0), "w", 1e200), weights_col="w"),
    "'p' must lie.*percentages": lambda df: model(df.assign(p=50), propensity_col="p"),
    "'w' are negative or infinite in 3 rows": lambda df: model(spoil(df.assign(w=1), "w", -1), weights_col="w"),
    "'p' must lie strictly between 0 and 1, but is 1 in 3 rows": lambda df: model(
        spoil(df.assign(p=0.5), "p", 1), propensity_col="p"
    ),
    "known probability of treatment, must lie strictly between": lambda df: model(df, "glm", 0, "glm"),
    "n_folds=801 is more than the 800 rows": lambda df: model(df, n_folds=801),
    "n_folds=5 is more than the 4 clusters in 'g'": lambda df: model(
        df.assign(g=df.index % 4), cluster_cols="g", n_folds=5
    ),
    "has 0 rows": lambda df: model(df[:0]),
    "For arrays, use DoubleMLPCEData.from_arrays": lambda df: model(df.to_numpy()),
    r"Use DoubleMLPCEData\(df": DoubleMLPCE,
    "d_cols must name one column": lambda df: DoubleMLPCEData(df, "y", ["z", "a"], "s"),
    "'survivors' is not a stratum": lambda df: model(df, strata=["survivors"]),
    "ml_m predicts a probability and needs a classifier": lambda df: model(df, "glm", LinearRegression(), "glm"),
    "ml_r predicts a probability and needs a classifier": lambda df: model(df, "glm", "glm", LinearRegression()),
    "the outcome is not binary": lambda df: model(df, LogisticRegression(), "glm", "glm"),
    "needs predict_proba": lambda df: model(df, "glm", LinearSVC(), "glm"),
    "Did you mean 'boosting'": lambda df: model(df, "boost", "glm", "glm"),
    "takes no sample_weight": lambda df: model(
        df.assign(w=df["a"].abs()), KNeighborsRegressor(), weights_col="w"
    ).fit(),
    "must partition the sample": lambda df: model(df).set_sample_splitting((np.arange(400), np.arange(400, 800))),
    "'g' clusters in both its training and its test set": lambda df: model(
        df.assign(g=df.index // 8), cluster_cols="g"
    ).set_sample_splitting(model(df).smpls),
}


@pytest.mark.parametrize("message", CASES)
def test_refusals(df, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message](df)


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
