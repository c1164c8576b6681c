"""A code for "missing" is refused in the outcome and in a covariate. Prices, scores and counts are not."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, lines, read, refusal, run
from messages import refused
from simulation import assert_same, fit, model, truncated

#: Seed 0 drew the covariate `a`, and would make true copies of it.
SEED = 1
ORDINARY = {
    "normal": lambda rng, n: rng.normal(size=n),
    "binary": lambda rng, n: rng.binomial(1, 0.2, n),
    "likert": lambda rng, n: rng.integers(1, 6, n),
    "nine points": lambda rng, n: rng.integers(1, 10, n),
    "no midpoint": lambda rng, n: rng.choice([-2, -1, 1, 2], n),
    "change": lambda rng, n: rng.normal(10, 5, n).round(),
    "score": lambda rng, n: rng.integers(0, 101, n),
    "top-coded": lambda rng, n: rng.normal(80, 15, n).round().clip(max=99),
    "counts": lambda rng, n: rng.negative_binomial(1, 0.45, n),
    "top-coded counts": lambda rng, n: rng.negative_binomial(1, 0.3, n).clip(max=9),
    "earnings": lambda rng, n: rng.lognormal(10, 1.2, n).round(-2) * rng.binomial(1, 0.6, n),
    "top-coded earnings": lambda rng, n: rng.lognormal(10, 1, n).round().clip(max=99_999),
    "log earnings": lambda rng, n: rng.normal(10, 0.2, n) * rng.binomial(1, 0.9, n),
    "prices": lambda rng, n: rng.choice([9, 19, 99], n),
    "plans": lambda rng, n: rng.choice([0, 9, 19, 49, 999], n, p=[0.6, 0.2, 0.1, 0.07, 0.03]),
    "cents": lambda rng, n: rng.choice([0, 4.99, 9.99, 99.99], n),
    "doses": lambda rng, n: rng.choice([0, 1, 10, 100, 1000], n),
    "schooling": lambda rng, n: rng.choice([8, 9, 12, 13, 14, 15, 16], n),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_numbers_are_read_as_they_are(df, kind):
    rng = np.random.default_rng(SEED)
    for n in (60, 200, 800) * 2:
        y, a = ORDINARY[kind](rng, 2 * n).reshape(2, n)
        data = read(df[:n].assign(y=y, a=a))
        np.testing.assert_array_equal([data.y, data.x[:, 0]], [y, a])


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *(("normal", [code]) for code in (999, -99, -9, 9999999)),
        *(("binary", codes) for codes in ([9], [8, 9], [-9], [99, -99])),
        *(("likert", codes) for codes in ([9], [-1], [97, 98, 99], [-9, -8, 99])),
        *(("score", codes) for codes in ([999], [-9], [888, 999.9])),
        *(("earnings", codes) for codes in ([-9], [-1, -2], [9999999])),
        ("prices", [-9]),
    ],
    ids=str,
)
@pytest.mark.parametrize(("name", "dtype"), [("y", "float32"), ("y", str), ("a", "float32")])
def test_the_line_marks_just_the_codes(df, kind, codes, name, dtype):
    values = ORDINARY[kind](np.random.default_rng(SEED), 800).astype(float)
    values[:24] = np.resize(codes, 24)
    frame = df.assign(**{name: pd.Series(values).astype(dtype)})
    np.testing.assert_array_equal(follow(frame, "missing_code", name)[name].isna(), df.index < 24)


@pytest.mark.parametrize(("name", "code"), [("y", 999), ("y", 1000), ("a", 999)])
def test_the_mended_table_gives_the_right_effects(df, name, code):
    right = df.assign(**{name: df[name].mask(df.index % 9 == 0)})
    options = {"attrition": "at_random", "ml_c": "glm"}
    assert_same(fit(follow(right.fillna(code), "missing_code", name), **options), fit(right, **options))


def test_one_code_is_enough_and_a_typing_error_does_not_hide_many(df):
    refusal(df.assign(y=df["y"].mask(df.index == 5, 999)), "missing_code", "y")
    typed = df.assign(y=df["y"].mask(df.index < 20, 999).mask(df.index == 50, 1500))
    assert "999 in 20 rows" in refusal(typed, "missing_code", "y")


def test_a_value_that_describes_a_cluster_counts_once(df):
    village = df.index % 20
    change = np.array([-1, *np.resize(range(1, 10), 19)])[village]
    assert read(df.assign(g=village, a=change), cluster_cols="g").n_obs == 800
    refusal(df.assign(g=village, a=np.where(village, change, 999)), "missing_code", "a", cluster_cols="g")


def test_a_code_for_the_dead_is_refused_only_where_it_would_be_averaged_in(df):
    frame = truncated(df).fillna(-999)
    assert_same(fit(frame, strata=["always_takers"]), fit(truncated(df)))
    assert_same(fit(follow(frame, "missing_code", "y", build=model)), fit(truncated(df)))


def test_a_code_in_a_marker_a_further_outcome_or_a_mediator(df):
    coded = df["b"].mask(df.index < 20, -99)
    refusal(df.assign(s=coded), "missing_code", "s", x_cols=["a"], s_continuous=True)
    pce = fit(df.assign(c=coded), x_cols=["a"])
    for analysis in (pce.outcomes, pce.mediation):
        with refused("missing_code", naming="c"):
            analysis("c")


def test_accept_overrules_the_refusal_and_is_printed(df):
    frame = df.assign(y=df["y"].mask(df.index < 200, 999), count=1 + df.index % 3)
    assert 'accept=["counts"]' in refusal(frame, "counts", weights_col="count")
    assert 'accept=["counts", "missing_code"]' in refusal(frame, "missing_code", weights_col="count", accept=["counts"])
    data = read(frame, weights_col="count", accept=["counts", "missing_code"])
    np.testing.assert_array_equal(data.y, frame["y"])
    assert data.accepted == ("counts", "missing_code")
    assert "overruled by accept: ['counts', 'missing_code']" in str(data)
    assert "accept" not in str(read(df))
    refusal(df, "bad_argument", accept=["not_binary"])
    refusal(df, "wrong_type", accept=True)


def test_the_zeros_of_a_sas_file_are_mended_by_one_line(df):
    right = df.assign(y=1.0 * (df["y"] > 3))
    frame = right.astype(float).replace(0, 16.0**-65)
    [line] = lines(refusal(frame, "near_zero", ["y", "z", "s"]))
    assert_same(fit(run(line, frame)), fit(right))


def test_a_long_tail_towards_zero_is_no_fault(df):
    p_values = 10 ** -np.random.default_rng(SEED).exponential(20, 800)
    np.testing.assert_array_equal(read(df.assign(y=p_values)).y, p_values)
