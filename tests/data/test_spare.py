"""Without x_cols, a column that is no baseline covariate is refused or left out. Ordinary ones are kept."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from advice import follow, read, refusal
from messages import warned
from simulation import assert_same, draw, fit, model, one_sided, truncated

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, datasets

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
    pd.testing.assert_frame_equal(follow(frame, "copy", "c"), df)
    assert read(frame, x_cols=["a", "c"]).x_cols == ["a", "c"]


def test_copies_in_other_designs(df):
    earnings = df["y"].clip(lower=0)
    seen = df.index % 5 > 0
    refusal(truncated(df).assign(c=df["y"] * 3), "copy", "c")
    refusal(df.assign(y=df["y"] > 1, c=df["y"]), "copy", "c")
    refusal(df.assign(y=earnings, c=np.log(earnings.replace(0, 1))), "copy", "c")
    refusal(df.assign(y=df["y"].where(seen), c=seen), "copy", "c", attrition="at_random")
    refusal(df.assign(y=np.exp(df["y"]), e=seen, c=~seen), "copy", "c", event_col="e")


def test_what_is_no_copy(df):
    rng = np.random.default_rng(1)
    rare = pd.DataFrame(rng.random((800, 300)) < 0.01)
    site = df.index % 20
    for frame in (
        df.assign(before=df["y"] + 0.05 * rng.normal(size=800)),
        df.assign(s=df["z"].mask(df.index < 4, 1 - df["z"])),
        one_sided(df).join(rare).assign(y=rng.random(800) < 0.02),
        df.assign(z=site % 2, site="site " + site.astype(str)),
    ):
        assert len(read(frame).x_cols) == frame.shape[1] - 3
    villages = df.assign(g=df.index % 6, z=df.index % 6 > 2, rain=0.3 * (df.index % 6))
    assert "rain" in read(villages, cluster_cols="g").x_cols


@pytest.mark.parametrize("numbers", [np.arange(800), 1000.0 + 10 * np.random.default_rng(0).permutation(800)])
def test_a_row_number(df, numbers):
    pd.testing.assert_frame_equal(follow(df.assign(id=numbers), "row_number", "id"), df)


def test_whole_amounts_that_never_repeat_are_no_row_number(df):
    income = np.sort(np.random.default_rng(0).choice(200_000, 800, replace=False))
    assert "income" in read(df.assign(income=income)).x_cols


def trial(n=3000, seed=0, chance=0.5, effect=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n), "z": rng.binomial(1, chance, n)})
    frame["s"] = frame["z"] * (rng.random(n) < 0.6)
    return frame.assign(y=frame["a"] + effect * frame["s"] + rng.normal(size=n)), rng


def randomized(frame, ml_m=0.5, **options):
    return DoubleMLPCE(read(frame, **options), "glm", ml_m, "glm", n_folds=2, random_state=0)


LATER = {
    "measurement": lambda d, rng: d["y"] + rng.normal(0, 0.3, len(d)),
    "spread": lambda d, rng: rng.normal(0, 1 + d["s"]),
    "gaps": lambda d, rng: d["a"].mask(rng.random(len(d)) < 0.1 + 0.2 * d["z"]),
    "text": lambda d, rng: np.where(rng.random(len(d)) < 0.1 + 0.2 * d["s"], "nausea", "none"),
}


@pytest.mark.parametrize(("form", "ml_m"), [*((form, 0.5) for form in LATER), ("measurement", "randomized")])
def test_a_column_that_differs_between_randomized_arms(form, ml_m):
    build = partial(randomized, ml_m=ml_m)
    right, rng = trial()
    frame = right.assign(c=LATER[form](right, rng))
    pd.testing.assert_frame_equal(follow(frame, "after_treatment", "c", build=build), right)
    assert_same(build(frame, x_cols=["a"]).fit(audit=False), build(right).fit(audit=False))
    assert model(frame).n_obs == len(frame)


def test_a_small_effect_in_a_large_experiment_is_not_adjusted_away():
    frame, rng = trial(300_000, effect=0.08)
    frame["c"] = LATER["measurement"](frame, rng)
    refusal(frame, "after_treatment", "c", build=randomized)


def test_baseline_columns_of_randomized_arms_are_kept():
    for seed in range(5):
        frame, rng = trial(1200, seed, chance=0.05)
        frame = frame.join(pd.DataFrame(rng.lognormal(0, 2, (1200, 20)))).assign(rare=rng.random(1200) < 0.01)
        assert randomized(frame, 0.05).n_obs == 1200
        village = frame.index % 24
        villages = frame.assign(
            g=village, z=village % 2, s=village % 2 * (frame.index % 5 > 1), rain=rng.normal(size=24)[village]
        )
        assert randomized(villages, cluster_cols="g").n_obs == 1200
    stratified = draw(3000, 0).assign(p=lambda d: 1 / (1 + np.exp(-0.5 * d["a"])))
    assert randomized(stratified, "auto", propensity_col="p").n_obs == 3000


@pytest.mark.parametrize("gap", [np.nan, None, pd.NaT, " "], ids=repr)
def test_an_empty_covariate_is_refused_if_it_is_listed(df, gap):
    refusal(df.assign(c=gap), "empty_column", "c", x_cols=["a", "c"])
    with warned("covariate_left_out", naming="c"):
        pce = model(df.assign(c=gap))
    assert "'c' is missing in all 800 rows" in str(pce)
    assert_same(pce.fit(audit=False), fit(df))
    assert "c" in read(df.assign(c=df["a"].where(df.index > 790)), x_cols=["a", "c"]).x_cols


def test_a_factor_in_which_no_level_repeats_is_left_out(df):
    frame = df.assign(id=[f"P{max(row, 3)}" for row in range(800)])
    assert_same(fit(frame), fit(df))
    assert "never repeated: ['id']" in str(read(frame))
    with warned("covariate_left_out", naming="id"):
        assert read(frame, x_cols=["a", "id"]).x_cols == ["a"]


def test_names_and_addresses_are_not_stored(df):
    frame = df.assign(email=[f"person{row}@example.org" for row in range(800)], town=["east", "west"] * 400)
    pce = fit(frame, x_cols=["a"])
    stored = pickle.dumps(pce)
    assert b"@example.org" not in stored
    assert_same(pickle.loads(stored).gate("town"), pce.gate("town"))
    pd.testing.assert_frame_equal(pce._dml_data.data, frame)


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith(("load", "make"))])
def test_shipped_data_pass_in_silence(name):
    seed = {"random_state": 0} if name.startswith("make") else {}
    assert getattr(datasets, name)(**seed)._messages == ()
    if not seed:
        frame = getattr(datasets, name)("DataFrame")
        assert DoubleMLPCEData(frame, *frame.columns[:3])._messages == ()
