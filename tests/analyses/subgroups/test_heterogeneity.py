"""The search for heterogeneity: its steps, its estimates, and what it refuses."""

import pickle
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused, warned
from scipy.special import expit
from scipy.stats import norm, rankdata
from simulation import assert_rate, covered, fit, model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from study import Study, effect, mean

from doubleml_pce import DefierRatio, DoubleMLPCE, DoubleMLPCEData, ExclusionRestriction, MeanDifference, PCEScore
from doubleml_pce.analyses.subgroups.search.steps import Task
from doubleml_pce.learners import AutoRegressor
from doubleml_pce.learners.auto.stages import EFFECT_ROLE, Purpose

X = ["a", "b", "c"]


def table(n=1500, seed=0, slope=1.0, noise=1.0):
    """The compliers' effect is 3 + slope * a. Their share varies with b, which predicts the outcome."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, n))
    z = rng.binomial(1, expit(0.4 * c))
    s = 1 * (rng.random(n) < expit(np.where(z, 1.2 + 0.6 * b, -1.3)))
    y = b + s * (3 + slope * a) + noise * rng.normal(size=n)
    others = {"g": rng.integers(50, size=n), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame({"a": a, "b": b, "c": c, "z": z, "s": s, "y": y} | others)


def compliers(frame, *learners, **options):
    return fit(frame, *learners, **{"x_cols": X, "strata": ["compliers"]} | options)


@pytest.fixture(scope="module")
def plain():
    return compliers(table())


class Logging(RegressorMixin, BaseEstimator):
    """Least squares that keeps what it is given."""

    log: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None, groups=None):
        self.model_ = LinearRegression().fit(X, y, sample_weight)
        self.log.append({"x": X, "y": y, "w": sample_weight, "groups": groups, "model": self.model_})
        return self

    def predict(self, X):
        return self.model_.predict(X)


def logged(pce, *modifiers):
    """Return the result, its 15 fits, and each row's fold as those show it."""
    Logging.log.clear()
    found = pce.heterogeneity(*modifiers, learner=Logging())
    fits = list(Logging.log)
    folds = np.full(len(found.labels), 4)
    for fold in (3, 2, 1, 0):
        folds[fits[fold]["x"].index] = fold
    return found, fits, folds


def by_fold(fits, folds, x):
    """Predict each fold by its own fit, of those for the last folds."""
    predictions = np.zeros(len(x))
    for fold, step in enumerate(fits, start=5 - len(fits)):
        predictions[folds == fold] = step["model"].predict(x[folds == fold])
    return predictions


def score_of(pce, a):
    delta, numerator = (pce.psi_elements[name][:, 0, 0] / a for name in ("psi_a", "psi_b"))
    return pce.principal_scores["compliers"].to_numpy(), -delta, numerator


@pytest.mark.parametrize("modifiers", [["c", "a", "b"], ["b", "a"]])
def test_the_fifteen_fits(modifiers):
    frame = table()
    pce = compliers(frame, weights_col="w", cluster_cols="g")
    found, fits, folds = logged(pce, modifiers)
    a = (frame["w"] / frame["w"].mean()).to_numpy()
    e, delta, numerator = score_of(pce, a)
    pi = pce.predictions["ml_m"][:, 0, 0]
    w = np.maximum(e, np.mean(a * delta) / 4)
    weights = a * w * (pi * (1 - pi) if len(modifiers) == 3 else 1)
    x = frame[modifiers]
    out_of_fold = by_fold(fits[9:14], folds, x)

    steps = [(range(k), None) for k in range(1, 5)] + [([(k + 1) % 5, (k + 2) % 5], None) for k in range(5)]
    steps += [(np.delete(range(5), k), by_fold(fits[4:9], folds, x)) for k in range(5)] + [(range(5), out_of_fold)]
    for step, (training, anchor) in zip(fits, steps, strict=True):
        rows = np.isin(folds, training)
        if anchor is None:
            anchor = (a * numerator)[rows].sum() / (a * delta)[rows].sum()
        pd.testing.assert_frame_equal(step["x"], x[rows])
        np.testing.assert_allclose(step["y"], (anchor + (numerator - delta * anchor) / w)[rows])
        np.testing.assert_allclose(step["w"], weights[rows] / weights[rows].mean())
        assert len(set(step["groups"])) == 10 * len(training)
    np.testing.assert_allclose(found.predictions["compliers"], out_of_fold)
    np.testing.assert_allclose(found.predict(frame)["compliers"], fits[-1]["model"].predict(x))


