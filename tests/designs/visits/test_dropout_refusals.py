"""Patterns of missing records that would give a wrong number. The fits of the other tests show their silence."""

import numpy as np
import pandas as pd
import pytest
from doubleml import utils
from messages import codes, refused, warned
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from trials import data_of, draw, fit, model_of

from doubleml_pce import NonresponseShift, PCEScore

ONE = draw(600)
BY_VISIT = draw(600, s="by visit")
DEATH = draw(600, s="death")
COMPLETE = draw(600, dropout=False)
ALL_DEATHS = draw(600, s="death", dropout=False)


def until_death(table):
    return table[table.groupby("id")["s"].shift(fill_value=1) == 1]


def read_at_second_visit(table):
    return table.assign(s=table["s"].where(table["visit"] == 2))


def with_deaths_traced():
    is_lost = (ALL_DEATHS["id"] % 3 == 0) & (ALL_DEATHS["visit"] > 1) & (ALL_DEATHS["s"] == 1)
    return ALL_DEATHS[~is_lost]


def completers(table):
    return table.assign(s=table.groupby("id")["visit"].transform("max") == 3)


def without_outcome(table, visit, people):
    return table.assign(y=table["y"].mask((table["visit"] == visit) & people))


CELL = (ONE["z"] == 1) & (ONE["s"] == 0)
ONE_OF_CELL = ONE["id"] == ONE.loc[CELL & (ONE["visit"] == 3), "id"].iloc[0]
BINARY = ONE.assign(y=ONE["y"] > 0)


@pytest.mark.parametrize(
    ("table", "of_data", "of_model", "code", "words"),
    [
        (ONE, {"attrition": None}, {}, "missing_values", ['attrition="at_random"', "visit 2"]),
        (until_death(ALL_DEATHS), {"attrition": None}, {}, "missing_values", ['attrition="at_random"']),
        (COMPLETE, {"attrition": None}, {"score": PCEScore(NonresponseShift(1))}, "needs_attrition", ["at_random"]),
        (until_death(DEATH), {}, {}, "final_value", ["s_absorbing=0"]),
        (read_at_second_visit(ONE), {}, {}, "needs_s_visit", ["s_visit"]),
        (with_deaths_traced(), {"s_absorbing": 0}, {}, "traced", ["traced"]),
        (DEATH, {"s_visit": 3}, {}, "undefined_outcome", ["s_absorbing"]),
        (DEATH, {"s_visit": 2, "s_absorbing": 0}, {}, "undefined_outcome", ["visits=", "visit 3"]),
        (completers(ONE), {}, {"visits": [1]}, "ends_with_s", ["strata=['always_takers']"]),
        (completers(ONE), {"s_arm": 1}, {}, "ends_with_s", ["strata=['*->1']"]),
        (DEATH, {"s_arm": 1, "s_absorbing": 0, "s_visit": 3}, {"visits": [2]}, "ends_with_s", ["strata=['*->1']"]),
        (without_outcome(ONE, 2, CELL), {}, {}, "never_seen", ["z=1, s=0", "visit 2", "visits="]),
        (without_outcome(ONE, 3, CELL & ~ONE_OF_CELL), {}, {"n_folds": 2}, "too_few_to_train", ["n_folds"]),
        (BY_VISIT, {}, {"ml_r": KNeighborsClassifier()}, "learner_without_weights", ["sample_weight"]),
        (BINARY, {}, {"learner": KNeighborsClassifier()}, "learner_without_weights", ["sample_weight", "ml_g"]),
        (ONE, {}, {"visits": [1, 4]}, "unknown_visit", ["1, 2, 3"]),
        (ONE, {}, {"n_folds": 0}, "bad_argument", ["n_folds"]),
    ],
)
@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_refusals_before_any_fit(table, of_data, of_model, code, words):
    with refused(code) as caught:
        model_of(data_of(table, **of_data), **of_model)
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize(
    ("table", "of_data", "of_model"),
    [
        (until_death(DEATH), {"s_absorbing": 0}, {}),
        (until_death(ALL_DEATHS), {"s_absorbing": 0, "attrition": None}, {}),
        (DEATH, {"s_absorbing": 0, "s_visit": 3}, {}),
        (read_at_second_visit(ONE), {"s_visit": 2}, {}),
        (completers(ONE), {"s_arm": 1}, {"strata": ["*->1"]}),
        (completers(ONE), {}, {"visits": [1], "strata": ["always_takers"]}),
        (ONE, {}, {"learner": KNeighborsRegressor(), "ml_r": KNeighborsClassifier(99), "ml_c": "glm", "n_folds": 2}),
    ],
)
# One of these people has an outcome of 4 and two unlikely returns.
@pytest.mark.filterwarnings("ignore:One row dominates")
def test_the_remedies_work_without_a_warning(table, of_data, of_model):
    pce = fit(data_of(table, **of_data), **of_model)
    assert np.isfinite(pce.summary.to_numpy()).all()


