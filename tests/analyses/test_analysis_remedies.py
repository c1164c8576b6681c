"""What the analyses' messages offer does work. Any warning that remains is an error here."""

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from remedies import assert_exact, assert_near, heard, offered
from simulation import assert_same, draw, external, fit, model, truth
from sklearn.linear_model import LogisticRegression
from study import Study, effect

from doubleml_pce import (
    MeanDifference,
    MeanRatio,
    Monotonicity,
    NonresponseShift,
    OutcomeOddsRatio,
    PCEScore,
    StrataOddsRatio,
)

pytestmark = pytest.mark.filterwarnings("ignore:(Code in the outcome|Nearly empty cell.*horizon)")
FRAME = draw(1500, 3)


@pytest.fixture(scope="module")
def plain():
    return fit(FRAME)


@pytest.fixture(scope="module")
def study():
    return Study()


@pytest.fixture(scope="module")
def exact(study):
    return study.model().fit()


def test_an_outcome_of_both_signs_is_sent_to_differences(plain):
    offered(lambda: plain.effects("ratio"), "Use scale='difference'")
    assert_near(plain.effects("difference"))
    for assumption in (OutcomeOddsRatio(2), MeanRatio(2)):
        offered(lambda assumption=assumption: plain.under(assumption), r"Use MeanDifference\.")
    assert_near(plain.under(MeanDifference(delta1=1e-9)))


def test_a_positive_outcome_is_also_sent_to_ratios(study, exact):
    offered(lambda: exact.under(OutcomeOddsRatio(2)), "or MeanRatio")
    assert_exact(study, exact.under(MeanRatio(1 + 1e-9)))
    offered(lambda: exact.effects("odds_ratio"), "Use scale='ratio'")
    treated, control = (study.means(exact.strata, lambda t, name=name: t[name]) for name in ("y1", "y0"))
    np.testing.assert_allclose(exact.effects("ratio").coef, treated / control)


def test_a_transformation_that_is_defined_everywhere(plain):
    offered(lambda: plain.transformed(np.log), "such as np.arcsinh")
    assert_same(plain.transformed(np.arcsinh), fit(FRAME.assign(y=np.arcsinh(FRAME["y"]))))


