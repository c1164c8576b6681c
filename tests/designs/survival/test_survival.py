"""Censored times: exact sums over a discrete population, R's survival package, coverage, and refusals."""

import pickle
from datetime import timedelta
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from messages import refused, warned
from population import P_X, Population
from scipy.special import expit
from simulation import assert_rate, assert_same, covered, external, fit, model
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from doubleml_pce import (
    DoubleMLPCE,
    DoubleMLPCEData,
    MeanDifference,
    NonresponseShift,
    OutcomeOddsRatio,
    PCEScore,
    PCEWarning,
    pool,
)
from doubleml_pce.datasets import make_pce_survival
from doubleml_pce.designs.survival import hazards
from doubleml_pce.learners.glm.binned import BinnedGLM

TIMES, LOSSES = np.array([1, 2, 3.5, 9]), [0.5, 1, 2, 3, 8]
TREE = DecisionTreeClassifier()


def chances(x, z, s):
    """Return the law of the time and cause, and that of censoring. Neither has proportional hazards."""
    rng = np.random.default_rng([x, z, s])
    return rng.dirichlet(np.full(8, 4)).reshape(4, 2), rng.dirichlet([3, 3, 3, 3, 12])


@pytest.fixture(scope="module")
def population():
    people, rows = Population(), []
    for (x, z, s), mass in people.table.groupby(["x", "z", "s"])["mass"].sum().items():
        events, losses = chances(x, z, s)
        for (i, time), cause, (j, lost) in product(enumerate(TIMES), (0, 1), enumerate(LOSSES)):
            rows.append((x, z, s, min(time, lost), (cause + 1) * (time <= lost), mass * events[i, cause] * losses[j]))
    return people, pd.DataFrame(rows * 5, columns=["x", "z", "s", "y", "e", "mass"])


def true_effects(people, h):
    """``h`` is the outcome by time and cause."""
    levels = {"compliers": (0, 1), "never_takers": (0, 0), "always_takers": (1, 1)}
    gaps = {
        u: [np.sum(h * (chances(x, 1, s1)[0] - chances(x, 0, s0)[0])) for x in range(3)]
        for u, (s0, s1) in levels.items()
    }
    return [np.average(gaps[u], weights=P_X * e) for u, e in people.e.items()]


@pytest.mark.filterwarnings("ignore:No cross-fitting", "ignore:Small stratum")
@pytest.mark.parametrize(
    ("wrong", "consistent"),
    [([], True), (["ml_g"], True), (["ml_c", "ml_r"], True), (["ml_c", "ml_m"], True), (["ml_g", "ml_c"], False)],
    ids=str,
)
def test_exact_sums_and_each_claim_of_robustness(population, wrong, consistent):
    people, frame = population
    g, m, r, c = (DummyClassifier() if role in wrong else TREE for role in ("ml_g", "ml_m", "ml_r", "ml_c"))
    pce = fit(frame, g, m, r, ml_c=c, event_col="e", weights_col="mass", horizon=4, n_folds=1)
    results = [
        (pce, np.minimum(TIMES, 4)[:, None]),
        (pce.survival(2), (TIMES > 2)[:, None]),
        (pce.incidence(3.7, cause=2), np.outer(TIMES <= 3.7, [0, 1])),
    ]
    for result, h in results:
        error = np.abs(result.coef - true_effects(people, h)).max()
        assert error < 1e-12 if consistent else error > 1e-4


