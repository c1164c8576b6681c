"""Decreasing monotonicity mirrors increasing, and a parameter that cannot move an effect says so."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from messages import refused, warned
from simulation import assert_same, draw, fit, model, one_sided, truncated

from doubleml_pce import (
    DefierRatio,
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

DECREASING = Monotonicity("decreasing")
SWAPPED = {"compliers": "defiers", "defiers": "compliers"}
RECODED = SWAPPED | {"never_takers": "always_takers", "always_takers": "never_takers"}
DESIGNS = {
    "two-sided": lambda frame: frame,
    "no always-takers": one_sided,
    "no never-takers": lambda frame: frame.assign(s=frame["s"] | frame["z"]),
    "truncated": truncated,
}
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
unwarned = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")


def lowered(frame):
    return frame.assign(s=1 - frame["s"])


def reciprocal(xi):
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(xi, dtype=float)


class Mirror:
    """A fit and its mirror image. Truncated data cannot have S recoded, so there the arms are swapped."""

    def __init__(self, design, seed, outcome, request, options):
        frame = DESIGNS[design](draw(500, seed, binary=True)).assign(w=lambda d: 1 + d["a"].abs())
        self.two_sided, self.swaps = design in ("two-sided", "truncated"), design == "truncated"
        self.names, self.sign = (SWAPPED, -1) if self.swaps else (RECODED, 1)
        strata = ["always_takers" if self.swaps else "compliers"] if request else None
        self.first = fit(frame, score=PCEScore(outcome), strata=strata, **options)
        other = frame.assign(z=1 - frame["z"]) if self.swaps else lowered(frame)
        score, strata = PCEScore(DECREASING, self.image(outcome)), strata and self.rename(strata)
        self.second = model(other, score=score, strata=strata, **options).set_sample_splitting(self.first.smpls).fit()

    def rename(self, strata):
        return [self.names.get(stratum, stratum) for stratum in strata]

    def parameter(self, name):
        return name.translate(str.maketrans("01", "10")) if self.swaps else name

    def parameters(self, values):
        return {self.parameter(name): reciprocal(v) if name == "xi" else v for name, v in values.items()}

    def image(self, assumption):
        return type(assumption)(**self.parameters(assumption.parameters))


outcomes = st.sampled_from(
    [PrincipalIgnorability(), MeanDifference(0.1, -0.05), MeanRatio(0.8, 1.1), OutcomeOddsRatio(2, 0.6)]
)
options = st.fixed_dictionaries(
    {"x_cols": st.just(["a", "b"]), "n_rep": st.integers(1, 2)}, optional={"weights_col": st.just("w")}
)


def heard(call):
    """Return the result of a call, and the kinds of warning that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), sorted(w.message.code for w in caught if w.category is PCEWarning)
        except RefusalError as refusal:
            return None, [refusal.code]


