"""Parsed dates are numbers. Dates in text are named, with a line that parses them."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from advice import follow, lines, read, said
from simulation import assert_same, fit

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
    assert said(df.assign(t=pd.date_range("2020-01-01", periods=800))) == ""


def test_an_outcome_that_is_a_duration(df):
    data = read(df.assign(y=pd.to_timedelta(df["y"], unit="D")))
    np.testing.assert_allclose(data.y, df["y"], atol=1e-9)
    assert "Outcome unit: days" in str(data)


SPELLINGS = [
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%m/%d", "%Y%m%d", "%m/%d/%y", "%d.%m.%y"),
    *("%d%b%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%d%b%Y:%H:%M:%S", " %Y-%m-%d "),
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+00:00", "%m/%d/%Y %I:%M %p"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_dates_as_text(df, spelling, dtype):
    frame = df.assign(t=DATES.dt.strftime(spelling).astype(dtype))
    np.testing.assert_array_equal(days_of(follow(frame, "dates")), DAYS)


@pytest.mark.parametrize(
    "column",
    [
        DATES.astype("category"),
        DATES.dt.to_period("D").astype("category"),
        DATES.astype(object).where(DATES.notna(), "unknown"),
        SPANS.map(str, na_action="ignore"),
    ],
    ids=["category", "period category", "spreadsheet", "durations"],
)
def test_other_dates_that_arrive_as_a_factor(df, column):
    np.testing.assert_array_equal(days_of(follow(df.assign(t=column), "Dates read as a factor: 't'")), DAYS)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%m.%Y", "%Ym%m"])
def test_months_as_text(df, spelling):
    found = days_of(follow(df.assign(t=DATES.dt.strftime(spelling)), "dates"))
    np.testing.assert_array_equal(found, DAYS - DATES.dt.day + 1)


def test_an_open_order_of_day_and_month_is_a_choice(df):
    early = DATES.where(DATES.dt.day <= 12)
    for first, spelling in (("day", "%d/%m/%Y"), ("month", "%m/%d/%Y")):
        found = days_of(follow(df.assign(t=early.dt.strftime(spelling)), f"If the {first} comes first"))
        np.testing.assert_array_equal(found, DAYS.where(early.notna()))


@pytest.mark.parametrize(
    "column",
    [
        DATES.dt.strftime("%d/%m/%Y").where(DAYS > 17_200, DATES.dt.strftime("%Y-%m-%d")),
        DATES.dt.strftime("%d. %B %Y").str.replace("October", "Oktober"),
        DATES.dt.strftime("%G-W%V"),
    ],
    ids=["two spellings", "German", "weeks"],
)
def test_no_line_turns_dates_into_gaps(df, column):
    message = said(df.assign(t=column))
    assert message.startswith("Dates read as a factor: 't'") and lines(message) == []


def test_waves_and_declared_months_are_factors(df):
    waves = ["2020-03-01", "2021-03-01", "2022-03-01", "2023-03-01"] * 200
    months = DATES.clip(upper=pd.Timestamp("2019-12-31")).dt.to_period("M").astype("category")
    assert said(df.assign(wave=waves, month=months, band=[f"{k % 16 * 5}-{k % 16 * 5 + 4}" for k in range(800)])) == ""
