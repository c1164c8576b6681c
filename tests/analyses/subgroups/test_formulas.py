"""Formulas in cate, against the same basis computed by hand and given as a table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from messages import refused
from simulation import assert_same, draw, fit

pytestmark = pytest.mark.filterwarnings("ignore:Small stratum")
N, CODE = 1200, "print('run')"
ODD = ["net pay", "a - b", "np.abs(b)", CODE, 'print("run")', "tick`tock", "class", "a.b", "y ~ a", "C", "it's", "."]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = draw(N, 0).assign(
        city=rng.choice(["Rome", "Oslo", "Lima"], N),
        age=rng.integers(18, 70, N).astype(np.int8),
        flag=rng.random(N) < 0.5,
        start=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1500, size=N), "D"),
        **{name: rng.normal(size=N) for name in ODD},
    )
    known = np.arange(N) % 4 > 0
    return frame.assign(known=known, income=frame["C"].where(known), town=frame["city"].where(known))


@pytest.fixture(scope="module")
def pce(rows):
    return fit(rows, x_cols=["a", "b"], strata=["compliers"])


def by_hand(pce, term):
    basis = pd.DataFrame(term).astype(float).assign(one=1.0)
    return pce.cate(basis).predict(basis).coef


TERMS = {
    "I(a - a.mean())": lambda d: d["a"],
    "I(a > np.median(a))": lambda d: d["a"] > d["a"].median(),
    "I(age.rank() / len(age))": lambda d: d["age"].rank(),
    "I(center(a) ** 2)": lambda d: (d["a"] - d["a"].mean()) ** 2,
    "poly(a, 2)": lambda d: np.c_[d["a"], d["a"] ** 2],
    "I(a - a.groupby(city).transform('mean'))": lambda d: d["a"] - d.groupby("city")["a"].transform("mean"),
    "I(a.cumsum())": lambda d: d["a"].cumsum(),
    "I(city.cat.codes)": lambda d: d["city"].map({"Lima": 0, "Oslo": 1, "Rome": 2}),
    "I(a.abs())": lambda d: d["a"].abs(),
    "I((a > 0).astype(int))": lambda d: d["a"] > 0,
    "I(city.str.startswith('R'))": lambda d: d["city"] == "Rome",
    "I(age ** 2)": lambda d: d["age"].astype(float) ** 2,
    "I(~flag)": lambda d: d["flag"],
    "I(start.dt.year)": lambda d: d["start"].dt.year,
    "C(city, contr.sum)": lambda d: pd.get_dummies(d["city"], drop_first=True),
    "I(`net pay` * Q('a.b'))": lambda d: d["net pay"] * d["a.b"],
    "I(income.fillna(0))": lambda d: d["income"].fillna(0),
    "np.where(np.isnan(income), 0, income)": lambda d: d["income"].fillna(0),
    "I(income > 0) + I(Q('income').isna())": lambda d: np.c_[d["income"] > 0, d["income"].isna()],
}


@pytest.mark.parametrize("formula", TERMS)
def test_a_prediction_does_not_depend_on_the_other_rows_that_are_predicted(pce, rows, formula):
    curve, expected = pickle.loads(pickle.dumps(pce.cate(formula))), by_hand(pce, TERMS[formula](rows))
    for chosen in (slice(None), [7], [4], [5, 2, 2, 0]):
        np.testing.assert_allclose(curve.predict(rows.iloc[chosen]).coef, expected[chosen], rtol=1e-7)


def test_unseen_values_use_the_summaries_of_the_fit(pce, rows):
    new = pd.DataFrame({"a": [-0.123, 0.456]})
    curve = pce.cate("I(center(a) ** 2)")
    expected = np.c_[[1, 1], (new["a"] - rows["a"].mean()) ** 2] @ curve.estimates.coef
    np.testing.assert_allclose(curve.predict(new).coef, expected)


def test_a_curve_is_drawn_with_the_summaries_of_the_fit(pce):
    lines = [pce.cate(formula).plot("a")[1].lines[0].get_ydata() for formula in ("a + b", "center(a) + scale(b)")]
    np.testing.assert_allclose(*lines)


def test_new_rows_may_come_in_other_types(pce, rows):
    curve = pce.cate("I(~flag) + C(age > 40) + I(city == 'Rome')")
    new = {"flag": [int(rows["flag"][0])], "age": [float(rows["age"][0])], "city": [rows["city"][0]]}
    assert curve.predict(new).coef == pytest.approx(curve.predict(rows).coef[0])
    assert curve.predict(new | {"city": ["Bern"]}).coef == curve.predict(new | {"city": ["Oslo"]}).coef


def test_a_date_is_a_number(pce, rows):
    days = (rows["start"] - rows["start"].min()).dt.days
    for formula, term in (("start", days), ("I(start - start.min())", days), ("poly(start, 2)", np.c_[days, days**2])):
        np.testing.assert_allclose(pce.cate(formula).predict(rows[:3]).coef, by_hand(pce, term)[:3], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "new", "code"),
    [
        ("I(a.cumsum())", {"a": [0.123]}, "depends_on_other_rows"),
        ("I(a - a.mean())", {"a": [0.123]}, "depends_on_other_rows"),
        ("I(a > np.median(a))", {"a": [0.123, 0.456]}, "depends_on_other_rows"),
        ("I(age.rank(method='first'))", {"age": [30]}, "depends_on_other_rows"),
        ("I(a + np.random.default_rng().normal())", {"a": [0.0]}, "unstable_formula"),
        ("I(a > 0)", {"a": [1.0, np.nan]}, "missing_values"),
        ("I(city == 'Rome')", {"city": [None]}, "missing_values"),
        ("I(flag == 1)", {"flag": [True, None]}, "missing_values"),
        ("I(start.dt.year)", {"start": [2020]}, "bad_formula"),
        ("city", {"city": ["Bern"]}, "bad_formula"),
        ("C(city)", {"city": ["Bern"]}, "bad_formula"),
    ],
)
def test_rows_without_a_prediction_are_refused(pce, formula, new, code):
    curve = pce.cate(formula)
    with refused(code):
        curve.predict(new)


@pytest.mark.parametrize("name", ["y", "s", "z"])
@pytest.mark.parametrize("spelling", ["`{}`", "I({}.abs())", "Q('{}')", "I(`{}` + 1)", "a:C({})", "I(a - {}.mean())"])
def test_what_follows_treatment_is_refused_by_name(pce, name, spelling):
    with refused("not_baseline", naming=name):
        pce.cate(spelling.format(name))


@pytest.mark.parametrize("formula", ["Q('Y'.lower())", "I(eval('y'))", "a + .", "a | b", "I(a +)", "I(a.nothing())"])
def test_a_formula_that_cannot_be_used(pce, formula):
    with refused("bad_formula"):
        pce.cate(formula)


def test_a_misspelt_column_gets_a_suggestion(pce):
    with pytest.raises(ValueError, match="'agee', which is not a column. Did you mean 'age'"):
        pce.cate("agee")


@pytest.mark.parametrize(
    "formula",
    [
        "income",
        "I(income > 0)",
        "np.where(income > 0, a, b)",
        "I(income.fillna(0)) + I(income > 1)",
        "I(a > np.median(income))",
    ],
)
def test_missing_values_are_not_taken_for_false(pce, formula):
    with refused("missing_values", naming="income") as caught:
        pce.cate(formula)
    assert "300 rows" in str(caught.value)


@pytest.mark.parametrize("name", ODD)
def test_a_name_is_never_run(pce, rows, name, capsys):
    curve = pce.cate(name)
    assert curve.estimates.index[1] == ("compliers", name)
    np.testing.assert_allclose(curve.predict(rows[[name]][:2]).coef, by_hand(pce, rows[name])[:2])
    assert capsys.readouterr().out == ""


def test_a_name_that_would_be_run_is_refused(pce, capsys):
    with refused("bad_formula", naming=CODE):
        pce.cate(f"a + {CODE}")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("spelling", ["`{}`", "I(`{}`)", 'Q("{}")'])
def test_nor_inside_a_formula(pce, rows, spelling, capsys):
    expected = pce.cate(rows[["a", CODE]].assign(one=1)[["one", "a", CODE]])
    assert_same(pce.cate("a + " + spelling.format(CODE)).estimates, expected.estimates)
    assert capsys.readouterr().out == ""
