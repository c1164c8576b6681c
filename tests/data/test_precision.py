"""Decimals that a file stores in single precision give the results of the decimals themselves."""

import numpy as np
import pandas as pd
import pytest
from simulation import fit

from doubleml_pce.data.values import as_recorded

STUDY_END = 4.1


def study(n=1500):
    rng = np.random.default_rng(0)
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, 0.7, n)
    time = np.ceil(10 * rng.exponential(3 * np.exp(0.4 * s))) / 10
    columns = {"a": rng.normal(size=n), "z": z, "s": s, "y": np.minimum(time, STUDY_END), "event": time <= STUDY_END}
    return pd.DataFrame(columns)


def censored(frame, **options):
    return fit(frame, x_cols=["a"], event_col="event", horizon=STUDY_END, **options)


ANALYSES = {
    "distribution": lambda frame: fit(frame, x_cols=["a"]).distribution([0.3, 0.7], arm=0),
    "transformed": lambda frame: fit(frame, x_cols=["a"]).transformed(lambda y: y <= 0.3),
    "risk at the study's end": lambda frame: censored(frame, measure="risk"),
    "survival": lambda frame: censored(frame).survival([0.3, 0.7], arm=0),
    "landmark": lambda frame: censored(frame.assign(s=frame["s"].where(study()["y"] > 0.3)), landmark=0.3),
}


@pytest.mark.parametrize("dtypes", [["float32"], ["Float32"], ["float32", "float64"]], ids=" to ".join)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_value_at_a_boundary_stays_on_its_side(analysis, dtypes):
    stored = study()
    for dtype in dtypes:
        stored = stored.astype({"y": dtype})
    np.testing.assert_array_equal(ANALYSES[analysis](stored).coef, ANALYSES[analysis](study()).coef)


@pytest.mark.parametrize("dtypes", [["float32"], ["Float32"], ["float32", "float64"]], ids=" to ".join)
@pytest.mark.parametrize(("column", "argument"), [("s", "s_levels"), ("z", "arms")])
def test_listed_doses_are_found(column, argument, dtypes):
    exact = study()
    exact[column] = exact[column] * np.resize([0.1, 0.3], len(exact))
    stored = exact
    for dtype in dtypes:
        stored = stored.astype({column: dtype})
    options = {"x_cols": ["a"], argument: [0, 0.1, 0.3]}
    pd.testing.assert_frame_equal(fit(stored, **options).summary, fit(exact, **options).summary)


def test_missing_and_infinite_values_stay_in_place():
    decimals = np.array([np.nan, 36.6, np.inf, -0.001, 0])
    np.testing.assert_array_equal(as_recorded(decimals.astype(np.float32).astype(float)), decimals)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).normal(size=300).astype(np.float32),
        np.float32([0.3] * 200 + [1 / 3]),
        np.array([0.3, 0.1 + 0.2, 1e300]),
        np.array([1, 16_777_216]),
        np.array([np.nan]),
    ],
    ids=["long", "one long value", "double precision", "whole", "none"],
)
def test_other_columns_keep_every_digit(values):
    np.testing.assert_array_equal(as_recorded(values.astype(float)), values.astype(float))