def test_the_estimates_follow_their_formulas():
    frame = table()
    pce = compliers(frame, weights_col="w")
    found, fits, folds = logged(pce, ["a", "b"])
    a = (frame["w"] / frame["w"].mean()).to_numpy()
    e, delta, numerator = score_of(pce, a)
    mass = pd.Series(a * np.maximum(e, 0))

    def centred(h, a):
        h = h - (mass * h).groupby(folds).transform("sum") / mass.groupby(folds).transform("sum")
        return h - a @ (delta * h) / (a @ delta)

    def residual(a):
        return numerator - delta * (a @ numerator) / (a @ delta)

    def estimate(top, bottom, a):
        value = a @ top / (a @ bottom)
        return value, np.linalg.norm(a * (top - value * bottom)) / (a @ bottom)

    def ranks(h):
        below = mass.iloc[np.argsort(h)].groupby(pd.Series(folds)).cumsum().sort_index() - mass / 2
        return (below / mass.groupby(folds).transform("sum")).to_numpy()

    x = frame[["a", "b"]]
    later = a * (folds > 0)
    qini, error = estimate(centred(ranks(by_fold(fits[:4], folds, x)), later) * residual(later), delta, later)
    np.testing.assert_allclose(found.summary.iloc[0], [qini, error, qini / error, norm.sf(qini / error)])
    validation = by_fold(fits[4:9], folds, x)
    v = centred(validation, a)
    np.testing.assert_allclose(found.calibration.summary.iloc[0, :2], estimate(v * residual(a), delta * v**2, a))
    labels = found.labels["compliers"]
    np.testing.assert_array_equal(labels, np.minimum(1 + np.floor(4 * ranks(validation)), 4))
    members = a * delta
    means = (frame[X].mul(members, axis=0).groupby(labels).sum().T / np.bincount(labels, members)[1:]).to_numpy()
    np.testing.assert_allclose(found.profile(), means)

    assert len(Logging.log) == 15
    importance = found.importance()
    assert len(Logging.log) == 25
    for step, without in zip(fits[4:9], Logging.log[15:20], strict=True):
        np.testing.assert_array_equal([step["y"], step["w"]], [without["y"], without["w"]])
    u = centred(by_fold(Logging.log[15:20], folds, x[["b"]]), a)
    expected = estimate((v - u) * (2 * residual(a) - delta * (v + u)), delta, a)
    np.testing.assert_allclose(importance.summary.loc[("compliers", "a")].iloc[:2], expected)


