"""Coverage and width of the intervals in clustered designs.

    python benchmarks/clusters.py [--learners glm] [--designs pairs] [--runs 300] [--seed 1000] [--jobs 2]

Runs are kept in build/clusters. Delete that folder after changing the code.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from runner import print_table, side_by_side, simulate
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: The effects of compliers, never-takers and always-takers. Everything that makes them vary has mean zero.
TRUTH = np.array([1.0, 0.5, 0.5])


def equal(rng, clusters, rows=1600):
    return np.repeat(np.arange(clusters), rows // clusters)


def unequal(rng, clusters, rows=1600):
    """Lognormal sizes: the largest of 20 clusters has some 50 times the rows of the smallest."""
    sizes = rng.lognormal(0, 1, clusters)
    return np.repeat(np.arange(clusters), np.ceil(sizes / sizes.sum() * rows).astype(int))


def outcomes(rng, z, level, gain, **columns):
    """Draw S and Y. ``level`` is the clusters' part of Y, and ``gain`` their part of the effect."""
    x1, x2, noise = rng.normal(size=(3, len(z)))
    s = (rng.random(len(z)) < expit(2.2 * z - 1.1 + 0.4 * x1)).astype(int)
    y = level + x1 + 0.5 * x2 + 0.5 * s + z * (0.5 + gain) + noise
    return pd.DataFrame({"y": y, "z": z, "s": s, "x1": x1, "x2": x2, **columns})


def sites(rng, sizes, clusters, rows):
    """Better sites treat more people, and the effect varies by site. The site is a covariate too."""
    site, (quality, gain) = sizes(rng, clusters, rows), rng.normal(size=(2, clusters))
    z = rng.binomial(1, expit(0.6 * quality[site]))
    frame = outcomes(rng, z, quality[site], 0.4 * gain[site], site=pd.Categorical(site))
    return frame, {"x_cols": ["x1", "x2", "site"], "cluster_cols": "site"}


def villages(rng, sizes, clusters, treated):
    """Whole villages are randomized. Three covariates describe them, of which one matters."""
    village, (shock, *traits) = sizes(rng, clusters), rng.normal(size=(4, clusters))
    z = (rng.permutation(clusters) < treated)[village].astype(int)
    described = {f"trait{j}": trait[village] for j, trait in enumerate(traits)}
    frame = outcomes(rng, z, 0.5 * shock[village] + 0.3 * described["trait0"], 0, village=village, **described)
    return frame, {"cluster_cols": "village"}


def pairs(rng):
    """One of each two is treated."""
    pair, level, first = equal(rng, 800), rng.normal(size=800), rng.integers(2, size=800)
    return outcomes(rng, (np.arange(1600) + first[pair]) % 2, level[pair], 0, pair=pair), {"cluster_cols": "pair"}


def households(rng):
    """Households of one to six people are randomized."""
    home = np.repeat(np.arange(450), rng.integers(1, 7, 450))
    frame = outcomes(rng, rng.integers(2, size=450)[home], rng.normal(size=450)[home], 0, home=home)
    return frame, {"cluster_cols": "home"}


def crossed(rng):
    """People are randomized, and the effect varies by school and by neighbourhood."""
    (school, area), (levels, gains) = rng.integers(40, size=(2, 1600)), rng.normal(size=(2, 2, 40))
    level, gain = 0.5 * (levels[0, school] + levels[1, area]), 0.7 * (gains[0, school] + gains[1, area])
    frame = outcomes(rng, rng.integers(2, size=1600), level, gain, school=school, area=area)
    return frame, {"cluster_cols": ["school", "area"]}


DESIGNS = {
    "40 sites": partial(sites, sizes=equal, clusters=40, rows=2400),
    "20 unequal sites": partial(sites, sizes=unequal, clusters=20, rows=2400),
    "20 villages": partial(villages, sizes=equal, clusters=20, treated=10),
    "100 villages": partial(villages, sizes=equal, clusters=100, treated=50),
    "20 unequal villages": partial(villages, sizes=unequal, clusters=20, treated=10),
    "100 unequal villages": partial(villages, sizes=unequal, clusters=100, treated=50),
    "5 of 40 villages": partial(villages, sizes=equal, clusters=40, treated=5),
    "pairs": pairs,
    "households": households,
    "crossed": crossed,
}


def run(learner, design, seed):
    frame, roles = DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]))
    # Logistic regression on the traits of a few villages separates them, so "glm" is told of the randomization.
    ml_m = "randomized" if learner == "glm" and "villages" in design else learner
    # Nor can it fit three traits to the four treated villages of a training fold.
    roles |= {"x_cols": ["x1", "x2"]} if (learner, design) == ("glm", "5 of 40 villages") else {}
    data = DoubleMLPCEData(frame, "y", "z", "s", **roles)
    pce = DoubleMLPCE(data, learner, ml_m, learner, n_folds=3 if design == "crossed" else 5, random_state=seed)
    pce.fit(audit=False)
    low, high = pce.confint().to_numpy().T
    columns = {"error": pce.coef - TRUTH, "covered": (low <= TRUTH) & (high >= TRUTH), "width": high - low}
    return pd.DataFrame({"stratum": pce.strata, **columns, "df": pce.df})


def summarise(runs):
    by_stratum = runs.groupby("stratum", sort=False)
    return {
        "runs": by_stratum.size().iloc[0],
        "coverage, %": side_by_side(100 * by_stratum["covered"].mean(), ".1f"),
        "bias": side_by_side(by_stratum["error"].mean(), ".2f"),
        "width": side_by_side(by_stratum["width"].median() / (2 * 1.96 * by_stratum["error"].std()), ".2f"),
        "df": f"{runs['df'].median():.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=["glm", "auto"])
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [{"design": design, "learner": learner} for design in options.designs for learner in options.learners]
    rows = simulate(run, "build/clusters", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["design", "learner"], summarise)
