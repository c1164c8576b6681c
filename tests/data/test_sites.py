"""Sites that are covariates and clusters at once, and learners that are told of clusters."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import expit
from simulation import assert_same, draw, fit, model
from sklearn.base import clone
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from doubleml_pce import PCEWarning
from doubleml_pce.learners import AutoClassifier, AutoRegressor, BoostingClassifier, GAMClassifier


def trial(sites=24, size=150, by_site=False):
    """Better sites treat more people. There is no effect."""
    rng, site = np.random.default_rng(1), np.repeat(np.arange(sites), size)
    quality, (x, noise) = np.linspace(-1.5, 1.5, sites)[rng.permutation(sites)], rng.normal(size=(2, len(site)))
    z = site % 2 if by_site else rng.binomial(1, expit(0.8 * quality[site]))
    kind = rng.choice(3, len(site), p=[0.4, 0.3, 0.3])
    return pd.DataFrame(
        {"y": quality[site] + x + noise, "z": z, "s": np.where(kind == 0, z, kind - 1), "x": x, "g": site}
    )


FORMS = {
    "text": lambda d: d.assign(name="site " + d["g"].astype(str)),
    "categories": lambda d: d.assign(name=d["g"].astype("category")),
    "dummies": lambda d: d.join(pd.get_dummies(d["g"], prefix="is")),
    "dummies but one": lambda d: d.join(pd.get_dummies(d["g"], prefix="is", drop_first=True, dtype=float)),
    "standardised dummies": lambda d: d.join((pd.get_dummies(d["g"], prefix="is", dtype=int) - 0.04) / 0.2),
}


@pytest.mark.parametrize(("form", "per_cluster"), [*((form, 1) for form in FORMS), ("text", 2), ("dummies but one", 2)])
def test_sites_are_adjusted_for_in_any_form(form, per_cluster):
    frame = FORMS[form](trial(24 * per_cluster, 150))
    pce = fit(frame.assign(g=frame["g"] // per_cluster), cluster_cols="g", n_folds=5)
    assert (np.abs(pce.coef) < 3 * pce.se).all()
    assert pce.se.max() < 0.12
    assert pce.df.max() < 24
    assert "split across the folds" in str(pce)
    assert all(np.bincount(frame["g"][test], minlength=frame["g"].max() + 1).min() >= 20 for _, test in pce.smpls[0])
    assert_same(model(pce._dml_data.data, cluster_cols="g").set_sample_splitting(pce.smpls).fit(audit=False), pce)


def test_the_default_learner_adjusts_for_sites():
    pce = fit(FORMS["text"](trial()), *["auto"] * 3, cluster_cols="g", n_folds=5, strata="compliers")
    assert abs(pce.coef[0]) < 3 * pce.se[0] < 0.2


@pytest.mark.parametrize("size", [4, 19, 20])
def test_the_default_learner_adjusts_for_small_sites(size):
    frame = FORMS["text"](trial(4000 // size, size))
    pce = model(frame, *["auto"] * 3, cluster_cols="g", n_folds=5, strata="compliers").fit()
    assert abs(pce.coef[0]) < 3 * pce.se[0] < 0.25


def test_only_the_clusters_that_are_named_are_split():
    frame = trial().assign(name=lambda d: np.where(d["g"] < 6, "site " + d["g"].astype(str), "elsewhere"))
    for train, test in model(frame, cluster_cols="g").smpls[0]:
        assert set(frame["g"][train]) & set(frame["g"][test]) == set(range(6))


def test_covariates_that_describe_clusters_leave_them_whole():
    frame = trial().assign(region=lambda d: (d["g"] % 3).astype(str).radd("r"), pupils=lambda d: 100 + 37 * d["g"])
    pce = fit(frame.assign(urban=frame["g"] % 2), "glm", "randomized", "glm", cluster_cols="g", n_folds=5)
    assert "split across the folds" not in str(pce)
    assert not any(set(frame["g"][train]) & set(frame["g"][test]) for train, test in pce.smpls[0])


@pytest.mark.parametrize("form", ["text", "dummies"])
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (trial(200, 4), "under .* rows, too few.*propensity_col"),
        (trial(by_site=True), "'z' never varies.*Leave that out"),
    ],
    ids=["small", "constant"],
)
def test_groups_that_cannot_be_adjusted_for_warn(frame, message, form):
    with pytest.warns(PCEWarning, match=f"Sites not adjusted for.*inside the clusters 'g'.*{message}"):
        pce = model(FORMS[form](frame), cluster_cols="g")
    assert not any(set(frame["g"][train]) & set(frame["g"][test]) for train, test in pce.smpls[0])


@pytest.mark.parametrize("column", ["g", "code"])
def test_a_site_given_as_a_number_warns_with_a_line_that_works(column):
    frame = trial().assign(code=lambda d: 101 + d["g"])
    with pytest.warns(PCEWarning, match=f"'{column}' numbers 24 groups") as caught:
        model(frame, x_cols=["x", column], cluster_cols="g")
    exec(str(caught[0].message).split("`")[1], {"df": frame})
    assert "split across the folds" in str(model(frame, x_cols=["x", column], cluster_cols="g"))


@pytest.mark.filterwarnings(
    "ignore:Overfitted", "ignore:Poor overlap", "ignore:One row", "ignore:Identifier", "ignore:Leftover"
)
def test_levels_that_training_never_saw_warn(df):
    rare = np.where(df.index < 80, "town " + df.index.astype(str), "city")
    with pytest.warns(PCEWarning, match="Unseen levels: 80 of 800 rows.*'place'"):
        fit(df.assign(place=rare))
    whole = model(trial(), cluster_cols="g").smpls
    with pytest.warns(PCEWarning, match="Unseen levels: 3,600 of 3,600 rows.*'is_0'"):
        pce = model(FORMS["dummies"](trial()), cluster_cols="g").set_sample_splitting(whole).fit(audit=False)
    assert "split across the folds" not in str(pce)


def test_more_levels_than_a_learner_takes_are_refused():
    frame = FORMS["text"](trial(130, 24))
    with pytest.raises(ValueError, match="'name' has 130 levels.*the 100 most common, which leaves out 720 rows"):
        fit(frame.drop(columns="g"), "gam", "randomized", "gam", strata="compliers")


@pytest.mark.parametrize("kind", [AutoClassifier, GAMClassifier, BoostingClassifier])
def test_built_in_learners_do_not_memorise_clusters(kind):
    rng, village = np.random.default_rng(0), np.repeat(np.arange(60), 40)
    x, z = np.c_[rng.normal(size=(60, 3))[village], rng.normal(size=2400)], village % 2
    assert kind().fit(x, z).predict_proba(x)[:, 1].std() > 0.2
    assert kind().fit(x, z, groups=village).predict_proba(x)[:, 1].std() < 0.12


def test_with_clusters_auto_still_finds_what_is_there():
    rng, village = np.random.default_rng(0), np.repeat(np.arange(80), 30)
    x = np.c_[rng.normal(size=(80, 3))[village], rng.normal(size=(2400, 2))]
    true = x[:, 0] + np.sin(2 * x[:, 3]) + x[:, 3] * x[:, 4]
    y = true + rng.normal(size=80)[village] + rng.normal(size=2400)
    errors = [np.std(AutoRegressor().fit(x, y, groups=groups).predict(x) - true) for groups in (village, None)]
    assert errors[0] < 0.3 < 0.5 < errors[1]


def test_a_cluster_randomised_trial_has_a_flat_propensity():
    frame = trial(60, 30, by_site=True)
    frame[["rain", "distance", "height"]] = np.random.default_rng(3).normal(size=(60, 3))[frame["g"]]
    assert fit(frame, "glm", "auto", "glm", cluster_cols="g", n_folds=5).predictions["ml_m"].std() < 0.1


class Recording(GroupKFold):
    seen: list

    def split(self, X, y=None, groups=None):
        self.seen.append(np.asarray(groups))
        return super().split(X, y, groups)


SEARCH = GridSearchCV(Ridge(), {"alpha": [0.1, 10]}, cv=Recording(2))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [SEARCH, make_pipeline(StandardScaler(), SEARCH), RidgeCV(cv=Recording(2))],
    ids=["search", "pipeline", "own"],
)
def test_a_learner_that_splits_by_group_gets_the_clusters(learner, routing, monkeypatch):
    monkeypatch.setattr(Recording, "seen", [], raising=False)
    frame = draw(600, 0, clusters={"g": 40})
    with sklearn.config_context(enable_metadata_routing=routing):
        pce = fit(frame, learner, "glm", "glm", cluster_cols="g")
        cells = [own for train, _ in pce.smpls[0] for _, own in frame.iloc[train].groupby(["z", "s"])["g"]]
        assert {tuple(pd.factorize(each)[0]) for each in Recording.seen} == {
            tuple(pd.factorize(own)[0]) for own in cells
        }
        with pytest.raises(ValueError, match="Recording needs clusters.*cluster_cols"):
            fit(frame, learner, "glm", "glm")


def test_groups_inside_another_cross_validation_need_routing(monkeypatch):
    monkeypatch.setattr(Recording, "seen", [], raising=False)
    frame, nested = draw(600, 0, clusters={"g": 40}), GridSearchCV(clone(SEARCH), {"refit": [True]}, cv=GroupKFold(2))
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        fit(frame, nested, "glm", "glm", cluster_cols="g")
    with sklearn.config_context(enable_metadata_routing=True):
        fit(frame, nested, "glm", "glm", cluster_cols="g")
    assert len(Recording.seen) == 24