@pytest.mark.parametrize("key", ["ml_m", "ml_r0", "ml_r1", "ml_g00", "ml_g11", "anchor"])
def test_a_step_from_the_truth_has_no_slope_in_any_nuisance(key):
    study = Study()
    record = study.model(strata=["compliers"]).fit()._fitted.fit
    x = study.table["x"].to_numpy()
    [true] = study.truth(["compliers"], lambda t, own: [mean(t, effect(t), own & (t["x"] == k)) for k in (0, 1)])

    def stepped(change):
        moved = {
            name: values + change * (name == key) * (1 + x[:, None]) for name, values in record.predictions.items()
        }
        task = Task.of(replace(record, predictions=moved), "compliers", 0, True)
        weights = task.w * task.precision
        return np.bincount(x, weights * task.response(true[x] + change * (key == "anchor"))) / np.bincount(x, weights)

    np.testing.assert_allclose(stepped(0), true, atol=1e-6)
    np.testing.assert_allclose((stepped(1e-4) - stepped(-1e-4)) / 2e-4, 0, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster_cols": "g", "weights_col": "w"}], ids=str)
@pytest.mark.parametrize("rare", [False, True])
def test_the_groups_are_those_of_gate(options, rare):
    frame = table()
    if rare:
        frame["y"] = 1 * (np.random.default_rng(1).random(len(frame)) < 0.04)
    pce = compliers(frame, **options)
    found = pce.heterogeneity(learner="glm", n_groups=3)
    expected = pce.gate(found.labels["compliers"])
    pd.testing.assert_frame_equal(found.groups.summary, expected.summary)
    np.testing.assert_array_equal(found.groups.df, expected.df)
    assert found.groups._replaced().any() == rare


def test_each_repetition_has_its_own_groups():
    pce = compliers(table(), n_rep=3, cluster_cols="g")
    found = pce.heterogeneity(learner="glm")
    gates = [pce.gate(labels) for labels in found._findings[0].groups]
    np.testing.assert_allclose(found.groups.all_coef.T, [gate.all_coef[:, rep] for rep, gate in enumerate(gates)])
    np.testing.assert_allclose(found.groups.df, np.median([gate.df for gate in gates], axis=0))
    assert_first = pce.gate(found.labels["compliers"]).all_se[:, 0]
    np.testing.assert_allclose(found.groups.all_se[:, 0], assert_first)
    assert not np.allclose(gates[0].coef, gates[1].coef)


def in_design(name):
    """Return a table with little noise, the arguments for it, and a stratum's intercept and slope in a."""
    frame = table(6000, noise=0.3)
    rng = np.random.default_rng(1)
    lot = rng.random(len(frame))
    direct = frame["y"] + frame["z"] * (1 - 0.5 * frame["a"])
    if name == "censoring":
        time = 5 + frame["z"] * (1 + 0.5 * frame["a"].clip(-3, 3)) + lot
        lost = np.where(rng.random(len(frame)) < 0.2, 1.0, 20.0)
        options = {"event_col": "event", "horizon": 8.5, "ml_c": "glm", "n_bins": 12}
        return frame.assign(y=np.minimum(time, lost), event=1 * (time < lost)), options, (1, 0.5)
    if name == "arms":
        z = frame["z"] * (1 + (lot < 0.5))
        return frame.assign(z=z, y=frame["y"] + (z == 2) * frame["a"]), {"arms": [0, 1, 2]}, (3, 2)
    if name == "levels":
        s = frame["s"] * (1 + (lot < 0.3 + 0.3 * frame["z"]))
        return frame.assign(s=s), {"s_levels": [0, 1, 2], "strata": ["0->2"]}, (3, 1)
    if name == "difference":
        one_sided = frame.assign(s=frame["z"] * (lot < 0.6))
        y = one_sided["s"] * (3 + frame["a"]) + rng.normal(0, 0.3, len(frame))
        return one_sided.assign(y=y), {"score": PCEScore(MeanDifference(delta0=1))}, (2.6, 1)
    return {
        "weights": (frame, {"weights_col": "w"}, (3, 1)),
        "union": (frame.assign(y=direct - frame["s"] * (3 + frame["a"])), {"strata": ["*->1"]}, (1, -0.5)),
        "truncation": (frame.assign(y=direct.where(frame["s"] == 1)), {"strata": None}, (1, -0.5)),
        "attrition": (
            frame.assign(y=frame["y"].where(lot < expit(1 + frame["a"] / 2))),
            {"attrition": "at_random", "ml_c": "glm"},
            (3, 1),
        ),
        "defiers": (frame, {"score": PCEScore(DefierRatio(0.1)), "strata": ["defiers"]}, (-3, -1)),
        "exclusion": (frame, {"score": PCEScore(ExclusionRestriction()), "strata": None}, (3, 1)),
        "balance_ipw": (frame, {"balance_ipw": True}, (3, 1)),
    }[name]


DESIGNS = ["weights", "union", "truncation", "attrition", "censoring", "levels", "arms", "defiers", "difference"]


@pytest.mark.parametrize("name", [*DESIGNS, "exclusion", "balance_ipw"])
def test_a_linear_effect_is_recovered(name):
    frame, options, (intercept, slope) = in_design(name)
    found = compliers(frame, **options).heterogeneity("a", "glm")
    predictions = found.predict({"a": [-1, 1]})
    assert predictions.shape == (2, 1 + (name == "arms"))
    np.testing.assert_allclose(predictions.iloc[:, -1], [intercept - slope, intercept + slope], atol=0.12)
    assert (found.summary["P>t"] < 1e-6).all()
    assert (np.diff(found.groups.coef[-4:]) > 0).all()
    assert found.calibration.coef[-1] == pytest.approx(1, abs=0.2)
    assert found.notes == ()
    if name == "arms":
        assert list(found.labels) == list(found.summary.index) == [(1, "compliers"), (2, "compliers")]
        assert found.groups.index.names == ["comparison", "stratum", "group"]
        assert found.importance().index[1] == (2, "compliers", "a")


@pytest.mark.slow
def test_size_and_coverage_with_a_tree_of_one_split():
    rejected, hits = [], []
    for seed in range(60):
        found = compliers(table(1000, seed, slope=0), random_state=seed).heterogeneity(
            learner=DecisionTreeRegressor(max_depth=1), n_groups=2
        )
        rejected.append(found.summary["P>t"].item() < 0.25)
        hits.append(covered(found.groups, 3, level=0.8))
    assert_rate(rejected, 0.25)
    assert_rate(hits, 0.8)


@pytest.mark.slow
def test_the_default_learner_finds_a_bend_and_what_it_depends_on():
    frame = table(3000, slope=0)
    true = 3 + 1.5 * np.abs(frame["a"])
    found = compliers(frame.assign(y=frame["y"] + frame["s"] * (true - 3))).heterogeneity()
    assert np.sqrt(np.mean((found.predict(frame)["compliers"] - true) ** 2)) < 0.35
    assert list(found.importance().t_stat > 2) == [True, False, False]


def test_the_default_learner_does_not_chase_outliers():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2000, 4))
        y = x[:, 0] + np.exp(0.6 * x[:, 1]) * rng.standard_t(2, size=2000)
        learner = AutoRegressor(purpose=Purpose(EFFECT_ROLE)).fit(x, y)
        assert np.std(learner.predict(x) - x[:, 0]) < 0.35
        assert learner.predict(x).mean() == pytest.approx(y.mean())


