"""Reading a survey's strata and replicate weights, and the folds that follow from them."""

import re

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from simulation import assert_same
from surveys import STRATIFIED, data, fitted, half_samples, jackknife, survey, with_factors

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

FRAME = survey()
UNITS = np.arange(900) // 30
REPLICATED, REPLICATES = half_samples(FRAME, 0.3)
NAMES = REPLICATES["replicate_cols"]


def mended(frame, refusal):
    """Run the lines that a refusal offers."""
    scope = {"df": frame.copy(), "pd": pd}
    for line in re.findall("`(.*?)`", str(refusal.value)):
        exec(line, scope)
    return scope["df"]


def fold_of_rows(frame, design):
    folds = np.empty(len(frame), dtype=int)
    for number, (_, test) in enumerate(DoubleMLPCE(data(frame, design), *["glm"] * 3, random_state=0).smpls[0]):
        folds[test] = number
    return pd.Series(folds)


def test_the_design_is_no_covariate_and_changes_no_estimate():
    stratified = data(FRAME, STRATIFIED, x_cols=None)
    replicated = data(REPLICATED.drop(columns=["stratum", "psu"]), REPLICATES, x_cols=None)
    assert stratified.x_cols == replicated.x_cols == ["a", "b"]
    assert (stratified.survey_strata_col, replicated.replicate_cols) == ("stratum", NAMES)
    assert "30 clusters of psu in 15 strata of stratum" in str(stratified) and "16 replicate weights" in str(replicated)
    assert len(np.unique(stratified.cluster_vars)) == 30 and replicated.cluster_vars is None
    for frame, design in [(FRAME, STRATIFIED), (REPLICATED, REPLICATES)]:
        np.testing.assert_allclose(fitted(frame, design).coef, fitted(FRAME, {}).coef)


def test_labels_order_and_arrays_do_not_matter():
    pce = fitted(FRAME, STRATIFIED)
    renamed = FRAME.assign(stratum="h" + FRAME["stratum"].astype(str), psu=UNITS).astype({"stratum": "category"})
    assert_same(pce, fitted(renamed.sample(frac=1, random_state=0), STRATIFIED))
    arrays = {"x": FRAME[["a", "b"]], "y": FRAME["y"], "d": FRAME["z"], "s": FRAME["s"], "weights": FRAME["w"]}
    for expected, design in [
        (pce, {"cluster_vars": FRAME["psu"], "survey_strata": FRAME["stratum"]}),
        (fitted(REPLICATED, REPLICATES), {"replicates": REPLICATED[NAMES], "replicate_scale": [1 / 16 / 0.49] * 16}),
    ]:
        assert_same(
            expected, DoubleMLPCE(DoubleMLPCEData.from_arrays(**arrays, **design), *["glm"] * 3, n_folds=1).fit()
        )


def test_rows_of_weight_zero_may_lack_the_design():
    outside = pd.DataFrame({"w": 0.0, "stratum": [np.nan, 3, 99], "psu": [1, np.nan, 1]})
    for frame, design in [(FRAME, STRATIFIED), (REPLICATED, REPLICATES)]:
        assert_same(fitted(frame, design), fitted(pd.concat([frame, outside], ignore_index=True), design))


