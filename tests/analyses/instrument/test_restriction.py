"""Estimates under the exclusion restriction, against exact truths and against other estimators."""

import pickle
from functools import cache
from itertools import product

import doubleml
import numpy as np
import pandas as pd
import pytest
from instrumented import RESTRICTED, InstrumentStudy, encouraged
from messages import codes, refused, warned
from population import BASE_MEANS, Population
from simulation import assert_same, external, fit, model, one_sided
from sklearn.dummy import DummyClassifier, DummyRegressor
from study import HORIZON, effect, given, mean

from doubleml_pce import (
    DoubleMLPCE,
    ExclusionRestriction,
    MeanDifference,
    Monotonicity,
    NonresponseShift,
    PCEScore,
    PrincipalIgnorability,
    pool,
)
from doubleml_pce.datasets import load_card

pytestmark = pytest.mark.filterwarnings("ignore:(Code in the outcome|Nearly empty cell.*horizon|Immortal time)")

STAYERS = ["never_takers", "always_takers"]


def close(found, expected, atol=1e-6):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=atol)


class Restricted(Population):
    """The movers differ from a stratum with a stated direct effect, and are like one whose effect is None."""

    def __init__(self, direction, effects):
        super().__init__(direction)
        movers = "compliers" if direction == "increasing" else "defiers"
        for (stratum, s), direct in zip(zip(STAYERS, (0, 1), strict=True), effects, strict=True):
            if direct is not None:
                self.m[stratum, 1] = self.m[stratum, 0] + direct
                shared_arm = s if direction == "increasing" else 1 - s
                self.m[movers, shared_arm] = np.array(BASE_MEANS[shared_arm, s]) + 0.25
        self.tabulate()
        self.direction = direction
        self.direct = dict(zip(STAYERS, effects, strict=True))

    def assumptions(self, x):
        by_row = {stratum: value[x] if np.ndim(value) else value for stratum, value in self.direct.items()}
        return [Monotonicity(self.direction), ExclusionRestriction(**by_row)]


EFFECTS = [(0.0, 0.0), (0.1, -0.05), (None, 0.1), (0.05, None), (np.array([0.1, 0, -0.1]), 0.0)]


@pytest.mark.parametrize(("direction", "effects"), list(product(["increasing", "decreasing"], EFFECTS)), ids=str)
def test_the_score_is_exact_and_robust(direction, effects):
    population = Restricted(direction, effects)
    true = population.nuisances()
    control, treated, share = population.moments(true).T
    close(np.c_[control, treated] / share[:, None], population.means(), 1e-13)

    wrong = [("ml_m",), ("ml_r",), ("ml_g",)]
    if all(direct is not None for direct in effects):
        wrong.append(("ml_r", "ml_g"))
    for roles in wrong:
        spoilt = {key: values + np.array([0.11, -0.07, 0.09]) * key.startswith(roles) for key, values in true.items()}
        close(population.estimates(spoilt), population.effects(), 1e-13)


@cache
def fitted(*design, direct=0.0):
    study = InstrumentStudy(*design, direct=direct)
    return study, study.restricted().fit(store_models=True, audit=False)


