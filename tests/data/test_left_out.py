"""A row of weight 0 is left out, whatever it holds or lacks."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, read, refusal
from simulation import assert_same, draw, fit, model
from sklearn.linear_model import LinearRegression, LogisticRegression
from study import Study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LISTED = {"weights_col": "w", "x_cols": ["a", "b"]}


def with_left_out(frame, value=np.nan):
    """Put rows of weight 0, which hold one value in every column, before and after the others."""
    extra = pd.DataFrame(value, index=range(20), columns=frame.columns).assign(w=0.0)
    return pd.concat([extra, frame, extra], ignore_index=True)


@pytest.fixture
def weighted(df):
    return df.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(df)))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300, -9, 99, ".", "refused"])
def test_any_value_in_any_column(weighted, value):
    frame = weighted.assign(p=np.where(weighted["a"] > 0, 0.6, 0.4))
    options = {"weights_col": "w", "propensity_col": "p", "x_cols": ["a", "b"]}
    spoilt = with_left_out(frame, value)
    assert_same(fit(spoilt, **options), fit(frame, **options))


ANALYSES = {
    "any": [
        lambda pce: pce.summary,
        lambda pce: pce.shares.summary,
        lambda pce: pce.profile(),
        lambda pce: pce.diagnostics().filter(like="z=", axis=0),
    ],
    "truncation": [lambda pce: pce.bounds().summary],
    "censoring": [lambda pce: pce.incidence([3], 1).summary],
    "plain": [
        lambda pce: pce.late().summary,
        lambda pce: pce.balance(),
        lambda pce: pce.quantiles([0.5]).summary,
        lambda pce: pce.mediation("m").summary,
        lambda pce: pce.compare_estimators(),
        lambda pce: pd.DataFrame(pce.sensitivity_analysis().sensitivity_params["theta"]),
    ],
}


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("design", ["plain", "truncation", "attrition", "censoring", "levels", "arms", "clusters"])
def test_every_design(design):
    frame, options = Study(design, "weights").observed()
    options |= {"ml_c": "glm", "n_folds": 1}
    right = fit(frame, **options)
    found = fit(with_left_out(frame), **options)
    for analysis in ANALYSES["any"] + ANALYSES.get(design, []):
        expected = analysis(right)
        pd.testing.assert_frame_equal(analysis(found).loc[expected.index], expected, atol=1e-7)
    assert "nan" not in str(found).split()


def test_sites_are_still_adjusted_for():
    frame = draw(1200, 0, clusters={"site": 20}).assign(w=1.0)
    options = {"weights_col": "w", "cluster_cols": "site", "x_cols": ["a", "name"]}
    frame["name"] = "site " + frame["site"].astype(str)
    spoilt = pd.concat([frame, frame.head(200).assign(w=0.0, site=np.nan, s=np.nan)], ignore_index=True)
    for training, _ in model(spoilt, **options).smpls[0]:
        assert spoilt["site"].iloc[training].nunique() == 20


def test_nesting_is_judged_on_the_rows_that_count(weighted):
    frame = weighted.assign(school=weighted.index % 60, town=weighted.index % 30)
    spoilt = pd.concat([frame, frame.head(5).assign(w=0.0, town=7)])
    assert read(spoilt, weights_col="w", cluster_cols=["school", "town"]).n_cluster_vars == 1


def test_learners_that_refuse_gaps(weighted):
    learners = LinearRegression(), LogisticRegression(tol=1e-10), LogisticRegression(tol=1e-10)
    found = fit(with_left_out(weighted), *learners, weights_col="w")
    assert_same(found, fit(weighted, *learners, weights_col="w"), rtol=1e-5)


def test_a_probability_by_row_may_be_missing_there(weighted):
    frame = with_left_out(weighted)
    known = np.where(frame["w"] > 0, 0.5, np.nan)
    assert_same(fit(frame, "glm", known, "glm", **LISTED), fit(weighted, "glm", 0.5, "glm", **LISTED))


def test_external_predictions_may_be_missing_there(weighted):
    frame = with_left_out(weighted)
    given = {"z": {"ml_m": np.where(frame["w"] > 0, 0.5, np.nan)}}
    found = model(frame, weights_col="w").fit(external_predictions=given, audit=False)
    assert_same(found, fit(weighted, "glm", 0.5, "glm", **LISTED))


def test_gaps_in_those_rows_are_no_attrition(weighted):
    found = fit(with_left_out(weighted), weights_col="w", attrition="at_random")
    assert list(found.predictions) == list(fit(weighted, weights_col="w").predictions)


def test_what_is_missing_stays_missing_in_the_data(weighted):
    frame = with_left_out(weighted)
    data = read(frame, weights_col="w")
    np.testing.assert_array_equal(np.column_stack([data.d, data.s, data.y]), frame[["z", "s", "y"]])


def test_a_refusal_counts_only_the_rows_that_count(weighted):
    frame = with_left_out(weighted.assign(z=weighted["z"].mask(weighted.index < 3)))
    assert "in 3 rows" in refusal(frame, "missing_values", "z", weights_col="w")


def test_weights_left_blank_outside_the_sample(weighted):
    frame = with_left_out(weighted, 0.5).replace({"w": {0.0: np.nan}})
    assert_same(
        fit(follow(frame, "missing_values", "w", weights_col="w"), weights_col="w"), fit(weighted, weights_col="w")
    )