def untidy():
    frame = table()
    rng = np.random.default_rng(2)
    kind = pd.Series(rng.choice(["low", "mid", "high"], len(frame))).mask(rng.random(len(frame)) < 0.1)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=len(frame)), "D")
    frame = frame.assign(kind=kind, start=start, c=frame["c"].mask(rng.random(len(frame)) < 0.1))
    frame["y"] += 2 * frame["s"] * (kind == "high")
    frame["email"] = [f"{row}@example.org" for row in range(len(frame))]
    return frame.set_axis([f"id{number}" for number in rng.permutation(len(frame))])


BY_TYPE = make_column_transformer(
    (SimpleImputer(), make_column_selector(dtype_include="number")),
    (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")),
)


@pytest.mark.parametrize(
    "learner",
    ["glm", LinearRegression(), make_pipeline(BY_TYPE, LinearRegression()), [DummyRegressor(), "glm"]],
    ids=["built in", "plain", "pipeline", "list"],
)
def test_text_dates_gaps_and_a_shuffled_index(learner):
    frame = untidy()
    found = compliers(frame, x_cols=[*X, "kind", "start"]).heterogeneity(["kind", "a", "c", "start"], learner)
    assert found.labels.index.equals(frame.index)
    true = 3 + frame["a"] + 2 * (frame["kind"] == "high")
    assert (found.predictions["compliers"] - true).std() < 0.45
    everyone = found.predict(frame)
    some = frame[frame["kind"] == "high"].iloc[::-3, ::-1]
    pd.testing.assert_frame_equal(found.predict(some), everyone.loc[some.index])
    assert found.profile().loc[("compliers", "kind = high")].diff().min() > 0

    stored = pickle.dumps(found)
    assert b"@example.org" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored).predict(frame), everyone)
    with refused("unseen_levels", naming="kind"):
        found.predict(some.assign(kind="new"))
    with refused("other_type", naming="start"):
        found.predict(some.assign(start=3))
    with refused("unknown_column", naming="kind"):
        found.predict(some.drop(columns="kind"))


@pytest.mark.parametrize("seed", [None, 0])
def test_a_second_call_and_a_pickle_give_the_same(seed):
    pce = compliers(table(), random_state=seed)
    first, second = (pce.heterogeneity(["a", "b"], ExtraTreesRegressor(3, max_depth=3)) for _ in range(2))
    second = pickle.loads(pickle.dumps(second))
    assert str(first) == str(second)
    pd.testing.assert_frame_equal(first.predictions, second.predictions)
    pd.testing.assert_frame_equal(first.importance().summary, second.importance().summary)


def test_rows_of_weight_zero_are_not_learned_from():
    frame = table()
    frame.loc[:99, ["w", "y", "a"]] = [0, np.nan, np.nan]
    found, fits, _ = logged(compliers(frame, weights_col="w"))
    np.testing.assert_array_equal(fits[-1]["x"]["b"], frame["b"][100:])
    assert np.isfinite(found.predictions).all(axis=None)