@pytest.mark.filterwarnings("ignore:No cross-fitting", "ignore:Small stratum")
def test_gaps_in_s_truncation_and_the_other_analyses_are_exact(population):
    people, frame = population
    options = {"ml_c": TREE, "event_col": "e", "weights_col": "mass", "horizon": 4, "n_folds": 1}
    seen = 0.9 - 0.1 * frame["x"] - 0.1 * frame["z"]
    unseen = frame.assign(s=np.nan, y=np.nan, e=np.nan, mass=frame["mass"] * (1 - seen))
    gapped = pd.concat([frame.assign(mass=frame["mass"] * seen), unseen], ignore_index=True)
    pce = fit(gapped, *[TREE] * 3, attrition="at_random", **options)
    np.testing.assert_allclose(pce.survival(2).coef, true_effects(people, (TIMES > 2)[:, None]), atol=1e-12)
    rows = [
        (x, z, s, y, mass * chances(x, z, s)[0][i].sum())
        for (x, z, s), mass in people.table.groupby(["x", "z", "s"])["mass"].sum().items()
        for i, y in enumerate(np.minimum(TIMES, 4))
    ]
    complete = fit(
        pd.DataFrame(rows * 9, columns=["x", "z", "s", "y", "mass"]).astype({"x": "category"}),
        weights_col="mass",
        n_folds=1,
    )
    for analysis in (
        lambda m: m.gate("x"),
        lambda m: m.late(),
        lambda m: m.under(MeanDifference(0.2, -0.1)),
        lambda m: m.effects("ratio"),
    ):
        np.testing.assert_allclose(analysis(pce).coef, analysis(complete).coef, atol=1e-7)
    np.testing.assert_allclose(
        fit(frame, *[TREE] * 3, strata="compliers", **options).late().coef, complete.late().coef, atol=1e-7
    )
    survivors = frame.assign(y=frame["y"].where(frame["s"] == 1), e=frame["e"].where(frame["s"] == 1))
    np.testing.assert_allclose(fit(survivors, *[TREE] * 3, **options).coef, complete.coef[2:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Nearly empty")
def test_without_covariates_the_curves_are_those_of_rs_survfit():
    """The values are those of the R package survival 3.5-3."""
    one = pd.DataFrame({"y": [1, 2, 2, 2, 3, 4, 4, 5, 6, 7], "e": [1, 1, 2, 0, 0, 1, 0, 2, 0, 1]})
    frame = pd.concat([one.assign(z=1, s=1), one.assign(z=0, s=0, y=one["y"] * 1.3)], ignore_index=True)
    pce = fit(frame, event_col="e", horizon=6, n_folds=1)
    results = (
        pce.survival([2, 5], arm=1),
        pce.means.contrast({("compliers", 1): 1}),
        *(pce.incidence(5, j, arm=1) for j in (1, 2)),
    )
    np.testing.assert_allclose(
        np.concatenate([r.coef for r in results]), [0.7, 0.373333, 4.233333, 0.34, 0.286667], atol=1e-6
    )
    np.testing.assert_allclose(
        np.concatenate([r.se for r in results]), [0.144914, 0.190189, 0.596477, 0.164073, 0.178134], atol=1e-6
    )


def trial(n, seed):
    """Constant hazards given a, so that the truth has a closed form."""
    rng = np.random.default_rng(seed)
    a, z = rng.normal(size=n), rng.integers(2, size=n)
    s = rng.binomial(1, np.where(z, 0.75, 0.25))
    time, lost = rng.exponential(size=(2, n)) / [rate(a, s), 0.25 * np.exp(0.4 * a - 0.5 * z)]
    return pd.DataFrame(
        {"y": np.minimum(time, lost), "e": (time < lost) * (1 + (rng.random(n) < expit(a))), "z": z, "s": s, "a": a}
    )


def rate(a, s):
    return 0.6 * np.exp(0.6 * a - 0.7 * s)


def timed(frame, *learners, **options):
    return fit(frame, *learners, **{"ml_c": "glm", "event_col": "e", "horizon": 2} | options)


@pytest.fixture(scope="module")
def pce():
    return timed(trial(1500, 0), n_rep=2)


def test_without_covariates_many_times_and_weights_give_kaplan_meier():
    frame = trial(3000, 0).assign(s=lambda d: d["z"], w=np.resize([1, 2, 3], 3000))
    found = timed(frame, x_cols=[], n_folds=1, weights_col="w").survival([0.3, 1.9], arm=0).coef
    rows = frame.loc[frame.index.repeat(frame["w"])].query("z == 0")
    curve = sm.SurvfuncRight(rows["y"], rows["e"] > 0)
    np.testing.assert_allclose(found, curve.surv_prob[np.searchsorted(curve.surv_times, [0.3, 1.9]) - 1])


@pytest.mark.filterwarnings("ignore:Rarely seen")
@pytest.mark.slow
def test_coverage():
    a = np.random.default_rng(0).normal(size=1_000_000)
    area = [np.mean(-np.expm1(-2 * rate(a, s)) / rate(a, s)) for s in (0, 1)]
    alive = [np.exp(-np.outer([0.5, 1.5], rate(a, s))).mean(axis=1) for s in (0, 1)]
    events = []
    for seed in range(120):
        pce = timed(trial(1500, seed), random_state=seed, n_bins=10, n_folds=3)
        band = covered(pce.survival([0.5, 1.5]), [*(alive[1] - alive[0]), 0, 0, 0, 0], joint=True).all()
        events.append([*covered(pce, [area[1] - area[0], 0, 0]), band])
    assert_rate(events)


def test_the_area_is_the_effect_and_the_chances_sum_to_one():
    frame = trial(3000, 0).assign(y=lambda d: np.ceil(d["y"] * 4) / 4)
    pce, times = timed(frame), np.arange(0, 2, 0.25)
    np.testing.assert_allclose(pce.survival(times).coef.reshape(3, -1).sum(axis=1) / 4, pce.coef)
    total = pce.survival([2, 1], arm=1).coef + sum(pce.incidence([2, 1], cause, arm=1).coef for cause in (1, 2))
    np.testing.assert_allclose(total, 1, atol=1e-7)
    assert list(pce.survival([2, 1]).index[:2]) == [("compliers", 2), ("compliers", 1)]


def test_without_censoring_any_grid_gives_the_score_of_the_restricted_time():
    frame = trial(1000, 0).assign(e=1)
    pce, plain = timed(frame, n_bins=3), model(frame.assign(y=frame["y"].clip(upper=2)), x_cols=["a"])
    assert_same(pce, plain.fit(external_predictions=external(pce, *plain.params_names)))


def test_glm_is_a_logistic_regression_with_an_intercept_for_each_bin():
    rng = np.random.default_rng(0)
    x, stop, weights = rng.normal(size=(400, 2)), rng.integers(1, 6, 400), rng.uniform(0.5, 2, 400)
    hit = (rng.random(400) < expit(x[:, 0])) & (stop != 2) | (stop == 5)
    row, step = np.repeat(np.arange(400), stop), np.concatenate([np.arange(1, k + 1) for k in stop])
    target, live = hit[row] & (step == stop[row]), np.isin(step, [1, 3, 4])
    design = np.c_[x[row], pd.get_dummies(step)[[1, 3, 4]]][live].astype(float)
    expected = 1.0 * (step == 5)
    expected[live] = (
        sm.GLM(1.0 * target[live], design, sm.families.Binomial(), var_weights=weights[row][live])
        .fit(tol=1e-12)
        .predict()
    )
    lines = np.c_[x[row], step]
    for learner in (
        BinnedGLM().fit(lines, target, weights[row]),
        BinnedGLM().fit(np.c_[x, stop], hit, weights, since=np.ones(400)),
    ):
        np.testing.assert_allclose(learner.predict_proba(lines)[:, 1], expected, atol=1e-7)


class Recording(LogisticRegression):
    seen: list

    def fit(self, X, y, sample_weight=None):
        self.seen.append(X)
        return super().fit(X, y, sample_weight)


def test_the_long_table_is_capped_by_whole_rows_and_the_same_ones_again(monkeypatch):
    frame = trial(4000, 0)
    whole = timed(frame, LogisticRegression(), "glm", "glm", strata="compliers")
    monkeypatch.setattr(Recording, "seen", [], raising=False)
    monkeypatch.setattr(hazards, "MOST_LINES", 3000)
    pce = timed(frame, Recording(), "glm", "glm", strata="compliers", random_state=None).set_sample_splitting(
        whole.smpls
    )
    Recording.seen.clear()
    pce.fit(audit=False).survival(1)
    assert all(2980 < len(lines) <= 3000 and lines.columns[-1] == "time_bin" for lines in Recording.seen)
    for first, again in zip(Recording.seen[:4], Recording.seen[4:], strict=True):
        pd.testing.assert_frame_equal(first, again)
        assert (first.groupby("a")["time_bin"].max() == first.groupby("a").size()).all()
    assert abs(pce.coef[0] - whole.coef[0]) < 0.3 * whole.se[0]


def test_losses_and_tuning_use_the_long_table(monkeypatch):
    monkeypatch.setattr(Recording, "seen", [], raising=False)
    frame = trial(2000, 0).assign(w=lambda d: 1 + d["a"].abs())
    pce = model(
        frame,
        Recording(),
        "glm",
        "glm",
        ml_c=[DummyClassifier(), "glm"],
        event_col="e",
        horizon=2,
        weights_col="w",
        n_folds=3,
    )
    space = {"ml_g11": lambda trial: {"C": trial.suggest_categorical("C", [1e-7, 1.0])}}
    [found] = pce.tune_ml_models(space, cv=3, optuna_settings={"n_trials": 4, "verbosity": 40}, return_tune_res=True)
    assert found["ml_g11"].best_params == {"C": 1.0}
    assert not set(Recording.seen[0]["a"]) - set(frame.query("z == 1 and s == 1")["a"])
    pce.fit(audit=False, store_models=True)
    assert -found["ml_g11"].best_score == pytest.approx(pce.nuisance_loss["ml_g11"].item(), rel=0.01)
    table = pce.learner_weights.loc["ml_c00"]
    assert table["weight"].sum() == pytest.approx(1)
    assert table["loss"].min() * 0.9 < pce.nuisance_loss["ml_c00"].item() <= table["loss"].min()


def test_the_audit_covers_the_hazards():
    frame = trial(4000, 0)
    frame = frame[np.random.default_rng(1).random(4000) < expit((2 * frame["z"] - 1) * frame["a"])]
    with warned("audit"):
        pce = model(
            frame, DummyClassifier(), 0.5, "glm", ml_c=DummyClassifier(), event_col="e", horizon=2, n_bins=6
        ).fit()
    assert abs(pce.coef[1]) < 0.15 < abs(pce.learner_audit["coef"].iloc[1])
    assert abs(pce.survival([1]).coef[1]) < 0.1


def test_what_a_fit_keeps_and_shows(pce):
    frame = pce._dml_data.data
    assert {values.shape for values in pce.predictions.values()} == {(1500, 2, 1)}
    assert list(pce.predictions) == list(pce.nuisance_loss) == pce.params_names
    assert 0 < pce.predictions["ml_g00"].min() < pce.predictions["ml_g00"].max() < 2
    assert max(values.ndim for values in pce._results.fit.predictions.values()) == 2
    censored = len(frame.query("z == 1 and s == 0 and e == 0 and y < 2"))
    assert pce.diagnostics().loc[("censored before the horizon", "z=1, s=0"), "value"] == censored
    assert f"{censored} with z=1, s=0" in str(pce)
    assert_same(pickle.loads(pickle.dumps(pce)).survival(1), pce.survival(1))
    assert list(pce.evaluate_learners()) == ["ml_m", "ml_r0", "ml_r1"]


def test_plots(pce):
    assert len(pce.survival([0, 1, 2]).plot(joint=True)[1].collections) == 3
    assert pce.plot_overlap("ml_c00")[1].get_xlabel().endswith("of being followed to the horizon where z=0, s=0")
    panels = pce.plot_survival([2, 0, 1], cause=1)[1]
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), pce.incidence([0, 1, 2], 1, arm=0).coef[3:6])


