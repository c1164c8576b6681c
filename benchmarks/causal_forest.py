"""The error of predicted effects, beside that of EconML's causal forest. It needs ``pip install econml``.

With S = Z everyone is a complier, so both predict the conditional average treatment effect. Each is trained on 2,000
rows, and judged on 5,000 new ones. Both have their defaults, except that the forest gets 400 trees and not 100.
"""

from time import process_time

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from runner import run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData


def sigmoids(rng, n):
    """Two soft thresholds that multiply, in a trial (Wager and Athey 2018)."""
    x = rng.random((n, 6))
    effect = (1 + expit(20 * (x[:, 0] - 1 / 3))) * (1 + expit(20 * (x[:, 1] - 1 / 3)))
    return x, np.full(n, 0.5), np.zeros(n), effect


def softplus(rng, n):
    """A smooth bend under a kinked baseline, in a trial (setup B of Nie and Wager 2021)."""
    x = rng.normal(size=(n, 6))
    baseline = np.maximum(0, np.maximum(x[:, 0] + x[:, 1], x[:, 2])) + np.maximum(0, x[:, 3] + x[:, 4])
    return x, np.full(n, 0.5), baseline, x[:, 0] + np.logaddexp(0, x[:, 1])


def hinges(rng, n):
    """Kinks along sums of covariates, with confounding (setup D of Nie and Wager 2021)."""
    x = rng.normal(size=(n, 6))
    first, second = np.maximum(x[:, :3].sum(axis=1), 0), np.maximum(x[:, 3] + x[:, 4], 0)
    return x, 1 / (1 + np.exp(-x[:, 0]) + np.exp(-x[:, 1])), (first + second) / 2, first - second


def boxes(rng, n):
    """Jumps at the edges of boxes, which suit trees, with confounding."""
    x = rng.normal(size=(n, 10))
    effect = 1.0 * (x[:, 0] > 0) * (x[:, 1] > -0.5) - 0.7 * (x[:, 2] > 0.7)
    return x, expit(0.6 * x[:, 0] - 0.4 * x[:, 3]), np.sin(2 * x[:, 0]) + x[:, 3], effect


DESIGNS = {design.__name__: design for design in (sigmoids, softplus, hinges, boxes)}


def study(design, seed):
    """Return the observed table, and new rows with their true effects."""
    rng = np.random.default_rng(seed)
    x, chance, baseline, effect = DESIGNS[design](rng, 2000)
    z = rng.binomial(1, chance)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=baseline + (z - 0.5) * effect + rng.normal(size=len(z)), z=z, s=z)
    new, _, _, truth = DESIGNS[design](rng, 5000)
    return frame, pd.DataFrame(new).add_prefix("x"), truth


def by_doubleml_pce(frame, new, seed):
    data = DoubleMLPCEData(frame, "y", "z", "s", list(new.columns))
    return DoubleMLPCE(data, random_state=seed).fit().heterogeneity().predict(new)["compliers"].to_numpy()


def by_forest(frame, new, seed):
    forest = CausalForestDML(discrete_treatment=True, n_estimators=400, random_state=seed, n_jobs=1)
    return forest.fit(frame["y"], frame["z"], X=frame[new.columns].to_numpy()).effect(new.to_numpy())


METHODS = {"heterogeneity()": by_doubleml_pce, "CausalForestDML": by_forest}


def run(design, seed):
    frame, new, truth = study(design, seed)
    rows = []
    for name, method in METHODS.items():
        start = process_time()
        error = np.sqrt(np.mean((method(frame, new, seed) - truth) ** 2))
        rows.append({"result": name, "error": error, "seconds": process_time() - start})
    return pd.DataFrame(rows)


def summarise(runs):
    error = f"{runs['error'].mean():.3f} ({runs['error'].sem():.3f})"
    return {"runs": len(runs), "RMSE (its error)": error, "seconds": f"{runs['seconds'].median():.1f}"}


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/causal_forest", __doc__, runs=10, summarise=summarise)