def test_a_known_chance_that_varies_beside_the_covariates_gives_no_weight():
    frame = table()
    pce = compliers(frame.assign(chance=expit(0.4 * frame["c"])), x_cols=["a", "b"], propensity_col="chance")
    e, delta, _ = score_of(pce, 1)
    w = np.maximum(e, delta.mean() / 4)
    np.testing.assert_allclose(logged(pce)[1][-1]["w"], w / w.mean())


def test_constant_predictions_have_p_one_and_random_groups():
    with warned("constant_predictions"):
        found = compliers(table().sort_values("a")).heterogeneity(learner=DummyRegressor())
    assert list(found.summary.iloc[0]) == [0, 0, 0, 1]
    assert abs(np.corrcoef(found.labels["compliers"], rankdata(range(1500)))[0, 1]) < 0.1
    assert found.calibration.summary.isna().all(axis=None)
    assert (found.importance().summary[["coef", "std err", "P>|t|"]] == [0, 0, 1]).all(axis=None)
    assert found.notes[0] in str(found)


def test_a_modifier_that_is_never_used_has_no_importance(plain):
    importance = plain.heterogeneity(learner=DecisionTreeRegressor(max_depth=1, min_samples_leaf=50)).importance()
    assert importance.pval[0] < 0.01
    np.testing.assert_array_equal([importance.coef[1:], importance.se[1:], 1 - importance.pval[1:]], 0)


def test_importance_explains_a_pipeline_that_needs_its_columns(plain):
    by_name = make_pipeline(make_column_transformer(("passthrough", ["a"])), LinearRegression())
    with pytest.raises(ValueError, match="without 'a'"):
        plain.heterogeneity(learner=by_name).importance()


def test_a_survey_gives_the_errors_of_gate():
    frame = table().assign(layer=lambda rows: rows["g"] // 2)
    data = DoubleMLPCEData(frame, "y", "z", "s", X, cluster_cols="g", weights_col="w", survey_strata_col="layer")
    pce = DoubleMLPCE(data, "glm", "glm", "glm", n_folds=2, strata=["compliers"], random_state=0).fit(audit=False)
    found = pce.heterogeneity("a", "glm")
    pd.testing.assert_frame_equal(found.groups.summary, pce.gate(found.labels["compliers"]).summary)
    np.testing.assert_array_equal(found.calibration.df, pce.effects().df)


def test_it_prints_and_draws(plain):
    found = plain.heterogeneity("a", "glm", n_groups=np.int64(3))
    assert list(found.summary) == ["qini", "std err", "t", "P>t"]
    assert list(found.profile()) == [1, 2, 3]
    pd.testing.assert_frame_equal(found.predict({"a": 1}), found.predict({"a": [1]}))
    with refused("wrong_type"):
        found.predict(np.ones((2, 1)))
    assert found.groups.title in str(found)
    assert "P&gt;t" in found._repr_html_()
    assert [label.get_text() for label in found.plot()[1].get_yticklabels()] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        *(({"modifiers": ["a", name]}, "not_baseline", repr(name)) for name in "yzs"),
        ({"modifiers": "age"}, "unknown_column", "'age'"),
        ({"modifiers": ["a", "a"]}, "named_twice", "'a'"),
        ({"modifiers": "w"}, "not_a_covariate", "'w'.*x_cols"),
        ({"modifiers": []}, "no_covariates", "modifiers"),
        ({"learner": LogisticRegression()}, "needs_regressor", "regressor"),
        ({"learner": KNeighborsRegressor()}, "learner_without_weights", "sample_weight"),
        ({"learner": ["glm", KNeighborsRegressor()]}, "learner_without_weights", "sample_weight"),
        ({"learner": "forest"}, "unknown_learner", "learner"),
        ({"learner": None}, "invalid_learner", "learner"),
        *(({"n_groups": number}, "bad_argument", "n_groups") for number in (1, 11, 4.0, "4", True, None)),
    ],
)
def test_bad_arguments(plain, arguments, code, words):
    with refused(code) as caught:
        plain.heterogeneity(**arguments)
    assert caught.match(words)


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"cluster_cols": ["g", "other"]}, "crossed_clusters", "cluster"),
        ({"cluster_cols": "other"}, "too_few_clusters", "cluster"),
        ({"n_folds": 1}, "needs_folds", "n_folds"),
        ({"x_cols": []}, "no_covariates", "modifiers"),
        ({"score": PCEScore(ExclusionRestriction()), "strata": ["never_takers"]}, "assumed_effect", "never_takers"),
    ],
)
def test_fits_that_allow_no_search(options, code, words):
    pce = compliers(table().assign(other=np.arange(1500) % 19), **options)
    with refused(code) as caught:
        pce.heterogeneity()
    assert caught.match(words)


