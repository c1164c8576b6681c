"""Formulas in cate, against the same basis computed by hand and given as a table."""

import pickle

import numpy as np
import pandas as pd
import pytest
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
    "I((a - np.mean(a)) ** 2 / np.std(a))": lambda d: (d["a"] - d["a"].mean()) ** 2,
    "I(a > np.median(a))": lambda d: d["a"] > d["a"].median(),
    "I(a > b[city == 'Rome'].quantile(0.3))": lambda d: d["a"] > d.query("city == 'Rome'")["b"].quantile(0.3),
    "I(a / max(a))": lambda d: d["a"],
    "I(np.digitize(a, np.quantile(a, [0.3, 0.6])))": lambda d: np.digitize(d["a"], d["a"].quantile([0.3, 0.6])),
    "I(age.rank() / len(age))": lambda d: d["age"].rank(),
    "pd.qcut(a, 3)": lambda d: pd.get_dummies(pd.qcut(d["a"], 3), drop_first=True),
    "pd.cut(age, 3, labels=False)": lambda d: pd.cut(d["age"], 3, labels=False),
    "I(center(a) ** 2)": lambda d: (d["a"] - d["a"].mean()) ** 2,
    "poly(a, 2)": lambda d: np.c_[d["a"], d["a"] ** 2],
    "I(a - a.groupby(city).transform('mean'))": lambda d: d["a"] - d.groupby("city")["a"].transform("mean"),
    "I(a.argsort().argsort())": lambda d: d["a"].rank(),
    "I(a.cumsum())": lambda d: d["a"].cumsum(),
    "I(city.cat.codes)": lambda d: d["city"].map({"Lima": 0, "Oslo": 1, "Rome": 2}),
    "I(a.abs())": lambda d: d["a"].abs(),
    "I((a > 0).astype(int))": lambda d: d["a"] > 0,
    "I(a.map(lambda y: y ** 2))": lambda d: d["a"] ** 2,
    "np.maximum(a, np.zeros(len(a)))": lambda d: d["a"].clip(lower=0),
    "I(city.str.startswith('R'))": lambda d: d["city"] == "Rome",
    "np.where(a > 0, 'high', 'low')": lambda d: d["a"] > 0,
    "I(age ** 2)": lambda d: d["age"].astype(float) ** 2,
    "I(~flag)": lambda d: d["flag"],
    "I(start.dt.year)": lambda d: d["start"].dt.year,
    "I(start > '2022-01-01')": lambda d: d["start"] > "2022-01-01",
    "I((start - start.min()).dt.days)": lambda d: (d["start"] - d["start"].min()).dt.days,
    "C(city, contr.sum) + C": lambda d: pd.get_dummies(d[["city", "C"]], drop_first=True),
    "I(`net pay` * Q('a.b'))": lambda d: d["net pay"] * d["a.b"],
    "I(income.fillna(income.mean()))": lambda d: d["income"].fillna(d["income"].mean()),
    "np.where(np.isnan(income), 0, income)": lambda d: d["income"].fillna(0),
    "np.where(income == income, income, 0)": lambda d: d["income"].fillna(0),
    "I(income > 0) + I(Q('income').isna())": lambda d: np.c_[d["income"] > 0, d["income"].isna()],
    "known:I(income > 0)": lambda d: d["income"] > 0,
    "I(a - income.mean())": lambda d: d["a"],
}


@pytest.mark.parametrize("formula", TERMS)
def test_a_row_has_its_effect_in_any_company(pce, rows, formula):
    curve, expected = pickle.loads(pickle.dumps(pce.cate(formula))), by_hand(pce, TERMS[formula](rows))
    for chosen in (slice(None), [7], [4], [5, 2, 2, 0]):
        np.testing.assert_allclose(curve.predict(rows.iloc[chosen]).coef, expected[chosen], rtol=1e-7)


