"""Effects in other populations."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from messages import refused
from population import OUTCOME_MODELS, P_X, P_Z, Population
from remedies import heard
from scipy.special import expit
from simulation import assert_rate, assert_same, covered, draw, external, fit, members, model, timed, timed_fit
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_pce import DoubleMLPCE, MeanDifference, PCEScore, RefusalError
from doubleml_pce.datasets import load_card

TILTS = {"treated": P_Z, "controls": 1 - P_Z, "overlap": P_Z * (1 - P_Z)}


def stored(frame, *learners, **options):
    return model(frame, *learners, **options).fit(store_models=True, audit=False)


@pytest.mark.parametrize(
    ("population", "what", "coef", "error"),
    [
        ("treated", "effects", [0.104536, 0.013800, 0.005635], [0.056807, 0.031280, 0.030478]),
        ("treated", "shares", [0.138309, 0.455918, 0.405772], [0.028196, 0.010992, 0.026314]),
        ("controls", "effects", [0.117209, 0.031077, 0.027791], [0.070542, 0.026206, 0.025340]),
        ("overlap", "effects", [0.125084, 0.030827, 0.016240], [0.060966, 0.022893, 0.023720]),
    ],
)
@pytest.mark.filterwarnings("ignore:Small stratum")
def test_card(card, population, what, coef, error):
    found = card.target(population, what)
    np.testing.assert_allclose([found.coef, found.se], [coef, error], atol=1e-6)


@pytest.mark.filterwarnings("ignore:Small stratum")
def test_card_as_a_table():
    pce = DoubleMLPCE(load_card(), "glm", "glm", "glm", n_folds=1).fit(store_models=True)
    frame = load_card("DataFrame")
    found = pce.target(frame[frame["lwage"] < 6])
    np.testing.assert_allclose(found.coef, [0.120957, 0.023765, 0.037826], atol=1e-6)
    np.testing.assert_allclose(found.se, [0.065639, 0.026622, 0.027874], atol=1e-6)
    np.testing.assert_allclose(pce.target(frame).coef, pce.coef, atol=1e-8)


def exact_fit(population, wrong=None):
    frame = pd.concat([population.table] * 200, ignore_index=True)
    x = frame["x"].to_numpy()
    predictions = {key: values[x] for key, values in population.nuisances().items()}
    for key in predictions:
        if wrong and key.startswith(wrong):
            predictions[key] = predictions[key] + np.array([0.11, -0.07, 0.09])[x]
    pce = model(frame, score=PCEScore(*population.assumptions(x)), weights_col="mass", n_folds=1)
    return pce.fit(external_predictions={"z": predictions})


def true_effects(population, tilt):
    totals = [(P_X * tilt * e, population.m[u, 1] - population.m[u, 0]) for u, e in population.e.items()]
    return [np.average(effect, weights=weights) for weights, effect in totals]


@pytest.mark.parametrize("strata", ["increasing", "odds ratio"])
@pytest.mark.parametrize("outcome", OUTCOME_MODELS)
def test_exact_sums(strata, outcome):
    population = Population(strata, outcome)
    pce = exact_fit(population)
    for name, tilt in TILTS.items():
        np.testing.assert_allclose(pce.target(name).coef, true_effects(population, tilt), atol=1e-10)
        shares = [np.average(e, weights=P_X * tilt) for e in population.e.values()]
        np.testing.assert_allclose(pce.target(name, "shares").coef, shares, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Overfitted")
@pytest.mark.parametrize("wrong", ["ml_m", "ml_r", "ml_g"])
def test_any_one_model_may_be_wrong_but_the_one_that_defines_the_overlap(wrong):
    population = Population()
    pce = exact_fit(population, wrong)
    for name, tilt in TILTS.items():
        is_right = np.allclose(pce.target(name).coef, true_effects(population, tilt), atol=1e-10)
        assert is_right == ((name, wrong) != ("overlap", "ml_m"))


def test_with_s_equal_to_z_the_treated_are_doublemls_atte(df):
    pce = fit(df.assign(s=df["z"]))
    irm = DoubleMLIRM(DoubleMLData(df, "y", "z", ["a", "b"]), LinearRegression(), LogisticRegression(), score="ATTE")
    predictions = external(pce)["z"]
    shared = {"ml_m": predictions["ml_m"], "ml_g0": predictions["ml_g00"], "ml_g1": predictions["ml_g11"]}
    assert_same(pce.target("treated"), irm.fit(external_predictions={"z": shared}))


@pytest.mark.parametrize("ml_m", [0.5, "randomized"])
def test_a_constant_propensity_gives_the_fits_results(df, ml_m):
    pce = fit(df, "glm", ml_m, "glm")
    for name in TILTS:
        assert_same(pce.target(name), pce)


@pytest.mark.parametrize("population", [*TILTS, "table"])
def test_the_influence_values_are_the_slopes_of_the_refitted_estimates(df, population):
    rng = np.random.default_rng(0)
    frame = df[["z", "s", "y"]].assign(town=np.where(df["a"] > 0, "p", np.where(df["b"] > 0, "q", "r")))
    table = pd.DataFrame({"town": list("ppqr") * 50})
    direction = rng.normal(size=len(df) + len(table))

    def refitted(step):
        weights = 1 + step * direction
        pce = stored(frame.assign(w=weights[: len(df)]), weights_col="w", n_folds=1)
        return pce.target(table.assign(w=weights[len(df) :]), weights_col="w") if is_table else pce.target(population)

    is_table = population == "table"
    influence = refitted(0)._influence.values[0]
    slopes = (refitted(1e-4).coef - refitted(-1e-4).coef) / 2e-4
    np.testing.assert_allclose(influence @ direction[: influence.shape[1]] / influence.shape[1], slopes, atol=1e-6)


@pytest.fixture(scope="module")
def mixed():
    frame = draw(900, 2)
    rng = np.random.default_rng(0)
    return frame.assign(
        town=rng.choice(["p", "q", None], 900),
        grade=pd.Categorical(rng.choice([3, 1, 2], 900), [3, 1, 2]),
        seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=900), "D"),
        member=rng.random(900) < 0.5,
        b=frame["b"].mask(rng.random(900) < 0.1),
    )


def test_a_table_is_read_as_the_study_was(mixed):
    pce = stored(mixed, n_folds=1)
    retyped = mixed.astype({"town": "category", "grade": float, "member": int, "seen": "datetime64[s]"})
    for table in (mixed, retyped.iloc[::-1, ::-1], pl.from_pandas(mixed.astype({"grade": str}))):
        np.testing.assert_allclose(pce.target(table).coef, pce.coef, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="town"), "lacks 1 covariate.*town"),
        (lambda table: table.assign(town="elsewhere"), "'town' is.*elsewhere.*900 rows"),
        (lambda table: table.assign(a=np.nan), "'a' is missing in 900 rows"),
        (lambda table: table.assign(seen=3.0), "'seen' is a date"),
        (lambda table: table.assign(a="high"), "'a' is a number"),
        (lambda table: "everyone", "'treated', 'controls', 'overlap'"),
    ],
)
def test_a_table_is_refused_by_name(mixed, change, message):
    with pytest.raises(RefusalError, match=message):
        stored(mixed, n_folds=1).target(change(mixed))


def test_other_refusals(df):
    pce = fit(df)
    with refused("models_not_stored"):
        pce.target(df)
    with refused("ignored_setting"):
        pce.target("treated", ml_t="glm")
    with refused("external_not_refitted"):
        model(df).fit(external_predictions=external(pce, "ml_r1"), store_models=True).target(df)
    with refused("parameter_by_row"):
        stored(df, score=PCEScore(MeanDifference(df["a"]))).target(df)


def test_a_table_unlike_the_study_is_refused_until_it_is_narrowed(df):
    pce = stored(df)
    table = pd.concat([df, df.assign(a=df["a"] + 8)], ignore_index=True)
    with refused("extrapolation", naming="a"):
        pce.target(table)
    assert (np.abs(pce.target(table[table["a"] < 4]).coef - pce.coef) < pce.se).all()


def test_poor_overlap_suggests_the_overlap_population(df):
    frame = df.assign(z=1 * (np.random.default_rng(0).random(len(df)) < expit(5 * df["a"])))
    assert 'target("overlap")' in heard(lambda: fit(frame))


@pytest.mark.filterwarnings("ignore:Small stratum")
@pytest.mark.parametrize("learners", [("auto",) * 3, (["glm", "gam"], "glm", ["glm", "boosting"])], ids=str)
def test_other_learners_carry_over(learners):
    found = stored(draw(1500, 4), *learners, n_rep=2).target(draw(1500, 5).query("b > 0"))
    true = [(own["y1"] - own["y0"])[own["b"] > 0].mean() for own in members()]
    np.testing.assert_array_less(np.abs(found.coef - true), 4 * found.se)


@pytest.mark.parametrize("what", ["effects", "shares"])
def test_a_stack_of_classifiers_carries_its_probabilities_over(what):
    frame = draw(1500, 4, binary=True)
    table = draw(500, 5)
    twice = ["glm", "glm"]
    assert_same(stored(frame, twice, "glm", twice).target(table, what), stored(frame).target(table, what))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("clusters", [None, {"g": 30}], ids=str)
def test_coverage(clusters):
    treated = [(own["y1"] - own["y0"])[own["z"] == 1].mean() for own in members()]
    shifted = [np.average(own["y1"] - own["y0"], weights=np.exp(0.4 * own["b"])) for own in members()]
    hits = []
    for seed in range(120):
        pce = stored(draw(900, seed, clusters=clusters), cluster_cols=list(clusters or ()))
        table = pd.DataFrame(np.random.default_rng([seed, 1]).normal([0, 0.4], size=(400, 2)), columns=["a", "b"])
        hits.append([*covered(pce.target("treated"), treated), *covered(pce.target(table), shifted)])
    assert_rate(hits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_coverage_with_censoring():
    true = (1 - np.exp(-0.9)) / 0.3 - (1 - np.exp(-1.5)) / 0.5
    hits = []
    for seed in range(100):
        pce = timed_fit(timed(800, seed), strata=["compliers"], n_folds=1, n_bins=5).fit(store_models=True)
        table = pd.DataFrame({"a": np.random.default_rng([seed, 1]).normal(0.4, size=300)})
        hits.append([*covered(pce.target("overlap"), true), *covered(pce.target(table), true)])
    assert_rate(hits)


@pytest.mark.filterwarnings("ignore:Nothing to learn from")
def test_a_cell_without_events_gives_another_table_no_certain_zero():
    frame = draw(1500, 0, binary=True)
    frame.loc[(frame["z"] == 1) & (frame["s"] == 1), "y"] = 0
    pce = stored(frame, n_folds=1)
    for what, of_study in {"means": pce.means, "effects": pce.effects(), "shares": pce.shares}.items():
        assert pce.target(frame, what).confint().to_numpy() == pytest.approx(of_study.confint().to_numpy(), abs=2e-3)

    def upper_end(table):
        return pce.target(table, "means").confint().loc[("compliers", 1), "97.5 %"]

    # Fewer of the study's rows speak for people who are unlike them.
    assert 0.005 < upper_end(frame) < upper_end(frame.assign(a=frame["a"] - 1)) / 2
