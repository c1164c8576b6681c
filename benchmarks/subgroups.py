"""Relative lifts by segment: their coverage, and the size of the tests that the segments' lifts are equal.

Opting in multiplies each metric by the same factor in every segment, so no test should reject. One factor has segments
of 10 to 40 % of the users. "views" is a count, "clicks/views" a ratio metric, "bought" a rare event, and "revenue" is
mostly zero and otherwise log-normal.
"""

import numpy as np
import pandas as pd
from runner import run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, RefusalError

DESIGNS = ["plain", "clusters", "weights", "auto"]
LIFTS = {"views": 1.2, ("clicks", "views"): 1.15, "bought": 1.5, "revenue": 1.5}


def study(design, rng, n=4000):
    activity = rng.normal(size=n)
    segment = rng.choice(list("abcd"), n, p=[0.1, 0.2, 0.3, 0.4])
    cluster = rng.integers(40, size=n)
    z = rng.permutation(40)[cluster] % 2 if design == "clusters" else rng.integers(2, size=n)
    s = z * (rng.random(n) < expit(0.5 + 0.6 * activity + 0.5 * (segment == "a")))
    level = np.exp(0.4 * activity + 0.3 * (segment == "b"))
    if design == "clusters":
        level *= rng.lognormal(0, 0.2, 40)[cluster]
    views = rng.poisson(4 * level * 1.2**s)
    bought = rng.binomial(1, np.minimum(0.04 * level * 1.5**s, 1))
    metrics = {"views": views, "clicks": rng.binomial(views, 0.1 * 1.15**s), "bought": bought}
    metrics["revenue"] = bought * rng.lognormal(3, 0.7, n)
    others = {"activity": activity, "segment": segment, "new": rng.random(n) < 0.4, "cluster": cluster}
    return pd.DataFrame(metrics | others | {"z": z, "s": s, "w": rng.lognormal(0, 0.5, n)})


def run(design, seed):
    frame = study(design, np.random.default_rng(seed))
    roles = {"clusters": {"cluster_cols": "cluster"}, "weights": {"weights_col": "w"}}.get(design, {})
    learner = "auto" if design == "auto" else "glm"
    data = DoubleMLPCEData(frame, "views", "z", "s", ["activity", "segment"], **roles)
    pce = DoubleMLPCE(data, learner, 0.5, learner, strata=["compliers"], random_state=seed).fit(audit=False)
    rows = []
    for metric, lift in LIFTS.items():
        row = {"result": "/".join(metric) if isinstance(metric, tuple) else metric}
        try:
            found = pce.outcomes([metric], scale="ratio", groups=["segment", "new"])
        except RefusalError:
            rows.append(row | {"refused": 1})
            continue
        low, high = found["segment"].confint().to_numpy().T
        row |= dict(zip("abcd", 1 * ((low <= lift) & (lift <= high)), strict=True))
        rows.append(row | {"refused": 0} | dict(zip("42", 1 * (found.test_equality()["pvalue"] < 0.05), strict=True)))
    return pd.DataFrame(rows)


def summarise(runs):
    def percent(names):
        return " / ".join(f"{100 * runs[name].mean():.1f}" for name in names)

    return {
        "runs (refused)": f"{len(runs)} ({runs['refused'].sum()})",
        "coverage by segment, %": percent("abcd"),
        "test rejects, 4 / 2 groups, %": percent("42"),
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/subgroups", __doc__, runs=200, summarise=summarise)
