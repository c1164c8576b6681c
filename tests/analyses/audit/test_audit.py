"""The audit of the user's learners."""

import warnings

import numpy as np
import pandas as pd
import pytest
from messages import warned
from scipy.special import expit
from simulation import assert_same, draw, external, fit, model
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.neighbors import KNeighborsClassifier

from doubleml_pce import MeanDifference, PCEScore, PCEWarning
from doubleml_pce.analyses.audit import rival
from doubleml_pce.learners import AutoClassifier


def confounded(n=2000):
    """A sum of six covariates confounds, which shallow trees miss. Every effect is 1."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 6))
    index = x.sum(axis=1) / 2.5
    z = rng.binomial(1, expit(index))
    s = rng.binomial(1, expit(2 * z - 1 + index / 2))
    return pd.DataFrame(x).add_prefix("x").assign(y=3 * index + z + rng.normal(size=n), z=z, s=s)


def forests():
    size = {"n_estimators": 15, "max_depth": 4}
    return RandomForestRegressor(**size), RandomForestClassifier(**size), RandomForestClassifier(**size)


def test_a_biased_forest_is_replaced_by_its_stack_with_one_note():
    frame = confounded()
    with pytest.warns(PCEWarning, match=r"Unreliable learner.*compliers from 1\.\d+ .* to .*learner of ml_"):
        pce = model(frame, *forests()).fit()
    assert len(pce.notes) == 1
    assert "the results are those of their stacks" in str(pce)
    assert (np.abs(pce.coef - 1) < 3 * pce.se).all()
    table = pce.learner_audit
    assert table["flagged"].all()
    np.testing.assert_array_equal(
        table[["stacked coef", "stacked std err"]].round(12), np.c_[pce.coef, pce.se].round(12)
    )

    own = fit(frame, *forests())
    assert own.coef[0] - 1 > 3 * own.se[0]
    np.testing.assert_array_equal(table[["coef", "std err"]], np.c_[own.coef, own.se])


@pytest.mark.filterwarnings("ignore:Unreliable learner")
def test_a_replaced_fit_is_the_one_that_a_list_gives_also_in_later_analyses():
    frame = confounded(1000)
    shallow = model(frame, *forests()).set_ml_nuisance_params("ml_g00", "z", {"max_depth": 2}).fit()
    listed = model(frame, *([forest, "auto"] for forest in forests()))
    listed.set_ml_nuisance_params("ml_g00", "z", {"RandomForestRegressor__max_depth": 2}).fit()
    assert listed.learner_audit is None
    np.testing.assert_allclose(shallow.coef, listed.coef, atol=0.1 * listed.se.min())
    np.testing.assert_allclose(shallow.learner_weights, listed.learner_weights, atol=0.01)
    np.testing.assert_allclose(shallow.transformed(np.abs).coef, listed.transformed(np.abs).coef, atol=0.02)


@pytest.mark.filterwarnings("ignore:Unreliable learner")
def test_a_replaced_fit_keeps_the_users_models_and_carries_the_stacks_to_another_table():
    frame = confounded()
    pce = model(frame, *forests()).fit(store_models=True)
    assert isinstance(pce.models["ml_g11"]["z"][0][0], RandomForestRegressor)
    others = pce.target(frame.filter(like="x").head(500) + 0.1, ml_t="glm")
    assert (np.abs(others.coef - 1) < 3 * others.se).all()


def test_a_noisy_learner_is_replaced_and_named(df):
    with warned("audit"):
        pce = model(df, "glm", KNeighborsClassifier(4), "glm").fit()
    assert (pce.se < 2 / 3 * pce.learner_audit["std err"]).all()


@pytest.mark.slow
def test_right_learners_pass_in_silence():
    for seed in range(5):
        pce = model(draw(1500, seed, clusters={"g": 100}), n_folds=5, cluster_cols="g", random_state=seed).fit()
        assert not pce.learner_audit["flagged"].any()
    assert "Audit: stacking with 'auto' changes no effect" in str(pce)


def test_what_is_not_audited(df, monkeypatch):
    plain = fit(df)
    with_auto = model(df, "auto", 0.5, ["glm", "auto"]).fit()
    monkeypatch.setattr(AutoClassifier, "fit", lambda *args, **kwargs: pytest.fail("There was an audit."))
    given = model(df).fit(external_predictions=external(plain))
    for pce in (plain, with_auto, given, model(df, n_folds=1).fit(), model(df, x_cols=[]).fit(), model(df)):
        assert pce.learner_audit is None
    assert plain.compare_estimators(2).attrs["failed_draws"] == 0


def test_a_failure_is_reported_and_leaves_the_fit_whole(df, monkeypatch):
    monkeypatch.setattr(AutoClassifier, "fit", lambda *args, **kwargs: 1 / 0)
    with warned("audit_failed"):
        pce = model(df).fit()
    assert pce.learner_audit is None
    assert_same(pce, fit(df))


def test_a_wide_table_is_audited_too(df):
    wide = df.join(pd.DataFrame(np.random.default_rng(1).normal(size=(800, 600))).add_prefix("x"))
    with warned("audit"):
        model(wide, DummyRegressor(), 0.5, DummyClassifier()).fit()


def test_the_audit_leaves_the_global_random_state_alone(df, monkeypatch):
    monkeypatch.setattr(rival, "MOST_ROWS", 500)
    pce, before = model(df, random_state=None), np.random.get_state()  # noqa: NPY002
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PCEWarning)
        assert pce.fit().learner_audit is not None
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.slow
def test_a_long_table_is_audited_on_some_rows_allowing_for_their_noise(monkeypatch):
    monkeypatch.setattr(rival, "MOST_ROWS", 2000)
    for seed in range(4):
        frame = draw(60_000, seed).assign(w=lambda d: 1 + d["a"].abs(), p=lambda d: expit(d["a"] / 2))
        score = PCEScore(MeanDifference(lambda x: 0.1 * x["a"]))
        pce = model(frame, weights_col="w", propensity_col="p" if seed else None, x_cols=["a", "b"], score=score).fit()
        np.testing.assert_array_equal(pce.learner_audit["coef"], pce.coef)
    with warned("audit"):
        pce = model(confounded(20_000), forests()[0], DummyClassifier(), "glm").fit()
    assert (np.abs(pce.coef - 1) < 3 * pce.se).all()
