"""A hard design on both sides of each size at which the code changes its method.

    python benchmarks/size_limits.py [--limits covariates] [--runs 100] [--seed 1000] [--jobs 2]

Three limits are lowered, so that small tables pass them. Runs are kept in build/size_limits. Delete that folder after
changing the code.
"""

import argparse
import time
import warnings
from unittest import mock

import dask
import dask.dataframe
import gaps
import numpy as np
import pandas as pd
from confounders import compare_with_truth, hidden_confounders, shaped_confounders, sites, summarise, weak_confounders
from designs import DESIGNS
from runner import print_table, simulate

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.designs.survival import hazards
from doubleml_pce.learners.auto import dense


def covariates(rng, seed, count):
    return compare_with_truth(*weak_confounders(rng, count), seed)


def curved_covariates(rng, seed, count):
    return compare_with_truth(*shaped_confounders(rng, count, "squares"), seed)


def hidden_covariates(rng, seed, count):
    return compare_with_truth(*hidden_confounders(rng, count), seed)


def factors(rng, seed, count):
    """Each has four levels. From 14 factors on, those beside the largest have over 50."""
    return compare_with_truth(*shaped_confounders(rng, count, "factors"), seed)


def rows_of_the_ridge(rng, seed, rows):
    """The ridge regression of 600 weak confounders uses at most so many of a fold's 1,600 training rows."""
    with mock.patch.object(dense, "MOST_DIRECTIONS", rows):
        return compare_with_truth(*weak_confounders(rng, 600), seed)


def levels(rng, seed, count):
    return compare_with_truth(*sites(rng, count), seed)


def rows_of_a_site(rng, seed, rows):
    return compare_with_truth(*sites(rng, 4000 // rows, rows), seed)


def rows_searched(rng, seed, n):
    """Four fifths of the rows train each model. The confounders are fast oscillations."""
    return compare_with_truth(*DESIGNS["waves"].draw(n, rng), {}, seed)


def rows_audited(rng, seed, n):
    """A wrong "glm" must be replaced."""
    return compare_with_truth(*DESIGNS["saturating"].draw(n, rng), {}, seed, ml_g="glm", ml_m="glm", ml_r="glm")


def rows_of_a_dask_sample(rng, seed, rows):
    """The learners are trained on so many of 8,000 rows with 200 weak confounders."""
    frame, true, roles = weak_confounders(rng, 200, n=8000)
    settings = {"doubleml_pce.collect_bytes": 1, "doubleml_pce.training_bytes": 8 * 200 * rows, "scheduler": "sync"}
    with dask.config.set(settings):
        return compare_with_truth(dask.dataframe.from_pandas(frame, 2), true, roles, seed)


def lines_of_a_hazard(rng, seed, lines):
    """The 2,000 rows of the benchmark of censored times come to about 12,000 lines in each training fold."""
    x, z, s = gaps.people(rng, 2000)
    columns, roles, options, _ = gaps.censoring(rng, x, z, s)
    data = DoubleMLPCEData(pd.DataFrame(x.T).add_prefix("x").assign(z=z, **columns), "y", "z", "s", **roles)
    start = time.process_time()
    with mock.patch.object(hazards, "MOST_LINES", lines), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DoubleMLPCE(data, strata=["compliers"], random_state=seed, **options).fit()
    truth = gaps.true_effects("censoring")[0]
    low, high = model.confint().iloc[0]
    row = {
        "excess error": model.coef[0] - truth,
        "std err": model.se[0],
        "covered": low <= truth <= high,
        "warnings": "; ".join(str(warning.message).partition(":")[0] for warning in caught) or "none",
        "seconds": time.process_time() - start,
    }
    return pd.DataFrame([row])


#: Each limit's simulation, and the sizes to run it at.
LIMITS = {
    "covariates": (covariates, [150, 151]),
    "curved covariates": (curved_covariates, [150, 151]),
    "hidden covariates": (hidden_covariates, [150, 151, 1200]),
    "factors": (factors, [13, 14]),
    "rows of the ridge": (rows_of_the_ridge, [1600, 500]),
    "levels": (levels, [100, 101]),
    "rows of a site": (rows_of_a_site, [4, 19, 20]),
    "rows searched": (rows_searched, [12_400, 12_600, 40_000]),
    "rows audited": (rows_audited, [20_000, 20_001]),
    "rows of a Dask sample": (rows_of_a_dask_sample, [8000, 2000]),
    "lines of a hazard": (lines_of_a_hazard, [1_000_000, 4000]),
}


def run(limit, size, seed):
    return LIMITS[limit][0](np.random.default_rng([seed, 24]), seed, size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", nargs="+", default=list(LIMITS), choices=list(LIMITS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [{"limit": limit, "size": size} for limit in options.limits for size in LIMITS[limit][1]]
    rows = simulate(run, "build/size_limits", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["limit", "size"], summarise)
