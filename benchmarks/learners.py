"""Coverage, error and width of the default on fixed designs, and what undersmoothing changes in them.

    python benchmarks/learners.py [--designs paper] [--runs 100] [--seed 1000] [--jobs 2]
    python benchmarks/learners.py --card

Runs are kept in build/learners, so an interrupted benchmark resumes. Delete that folder after changing a learner.
"""

import argparse
from unittest import mock

import numpy as np
import pandas as pd
from designs import DESIGNS, true_effects
from runner import print_table, simulate

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData
from doubleml_pce.crossfit import predict
from doubleml_pce.datasets import load_card

#: These cannot be learned from the smaller size.
LARGE_ONLY = ("corner", "waves")


def outcome_of(model, truth, prefix=""):
    low, high = model.confint().to_numpy().T
    columns = {"error": model.coef - truth, "se": model.se, "covered": (low <= truth) & (truth <= high)}
    return {prefix + name: values for name, values in columns.items()}


def run(design, n, seed):
    """Fit one sample by default, with the same predictions before they were undersmoothed, and with the true ones."""
    frame, true = DESIGNS[design].draw(n, [seed, n, 3])
    model = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s"), random_state=seed)
    truth = true_effects(design)[model.strata].to_numpy()
    with mock.patch.object(predict, "undersmoothed", wraps=predict.undersmoothed) as step:
        columns = outcome_of(model.fit(), truth) | {"noted": bool(model.notes)}
    _, _, before, _ = step.call_args.args
    for prefix, predictions in {"plain ": before.predictions, "ideal ": true}.items():
        columns |= outcome_of(model.fit(external_predictions={"z": predictions}, audit=False), truth, prefix)
    return pd.DataFrame({"seed": seed, "stratum": model.strata, **columns})


def summarise(runs):
    """Return one row of the table, for all strata together."""
    error, ideal_error = (np.mean((runs[name] / runs["ideal se"]) ** 2) for name in ("error", "ideal error"))
    return {
        "runs": len(runs.drop_duplicates(["design", "seed"])),
        "coverage, %": f"{100 * runs['covered'].mean():.1f}",
        "without undersmoothing, %": f"{100 * runs['plain covered'].mean():.1f}",
        "width over that without": f"{(runs['se'] / runs['plain se']).mean():.3f}",
        "error": f"{np.sqrt(error / ideal_error):.2f}",
        "with a note, %": f"{100 * runs['noted'].mean():.0f}",
    }


def card():
    fits = [DoubleMLPCE(load_card(baseline_only=True), random_state=seed).fit() for seed in range(100, 120)]
    effects = [fit.coef[0] for fit in fits]
    spread = np.std(effects, ddof=1) / np.mean([fit.se[0] for fit in fits])
    print(f"Card's compliers, 20 seeds: {min(effects):.3f} to {max(effects):.3f}, {spread:.2f} standard errors")


def main(options):
    sizes = {design: [2000] if design in LARGE_ONLY else [2000, 400] for design in options.designs}
    cases = [{"n": n, "design": design} for n in (2000, 400) for design in sizes if n in sizes[design]]
    for design in sizes:
        true_effects(design)
    rows = simulate(run, "build/learners", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["n", "design"], summarise)
    print_table(rows, ["n"], summarise)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--card", action="store_true")
    options = parser.parse_args()
    card() if options.card else main(options)