@pytest.mark.filterwarnings("ignore:Outcome not used")
def test_the_simulated_trial_moves_the_compliers_alone():
    pce = DoubleMLPCE(make_pce_survival(20_000, random_state=0), *["glm"] * 3, ml_c="glm", horizon=5, n_folds=1).fit()
    assert pce.t_stat[0] > 10
    assert np.abs(pce.t_stat[1:]).max() < 3
    assert pce.incidence(5, cause=1).coef[0] < -0.1


@pytest.mark.parametrize("day", [pd.Timedelta(days=1), timedelta(days=1), np.timedelta64(24, "h")], ids=repr)
def test_durations_are_days(day):
    frame = trial(800, 0).assign(y=lambda d: d["y"].round(2))
    plain = timed(frame, n_folds=1)
    pce = timed(frame.assign(y=pd.to_timedelta((frame["y"] * 86400).round(), "s")), horizon=2 * day, n_folds=1)
    assert_same(pce, plain)
    assert_same(pce.survival([day, 2 * day]), plain.survival([1, 2]))
    assert_same(pce.survival(day), plain.survival(1))


@pytest.mark.parametrize("codes", [[0], [1], [2], [1, 2]])
def test_a_copy_of_the_event_among_default_covariates_is_refused(codes):
    frame = trial(800, 0)
    with refused("copy"):
        DoubleMLPCEData(frame.assign(died=frame["e"].isin(codes)), "y", "z", "s", event_col="e")


