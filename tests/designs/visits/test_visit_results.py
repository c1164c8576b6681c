"""The results over the visits, and the analyses of one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused, warned
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from trials import data_of, draw, fit, model_of

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, NonresponseShift, paper_table, pool
from doubleml_pce.analyses.curves import indicators
from doubleml_pce.datasets import make_pce_visits

pytestmark = pytest.mark.xdist_group("visit results")
TABLE = draw(800, s="by visit")


@pytest.fixture(scope="module")
def visits():
    return fit(TABLE, n_folds=2, n_rep=2)


def plain(table, of, **settings):
    data = DoubleMLPCEData(table.set_index("id").sort_index(), "y", "z", "s", ["x"], **settings)
    pce = DoubleMLPCE(data, "glm", "glm", "glm", ml_c="glm").set_sample_splitting(of.smpls)
    return pce.fit(audit=False)


def test_the_first_visit_is_the_plain_model_with_attrition():
    first = TABLE[TABLE["visit"] == 1]
    first = first.assign(s=first["s"].mask(first["id"] % 50 == 0), y=first["y"].mask(first["id"] % 7 == 0))
    table = pd.concat([first, TABLE[TABLE["visit"] > 1]]).assign(w=lambda table: 1 + table["id"] % 5 / 3)
    found = fit(data_of(table, weights_col="w"), ml_m="glm", n_folds=2, n_rep=2, visits=[1]).at(1)
    expected = plain(table[table["visit"] == 1], found, attrition="at_random", weights_col="w")
    pd.testing.assert_frame_equal(found.summary, expected.summary)
    pd.testing.assert_frame_equal(
        found.under(NonresponseShift(1, 2)).summary, expected.under(NonresponseShift(1, 2)).summary
    )
    assert list(found.predictions) == list(expected.predictions)
    for key, values in expected.predictions.items():
        np.testing.assert_allclose(found.predictions[key], values)


def test_without_gaps_each_visit_is_the_plain_model():
    table = draw(600, s="by visit", dropout=False).assign(c=lambda table: table["id"] % 40)
    pce = fit(data_of(table, attrition=None, cluster_cols="c"), ml_m="glm", n_folds=2)
    for visit in (1, 2, 3):
        expected = plain(table[table["visit"] == visit], pce.at(visit), cluster_cols="c")
        pd.testing.assert_frame_equal(pce.summary.xs(visit, level="visit"), expected.summary)
    np.testing.assert_allclose(pce.at(3).bounds().summary, expected.bounds().summary)


def test_other_visits_change_nothing(visits):
    expected = visits.summary.xs(2, level="visit")
    for other in (fit(TABLE, n_folds=2, n_rep=2, visits=2), fit(TABLE[TABLE["visit"] < 3], n_folds=2, n_rep=2)):
        pd.testing.assert_frame_equal(other.at(2).summary, expected)


def test_no_model_sees_its_test_rows():
    pce = fit(TABLE, n_folds=2, visits=3).at(3)
    test = pce.smpls[0][0][1]
    is_tested = TABLE["id"].isin(pce.principal_scores.index[test])
    changed = TABLE.assign(y=TABLE["y"] + is_tested, s=TABLE["s"].mask(is_tested & (TABLE["visit"] == 2), 1))
    other = fit(changed, n_folds=2, visits=3).at(3)
    for key, values in pce.predictions.items():
        np.testing.assert_array_equal(other.predictions[key][test], values[test])
    assert (other.predictions["ml_g11"] != pce.predictions["ml_g11"]).any()


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_a_fold_in_which_everyone_left_early_has_models_too():
    table = draw(200)
    folds = fit(table, n_folds=3, visits=1).at(1).smpls[0]
    table = table[~(table["id"].isin(100 + folds[0][1]) & (table["visit"] > 1))]
    found, moved = (fit(table.assign(y=table["y"] + shift), n_folds=3, visits=3).means for shift in (0, 1000))
    np.testing.assert_allclose(moved.coef, found.coef + 1000)


def test_the_indexes(visits):
    strata = ["compliers", "never_takers", "always_takers"]
    assert visits.summary.index.tolist() == [(stratum, visit) for stratum in strata for visit in (1, 2, 3)]
    assert visits.shares.index.equals(visits.summary.index)
    assert visits.means.index.names == ["stratum", "visit", "arm"]
    np.testing.assert_allclose(visits.means.all_coef[1::2] - visits.means.all_coef[::2], visits.effects().all_coef)
    np.testing.assert_allclose(visits.effects()["compliers"].coef, [visits.at(t).coef[0] for t in (1, 2, 3)])
    np.testing.assert_allclose(visits.under(MeanDifference(1))[3].coef, visits.at(3).under(MeanDifference(1)).coef)


def test_averages_and_contrasts_allow_for_the_correlation(visits):
    first, last = (visits.at(t).framework for t in (1, 3))
    average = visits.average([3, 1])
    assert average.index.equals(visits.at(1).summary.index)
    np.testing.assert_allclose(average.all_coef, (first.all_thetas + last.all_thetas) / 2)
    influence = (first.scaled_psi + last.scaled_psi) / 2
    np.testing.assert_allclose(average.all_se, np.linalg.norm(influence, axis=0) / len(influence))
    assert (average.se > np.hypot(first.ses, last.ses) / 2)[0]
    assert (visits.confint(joint=True).iloc[:, 0] < visits.confint().iloc[:, 0]).all()


def test_with_arms_each_comparison_comes_first():
    table = draw(900)
    table["z"] = np.select([table["z"] == 0, table["id"] % 2 == 0], ["placebo", "low"], "high")
    pce = fit(data_of(table, arms=["placebo", "low", "high"]), ml_m="randomized", visits=[1, 3])
    assert pce.summary.index.names == ["comparison", "stratum", "visit"]
    assert pce.average().index.tolist() == pce.strata
    assert pce.means.index[:3].tolist() == [("low", "compliers", *rest) for rest in [(1, 0), (1, 1), (3, 0)]]
    truth = {(stratum, t): 0.5 * (stratum == "compliers") - 0.3 * t for _, stratum, t in pce.summary.index}
    errors = pce.coef - [truth[label[1:]] for label in pce.summary.index]
    assert np.abs(errors / pce.se).max() < 3.5
    assert len(pce.plot_effects()[0].axes) == 6


def test_it_is_stored_printed_tabled_and_pooled(visits):
    again = pickle.loads(pickle.dumps(visits))
    pd.testing.assert_frame_equal(again.under(NonresponseShift(1)).summary, visits.under(NonresponseShift(1)).summary)
    assert str(again) == str(visits) and "different people" in str(visits) and "compliers" in visits._repr_html_()
    assert "visit 3" in str(again.at(3))
    assert "compliers" in paper_table(visits).to_latex().lower()
    np.testing.assert_allclose(pool([visits, again]).coef, visits.coef)
    with refused("different_estimands"):
        pool([visits.at(1), visits.at(2)])
    assert "Not fitted" in str(model_of(TABLE))
    with pytest.raises(NotFittedError):
        model_of(TABLE).at(1)


def test_the_plot_has_a_curve_for_each_stratum(visits):
    _, ax = visits.plot_effects(joint=True)
    curves = [line for line in ax.lines if not line.get_label().startswith("_")]
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in curves]), visits.coef)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("fit", ()),
        ("sandwich", ()),
        ("compare_estimators", ()),
        ("balance", ()),
        ("outcomes", (["y"],)),
        ("target", (TABLE[["x"]].drop_duplicates(),)),
        ("draw_sample_splitting", ()),
        ("tune_ml_models", ({},)),
    ],
)
def test_what_one_visit_refuses(visits, method, arguments):
    with refused("not_with_visits") as caught:
        getattr(visits.at(3), method)(*arguments)
    assert f"{method}()" in str(caught.value)


def test_unknown_visits_and_what_attrition_rules_out(visits):
    for ask in (visits.at, visits.average):
        with refused("unknown_visit") as caught:
            ask(4)
        assert "1, 2, 3" in str(caught.value)
    with refused("not_with_attrition"):
        visits.at(3).sensitivity_analysis()


def test_the_curves_of_a_visit_name_it():
    pce = fit(data_of(draw(600)), visits=2, strata=["always_takers"]).at(2)
    assert " at visit 2" in pce.quantiles([0.5]).title
    assert " at visit 2" in pce.distribution([0.5]).title


def test_the_analyses_of_a_visit_recover_those_of_the_complete_table():
    complete = draw(12_000, s="by visit", dropout=False)
    lots = np.random.default_rng(0).logistic(size=len(complete))
    leaves = 0.7 * (complete["y"] - complete["x"]) + lots > 1.2
    has_left = leaves.groupby(complete["id"]).cummax().groupby(complete["id"]).shift(fill_value=False)
    ideal, found = (
        fit(data_of(table, s_visit=3), n_folds=2, visits=2, strata=["always_takers"]).at(2)
        for table in (complete, complete[~has_left])
    )
    for ask in (
        lambda pce: pce.quantiles([0.5], arm=0),
        lambda pce: pce.distribution([0.5], arm=0),
        lambda pce: pce.bounds().ends,
        lambda pce: pce.gate("sex"),
        lambda pce: pce.transformed(np.square),
    ):
        result = ask(found)
        assert np.abs((result.coef - ask(ideal).coef) / result.se).max() < 3
    one_row = found._dml_data.data.reset_index()
    median = plain(one_row, found, attrition="at_random").quantiles([0.5], arm=0)["always_takers"]
    assert ideal.quantiles([0.5], arm=0).coef[0] - median.coef[0] > 3 * median.se[0]


@pytest.mark.slow
def test_auto_interpolates_all_steps_of_a_chain(monkeypatch):
    monkeypatch.setattr(indicators, "_ANCHORS", np.array([0.3, 0.7]))
    pce = fit(draw(500, s="death"), "auto", n_folds=2, visits=2, strata=["always_takers"]).at(2)
    thresholds = [-1, -0.3, 0.4, 1, 1.5]
    interpolated = pce.distribution(thresholds, arm=1)
    single = pce.distribution(thresholds[2:3], arm=1)
    assert abs(interpolated.coef[2] - single.coef[0]) < 0.5 * single.se[0]
    assert interpolated.se[2] < 1.15 * single.se[0]


@pytest.mark.slow
def test_learners_that_ignore_the_history_are_replaced():
    table = draw(3000)
    settings = {"ml_r": "glm", "ml_c": DummyClassifier(), "n_folds": 2, "visits": [2], "strata": ["*->*"]}
    alone = fit(table, DummyRegressor(), **settings)
    with warned("audit"):
        audited = model_of(table, DummyRegressor(), **settings).fit()
    np.testing.assert_allclose(audited.learner_audit["coef"], alone.coef)
    ideal = fit(draw(3000), LinearRegression(), **settings | {"ml_c": "glm"}).means
    assert np.abs((alone.means.coef - ideal.coef) / ideal.se).min() > 3
    assert np.abs((audited.means.coef - ideal.coef) / ideal.se).max() < 1
    assert codes(audited.at(2).notes) == ["audit"]


@pytest.mark.slow
def test_the_generators_effects_and_the_report():
    pce = fit(make_pce_visits(20_000, random_state=0))
    assert np.abs((pce.coef - [-0.95, -1.81, -2.59, -3.30]) / pce.se).max() < 3
    pce = fit(make_pce_visits(20_000, deaths=False, random_state=0), strata=["*->1"])
    assert np.abs((pce.coef - [-1, -2, -3, -4]) / pce.se).max() < 3
    page = fit(make_pce_visits(600, random_state=0), n_folds=2, visits=[4, 8]).report(labels={"week": "<Week>"})
    assert all(words in page for words in ["Effects over the visits", "at visit 8", "Sensitivity to nonresponse"])
    assert "Section failed" not in page
