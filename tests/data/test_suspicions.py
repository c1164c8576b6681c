"""Each warning about a table names the column, has a line that mends it, and is silent on ordinary data."""

import io

import numpy as np
import pandas as pd
import pytest
from advice import follow, read, said
from simulation import one_sided, truncated

from doubleml_pce import DoubleMLPCEData, PCEWarning
from doubleml_pce.datasets import load_401k, load_card, load_nsw

#: Seed 0 drew the covariate `a`, and would make true copies of it.
SEED = 1
OUTCOMES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "binary": lambda rng, n: rng.binomial(1, 0.2, n),
    "likert": lambda rng, n: rng.integers(1, 6, n),
    "nine points": lambda rng, n: rng.integers(1, 10, n),
    "no midpoint": lambda rng, n: rng.choice([-2, -1, 1, 2], n),
    "change": lambda rng, n: rng.binomial(18, 0.5, n) - 9,
    "score": lambda rng, n: rng.integers(0, 101, n),
    "top-coded": lambda rng, n: rng.normal(80, 15, n).round().clip(max=99),
    "counts": lambda rng, n: rng.negative_binomial(1, 0.45, n),
    "top-coded counts": lambda rng, n: rng.negative_binomial(1, 0.3, n).clip(max=9),
    "earnings": lambda rng, n: rng.lognormal(10, 1.2, n).round(-2) * rng.binomial(1, 0.6, n),
    "top-coded earnings": lambda rng, n: rng.lognormal(10, 1, n).round().clip(max=99_999),
    "log earnings": lambda rng, n: rng.normal(10, 0.2, n) * rng.binomial(1, 0.9, n),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_ordinary_outcomes(df, kind):
    rng = np.random.default_rng(SEED)
    assert [said(df[:n].assign(y=OUTCOMES[kind](rng, n))) for n in (60, 200, 800) * 3] == [""] * 9


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *(("normal", [code]) for code in (999, -99, -9, 9999999, 1000)),
        *(("binary", codes) for codes in ([9], [8, 9], [-9], [99, -99])),
        *(("likert", codes) for codes in ([9], [-1], [97, 98, 99], [-9, -8, 99])),
        *(("score", codes) for codes in ([999], [-9], [888, 999.9])),
        *(("earnings", codes) for codes in ([-9], [-1, -2], [9999999])),
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["float32", str])
def test_codes_in_the_outcome(df, kind, codes, dtype):
    y = OUTCOMES[kind](np.random.default_rng(SEED), 800).astype(float)
    y[:24] = np.resize(codes, 24)
    frame = df.assign(y=pd.Series(y).astype(dtype))
    assert f"{codes[0]} in {24 // len(codes)} rows" in said(frame)
    np.testing.assert_array_equal(follow(frame, "Code in the outcome")["y"].isna(), df.index < 24)


def test_a_typing_error_does_not_hide_a_code(df):
    assert "999 in 20 rows" in said(df.assign(y=df["y"].mask(df.index < 20, 999).mask(df.index == 50, 1500)))


COPIES = {
    "exponential": lambda d: np.exp(d["y"]),
    "logarithm with gaps": lambda d: np.log(d["y"].where(d["y"] > 0)),
    "rounded score": lambda d: (50 - 10 * d["y"]).round(),
    "threshold": lambda d: d["y"] > 2,
    "bands": lambda d: pd.qcut(d["y"], 4, labels=["low", "fair", "good", "high"]),
    "s": lambda d: d["s"],
    "complement": lambda d: 1 - d["z"],
    "words": lambda d: d["z"].map({0: "control", 1: "treated"}),
    "arms": lambda d: np.where(d["z"] == 0, "none", np.where(d["a"] > 0, "low", "high")),
    "dose": lambda d: d["s"] * (1 + d["a"].abs()),
    "gaps": lambda d: d["a"].where(d["s"] == 1),
}


@pytest.mark.parametrize("form", COPIES)
def test_copies(df, form):
    frame = df.assign(c=COPIES[form](df))
    pd.testing.assert_frame_equal(follow(frame, "Copy among the covariates: 'c'"), df)
    assert said(frame, x_cols=["a", "c"]) == ""


