"""Run a simulation in blocks that are saved as they finish, so that an interrupted benchmark resumes."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

BLOCK = 5


def _block(run, folder, case, first, end):
    seeds = range(first, min(first + BLOCK, end))
    path = folder / f"{'_'.join(map(str, case.values()))}_{seeds[0]}_{seeds[-1]}.csv"
    if not path.exists():
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            pd.concat(run(**case, seed=seed) for seed in seeds).to_csv(path, index=False)
    return pd.read_csv(path).assign(**case)


def simulate(run, folder, cases, runs, first_seed, jobs):
    """Return the rows of ``run(**case, seed=)`` for each case and ``runs(case)`` seeds, in the order of the cases."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    blocks = [(first, i) for i, case in enumerate(cases) for first in range(0, runs(case), BLOCK)]
    # The cases advance together, so that a benchmark that is stopped early has some of each.
    done = Parallel(jobs, backend="multiprocessing", batch_size=1)(
        delayed(_block)(run, Path(folder), cases[i], first_seed + first, first_seed + runs(cases[i]))
        for first, i in sorted(blocks)
    )
    by_block = dict(zip(sorted(blocks), done, strict=True))
    return pd.concat(by_block[block] for block in blocks)


def print_table(rows, keys, summarise):
    """Print one line for each combination of ``keys``."""
    lines = [dict(zip(keys, key, strict=True)) | summarise(own) for key, own in rows.groupby(keys, sort=False)]
    print(pd.DataFrame(lines).to_markdown(index=False, disable_numparse=True))


def side_by_side(values, form):
    return " / ".join(format(value, form) for value in values)


def coverage_rows(found):
    """Compare results with their truths, given as ``{name: (result, truth)}``. Ratios are compared in logarithms."""
    tables = []
    for name, (result, truth) in found.items():
        low, high = result.confint().to_numpy().T
        is_ratio = "std err (log)" in result.summary
        error = np.log(result.coef / truth) if is_ratio else result.coef - truth
        covered = (low <= truth) & (truth <= high)
        columns = {"result": name, "row": range(len(error)), "error": error, "se": result.se, "covered": covered}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def summarise_coverage(runs):
    by_row = runs.groupby("row")
    return {
        "runs": by_row.size().iloc[0],
        "coverage, %": side_by_side(100 * by_row["covered"].mean(), ".1f"),
        "bias over error": side_by_side((by_row["error"].mean() / by_row["se"].median()).round(2) + 0, ".2f"),
        "RMSE": side_by_side(by_row["error"].apply(lambda error: np.sqrt(np.mean(error**2))), ".3f"),
    }


def run_designs(run, designs, folder, description, runs, keys=("design", "result"), summarise=summarise_coverage):
    """Read the command line, simulate ``run(design, seed)``, and print a line for each combination of ``keys``.

    The default ``summarise`` is for a ``run`` that returns ``coverage_rows``.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--designs", nargs="+", default=list(designs), choices=list(designs))
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [{"design": design} for design in options.designs]
    rows = simulate(run, folder, cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, list(keys), summarise)
