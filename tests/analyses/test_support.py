"""Every pair of a design and an analysis gives a known truth, or is refused by name."""

import re
from contextlib import nullcontext
from functools import cache
from html import unescape
from itertools import combinations
from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from scipy.optimize import brentq
from scipy.stats import chi2
from study import HORIZON, Study, effect, given, mean

from doubleml_pce import MeanDifference
from doubleml_pce.analyses.base import ANALYSES
from doubleml_pce.analyses.subgroups.search.steps import Task

pytestmark = [
    # The outcome has a few whole values, and in some cells none beyond the horizon.
    pytest.mark.filterwarnings("ignore:(Code in the outcome|Nearly empty cell.*horizon)"),
    # S adds 1 to every time, and some rows without S have other columns.
    pytest.mark.filterwarnings("ignore:(Immortal time|Outcome not used)"),
    # With levels and arms, some cells have few events.
    pytest.mark.filterwarnings("ignore:Few events in the pilot"),
]

#: A continuous S combines with few other designs, and has tests of its own.
DISCRETE = ["truncation", "attrition", "censoring", "levels", "arms", "clusters", "weights", "unions", "s_arm"]
DISCRETE += ["balance_ipw", "landmark"]
#: The plots go with their analyses.
DECLARED = {each.name: each for each in ANALYSES if "plot" not in each.name and "s_continuous" not in each.needs}
CASES = [
    (),
    *((design,) for design in DISCRETE if design != "landmark"),
    ("landmark", "censoring"),
    *((new, old) for new in ("levels", "arms") for old in ("truncation", "attrition", "censoring")),
    *combinations(("truncation", "attrition", "censoring"), 2),
    ("one-sided",),
    ("levels", "one-sided"),
    # These three refuse no analysis, so one case can hold their pairs with another design.
    ("clusters", "weights", "one-sided"),
    *((design, "clusters", "weights", "one-sided") for design in ("attrition", "censoring", "levels", "arms")),
    ("truncation", "clusters", "weights"),
    ("levels", "arms", "attrition", "censoring", "one-sided"),
    ("levels", "pooled"),
    ("levels", "arms"),
    ("levels", "pooled", "arms", "attrition", "clusters", "weights"),
    ("unions", "s_arm", "balance_ipw", "landmark", "censoring", "clusters", "weights", "one-sided"),
    ("unions", "balance_ipw", "levels", "arms", "attrition"),
    ("s_arm", "levels", "arms", "attrition"),
    ("landmark", "censoring", "levels", "arms", "attrition"),
    ("truncation", "unions", "balance_ipw"),
]
#: A report takes a second, so it is made for fewer cases, which still hold every pair.
REPORTED = [case for case in CASES if len(case) > 2 or (len(case) == 2 and "truncation" in case)]
CHECKS = {}


def check(function):
    CHECKS[function.__name__.removeprefix("check_")] = function


def close(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-6)


def by_comparison(study, result):
    return result if "arms" in study.design else {1: result}


@cache
def fitted(design):
    study = Study(*design)
    return study, study.model().fit(store_models=True)


@check
def check_effects(study, pce):
    close(pce.coef, study.means(pce.strata, effect))
    close(pce.shares.coef, study.truth(pce.shares.index, mean))
    means = np.column_stack([study.means(pce.strata, lambda t, arm=arm: t[f"y{arm}"]) for arm in (0, 1)])
    close(pce.means.coef, means)
    close(pce.effects("ratio").coef, means[:, 1] / means[:, 0])
    close(pce.psi.mean(axis=0), 0 * pce.coef)


@check
def check_robust_confset(study, pce):
    sets = [own for sets in by_comparison(study, pce.robust_confset(1e-9)).values() for own in sets.values()]
    close(sets, study.means(pce.strata, effect).repeat(2))


@check
def check_test_exclusion_restriction(study, pce):
    whole = fitted(tuple(name for name in study.design if name not in ("pooled", "unions")))[1]
    for z, test in by_comparison(study, pce.test_exclusion_restriction()).items():
        labels = [(z, u) if "arms" in study.design else u for u in test.strata]
        positions = [whole.strata.index(label) for label in labels]
        psi = whole.framework.scaled_psi[:, positions, 0]
        true = study.means(labels, effect)
        t = study.comparison(z)
        unmoved = t.loc[(t["s0"] == t["s1"]) & ((t["s0"] > 0) | ("truncation" not in study.design)), "s0"]
        assert len(labels) == unmoved.nunique()
        expected = true @ np.linalg.solve(psi.T @ psi / len(psi) ** 2, true)
        if whole.effects()._replaced()[positions].any():
            # With an uncertain share, the strata's own tests are added up.
            expected = chi2.isf(whole.pval[positions], 1).sum()
        assert test.statistic == pytest.approx(expected)