DESIGNS = [
    (),
    ("decreasing", "attrition", "weights"),
    ("one-sided", "clusters", "balance_ipw"),
    ("arms", "unions"),
    ("censoring", "attrition"),
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_means_groups_and_populations_take_any_direct_effect(design):
    # A restricted mean does not move by the amount that is added to the time.
    study, pce = fitted(*design, direct=0.0 if "censoring" in design else 0.5)
    strata = pce.strata
    means = np.column_stack([study.means(strata, lambda t, arm=arm: t[f"y{arm}"]) for arm in (0, 1)])
    close(pce.coef, study.means(strata, effect))
    close(pce.means.coef, means)
    close(pce.effects("ratio").coef, means[:, 1] / means[:, 0])

    by_x = study.truth(strata, lambda t, own: [mean(t, effect(t), own & (t["x"] == x)) for x in (0, 1)])
    close(pce.gate("x").coef, by_x)
    close(pce.cate("x").predict({"x": [0, 1]}).coef, by_x)
    close(pce.target(pd.DataFrame({"x": [0] * 50})).coef, by_x[:, 0])
    controls = study.truth(strata, lambda t, own: mean(t, effect(t), own * given(t, t["z"] == 0, "x")))
    close(pce.target("controls").coef, controls)


def test_principal_ignorability_is_wrong_in_that_study():
    study, pce = fitted()
    assert np.abs(pce.under(PrincipalIgnorability()).coef - study.means(pce.strata, effect)).min() > 0.1


@pytest.mark.parametrize("design", DESIGNS[:4], ids=str)
def test_distributions(design):
    study, pce = fitted(*design)
    strata = pce.strata
    close(pce.transformed(np.square).coef, study.means(strata, lambda t: t["y1"] ** 2 - t["y0"] ** 2))
    close(pce.distribution([4]).coef, study.means(strata, lambda t: 1 * (t["y1"] <= 4) - (t["y0"] <= 4)))
    close(pce.distribution([4], arm=0).coef, study.means(strata, lambda t: t["y0"] <= 4))

    def quantile(t, own):
        return np.quantile(t["y1"], 0.41, weights=t["w"] * own, method="inverted_cdf")

    close(pce.quantiles([0.41], arm=1).coef, study.truth(strata, quantile))


def test_survival():
    study, pce = fitted("censoring", "attrition")
    strata = pce.strata
    close(pce.survival([4]).coef, study.means(strata, lambda t: 1 * (t["t1"] > 4) - (t["t0"] > 4)))
    close(pce.incidence([4], 1, arm=1).coef, study.means(strata, lambda t: (t["t1"] <= 4) & (t["noise"] == 0)))
    median = study.truth(strata, lambda t, own: np.quantile(t["t0"], 0.41, weights=1 * own, method="inverted_cdf"))
    close(pce.quantiles([0.41], arm=0).coef, median, HORIZON / 60)
    ratios = pce.hazard_ratio()
    assert ratios.coef[0] < 0.7
    assert_assumed(ratios, 1.0)


def test_the_compliers_alone_need_all_outcome_models():
    study = InstrumentStudy()
    pce = study.restricted(strata=["compliers"]).fit()
    assert {"ml_g00", "ml_g01", "ml_g10", "ml_g11"} <= set(pce.predictions)
    assert_same(pce, fitted()[1].effects()["compliers"])
    with refused("not_fitted_for") as caught:
        study.model(strata=["compliers"]).fit().under(ExclusionRestriction())
    assert "ml_g01 and ml_g10" in str(caught.value)


@pytest.mark.parametrize("options", [{}, {"cluster_cols": "site", "weights_col": "w"}, {"attrition": "at_random"}])
def test_the_effect_is_the_late(options):
    frame = encouraged(1500, 0).assign(site=np.arange(1500) % 25, w=1 + np.arange(1500) % 3)
    if "attrition" in options:
        frame.loc[::7, ["s", "y"]] = np.nan
        options = options | {"ml_c": "glm"}
    options = options | {"x_cols": ["a", "b"], "n_rep": 2}
    pce = fit(frame, score=RESTRICTED, **options)
    plain = fit(frame, **options)
    close(pce.summary.loc["compliers"], plain.late().summary.loc["late"], 1e-9)
    pd.testing.assert_frame_equal(plain.under(ExclusionRestriction()).summary, pce.summary)
    pd.testing.assert_frame_equal(pce.under(PrincipalIgnorability()).summary, plain.summary)
    assert_same(pce.late(), plain.late())
    assert_same(pce.implied_departure(), plain.implied_departure())
    assert_same(pce.bounds(sharpen=False).ends, plain.bounds(sharpen=False).ends)
    assert pce.test_exclusion_restriction() == plain.test_exclusion_restriction()


def test_the_effect_is_that_of_doublemls_model():
    frame = encouraged(1000, 1)
    pce = fit(frame, score=RESTRICTED)
    own = {key: values[:, :, 0] for key, values in pce.predictions.items()}
    given = {key: own[key] for key in ("ml_m", "ml_r0", "ml_r1")}
    for z in (0, 1):
        given[f"ml_g{z}"] = own[f"ml_r{z}"] * own[f"ml_g{z}1"] + (1 - own[f"ml_r{z}"]) * own[f"ml_g{z}0"]
    data = doubleml.DoubleMLData(frame, "y", "s", ["a", "b"], z_cols="z")
    theirs = doubleml.DoubleMLIIVM(data, DummyRegressor(), DummyClassifier(), DummyClassifier())
    assert_same(pce.effects()["compliers"], theirs.fit(external_predictions={"s": given}))


def test_a_nearly_empty_cell_needs_no_new_fit():
    frame = one_sided(encouraged(1500, 2))
    frame.loc[frame.index[frame["z"] == 0][:4], "s"] = 1
    with pytest.warns(UserWarning, match="Nearly empty cell"):
        pce = fit(frame)
    assert_same(pce.under(ExclusionRestriction())["compliers"], pce.late()["late"])
    assert list(pce.implied_departure().index) == ["delta0"]


def test_the_absent_stratums_effect_does_not_enter():
    frame = one_sided(encouraged(1000, 0))
    pce = fit(frame, score=PCEScore(ExclusionRestriction(always_takers=5)))
    assert_same(pce.distribution([0]), fit(frame, score=RESTRICTED).distribution([0]))
    assert_same(pce.under(ExclusionRestriction(never_takers=None)), fit(frame))


def test_cards_reference_values():
    pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    columns = ["coef", "std err"]
    close(pce.under(ExclusionRestriction()).summary[columns].iloc[0], [0.321245, 0.165613])
    close(pce.under(ExclusionRestriction(always_takers=None)).summary[columns].iloc[0], [0.223454, 0.133343])
    close(pce.implied_departure().summary[columns], [0.151617, 0.141485, -0.121294, 0.151692])
    points = pce.sensitivity(ExclusionRestriction, never_takers=[-0.2, 0.2]).tipping_points()
    close(points.loc[("compliers", "estimate"), "never_takers"], 0.083369)


@pytest.mark.parametrize("design", DESIGNS[:3], ids=str)
def test_the_implied_departure_gives_the_same_effects(design):
    _, pce = fitted(*design)
    departure = pce.implied_departure().summary["coef"]
    assert list(departure.index) == (["delta0"] if "one-sided" in design else ["delta1", "delta0"])
    close(pce.under(MeanDifference(**departure)).coef, pce.coef)


def assert_assumed(result, value):
    table = result[STAYERS].summary.to_numpy()
    np.testing.assert_array_equal(table, np.tile([value, 0, np.nan, np.nan, value, value], (len(table), 1)))
    assert np.isfinite(result["compliers"].summary.to_numpy()).all()


def test_assumed_effects_are_exact_and_untested():
    frame = encouraged(2000, 3).assign(g=np.arange(2000) % 2)
    score = PCEScore(ExclusionRestriction(never_takers=0.1, always_takers=lambda x: 0.1))
    pce = fit(frame, score=score, n_folds=1)
    for result in (pce.effects(), pce.gate("g"), pce.target("treated"), pce.sandwich()):
        assert_assumed(result, 0.1)
    assert_assumed(pickle.loads(pickle.dumps(pce)).effects(), 0.1)
    assert_assumed(pce.cate("a").predict({"a": [-1, 2]}), 0.1)
    assert np.isnan(pool([pce, fit(frame[::-1], score=score)]).loc[STAYERS, ["t", "P>|t|"]]).all(axis=None)

    # Only one effect is tested, so there is nothing to adjust for.
    close(pce.p_adjust("bonferroni")["pval"], pce.pval, 0)
    assert np.isnan(pce.p_adjust()["pval"][STAYERS]).all()
    close(pce.confint(joint=True), pce.confint(), 0.02)
    contrast = pce.effects().contrast({"compliers": 1, "never_takers": -1})
    close([contrast.coef, contrast.se], [pce.coef[0] - 0.1, pce.se[0]], 1e-12)

    plain = fit(frame.assign(y=frame["y"] + 9, other=frame["y"] ** 2), x_cols=["a", "b"], score=RESTRICTED)
    assert_assumed(plain.effects("ratio"), 1.0)
    for result in (plain.quantiles([0.5]), plain.distribution([9.5]), plain.outcomes(["other", ("other", "y")])):
        assert_assumed(result, 0.0)


def test_a_direct_effect_that_varies_is_averaged_with_an_error():
    frame = encouraged(2000, 3).assign(g=np.arange(2000) % 2)
    pce = fit(frame, score=PCEScore(ExclusionRestriction(never_takers=lambda x: 0.3 * x["g"])))
    profile = pce.profile().loc["never_takers", "g"]
    close(pce.summary.loc["never_takers", ["coef", "std err"]], 0.3 * profile[["coef", "std err"]], 1e-12)
    for by_group in (pce.gate("g"), pce.cate("g").estimates):
        assert by_group["never_takers"].coef.tolist() == [0, 0.3]
        assert np.isnan(by_group["never_takers"].pval).all()


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
def test_a_grid_is_made_of_single_results(direction):
    frame = encouraged(1500, 4)
    frame["s"] = frame["s"] if direction == "increasing" else 1 - frame["s"]
    frame.loc[::6, "y"] = np.nan
    pce = fit(frame, score=PCEScore(Monotonicity(direction)), attrition="at_random", ml_c="glm")
    grids = [
        (ExclusionRestriction, [], {"never_takers": [0, 0.3], "always_takers": [-0.2, 0, 0.1]}),
        (ExclusionRestriction, [], {"never_takers": None, "always_takers": [0, 0.1]}),
        (NonresponseShift, [ExclusionRestriction(never_takers=0.2)], {"delta1": [0, 0.5], "delta0": [0, -0.3]}),
    ]
    for kind, fixed, parameters in grids:
        table = pce.sensitivity(kind, *fixed, **parameters).table
        varied = [name for name, values in parameters.items() if values]
        for _, point in table.groupby(varied):
            single = pce.under(kind(**parameters | point[varied].iloc[0].to_dict()), *fixed).summary
            columns = ["coef", "std err", "2.5 %", "97.5 %"]
            close(point[columns], single[columns], 1e-9)


def test_a_grid_over_direct_effects_prints_without_a_yardstick():
    grid = fit(encouraged(800, 0)).sensitivity(ExclusionRestriction, never_takers=[0, 2])
    assert "the effect is assumed" in repr(grid)
    assert not codes(grid.notes)
    with refused("no_yardstick"):
        grid.yardstick()


def test_the_audit_leaves_a_right_fit_alone():
    pce = model(encouraged(500, 5), score=RESTRICTED).fit()
    assert not pce.notes
    assert not pce.learner_audit["flagged"].any()
    assert pce.diagnostics().loc["leftover bias", "value"][STAYERS].tolist() == [0, 0]


def test_a_bias_that_the_predictions_leave_is_found_and_removed():
    frame = encouraged(6000, 0)
    blind = external(fit(frame, x_cols=["b"]))
    pce = model(frame, score=RESTRICTED)
    assert pce.fit(external_predictions=blind, audit=False).coef[0] > 1 + 4 * pce.se[0]
    with warned("leftover"):
        pce.fit(external_predictions=blind)
    assert abs(pce.coef[0] - 1) < 3 * pce.se[0]
