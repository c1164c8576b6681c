"""Coverage, bias, error ratio and time of each learner, on designs whose truth is known.

    python benchmarks/learners.py [--learners auto gam] [--runs 100] [--jobs 2]

Runs are kept in build/learners, so an interrupted benchmark resumes. Delete that folder after changing a learner.
"""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from designs import DESIGNS, true_effects
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

FOLDER = Path("build/learners")
#: The number of runs of each learner. Those other than "auto" are only run at the larger size.
RUNS = {"auto": 300, "glm": 100, "gam": 25, "boosting": 25, "LightGBM": 25, "forest": 25}
BLOCK = 25


def learners(name, binary):
    stock = {
        "LightGBM": (LGBMRegressor(verbose=-1, n_jobs=1), LGBMClassifier(verbose=-1, n_jobs=1)),
        "forest": tuple(
            forest(50, min_samples_leaf=5, max_features=1 / 3)
            for forest in (RandomForestRegressor, RandomForestClassifier)
        ),
    }
    regressor, classifier = stock.get(name, (name, name))
    return classifier if binary else regressor, classifier, classifier


def run(name, design, n, seed):
    """Fit one sample with the learner, and with the true nuisances."""
    frame, true = DESIGNS[design].draw(n, [seed, n, 3])
    model = DoubleMLPCE(
        DoubleMLPCEData(frame, "y", "z", "s"), *learners(name, DESIGNS[design].binary), random_state=seed
    )
    oracle = model.fit(external_predictions={"z": true}).coef
    start = time.process_time()
    low, high = model.fit().confint().to_numpy().T
    seconds, truth = time.process_time() - start, true_effects(design)[model.strata].to_numpy()
    columns = {"error": model.coef - truth, "oracle": oracle - truth, "covered": (low <= truth) & (truth <= high)}
    return pd.DataFrame({"stratum": model.strata, **columns, "seconds": seconds})


def block(name, design, n, first):
    path = FOLDER / f"{name}_{design}_{n}_{first}.csv"
    if not path.exists():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pd.concat(run(name, design, n, seed) for seed in range(first, first + BLOCK)).to_csv(path, index=False)
    return pd.read_csv(path).assign(learner=name, design=design, n=n)


def summarise(runs):
    """Return one row of the table, with the strata side by side."""
    by_stratum = runs.assign(squared=runs["error"] ** 2, oracle=runs["oracle"] ** 2).groupby("stratum", sort=False)
    means = by_stratum[["covered", "error", "squared", "oracle"]].mean()
    return {
        "runs": by_stratum.size().iloc[0],
        "coverage, %": " / ".join(f"{100 * value:.1f}" for value in means["covered"]),
        "bias": " / ".join(f"{value:.2f}" for value in means["error"]),
        "error": " / ".join(f"{value:.2f}" for value in np.sqrt(means["squared"] / means["oracle"])),
        "seconds": f"{runs['seconds'].median():.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--runs", type=int, help=f"for every learner, a multiple of {BLOCK}")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    blocks = (
        delayed(block)(name, design, n, first)
        for name in options.learners
        for first, n, design in product(range(0, options.runs or RUNS[name], BLOCK), (2000, 500), DESIGNS)
        if n == 2000 or name == "auto"
    )
    results = pd.concat(Parallel(options.jobs)(blocks))
    groups = results.groupby(["learner", "n", "design"], sort=False)
    rows = [dict(zip(("learner", "n", "design"), key, strict=True)) | summarise(runs) for key, runs in groups]
    print(pd.DataFrame(rows).to_markdown(index=False, disable_numparse=True))


if __name__ == "__main__":
    main()
