"""The floors follow the data, unless the user sets a threshold."""

import numpy as np
import pandas as pd
import pytest
from doubleml.utils import PSProcessorConfig
from messages import warned
from remedies import assert_near
from scipy.special import expit
from simulation import assert_same, external, fit, model

from doubleml_pce.learners import GAMClassifier

N = 20_000


def trial(z, s, **covariates):
    noise = np.random.default_rng(1).normal(size=N)
    return pd.DataFrame({"z": 1 * z, "s": 1 * s, "y": s + noise, **covariates})


@pytest.mark.parametrize("flipped", [False, True])
def test_a_rare_s_gives_the_difference_of_two_cells_means(flipped):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=N)
    frame = trial(z, (rng.random(N) < np.where(z != flipped, 0.008, 0.002)) != flipped)
    pce = fit(frame, "glm", "randomized", "glm", n_folds=1, strata="compliers")
    treated, control = cells(frame)
    assert pce.coef[0] == pytest.approx(treated.mean() - control.mean())
    assert pce.se[0] == pytest.approx(np.hypot(treated.sem(), control.sem()), rel=0.05)


def cells(frame):
    return [frame["y"][(frame["z"] == arm) & (frame["s"] == arm)] for arm in (1, 0)]


def test_a_rarely_treated_group_keeps_its_rate_unless_the_user_sets_a_threshold():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=N)
    z = rng.random(N) < np.where(group, 0.003, 0.5)
    frame = trial(z, z, group=group)
    pce = fit(frame, n_folds=1)
    assert pce.predictions["ml_m"].min() == pytest.approx(z[group == 1].mean(), rel=0.01)
    assert pce.gate("group").se[1] == pytest.approx(frame["y"][z & (group == 1)].sem(), rel=0.05)
    with warned("clipped"):
        fixed = fit(frame, n_folds=1, ps_processor_config=PSProcessorConfig(clipping_threshold=0.01))
    assert fixed.predictions["ml_m"].min() == 0.01


def test_a_flexible_learner_lets_a_large_group_be_rare():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=5000)
    z = rng.random(5000) < np.where(group, 0.004, 0.5)
    [[_, found]] = GAMClassifier().fit(group[:, None], z).predict_proba([[1]])
    assert found == pytest.approx(z[group == 1].mean(), rel=0.5)


def test_a_rarely_seen_outcome_has_the_error_of_those_who_are_seen():
    z = np.arange(N) % 2
    frame = trial(z, z)
    frame["y"] = frame["y"].where(np.random.default_rng(0).random(N) < 0.005)
    pce = fit(frame, "glm", 0.5, "glm", attrition="at_random", n_folds=1)
    assert_near(pce, 1)
    assert pce.se[0] == pytest.approx(np.hypot(*(cell.sem() for cell in cells(frame))), rel=0.05)


def test_a_stray_prediction_of_zero_does_not_lower_the_floor(df):
    predictions = external(fit(df), "ml_m")
    predictions["z"]["ml_m"][df["z"].argmax()] = 1e-9
    with warned("dominant_row"):
        pce = model(df).fit(external_predictions=predictions, audit=False)
    assert pce.predictions["ml_m"].min() == 0.01


def test_an_ordinary_study_is_as_under_the_fixed_threshold(df):
    frame = df.assign(z=np.random.default_rng(0).binomial(1, expit(df["a"])))
    frame["s"] = 1 * (np.random.default_rng(1).random(len(df)) < 0.3 + 0.4 * frame["z"])
    assert_same(fit(frame), fit(frame, ps_processor_config=PSProcessorConfig()))
