"""The report's sections on the exclusion restriction, the two tests, and departures from monotonicity."""

import re

import pytest
from instrumented import RESTRICTED, encouraged
from pages import Page
from scipy.optimize import brentq
from simulation import draw, fit

from doubleml_pce import DefierRatio, ExclusionRestriction

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]


@pytest.fixture(autouse=True)
def without_rendering(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)


def test_both_assumptions_stand_side_by_side_and_the_tests_give_verdicts():
    frame = encouraged(4000, 0, lift=lambda a: 1 - 1.3 * a, direct=1.5).rename(columns={"a": "a_col"})
    pce = fit(frame)
    page = Page(pce.report(labels={"a_col": "age"}))
    section = page.section("The effect under both assumptions")
    restricted = pce.under(ExclusionRestriction())
    assert all(f"{value:#.3g}" in section for value in (pce.coef[0], restricted.coef[0], restricted.se[0]))
    assert page.verdicts["Monotonicity"] == page.verdicts["Instrument"] == "caution"
    assert re.search("the other way in one group: (age ≥|those predicted)", page.first_screen)
    assert "a_col" not in page.section("Test of monotonicity")


def test_a_fit_under_the_restriction_varies_the_direct_effects():
    pce = fit(encouraged(3000, 0, lift=1.5), score=RESTRICTED)
    page = Page(pce.report())
    assert page.verdicts["Monotonicity"] == page.verdicts["Instrument"] == "passed"
    assert "the exclusion restriction" in page.section("Methods")
    assert "principal ignorability" not in page.section("Methods") + page.section("Assumptions")
    assert not re.search(r"\bnan\b|Section failed", page.text)
    assert page.first_screen.count("assumes that treatment has no effect") == 2
    group, size = re.search(r"makes the average for the (\w+)-takers (\S+) .*? higher", page.first_screen).groups()
    at_tipping = pce.under(ExclusionRestriction(**{f"{group}_takers": float(size)}))
    assert at_tipping.confint().iloc[0, 0] == pytest.approx(0, abs=0.01)


def test_defiers_are_stated_as_a_share_of_all_people():
    pce = fit(draw(3000, 0, binary=True), "glm", 0.5, "glm")
    text = Page(pce.report()).first_screen.split("Never-takers")[1]
    stated = float(re.search(r"overturned if treatment lowers “s” for (\S+) % of all people", text)[1]) / 100
    xi = brentq(lambda xi: pce._fitted.shares.coef[0] * xi / (1 - xi) - stated, 0, 0.9)
    assert pce.under(DefierRatio(xi))["never_takers"].confint().iloc[0, 0] == pytest.approx(0, abs=0.01)


def test_noise_in_the_compliers_share_overturns_nothing():
    pce = fit(draw(3000, 0, first_stage=0.1))
    page = Page(pce.report())
    assert "odds ratio" in page.section("Sensitivity to monotonicity")
    verdicts = re.findall("People who react the other way: the finding (.*)", page.first_screen)
    assert len(verdicts) == 2
    assert all(re.match(r"holds even if .* for 2\d % of all people", verdict) for verdict in verdicts)