@check
def check_late(study, pce):
    found = pce.late().summary["coef"]
    for z in study.arms[1:]:
        t, own = study.comparison(z), found.loc[z] if "arms" in study.design else found
        close(own[["late", "ate"]], mean(t, effect(t)) / np.array([mean(t, t["s1"] - t["s0"]), 1]))


@check
def check_compare_estimators(study, pce):
    table = pce.compare_estimators()
    close(table["coef"], study.means(table.index.droplevel("estimator"), effect))


@check
def check_principal_scores(study, pce):
    scores = pce.principal_scores
    close(scores.T, study.truth(scores.columns, lambda t, own: given(t, own, "x")))


@check
def check_profile(study, pce):
    table = pce.profile()
    close(table["coef"], study.means(table.index.droplevel(-1), lambda t: t["x"]))


@check
def check_balance(study, pce):
    table = pce.balance()
    close(table.iloc[:, :4], study.means(table.index.droplevel(-1), lambda t: t["x"]).repeat(4))


@check
def check_diagnostics(study, pce):
    values = pce.diagnostics()["value"]
    frame = study.observed()[0][~study.table["early"]]
    if "s_arm" in study.design:
        frame = frame.assign(s=frame["s"].mask(frame["z"] == 0, 0))
    for z in study.arms[1:]:
        own = values.loc[z] if "arms" in study.design else values
        close(own["rows"][own["rows"] > 0], frame[frame["z"].isin([0, z])].groupby(["z", "s"]).size())
        assert own.get(("part of rows", "p1 < p0"), 0) == 0


def shifted(t):
    """Raise the movers' treated outcome by 1 against that of the others in their cell, whose mean stays."""
    movers = 1 * (t["s1"] > t["s0"])
    return effect(t) + movers - given(t, movers, "x", "s1")


@check
def check_under(study, pce):
    close(pce.under(MeanDifference(delta1=1)).coef, study.means(pce.strata, shifted))


@check
def check_sensitivity(study, pce):
    # Without always-takers, the movers share no cell under treatment.
    is_idle = study.is_one_sided
    with warned("ignored") if is_idle else nullcontext():
        table = pce.sensitivity(MeanDifference, delta1=[0, 1]).table.query("delta1 == 1")
    close(table["coef"], study.means(pce.strata, shifted))
    close(table["std err"], pce.under(MeanDifference(delta1=1)).se)


@check
def check_bounds(study, pce):
    def extreme(t, own, arm, sign):
        """The mean of the highest, or lowest, outcomes of each of the stratum's cells that add up to its size there."""
        total = 0
        for _, cell in t.groupby(f"s{arm}"):
            cell = cell.sort_values(f"y{arm}", ascending=sign < 0)
            size = cell["w"] @ own[cell.index]
            total += cell[f"y{arm}"] @ np.diff(np.minimum(cell["w"].cumsum(), size), prepend=0)
        return total / (t["w"] @ own)

    true = study.truth(pce.strata, lambda t, own: [extreme(t, own, 1, s) - extreme(t, own, 0, -s) for s in (-1, 1)])
    close(pce.bounds(sharpen=False).summary[["lower", "upper"]], true)


@check
def check_sensitivity_analysis(study, pce):
    def bounds(t, own):
        pi, p, mu = given(t, t["z"], "x"), given(t, t["s"], "x", "z"), given(t, t["y"], "x", "z", "s")
        before, after = t.loc[own, ["s0", "s1"]].iloc[0]
        slopes = np.where(
            t["z"], {(0, 1): 1, (0, 0): -1, (1, 1): 0}[before, after], {(0, 1): 1, (0, 0): 0, (1, 1): -1}[before, after]
        )
        inside, e = t["s"] == np.where(t["z"], after, before), given(t, own, "x")
        errors = inside * (t["y"] - mu) * e / given(t, inside, "x", "z")
        gap, tau = given(t, own * effect(t), "x") / e, mean(t, effect(t), own)

        def slack(value):
            variance = mean(t, ((gap - value) * slopes * (t["s"] - p) + errors) ** 2)
            return 0.01 * 0.02 / 0.98 * mean(t, 1 / pi / (1 - pi)) * variance - (mean(t, own) * (tau - value)) ** 2

        return brentq(slack, tau - 10, tau), brentq(slack, tau, tau + 10)

    found = pce.sensitivity_analysis(0.01, 0.02, worst_case=False).sensitivity_params["theta"]
    close(np.column_stack([found["lower"], found["upper"]]), study.truth(pce.strata, bounds))


@check
def check_sensitivity_benchmark(study, pce):
    def bias(t, own):
        control, treated = (mean(t, t["y"], (t["z"] == z) & (t["s"] == t.loc[own, f"s{z}"].iloc[0])) for z in (0, 1))
        return treated - control - mean(t, effect(t), own)

    close(pce.sensitivity_benchmark(["x"])["delta_theta"], study.truth(pce.strata, bias))


