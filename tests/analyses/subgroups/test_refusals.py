"""What subgroups refuse, how they read columns, and many tests at once."""

import time
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLFramework
from messages import refused, warned
from simulation import assert_same, draw, fit

pytestmark = pytest.mark.filterwarnings("ignore:Small stratum")


@pytest.mark.parametrize(
    "call",
    [
        lambda pce, frame: pce.gate("e"),
        lambda pce, frame: pce.gate(frame["e"]),
        lambda pce, frame: pce.gate(frame[["e"]] > 0),
        lambda pce, frame: pce.cate("a + I(e > 0)"),
        lambda pce, frame: pce.cate(frame[["a", "e"]]),
    ],
)
def test_effects_cannot_vary_with_the_event_code(df, call):
    frame = df.assign(y=np.linspace(0.1, 2, len(df)), e=1 * (df.index % 4 > 0))
    pce = fit(frame, event_col="e", horizon=1, n_bins=3, ml_c="glm")
    with pytest.raises(ValueError, match="baseline variables, and 'e' is not one"):
        call(pce, frame)


@pytest.mark.parametrize("convert", [Decimal, float])
def test_numbers_stored_as_objects_are_numbers(df, convert):
    plain = df.assign(age=df["a"].round(1))
    boxed = plain.assign(age=pd.Series([convert(str(age)) for age in plain["age"]], dtype=object))
    expected = fit(plain)
    found = fit(boxed)
    for formula in ("age", "I(age * 0.5) + b", "bs(age, df=3)"):
        assert_same(found.cate(formula).estimates, expected.cate(formula).estimates)
    assert_same(found.cate(boxed[["age"]]).estimates, expected.cate(plain[["age"]]).estimates)
    assert_same(found.cate("age").predict(boxed[:3]), expected.cate("age").predict(plain[:3]))
    assert found.cate("age").plot()[1].has_data()


@pytest.mark.parametrize("basis", ["0", "-1", "a - a - 1", pd.DataFrame(index=range(2000))])
def test_a_basis_needs_a_column(pce, basis):
    with pytest.raises(ValueError, match=r"must have terms|has 0 columns"):
        pce.cate(basis)


@pytest.mark.parametrize("basis", ["name", "C(a)", "C(g):C(h)", "bs(a, df=50000)", "poly(a, 5000)"])
def test_a_huge_basis_is_refused_at_once(basis):
    frame = draw(20_000, 0).assign(
        name=lambda d: d.index.astype(str), g=lambda d: d.index % 99, h=lambda d: d.index % 97
    )
    pce = fit(frame, x_cols=[], n_folds=1)
    start = time.process_time()
    with pytest.raises(ValueError, match=r"limit is 2,000 columns of a basis.*gate\(\)"):
        pce.cate(basis)
    assert time.process_time() - start < 3


def test_rows_of_weight_zero_need_no_group_or_basis(df):
    counted = df.index % 10 > 0
    frame = df.assign(w=1.0 * counted, group=df["a"] > 0, age=df["a"])
    blank = frame.assign(group=frame["group"].where(counted), age=frame["age"].where(counted))
    expected = fit(frame, x_cols=["a", "b"], weights_col="w")
    found = fit(blank, x_cols=["a", "b"], weights_col="w")
    assert_same(found.gate("group"), expected.gate("group"))
    assert_same(
        found.gate(blank[["group", "group"]].set_axis(["u", "v"], axis=1)),
        expected.gate(frame[["group", "group"]].set_axis(["u", "v"], axis=1)),
    )
    assert_same(found.cate("age").predict({"age": [1]}), expected.cate("age").predict({"age": [1]}))
    assert_same(found.cate(blank[["age"]]).estimates, expected.cate(frame[["age"]]).estimates)


def test_remedies_fit_the_case(pce):
    with refused("too_many_groups"):
        pce.gate(np.arange(2000).astype(str))
    weak = fit(draw(2000, 0, first_stage=0.1))
    for call in (lambda: weak.cate("1"), lambda: weak.gate(np.arange(2000) % 2)):
        with warned("small_stratum"):
            call()


def test_adjusted_p_values_are_doublemls(df):
    framework = fit(df, n_rep=3).cate("a + b").predict(df[:15]).bootstrap(n_rep_boot=200).framework
    table, by_repetition = DoubleMLFramework.p_adjust(framework)
    pd.testing.assert_frame_equal(framework.p_adjust()[0], table)
    np.testing.assert_array_equal(framework.p_adjust()[1], by_repetition)


def test_thousands_of_predictions_are_adjusted_quickly(pce):
    predictions = pce.cate("a").predict({"a": np.linspace(-2, 2, 3000)})
    start = time.process_time()
    adjusted = predictions.p_adjust()["pval"]
    assert time.process_time() - start < 5
    assert (adjusted >= predictions.pval - 0.03).all()
