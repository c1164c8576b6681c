"""Dates are numbers if they are parsed or in ISO 8601. Any other dates in text are refused."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from advice import follow, lines, read, refusal
from simulation import assert_same, fit, model

DAYS = pd.Series(np.random.default_rng(0).integers(17_000, 19_000, 800), dtype=float).mask(lambda d: d.index == 0)
DATES, SPANS = pd.to_datetime(DAYS, unit="D"), pd.to_timedelta(DAYS, unit="D")
ZONED = DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
STORED = {
    "seconds": DATES.astype("datetime64[s]"),
    "nanoseconds": DATES.astype("datetime64[ns]"),
    "zone": ZONED,
    "several zones": ZONED.astype(object).where(DAYS > 18_000, ZONED.dt.tz_convert("America/Lima").astype(object)),
    "periods": DATES.dt.to_period("D"),
    "period objects": DATES.dt.to_period("D").astype(object),
    "date objects": DATES.dt.date,
    "dates and timestamps": DATES.dt.date.where(DAYS > 18_000, DATES.astype(object)),
    "arrow dates": DATES.astype("timestamp[s][pyarrow]").astype("date32[pyarrow]"),
    "arrow zone": ZONED.astype(pd.ArrowDtype(pa.timestamp("ms", "Asia/Tokyo"))),
    "durations": SPANS,
    "duration objects": SPANS.astype(object),
    "arrow durations": SPANS.astype("duration[ms][pyarrow]"),
}


def days_of(frame):
    return read(frame).x[:, -1].astype(float)


@pytest.mark.parametrize("form", STORED)
def test_parsed_dates_are_days(df, form):
    np.testing.assert_array_equal(days_of(df.assign(t=STORED[form])), DAYS)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame])
def test_times_in_every_library(df, library):
    clock = [dt.time(row % 24, 30) for row in range(800)]
    found = read(library(df.assign(date=DATES.dt.date, zoned=ZONED, span=SPANS, clock=clock))).x[:, 2:]
    np.testing.assert_allclose(found, np.c_[DAYS, DAYS, DAYS, (df.index % 24 + 0.5) / 24])


def test_dates_beyond_nanoseconds(df):
    assert days_of(df.assign(t=[dt.date(9999, 12, 31), dt.date(1970, 1, 2)] * 400))[:2].tolist() == [2_932_896, 1]


def test_a_date_is_adjusted_for_and_is_no_identifier(df):
    assert_same(fit(df.assign(t=DATES)), fit(df.assign(t=DAYS)))
    assert "t" in read(df.assign(t=pd.date_range("2020-01-01", periods=800))).x_cols


def test_an_outcome_that_is_a_duration(df):
    data = read(df.assign(y=pd.to_timedelta(df["y"], unit="D")))
    np.testing.assert_allclose(data.y, df["y"], atol=1e-9)
    assert "Outcome unit: days" in str(data)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", " %Y-%m-%d ", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT02:00:00+02:00"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_iso_dates_as_text_are_days(df, spelling, dtype):
    np.testing.assert_array_equal(days_of(df.assign(t=DATES.dt.strftime(spelling).astype(dtype))), DAYS)


def test_a_category_of_many_dates_is_days(df):
    np.testing.assert_array_equal(days_of(df.assign(t=DATES.astype("category"))), DAYS)


@pytest.mark.parametrize(
    "column",
    [
        *(DATES.dt.strftime(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%b %d, %Y", "%b %Y", "%G-W%V")),
        DATES.dt.strftime("%d/%m/%Y").where(DAYS > 17_200, DATES.dt.strftime("%Y-%m-%d")),
        SPANS.map(str, na_action="ignore"),
    ],
)
def test_the_order_of_day_and_month_is_never_guessed(df, column):
    assert lines(refusal(df.assign(t=column), "not_numeric", "t")) == []


@pytest.mark.parametrize("dates", [DATES.astype(object), DATES.dt.strftime("%Y-%m-%d")], ids=["spreadsheet", "text"])
def test_a_word_among_dates(df, dates):
    frame = df.assign(t=dates.where(DATES.notna(), "unknown"))
    np.testing.assert_array_equal(days_of(follow(frame, "not_numeric", "t")), DAYS)


def test_waves_and_declared_months_are_factors(df):
    waves = ["2020-03-01", "2021-03-01", "2022-03-01", "2023-03-01"] * 200
    months = DATES.clip(upper=pd.Timestamp("2019-12-31")).dt.to_period("M").astype("category")
    assert list(read(df.assign(wave=waves, month=months))._sample.x.select_dtypes("number")) == ["a", "b"]


def test_a_population_with_a_few_iso_dates(df):
    text = DATES.bfill().dt.strftime("%Y-%m-%d")
    people = df.assign(t=np.resize(text[:5], 800))
    pce = model(df.assign(t=text)).fit(store_models=True, audit=False)
    assert_same(pce.target(people), pce.target(people.assign(t=pd.to_datetime(people["t"]))))
