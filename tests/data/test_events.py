"""Event codes in another convention are refused, and the line that is offered gives back the true codes."""

import numpy as np
import pandas as pd
import pytest
from advice import follow, lines, read, refusal
from simulation import draw

OPTIONS = {"event_col": "e", "x_cols": ["a"]}


def timed(n=800, seed=0, rate=0.25, follow_up="closing day", causes=1):
    """Return a trial in which follow-up ends on one day, after staggered entry, at random, or never."""
    frame = draw(n, seed)
    rng = np.random.default_rng(seed + 100)
    time = rng.exponential(1 / (rate * np.exp(0.3 * frame["a"] - 0.7 * frame["s"])))
    ends = {"closing day": 5, "staggered": rng.uniform(3, 6, n), "at random": np.inf}
    last = np.inf if follow_up == "never" else np.minimum(rng.exponential(12, n), ends[follow_up])
    return frame.assign(y=np.minimum(time, last), e=(time <= last) * rng.integers(1, causes + 1, n))


def assert_mended(frame, right, after, code="event_codes"):
    mended = follow(frame, code, "e", after, **OPTIONS)
    np.testing.assert_array_equal(read(mended, **OPTIONS)._sample.event, right["e"])
    return mended


def assert_read(frame, **options):
    assert read(frame, **OPTIONS | options).n_obs == len(frame)


@pytest.mark.parametrize("dtype", [int, float, bool, "boolean", "Int64", "category", str])
def test_a_censoring_flag_is_found_by_the_closing_day(dtype):
    right = timed()
    frame = right.assign(e=(1 - right["e"]).astype(dtype))
    assert_mended(frame, right, "If 1 means censored")
    assert_read(frame, accept=["event_codes"])


@pytest.mark.parametrize("unit", [1, 12, 365])
def test_the_closing_day_is_found_among_ties_and_before_late_visits(unit):
    right = timed()
    right["y"] = np.ceil(right["y"] * unit)
    right.loc[right.query("e == 0").nlargest(10, "y").index, "y"] += np.arange(1, 11)
    frame = right.assign(e=1 - right["e"])
    assert_read(right)
    assert_mended(frame, right, "If 1 means censored")


@pytest.mark.parametrize("follow_up", ["staggered", "at random"])
@pytest.mark.parametrize("name", ["CNSR", "is_censored", "isCensored", "OS_CNSR", "censor", "alive", "no_event"])
def test_a_censoring_flag_is_found_by_its_name(name, follow_up):
    right = timed(follow_up=follow_up)
    frame = right.drop(columns="e").assign(**{name: 1 - right["e"]})
    mended = follow(frame, "event_codes", name, "If 0 is the event", event_col=name)
    np.testing.assert_array_equal(mended["event"], right["e"])
    assert_read(mended, event_col="event")
    assert name not in mended


@pytest.mark.parametrize(("name", "follow_up"), [("censored", "closing day"), ("cens", "staggered")])
def test_the_data_can_clear_a_name(name, follow_up):
    assert_read(timed(rate=0.1, follow_up=follow_up).rename(columns={"e": name}), event_col=name)


@pytest.mark.parametrize("follow_up", ["closing day", "staggered"])
@pytest.mark.parametrize("causes", [1, 2, 5])
def test_codes_that_start_at_one(follow_up, causes):
    right = timed(follow_up=follow_up, causes=causes)
    assert_mended(right.assign(e=right["e"] + 1), right, "If 1 means censored")


@pytest.mark.parametrize("follow_up", ["closing day", "staggered"])
@pytest.mark.parametrize("code", [2, 9])
def test_censored_as_the_highest_code(follow_up, code):
    right = timed(follow_up=follow_up)
    assert_mended(right.assign(e=right["e"].replace(0, code)), right, f"If {code} means censored")


def test_reasons_for_censoring():
    right = timed()
    reasons = np.where(right["y"] == 5, 1, 2)
    assert_mended(right.assign(e=(1 - right["e"]) * reasons), right, "If 0 is the event")
    completed = right["e"].mask(right["y"] == 5, 2)
    assert_mended(right.assign(e=completed), right, "If 2 means censored")


@pytest.mark.parametrize("code", [9, 88, 99, 999, -9, "unknown"])
def test_an_unknown_status(code):
    right = timed()
    unknown = right.index.isin(right.query("e == 0").index[:20])
    frame = right.assign(e=right["e"].astype(object).mask(unknown, code).infer_objects())
    kind = "not_event_codes" if code in (-9, "unknown") else "event_codes"
    assert f"{code!r} in 20 rows" in refusal(frame, kind, **OPTIONS)
    assert_mended(frame, right, "unknown whether", kind)