@check
def check_mediation(study, pce):
    for arm, steps in ((1, ["y10", "y0", "y1", "y10"]), (0, ["y1", "y01", "y01", "y0"])):
        a, b, c, d = (study.means(pce.strata, lambda t, name=name: t[name]) for name in steps)
        close(pce.mediation("m", arm).coef, np.column_stack([a - b, c - d, study.means(pce.strata, effect)]))


def by_x(study, pce):
    return study.truth(pce.strata, lambda t, own: [mean(t, effect(t), own & (t["x"] == x)) for x in (0, 1)])


@check
def check_gate(study, pce):
    def ratios(t, own):
        return [mean(t, t["y1"], own & (t["x"] == x)) / mean(t, t["y0"], own & (t["x"] == x)) for x in (0, 1)]

    close(pce.gate("x").coef, by_x(study, pce))
    close(pce.gate(["x"], "ratio").coef, study.truth(pce.strata, ratios))


@check
def check_heterogeneity(study, pce):
    # The search itself needs a cross-fit. What is exact here is that the true effect is a fixed point of its step.
    x = study.table["x"].to_numpy()
    records = pce._fitted.fit.comparisons.values()
    tasks = [Task.of(record, stratum, 0, True) for record in records for stratum in record.strata]
    for task, true in zip(tasks, by_x(study, pce), strict=True):
        weights = task.a * task.w * task.precision
        close(np.bincount(x, weights * task.response(true[x])) / np.bincount(x, weights), true)


@check
def check_plan_study(study, pce):
    n = len(study.table)
    close(pce.plan_study(n=4 * n, power=0.8)["std err"], pce.se / 2)


@check
def check_cate(study, pce):
    close(pce.cate("x").predict({"x": [0, 1]}).coef, by_x(study, pce))


@check
def check_transformed(study, pce):
    close(pce.transformed(np.square).coef, study.means(pce.strata, lambda t: t["y1"] ** 2 - t["y0"] ** 2))


@check
def check_distribution(study, pce):
    close(pce.distribution([5]).coef, study.means(pce.strata, lambda t: 1 * (t["y1"] <= 5) - (t["y0"] <= 5)))


@check
def check_quantiles(study, pce):
    is_censored = "censoring" in study.design
    arm = 0 if is_censored else 1

    def quantile(t, own):
        return np.quantile(t[f"y{arm}"], 0.41, weights=t["w"] * own, method="inverted_cdf")

    true = study.start + study.truth(pce.strata, quantile)
    # A survival curve is joined by straight lines, so it takes one step of its grid to fall at a whole time.
    np.testing.assert_allclose(pce.quantiles([0.41], arm=arm).coef, true, atol=HORIZON / 60 if is_censored else 1e-6)


@check
def check_outcomes(study, pce):
    found = pce.outcomes(["m", ("y", "m")]).summary["coef"]
    m0, m1, y0, y1 = (study.means(pce.strata, itemgetter(name)) for name in ("m0", "m1", "y0", "y1"))
    close(found.xs("m", level="outcome"), m1 - m0)
    close(found.xs("y/m", level="outcome"), y1 / m1 - y0 / m0)


@check
def check_hazard_ratio(study, pce):
    def cox(t, own):
        times = np.linspace(0, HORIZON, 21)
        curves = np.array([[mean(t, t[f"t{arm}"] > time, own) for time in times] for arm in (0, 1)])
        d0, d1 = -np.diff(curves)
        r0, r1 = (curves[:, 1:] + curves[:, :-1]) / 2
        return brentq(lambda ratio: np.sum((d1 * r0 - ratio * d0 * r1) / (r0 + ratio * r1)), 1e-3, 1e3)

    close(pce.hazard_ratio().coef, study.truth(pce.strata, cox))


@check
def check_sandwich(study, pce):
    # Models that are saturated add nothing to the influence values.
    found = pce.sandwich(leverage=False)
    close(found.coef, study.means(pce.strata, effect))
    close(found.se, pce.se)


@check
def check_target(study, pce):
    def among_controls(t, own):
        return mean(t, effect(t), own * given(t, t["z"] == 0, "x"))

    def in_table(t, own):
        # Three quarters of the table have x = 1.
        return mean(t, effect(t), own * (1 + 2 * t["x"]) / t["w"].groupby(t["x"]).transform("sum"))

    close(pce.target("controls").coef, study.truth(pce.strata, among_controls))
    close(pce.target(pd.DataFrame({"x": [0, 1, 1, 1] * 50})).coef, study.truth(pce.strata, in_table))


@check
def check_survival(study, pce):
    close(pce.survival([study.start + 5]).coef, study.means(pce.strata, lambda t: 1 * (t["t1"] > 5) - (t["t0"] > 5)))


