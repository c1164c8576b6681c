"""Coverage and width of the trimming bounds, in cells that are normal given the covariates.

    python benchmarks/bounds.py [--seed 1000] [--jobs 2]

Runs are kept in build/bounds. Delete that folder after changing the code.
"""

import argparse
import time
from functools import cache

import numpy as np
import pandas as pd
from runner import print_table, side_by_side, simulate
from scipy.special import expit
from scipy.stats import norm

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: The runs for each (learner, rows, useless covariates).
RUNS = {
    ("auto", 2000, 0): 300,
    ("auto", 5000, 0): 25,
    ("auto", 5000, 25): 25,
    ("glm", 5000, 0): 300,
    ("glm", 5000, 25): 300,
}


def take_up(x, z):
    return expit(2 * z - 1 + 0.6 * x[0] - 0.3 * x[1])


def centre(x, z, s):
    return x[0] + x[1] + 0.5 * np.sin(1.5 * x[2]) + 0.5 * s + z * (0.5 + 0.3 * x[0])


def spread(x):
    return np.exp(0.3 * x[1])


@cache
def sharp_ends():
    """The mean of the top part w of a normal cell lies pdf(ppf(w)) / w deviations above the cell's."""
    x = np.random.default_rng(0).normal(size=(3, 1_000_000))
    p1, p0 = take_up(x, 1), take_up(x, 0)
    treated, control = (spread(x) * q * norm.pdf(norm.ppf((p1 - p0) / q)) for q in (p1, 1 - p0))
    ends = []
    for share, s1, s0, reach in ((p1 - p0, 1, 0, treated + control), (1 - p1, 0, 0, control), (p0, 1, 1, treated)):
        middle = np.mean(share * (centre(x, 1, s1) - centre(x, 0, s0)))
        ends.append(np.array([middle - reach.mean(), middle + reach.mean()]) / share.mean())
    return np.array(ends)


def run(learner, n, useless, seed):
    rng = np.random.default_rng([seed, n])
    x = rng.normal(size=(3, n))
    z = rng.binomial(1, expit(0.4 * x[0] + 0.3 * x[2]))
    s = rng.binomial(1, take_up(x, z))
    y = centre(x, z, s) + spread(x) * rng.normal(size=n)
    data = DoubleMLPCEData.from_arrays(np.vstack([x, rng.normal(size=(useless, n))]).T, y, z, s)
    start = time.process_time()
    pce = DoubleMLPCE(data, learner, learner, learner, random_state=seed).fit(audit=False)
    middle = time.process_time()
    table, true = pce.bounds().summary, sharp_ends()
    low, high = table.to_numpy()[:, 4:].T
    columns = {end: (low <= true[:, i]) & (true[:, i] <= high) for i, end in enumerate(["lower", "upper"])}
    columns |= {"width": (table["upper"] - table["lower"]).to_numpy() / np.diff(true)[:, 0]}
    return pd.DataFrame({"stratum": pce.strata, **columns, "time": (time.process_time() - middle) / (middle - start)})


def summarise(runs):
    by_stratum = runs.groupby("stratum", sort=False)
    return {
        "runs": by_stratum.size().iloc[0],
        **{f"covers the {end} end, %": side_by_side(100 * by_stratum[end].mean(), ".1f") for end in ("lower", "upper")},
        "width over sharp": side_by_side(by_stratum["width"].mean(), ".2f"),
        "time over the fit's": f"{runs['time'].median():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options, keys = parser.parse_args(), ["learner", "n", "useless"]
    cases = [dict(zip(keys, case, strict=True)) for case in RUNS]
    rows = simulate(run, "build/bounds", cases, lambda case: RUNS[tuple(case.values())], options.seed, options.jobs)
    print_table(rows, keys, summarise)