def test_a_status_in_words():
    right = timed()
    assert_mended(
        right.assign(e=right["e"].map({0: "Alive", 1: "Dead"})), right, "If 'Alive' means censored", "not_event_codes"
    )


@pytest.mark.parametrize("follow_up", ["closing day", "staggered", "at random", "never"])
@pytest.mark.parametrize("rate", [0.02, 0.25, 3])
def test_ordinary_codes_pass_in_silence(follow_up, rate):
    for seed, causes in enumerate([1] if follow_up == "never" else [1, 2, 9]):
        frame = timed(seed=seed, rate=rate, follow_up=follow_up, causes=causes)
        if (frame["e"] == 0).any() or causes == 1:
            assert_read(frame)
            assert_read(frame.assign(y=np.ceil(frame["y"])))


@pytest.mark.parametrize("dtype", [float, "Int64", "boolean", "category"])
def test_a_code_left_blank_for_no_event_keeps_its_time(dtype):
    right = timed()
    frame = right.assign(e=right["e"].astype(dtype).where(right["e"] == 1))
    assert "time 0" not in refusal(frame, "missing_values", ["y", "e"], **OPTIONS)
    mended = assert_mended(frame, right, "keep the time", "missing_values")
    pd.testing.assert_series_equal(mended["y"], right["y"])


@pytest.mark.parametrize("blank", [["y"], ["y", "e"]])
def test_a_time_left_blank_for_no_event_is_the_time_last_seen(blank):
    frame = timed().astype({"e": float})
    frame.loc[frame["e"] == 0, blank] = np.nan
    message = refusal(frame, "missing_values", ["y", "e"], **OPTIONS)
    assert "last seen" in message
    assert "time 0" not in message
    assert lines(message) == []


def test_an_event_without_its_time_is_not_censored():
    frame = timed()
    frame.loc[frame.query("e == 1 and s == 1").index[:3], "y"] = np.nan
    message = refusal(frame, "missing_values", ["y", "e"], **OPTIONS)
    assert "3 rows with an event. Look it up" in message
    assert "code 0" not in message


def split(frame):
    """Return one row for each year of a person's follow-up."""
    rows = frame.assign(id=frame.index).loc[frame.index.repeat(np.ceil(frame["y"]).astype(int))].reset_index(drop=True)
    start = rows.groupby("id").cumcount()
    return rows.assign(start=start, e=rows["e"] * (rows["y"] <= start + 1), y=np.minimum(rows["y"], start + 1))


SPLITS = {
    "stop times": lambda: split(timed()).drop(columns="start"),
    "lengths": lambda: split(timed()).assign(y=lambda d: d["y"] - d["start"]).drop(columns="start"),
    "few events": lambda: split(timed(rate=0.01)).drop(columns="start"),
    "recurrent events": lambda: split(timed()).assign(e=lambda d: d["e"].mask((d.index % 7 == 0) & (d["y"] < 5), 1)),
}


@pytest.mark.parametrize("form", SPLITS)
def test_start_stop_rows_are_refused_with_or_without_clusters(form):
    frame = SPLITS[form]()
    assert "start-stop" in refusal(frame, "repeated_rows", **OPTIONS)
    refusal(frame, "start_stop", "id", cluster_cols="id", **OPTIONS)


@pytest.mark.parametrize("rate", [0.01, 0.25])
@pytest.mark.parametrize("size", [2, 5, 40])
def test_clusters_of_different_people_are_no_start_stop_rows(rate, size):
    frame = timed(rate=rate)
    assert_read(frame.assign(g=frame.index // size, end=5), cluster_cols="g")


def test_immortal_time_is_refused_until_the_landmark_is_given():
    frame = timed(2000).assign(s=lambda d: d["s"] * (d["y"] > 1))
    assert "landmark=" in refusal(frame, "immortal_time", "s", **OPTIONS)
    assert_read(frame, landmark=1)
    assert_read(frame, accept=["immortal_time"])


def test_impossible_times():
    frame = timed()
    refusal(frame.assign(y=frame["y"] - 0.1), "invalid_times", "y", **OPTIONS)
    refusal(frame, "landmark_too_late", "y", landmark=12, **OPTIONS)
