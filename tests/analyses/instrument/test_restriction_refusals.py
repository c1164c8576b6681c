"""What the exclusion restriction refuses: designs, analyses, a weak instrument and impossible probabilities."""

import numpy as np
import pytest
from instrumented import RESTRICTED, InstrumentStudy, encouraged
from messages import codes, refused, warned
from simulation import fit, model, timed, timed_fit, truncated

from doubleml_pce import DefierRatio, ExclusionRestriction, MeanDifference, PCEScore, RefusalError, StrataOddsRatio


def test_the_constructor():
    assert repr(ExclusionRestriction(always_takers=None)) == "ExclusionRestriction(never_takers=0, always_takers=None)"
    for arguments, code in [
        ({"never_takers": None, "always_takers": None}, "bad_argument"),
        ({"never_takers": np.nan}, "inadmissible"),
        ({"never_takers": "0"}, "wrong_type"),
    ]:
        with refused(code):
            ExclusionRestriction(**arguments)
    with pytest.raises(TypeError):
        ExclusionRestriction(0.1)


@pytest.mark.parametrize("design", ["truncation", "levels", "s_arm"])
def test_designs_without_an_instrument(design):
    study = InstrumentStudy(design)
    with refused(f"not_with_{design}") as caught:
        study.restricted()
    assert ("late()" in str(caught.value)) == (design == "levels")
    pce = study.model().fit()
    questions = [lambda: pce.under(ExclusionRestriction()), pce.implied_departure]
    if design != "truncation":
        questions += [pce.test_monotonicity, pce.test_instrument]
    for ask in questions:
        with refused(f"not_with_{design}"):
            ask()


def test_other_strata_models_and_a_continuous_s():
    frame = encouraged(800, 0)
    with refused("not_with_strata_model"):
        model(frame, score=PCEScore(DefierRatio(0.1), ExclusionRestriction()))
    pce = fit(frame, score=RESTRICTED)
    with refused("not_with_strata_model"):
        pce.sensitivity(StrataOddsRatio, theta=[2, 5])
    # Another outcome model replaces the restriction, and may go with defiers.
    assert len(pce.sensitivity(MeanDifference, DefierRatio(0.1), delta1=[0, 1]).table) == 8
    with refused("not_with_s_continuous"):
        model(frame.assign(s=frame["z"] * np.exp(frame["a"])), x_cols=["b"], s_continuous=True, score=RESTRICTED)


def test_analyses_that_need_more():
    frame = encouraged(800, 0).assign(m=np.arange(800) % 2)
    pce = fit(frame, x_cols=["a", "b"], score=RESTRICTED)
    for ask in (lambda: pce.mediation("m"), pce.compare_estimators, pce.sensitivity_analysis):
        with refused("not_with_exclusion_restriction"):
            ask()
    shifted = fit(frame, x_cols=["a", "b"], score=PCEScore(ExclusionRestriction(never_takers=0.1)))
    for ask, argument in [(shifted.transformed, np.abs), (shifted.outcomes, ["m"]), (shifted.quantiles, [0.5])]:
        with refused("not_with_outcome_model"):
            ask(argument)
    with refused("not_with_outcome_model"):
        timed_fit(timed(800, 0), score=shifted.score).survival([1])
    with refused("not_with_truncation"):
        model(truncated(frame), score=RESTRICTED)


@pytest.fixture(scope="module")
def weak():
    frame = encouraged(1500, 0, lift=0.2).assign(y=lambda t: t["y"] + 9, g=np.arange(1500) % 2)
    with warned("small_stratum") as caught:
        pce = fit(frame, score=RESTRICTED)
    assert "instrument is weak" in str(caught[0].message)
    return pce


def test_a_weak_instrument_gets_the_span_of_its_robust_set(weak):
    for level in (0.5, 0.8, 0.999):
        pieces = weak.robust_confset(level)["compliers"]
        np.testing.assert_allclose(weak.confint(level=level).iloc[0], [pieces[0][0], pieces[-1][1]])
    assert np.isfinite(weak.confint(level=0.5).iloc[0]).all() and np.isinf(weak.confint(level=0.999).iloc[0]).all()
    with warned("small_stratum"):
        grid = weak.sensitivity(ExclusionRestriction, never_takers=[0, 0.5])
    np.testing.assert_allclose(grid.confint(level=0.5).iloc[0], weak.confint(level=0.5).iloc[0])


