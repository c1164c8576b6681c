"""Labels and numbers are read however they are stored. What cannot be read is refused, with lines that work."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from advice import follow, lines, read, refusal
from simulation import assert_same, fit, one_sided, truncated

AMOUNTS = pd.Series(np.random.default_rng(0).integers(-300_000, 900_000, 800) / 100)
WRITTEN = {
    "thousands": "{:,.2f}".format,
    "decimal comma": lambda v: f"{v:.2f}".replace(".", ","),
    "continental": lambda v: f"{v:,.2f} €".translate(str.maketrans(",.", ".,")),
    "Swiss": lambda v: f"CHF {v:,.2f}".replace(",", "'"),
    "accounts": lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
    "unit": "{} kg/m2".format,
    "limit": lambda v: "<20" if v < 20 else str(v),
    "partly numbers": lambda v: v if v > 0 else f"{v:.2f}".replace(".", ","),
}


def with_arrow_nan(column):
    """Return a column in which Arrow holds NaN as a value, and not as missing."""
    return pa.table({"c": column.to_numpy(dtype=float)}).to_pandas(types_mapper=pd.ArrowDtype)["c"]


BLANKS = {
    "NaN": lambda column: column,
    "Arrow NaN": with_arrow_nan,
    "nullable": lambda column: column.astype("Int64"),
    "category": lambda column: column.astype("category"),
    "blank text": lambda column: column.map({0: "0", 1: "1 "}).fillna(" "),
    "bytes": lambda column: column.map({0: b"no", 1: b"yes"}).fillna(b""),
}


@pytest.mark.parametrize("form", WRITTEN)
@pytest.mark.parametrize(("name", "dtype"), [("y", object), ("a", object), ("a", "category")])
def test_text_that_is_not_plainly_a_number_gets_no_line_that_guesses(df, form, name, dtype):
    frame = df.assign(**{name: AMOUNTS.map(WRITTEN[form]).astype(dtype)})
    assert lines(refusal(frame, "not_numeric", name)) == []


def test_a_limit_in_the_outcome_of_non_takers_is_not_dropout(df):
    frame = df.assign(y=df["y"].astype(object).mask((df["s"] == 0) & (df["y"] < 0), "<20"))
    assert "'<20'" in refusal(frame, "not_numeric", "y", attrition="at_random")


@pytest.mark.parametrize("name", "ya")
def test_a_point_before_three_digits_is_a_choice(df, name):
    whole = AMOUNTS.round()
    frame = df.assign(**{name: whole.map(lambda v: f"{v:,.0f}".replace(",", "."))})
    np.testing.assert_array_equal(follow(frame, "thousands", name, "separate thousands")[name], whole)
    assert follow(frame, "thousands", name, "decimal marks")[name].max() < 1000


def test_plain_numbers_in_text(df):
    np.testing.assert_allclose(read(df.assign(y=df["y"].map(" {:.3f}".format))).y, df["y"].round(3))
    ages = pd.Series(np.random.default_rng(0).integers(20, 70, 800)).mask(df.index < 3)
    frame = df.assign(a=ages.map("{:.0f}".format).replace("nan", " "))
    np.testing.assert_array_equal(read(follow(frame, "not_numeric", "a", "amounts")).x[:, 0], ages)
    assert read(follow(frame, "not_numeric", "a", "labels"))._sample.x["a"].nunique() == 50


@pytest.mark.parametrize("sign", [".", "n/a", "-"])
@pytest.mark.parametrize("digits", [0, 3], ids=["few values", "many"])
def test_a_sign_for_missing(df, sign, digits):
    right = df["a"].round(digits).mask(df.index < 3)
    frame = df.assign(a=right.astype(object).fillna(sign))
    np.testing.assert_array_equal(read(follow(frame, "not_numeric", "a")).x[:, 0], right)
    mended = follow(df.assign(y=frame["a"], a=0), "not_numeric", "y")
    np.testing.assert_array_equal(read(mended, attrition="at_random").y, right)


@pytest.mark.parametrize("dtype", [float, object], ids=["decimals", "Stata's labels"])
def test_a_category_of_amounts(df, dtype):
    amounts = (df["a"].round(1) if dtype is float else pd.Series(20 + df.index % 50)).astype(dtype)
    frame = df.assign(a=(amounts if dtype is float else amounts.mask(df.index < 9, "refused")).astype("category"))
    mended = read(follow(frame, "not_numeric", "a"))
    np.testing.assert_array_equal(mended.x[9:, 0], amounts[9:].astype(float))
    if dtype is float:
        assert read(follow(frame, "not_numeric", "a", "labels"))._sample.x["a"].nunique() == amounts.nunique()


def test_codes_and_scales_are_factors(df):
    school = np.random.default_rng(1).integers(100, size=800)
    columns = {
        "school": pd.Categorical(school),
        "with_gaps": pd.Series(school).mask(school == 0).astype("category"),
        "postcode": [f"{k * 97:05}" for k in school],
        "site": [f"site {k}" for k in school],
        "diagnosis": [f"E{k}.9" for k in school],
        "dose": [f"{k % 4 * 5} mg" for k in school],
        "band": [f"{k % 16 * 5}-{k % 16 * 5 + 4}" for k in school],
        "stage": [["1", "2", "3", "unknown"][k % 4] for k in school],
        "likert": pd.Categorical([["never", 2, 3, 4, "always"][k % 5] for k in school]),
        "pair": (df.index // 2).astype(str),
        "twins": pd.Categorical(df.index // 2),
    }
    x = read(df.assign(**columns), x_cols=list(columns))._sample.x
    assert list(x.select_dtypes(exclude="number")) == list(columns)


TOWNS = pd.Series(["north", "south", "west", None] * 200)
SPELLED = {
    "spaces": TOWNS.where(TOWNS.index % 3 > 0, " " + TOWNS + "\xa0"),
    "blanks": TOWNS.fillna(" "),
    "bytes": TOWNS.fillna("").str.encode("ascii"),
    "category": TOWNS.where(TOWNS.index % 3 > 0, TOWNS + " ").fillna("").astype("category"),
    "Arrow dictionary": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(TOWNS.fillna("")).dictionary_encode())),
}


@pytest.mark.parametrize("form", SPELLED)
def test_labels_are_stripped_and_blanks_are_missing(df, form):
    frame = df.assign(c=SPELLED[form])
    before = frame.copy()
    assert read(frame)._sample.x["c"].astype(object).fillna("none").tolist() == TOWNS.fillna("none").tolist()
    pd.testing.assert_frame_equal(frame, before)
    assert "200 rows" in refusal(frame, "missing_values", "c", cluster_cols="c")
    assert read(frame[TOWNS.notna()], cluster_cols="c")._sample.cluster_counts() == {"c": 3}


def test_arrows_dictionaries_nan_and_lists(df):
    region = pd.Series(df.index % 4)
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(region).dictionary_encode())
    assert_same(fit(df.assign(c=dictionary)), fit(df.assign(c=region.astype("category"))))
    gaps = (df.index % 30).to_series().mask(df.index < 5)
    refusal(df.assign(g=with_arrow_nan(gaps)), "missing_values", "g", cluster_cols="g")
    np.testing.assert_array_equal(read(df.assign(c=with_arrow_nan(gaps))).x[:, 2], gaps)
    for lists in (pd.array([[1, 2]] * 800, dtype=pd.ArrowDtype(pa.list_(pa.int64()))), [[1, 2]] * 800):
        refusal(df.assign(tags=lists), "column_type", "tags")


def test_bytes_in_another_encoding(df):
    refusal(df.assign(c=["Zürich".encode("latin-1"), b"Bern"] * 400), "not_utf8", "c")


@pytest.mark.parametrize(
    "values", [("Usual care", "Coaching"), (2, 1), (-1, 1), (b"A", b"B "), (0.1234567, 9.0)], ids=str
)
@pytest.mark.parametrize("name", "zs")
@pytest.mark.parametrize("dtype", [None, "category"])
def test_two_values_are_a_choice(df, values, name, dtype):
    frame = df.assign(**{name: pd.Series([values[v] for v in df[name]], dtype=dtype)})
    assert len(lines(refusal(frame, "not_binary", name))) == 2
    mended = read(follow(frame, "not_binary", name, f"If it is {values[1]!r}".removesuffix(".0")))
    np.testing.assert_array_equal(np.c_[mended.d, mended.s], df[["z", "s"]])


def test_all_spellings_of_a_value_are_recoded(df):
    frame = df.assign(z=np.where(df["z"] == 0, "Control", np.where(df.index < 400, "Drug", "drug ")))
    np.testing.assert_array_equal(follow(frame, "not_binary", "z", "If it is 'Drug'")["z"], df["z"])
    np.testing.assert_array_equal(read(frame, arms=["Control", "Drug"]).d, df["z"])


@pytest.mark.parametrize("code", [-1, 9, 99, -99, "Don't know"])
def test_unknown_never_becomes_0_or_1(df, code):
    frame = df.assign(s=df["s"].astype(object).mask(df.index < 30, code).infer_objects())
    assert len(lines(refusal(frame, "not_binary", "s"))) == 1
    masked = follow(frame, "not_binary")
    assert 'attrition="at_random"' in refusal(masked, "missing_values", "s")
    kept = read(masked.assign(y=df["y"][30:]), attrition="at_random")
    np.testing.assert_array_equal(kept.s, df["s"].mask(df.index < 30))


def test_three_levels_are_a_choice(df):
    frame = df.assign(s=df["s"] * (1 + df.index % 2))
    np.testing.assert_array_equal(follow(frame, "not_binary", "s", "all but 0")["s"], df["s"])
    np.testing.assert_array_equal(follow(frame, "not_binary", "s", "If it is 2")["s"], frame["s"] == 2)


def test_an_outcome_in_words_keeps_its_gaps(df):
    event = (df["y"] > 1).astype(float).where(df["s"] == 1)
    frame = df.assign(y=event.map({1: "Relapsed", 0: "Well"}))
    np.testing.assert_array_equal(read(follow(frame, "not_numeric", "y", "If it is 'Relapsed'")).y, event)
    frame = df.assign(y=event.map({1: "yes", 0: "no"}).fillna("unknown"))
    np.testing.assert_array_equal(read(follow(frame, "not_numeric", "y")).y, event)


@pytest.mark.parametrize("form", BLANKS)
def test_take_up_left_blank_for_controls(df, form):
    frame = df.assign(s=BLANKS[form](df["s"].where(df["z"] == 1)))
    assert len(lines(refusal(frame, "missing_values", "s"))) == 1
    np.testing.assert_array_equal(read(follow(frame, "missing_values")).s, one_sided(df)["s"])


@pytest.mark.parametrize("form", BLANKS)
def test_rows_without_an_arm(df, form):
    frame = df.assign(z=BLANKS[form](df["z"].mask(df.index < 5)))
    np.testing.assert_array_equal(read(follow(frame, "missing_values", "z")).d, df["z"][5:])


def test_only_the_controls_blanks_are_filled(df):
    expected = one_sided(df)["s"].mask((df["z"] == 1) & (df.index < 20))
    frame = df.assign(s=expected.where(df["z"] == 1), z=df["z"].map({0: "no", 1: "yes"}))
    np.testing.assert_array_equal(follow(frame, "missing_values", "s")["s"], expected)


@pytest.mark.parametrize("name", "zs")
@pytest.mark.parametrize(("tick", "code"), [(1, "missing_values"), ("x", "not_binary")])
def test_a_tick_or_a_blank(df, name, tick, code):
    np.testing.assert_array_equal(follow(df.assign(**{name: df[name].map({1: tick})}), code, name)[name], df[name])


def test_no_line_drops_an_arm(df):
    assert lines(refusal(df.assign(s=df["s"].where(df["z"] == 0)), "missing_values", "s")) == []
    blank = df.assign(g=(df.index % 30).where(df["z"] == 1))
    assert lines(refusal(blank, "missing_values", "g", cluster_cols="g")) == []


def test_s_that_means_death(df):
    frame = truncated(df).assign(s=df["s"].map({0: "yes", 1: "no"}))
    np.testing.assert_array_equal(read(follow(frame, "reversed_survival", ["y", "s"])).s, df["s"])


def test_only_equal_duplicates_are_dropped(df):
    pd.testing.assert_frame_equal(follow(pd.concat([df, df["a"]], axis=1), "duplicate_columns", "a"), df)
    assert lines(refusal(df.rename(columns={"b": "a"}), "duplicate_columns", "a")) == []


@pytest.mark.parametrize("name", ['it\'s "a" `b`\n{c}\\', 3, ("a", 1), pd.Timestamp("2020-01-01")], ids=repr)
@pytest.mark.parametrize(("stray", "code"), [(np.inf, "infinite"), (1e300, "magnitude"), (".", "not_numeric")])
def test_odd_names_and_stray_values(df, name, stray, code):
    frame = df.copy()
    frame[name] = pd.Series([stray, *df["a"][1:]])
    np.testing.assert_array_equal(follow(frame, code)[name], [np.nan, *df["a"][1:]])


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("name", "ay")
def test_extreme_units(df, name, scale):
    frame = df.assign(**{name: df[name] * scale})
    np.testing.assert_allclose(fit(follow(frame, "magnitude", name)).t_stat, fit(df).t_stat)


@pytest.mark.parametrize("scale", [1e307, 1e-300])
def test_weights_have_no_unit(df, scale):
    weights = 1 + df["a"].abs()
    assert_same(fit(df.assign(w=weights * scale), weights_col="w"), fit(df.assign(w=weights), weights_col="w"))