def test_copies_of_a_truncated_or_binary_outcome(df):
    assert "'c' mirrors the outcome" in said(truncated(df).assign(c=df["y"] * 3))
    assert "'c' mirrors the outcome" in said(df.assign(y=df["y"] > 1, c=df["y"]))
    earnings = df["y"].clip(lower=0)
    assert "'c' mirrors the outcome" in said(df.assign(y=earnings, c=np.log(earnings.replace(0, 1))))


def test_what_is_no_copy(df):
    rng = np.random.default_rng(SEED)
    rare = pd.DataFrame(rng.random((800, 300)) < 0.01)
    site = df.index % 20
    for frame in (
        df.assign(before=df["y"] + 0.05 * rng.normal(size=800)),
        df.assign(s=df["z"].mask(df.index < 4, 1 - df["z"])),
        one_sided(df).join(rare).assign(y=rng.random(800) < 0.02),
        df.assign(z=site % 2, site="site " + site.astype(str)),
    ):
        assert said(frame) == ""


def test_a_stata_number_with_a_labelled_value(df):
    age = pd.Series(20 + df.index % 50).mask(df.index < 9, 99)
    file = io.BytesIO()
    df.assign(age=age).to_stata(file, write_index=False, value_labels={"age": {99: "refused"}})
    frame = pd.read_stata(io.BytesIO(file.getvalue()))
    assert "'refused' (9 rows)" in said(frame)
    np.testing.assert_array_equal(follow(frame, "Number read as a factor: 'age'")["age"], age.mask(age == 99))


@pytest.mark.parametrize(("name", "factor", "digits"), [("b", 10, 0), ("b", 1000, 0), ("a", 1, 1)])
def test_a_number_cast_to_a_category(df, name, factor, digits):
    numbers = ((df[name] + 9) * factor).round(digits)
    frame = df.assign(y=df["y"] + 5 * df[name], **{name: numbers.astype("category")})
    np.testing.assert_array_equal(follow(frame, "Number read as a factor")[name], numbers)


def test_codes_and_scales_are_factors(df):
    rng = np.random.default_rng(SEED)
    school = rng.integers(100, size=800)
    frame = df.assign(
        y=df["y"] + rng.normal(size=100)[school],
        school=pd.Categorical(school),
        with_gaps=pd.Series(school).mask(school == 0).astype("category"),
        postcode=pd.Categorical([f"{k * 97:05}" for k in school]),
        site=[f"site {k}" for k in school],
        room=[f"{k % 12 + 1}{'abc'[k % 3]}" for k in school],
        dose=[f"{k % 4 * 5} mg" for k in school],
        likert=pd.Categorical([["never", 2, 3, 4, "always"][k % 5] for k in school]),
    )
    assert said(frame) == ""
    assert said(df.assign(pair=pd.Categorical(df.index // 2)), x_cols=["a", "pair"], cluster_cols="pair") == ""


def test_an_identifier_that_repeats_or_is_listed(df):
    frame = df.assign(id=[f"P{k // 2}" for k in range(800)])
    pd.testing.assert_frame_equal(follow(frame, "Identifier among the covariates: 'id'", x_cols=["a", "id"]), df)


@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]"])
def test_levels_that_differ_by_case_or_spaces(df, dtype):
    frame = df.assign(c=pd.Series(["North", "North", "north\xa0", "South", None] * 160, dtype=dtype))
    assert "160 rows" in said(frame)
    mended = follow(frame, "Level spelled in several ways: 'c'")
    assert mended["c"].value_counts().to_dict() == {"north": 480, "south": 160} and said(mended) == ""


@pytest.mark.parametrize("gap", [np.nan, None, pd.NaT, " "], ids=repr)
def test_an_empty_covariate(df, gap):
    pd.testing.assert_frame_equal(follow(df.assign(c=gap), "Empty covariate: 'c'"), df)
    assert said(df.assign(c=df["a"].where(df.index > 790))) == ""


def test_the_data_keep_their_warnings_and_the_table_is_untouched(df):
    frame = df.assign(c=np.nan, t=pd.Timestamp("2020-01-01"))
    before = frame.copy()
    with pytest.warns(PCEWarning) as caught:
        data = read(frame)
    assert data._messages == (str(caught[0].message),)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("load", [load_card, load_401k, load_nsw])
def test_bundled_data(load):
    frame = load("DataFrame")
    assert DoubleMLPCEData(frame, *frame.columns[:3])._messages == ()