def test_units_stay_whole_and_are_spread_over_the_folds():
    folds = fold_of_rows(FRAME, STRATIFIED)
    assert (folds.groupby(UNITS).nunique() == 1).all() and (folds.groupby(FRAME["stratum"]).nunique() == 2).all()
    small = FRAME.assign(stratum=np.arange(900) // 5)
    assert (fold_of_rows(small, {"survey_strata_col": "stratum"}).groupby(small["stratum"]).nunique() == 5).all()


@pytest.mark.parametrize(("frame", "design"), [(FRAME, STRATIFIED), (REPLICATED, REPLICATES)])
def test_small_strata_among_the_covariates_are_learned_from_all_their_units(frame, design):
    frame = frame.astype({"stratum": "category"})
    listed = design | {"x_cols": ["a", "stratum"]}
    assert (fold_of_rows(frame, listed).groupby(UNITS).nunique() == 5).all()
    whole_units_treated = frame.assign(z=UNITS % 2)
    assert (fold_of_rows(whole_units_treated, listed).groupby(UNITS).nunique() == 1).all()
    regions = frame.assign(region=pd.Categorical(FRAME["stratum"] % 3))
    assert (fold_of_rows(regions, design | {"x_cols": ["region"]}).groupby(UNITS).nunique() == 1).all()


def paired_jackknife(frame):
    return with_factors(frame, 1 + np.eye(15)[frame["stratum"]] * (3 - 2 * frame[["psu"]].to_numpy()), 1)


@pytest.mark.parametrize("kind", [half_samples, paired_jackknife, lambda frame: jackknife(frame, UNITS // 3, UNITS)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_units_are_seen_in_replicates_even_after_calibration(kind, noise):
    frame, design = kind(FRAME)
    names = design["replicate_cols"]
    frame[names] *= np.random.default_rng(0).uniform(1 - noise, 1 + noise, (900, len(names)))
    [units] = data(frame, design)._sample.clusters.values()
    np.testing.assert_array_equal(units, UNITS)
    assert (fold_of_rows(frame, design).groupby(UNITS).nunique() == 1).all()


def test_replicates_of_single_rows_follow_the_formula():
    frame, design = with_factors(FRAME, np.random.default_rng(0).exponential(size=(900, 40)), 1 / 40)
    frame.loc[0, "r0"] = -1.0
    pce = fitted(frame, design, n_folds=5)
    elements = {name: values[:, 0] for name, values in pce.psi_elements.items()}
    errors = (elements["psi_b"] + elements["psi_a"] * pce.coef) / elements["psi_a"].sum(axis=0)
    ratios = frame[design["replicate_cols"]].to_numpy() / frame[["w"]].to_numpy()
    np.testing.assert_allclose(pce.se, np.sqrt(np.square(ratios.T @ errors).mean(axis=0)))
    assert (pce.df == 39).all() and pce.smpls_cluster is None


@pytest.mark.parametrize("as_text", [False, True])
def test_a_stratum_of_one_unit_is_refused_and_can_be_merged(as_text):
    frame = FRAME[UNITS != 9]
    frame = frame.assign(stratum=frame["stratum"].map("h{:02}".format).astype("category")) if as_text else frame
    with refused("one_unit", ["stratum", "psu"]) as refusal:
        data(frame, STRATIFIED)
    assert "neighbour" in str(refusal.value)
    assert "29 clusters of psu in 14 strata" in str(data(mended(frame, refusal), STRATIFIED))
    # The unit was drawn, so as rows of weight 0 it still counts.
    assert "30 clusters" in str(data(FRAME.assign(w=FRAME["w"] * (UNITS != 9)), STRATIFIED))


@pytest.mark.parametrize(
    ("code", "naming", "columns", "design"),
    [
        ("one_unit", "stratum", {"stratum": UNITS}, STRATIFIED),
        ("one_unit", "stratum", {"stratum": np.arange(900) == 0}, {"survey_strata_col": "stratum"}),
        ("column_count", ["psu", "a"], {}, STRATIFIED | {"cluster_cols": ["psu", "a"]}),
        ("missing_values", "stratum", {"stratum": FRAME["stratum"].mask(UNITS == 0)}, STRATIFIED),
        ("missing_values", "psu", {"psu": FRAME["psu"].mask(UNITS == 0)}, STRATIFIED),
        ("unknown_column", "strata", {}, {"survey_strata_col": "strata"}),
        ("two_designs", "psu", {}, REPLICATES | {"cluster_cols": "psu"}),
        ("two_designs", "stratum", {}, REPLICATES | {"survey_strata_col": "stratum"}),
        ("needs_scale", None, {}, {"replicate_cols": NAMES}),
        ("needs_weights", None, {}, REPLICATES | {"weights_col": None}),
        ("ignored_setting", None, {}, {"replicate_scale": 0.1}),
        ("column_count", "r0", {}, REPLICATES | {"replicate_cols": "r0"}),
        ("two_roles", "w", {}, REPLICATES | {"replicate_cols": ["w", *NAMES]}),
        ("two_roles", "r0", {}, REPLICATES | {"x_cols": ["a", "r0"]}),
        ("wrong_shape", None, {}, REPLICATES | {"replicate_scale": [0.1, 0.1]}),
        ("wrong_type", None, {}, REPLICATES | {"replicate_scale": "Fay"}),
        *[("bad_argument", None, {}, REPLICATES | {"replicate_scale": scale}) for scale in (0, -1, np.nan, np.inf)],
        ("missing_values", "r3", {"r3": REPLICATED["r3"].mask(UNITS == 0)}, REPLICATES),
        ("not_numeric", "r3", {"r3": "many"}, REPLICATES),
        ("invalid_weights", "r3", {"r3": REPLICATED["r3"].mask(UNITS == 0, -9)}, REPLICATES),
        ("invalid_weights", "r3", {"r3": 1e6}, REPLICATES),
        ("invalid_weights", "r0", dict.fromkeys(NAMES, FRAME["w"]), REPLICATES),
        ("replicates_mismatch", "w", {"w": FRAME["w"] / 100}, REPLICATES),
    ],
)
def test_refusals(code, naming, columns, design):
    with refused(code, naming):
        data(REPLICATED.assign(**columns), design)


@pytest.mark.parametrize("unit", [1, 100])
def test_factors_in_the_place_of_weights_are_refused_and_can_be_multiplied_out(unit):
    frame = REPLICATED.assign(w=FRAME["w"] / unit)
    frame[NAMES] = REPLICATED[NAMES].div(FRAME["w"], axis=0)
    with refused("replicates_mismatch", "w") as refusal:
        data(frame, REPLICATES)
    assert_same(fitted(mended(frame, refusal), REPLICATES), fitted(REPLICATED, REPLICATES))


def test_a_scale_that_forgets_fays_factor_is_used_with_a_warning():
    with warned("replicate_scale"):
        pce = fitted(REPLICATED, REPLICATES | {"replicate_scale": 1 / 16})
    np.testing.assert_allclose(pce.se, 0.7 * fitted(REPLICATED, REPLICATES).se)


def treated_at(rates):
    return FRAME.assign(z=1 * (np.random.default_rng(0).random(900) < rates))


def test_strata_or_units_that_treat_at_different_rates_are_adjusted_for():
    by_stratum = treated_at(0.2 + 0.6 * (FRAME["stratum"] % 2))
    assert data(by_stratum, STRATIFIED).x_cols == data(by_stratum, {"survey_strata_col": "stratum"}).x_cols
    assert data(by_stratum, STRATIFIED).x_cols == ["a", "b", "stratum"]
    by_unit = data(treated_at(0.2 + 0.6 * (UNITS % 2)), STRATIFIED)
    assert by_unit.x_cols == ["a", "b", "psu"] and by_unit._sample.x["psu"].nunique() == 30
    assert data(FRAME, STRATIFIED, x_cols=["stratum"])._sample.x["stratum"].dtype == "category"


def test_strata_are_not_adjusted_for_because_whole_units_were_treated():
    for seed in range(5):
        assert data(FRAME.assign(z=np.random.default_rng(seed).integers(2, size=30)[UNITS]), STRATIFIED).x_cols == [
            "a",
            "b",
        ]
