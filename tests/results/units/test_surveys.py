"""The errors of a survey: against R's survey package, between its two descriptions, and by coverage."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused, warned
from simulation import assert_rate, covered, timed, truth
from surveys import STRATIFIED, data, fitted, half_samples, jackknife, survey

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, pool
from doubleml_pce.results.units.base import ratio

#: From version 4.5 of R's survey package, by  Rscript tests/results/units/survey_reference.R
#: The standard error of a weighted mean, that in a subgroup, and the design's degrees of freedom.
FROM_R = {
    "strata of rows": (0.111084430563, 0.174567547594, 506),
    "unequal strata": (0.261579638643, 0.372738848404, 17),
    "strata of two units": (0.170310217768, 0.214122239107, 15),
    "half samples": (0.170310217768, 0.214122239107, 15),
    "Fay's half samples": (0.170310217768, 0.214122239107, 15),
    "stratified jackknife": (0.261579638643, 0.372738848404, 17),
    "simple jackknife": (0.285974670917, 0.381393311128, 26),
}


def reference_table(units):
    """Build the table of survey_reference.R."""
    psu = np.concatenate([np.arange(1, n + 1) for n in units])
    size = 8 + 7 * np.arange(1, len(psu) + 1) % 23
    stratum = np.repeat(np.repeat(np.arange(1, len(units) + 1), units), size)
    psu = np.repeat(psu, size)
    i = np.arange(1, len(psu) + 1)
    z = i % 2
    y = np.sin(i**2) + z * (stratum / 4 + np.cos(3 * stratum + psu))
    member = (i % 5 < 3) & ((stratum + psu) % 4 > 0)
    columns = {"stratum": stratum, "psu": psu, "w": 1 + i % 7 / 2 + stratum % 3, "member": member}
    return pd.DataFrame(columns).assign(y=y, z=z, s=z)


UNEVEN = reference_table([2, 3, 2, 5, 4, 2, 2, 3, 2, 2])
PAIRS = reference_table([2] * 15)
DESIGNS = {
    "strata of rows": (UNEVEN, {"survey_strata_col": "stratum"}),
    "unequal strata": (UNEVEN, STRATIFIED),
    "strata of two units": (PAIRS, STRATIFIED),
    "half samples": half_samples(PAIRS),
    "Fay's half samples": half_samples(PAIRS, 0.3),
    "stratified jackknife": jackknife(UNEVEN, UNEVEN["stratum"], UNEVEN["psu"]),
    "simple jackknife": jackknife(UNEVEN, np.zeros(len(UNEVEN)), 10 * UNEVEN["stratum"] + UNEVEN["psu"]),
}
WITH_ALLOWANCE = ["unequal strata", "strata of two units"]


def plain_mean(frame, design):
    """Fit a model whose effect is the weighted mean of 2 (2 Z - 1) Y."""
    pce = DoubleMLPCE(data(frame, design, x_cols=[]), "glm", 0.5, "glm", random_state=0)
    zeros = np.zeros((len(frame), 1))
    return pce.fit(external_predictions={"z": {"ml_g00": zeros, "ml_g11": zeros}}, audit=False)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name not in WITH_ALLOWANCE])
def test_errors_and_degrees_of_freedom_equal_those_of_r(name):
    frame, design = DESIGNS[name]
    pce = plain_mean(frame, design)
    found = [*pce.se, *pce.gate("member")[True].se, *pce.df]
    np.testing.assert_allclose(found, FROM_R[name], rtol=1e-9)
    only_members = plain_mean(frame.assign(w=frame["w"] * frame["member"]), design)
    np.testing.assert_allclose(only_members.se, FROM_R[name][1], rtol=1e-9)


@pytest.mark.parametrize("name", WITH_ALLOWANCE)
def test_errors_of_clusters_equal_those_of_r_before_the_allowance(name):
    frame, design = DESIGNS[name]
    pce = plain_mean(frame, design)
    record = pce._fitted.fit
    strata = record.sample.survey
    units = replace(record.units(), factors=(np.sqrt(strata.centring_loss)[strata.of_units],))
    values = (2 * (2 * frame["z"] - 1) * frame["y"]).to_numpy()
    for inside, of_r in zip([np.ones(len(frame)), frame["member"].to_numpy()], FROM_R[name], strict=False):
        np.testing.assert_allclose(units.standard_error(ratio(record.sample, inside * values, inside)[1]), of_r, 1e-9)
    whole, subgroup, df = FROM_R[name]
    assert whole < pce.se[0] < 1.01 * whole and subgroup < pce.gate("member")[True].se[0] < 1.04 * subgroup
    assert df / 2 < pce.df[0] <= df


def test_equal_units_get_no_allowance_and_one_stratum_gets_that_of_clusters():
    frame = survey().assign(w=1.0, z=np.arange(900) % 2, s=np.arange(900) % 2)
    stratified, replicated = plain_mean(frame, STRATIFIED), plain_mean(*half_samples(frame, 0.3))
    np.testing.assert_allclose([stratified.se, stratified.df], [replicated.se, [15]])
    frame = frame.assign(psu=2 * frame["stratum"] + frame["psu"], stratum=0)
    in_one, clustered = plain_mean(frame, STRATIFIED), plain_mean(frame, {"cluster_cols": "psu"})
    np.testing.assert_allclose([in_one.se, in_one.df], [clustered.se, clustered.df])


ERRORS = {
    "means": lambda pce: pce.means.se,
    "shares": lambda pce: pce.shares.se,
    "late": lambda pce: pce.late().se,
    "groups": lambda pce: pce.gate("kind").contrast({("never_takers", "u"): 1, ("always_takers", "v"): -1}).se,
    "projection": lambda pce: pce.cate("a").estimates.se,
    "grid": lambda pce: pce.sensitivity(MeanDifference, delta1=[0, 0.2], delta0=[-0.1, 0.1]).table["std err"],
    "profile": lambda pce: pce.profile()["std err"],
    "bounds": lambda pce: pce.bounds(sharpen=False).ends.se,
    "quantiles": lambda pce: pce.quantiles([0.5]).se,
    "distribution": lambda pce: pce.distribution([0.5], arm=1).se,
    "target": lambda pce: pce.target("treated").se,
    "sandwich": lambda pce: pce.sandwich().se,
    "test": lambda pce: pce.test_exclusion_restriction().statistic,
    "joint band": lambda pce: pce.effects()._joint_tail(0.95),
    "pool": lambda pce: pool([pce, pce])["std err"],
    "stored": lambda pce: pickle.loads(pickle.dumps(pce)).gate("kind").se,
}


@pytest.fixture(scope="module")
def described_twice():
    """Fit a survey of rows by its strata, and by the jackknife that has exactly the same variance."""
    frame = survey(5, 60, first_stage=3).assign(kind=np.resize(list("uvvu"), 600), town=np.resize(list("ghijklm"), 600))
    descriptions = [(frame, {"survey_strata_col": "stratum"}), jackknife(frame, frame["stratum"], frame.index)]
    return [fitted(*each, x_cols=["a", "b", "town"]) for each in descriptions]


@pytest.mark.parametrize("name", ERRORS)
def test_every_result_follows_the_design(described_twice, name):
    np.testing.assert_allclose(*map(ERRORS[name], described_twice), rtol=1e-6)


@pytest.mark.parametrize("replicated", [False, True])
def test_the_shortcuts_for_many_estimates_agree_with_the_effects(replicated):
    frame = survey().assign(town=np.resize(list("ghijklm"), 900))
    frame, design = half_samples(frame, 0.5) if replicated else (frame, STRATIFIED)
    pce = fitted(frame, design, x_cols=["a", "b", "town"])
    grid = pce.sensitivity(MeanDifference, delta1=[0, 0.2], delta0=[0, 0.1]).summary["std err"]
    np.testing.assert_allclose(grid.xs((0.2, 0.1), level=[1, 2]), pce.under(MeanDifference(0.2, 0.1)).se)
    for whole in (pce.gate(np.zeros(900)), pce.cate("1").estimates):
        np.testing.assert_allclose([whole.se, whole.df], [pce.se, pce.df])
    record = pce._fitted.fit
    delta = next(record.scores("compliers")).delta
    in_town = ratio(record.sample, delta * (frame["town"] == "h").to_numpy(), delta)[1]
    errors = pce.profile().loc["compliers", "std err"]
    np.testing.assert_allclose(
        errors[errors.index.str.endswith("h")], record.units("compliers").standard_error(in_town)
    )


@pytest.mark.parametrize("replicated", [False, True])
def test_a_subgroup_gets_its_own_degrees_of_freedom_and_never_an_error_of_zero(replicated):
    frame = survey(unit_rows=120, first_stage=1)
    frame, design = half_samples(frame, 0.3) if replicated else (frame, STRATIFIED)
    pce = DoubleMLPCE(data(frame, design), *["glm"] * 3, strata=["never_takers"], n_folds=1).fit(audit=False)
    assert 2 <= pce.gate(frame["stratum"] < 4)[True].df[0] <= 4
    in_one_unit = (frame["stratum"] == 3) & (frame["psu"] == 1)
    with warned("dominant_cluster"):
        found = pce.gate(in_one_unit)[True]
    of_rows = DoubleMLPCE(data(frame, {}), *["glm"] * 3, strata=["never_takers"], n_folds=1).fit(audit=False)
    np.testing.assert_allclose(found.se, of_rows.gate(in_one_unit)[True].se)
    assert "dominant_cluster" not in codes(pce.gate(frame["a"] > 0).notes)


def test_few_treated_units_lower_the_degrees_of_freedom_of_replicates():
    frame = survey(30, 10)
    treated = 1 * ((frame["psu"] == 1) & (frame["stratum"] < 5))
    assert plain_mean_df(*half_samples(frame.assign(z=treated, s=treated))) < 6


def plain_mean_df(frame, design):
    return DoubleMLPCE(data(frame, design), "glm", "randomized", "glm", n_folds=1).fit(audit=False).df[0]


def test_a_probability_of_zero_keeps_an_interval():
    frame = survey()
    ends = [fitted(frame, design).distribution([-99], arm=0).confint().iloc[:, 1] for design in (STRATIFIED, {})]
    assert (ends[0] >= 0.9 * ends[1]).all() and (ends[1] > 0.005).all()


def test_a_landmark_keeps_the_units_of_those_who_entered():
    frame = timed(600, 0, early=0.3).assign(w=1.0, stratum=np.arange(600) // 100)
    descriptions = [(frame, {"survey_strata_col": "stratum"}), jackknife(frame, frame["stratum"], frame.index)]
    errors = []
    for table, design in descriptions:
        timed_data = DoubleMLPCEData(
            table, "y", "z", "s", ["a"], weights_col="w", event_col="event", landmark=0.3, **design
        )
        pce = DoubleMLPCE(timed_data, "glm", 0.5, "glm", ml_c="glm", horizon=2, n_bins=4, n_folds=1).fit(audit=False)
        errors.append(pce.se)
    np.testing.assert_allclose(*errors)


def test_the_refit_bootstrap_draws_within_strata():
    frame = survey(30, 20)
    frame["y"] += 2 * frame["z"] * np.cos(frame["stratum"])
    pce = fitted(frame, STRATIFIED)
    found = pce.compare_estimators(300).loc["triply-robust", "std err"]
    np.testing.assert_allclose(found, pce.se, rtol=0.2)
    assert (pce.se < 0.7 * fitted(frame.assign(psu=frame.index // 20), {"cluster_cols": "psu"}).se).all()
    with refused("not_with_replicates"):
        fitted(*half_samples(frame)).compare_estimators(10)


@pytest.mark.slow
def test_the_intervals_cover():
    true = truth() + np.cos(np.arange(15)).mean()
    assert_rate([covered(fitted(survey(seed=seed), STRATIFIED, n_folds=5), true) for seed in range(60)])


@pytest.mark.slow
@pytest.mark.parametrize("replicated", [False, True])
def test_the_report_names_the_design(replicated):
    frame, design = half_samples(survey()) if replicated else (survey(), STRATIFIED)
    page = fitted(frame, design).report()
    assert ("16 replicate weights" if replicated else "15 strata") in page and "units of the replicate" not in page