def test_unseen_values_use_the_summaries_of_the_fit(pce, rows):
    new = pd.DataFrame({"a": [-0.123, 0.456]})
    terms = {
        "I((a - a.mean()) ** 2)": (new["a"] - rows["a"].mean()) ** 2,
        "pd.qcut(a, 2)": new["a"] > rows["a"].median(),
        "np.maximum(a, np.zeros(len(a)))": [0, 0.456],
    }
    for formula, term in terms.items():
        curve = pce.cate(formula)
        np.testing.assert_allclose(curve.predict(new).coef, np.c_[[1, 1], term] @ curve.estimates.coef)
    curve = pce.cate("I(a.rank())")
    rank = (curve.predict(new).coef - curve.estimates.coef[0]) / curve.estimates.coef[1]
    assert np.floor(rank).tolist() == [(rows["a"] < value).sum() for value in new["a"]]


def test_a_curve_is_drawn_with_the_summaries_of_the_fit(pce):
    lines = [pce.cate(formula).plot("a")[1].lines[0].get_ydata() for formula in ("a + b", "I(a - a.mean()) + scale(b)")]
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
    ("formula", "new", "message"),
    [
        ("I(a.cumsum())", {"a": [0.123]}, "depends on the other rows.*1 new row"),
        ("I(age.rank(method='first'))", {"age": [30]}, "depends on the other rows"),
        ("I(a + np.random.default_rng().normal())", {"a": [0.0]}, "draws random numbers"),
        ("I(a > 0)", {"a": [1.0, np.nan]}, "'a' is missing in 1 row"),
        ("I(city == 'Rome')", {"city": [None]}, "'city' is missing in 1 row"),
        ("I(flag == 1)", {"flag": [True, None]}, "'flag'"),
        ("I(age == 30)", {"age": ["30"]}, "'age' holds numbers in the fit"),
        ("I(start.dt.year)", {"start": [2020]}, "'start' holds dates"),
        ("city", {"city": ["Bern"]}, "Bern"),
        ("C(city)", {"city": ["Bern"]}, "Bern"),
    ],
)
def test_rows_without_a_prediction_are_refused(pce, formula, new, message):
    curve = pce.cate(formula)
    with pytest.raises(ValueError, match=message):
        curve.predict(new)


@pytest.mark.parametrize("name", ["y", "s", "z"])
@pytest.mark.parametrize(
    "spelling",
    [
        "`{}`",
        "I({}.abs())",
        "Q('{}')",
        "I(`{}` + 1)",
        "a:C({})",
        "I(a - {}.mean())",
        "Q('{}'.upper().lower())",
        "I(eval('{}'))",
        "I(a.map(lambda v: {}[0] * v))",
        "I(({} + 1).abs().values)",
    ],
)
def test_what_follows_treatment_cannot_enter(pce, name, spelling):
    with pytest.raises(ValueError, match=f"'{name}' is not one"):
        pce.cate(spelling.format(name))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + .", "would take in the outcome"),
        ("a | b", "no left-hand side and no '|'"),
        ("I(a +)", "cannot be read"),
        ("agee", "'agee', which is not a column. Did you mean 'age'"),
        ("I(a.nothing())", "cannot be evaluated.*nothing"),
        ("income", "'income' is missing in 300 rows"),
        ("I(income > 0)", "'income' is missing in 300 rows"),
        ("I(income.between(-1, 1))", "'income' is missing in 300 rows"),
        ("np.where(income > 0, a, b)", "'income' is missing in 300 rows"),
        ("I(income.fillna(0)) + I(income > 1)", "'income' is missing in 300 rows"),
        ("I(a > np.median(income))", "'income' is missing in 300 rows"),
        ("I(town == 'Rome')", "'town' is missing in 300 rows"),
        ("C(town.isin(['Rome']))", "'town' is missing in 300 rows"),
    ],
)
def test_refusals(pce, formula, message):
    with pytest.raises(ValueError, match=message):
        pce.cate(formula)


@pytest.mark.parametrize("name", ODD)
def test_a_name_is_never_run(pce, rows, name, capsys):
    curve = pce.cate(name)
    assert curve.estimates.index[1] == ("compliers", name)
    np.testing.assert_allclose(curve.predict(rows[[name]][:2]).coef, by_hand(pce, rows[name])[:2])
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("spelling", ["{}", "`{}`", "I(`{}`)", 'Q("{}")'])
def test_nor_inside_a_formula(pce, rows, spelling, capsys):
    expected = pce.cate(rows[["a", CODE]].assign(one=1)[["one", "a", CODE]])
    assert_same(pce.cate("a + " + spelling.format(CODE)).estimates, expected.estimates)
    assert capsys.readouterr().out == ""
