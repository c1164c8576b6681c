"""Balanced weights."""

import pickle

import numpy as np
import pytest
from messages import refused
from simulation import assert_same, draw, fit, model

from doubleml_pce import DoubleMLPCE, PCEWarning, RefusalError
from doubleml_pce.datasets import load_card


def test_card():
    pce = DoubleMLPCE(load_card(), "glm", "glm", "glm", n_folds=1, balance_ipw=True).fit()
    np.testing.assert_allclose(pce.coef, [0.099084, 0.008709, 0.017300], atol=1e-6)
    np.testing.assert_allclose(pce.se, [0.049440, 0.027770, 0.026835], atol=1e-6)
    np.testing.assert_allclose(pce.sandwich().se, [0.052795, 0.025970, 0.027009], atol=1e-6)
    assert "balanced" in str(pce)


@pytest.mark.parametrize("ml_m", ["glm", 0.5])
def test_each_arm_has_the_samples_means_also_of_text_and_gaps(df, ml_m):
    rng = np.random.default_rng(0)
    frame = df.assign(w=rng.uniform(0.5, 2, len(df)), town=rng.choice(list("pqr"), len(df)))
    frame["b"] = frame["b"].mask(rng.random(len(df)) < 0.1)
    pce = fit(frame, "glm", ml_m, "glm", balance_ipw=True, weights_col="w", n_rep=2)
    functions = np.array([np.ones(len(df)), frame["a"], frame["town"] == "p", frame["b"].isna(), frame["b"].fillna(0)])
    for residuals in pce._fitted.fit.repetitions():
        for weights in residuals.ipw:
            np.testing.assert_allclose(functions @ (weights * frame["w"]), functions @ frame["w"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:(Poor overlap|Unseen levels)")
def test_an_arm_that_lacks_a_level_gets_a_penalty_and_merging_it_helps(df):
    frame = df.assign(town=np.where((df["z"] == 1) & (df.index < 60), "p", np.where(df.index % 2, "q", "r")))
    with pytest.warns(PCEWarning, match="Inexact balance.*z=0.*town = p"):
        pce = fit(frame, "glm", 0.5, "glm", balance_ipw=True)
    assert pce._fitted.fit.residuals(0).ipw[0].mean() == pytest.approx(1)
    fit(frame.replace({"town": {"p": "q"}}), "glm", 0.5, "glm", balance_ipw=True)


def test_a_stored_model_gives_the_same(df):
    pce = fit(df, balance_ipw=True)
    assert_same(pickle.loads(pickle.dumps(pce)).effects(), pce)


@pytest.mark.parametrize("n_folds", [1, 2])
def test_the_refit_bootstrap_balances_each_draw(n_folds):
    # With a known propensity that is far off, draws that were not balanced again would spread otherwise.
    options = {"n_folds": n_folds, "strata": ["compliers"], "accept": "sample_ratio_mismatch"}
    pce = fit(draw(600, 3), "glm", 0.3, "glm", balance_ipw=True, **options)
    errors = pce.compare_estimators(n_rep_boot=60).xs("compliers", level="stratum")["std err"]
    assert errors["tp-ps"] == pytest.approx(errors["tp-ps-stabilized"], rel=0.3)
    assert errors["triply-robust"] == pytest.approx(pce.se[0], rel=0.4)


def test_refusals(df):
    with refused("conflicting_settings"):
        model(df, balance_ipw=True, normalize_ipw=True)
    wide = draw(1200, 0).assign(town=[f"t{k // 2}" for k in range(1200)])
    with pytest.raises(RefusalError, match="balance_ipw.*500"):
        model(wide, balance_ipw=True)
