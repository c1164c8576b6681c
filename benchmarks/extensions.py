"""Coverage of the default learners with three levels of S, with a mediator and with three arms, on nonlinear designs.

    python benchmarks/extensions.py [--designs levels] [--runs 300] [--seed 1000] [--jobs 2]

Runs are kept in build/extensions. Delete that folder after changing the code.
"""

from functools import cache

import numpy as np
import pandas as pd
from runner import run_designs, side_by_side
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData


def people(design, n, rng):
    """Draw every potential value. From the middle of three levels all go on at one rate, wherever they began."""
    x, arms = rng.normal(size=(4, n)), 3 if design == "arms" else 2
    odds = np.exp([0 * x[0], 0.4 * x[0] + 0.3 * np.sin(1.5 * x[2]), 0.4 * np.abs(x[1]) - 0.3 * x[0] - 0.3][:arms])
    z = (rng.random(n) > np.cumsum(odds / odds.sum(axis=0), axis=0)[:-1]).sum(axis=0)
    rank, index = rng.random(n), 0.5 * np.tanh(1.5 * x[0]) - 0.3 * x[1]
    s = [1 * (rank < expit(index + shift)) for shift in (-1, 1, 0.6)[:arms]]
    if design == "levels":
        start = np.digitize(rng.logistic(size=n) + index, [0, 1.6])
        reached = start + ((start == 0) & (rng.random(n) < expit(0.7 + 0.4 * x[1])))
        s = [start, reached + ((reached == 1) & (rng.random(n) < expit(0.3 * np.abs(x[2]) - 0.1)))]
    m = [0.5 * np.sin(1.5 * x[0]) + 0.3 * arm + 0.4 * own + rng.normal(size=n) for arm, own in enumerate(s)]
    noise = rng.normal(size=n)

    def outcome(arm, mediator_arm):
        through = (design == "mediation") * (m[mediator_arm] + 0.5 * arm * np.tanh(m[mediator_arm]))
        return x[0] + np.sin(1.5 * x[1]) + 0.4 * x[0] * x[2] + 0.5 * s[arm] + arm * (0.5 + 0.3 * x[0]) + through + noise

    return x, z, s, m, outcome


@cache
def truths(design):
    _, _, s, _, y = people(design, 4_000_000, np.random.default_rng(0))
    pairs = [(0, 1), (0, 2), (1, 2), (0, 0), (1, 1), (2, 2)] if design == "levels" else [(0, 1), (0, 0), (1, 1)]
    found = []
    for arm in range(1, len(s)):
        steps = [y(1, 0) - y(0, 0), y(1, 1) - y(1, 0)] if design == "mediation" else [y(arm, arm) - y(0, 0)]
        found += [step[(s[0] == before) & (s[arm] == after)].mean() for before, after in pairs for step in steps]
    return np.array(found)


def run(design, seed):
    x, z, s, m, y = people(design, 3000, np.random.default_rng([seed, len(design)]))
    seen = {"s": np.choose(z, s), "m": np.choose(z, m), "y": np.choose(z, [y(arm, arm) for arm in range(len(s))])}
    frame = pd.DataFrame(x.T).add_prefix("x")
    listed = {"levels": {"s_levels": [0, 1, 2]}, "arms": {"arms": [0, 1, 2]}}.get(design, {})
    pce = DoubleMLPCE(
        DoubleMLPCEData(frame.assign(z=z, **seen), "y", "z", "s", list(frame), **listed), random_state=seed
    ).fit()
    table = pce.mediation("m").summary.drop("total", level="effect") if design == "mediation" else pce.summary
    (coef, se, *_, low, high), truth = table.to_numpy().T, truths(design)
    return pd.DataFrame(
        {"row": range(len(coef)), "error": coef - truth, "covered": (low <= truth) & (truth <= high), "se": se}
    )


def summarise(runs):
    by_row = runs.groupby("row")
    return {
        "runs": by_row.size().iloc[0],
        "coverage, %": side_by_side(100 * by_row["covered"].mean(), ".1f"),
        "bias over error": side_by_side((by_row["error"].mean() / by_row["se"].median()).round(2) + 0, ".2f"),
    }


if __name__ == "__main__":
    run_designs(
        run,
        ["levels", "mediation", "arms"],
        "build/extensions",
        __doc__,
        runs=300,
        keys=["design"],
        summarise=summarise,
    )