def test_a_time_without_censoring_is_sent_to_the_distribution(study, exact):
    offered(lambda: exact.survival([5]), r"use distribution\(\)")
    true = study.means(exact.strata, lambda t: t["y1"] <= 5)
    np.testing.assert_allclose(exact.distribution([5], arm=1).coef, true, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Immortal time")
def test_a_censored_time_is_sent_to_curves_and_to_sensitivity():
    study = Study("censoring")
    pce = study.model().fit()
    offered(lambda: pce.distribution([5]), r"Use survival\(\)")
    true = study.means(pce.strata, lambda t: t["t1"] > 5)
    np.testing.assert_allclose(pce.survival([5], arm=1).coef, true, atol=1e-6)
    offered(lambda: pce.survival([6.5]), "fit with a larger horizon")
    later = study.model(horizon=7).fit().survival([6.5], arm=1)
    np.testing.assert_allclose(later.coef, study.means(pce.strata, lambda t: t["t1"] > 6.5), atol=1e-6)
    offered(pce.bounds, r"call sensitivity\(\)")
    table = pce.sensitivity(MeanDifference, delta1=[0, 0.1]).table.query("delta1 == 0")
    np.testing.assert_allclose(table["coef"], study.means(pce.strata, effect), atol=1e-6)


def test_an_idle_parameter_names_one_that_matters():
    study = Study("one-sided")
    pce = study.model().fit()
    name = offered(lambda: pce.sensitivity(MeanDifference, delta1=[0, 1]), r"Vary (\w+) instead")
    coef = pce.sensitivity(MeanDifference, **{name: [0, 1]}).table.query("stratum == 'compliers'")["coef"]
    assert coef.iloc[0] == pytest.approx(study.means(["compliers"], effect)[0])
    assert coef.iloc[1] < coef.iloc[0]


def test_an_analysis_of_default_assumptions_is_sent_to_them(study, exact):
    scores = {"default outcome model": MeanDifference(1), "default strata model": StrataOddsRatio(5)}
    for words, assumption in scores.items():
        offered(lambda assumption=assumption: study.model(score=PCEScore(assumption)).fit().compare_estimators(), words)
    table = exact.compare_estimators()
    np.testing.assert_allclose(table["coef"], study.means(table.index.droplevel("estimator"), effect), atol=1e-6)


def test_a_shift_of_nonrespondents_is_applied_afterwards():
    study = Study("attrition")
    shifted = study.model(score=PCEScore(NonresponseShift(0.5))).fit()
    offered(shifted.bounds, r"apply it to the effects with under\(\)")
    assert_same(study.model().fit().under(NonresponseShift(0.5)), shifted)


def test_an_outcome_model_that_was_not_fitted():
    # With few treated rows at s=1, only the never-takers are estimated, so the defiers' cell has no model.
    frame = FRAME.drop(FRAME.query("z == 1 and s == 1").index[3:])
    frame = frame.drop(frame.query("z == 0 and s == 1").index[14:])
    with pytest.warns(UserWarning):
        pce = fit(frame)
    text = heard(lambda: pce.under(StrataOddsRatio(3)))
    assert "Fit again with score=PCEScore(StrataOddsRatio" in text
    with pytest.warns(UserWarning):
        assert "defiers" in fit(frame, score=PCEScore(StrataOddsRatio(3))).strata


def test_a_fit_of_some_strata_is_sent_to_all():
    frame = FRAME.assign(s=1 - FRAME["s"])
    offered(lambda: fit(frame, strata="compliers"), "with strata=None")
    found = fit(frame, score=PCEScore(Monotonicity("decreasing")), strata=None).effects()["defiers"]
    assert_near(found, truth()[0])


def test_external_predictions_are_not_refitted(plain):
    pce = model(FRAME).fit(external_predictions=external(plain))
    offered(lambda: pce.compare_estimators(5), "leave n_rep_boot at 0")
    pd.testing.assert_frame_equal(pce.compare_estimators(), plain.compare_estimators())
    offered(lambda: pce.sensitivity_benchmark(["a"]), "Make them without.*fit_args")
    without = {"external_predictions": external(fit(FRAME, x_cols=["b"]))}
    found = pce.sensitivity_benchmark(["a"], fit_args=without)
    pd.testing.assert_frame_equal(found, plain.sensitivity_benchmark(["a"]))


def test_mediation_with_a_classifier_takes_a_nested_regressor():
    frame = draw(1500, 3, binary=True).assign(m=np.random.default_rng(0).normal(size=1500))
    pce = fit(frame, LogisticRegression(), "glm", "glm", x_cols=["a", "b"], strata="compliers")
    offered(lambda: pce.mediation("m"), "ml_nested='auto'")
    total = truth(binary=True)[0]
    assert_near(pce.mediation("m", ml_nested="auto"), [total, 0, total])


def test_a_covariate_with_too_many_values_is_binned(plain):
    offered(lambda: plain.gate("a"), "Bin it with pd.qcut")
    # The effects do not vary with a.
    assert_near(plain.gate(pd.qcut(FRAME["a"], 2)), truth().repeat(2))


def test_a_collinear_column_is_removed(plain):
    offered(lambda: plain.cate("a + I(2 * a)"), "collinear.*Remove it")
    assert_near(plain.cate("a").estimates, np.column_stack([truth(), np.zeros(3)]).ravel())


def test_bounds_with_one_fold_are_not_sharpened(study, exact):
    offered(exact.bounds, "or pass sharpen=False")
    table = exact.bounds(sharpen=False).summary
    true = study.means(exact.strata, effect)
    assert (table["lower"] <= true).all()
    assert (true <= table["upper"]).all()


def test_ends_that_clearly_cross_are_refused():
    frame = FRAME.assign(s=1 * (np.random.default_rng(0).random(1500) < 0.72 - 0.1 * FRAME["z"]))
    with warned("negative_share"):
        pce = fit(frame.assign(y=frame["y"].where(frame["s"] == 1)))
    with refused("crossed_bounds"):
        pce.bounds()
