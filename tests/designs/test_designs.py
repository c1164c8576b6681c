"""One-sided data, truncation, randomization, decreasing monotonicity, and the bundled data."""

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLSSMData
from messages import refused
from simulation import assert_same, draw, fit, model, one_sided, truncated

from doubleml_pce import DoubleMLPCE, Monotonicity, PCEScore
from doubleml_pce.datasets import load_401k, load_card, load_nsw, make_pce_JYD2022, true_effects_JYD2022

DECREASING = PCEScore(Monotonicity("decreasing"))


def test_one_sided_noncompliance_either_way(df):
    df = one_sided(df)
    pce = fit(df, n_folds=1)
    assert pce.strata == list(pce.shares.index) == ["compliers", "never_takers"]
    assert not pce.predictions["ml_r0"].any()
    assert "ml_g01" not in pce.predictions
    assert "One-sided noncompliance: no row has z=0, s=1" in str(pce)
    mirror = fit(df.assign(z=1 - df["z"], s=1 - df["s"], y=-df["y"]), n_folds=1)
    assert mirror.strata == ["compliers", "always_takers"]
    assert (mirror.predictions["ml_r1"] == 1).all()
    assert_same(mirror, pce)


def test_without_covariates_the_effects_are_differences_of_cell_means(df):
    cells = df.groupby(["z", "s"])["y"].mean()
    expected = [cells[1, 1] - cells[0, 0], cells[1, 0] - cells[0, 0], cells[1, 1] - cells[0, 1]]
    np.testing.assert_allclose(fit(df, x_cols=[], n_folds=1).coef, expected)


def test_truncation_gives_the_survivors_effect_and_all_shares(df):
    whole, pce = fit(df), fit(truncated(df))
    assert pce.strata == ["always_takers"]
    assert list(pce.predictions) == ["ml_g01", "ml_g11", "ml_m", "ml_r0", "ml_r1"]
    np.testing.assert_allclose(pce.summary, whole.summary.loc[["always_takers"]])
    assert_same(pce.shares, whole.shares)
    assert "Truncation by death: y is missing where s=0" in str(pce)
    with refused("not_identified"):
        model(truncated(df), strata=["compliers"])


def test_selection_data_always_mean_truncation(df):
    data = DoubleMLSSMData(df.assign(y=df["y"] * df["s"]), "y", "z", ["a", "b"], s_col="s")
    assert_same(DoubleMLPCE(data, "glm", "glm", "glm", n_folds=2, random_state=0).fit(), fit(truncated(df)))


def test_known_and_randomized_assignment(df):
    fraction = df["z"].mean()
    randomized, constant = fit(df, "glm", "randomized", "glm"), fit(df, "glm", fraction, "glm")
    by_row = fit(df.assign(p=fraction), propensity_col="p")
    assert_same(randomized, constant)
    assert_same(randomized, by_row)
    assert "Assignment: randomized" in str(randomized)
    assert "Assignment: known probability, by row" in str(by_row)
    unclipped = fit(df, "glm", 0.001, "glm", strata="always_takers", accept="sample_ratio_mismatch")
    assert unclipped.predictions["ml_m"].max() == 0.001


def test_decreasing_monotonicity_is_the_mirror_image(df):
    flipped = df.assign(s=1 - df["s"])
    pce = fit(flipped, score=DECREASING, n_folds=1)
    assert pce.strata == ["never_takers", "always_takers", "defiers"]
    np.testing.assert_allclose(pce.summary[::-1], fit(df, n_folds=1).summary)
    assert "defiers: s=0 if z=1, and s=1 if z=0" in str(pce)
    with refused("negative_share"):
        fit(flipped)
    with refused("one_sided"):
        model(one_sided(df), score=DECREASING)


def test_only_the_nuisances_of_the_chosen_strata_are_fitted(df):
    pce = fit(df, strata=["never_takers", "compliers"])
    assert "ml_g01" not in pce.predictions
    pd.testing.assert_frame_equal(pce.summary, fit(df).summary.loc[["never_takers", "compliers"]])


def test_few_clusters_are_no_cause_for_a_warning():
    model(draw(400, 0, clusters={"g": 8}), cluster_cols="g")


@pytest.mark.parametrize(
    ("load", "shape", "strata"),
    [
        (load_card, (3010, 20), ["compliers", "never_takers", "always_takers"]),
        (load_401k, (9275, 8), ["compliers", "never_takers"]),
        (load_nsw, (445, 11), ["always_takers"]),
    ],
)
def test_real_data(load, shape, strata):
    assert load(return_type="DataFrame").shape == shape
    assert DoubleMLPCE(load()).strata == strata


@pytest.mark.parametrize("om", [True, False])
@pytest.mark.parametrize("ps", [True, False])
def test_the_papers_design_has_its_stated_effects(ps, om):
    df = make_pce_JYD2022(200_000, tp=False, ps=ps, om=om, random_state=0, return_type="DataFrame")
    squares = (df.filter(regex="X[1-4]") ** 2).add_suffix("^2")
    pce = fit(df.join(squares), n_folds=1)
    assert (np.abs(pce.coef - true_effects_JYD2022(ps=ps, om=om)) < 3.3 * pce.se).all()
