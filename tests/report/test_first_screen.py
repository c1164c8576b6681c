"""The first screen tells the story in the user's words, and its verdicts follow their rules."""

import re

import numpy as np
import pytest
from messages import refused
from pages import Page
from simulation import draw, fit, model
from sklearn.tree import DecisionTreeRegressor
from study import Study

from doubleml_pce import (
    DoubleMLPCE,
    DoubleMLPCEData,
    ExclusionRestriction,
    MeanDifference,
    PCEScore,
    RefusalError,
    StrataCorrelation,
)
from doubleml_pce.datasets import make_pce_marker

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]
CHECKS = ["Overlap", "Balance", "Learners", "Leftover confounding"]
TESTS = ["Monotonicity", "Instrument"]


def account(page, name):
    return Page(page.source.split(f"<h3>{name}")[1].split("<h3>")[0].split("</div>")[0]).text


def test_each_finding_is_lost_at_the_departures_that_the_page_names():
    pce = model(draw(3000, 0)).fit()
    text = account(Page(pce.report()), "Never-takers")
    effect, low, high = re.search(r"by (\S+) \(95 % interval (\S+) to (\S+)\)", text).groups()
    assert [float(effect), float(low), float(high)] == pytest.approx([pce.coef[1], *pce.confint().iloc[1]], abs=1e-3)
    assert f"{100 * pce.shares.coef[1]:.0f} % of everyone" in text

    size, direction = re.search(r"under control, the average for the compliers is (\S+) .*?\) (\w+)", text).groups()
    delta0 = float(size) if direction == "higher" else -float(size)
    assert pce.under(MeanDifference(delta0=delta0)).confint().iloc[1, 0] == pytest.approx(0, abs=1e-3)
    part = float(re.search(r"unmeasured cause explains (\S+) %", text)[1]) / 100
    lower_ends = [
        pce.sensitivity_analysis(factor * part, factor * part, level=0.975).sensitivity_params["ci"]["lower"][1]
        for factor in (0.9, 1.1)
    ]
    assert lower_ends[0] > 0 > lower_ends[1]


def test_a_binary_outcome_is_in_points_and_a_fragile_finding_is_called_so():
    pce = fit(draw(3000, 0, binary=True), "glm", 0.5, "glm")
    text = account(Page(pce.report()), "Never-takers")
    assert f"chance of “y” = 1 by {100 * pce.coef[1]:.1f} percentage points" in text
    tipping, measured = map(float, re.search(r"are (\S+) times.*a factor of (\S+) between", text).groups())
    assert ("fragile" in text) == (abs(np.log(tipping)) < abs(np.log(measured)))


@pytest.mark.parametrize(
    ("design", "tests"),
    [
        ((), TESTS),
        (("attrition",), TESTS),
        (("truncation",), TESTS[:1]),
        (("censoring",), TESTS[:1]),
        (("arms", "levels"), []),
        (("s_arm",), []),
    ],
)
def test_no_code_on_the_first_screen(design, tests):
    page = Page(Study(*design).model().fit().report())
    assert not re.search(r"[\[\]_]|delta|ml_|SACE|->|\bxi\b|theta", page.first_screen)
    assert list(page.verdicts) == [*CHECKS, *tests, "Small strata"]


def test_a_risk_and_an_s_of_one_arm_are_described_in_english():
    text = Page(Study("censoring", "s_arm").model(measure="risk").fit().report()).first_screen
    assert "their risk of an event" in text
    assert "according to “s” under treatment." in text


def test_the_verdicts():
    frame = draw(2000, 1)
    verdicts = Page(model(frame, n_folds=5).fit().report()).verdicts
    # Treatment has direct effects in this study, so it is no instrument.
    assert {verdicts[name] for name in verdicts if name != "Instrument"} == {"passed"}
    assert Page(fit(frame, n_folds=1).report()).verdicts["Learners"] == "not checked"
    overfitted = Page(model(frame, DecisionTreeRegressor(random_state=0)).fit(audit=False).report())
    assert overfitted.verdicts["Learners"] == "caution"
    assert "worse than a constant" in overfitted.first_screen
    assert overfitted.verdicts["Leftover confounding"] == "not checked"

    separated = frame[(frame["z"] == 1) == (frame["a"] + 0.3 * frame["b"].to_numpy()[::-1] > 0)]
    assert Page(fit(separated, accept="extrapolation").report()).verdicts["Overlap"] == "caution"
    assert Page(fit(separated, "glm", 0.5, "glm").report()).verdicts["Balance"] == "caution"