def spoilt(frame, column, value):
    return frame.assign(**{column: frame[column].astype(object).mask(frame.index < 3, value)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: timed(spoilt(df, "y", -1)), "'y' is negative or infinite in"),
        (lambda df: timed(spoilt(df, "y", np.inf)), "'y' is negative or infinite in"),
        (lambda df: timed(spoilt(df, "e", 0.5)), "must be 0 for censored.*but is 0.5 in 3 rows"),
        (lambda df: timed(spoilt(df, "e", "dead")), "but is 'dead' in 3 rows"),
        (lambda df: timed(spoilt(df, "e", np.nan), attrition="at_random"), "missing in.*time 0, code 0"),
        (lambda df: timed(df, x_cols=["a", "e"]), "'e' is both event_col and in x_cols"),
        (lambda df: timed(df, horizon=None), "horizon must be a positive time.*largest time in 'y' is"),
        (lambda df: fit(df, horizon=2), "horizon is for censored times.*event_col"),
        (lambda df: timed(df, horizon=1e-9), "No event occurs by horizon"),
        (
            lambda df: pool([timed(df), timed(df, horizon=1)]),
            r"same horizon, but result 1 has 1.0, and result 0 has 2.0",
        ),
        (lambda df: timed(df, n_bins=0), "n_bins must be a whole number"),
        (
            lambda df: timed(df.assign(y=df["y"].clip(upper=1.5), e=df["e"] * (df["y"] < 1.5))),
            "largest possible horizon is 1.5",
        ),
        (lambda df: timed(df, LinearRegression(), "glm", "glm"), "needs a classifier"),
        (lambda df: timed(df).survival([1, 3]), "horizon, so the largest possible is 2"),
        (lambda df: timed(df).incidence(1, 3), "cause must be one that occurs by the horizon, which are 1, 2"),
        (lambda df: fit(df.assign(y=df["y"].clip(upper=2))).survival(1), "no event_col"),
        (
            lambda df: timed(df, score=PCEScore(MeanDifference(0.1))).survival(1),
            "a model for the mean",
        ),
        (lambda df: timed(df).under(OutcomeOddsRatio(2)), r"survival\(\)"),
        (lambda df: timed(df, attrition="at_random").under(NonresponseShift(1)), r"survival\(\)"),
        (
            lambda df: timed(df).fit(external_predictions={"z": {"ml_g00": np.ones(800)}}),
            "cannot be predicted externally",
        ),
        *(
            (lambda df, call=call: call(timed(df)), r"Use survival\(\)")
            for call in (
                lambda m: m.transformed(np.abs),
                lambda m: m.distribution(1),
                lambda m: m.compare_estimators(),
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Rarely seen")
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(trial(800, 0))


def test_warnings():
    frame = trial(800, 0)
    coded = frame.assign(e=1 + (frame["e"] > 0))
    with refused("event_codes", naming="e") as caught:
        DoubleMLPCEData(coded, "y", "z", "s", event_col="e")
    exec(str(caught.value).split("`")[1], {"df": coded, "pd": pd})
    assert_same(timed(coded, n_folds=1), timed(frame.assign(e=frame["e"] > 0), n_folds=1))
    with pytest.warns(PCEWarning, match=r"only \d rows? followed to the horizon.*smaller horizon"):
        model(frame, event_col="e", horizon=4.5)
