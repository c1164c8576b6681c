"""Tables as people have them: the result is that of the clean table, or a warning names the cell."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from messages import refused
from simulation import assert_same, draw, fit, model, one_sided, truncated
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBRegressor

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEWarning

BUILT_IN = ["glm", "gam", "boosting", "auto"]


def words(no, yes):
    return lambda column: column.map({0: no, 1: yes})


CODINGS = {
    **{dtype: lambda column, dtype=dtype: column.astype(dtype) for dtype in ("bool", "float32", "Int64", "boolean")},
    "arrow integers": lambda column: column.astype("int8[pyarrow]"),
    "arrow booleans": lambda column: column.astype("bool[pyarrow]"),
    "arrow text": lambda column: words("no", "yes")(column).astype(pd.ArrowDtype(pa.string())),
    "categories": lambda column: column.astype(pd.CategoricalDtype([1, 0, 7])),
    "text categories": lambda column: words("No", "Yes")(column).astype("category"),
    "true and false": words("False", "TRUE"),
    "digits": words("0", " 1"),
    "stray spaces": lambda column: words("no", "yes")(column).where(
        column.index % 2 == 0, words(" NO ", "Yes ")(column)
    ),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_codings_of_z_and_s(df, coding):
    assert_same(fit(df.assign(z=CODINGS[coding](df["z"]), s=CODINGS[coding](df["s"]))), fit(df))


@pytest.fixture
def mixed(df):
    rng = np.random.default_rng(1)
    return df.assign(c=rng.choice(["north", "south", "west"], 800), k=rng.integers(5, size=800)).assign(
        a=df["a"].astype("float32").astype(float).mask(rng.random(800) < 0.05)
    )


FRAMES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"c": pl.Categorical}),
    "arrow table": pa.Table.from_pandas,
    "float32": lambda frame: frame.astype({"a": "float32"}),
    "categories": lambda frame: frame.astype({"c": pd.CategoricalDtype(["west", "unused", "south", "north"])}),
    "shuffled index": lambda frame: frame.set_axis(np.random.default_rng(0).permutation(800)),
    "repeated index": lambda frame: frame.set_axis(np.arange(800) // 2),
    "text index": lambda frame: frame.set_axis([f"row {i}" for i in range(800)]),
    "two-level index": lambda frame: frame.set_axis(pd.MultiIndex.from_product([range(400), ["u", "v"]])),
    "constant and copied columns": lambda frame: frame.assign(one=1, word="x", b2=frame["b"], c2=frame["c"]),
    "odd names": lambda frame: frame.rename(columns={"a": 'a [in "€"]', "b": "b: {x, y}", "c": 3}),
}


@pytest.mark.parametrize(
    ("form", "learner"),
    [
        *((form, "glm") for form in FRAMES),
        *((form, "auto") for form in ("categories", "constant and copied columns", "odd names")),
    ],
)
def test_forms_of_a_table(mixed, form, learner):
    assert_same(fit(FRAMES[form](mixed), *[learner] * 3), fit(mixed, *[learner] * 3), rtol=1e-6)


def test_integer_column_names_and_arrays(df):
    by_number = DoubleMLPCEData(df[["y", "z", "s", "a", "b"]].set_axis(range(5), axis=1), 0, 1, 2)
    by_array = DoubleMLPCEData.from_arrays(df[["a", "b"]].to_numpy(), df["y"].to_numpy(), df["z"], list(df["s"]))
    for data in (by_number, by_array):
        pce = DoubleMLPCE(data, LinearRegression(), "glm", "glm", n_folds=2, random_state=0).fit()
        assert_same(pce, fit(df))
        assert len(pce.profile()) == 6


def test_a_polars_basis_keeps_its_names(df):
    basis, pce = df[["a"]].assign(one=1.0), fit(df.set_axis(df.index[::-1]))
    found = pce.cate(pl.from_pandas(basis))
    assert_same(found.predict({"a": [2], "one": [1]}), pce.cate("a").predict(pd.DataFrame({"a": [2]})))


def test_a_series_that_cannot_be_aligned_is_refused(df):
    groups = df["a"] > 0
    with refused("not_aligned"):
        fit(df).gate(groups[5:])
    with refused("not_aligned"):
        fit(df.set_axis(df.index // 2)).gate(groups)
    with refused("not_aligned"):
        DoubleMLPCEData.from_arrays(df[["a"]], df["y"], df["z"][::-1], df["s"])


def test_text_is_one_indicator_a_level(mixed):
    assert_same(fit(mixed), fit(pd.get_dummies(mixed, columns=["c"])), rtol=1e-6)


@pytest.mark.parametrize("learner", BUILT_IN)
def test_a_level_that_a_training_fold_lacks(mixed, learner):
    clean = fit(mixed, *[learner] * 3)
    mixed.loc[0, "c"] = "only here"
    assert (np.abs(fit(mixed, *[learner] * 3).coef - clean.coef) < 0.5 * clean.se).all()


def test_a_pipeline_picks_columns_by_name(mixed):
    def pipeline(last):
        return make_pipeline(
            make_column_transformer((OneHotEncoder(drop="first"), ["c"]), ("passthrough", ["b"])), last
        )

    mixed["w"] = 1 + mixed["k"]
    logistic = pipeline(LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10))
    piped = fit(mixed, pipeline(LinearRegression()), logistic, logistic, weights_col="w")
    assert_same(piped, fit(mixed, x_cols=["b", "c"], weights_col="w"), rtol=1e-5)


@pytest.mark.parametrize(
    "learner",
    [
        LGBMRegressor(n_estimators=40, min_child_samples=5, min_data_per_group=5, verbose=-1, n_jobs=1),
        XGBRegressor(n_estimators=20, max_depth=2, enable_categorical=True, n_jobs=1),
        HistGradientBoostingRegressor(max_iter=40, min_samples_leaf=5),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_native_categories_and_gaps(mixed, learner):
    mixed["y"] += 20 * (mixed["c"] == "south")
    pce = fit(mixed.rename(columns={"b": "b [cm]"}), learner, "glm", "glm")
    assert np.corrcoef(pce.predictions["ml_g11"].ravel(), mixed["c"] == "south")[0, 1] > 0.95


def test_lightgbm_gets_names_and_types(mixed):
    learner = LGBMClassifier(n_estimators=2, verbose=-1, n_jobs=1)
    booster = model(mixed, "glm", learner, "glm").fit(store_models=True, audit=False).models["ml_m"]["z"][0][0].booster_
    assert booster.feature_name() == ["a", "b", "c", "k"]
    assert booster.pandas_categorical == [["north", "south", "west"]]


def test_columns_with_a_role_stay_out_of_x(df):
    roles = {"cluster_cols": "g", "weights_col": "w", "propensity_col": "p"}
    assert DoubleMLPCEData(df.assign(g=df.index // 4, w=1, p=0.5), "y", "z", "s", **roles).x_cols == ["a", "b"]


@pytest.mark.parametrize("gap", [np.nan, pd.NA, None, -np.inf], ids=str)
def test_codings_of_a_truncated_outcome(df, gap):
    y = pd.Series([value if s else gap for value, s in zip(df["y"], df["s"], strict=True)])
    assert_same(fit(df.assign(y=y)), fit(truncated(df)))


@pytest.mark.parametrize("filler", [0, -999, 1e300])
def test_for_survivors_alone_other_outcomes_do_not_matter(df, filler):
    filled = df.assign(y=df["y"].astype(object).where(df["s"] == 1, filler))
    assert_same(fit(filled, strata=["always_takers"]), fit(truncated(df)))


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_weights_have_no_scale_and_zero_leaves_a_row_out(df, learner):
    def weighted(frame):
        return fit(frame, *[learner] * 3, weights_col="w")

    df["w"] = np.random.default_rng(0).integers(4, size=800)
    expected = weighted(df[df["w"] > 0])
    assert_same(weighted(df.assign(w=1000 * df["w"], y=df["y"].where(df["w"] > 0))), expected, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e140, 1e-140])
def test_extreme_units_change_nothing_and_raise_no_overflow(df, scale):
    expected, found = (
        fit(frame, "gam", "glm", "gam") for frame in (df, df.assign(a=scale * df["a"], y=scale * df["y"]))
    )
    np.testing.assert_allclose(
        found.summary[["coef", "std err"]] / scale, expected.summary[["coef", "std err"]], rtol=1e-6
    )


def test_cluster_labels_as_text():
    frame = draw(800, 0, clusters={"g": 40})
    assert_same(fit(frame.assign(g="school " + frame["g"].astype(str)), cluster_cols="g"), fit(frame, cluster_cols="g"))


@pytest.mark.parametrize(
    "learners", [["auto"] * 3, [LinearRegression(), *[LogisticRegression()] * 2]], ids=["auto", "sk"]
)
def test_nearly_one_sided_data(learners):
    frame = one_sided(draw(1000, 0))
    exact = fit(frame, *learners)
    frame.loc[frame.index[frame["z"] == 0][:3], "s"] = 1
    with pytest.warns(PCEWarning, match="Nearly empty cell: z=0, s=1 has only 3 rows.*always_takers is left out"):
        pce = fit(frame, *learners)
    assert pce.strata == ["compliers", "never_takers"]
    assert (np.abs(pce.coef - exact.coef) < exact.se).all()
    with pytest.raises(ValueError, match="always_takers cannot be estimated: the cell z=0, s=1 has 3 rows"):
        model(frame, strata=["always_takers"])


def test_one_cluster_holds_a_whole_cell():
    frame = draw(1000, 0, clusters={"g": 50})
    frame.loc[(frame["z"] == 0) & (frame["g"] != 0), "s"] = 0
    frame.loc[frame["g"] == 0, ["z", "s"]] = 0, 1
    with pytest.warns(PCEWarning) as caught:
        pce = fit(frame, LinearRegression(), LogisticRegression(), LogisticRegression(), cluster_cols="g")
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "ml_r0 (s where z=0) has only the value 0" in messages
    assert "ml_g01 (y where z=0, s=1) has no rows" in messages
    assert np.isfinite([pce.coef, pce.se]).all()
    # One cluster cannot show that the always-takers' share is above zero, so their interval has no ends.
    assert np.isfinite(pce.confint()).all(axis=1).tolist() == [True, True, False]


def test_a_binary_outcome_without_events_in_a_cell():
    frame = draw(1000, 0, binary=True)
    frame.loc[(frame["z"] == 0) & (frame["s"] == 1), "y"] = 0
    without_events = fit(frame, LogisticRegression(), "glm", "glm").means.summary.loc[("always_takers", 0)]
    assert without_events["coef"] == 0 < without_events["97.5 %"]