@unwarned
@quick
@given(st.sampled_from(list(DESIGNS)), st.integers(0, 1000), outcomes, st.booleans(), options, st.data())
@pytest.mark.slow
def test_under_is_mirrored(design, seed, outcome, request, options, data):
    pair = Mirror(design, seed, outcome, request, options)
    xis = [0.0, 0.15, 0.7] if pair.two_sided else [0.0]
    for strata in [*map(DefierRatio, xis), StrataOddsRatio(0.7), StrataOddsRatio(50)]:
        chosen = [strata, *data.draw(st.lists(outcomes, max_size=1))]
        first, said = heard(lambda chosen=chosen: pair.first.under(*chosen))
        second, echoed = heard(lambda chosen=chosen: pair.second.under(*map(pair.image, chosen)))
        assert said == echoed
        if first is None:
            assert said == ["inadmissible"]
            continue
        order = second.index.get_indexer(pair.rename(first.index))
        assert sorted(order) == list(range(len(second.index)))
        np.testing.assert_allclose(pair.sign * second.all_coef[order], first.all_coef, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(second.all_se[order], first.all_se, rtol=1e-5)


@unwarned
@pytest.mark.parametrize(
    ("kind", "fixed", "axes"),
    [
        (DefierRatio, (), {"xi": [0, 0.2, 0.8]}),
        (DefierRatio, (), {"xi": [0.1, 0.3]}),
        (StrataOddsRatio, (), {"theta": [0.5, 40]}),
        (MeanDifference, (StrataOddsRatio(5),), {"delta1": [-0.9, 0.1, 0.9]}),
        (MeanRatio, (), {"eps1": [0.3, 2], "eps0": [0.5, 3]}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@settings(quick, max_examples=4)
@given(st.sampled_from(list(DESIGNS)), st.integers(0, 1000), outcomes, st.booleans(), options)
@pytest.mark.slow
def test_grids_and_tipping_points_are_mirrored(kind, fixed, axes, design, seed, outcome, request, options):
    pair = Mirror(design, seed, outcome, request, options)
    axes = {"xi": [0]} if kind is DefierRatio and not pair.two_sided else axes
    first, said = heard(lambda: pair.first.sensitivity(kind, *fixed, **axes))
    second, echoed = heard(lambda: pair.second.sensitivity(kind, *fixed, **pair.parameters(axes)))
    assert said == echoed

    def image(table):
        own = table.drop(columns=list(axes)).assign(**pair.parameters({name: table[name] for name in axes}))
        return own.assign(stratum=pair.rename(table["stratum"]))

    keys = ["stratum", *map(pair.parameter, axes)]
    expected, found = (table.sort_values(keys, ignore_index=True) for table in (image(first.table), second.table))
    columns = [*keys, "coef", "std err", "admissible"]
    expected["coef"] *= pair.sign
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-5, atol=1e-7)
    expected, found = image(first.tipping_points().reset_index()), second.tipping_points().reset_index()
    expected["status"] = expected["status"].map(pair.parameter)
    expected, found = (table.sort_values(["stratum", "reaches zero"], ignore_index=True) for table in (expected, found))
    pd.testing.assert_frame_equal(found, expected[found.columns], rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def opposed():
    """Treatment lowers S, and the always-takers' effect changes sign with the mix of b among them."""
    rng = np.random.default_rng(0)
    z, b = rng.binomial(1, 0.5, (2, 10_000))
    s = rng.binomial(1, np.where(z == 1, 0.3, 0.35 + 0.35 * b))
    return pd.DataFrame({"y": z * (3 * b - 1) + rng.normal(size=len(z)), "z": z, "s": s, "b": b})


@unwarned
@pytest.mark.parametrize(
    ("strata", "xi"),
    [(DECREASING, [2.5, 50]), (DECREASING, [2.5, np.inf]), (DECREASING, [0, 50]), (DefierRatio(20), [2.5, 50])],
    ids=str,
)
def test_the_search_for_xi_comes_from_infinity(opposed, strata, xi):
    pce = fit(opposed, score=PCEScore(strata), n_folds=1)
    value, status = pce.sensitivity(DefierRatio, xi=xi).tipping_points().loc["always_takers", "estimate"]
    # The always-takers' probability is p1 - (p0 - p1) / (xi - 1), and their effect is zero where it weighs out.
    p, gain = opposed.groupby(["z", "b"])["s"].mean(), opposed.query("s == 1").groupby(["z", "b"])["y"].mean()
    weight = opposed["b"].value_counts() * (gain[1] - gain[0])
    assert status == "found"
    assert value == pytest.approx(1 + weight @ (p[0] - p[1]) / (weight @ p[1]), rel=1e-4)


def test_the_opposite_monotonicity_is_ruled_out(df):
    for pce, xi in ((fit(df), [np.inf, 0]), (fit(lowered(df), score=PCEScore(DECREASING)), [0, np.inf])):
        with warned("inadmissible"):
            table = pce.sensitivity(DefierRatio, xi=xi).table
        assert table.groupby("xi", sort=False)["admissible"].any().tolist() == [False, True]


@unwarned
def test_a_search_keeps_a_requested_stratum_that_monotonicity_rules_out(df):
    for frame, xi, stratum in ((df, [0.1, 0.2], "defiers"), (lowered(df), [10, 5], "compliers")):
        pce = fit(frame, score=PCEScore(DefierRatio(xi[0])), strata=[stratum])
        points = pce.sensitivity(DefierRatio, xi=xi).tipping_points()
        assert points.loc[(stratum, "estimate"), "status"] == "xi does not enter"


def test_one_sided_data_leave_only_infinity(df):
    with refused("one_sided"):
        fit(lowered(one_sided(df)), score=PCEScore(DECREASING)).under(DefierRatio(10))


@pytest.mark.parametrize(("kind", "value", "mirrored"), [(DefierRatio, 0.2, 5), (StrataOddsRatio, 3, 3)])
def test_a_score_takes_a_direction_and_asks_for_one(kind, value, mirrored):
    frame, tilt = draw(4000, 0), MeanDifference(0.5, -0.2)

    def fitted(strata):
        return fit(lowered(frame), score=PCEScore(strata, tilt), n_folds=1)

    plain = fit(frame, score=PCEScore(kind(value), tilt), n_folds=1)
    decreasing = fitted(kind(mirrored, direction="decreasing"))
    np.testing.assert_allclose(decreasing.coef[::-1], plain.coef, rtol=1e-6)
    assert_same(decreasing.under(kind(mirrored)), decreasing)
    with warned("rarer_movers"):
        unsaid = fitted(kind(mirrored))
    assert_same(unsaid, fitted(kind(mirrored, direction="increasing")))
    ignorable = fit(lowered(frame), score=PCEScore(kind(mirrored)))
    with warned("rarer_movers"):
        ignorable.sensitivity(MeanDifference, delta1=[0, 1])
    with warned("rarer_movers"):
        ignorable.sensitivity(kind, tilt, **{next(iter(kind(value).parameters)): [5, 6]})


def test_no_direction_is_asked_for_where_treatment_works_both_ways():
    for seed in range(10):
        pce = fit(draw(800, seed, first_stage=0), score=PCEScore(StrataOddsRatio(2), MeanDifference(0.5)))
        assert pce.effects().notes == ()


@unwarned
@pytest.mark.parametrize("design", [*DESIGNS, "full compliance", "no covariates", "decreasing and truncated"])
def test_a_parameter_is_said_not_to_enter_exactly_where_the_effect_is_flat(design):
    frame, direction = draw(3000, 0, direct=8), "decreasing" if "decreasing" in design else "increasing"
    frame = {
        **DESIGNS,
        "full compliance": lambda d: d.assign(s=d["z"]),
        "no covariates": lambda d: d.drop(columns=["a", "b"]),
        "decreasing and truncated": lambda d: truncated(lowered(d)),
    }[design](frame)
    pce = fit(frame, score=PCEScore(Monotonicity(direction)), n_folds=1, x_cols=list(frame.filter(["a", "b"])))
    grids = [(MeanDifference, (), {name: [0, 0.01]}) for name in ("delta1", "delta0")]
    relaxed = [(StrataOddsRatio, {"theta": [2, 3]})]
    if pd.crosstab(frame["z"], frame["s"]).all(axis=None):
        relaxed.append((DefierRatio, {"xi": [0.1, 0.2] if direction == "increasing" else [5, 10]}))
    grids += [(kind, fixed, axes) for (kind, axes), fixed in product(relaxed, [(), (MeanDifference(0.1),)])]
    for kind, fixed, axes in grids:
        grid, said = heard(lambda kind=kind, fixed=fixed, axes=axes: pce.sensitivity(kind, *fixed, **axes))
        flat = grid.table.groupby("stratum")["coef"].agg(np.ptp) < 1e-8
        status = grid.tipping_points().xs("estimate", level=1)["status"]
        assert (
            status.to_dict() == flat.map({True: f"{next(iter(axes))} does not enter", False: "none in range"}).to_dict()
        )
        assert ("ignored" in said) == flat.all()


def test_of_two_parameters_the_idle_one_is_named(pce):
    grid = pce.sensitivity(MeanDifference, delta1=[-0.1, 0.1], delta0=[-0.1, 0.1])
    assert grid.tipping_points().xs("estimate", level=1)["status"].tolist() == [
        "none in range",
        "delta1 does not enter; none in range of delta0",
        "delta0 does not enter; none in range of delta1",
    ]
    assert [panel.get_xlabel() for panel in grid.plot()[1]] == ["delta1", "delta1 (does not enter)", "delta1"]


def test_the_warning_names_the_parameter_that_matters(df):
    pce = fit(truncated(lowered(df)), score=PCEScore(DECREASING))
    with pytest.warns(PCEWarning, match="always_takers does not depend on delta1.*Vary delta0"):
        pce.sensitivity(MeanDifference, delta1=[-1, 1])
    assert pce.sensitivity(MeanDifference, delta0=[-1, 1]).notes == ()


def test_a_grid_with_infinity_is_drawn_against_the_reciprocal(df):
    _, ax = fit(lowered(df), score=PCEScore(DECREASING)).sensitivity(DefierRatio, xi=[np.inf, 20, 10]).plot()
    assert ax.get_xlabel().startswith("1 / xi\n(xi does not enter")
    assert ax.lines[0].get_xdata().tolist() == [0, 0.05, 0.1]
