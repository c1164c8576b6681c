"""Sites that are covariates and clusters at once, and learners that are told of clusters."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from advice import follow, read, refusal
from messages import refused, warned
from scipy.special import expit
from simulation import assert_same, draw, fit, model
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from doubleml_pce import DoubleMLPCE
from doubleml_pce.learners import AutoClassifier, AutoRegressor, BoostingClassifier, GAMClassifier


def trial(sites=24, size=150, by_site=False, spread=0.8):
    """Better sites treat more people. There is no effect."""
    rng, site = np.random.default_rng(1), np.repeat(np.arange(sites), size)
    quality, (x, noise) = np.linspace(-1.5, 1.5, sites)[rng.permutation(sites)], rng.normal(size=(2, len(site)))
    z = site % 2 if by_site else rng.binomial(1, expit(spread * quality[site]))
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
    frame = trial(spread=0).assign(name=lambda d: np.where(d["g"] < 6, "site " + d["g"].astype(str), "elsewhere"))
    for train, test in model(frame, cluster_cols="g").smpls[0]:
        assert set(frame["g"][train]) & set(frame["g"][test]) == set(range(6))


def test_covariates_that_describe_clusters_leave_them_whole():
    frame = trial(spread=0).assign(
        region=lambda d: (d["g"] % 3).astype(str).radd("r"), pupils=lambda d: 100 + 37 * d["g"]
    )
    pce = fit(frame.assign(urban=frame["g"] % 2), "glm", "randomized", "glm", cluster_cols="g", n_folds=5)
    assert "split across the folds" not in str(pce)
    assert not any(set(frame["g"][train]) & set(frame["g"][test]) for train, test in pce.smpls[0])


@pytest.mark.parametrize("form", ["text", "dummies"])
@pytest.mark.parametrize("frame", [trial(200, 4, spread=0), trial(by_site=True)], ids=["small", "constant"])
def test_groups_that_cannot_be_adjusted_for_warn(frame, form):
    with warned("sites"):
        pce = model(FORMS[form](frame), cluster_cols="g")
    assert not any(set(frame["g"][train]) & set(frame["g"][test]) for train, test in pce.smpls[0])


@pytest.mark.parametrize("x_cols", [["x", "g"], ["x", "code"], ["x"]], ids=["its number", "another code", "not listed"])
def test_a_site_becomes_a_factor(x_cols):
    frame = trial(20, 100).assign(code=lambda d: 101 + d["g"])
    pce = fit(frame, x_cols=x_cols, cluster_cols="g")
    assert_same(pce, fit(FORMS["categories"](frame), x_cols=["x", "name"], cluster_cols="g"))
    assert ("sites that treat at different rates: ['g']" in str(pce)) == (x_cols == ["x"])


def test_a_site_is_added_only_if_its_rate_is_unexplained():
    frame = trial()
    rate = frame.groupby("g")["z"].transform("mean")
    options = {"x_cols": ["x"], "cluster_cols": "g"}
    assert read(trial(spread=0), **options).x_cols == ["x"]
    assert read(trial(by_site=True), **options).x_cols == ["x"]
    assert read(frame.assign(p=rate), propensity_col="p", **options).x_cols == ["x"]
    assert read(frame.assign(rate=rate), cluster_cols="g").x_cols == ["x", "rate"]
    assert read(frame, accept=["sites"], **options).x_cols == ["x"]
    households = trial(1000, 4)
    assert read(
        households.assign(y=households["x"] + np.random.default_rng(2).normal(size=4000)), **options
    ).x_cols == ["x"]
    assert read(frame.assign(district=frame["g"] // 2), cluster_cols=["district", "g"]).x_cols == ["x", "g"]


def test_sites_that_the_learners_cannot_adjust_for_are_refused():
    frame = trial(300, 10)
    refusal(frame, "sites", "g", build=model, cluster_cols="g")
    refusal(FORMS["text"](frame), "sites", "name", build=model, cluster_cols="g")
    assert "split across the folds" in str(DoubleMLPCE(read(frame, cluster_cols="g")))
    only_x = make_pipeline(make_column_transformer((StandardScaler(), ["x"])), Ridge())
    refusal(
        trial(), "site_not_in_pipeline", "g", build=lambda table: model(table, only_x, "glm", "glm", cluster_cols="g")
    )


@pytest.mark.parametrize("n_folds", [2, 5])
@pytest.mark.parametrize("unit_size", [1, 10], ids=["pairs", "strata of two clusters"])
def test_each_level_of_a_small_factor_is_spread_over_the_folds(df, n_folds, unit_size):
    unit = df.index // unit_size
    frame = df.assign(g=unit, block=pd.Categorical(unit // 2))
    clusters = {"cluster_cols": "g"} if unit_size > 1 else {}
    for training, test in model(frame, x_cols=["a", "block"], n_folds=n_folds, **clusters).smpls[0]:
        assert frame["block"][training].nunique() == frame["block"].nunique()
        assert not set(unit[training]) & set(unit[test])
        share_of_cells = frame.loc[test].value_counts(["z", "s"]) / frame.value_counts(["z", "s"])
        np.testing.assert_allclose(share_of_cells, 1 / n_folds, atol=0.1)


@pytest.mark.parametrize("spelling", ["ZÜRICH ", "Zu\u0308rich\xa0"])
def test_cluster_labels_in_two_spellings(df, spelling):
    right = df.assign(g="Zürich " + (df.index % 30).astype(str))
    frame = right.assign(g=right["g"].mask(df.index > 400, right["g"].str.replace("Zürich ", spelling)))
    mended = follow(frame, "cluster_spelling", "g", cluster_cols="g")
    assert_same(fit(mended, cluster_cols="g"), fit(right, cluster_cols="g"))
    assert read(frame, cluster_cols="g", accept=["cluster_spelling"])._sample.cluster_counts() == {"g": 60}


def test_units_that_are_numbered_within_strata_are_not_crossed(df):
    frame = df.assign(stratum=df.index // 40, psu=1 + df.index // 20 % 2)
    assert "in cluster_cols too" in refusal(frame, "too_many_folds", "psu", build=model, cluster_cols="psu", n_folds=5)
    mended = follow(frame, "numbered_within", ["psu", "stratum"], cluster_cols=["stratum", "psu"])
    assert_same(fit(mended, cluster_cols="psu"), fit(frame.assign(psu=df.index // 20), cluster_cols="psu"))
    assert read(frame, cluster_cols=["stratum", "psu"], accept=["numbered_within"]).n_cluster_vars == 2


@pytest.mark.filterwarnings("ignore:Overfitted", "ignore:Poor overlap", "ignore:One row", "ignore:Leftover")
def test_levels_that_training_never_saw_warn(df):
    rare = np.where(df.index < 80, "town " + df.index.astype(str), "city")
    with warned("unseen_levels", naming="place"):
        fit(df.assign(place=rare))
    whole = model(trial(spread=0), cluster_cols="g").smpls
    with warned("unseen_levels", naming="is_0"):
        pce = model(FORMS["dummies"](trial()), cluster_cols="g").set_sample_splitting(whole).fit(audit=False)
    assert "split across the folds" not in str(pce)


def test_more_levels_than_a_learner_takes_are_refused():
    frame = FORMS["text"](trial(130, 24))
    with refused("too_many_levels", naming="name"):
        fit(frame.drop(columns="g"), "gam", "randomized", "gam", x_cols=["x", "name"], strata="compliers")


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
