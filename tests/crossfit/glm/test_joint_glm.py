"""With many columns, the "glm" models of all folds are fitted together. They must equal those fitted one by one."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from simulation import assert_same, draw, fit, model

from doubleml_pce.crossfit.glm import local as local_glm
from doubleml_pce.learners import GLMClassifier, GLMRegressor, estimators

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
ROWS = 9000


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(local_glm, "_LEAST_PRODUCTS", 0)
    monkeypatch.setattr(local_glm, "_PART_ROWS", 8500)


@pytest.fixture
def single_fits(monkeypatch):
    """A list that gets an entry for each model that is fitted by itself."""
    found = []
    train_glm = estimators.train_glm

    def recording(problem):
        found.append(len(problem.y))
        return train_glm(problem)

    monkeypatch.setattr(estimators, "train_glm", recording)
    return found


class SingleRegressor(GLMRegressor):
    """A subclass is always fitted by itself."""


class SingleClassifier(GLMClassifier):
    """A subclass is always fitted by itself."""


SINGLE = SingleRegressor(), SingleClassifier(), SingleClassifier()


def wide(**design):
    rng = np.random.default_rng(1)
    noise = pd.DataFrame(rng.normal(size=(ROWS, 30))).add_prefix("noise")
    return draw(ROWS, 0, **design).join(noise)


def awkward():
    """Add a factor, missing values, weights with zeros, and columns that are constant, collinear or far from 0."""
    frame = wide(clusters={"g": 300})
    rng = np.random.default_rng(2)
    return frame.assign(
        y=1e6 + frame["y"],
        town=rng.choice(["east", "north", "south"], ROWS),
        income=frame["noise0"].mask(rng.random(ROWS) < 0.2) ** 2,
        empty=np.nan,
        one=1,
        copy=frame["a"],
        total=frame["a"] + frame["b"],
        nearly=frame["b"] + 1e-4 * rng.normal(size=ROWS),
        seconds=1.7e9 + rng.normal(size=ROWS),
        w=rng.poisson(3, ROWS),
    )


def assert_same_predictions(found, expected):
    for key, values in expected.predictions.items():
        np.testing.assert_allclose(found.predictions[key], values, rtol=1e-14, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("binary", [False, True])
def test_the_predictions_are_those_of_statsmodels(binary, single_fits):
    frame = wide(binary=binary)
    pce = fit(frame, n_folds=3)
    design = sm.add_constant(frame.drop(columns=["y", "z", "s"])).to_numpy()
    treated = frame["z"].to_numpy() == 1
    took = frame["s"].to_numpy() == 1
    training, test = pce.smpls[0][1]
    outcome_family = sm.families.Binomial() if binary else sm.families.Gaussian()
    for key, rows, target, family in [
        ("ml_r1", treated, "s", sm.families.Binomial()),
        ("ml_g01", ~treated & took, "y", outcome_family),
    ]:
        used = training[rows[training]]
        expected = sm.GLM(frame[target].to_numpy()[used], design[used], family).fit(tol=1e-13).predict(design[test])
        np.testing.assert_allclose(pce.predictions[key][test, 0, 0], expected, rtol=0, atol=1e-10)
    assert not single_fits


def test_an_awkward_table_gives_what_single_fits_give(single_fits):
    frame = awkward()
    options = {"weights_col": "w", "cluster_cols": "g", "n_rep": 2}
    joint = fit(frame, **options)
    assert not single_fits
    assert_same_predictions(joint, fit(frame, *SINGLE, **options))


def test_stored_models_treat_new_missing_values_and_levels_as_single_fits_do():
    # Beside a nearly collinear column, the prediction for an unseen level depends on rounding.
    frame = awkward().drop(columns="nearly")
    joint = model(frame).fit(audit=False, store_models=True)
    single = model(frame, *SINGLE).fit(audit=False, store_models=True)
    new = frame[joint._dml_data.x_cols].head(6)
    new.loc[0, "noise3"] = np.nan
    new.loc[1, "town"] = "unseen"
    stored = pickle.loads(pickle.dumps(joint))
    for key, method in [("ml_g11", "predict"), ("ml_r0", "predict_proba")]:
        found, expected = (getattr(pce.models[key]["z"][0][1], method)(new) for pce in (stored, single))
        np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-9)


def test_fits_that_are_not_unique_are_left_to_single_fits(single_fits):
    frame = wide()
    # This separates S among the treated. It is also constant in one cell of the outcome.
    frame["sure"] = (frame["noise0"] > 1.5) & ((frame["s"] == 1) | (frame["z"] == 0))
    joint = fit(frame)
    assert len(single_fits) == 4
    assert_same_predictions(joint, fit(frame, *SINGLE))


def test_strong_signals_and_the_other_designs(single_fits):
    frame = wide()
    rng = np.random.default_rng(3)
    frame["z"] = (4 * frame["a"] + rng.logistic(size=ROWS) > 0) * rng.integers(1, 3, ROWS)
    frame["y"] = frame["y"].mask(rng.random(ROWS) < 0.2)
    options = {"arms": [0, 1, 2], "attrition": "at_random"}
    joint = fit(frame, ml_c="glm", **options)
    assert not single_fits
    assert_same_predictions(joint, fit(frame, *SINGLE, ml_c=SingleClassifier(), **options))


def test_a_wide_dask_table_gives_what_single_fits_give():
    frame = awkward().drop(columns="g")
    with dask.config.set({"doubleml_pce.collect_bytes": "1 kB", "scheduler": "sync"}):
        there = fit(dd.from_pandas(frame, npartitions=2), weights_col="w")
    assert_same(there, fit(frame, *SINGLE, weights_col="w"))