def test_an_assumed_effect_is_no_finding():
    score = PCEScore(ExclusionRestriction(never_takers=0.5))
    page = Page(model(draw(1500, 0), score=score).fit().report())
    assert "assumes that treatment has an effect of 0.5" in account(page, "Never-takers")
    assert "assumes that treatment has no effect" in account(page, "Always-takers")
    assert "How firm" not in account(page, "Never-takers")
    assert page.source.count("<td>assumed</td>") == 2
    assert "instrumental-variable estimator" in page.section("Methods")


def test_a_small_stratum_gets_no_finding():
    page = Page(fit(draw(600, 0, first_stage=0.1)).report())
    text = account(page, "Compliers")
    assert "small stratum" in text and "too few to tell" in text and "unbounded" in text
    assert "raises" not in text and "How firm" not in text
    assert page.verdicts["Small strata"] == "caution"
    assert "compliers (small stratum)" in page.figure_text
    assert "There is 1 warning" in page.first_screen


def test_labels_reach_the_text_and_the_figures():
    frame = draw(1500, 0).rename(columns={"y": "y_col", "z": "z_col", "s": "s_col", "a": "a_col"})
    data = DoubleMLPCEData(frame, "y_col", "z_col", "s_col", ["a_col", "b"])
    labels = {"y_col": "得点", "z_col": "the offer", "s_col": "attendance", "a_col": "âge", "compliers": "persuaded"}
    labels |= {("z_col", 1): "invited", ("s_col", 0): "absent"}
    page = Page(DoubleMLPCE(data, "glm", "glm", "glm", random_state=0).fit().report(labels=labels))
    assert "compares “invited” (treatment) with the offer = 0 (control)" in page.first_screen
    assert "would have attendance = 1 with treatment, but “absent” without it" in page.first_screen
    assert "attendance would be “absent” with or without treatment" in page.first_screen
    assert all(word in page.figure_text for word in ("得点", "the offer=invited", "âge", "persuaded"))
    before_the_tables_names = page.text.partition("Data and design")[0]
    assert not re.search("_col|compliers", before_the_tables_names + page.figure_text)


def test_a_labelled_indicator_is_something_that_people_have(df):
    pce = fit(df)
    assert "compares people with the offer (treatment) and" in Page(pce.report(labels={"z": "the offer"})).first_screen
    assert "compares “z” = 1 (treatment)" in Page(pce.report(labels={"y": "pay"})).first_screen


def test_labels_name_the_values_as_the_table_writes_them():
    frame = draw(1500, 0, binary=True).assign(smokes=lambda table: (table["b"] > 0).astype(int))
    frame[["y", "z", "s"]] = np.where(frame[["y", "z", "s"]], "Yes", "No")
    pce = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s", ["a", "smokes"]), "glm", "glm", "glm", n_folds=1).fit()
    labels = {("y", "Yes"): "recovery", ("z", "Yes"): "drug", ("z", "No"): "placebo", ("s", 1): "adherent"}
    page = Page(pce.report(labels=labels | {("smokes", 1): "daily"}))
    assert "compares “drug” (treatment) with “placebo” (control)" in page.first_screen
    assert "their chance of “recovery”" in page.first_screen
    assert "would be “adherent” with or without treatment" in page.first_screen
    assert "smokes = daily" in page.section("Who is in each stratum")


@pytest.mark.parametrize(
    ("labels", "error", "code"),
    [
        (["y"], TypeError, "wrong_type"),
        ({"complier": "movers"}, RefusalError, "unknown_label"),
        ({("z", 2): "drug"}, RefusalError, "unknown_label"),
        ({"z": {1: "drug"}}, TypeError, "wrong_type"),
    ],
)
def test_wrong_labels(df, labels, error, code):
    with refused(code):
        fit(df).report(labels=labels)


def test_the_methods_cite_what_was_used_and_nothing_else():
    clustered = Page(Study("clusters", "censoring").model().fit().report()).section("Methods")
    assert "clustered by “g” (200 clusters)" in clustered and "independent censoring" in clustered
    assert "Jiang, Z., Yang, S." in clustered and "Chernozhukov et al." not in clustered

    score = PCEScore(StrataCorrelation(0.5))
    page = Page(DoubleMLPCE(make_pce_marker(800, random_state=0), *["glm"] * 3, score=score).fit().report())
    assert "Lu, S., Jiang, Z." in page.section("Methods") and "cross-fitted in 5 folds" in page.section("Methods")
    assert {"The effect by the change", "Sensitivity to the correlation"} <= set(page.headings)
    assert "could not be varied here" in page.first_screen
