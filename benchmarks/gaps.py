"""Coverage of the default learners under attrition, and with censored times.

    python benchmarks/gaps.py [--designs attrition] [--runs 300] [--seed 1000] [--jobs 2]

Runs are kept in build/gaps. Delete that folder after changing the code.
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
from runner import print_table, side_by_side, simulate
from scipy.special import expit, gamma, gammainc

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

HORIZON = 2


def take_up(x, z):
    return expit(2.2 * z - 1.1 + 0.5 * x[0] - 0.3 * x[1])


def people(rng, n):
    x = rng.normal(size=(4, n))
    z = rng.binomial(1, expit(0.4 * x[0] + 0.3 * x[2]))
    return x, z, rng.binomial(1, take_up(x, z))


def mean_outcome(x, z, s):
    return x[0] + np.sin(1.5 * x[1]) + 0.5 * x[2] + 0.5 * s + z * (0.5 + 0.3 * x[0])


def attrition(rng, x, z, s):
    """About 8 % lack S and Y, and another 22 % lack Y."""
    has_s = rng.random(len(z)) < expit(2.4 + 0.4 * z - 0.5 * x[1])
    has_y = has_s & (rng.random(len(z)) < expit(0.75 + 0.4 * z + 0.6 * s - 0.7 * x[0] - 0.3 * x[2]))
    y = mean_outcome(x, z, s) + rng.normal(size=len(z))
    columns = {"y": np.where(has_y, y, np.nan), "s": np.where(has_s, s, np.nan)}
    return columns, {"attrition": "at_random"}, {}, 1 - has_y.mean()


def weibull(x, z, s):
    """The shape varies with S and a covariate, so that hazards cross between the cells and within them."""
    return np.exp(0.5 * s - 0.2 + 0.25 * np.tanh(x[1])), np.exp(0.2 * z + 0.3 * s - 0.5 * x[0] + 0.2 * np.abs(x[2]))


def restricted_mean(x, z, s):
    shape, scale = weibull(x, z, s)
    return scale * gamma(1 + 1 / shape) * gammainc(1 / shape, (HORIZON / scale) ** shape)


def censoring(rng, x, z, s):
    """About 40 % are lost before their event and before the horizon."""
    shape, scale = weibull(x, z, s)
    time, lost = scale * rng.weibull(shape), rng.exponential(np.exp(0.37 - 0.3 * x[0] + 0.2 * x[3] + 0.3 * z + 0.2 * s))
    columns = {"y": np.minimum(time, lost), "event": time <= lost, "s": s}
    return columns, {"event_col": "event"}, {"horizon": HORIZON}, np.mean(lost < np.minimum(time, HORIZON))


DESIGNS = {"attrition": (attrition, mean_outcome), "censoring": (censoring, restricted_mean)}


@cache
def true_effects(design):
    x, mean = np.random.default_rng(0).normal(size=(4, 1_000_000)), DESIGNS[design][1]
    p1, p0 = take_up(x, 1), take_up(x, 0)
    strata = ((p1 - p0, 1, 0), (1 - p1, 0, 0), (p0, 1, 1))
    return np.array([np.average(mean(x, 1, s1) - mean(x, 0, s0), weights=share) for share, s1, s0 in strata])


def run(design, seed):
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    x, z, s = people(rng, 2000)
    columns, roles, options, lost = DESIGNS[design][0](rng, x, z, s)
    frame = pd.DataFrame(x.T).add_prefix("x").assign(z=z, **columns)
    pce = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s", **roles), random_state=seed, **options).fit()
    (low, high), truth = pce.confint().to_numpy().T, true_effects(design)
    columns = {"error": pce.coef - truth, "covered": (low <= truth) & (truth <= high), "se": pce.se}
    return pd.DataFrame({"stratum": pce.strata, **columns, "lost": lost})


def summarise(runs):
    by_stratum = runs.groupby("stratum", sort=False)
    return {
        "runs": by_stratum.size().iloc[0],
        "lost, %": f"{100 * runs['lost'].mean():.0f}",
        "coverage, %": side_by_side(100 * by_stratum["covered"].mean(), ".1f"),
        "bias": side_by_side(by_stratum["error"].mean().round(3) + 0, ".3f"),
        "width": side_by_side(by_stratum["se"].median() / by_stratum["error"].std(), ".2f"),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [{"design": design} for design in options.designs]
    rows = simulate(run, "build/gaps", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["design"], summarise)