def test_a_continuous_s_is_refused():
    frame = table()
    dose = frame["z"] * np.random.default_rng(1).normal(5, size=len(frame))
    with refused("not_with_s_continuous") as caught:
        fit(frame.assign(s=dose), x_cols=X, s_continuous=True).heterogeneity()
    assert caught.match("s_continuous")


def test_a_stratum_with_few_rows_is_left_out_of_everything():
    frame = table()
    frame["s"] = frame["s"].mask((frame["z"] == 0) & (frame.index % 4 > 0), 0)
    with warned("small_stratum"):
        found = compliers(frame, strata=None).heterogeneity("a", "glm", n_groups=2)
    assert "always_takers" in found.notes[0]
    assert list(found.summary.index) == list(found.predictions) == ["compliers", "never_takers"]
    with refused("small_stratum") as caught:
        compliers(frame, strata=["always_takers"]).heterogeneity()
    assert caught.match("always_takers")


def test_a_stratum_whose_share_is_not_clear_is_left_out():
    frame = table().assign(s=np.random.default_rng(1).binomial(1, 0.4 + 0.03 * table()["z"]))
    with warned("small_stratum"):
        found = compliers(frame, strata=["compliers", "never_takers"]).heterogeneity("a", "glm")
    assert list(found.summary.index) == ["never_takers"]
    assert "compliers" in found.notes[0]


def test_groups_that_are_too_small_leave_the_rest():
    frame = table(700)
    with warned("small_stratum"):
        found = compliers(frame, strata=["compliers", "always_takers"]).heterogeneity("a", "glm", n_groups=6)
    assert list(found.groups.index.unique("stratum")) == list(found.profile().index.unique("stratum")) == ["compliers"]
    assert len(found.summary) == found.labels.shape[1] == len(found.calibration) == 2
    with warned("small_stratum"):
        found = compliers(frame, strata=["always_takers"]).heterogeneity("a", "glm", n_groups=10)
    for ask in (lambda: found.groups, found.profile, found.plot):
        with refused("small_stratum") as caught:
            ask()
        assert caught.match("n_groups.*always_takers")
    assert "n_groups" in str(found)


def test_a_group_that_one_cluster_dominates_is_left_out():
    frame = table()
    frame["g"] = frame["g"].mask(frame.index < 800, 50)
    with warned("dominant_cluster"), warned("small_stratum"):
        found = compliers(frame, cluster_cols="g").heterogeneity("a", "glm", n_groups=2)
    assert "cluster" in found.notes[-1]


def test_steps_that_overshoot_are_refused():
    rng = np.random.default_rng(0)
    a = rng.uniform(-3, 3, 8000)
    z = rng.integers(2, size=8000)
    in_band = np.abs(a) < 0.4
    s = z * (rng.random(8000) < np.where(in_band, 0.95, 0.03))
    frame = pd.DataFrame({"a": a, "z": z, "s": s, "y": s * (1 + 5 * a * in_band) + rng.normal(0, 0.3, 8000)})
    with refused("overshoot") as caught:
        compliers(frame, x_cols=["a"]).heterogeneity(learner=DecisionTreeRegressor(max_depth=4, min_samples_leaf=50))
    assert caught.match("ml_r")


@pytest.mark.slow
def test_a_pattern_that_wrong_nuisances_invent_is_audited_away():
    rng = np.random.default_rng(0)
    a = rng.uniform(-2, 2, 3000)
    wave = np.sin(3 * a)
    z = rng.binomial(1, expit(1.5 * np.abs(a) - 1.5))
    frame = pd.DataFrame({"a": a, "z": z, "s": z, "y": z + wave + np.sign(a) * a**2 + rng.normal(0, 0.3, 3000)})
    pce = model(frame, x_cols=["a"])
    assert pce.fit(audit=False).heterogeneity(learner="gam").groups.coef.std() > 0.15
    with warned("audit"):
        found = pce.fit().heterogeneity(learner="gam")
    assert found.groups.coef.std() < 0.05
    assert codes(found.notes) in (["audit"], [])
