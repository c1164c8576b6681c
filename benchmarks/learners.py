"""Coverage, bias, error ratio and time of each learner, and how often the audit warns, on designs with a known truth.

    python benchmarks/learners.py [--learners auto gam] [--designs paper] [--runs 100] [--seed 1000] [--jobs 2]
    python benchmarks/learners.py --card

Runs are kept in build/learners, so an interrupted benchmark resumes. Delete that folder after changing a learner.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from designs import DESIGNS, true_effects
from lightgbm import LGBMClassifier, LGBMRegressor
from runner import print_table, side_by_side, simulate
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.datasets import load_card

#: Those other than "auto" are only run at the larger size, and on the designs in AUDITED.
RUNS = {"auto": 300, "glm": 100, "gam": 100, "boosting": 100, "LightGBM": 100, "forest": 100}
AUDITED = ["interactions", "binary"]
#: The most runs at the smaller size.
SMALL_RUNS = 200
ABOUT_LEARNERS = ("Unreliable learner", "Leftover confounding", "Overfitted", "Nothing to learn", "Audit failed")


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


def run(learner, design, n, seed):
    """Fit one sample with the learner, and with the true nuisances."""
    frame, true = DESIGNS[design].draw(n, [seed, n, 3])
    data = DoubleMLPCEData(frame, "y", "z", "s")
    model = DoubleMLPCE(data, *learners(learner, DESIGNS[design].binary), random_state=seed)
    oracle = model.fit(external_predictions={"z": true}).coef
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        low, high = model.fit().confint().to_numpy().T
    seconds, truth = time.process_time() - start, true_effects(design)[model.strata].to_numpy()
    columns = {"error": model.coef - truth, "oracle": oracle - truth, "covered": (low <= truth) & (truth <= high)}
    columns["warned"] = any(str(warning.message).startswith(ABOUT_LEARNERS) for warning in caught)
    if (audit := model.learner_audit) is not None:
        columns["stacked"] = audit["stacked coef"].to_numpy() - truth
    return pd.DataFrame({"seed": seed, "stratum": model.strata, **columns, "seconds": seconds})


def root_mean_square(runs, column):
    return np.sqrt((runs[column] ** 2).groupby(runs["stratum"], sort=False).mean())


def summarise(runs):
    """Return one row of the table, with the strata side by side."""
    by_stratum = runs.groupby("stratum", sort=False)
    return {
        "runs": by_stratum.size().iloc[0],
        "coverage, %": side_by_side(100 * by_stratum["covered"].mean(), ".1f"),
        "bias": side_by_side(by_stratum["error"].mean().round(2) + 0, ".2f"),
        "error": side_by_side(root_mean_square(runs, "error") / root_mean_square(runs, "oracle"), ".2f"),
        "warned, %": f"{100 * runs['warned'].mean():.0f}",
        "seconds": f"{runs['seconds'].median():.1f}",
    }


def summarise_audit(runs):
    plain, warned = summarise(runs), runs["warned"].astype(bool)
    missed = (~runs["covered"] & ~warned).groupby(runs["stratum"], sort=False).mean()
    return {name: plain[name] for name in ("runs", "coverage, %", "error")} | {
        "warned, %": f"{100 * warned.mean():.0f}",
        "wrong and unwarned, %": side_by_side(100 * missed, ".0f"),
        "stacked over auto": side_by_side(root_mean_square(runs, "stacked") / root_mean_square(runs, "auto"), ".2f"),
    }


def card():
    effects = [DoubleMLPCE(load_card(), random_state=seed).fit().coef[0] for seed in range(100, 120)]
    print(
        f"Card's compliers, 20 seeds: {min(effects):.3f} to {max(effects):.3f}, deviation {np.std(effects, ddof=1):.4f}"
    )


def main(options):
    cases = [
        {"learner": learner, "n": n, "design": design}
        for learner in dict.fromkeys(["auto", *options.learners])
        for n in ([2000, 500] if learner == "auto" and learner in options.learners else [2000])
        for design in options.designs or (DESIGNS if learner == "auto" else AUDITED)
        if n == 2000 or design not in ("corner", "waves")
    ]
    for case in cases:
        true_effects(case["design"])

    def runs(case):
        return options.runs or (SMALL_RUNS if case["n"] == 500 else RUNS[case["learner"]])

    rows = simulate(run, "build/learners", cases, runs, options.seed, options.jobs)
    auto, others = rows[rows["learner"] == "auto"], rows[rows["learner"] != "auto"]
    print_table(auto, ["n", "design"], summarise)
    if len(others):
        keys = ["n", "design", "seed", "stratum"]
        print_table(
            others.merge(auto[keys].assign(auto=auto["error"]), on=keys), ["learner", "design"], summarise_audit
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, help="for every learner, a multiple of 25")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--card", action="store_true")
    options = parser.parse_args()
    card() if options.card else main(options)
