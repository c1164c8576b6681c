"""How often each warning is given on ordinary studies of every design, with all settings at their defaults.

Nothing is wrong with these studies, so every warning is a false alarm. Together they may fire in 10 % of the fits.

python benchmarks/alarms.py [--runs 25] [--jobs 2] [--designs NAME ...]

Runs are kept in build/alarms. Delete that folder after changing the code.
"""

import argparse
import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from runner import simulate
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEWarning

TARGET = 0.10
ROWS = 1200
COVARIATES = ["age", "severity", "female", "income", "region"]


def people(rng):
    """Return baseline covariates as a study would record them."""
    return pd.DataFrame(
        {
            "age": rng.integers(25, 80, ROWS),
            "severity": rng.normal(size=ROWS),
            "female": rng.binomial(1, 0.5, ROWS),
            "income": rng.lognormal(10, 0.6, ROWS).round(),
            "region": rng.choice(["north", "east", "south", "west"], ROWS, p=[0.4, 0.3, 0.2, 0.1]),
        }
    )


def risk(frame):
    return 0.6 * frame["severity"] + (frame["age"] - 52) / 40 + 0.3 * (frame["region"] == "south")


def respond(frame, rng, z, cuts=(0,), one_sided=False):
    """Add the arm, the uptake and a continuous outcome. Each cut is a further level of uptake."""
    treated = z > 0
    willing = 2.4 * treated - 1.3 + 0.4 * frame["severity"] + rng.logistic(size=ROWS)
    s = np.digitize(willing, cuts)
    if one_sided:
        s = np.where(treated, s, 0)
    return frame.assign(z=z, s=s, y=risk(frame) + 0.5 * s + rng.normal(size=ROWS))


def trial(rng, **uptake):
    return respond(people(rng), rng, rng.binomial(1, 0.5, ROWS), **uptake)


def observational(rng):
    frame = people(rng)
    return respond(frame, rng, rng.binomial(1, expit(0.8 * risk(frame)))), {}


def binary(rng, intercept):
    frame = trial(rng)
    return frame.assign(y=rng.binomial(1, expit(intercept + risk(frame) + 0.4 * frame["s"]))), {}


def costs(rng):
    """A skewed outcome, and some missing covariates."""
    frame = trial(rng)
    for name in ("income", "region"):
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.08)
    return frame.assign(y=np.exp(7 + 0.6 * frame["y"]).round()), {}


def truncation(rng):
    frame = trial(rng)
    return frame.assign(y=frame["y"].where(frame["s"] == 1)), {}


def attrition(rng, intercept):
    frame = trial(rng)
    seen = rng.random(ROWS) < expit(intercept - 0.5 * frame["severity"] + 0.4 * frame["s"])
    return frame.assign(y=frame["y"].where(seen)), {"attrition": "at_random"}


def censoring(rng, event_rate, dropout_rate):
    frame = trial(rng)
    time = rng.exponential(1 / (event_rate * np.exp(0.6 * risk(frame) - 0.4 * frame["s"])))
    last_seen = np.minimum(rng.exponential(1 / dropout_rate, ROWS), 5)
    return frame.assign(y=np.minimum(time, last_seen), event=1 * (time <= last_seen)), {"event_col": "event"}


def arms(rng):
    return respond(people(rng), rng, rng.integers(3, size=ROWS)), {"arms": [0, 1, 2]}


def clusters(rng, randomized_whole):
    school = rng.integers(50, size=ROWS)
    z = rng.permutation(np.arange(50) % 2)[school] if randomized_whole else rng.binomial(1, 0.5, ROWS)
    frame = respond(people(rng), rng, z).assign(school=school)
    frame["y"] += rng.normal(0, 0.35, 50)[school]
    return frame, {"cluster_cols": "school"}


def weights(rng):
    return trial(rng).assign(weight=rng.lognormal(0, 0.5, ROWS)), {"weights_col": "weight"}


#: Each returns a table and the options that describe it.
DESIGNS = {
    "trial": lambda rng: (trial(rng), {}),
    "observational": observational,
    "one-sided": lambda rng: (trial(rng, one_sided=True), {}),
    "binary outcome": lambda rng: binary(rng, -0.7),
    "rare outcome": lambda rng: binary(rng, -3.3),
    "costs": costs,
    "truncation": truncation,
    "attrition": lambda rng: attrition(rng, 1.2),
    "a few missing outcomes": lambda rng: attrition(rng, 5.5),
    "censoring": lambda rng: censoring(rng, 0.2, 0.08),
    "nearly all die": lambda rng: censoring(rng, 2, 0.001),
    "levels": lambda rng: (trial(rng, cuts=(-0.7, 0.7)), {"s_levels": [0, 1, 2]}),
    "one-sided doses": lambda rng: (trial(rng, cuts=(0, 1.4), one_sided=True), {"s_levels": [0, 1, 2]}),
    "arms": arms,
    "clusters": lambda rng: clusters(rng, randomized_whole=False),
    "cluster-randomized": lambda rng: clusters(rng, randomized_whole=True),
    "weights": weights,
}


def run(design, seed):
    """Return one row, with the warnings of reading, fitting and printing a study."""
    frame, options = DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]))
    horizon = 4 if "event_col" in options else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = DoubleMLPCEData(frame, "y", "z", "s", COVARIATES, **options)
        str(DoubleMLPCE(data, horizon=horizon, random_state=seed).fit())
    return pd.DataFrame({"seed": [seed], "warnings": [";".join(sorted(set(map(heading, caught))))]})


def heading(warning):
    """Name a warning of the package by its first words, and any other by its class."""
    if issubclass(warning.category, PCEWarning):
        return str(warning.message).partition(":")[0]
    return warning.category.__name__


def summarise(design, fits):
    warned = fits["warnings"].dropna()
    counts = Counter(name for names in warned for name in names.split(";"))
    return {
        "design": design,
        "fits": len(fits),
        "with a warning (%)": round(100 * len(warned) / len(fits), 1),
        "fits with each warning": ", ".join(f"{name} {number}" for name, number in counts.most_common()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    args = parser.parse_args()
    cases = [{"design": design} for design in args.designs]
    rows = simulate(run, "build/alarms", cases, lambda case: args.runs, args.first_seed, args.jobs)
    lines = [summarise(design, fits) for design, fits in rows.groupby("design", sort=False)]
    print(pd.DataFrame([*lines, summarise("all", rows)]).to_markdown(index=False))
    if rows["warnings"].notna().mean() > TARGET:
        sys.exit(f"More than {TARGET:.0%} of the fits gave a warning.")
