"""How often trials reject at the size that plan_study gives for a power of 80 %.

python benchmarks/planning.py [--designs ...] [--runs 400] [--jobs 2]
"""

import numpy as np
import pandas as pd
from runner import run_designs, side_by_side
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, plan_study

SHARES = {"compliers": 0.5, "never_takers": 0.3, "always_takers": 0.2}
EFFECT = 0.25
PILOT_ROWS = 600
#: The arguments of plan_study. A design whose name begins with "pilot" is planned from a new pilot in each run.
DESIGNS = {
    "plain": {},
    "covariates, a third treated": {"r2": 0.4, "treated": 1 / 3},
    "dropout": {"dropout": 0.25},
    "clusters of 10": {"cluster_size": 10, "icc": 0.05},
    "clusters of 30": {"cluster_size": 30, "icc": 0.1},
    "clusters of 10, dropout": {"cluster_size": 10, "icc": 0.05, "dropout": 0.25},
    "exclusion": {"exclusion": True},
    "pilot, covariates predict the strata": {"r2": 0.4},
    "pilot, clusters of 10, dropout": {"cluster_size": 10, "icc": 0.05, "dropout": 0.25},
}


def trial(
    n, rng, *, predictive, strata=None, r2=0.0, treated=0.5, dropout=0.0, cluster_size=1, icc=0.0, exclusion=False
):
    """Draw and fit a trial whose outcome has the deviation 1 in each cell. Whole clusters are randomized."""
    cluster = np.arange(n) // cluster_size
    n_clusters = cluster[-1] + 1
    z = 1 * (rng.permutation(n_clusters) < treated * n_clusters)[cluster]
    x = rng.normal(size=n)
    rank = expit(rng.logistic(size=n) + predictive * x)
    s = 1 * (rank < SHARES["always_takers"] + z * SHARES["compliers"])
    noise = np.sqrt(icc) * rng.normal(size=n_clusters)[cluster] + np.sqrt(1 - icc) * rng.normal(size=n)
    y = EFFECT * (s if exclusion else z) + np.sqrt(r2) * x + np.sqrt(1 - r2) * noise
    frame = pd.DataFrame({"x": x, "z": z, "s": s, "y": np.where(rng.random(n) < dropout, np.nan, y), "g": cluster})
    design = {"attrition": "at_random" if dropout else None, "cluster_cols": "g" if cluster_size > 1 else None}
    data = DoubleMLPCEData(frame, "y", "z", "s", ["x"], **design)
    learners = {"ml_c": "glm"} if dropout else {}
    return DoubleMLPCE(data, "glm", "randomized", "glm", strata=strata, random_state=0, **learners).fit(audit=False)


def run(design, seed):
    settings = DESIGNS[design]
    rng = np.random.default_rng(seed)
    predictive = 1.0 * ("predict" in design)
    if design.startswith("pilot"):
        plan = trial(PILOT_ROWS, rng, predictive=predictive, **settings).plan_study(effect=EFFECT, power=0.8)
    else:
        plan = plan_study(shares=SHARES, effect=EFFECT, power=0.8, **settings)
    rows = []
    for position, (stratum, n) in enumerate(plan["n"].items()):
        if settings.get("exclusion"):
            result = trial(n, rng, predictive=predictive, **settings).late()
        else:
            result = trial(n, rng, predictive=predictive, strata=[stratum], **settings)
        rows.append({"row": position, "n": n, "rejected": result.pval[0] < 0.05})
    return pd.DataFrame(rows)


def summarise(runs):
    by_row = runs.groupby("row")
    return {
        "runs": by_row.size().iloc[0],
        "planned n": side_by_side(by_row["n"].median(), ",.0f"),
        "rejected, %": side_by_side(100 * by_row["rejected"].mean(), ".1f"),
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/planning", __doc__, 400, keys=["design"], summarise=summarise)