@pytest.mark.filterwarnings("ignore:Small stratum")
def test_a_weak_instruments_test_is_that_of_the_numerator():
    pce = fit(encouraged(1500, 0, lift=0.1, direct=0.6), score=RESTRICTED)
    assert np.isinf(pce.confint().iloc[0]).all()
    assert pce.pval[0] == pytest.approx(pce.late()["ate"].pval[0])
    assert pce.effects()["compliers"].pval[0] == pce.pval[0] < 0.01


@pytest.mark.parametrize(
    "ask",
    [
        lambda pce: pce.means,
        lambda pce: pce.effects("ratio"),
        lambda pce: pce.gate("g"),
        lambda pce: pce.cate("a"),
        lambda pce: pce.target("treated"),
        lambda pce: pce.distribution([9]),
        lambda pce: pce.quantiles([0.5]),
        lambda pce: pce.implied_departure(),
    ],
)
def test_a_weak_instrument_refuses_the_rest(weak, ask):
    with refused("not_with_weak_instrument", naming=["z", "s"]) as caught:
        ask(weak)
    assert "robust_confset()" in str(caught.value)


def test_a_weak_group_is_named():
    frame = encouraged(3000, 0, lift=lambda a: np.where(a > 1, 0.0, 2.4))
    pce = fit(frame, score=RESTRICTED)
    with refused("not_with_weak_instrument") as caught:
        pce.gate(np.where(frame["a"] > 1, "deaf", "listening"))
    assert "deaf" in str(caught.value) and "listening" not in str(caught.value)
    assert not codes(pce.gate(frame["b"] > 0).notes)


def test_an_impossible_mean_refutes_the_restriction():
    frame = encouraged(6000, 0, lift=0.6, direct=-2, binary=True)
    pce = fit(frame)
    for ask in (lambda: fit(frame, score=RESTRICTED), lambda: pce.under(ExclusionRestriction())):
        with refused("inadmissible", naming="y") as caught:
            ask()
        assert "test_instrument()" in str(caught.value)

    with warned("inadmissible"):
        table = pce.sensitivity(ExclusionRestriction, never_takers=np.linspace(-0.6, 0, 7)).table
    admissible = table.groupby("never_takers")["admissible"].all()
    assert 0 < admissible.sum() < 7
    for direct, is_admissible in admissible.items():
        try:
            pce.under(ExclusionRestriction(never_takers=direct))
        except RefusalError:
            assert not is_admissible
        else:
            assert is_admissible


def test_an_impossible_curve_refutes_the_restriction():
    pce = fit(encouraged(6000, 0, lift=0.6, direct=-2), score=RESTRICTED)
    for ask, argument in [(pce.distribution, [-1]), (pce.quantiles, [0.5]), (pce.transformed, lambda y: y > -1)]:
        with refused("inadmissible") as caught:
            ask(argument)
        assert "test_instrument()" in str(caught.value)
    # The never-takers share the compliers' cell under control only.
    assert 0 < pce.distribution([1], arm=1).coef[0] < 1

    times = timed(6000, 0, ratio=1.0)
    times["y"] /= 1 + 8 * times["z"] * (1 - times["s"])
    pce = timed_fit(times, score=RESTRICTED, horizon=0.5)
    for ask in (lambda: pce.survival([0.4]), pce.hazard_ratio):
        with refused("inadmissible"):
            ask()


def test_a_curve_that_turns_back_refutes_the_restriction():
    frame = encouraged(20_000, 0, lift=1.5)
    # Treatment draws the never-takers' outcomes to one value, which leaves the compliers a negative chance of it.
    is_drawn = (frame["z"] == 1) & (frame["s"] == 0) & frame["y"].between(-0.2, 0.9)
    pce = fit(frame.assign(y=frame["y"].mask(is_drawn, 0.35)), score=RESTRICTED)
    assert all(0 < pce.distribution([point], arm=0).coef[0] < 1 for point in (0.34, 0.36))
    with refused("inadmissible") as caught:
        pce.distribution([0.34, 0.36])
    assert "turns back" in str(caught.value)


def test_a_valid_instrument_is_not_refuted_and_has_wald_intervals_for_few_events():
    frame = encouraged(1500, 0)
    pce = fit(frame, score=RESTRICTED)
    assert not pce.distribution(np.linspace(-1, 2, 4)).notes
    frame["y"] = 1 * (frame["y"].rank(ascending=False) <= 8)
    rare = fit(frame, "glm", "randomized", "glm", x_cols=[], score=RESTRICTED)
    assert rare.late()._replaced()[0]
    np.testing.assert_allclose(np.diff(rare.confint().iloc[0]), 2 * 1.959964 * rare.se[0], rtol=1e-6)
