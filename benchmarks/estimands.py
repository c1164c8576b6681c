"""Coverage of the default learners for the questions of drug trials and online experiments, at 2,000 rows.

    python benchmarks/estimands.py [--designs union] [--runs 200] [--seed 1000] [--jobs 2]

Runs are kept in build/estimands. Delete that folder after changing the code.
"""

from functools import cache

import numpy as np
import pandas as pd
from runner import coverage_rows, run_designs
from scipy.optimize import brentq
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

N = 2000
HORIZON = 3.0
LANDMARK = 0.4
COVARIATES = ["x0", "x1", "x2", "x3"]


def people(rng, n, defiers=False):
    """Draw everyone's covariates, arm, and both values of S, of the outcomes and of the time."""
    x = rng.normal(size=(4, n))
    frame = pd.DataFrame(x.T, columns=COVARIATES)
    frame["z"] = rng.binomial(1, expit(0.4 * x[0] + 0.3 * x[2]))
    rank = rng.random(n)
    prognosis = 0.6 * x[0] + 0.5 * np.sin(1.5 * x[1]) + 0.3 * np.abs(x[2])
    for z in (0, 1):
        if defiers:
            rank = rng.random(n)
        s = frame[f"s{z}"] = 1 * (rank < expit(2.2 * z - 1.1 + 0.5 * x[0] - 0.3 * x[1]))
        frame[f"y{z}"] = prognosis + 0.5 * s + z * (0.5 + 0.3 * x[0]) + rng.normal(size=n)
        frame[f"views{z}"] = rng.poisson(np.exp(1.5 + 0.4 * prognosis + 0.2 * s))
        frame[f"clicks{z}"] = rng.binomial(frame[f"views{z}"], expit(0.3 * x[1] + 0.4 * z * s - 1.5))
        frame[f"time{z}"] = rng.weibull(1.3, n) * np.exp(0.3 + 0.3 * z + 0.2 * s - 0.5 * prognosis)
    frame["early"] = rng.exponential(2 * np.exp(-0.3 * x[0]))
    frame["lost"] = rng.exponential(5 * np.exp(0.3 * x[3] + 0.2 * frame["z"]))
    return frame


@cache
def population(defiers=False):
    return people(np.random.default_rng(0), 2_000_000, defiers)


@cache
def compliers():
    return population().query("s1 > s0")


def observed(frame):
    names = ["s", "y", "views", "clicks", "time"]
    return frame.assign(**{name: np.where(frame["z"], frame[f"{name}1"], frame[f"{name}0"]) for name in names})


def fit(frame, seed, roles=None, **options):
    data = DoubleMLPCEData(frame, "y", "z", "s", COVARIATES, **roles or {})
    return DoubleMLPCE(data, random_state=seed, **{"strata": ["compliers"]} | options).fit()


def fit_times(frame, times, seed, landmark=None, **options):
    censored = frame.assign(y=np.minimum(times, frame["lost"]), event=times <= frame["lost"])
    return fit(censored, seed, {"event_col": "event", "landmark": landmark}, horizon=HORIZON, **options)


def union(rng, seed):
    true = population().query("s1 == 1").eval("y1 - y0").mean()
    return {"union": (fit(observed(people(rng, N)), seed, strata=["*->1"]), true)}


def one_arm(rng, seed):
    true = population(defiers=True).query("s1 == 1").eval("y1 - y0").mean()
    pce = fit(observed(people(rng, N, defiers=True)), seed, {"s_arm": 1}, strata=["*->1"])
    return {"s_arm, with defiers": (pce, true)}


@cache
def true_after_landmark():
    reaching = compliers()[compliers()["early"] > LANDMARK]
    control, treated = (np.minimum(reaching[f"time{z}"], HORIZON - LANDMARK).mean() for z in (0, 1))
    return treated - control


def landmark(rng, seed):
    """A fifth have the event before S is read, whatever their arm."""
    frame = observed(people(rng, N))
    times = np.where(frame["early"] > LANDMARK, LANDMARK + frame["time"], frame["early"])
    frame["s"] = frame["s"].where(times > LANDMARK)
    frame["lost"] += LANDMARK
    return {"landmark": (fit_times(frame, times, seed, LANDMARK), true_after_landmark())}


@cache
def true_summaries():
    """Return the compliers' hazard ratio, by Cox's equation on a fine grid, and the effect on their median."""
    times = [np.sort(compliers()[f"time{z}"]) for z in (0, 1)]
    curves = np.array([1 - np.searchsorted(of_arm, np.linspace(0, HORIZON, 601)) / len(of_arm) for of_arm in times])
    d0, d1 = -np.diff(curves)
    r0, r1 = (curves[:, 1:] + curves[:, :-1]) / 2
    ratio = brentq(lambda ratio: np.sum((d1 * r0 - ratio * d0 * r1) / (r0 + ratio * r1)), 0.01, 100)
    return ratio, np.median(times[1]) - np.median(times[0])


def summaries(rng, seed):
    frame = observed(people(rng, N))
    pce = fit_times(frame, frame["time"], seed)
    ratio, median = true_summaries()
    return {"hazard ratio": (pce.hazard_ratio(), ratio), "median": (pce.quantiles([0.5]), median)}


def rare_risk(rng, seed):
    """About 3 % have the event by the horizon."""
    slower = 31
    control, treated = ((slower * compliers()[f"time{z}"] <= HORIZON).mean() for z in (0, 1))
    frame = observed(people(rng, N))
    frame["lost"] *= 3
    pce = fit_times(frame, slower * frame["time"], seed, measure="risk")
    return {"risk ratio, 3 % events": (pce.effects("ratio"), treated / control)}


def ratio_metric(rng, seed):
    control, treated = (compliers()[f"clicks{z}"].sum() / compliers()[f"views{z}"].sum() for z in (0, 1))
    pce = fit(observed(people(rng, N)), seed)
    return {"ratio metric": (pce.outcomes([("clicks", "views")]), treated - control)}


DESIGNS = {design.__name__: design for design in (union, one_arm, landmark, summaries, rare_risk, ratio_metric)}


def run(design, seed):
    return coverage_rows(DESIGNS[design](np.random.default_rng([seed, 26]), seed))


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/estimands", __doc__, runs=200)
