"""Other assumptions, grids and tipping points. The exact sums for each model are in test_scores.py."""

import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from simulation import assert_same, draw, fit, one_sided, truncated

from doubleml_pce import (
    DefierRatio,
    DoubleMLPCE,
    MeanDifference,
    MeanRatio,
    Monotonicity,
    OutcomeOddsRatio,
    PCEScore,
    PCEWarning,
    PrincipalIgnorability,
    RefusalError,
    StrataOddsRatio,
)

COLUMNS = ["coef", "std err", "2.5 %", "97.5 %"]


@pytest.fixture(scope="module")
def binary():
    return fit(draw(3000, 0, binary=True))


@pytest.mark.parametrize("neutral", [MeanRatio(), MeanDifference(), OutcomeOddsRatio(), DefierRatio(0)], ids=repr)
def test_neutral_parameters_give_the_main_estimates_exactly(binary, neutral):
    pd.testing.assert_frame_equal(binary.under(neutral).summary, binary.summary, check_exact=True)


def test_a_huge_odds_ratio_of_the_strata_is_monotonicity(binary):
    limit = binary.under(StrataOddsRatio(1e9))
    np.testing.assert_allclose(limit.coef[:3], binary.coef, atol=1e-6)


def test_a_constant_defier_ratio_leaves_the_compliers_alone(pce):
    result = pce.under(DefierRatio(0.2))
    assert list(result.index) == [*pce.strata, "defiers"]
    np.testing.assert_allclose(result.summary.loc["compliers"], pce.summary.loc["compliers"])


def test_a_parameter_is_an_array_a_series_or_a_function(df):
    pce, values = fit(df), 0.3 * df["a"]
    expected = pce.under(MeanDifference(values.to_numpy()))
    assert_same(pce.under(MeanDifference(values[::-1])), expected)
    assert_same(pce.under(MeanDifference(lambda x: 0.3 * x["a"])), expected)
    assert_same(pce.under(MeanDifference(np.full(800, 0.3))), pce.under(MeanDifference(0.3)))


def test_under_keeps_the_fits_other_kind_of_model(df):
    pce, plain = fit(df, score=PCEScore(DefierRatio(0.2), MeanDifference(0.5))), fit(df)
    assert_same(pce.under(PrincipalIgnorability()), plain.under(DefierRatio(0.2)))
    assert_same(pce.under(Monotonicity()), plain.under(MeanDifference(0.5)))


def test_truncated_and_one_sided_data(df):
    both = MeanDifference(0.4, -0.3), StrataOddsRatio(3)
    whole = fit(df).under(*both).summary.loc[["always_takers"]]
    pd.testing.assert_frame_equal(fit(truncated(df)).under(*both).summary, whole)
    pce = fit(one_sided(df))
    # Without always-takers, compliers are alone in their treated cell.
    assert_same(pce.under(MeanDifference(delta1=5)), pce)
    assert pce.under(MeanDifference(delta0=0.5)).coef[0] < pce.coef[0] - 0.1
    with refused("one_sided"):
        pce.under(DefierRatio(0.1))


