"""Coverage in other populations and of the sandwich, and the error with and without balanced weights.

    python benchmarks/weights.py [--designs populations] [--runs 400] [--seed 1000] [--jobs 2]

Runs are kept in build/weights. Delete that folder after changing the code.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from runner import coverage_rows, run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: In the other table, the first covariate is higher by this much.
SHIFT = 0.5


def nuisances(x, curved):
    """Return the propensity, P(S = 1) by arm, and the outcome's mean by arm and S. Those named are not linear."""
    bend = np.minimum(x[0] ** 2, 4) - 1
    pi = expit(0.5 * x[0] - 0.3 * x[1] + 0.5 * ("ml_m" in curved) * bend)
    p = [expit(2.6 * z - 1.3 + 0.4 * x[0] + 0.3 * x[2] + 0.5 * ("ml_r" in curved) * bend) for z in (0, 1)]

    def mean(z, s):
        return x[0] + 0.5 * x[1] + 0.5 * s + z * (1 + 0.8 * x[0]) + ("ml_g" in curved) * bend

    return pi, p, mean


def draw(rng, x, curved):
    pi, p, mean = nuisances(x, curved)
    z = rng.binomial(1, pi)
    s = rng.binomial(1, np.choose(z, p))
    return pd.DataFrame(x.T).add_prefix("x").assign(z=z, s=s, y=mean(z, s) + rng.normal(size=len(z)))


@cache
def truth(curved, population="everyone"):
    x = np.random.default_rng(0).normal(size=(4, 2_000_000))
    if population == "table":
        x[0] += SHIFT
    pi, (p0, p1), mean = nuisances(x, curved)
    tilt = {"treated": pi, "controls": 1 - pi, "overlap": pi * (1 - pi)}.get(population, 1)
    strata = [(p1 - p0, 0, 1), (1 - p1, 0, 0), (p0, 1, 1)]
    return [np.average(mean(1, s1) - mean(0, s0), weights=tilt * share) for share, s0, s1 in strata]


def populations(rng, seed):
    curved = ("ml_m", "ml_r", "ml_g")
    data = DoubleMLPCEData(draw(rng, rng.normal(size=(4, 2000)), curved), "y", "z", "s")
    pce = DoubleMLPCE(data, random_state=seed).fit(store_models=True)
    table = pd.DataFrame(rng.normal([SHIFT, 0, 0, 0], size=(1000, 4))).add_prefix("x")
    found = {name: (pce.target(name), truth(curved, name)) for name in ("treated", "controls", "overlap")}
    return found | {"a table": (pce.target(table), truth(curved, "table"))}


def parametric(rng, seed, n, curved):
    data = DoubleMLPCEData(draw(rng, rng.normal(size=(4, n)), curved), "y", "z", "s")
    pce = DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1, random_state=seed).fit()
    # With few rows a cell may be nearly empty, and its stratum is then left out.
    effects = pd.Series(truth(curved), index=["compliers", "never_takers", "always_takers"])[pce.strata].to_numpy()
    reported = {"printed": (pce, effects), "sandwich": (pce.sandwich(), effects)}
    return (
        reported if len(pce.strata) == 3 else {f"{name}, a stratum left out": pair for name, pair in reported.items()}
    )


def kang_schafer(rng, seed, learner):
    """The models are linear in four covariates, of which only the transformations of Kang and Schafer are seen."""
    x = rng.normal(size=(4, 1000))
    z = rng.binomial(1, expit(-x[0] + 0.5 * x[1] - 0.25 * x[2] - 0.1 * x[3]))
    s = rng.binomial(1, expit(2.6 * z - 1.3 + 0.4 * x[0] + 0.3 * x[2]))
    y = 2 * x[0] + x[1:].sum(axis=0) + 0.5 * s + z + rng.normal(size=1000)
    seen = [np.exp(x[0] / 2), x[1] / (1 + np.exp(x[0])) + 10, (x[0] * x[2] / 25 + 0.6) ** 3, (x[1] + x[3] + 20) ** 2]
    data = DoubleMLPCEData.from_arrays(np.column_stack(seen), y, z, s)
    model = partial(DoubleMLPCE, data, *[learner] * 3, n_folds=1 if learner == "glm" else 5, random_state=seed)
    return {"plain": (model().fit(), [1.5, 1, 1]), "balanced": (model(balance_ipw=True).fit(), [1.5, 1, 1])}


DESIGNS = {
    "populations": populations,
    **{f"{role} wrong": partial(parametric, n=2000, curved=(role,)) for role in ("ml_m", "ml_r", "ml_g")},
    "100 rows": partial(parametric, n=100, curved=()),
    **{f"Kang and Schafer, {learner}": partial(kang_schafer, learner=learner) for learner in ("glm", "auto")},
}


def run(design, seed):
    return coverage_rows(DESIGNS[design](np.random.default_rng([seed, 27]), seed))


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/weights", __doc__, runs=400)
