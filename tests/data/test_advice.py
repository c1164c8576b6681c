"""The code in an error runs, and gives the column that was meant."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, lines, read, said
from simulation import assert_same, fit, one_sided, truncated

AMOUNTS = pd.Series(np.random.default_rng(0).integers(-300_000, 900_000, 800) / 100)
WRITTEN = {
    "thousands": "{:,.2f}".format,
    "decimal comma": lambda v: f"{v:.2f}".replace(".", ","),
    "continental": lambda v: f"{v:,.2f} €".translate(str.maketrans(",.", ".,")),
    "French": lambda v: f"{v:,.2f}".replace(",", "\u202f").replace(".", ","),
    "Swiss": lambda v: f"CHF {v:,.2f}".replace(",", "'"),
    "dollars": "${:,.2f}".format,
    "accounts": lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
    "sign last": lambda v: f"{-v}-" if v < 0 else str(v),
    "per cent": "{}%".format,
    "unit": "{} kg/m2".format,
    "minus sign": lambda v: f"{v} mg/dL".replace("-", "−"),
    "partly numbers": lambda v: v if v > 0 else f"{v:.2f}".replace(".", ","),
}


@pytest.mark.parametrize("form", WRITTEN)
@pytest.mark.parametrize(("name", "dtype"), [("y", object), ("a", object), ("a", "category")])
def test_numbers_as_text(df, form, name, dtype):
    frame = df.assign(**{name: AMOUNTS.map(WRITTEN[form]).astype(dtype)})
    np.testing.assert_allclose(follow(frame, repr(name))[name], AMOUNTS)


@pytest.mark.parametrize("mark", ",.")
def test_whole_numbers_with_separators(df, mark):
    frame = df.assign(y=AMOUNTS.map(lambda v: f"{v:,.0f}".replace(",", mark)))
    assert len(lines(said(frame))) == 1
    np.testing.assert_array_equal(follow(frame, "thousands")["y"], AMOUNTS.round())


def test_an_open_separator_is_a_choice(df):
    frame = df.assign(y=[f"1,{250 + k % 500}" for k in range(800)])
    assert follow(frame, "If commas separate thousands")["y"][0] == 1250
    assert follow(frame, "If commas are decimal marks")["y"][0] == 1.25


@pytest.mark.parametrize("units", [(" kg", " lb"), ("", "k"), (",5", ".5")], ids=str)
def test_no_line_mixes_units(df, units):
    message = said(df.assign(y=[f"{k}{units[k % 2]}" for k in range(800)]))
    assert "'y' should hold numbers" in message and lines(message) == []


def test_no_line_removes_the_ends_of_a_scale(df):
    message = said(df.assign(y=pd.Categorical(["never", 2, 3, 4, "always"] * 160)))
    assert "convert_categoricals=False" in message and lines(message) == []


def test_what_becomes_missing_is_named(df):
    frame = df.assign(a=df["a"].astype(object).mask(df.index < 3, "<5"))
    assert "If any of '<5' (3 rows) stands for a number" in said(frame)
    np.testing.assert_array_equal(follow(frame)["a"], df["a"].mask(df.index < 3))
    assert said(follow(df.assign(a=(df.index % 40 * 7 % 41).astype(str)), "labels")) == ""


@pytest.mark.parametrize("values", [("Usual care", "Coaching"), (2, 1), (-1, 1), (0.1234567, 9999999.0)], ids=str)
@pytest.mark.parametrize("name", "zs")
@pytest.mark.parametrize("dtype", [None, "category"])
def test_two_values_are_a_choice(df, values, name, dtype):
    frame = df.assign(**{name: pd.Series([values[v] for v in df[name]], dtype=dtype)})
    assert len(lines(said(frame))) == 2
    np.testing.assert_array_equal(follow(frame, f"If it is {values[1]!r}".removesuffix(".0"))[name], df[name])


def test_all_spellings_of_a_value_are_recoded(df):
    frame = df.assign(z=np.where(df["z"] == 0, "Control", np.where(df.index < 400, "Drug", "drug ")))
    np.testing.assert_array_equal(follow(frame, "If it is 'Drug'")["z"], df["z"])


@pytest.mark.parametrize("code", [-1, 9, 99, -99, "Don't know", ""])
def test_unknown_never_becomes_0_or_1(df, code):
    frame = df.assign(s=df["s"].astype(object).mask(df.index < 30, code).infer_objects())
    assert len(lines(said(frame))) == 1
    masked = follow(frame)
    assert "'s' is missing in 30 rows" in said(masked) and "assumes" in said(masked)
    assert 'pass attrition="at_random"' in said(masked)
    kept = read(masked.assign(y=df["y"][30:]), attrition="at_random")
    np.testing.assert_array_equal(kept.s, df["s"].mask(df.index < 30))


def test_three_levels_are_a_choice(df):
    frame = df.assign(s=df["s"] * (1 + df.index % 2))
    np.testing.assert_array_equal(follow(frame, "all but 0")["s"], df["s"])
    np.testing.assert_array_equal(follow(frame, "If it is 2")["s"], frame["s"] == 2)


def test_an_outcome_in_words_keeps_its_gaps(df):
    event = (df["y"] > 1).astype(float).where(df["s"] == 1)
    frame = df.assign(y=event.map({1: "Relapsed", 0: "Well"}))
    np.testing.assert_array_equal(read(follow(frame, "If it is 'Relapsed'")).y, event)
    frame = df.assign(y=event.map({1: "yes", 0: "no"}).mask(df.index < 30, "unknown"))
    assert follow(frame)["y"].count() == event[30:].count()


@pytest.mark.parametrize("dtype", [float, "Int64", "boolean", "category", "string"])
def test_take_up_left_blank_for_controls(df, dtype):
    frame = df.assign(s=df["s"].astype(dtype).where(df["z"] == 1))
    assert "dropna" not in said(frame)
    np.testing.assert_array_equal(read(follow(frame)).s, one_sided(df)["s"])


def test_only_the_controls_blanks_are_filled(df):
    expected = one_sided(df)["s"].mask((df["z"] == 1) & (df.index < 20))
    frame = df.assign(s=expected.where(df["z"] == 1), z=df["z"].map({0: "no", 1: "yes"}))
    np.testing.assert_array_equal(follow(frame)["s"], expected)


@pytest.mark.parametrize("name", "zs")
def test_a_tick_or_a_blank(df, name):
    np.testing.assert_array_equal(follow(df.assign(**{name: df[name].where(df[name] == 1)}))[name], df[name])


def test_no_line_drops_an_arm(df):
    blank = df.assign(g=(df.index % 30).where(df["z"] == 1))
    for message in (said(df.assign(s=df["s"].where(df["z"] == 0))), said(blank, cluster_cols="g")):
        assert "is missing in" in message and lines(message) == []


def test_s_that_means_death(df):
    frame = truncated(df).assign(s=df["s"].map({0: "yes", 1: "no"}))
    np.testing.assert_array_equal(read(follow(frame)).s, df["s"])


def test_only_equal_duplicates_are_dropped(df):
    pd.testing.assert_frame_equal(follow(pd.concat([df, df["a"]], axis=1)), df)
    assert lines(said(df.rename(columns={"b": "a"}))) == []


@pytest.mark.parametrize("name", ['it\'s "a" `b`\n{c}\\', 3, ("a", 1), pd.Timestamp("2020-01-01")], ids=repr)
@pytest.mark.parametrize("spoil", [np.inf, 1e300, "."])
def test_odd_names_and_stray_values(df, name, spoil):
    frame = df.copy()
    frame[name] = pd.Series([spoil, *df["a"][1:]])
    np.testing.assert_array_equal(follow(frame)[name], [np.nan, *df["a"][1:]])


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("name", "ay")
def test_extreme_units(df, name, scale):
    frame = df.assign(**{name: df[name] * scale})
    assert said(frame).startswith(f"{name!r} is too {'large' if scale > 1 else 'small'}")
    np.testing.assert_allclose(fit(follow(frame)).t_stat, fit(df).t_stat)


@pytest.mark.parametrize("scale", [1e307, 1e-300])
def test_weights_have_no_unit(df, scale):
    weights = 1 + df["a"].abs()
    assert_same(fit(df.assign(w=weights * scale), weights_col="w"), fit(df.assign(w=weights), weights_col="w"))
