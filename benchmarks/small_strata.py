"""Coverage of the robust set by the number of folds, with "glm", 2 % compliers and 500 rows.

python benchmarks/small_strata.py [runs]
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from designs import Design

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

FOLDS = [5, 2, 1]


def design(slope):
    """The compliers' effect is 2 on average, and changes by ``slope`` with a standard normal covariate."""
    return Design(
        lambda rng, n: rng.normal(size=(n, 2)),
        lambda x: 0.5 * x[:, 0],
        lambda x, z: 0.083 * (z - 0.5) + 0.4 * x[:, 1],
        lambda x, z, s: x[:, 0] + 0.5 * x[:, 1] + s + z * (1 + slope * x[:, 1]),
    )


def run(slope, n_folds, seed):
    warnings.simplefilter("ignore")
    data = DoubleMLPCEData(design(slope).draw(500, seed)[0], "y", "z", "s")
    pce = DoubleMLPCE(data, *["glm"] * 3, n_folds=n_folds, strata=["compliers"], random_state=seed).fit(audit=False)
    robust, (low, high) = pce.robust_confset()["compliers"], pce.confint().iloc[0]
    return {
        "slope": slope,
        "folds": n_folds,
        "robust set covers": any(start <= 2 <= end for start, end in robust),
        "is unbounded": np.isinf(robust).any(),
        "its span covers": low <= 2 <= high,
    }


if __name__ == "__main__":
    runs = range(int(sys.argv[1]) if sys.argv[1:] else 300)
    rows = [run(*case) for case in product((0, 2), FOLDS, runs)]
    table = 100 * pd.DataFrame(rows).groupby(["slope", "folds"], sort=False).mean()
    print(table.reset_index().to_markdown(index=False, floatfmt=".1f"))