@pytest.mark.parametrize("options", [{}, {"n_rep": 3, "weights_col": "w"}, {"cluster_cols": ["f", "g"]}], ids=str)
@pytest.mark.parametrize(
    ("kind", "fixed", "axes"),
    [
        (MeanRatio, (), {"eps1": [0.9, 1.1], "eps0": [1.0, 1.15, 0.8]}),
        (MeanDifference, (DefierRatio(0.1),), {"delta0": [-0.1, 0.05]}),
        (OutcomeOddsRatio, (StrataOddsRatio(2),), {"rho1": [0.5, 2], "rho0": [0.7, 3]}),
        (DefierRatio, (MeanRatio(1.1, 0.9),), {"xi": [0, 0.1]}),
        (StrataOddsRatio, (), {"theta": [1, 3]}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_every_grid_point_equals_under(kind, fixed, axes, options, monkeypatch):
    # Small blocks make clusters straddle them.
    monkeypatch.setattr("doubleml_pce.results.units.cross_products._BLOCK_ROWS", 700)
    frame = draw(4000, 0, binary=True).assign(
        w=lambda d: 1 + d["a"].abs(), f=np.arange(4000) % 97, g=np.arange(4000) // 30
    )
    pce = fit(frame, x_cols=["a", "b"], **options)
    table = pce.sensitivity(kind, *fixed, **axes).table
    points = table.groupby(list(axes))
    assert len(points) == np.prod([len(values) for values in axes.values()])
    for values, rows in points:
        expected = pce.under(kind(**dict(zip(axes, values, strict=True))), *fixed).summary
        assert list(rows["stratum"]) == list(expected.index)
        np.testing.assert_allclose(rows[COLUMNS], expected[COLUMNS], atol=1e-9)


def test_tipping_points_are_roots_between_the_grid_points(pce):
    points = pce.sensitivity(MeanDifference, delta1=[-8, 1]).tipping_points()
    assert points.loc["never_takers", "status"].tolist()[0] == "delta1 does not enter"
    for row, column in (("estimate", "coef"), ("interval", "2.5 %")):
        value, status = points.loc["compliers", row]
        assert status == "found"
        assert pce.under(MeanDifference(value)).summary.loc["compliers", column] == pytest.approx(0, abs=1e-8)


def test_with_two_parameters_the_tipping_point_is_the_nearest(df):
    pce, values = fit(df), np.linspace(-6, 6, 4)
    found = pce.sensitivity(MeanDifference, delta1=values, delta0=values).tipping_points()
    # The effect is linear in both, so the nearest zero lies along the gradient.
    slope = np.array([pce.under(MeanDifference(*unit)).coef[0] - pce.coef[0] for unit in np.eye(2).tolist()])
    point = found.loc[("compliers", "estimate"), ["delta1", "delta0"]].to_numpy(dtype=float)
    assert pce.coef[0] + slope @ point == pytest.approx(0, abs=1e-8)
    assert np.linalg.norm(point) == pytest.approx(pce.coef[0] / np.linalg.norm(slope), rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_cards_contours_are_smooth(card, seed):
    pce, values = (
        DoubleMLPCE(card._dml_data, *["glm"] * 3, random_state=seed).fit(audit=False),
        np.linspace(0.75, 1.25, 21),
    )
    surfaces = pce.sensitivity(MeanRatio, eps1=values, eps0=values).table["coef"].to_numpy().reshape(21, 21, 3)
    assert (np.diff(surfaces[:, :, 0], axis=0) > 0).all()
    assert (np.diff(surfaces[:, :, 0], axis=1) < 0).all()
    assert max(np.abs(np.diff(surfaces, 2, axis)).max() for axis in (0, 1)) < 0.01


def test_values_that_the_data_rule_out_are_flagged_with_their_range(binary):
    with pytest.raises(RefusalError, match=r"negative.*xi is admissible in \[0, 0\.3"):
        binary.under(DefierRatio(0.6))
    with pytest.warns(PCEWarning, match=r"outside \[0, 1\].*delta1 is admissible in \[-"):
        binary.under(MeanDifference(0.9))
    with warned("inadmissible"):
        table = binary.sensitivity(MeanDifference, delta1=[0.1, 0.9]).table
    assert table.groupby("delta1")["admissible"].all().tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda pce: pce.under(MeanRatio(1.1)), "outcome_range"),
        (lambda pce: pce.under(OutcomeOddsRatio(2)), "outcome_range"),
        (lambda pce: pce.under(MeanDifference([1, 2])), "wrong_shape"),
        (lambda pce: pce.sensitivity(DefierRatio, xi=[0, 1]), "inadmissible"),
        (lambda pce: pce.sensitivity(MeanRatio, eps=[1, 2]), "bad_argument"),
        (lambda pce: pce.sensitivity(MeanDifference, delta1=0.1), "bad_argument"),
        (lambda pce: pce.sensitivity(MeanDifference, MeanRatio(), delta1=[0, 1]), "conflicting_settings"),
    ],
)
def test_refusals(pce, call, code):
    with refused(code):
        call(pce)


def test_a_nuisance_that_was_not_fitted_is_named(df):
    with refused("not_fitted_for"):
        fit(df, strata=["compliers"]).under(Monotonicity("decreasing"))
