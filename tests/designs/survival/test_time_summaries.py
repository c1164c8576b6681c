"""Risks, hazard ratios and quantiles of a censored time."""

import numpy as np
import pytest
from messages import refused
from remedies import assert_near
from simulation import assert_rate, assert_same, covered, fit, timed, timed_fit
from study import Study, effect, given

from doubleml_pce import MeanDifference, OutcomeOddsRatio, PCEScore, RefusalError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trial():
    frame = timed(2000, 0)
    return frame.assign(event=frame["event"] * (1 + (frame.index % 3 == 0)))


def test_a_risk_is_one_minus_survival(trial):
    risks = timed_fit(trial, measure="risk")
    survival = timed_fit(trial).survival([3])
    np.testing.assert_allclose(risks.coef, -survival.coef)
    np.testing.assert_allclose(risks.se, survival.se)
    assert_near(risks, np.exp(-1.5) - np.exp(-0.9))
    assert "the risk of an event" in risks.effects("ratio").title


def test_the_risk_of_a_cause_is_its_incidence(trial):
    risks = timed_fit(trial, measure="risk", cause=2)
    times = timed_fit(trial)
    assert_same(risks, times.incidence([3], 2))
    assert_same(risks.incidence([2], 1), times.incidence([2], 1))


@pytest.mark.filterwarnings("ignore:(Immortal time|Nearly empty cell|Inadmissible value)")
def test_a_risk_under_an_outcome_model_is_exact():
    study = Study("censoring")
    pce = study.model(measure="risk", horizon=5).fit()

    def shifted(t):
        movers = 1 * (t["s1"] > t["s0"])
        of_risk = effect({"y1": 1 * (t["t1"] <= 5), "y0": 1 * (t["t0"] <= 5)})
        return of_risk - 0.01 * (movers - given(t, movers, "x", "s0"))

    np.testing.assert_allclose(pce.under(MeanDifference(delta0=0.01)).coef, study.means(pce.strata, shifted), atol=1e-6)


def test_a_risk_without_censoring_is_a_binary_outcome_under_an_odds_ratio(trial):
    frame = trial.assign(a=1 * (trial["a"] > 0), event=1)
    options = {"score": PCEScore(OutcomeOddsRatio(2, 0.5)), "n_folds": 1, "x_cols": ["a"]}
    risks = timed_fit(frame, measure="risk", n_bins=1, **options)
    assert_same(risks, fit(frame.assign(y=1 * (frame["y"] <= 3)), **options), rtol=1e-6)


def test_the_hazard_ratio_and_the_medians(trial):
    pce = timed_fit(trial, horizon=4, n_rep=2)
    ratios = pce.hazard_ratio()
    np.testing.assert_array_less(np.abs(np.log(ratios.coef / 0.6)), 4 * ratios.se)
    assert "depends on the horizon" in str(ratios)
    assert_near(pce.quantiles([0.5], arm=0), 2 * np.log(2))
    assert_near(pce.quantiles([0.5]), 2 * np.log(2) * (1 / 0.6 - 1))


def test_the_hazard_ratio_does_not_depend_on_the_clock(trial):
    """Under the tenth root, nearly all events crowd into the end of the time up to the horizon."""
    pce = timed_fit(trial.drop(columns="a"), horizon=3)
    crowded = timed_fit(trial.drop(columns="a").assign(y=trial["y"] ** 0.1), horizon=3**0.1)
    assert_same(crowded.hazard_ratio(), pce.hazard_ratio())


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_coverage():
    hits = []
    for seed in range(100):
        pce = timed_fit(timed(800, seed), strata=["compliers"], n_folds=1, n_bins=5)
        hits.append([*covered(pce.hazard_ratio(), 0.6), *covered(pce.quantiles([0.5], arm=0), 2 * np.log(2))])
    assert_rate(hits)


def test_a_level_beyond_the_curve_names_the_highest(trial):
    pce = timed_fit(trial, strata=["compliers"])
    with pytest.raises(RefusalError, match="does not reach the level 0.9") as refusal:
        pce.quantiles([0.9])
    highest = float(str(refusal.value).partition("reaches is ")[2].partition(". ")[0])
    assert pce.quantiles([highest], arm=1).coef[0] == pytest.approx(3, abs=0.2)


def test_a_quantile_of_tied_events_is_one_of_their_times(trial):
    found = timed_fit(trial.assign(y=np.ceil(trial["y"])), strata=["compliers"]).quantiles([0.35], arm=1)
    # The treated have a hazard of 0.3, so 26 % have an event by time 1, and 45 % by time 2.
    assert [found.coef[0], *found.confint().iloc[0]] == [2, 2, 2]


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_an_arm_without_events_has_no_hazard_ratio(trial):
    with refused("no_events"):
        timed_fit(trial.assign(event=trial["event"] * (1 - trial["z"]))).hazard_ratio()


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"cause": 1}, "ignored_setting"),
        ({"measure": "risk", "cause": 3}, "unknown_cause"),
        ({"measure": "median"}, "bad_argument"),
        ({"measure": "risk", "event_col": None, "horizon": None, "x_cols": ["a"]}, "ignored_setting"),
    ],
)
def test_refusals(trial, options, code):
    with refused(code):
        timed_fit(trial, **options)
