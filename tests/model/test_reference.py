"""Card's data against the R package pace 0.1.0 of Jiang, Yang and Ding, and the nuisances against DoubleMLIIVM."""

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIIVM
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: The estimates and 1,000-draw bootstrap errors of pace, for compliers, never-takers and always-takers.
PACE = {
    "tp-ps": ([-0.87048829], [0.485]),
    "tp-ps-stabilized": ([0.1541133, 0.00898227, 0.01704112], [0.074, 0.026, 0.028]),
    "tp-om": ([0.08850237, 0.02424603, 0.01445533], [0.063, 0.025, 0.027]),
    "ps-om": ([0.12212721, 0.02206008, 0.01137745], [0.048, 0.025, 0.028]),
    "triply-robust": ([0.1068086, 0.0197441, 0.0128709], [0.061, 0.026, 0.027]),
}


def test_effects_shares_and_standard_errors(card):
    np.testing.assert_allclose(card.coef, PACE["triply-robust"][0], atol=1e-6)
    np.testing.assert_allclose(card.shares.coef, [0.11495038, 0.47406929, 0.41098034], atol=1e-6)
    np.testing.assert_allclose(card.se, [0.05427741, 0.02598538, 0.02615666], atol=1e-6)


def test_all_estimators_and_their_bootstrap_errors(card):
    table = card.compare_estimators(n_rep_boot=1000)
    assert table.attrs["failed_draws"] == 0
    for name, (coef, error) in PACE.items():
        np.testing.assert_allclose(table.loc[name, "coef"][: len(coef)], coef, atol=1e-6)
        np.testing.assert_allclose(table.loc[name, "std err"][: len(coef)], error, rtol=0.15)


def test_the_unstabilized_weighting_estimator_follows_the_papers_formula(card):
    assert card.compare_estimators().loc["tp-ps", "coef"].tolist()[1:] == pytest.approx([-0.148, 0.327], abs=5e-4)


def test_an_iv_models_data_give_its_nuisances_and_nearly_its_late(df):
    data = DoubleMLData(df, "y", "s", ["a", "b"], z_cols="z")
    learners = LinearRegression(), LogisticRegression(), LogisticRegression()
    pce = DoubleMLPCE(data, *learners, n_rep=2, random_state=0).fit()
    iivm = DoubleMLIIVM(data, *learners, draw_sample_splitting=False).set_sample_splitting(pce.smpls).fit()
    for key in ("ml_m", "ml_r0", "ml_r1"):
        np.testing.assert_allclose(pce.predictions[key], iivm.predictions[key], atol=1e-10)
    assert list(pce.params["ml_m"]) == ["z"]
    # Given the outcome means that the seven nuisances imply, DoubleML's LATE is the same number.
    at = {key: values[:, :, 0] for key, values in pce.predictions.items()}
    implied = {f"ml_g{z}": at[f"ml_r{z}"] * at[f"ml_g{z}1"] + (1 - at[f"ml_r{z}"]) * at[f"ml_g{z}0"] for z in (0, 1)}
    iivm.fit(external_predictions={"s": implied})
    pd.testing.assert_series_equal(pce.late().summary.loc["late"], iivm.summary.loc["s"], check_names=False, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Small stratum")
def test_the_bounds_of_yang_and_smalls_trial():
    # The counts of Yang and Small (2016). The bounds are in Ding's "A First Course in Causal Inference".
    counts = {(1, 1, 1): 54, (1, 1, 0): 268, (1, 0, np.nan): 109, (0, 1, 1): 59, (0, 1, 0): 218, (0, 0, np.nan): 152}
    frame = pd.DataFrame(np.repeat(list(counts), list(counts.values()), axis=0), columns=["z", "s", "y"])
    bounds = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s"), n_folds=1).fit().bounds()
    np.testing.assert_allclose(bounds.summary[["lower", "upper"]], [[-0.176016, -0.018955]], atol=1e-6)
