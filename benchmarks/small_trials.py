"""Coverage of the default learners in studies of 120 and 150 rows.

    python benchmarks/small_trials.py [--designs trial] [--runs 300] [--seed 1000] [--jobs 2]

Runs are kept in build/small_trials. Delete that folder after changing the code.
"""

import argparse
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
from designs import DESIGNS as LARGER_DESIGNS
from designs import Design
from runner import print_table, simulate

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.crossfit import predict

#: Log odds at which nobody takes the treatment.
NEVER = -50


def normal(count):
    return lambda rng, n: rng.normal(size=(n, count))


DESIGNS = {
    "trial": Design(
        normal(4),
        lambda x: np.zeros(len(x)),
        lambda x, z: 0.8 + 0.8 * x[:, 0] if z else np.full(len(x), NEVER),
        lambda x, z, s: x[:, 0] + 0.5 * x[:, 1] + s * (1 + 0.5 * x[:, 0]),
    ),
    "two-sided trial": Design(
        normal(5),
        lambda x: np.zeros(len(x)),
        lambda x, z: 3 * z - 1.5 + 0.5 * x[:, 0],
        lambda x, z, s: x[:, 0] + 0.5 * x[:, 1] ** 2 + s + 0.5 * z,
    ),
    "linear confounding": Design(
        normal(6),
        lambda x: 0.35 * x.sum(axis=1),
        lambda x, z: 1 + 0.3 * x[:, :3].sum(axis=1) if z else np.full(len(x), NEVER),
        lambda x, z, s: 0.4 * x.sum(axis=1) + s,
    ),
    **{name: LARGER_DESIGNS[name] for name in ("binary", "covarying", "survey", "real covariates", "interactions")},
}


@cache
def true_effect(design):
    true = DESIGNS[design].nuisances(DESIGNS[design].covariates(np.random.default_rng(0), 1_000_000))
    return np.average(true["ml_g11"] - true["ml_g00"], weights=true["ml_r1"] - true["ml_r0"])


def run(design, seed):
    n = 120 if seed % 2 else 150
    frame, _ = DESIGNS[design].draw(n, [seed, 23])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s"), strata=["compliers"], random_state=seed).fit()
    low, high = model.confint().iloc[0]
    row = {
        "z": (model.coef[0] - true_effect(design)) / model.se[0],
        "covered": low <= true_effect(design) <= high,
        "warnings": "; ".join(str(warning.message).partition(":")[0] for warning in caught) or "none",
        "width": high - low,
    }
    with mock.patch.object(predict, "undersmoothed", lambda sample, plan, fitted, keys: fitted):
        low, high = model.fit().confint().iloc[0]
    return pd.DataFrame([row | {"plain covered": low <= true_effect(design) <= high, "plain width": high - low}])


def summarise(runs):
    warned = runs["warnings"] != "none"
    return {
        "runs": len(runs),
        "coverage, %": f"{100 * runs['covered'].mean():.1f}",
        "without undersmoothing, %": f"{100 * runs['plain covered'].mean():.1f}",
        "width over that without": f"{(runs['width'] / runs['plain width']).mean():.3f}",
        "mean of z": f"{runs['z'].mean():.2f}",
        "spread of z": f"{runs['z'].std():.2f}",
        "warned, %": f"{100 * warned.mean():.0f}",
        "wrong and unwarned, %": f"{100 * (~runs['covered'] & ~warned).mean():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [{"design": design} for design in options.designs]
    rows = simulate(run, "build/small_trials", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["design"], summarise)
