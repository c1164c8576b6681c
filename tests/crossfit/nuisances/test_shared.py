"""The cells that "auto" learns borrow from each other as far as they are alike."""

import numpy as np
import pandas as pd
import pytest
from simulation import assert_same, draw, external, fit, model

from doubleml_pce.crossfit.undersmoothing import step
from doubleml_pce.learners import AutoRegressor

KEYS = ["ml_g00", "ml_g01", "ml_g10", "ml_g11"]


def errors(mean, noise=lambda z, s: 1.0, n=1500):
    """Return each cell's error of prediction: pooled, and with each cell by itself."""
    rng = np.random.default_rng(0)
    x, (z, s) = rng.normal(size=(n, 8)), rng.integers(2, size=(2, n))
    s |= z * rng.integers(2, size=n)
    frame = pd.DataFrame(x).add_prefix("x").assign(z=z, s=s, y=mean(x, z, s) + noise(z, s) * rng.normal(size=n))
    pooled, separate = (model(frame, "auto", 0.5, "glm") for _ in range(2))
    for key in KEYS:
        separate.set_ml_nuisance_params(key, "z", {"num_leaves": 6})
    return np.array(
        [
            [np.sqrt(np.mean((pce.predictions[key].ravel() - mean(x, int(key[4]), int(key[5]))) ** 2)) for key in KEYS]
            for pce in (pooled.fit(audit=False), separate.fit(audit=False))
        ]
    )


def test_cells_that_are_alike_gain():
    pooled, separate = errors(lambda x, z, s: 0.3 * x.sum(axis=1) + np.sin(2 * x[:, 0]) + z + s)
    assert (pooled < 0.75 * separate).all()


@pytest.mark.parametrize(
    ("mean", "noise"),
    [
        (lambda x, z, s: (2 * z - 1) * 1.5 * np.sin(2 * x[:, 0]) + (2 * s - 1) * x[:, 1], lambda z, s: 1.0),
        (lambda x, z, s: np.where(s, 30 * x[:, 0], x[:, 1]), lambda z, s: np.where(s, 30, 1)),
    ],
    ids=["opposite shapes", "other scales"],
)
def test_cells_that_differ_do_not_suffer(mean, noise):
    pooled, separate = errors(mean, noise)
    assert np.exp(np.mean(np.log(pooled / separate))) < 1.15


@pytest.mark.parametrize("binary", [False, True])
def test_each_stored_model_predicts_its_cell_from_the_covariates_alone(binary):
    frame = draw(800, 0, binary=binary).assign(c=["u", "v"] * 400)
    pce = model(frame, "auto", "auto", "auto").fit(store_models=True)
    assert list(pce.models) == list(pce.predictions) == [*KEYS, "ml_m", "ml_r0", "ml_r1"]
    for key, by_treatment in pce.models.items():
        learner, test = by_treatment["z"][0][1], pce.smpls[0][1][1]
        x = frame.iloc[test][["a", "b", "c"]]
        found = learner.predict(x) if isinstance(learner, AutoRegressor) else learner.predict_proba(x)[:, 1]
        np.testing.assert_allclose(found, pce.predictions[key][test, 0, 0])


def test_strata_parameters_and_external_predictions_touch_only_their_own_keys(df, monkeypatch):
    whole = fit(df, *["auto"] * 3)
    np.testing.assert_array_equal(fit(df, *["auto"] * 3, strata="compliers").coef, whole.coef[:1])
    assert_same(whole.transformed(lambda y: y), whole)
    # Undersmoothing corrects all cells together, so it passes a change in one on to the others.
    monkeypatch.setattr(step, "_LEAST_ROWS", len(df) + 1)
    whole = fit(df, *["auto"] * 3)
    pce = model(df, *["auto"] * 3).set_ml_nuisance_params("ml_g00", "z", {"num_leaves": 3})
    pce.fit(external_predictions=external(fit(df), "ml_r0"), store_models=True)
    assert [pce.models[key]["z"][0][0].num_leaves for key in KEYS] == [3, 6, 6, 6]
    changed = [key for key in whole.predictions if (whole.predictions[key] != pce.predictions[key]).any()]
    assert changed == ["ml_g00", "ml_r0"]


def test_no_row_lends_to_its_own_prediction(df):
    pce = fit(df, *["auto"] * 3)
    test = pce.smpls[0][0][1]
    spoilt = fit(df.assign(y=df["y"].mask(df.index.isin(test), -df["y"])), *["auto"] * 3)
    for key in KEYS:
        np.testing.assert_array_equal(spoilt.predictions[key][test], pce.predictions[key][test])
