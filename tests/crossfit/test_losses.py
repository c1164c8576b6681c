"""When probabilities are called overfitted, and what is offered then."""

import numpy as np
import pytest
from remedies import assert_near, heard
from simulation import draw, external, fit, model
from sklearn.dummy import DummyClassifier
from sklearn.tree import DecisionTreeClassifier


@pytest.mark.parametrize("learner", ["auto", "glm"])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_events_or_missing_outcomes_raise_no_alarm(learner, seed):
    frame = draw(800, seed)
    rare = frame.assign(y=1 * (np.random.default_rng(seed).random(800) < 0.02))
    assert "Overfitted" not in heard(lambda: fit(rare, learner, "glm", "glm", n_folds=5))
    frame.loc[frame.groupby(["z", "s"]).head(1).index, "y"] = np.nan
    assert "Overfitted" not in heard(lambda: fit(frame, ml_c=learner, attrition="at_random", n_folds=5))


def test_a_constant_is_not_overfitted_where_a_few_clusters_decide_the_arm():
    frame = draw(2400, 0).assign(g=np.arange(2400) % 6)
    frame["z"] = frame["g"] % 2
    rows = np.arange(2400)
    folds = [(rows[frame["g"] != cluster], rows[frame["g"] == cluster]) for cluster in range(6)]

    def fit_constant():
        model(frame, "glm", DummyClassifier(), "glm", cluster_cols="g").set_sample_splitting(folds).fit(audit=False)

    assert "Overfitted" not in heard(fit_constant)


def test_a_built_in_learner_is_sent_to_auto():
    noise = np.random.default_rng(1).normal(size=(60, 1200))
    frame = draw(1200, 0).assign(**{f"x{j}": column for j, column in enumerate(noise)})
    assert "For ml_m, use 'auto'" in heard(lambda: fit(frame, "glm", "glm", "glm"))
    assert_near(fit(frame, "glm", "auto", "auto"))


def test_auto_is_not_sent_to_itself(df, monkeypatch):
    def overconfident(learner, x):
        return np.resize([[0.9, 0.1], [0.1, 0.9]], (len(x), 2))

    monkeypatch.setattr("doubleml_pce.learners.AutoClassifier.predict_proba", overconfident)
    text = heard(lambda: fit(df, "glm", "auto", "glm"))
    assert "Overfitted" in text
    assert "'auto'" not in text


def test_external_predictions_are_not_sent_to_tuning(df):
    with pytest.warns(UserWarning):
        predictions = external(fit(df, "glm", "glm", DecisionTreeClassifier()), "ml_r0")
    text = heard(lambda: model(df).fit(external_predictions=predictions, audit=False))
    assert "Regularise the model behind these external predictions" in text
