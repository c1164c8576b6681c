"""The simulation of Jiang, Yang and Ding (2022): eight scenarios, 500 rows, 1,000 runs.

    python examples/paper_simulation.py [--runs 1000] [--figure paper_simulation.png]

w3 and r3 are the paper's two baselines, from Ding and Lu (2017). The slow, cross-fitted "gam" gets every tenth run.
"""

import argparse
import warnings
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from doubleml_pce import DoubleMLPCE, PCEWarning
from doubleml_pce.datasets import make_pce_JYD2022, true_effects_JYD2022

SCENARIOS = [dict(zip(("tp", "ps", "om"), right, strict=True)) for right in product([True, False], repeat=3)]
COLOURS = {"compliers": "#0072B2", "never_takers": "#E69F00", "always_takers": "#009E73"}
#: Errors beyond this are left out of the violins, but not out of the medians.
REACH = 2.5


def name(scenario):
    return " ".join(f"{model}:{'yes' if right else 'no'}" for model, right in scenario.items())


def baselines(data, scores):
    """Return Ding and Lu's weighting and regression estimates, which take the trial as randomized."""
    x, y, z, s = np.column_stack([np.ones(data.n_obs), data.x]), data.y, data.d, data.s
    p = [scores["always_takers"].to_numpy(), 1 - scores["never_takers"].to_numpy()]
    plain = [s[z == arm].mean() for arm in (0, 1)]
    strata = {
        "compliers": (0, 1, plain[1] - plain[0]),
        "never_takers": (0, 0, 1 - plain[1]),
        "always_takers": (1, 1, plain[0]),
    }
    found = {}
    for stratum, (*levels, share) in strata.items():
        weights, means, slopes, both = np.zeros(len(y)), [], [], np.zeros(len(y), dtype=bool)
        for arm, level in enumerate(levels):
            cell = (z == arm) & (s == level)
            q, frequency = (p[arm], plain[arm]) if level else (1 - p[arm], 1 - plain[arm])
            weights[cell] = w = (scores[stratum].to_numpy() / q)[cell] / ((share or np.nan) / frequency)
            means.append(np.mean(w * y[cell]))
            # Fitted weights can be negative, which rules out the usual least-squares routines.
            slopes.append(np.linalg.solve(x[cell].T * w @ x[cell], x[cell].T * w @ y[cell]))
            both |= cell
        found[stratum] = {"w3": means[1] - means[0], "r3": np.mean((weights * (x @ (slopes[1] - slopes[0])))[both])}
    return pd.DataFrame(found).T


def run(scenario, seed):
    """Return every estimator's result on one sample, one row a stratum."""
    data = make_pce_JYD2022(500, **scenario, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PCEWarning)
        pce = DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1).fit()
        table = pce.compare_estimators()["coef"].unstack("estimator", sort=False)
        flexible = (
            DoubleMLPCE(data, *["gam"] * 3, random_state=seed).fit(audit=False).coef if seed % 10 == 0 else np.nan
        )
    return baselines(data, pce.principal_scores).join(table).assign(**{"triply-robust, gam": flexible})


def simulate(runs, n_jobs=-1):
    """Return the errors, indexed by (scenario, stratum)."""
    errors = {}
    for scenario in SCENARIOS:
        tables = Parallel(n_jobs)(delayed(run)(scenario, seed) for seed in range(runs))
        truth = true_effects_JYD2022(**scenario)
        errors[name(scenario)] = pd.concat([table.sub(truth, axis=0) for table in tables])
    return pd.concat(errors, names=["scenario"])


def plot(errors):
    fig, axes = plt.subplots(8, 3, figsize=(10, 14), sharex=True, sharey=True, layout="constrained")
    for ax, ((scenario, stratum), own) in zip(axes.flat, errors.groupby(level=[0, 1], sort=False), strict=True):
        shown = [np.r_[column[column.abs() < REACH]] for _, column in own.items()]
        drawn = [position for position, values in enumerate(shown) if len(values) > 1]
        for body in ax.violinplot([shown[i] for i in drawn], drawn, widths=0.9, showextrema=False)["bodies"]:
            body.set(color=COLOURS[stratum], alpha=0.6, linewidth=0)
        ax.plot(own.median().to_numpy(), "k_", markersize=9)
        ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
        ax.set_title(f"{stratum.replace('_', '-')}; {scenario}", fontsize="medium")
        ax.set_xticks(range(own.shape[1]), own.columns, rotation=50, ha="right", rotation_mode="anchor")
        ax.set_ylim(-REACH, REACH)
        ax.spines[["top", "right"]].set_visible(False)
    fig.supylabel("Estimate minus truth (black: median)")
    return fig


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--figure", default="paper_simulation.png")
    options = parser.parse_args()
    errors = simulate(options.runs)
    medians = errors.filter(like="triply").groupby(level=[0, 1], sort=False).median()
    print("Median error", medians.unstack(sort=False).round(2).to_string(), sep="\n")
    plot(errors).savefig(options.figure, dpi=100)
