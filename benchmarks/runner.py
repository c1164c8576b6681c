"""Run a simulation in blocks that are saved as they finish, so that an interrupted benchmark resumes."""

import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

BLOCK = 25


def _block(run, folder, case, first):
    path = folder / f"{'_'.join(map(str, case.values()))}_{first}.csv"
    if not path.exists():
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            pd.concat(run(**case, seed=seed) for seed in range(first, first + BLOCK)).to_csv(path, index=False)
    return pd.read_csv(path).assign(**case)


def simulate(run, folder, cases, runs, first_seed, jobs):
    """Return the rows of ``run(**case, seed=)`` for each case and ``runs(case)`` seeds, in the order of the cases."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    blocks = [(first, i) for i, case in enumerate(cases) for first in range(0, runs(case), BLOCK)]
    # The cases advance together, so that a benchmark that is stopped early has some of each.
    done = Parallel(jobs, backend="multiprocessing", batch_size=1)(
        delayed(_block)(run, Path(folder), cases[i], first_seed + first) for first, i in sorted(blocks)
    )
    by_block = dict(zip(sorted(blocks), done, strict=True))
    return pd.concat(by_block[block] for block in blocks)


def print_table(rows, keys, summarise):
    """Print one line for each combination of ``keys``."""
    lines = [dict(zip(keys, key, strict=True)) | summarise(own) for key, own in rows.groupby(keys, sort=False)]
    print(pd.DataFrame(lines).to_markdown(index=False, disable_numparse=True))


def side_by_side(values, form):
    return " / ".join(format(value, form) for value in values)
