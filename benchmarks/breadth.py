"""Coverage of the default learners with 4,000 covariates, and along whole curves.

    python benchmarks/breadth.py [--designs wide] [--runs 100] [--seed 1000] [--jobs 2]

Runs are kept in build/breadth. Delete that folder after changing the code.
"""

from functools import cache

import numpy as np
import pandas as pd
from designs import DESIGNS, true_effects
from extensions import people
from runner import run_designs, side_by_side

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

THRESHOLDS, LEVELS = np.linspace(-2, 3, 200), np.linspace(0.05, 0.95, 19)


def rows(estimates, truth, what):
    low, high = estimates.confint().to_numpy().T
    covered = pd.Series((low <= truth) & (truth <= high), estimates.index.get_level_values("stratum"), name="covered")
    return covered.groupby("stratum", sort=False).mean().reset_index().assign(what=what)


def wide(seed):
    """The design of 40 correlated covariates, of which 4 matter, beside 3,960 of noise."""
    noise = pd.DataFrame(np.random.default_rng([seed, 4]).normal(size=(2000, 3960))).add_prefix("noise")
    frame = DESIGNS["sparse"].draw(2000, [seed, 5])[0].join(noise)
    pce = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s"), random_state=seed).fit()
    return rows(pce.effects(), true_effects("sparse")[pce.strata].to_numpy(), "effects")


@cache
def true_curves():
    _, _, s, _, y = people("curves", 2_000_000, np.random.default_rng(0))
    outcomes = [
        [np.sort(y(arm, arm)[(s[0] == b) & (s[1] == a)]) for arm in (0, 1)] for b, a in ((0, 1), (0, 0), (1, 1))
    ]
    functions = [[np.searchsorted(own, THRESHOLDS) / len(own) for own in arms] for arms in outcomes]
    quantiles = [[np.quantile(own, LEVELS) for own in arms] for arms in outcomes]
    return np.diff(functions, axis=1).ravel(), np.diff(quantiles, axis=1).ravel()


def curves(seed):
    x, z, s, _, y = people("curves", 3000, np.random.default_rng([seed, 6]))
    data = DoubleMLPCEData.from_arrays(x.T, np.choose(z, [y(0, 0), y(1, 1)]), z, np.choose(z, s))
    pce, true = DoubleMLPCE(data, random_state=seed).fit(), true_curves()
    return pd.concat(
        [rows(pce.distribution(THRESHOLDS), true[0], "thresholds"), rows(pce.quantiles(LEVELS), true[1], "quantiles")]
    )


def run(design, seed):
    return {"wide": wide, "curves": curves}[design](seed)


def summarise(runs):
    by_stratum = runs.groupby("stratum", sort=False)["covered"]
    return {
        "runs": by_stratum.size().iloc[0],
        "coverage, %": side_by_side(100 * by_stratum.mean(), ".1f"),
        "its error": side_by_side(100 * by_stratum.sem(), ".1f"),
    }


if __name__ == "__main__":
    run_designs(
        run, ["wide", "curves"], "build/breadth", __doc__, runs=100, keys=["design", "what"], summarise=summarise
    )