def test_a_rule_of_withdrawal_is_refused_whatever_the_learners():
    table = draw(1500, dropout=False)
    is_withdrawn = (table["z"] == 1) & (table.groupby("id")["y"].shift().groupby(table["id"]).cummax() > 1)
    model = model_of(table[~is_withdrawn], "auto", n_folds=2)
    with refused("extrapolation") as caught:
        model.fit()
    assert all(word in str(caught.value) for word in ["overlap", "z=1", "visit 1", "DoubleMLPCEVisits(data"])


def test_leaving_on_a_value_of_the_same_visit_is_refused():
    table = draw(1000, dropout=False)
    rng = np.random.default_rng(0)
    table["marker"] = table["y"] + rng.normal(size=len(table))
    leaves = (table["visit"] > 1) & (table["marker"] + rng.logistic(size=len(table)) > 2)
    has_left = leaves.groupby(table["id"]).cummax()
    table = table.assign(y=table["y"].mask(has_left))[~has_left.groupby(table["id"]).shift(fill_value=False)]
    with refused("same_visit", "marker") as caught:
        fit(data_of(table, history_cols="marker"))
    assert all(word in str(caught.value) for word in ["'marker'", "same visit", "strata="])
    assert not fit(data_of(table.assign(marker=table["marker"].where(table["y"].notna())), history_cols="marker")).notes


def test_a_pipeline_must_not_drop_the_history():
    learner = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    with refused("dropped_column", "y at visit 1"):
        fit(ONE, learner, ml_r="glm", ml_c="glm", visits=[2])


def test_a_visit_without_deaths_or_with_a_few_in_one_arm():
    first = ALL_DEATHS[ALL_DEATHS["visit"] == 1].assign(s=1, y=lambda table: table["x"] + np.cos(table["id"]))
    dying = first.loc[(first["z"] == 1) & (ALL_DEATHS["s"] == 0), "id"].iloc[:2]
    second = first.assign(visit=0.5, s=1 - first["id"].isin(dying), y=first["y"].mask(first["id"].isin(dying)))
    pce = fit(data_of(pd.concat([first.assign(visit=0.25), second, ALL_DEATHS]), s_absorbing=0), n_folds=2)
    assert pce.strata == ["always_takers"]
    assert (pce.at(0.25).predictions["ml_r1"] == 1).all()
    assert pce.shares.summary.loc[("always_takers", 0.25), "coef"] == 1
    assert np.abs(pce.coef[:2] / pce.se[:2]).max() < 3


def test_warnings_name_their_visit():
    few = ONE["id"].isin(ONE.loc[CELL & (ONE["visit"] == 3), "id"].iloc[:8])
    with warned("thin_cell") as caught:
        model_of(without_outcome(ONE, 3, CELL & ~few))
    assert len(caught) == 1 and "visit 3" in str(caught[0].message)
    with warned("clipped"):
        pce = fit(ONE, ps_processor_config=utils.PSProcessorConfig(clipping_threshold=0.49), strata=["*->*"])
    assert any("after visit 1" in note and "visit 3" in note for note in pce.notes)
    assert set(codes(pce.at(3).notes)) == {"clipped"}