@check
def check_incidence(study, pce):
    found = pce.incidence([study.start + 5], 1, arm=1)
    close(found.coef, study.means(pce.strata, lambda t: (t["t1"] <= 5) & (t["noise"] == 0)))


@check
def check_implied_departure(study, pce):
    departure = pce.implied_departure().summary["coef"]
    whole = fitted(tuple(name for name in study.design if name != "unions"))[1]
    for z in study.arms[1:]:
        own = departure.loc[z] if "arms" in study.design else departure
        found = whole.under(MeanDifference(**own)).summary["coef"]
        close((found.loc[z] if "arms" in study.design else found).drop("compliers").abs().max(), 0)


@check
def check_test_monotonicity(study, pce):
    with (
        refused("one_sided")
        if "one-sided" in study.design and not {"levels", "s_arm"} & set(study.design)
        else nullcontext()
    ):
        for z, test in by_comparison(study, pce.test_monotonicity("x")).items():
            t = study.comparison(z)
            close(test.summary["coef"], [mean(t, t["s1"] - t["s0"], t["x"] == x) for x in (0, 1)])


@check
def check_test_instrument(study, pce):
    for z, test in by_comparison(study, pce.test_instrument([4])).items():
        t = study.comparison(z)
        for (stratum, label), coef in test.summary["coef"].items():
            s = int(stratum == "always_takers")
            control, treated = (mean(t, (t[f"s{a}"] == s) & ((t[f"y{a}"] > 4) == (">" in label))) for a in (0, 1))
            close(coef, (2 * s - 1) * (treated - control))


def for_designs(cases):
    params = []
    for case in cases:
        marks = [pytest.mark.xdist_group(str(case))]
        if len(case) > 1:
            marks.append(pytest.mark.slow)
        params.append(pytest.param(case, marks=marks, id="+".join(case) or "plain"))
    return pytest.mark.parametrize("design", params)


@pytest.mark.parametrize("analysis", sorted(DECLARED))
@for_designs(CASES)
def test_every_entry(design, analysis):
    for needed in set(DECLARED[analysis].needs) - set(design):
        with refused(f"needs_{needed}"):
            CHECKS[analysis](*fitted(design))
        design = (*design, needed)
    obstacles = [name for name in DECLARED[analysis].refuses if name in design]
    with refused(f"not_with_{obstacles[0]}") if obstacles else nullcontext():
        CHECKS[analysis](*fitted(design))


@for_designs(CASES)
def test_every_design_has_losses_and_prints(design):
    study, pce = fitted(design)
    for losses in (pce.nuisance_loss, pce.evaluate_learners()):
        assert all(np.isfinite(loss).all() for loss in losses.values())
    for key, rmse in pce.evaluate_learners().items():
        errors = (pce.nuisance_targets[key] - pce.predictions[key]).ravel()
        close(rmse, np.sqrt(mean(study.table, np.nan_to_num(errors) ** 2, ~np.isnan(errors))))
    assert np.isfinite(pce.learner_weights["loss"]).all()
    assert f"{pce.coef[0]:.4g}" in pce._repr_html_()
    assert pce.effects().title in str(pce)
    assert not re.search(r"\bnan\b", str(pce) + pce._repr_html_(), re.IGNORECASE)


@for_designs(REPORTED)
def test_every_pair_of_designs_has_a_report(design, monkeypatch):
    # Rendering would take most of the time. The report's own tests do that.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)
    study, pce = fitted(design)
    page = unescape(pce.report())
    for true in study.means(pce.strata, effect):
        assert any(f">{true + slack:#.3g}<" in page for slack in (-1e-6, 1e-6))
    assert not re.search(r"\bnan\b", page, re.IGNORECASE)
    # A section may be left out by design, but not because of an error.
    left_out = re.findall(r"<li>(.*?)</li>", page[page.index("Left out") : page.index("To reproduce it")])
    expected = "is not available|does not apply|None was made|no reported effect depends on it|they need choices"
    expected += "|It needs covariates, several folds|there is no default range|1->\\* cannot be estimated"
    assert left_out
    assert [reason for reason in left_out if not re.search(expected, reason)] == []


def test_the_cases_hold_every_pair_of_designs():
    tested = {frozenset(pair) for case in REPORTED for pair in combinations(case, 2)}
    untested = set(map(frozenset, combinations([*DISCRETE, "one-sided"], 2))) - tested
    assert untested == {frozenset(["truncation", other]) for other in ("one-sided", "s_arm", "landmark")}
    with pytest.raises(ValueError, match="not known whether they reach landmark=2"):
        Study("truncation", "landmark", "censoring").model()
    # If no control survives, nobody survives either way.
    for design in ("one-sided", "s_arm"):
        with refused("not_identified"):
            Study("truncation", design).model()
