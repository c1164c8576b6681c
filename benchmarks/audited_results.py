"""Coverage of the results of "glm" where it is wrong or right, and how often the audit replaces them.

    python benchmarks/audited_results.py [--designs "wrong gate"] [--runs 100] [--seed 1000] [--jobs 2]

Runs are kept in build/audited_results. Delete that folder after changing the code.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from runner import run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData


def fit_glm(x, seed, x_cols=None, **columns):
    frame = pd.DataFrame(x).add_prefix("x").assign(**columns)
    data = DoubleMLPCEData(frame, "y", "z", "s", x_cols)
    return DoubleMLPCE(data, "glm", 0.5, "glm", random_state=seed).fit()


def small_group(rng, seed, slope, analysis):
    """In 2 % of the rows, take-up and the outcome rise with a covariate. The truth is given for that group."""
    n = 9000
    x = rng.normal(size=n)
    group = rng.binomial(1, 0.02, n)
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, expit(0.4 + 2 * slope * group * x))
    model = fit_glm(x, seed, z=z, s=s, group=group, y=s + 1.2 * slope * group * x + rng.normal(size=n))
    if analysis == "gate":
        return model.gate("group"), {("compliers", 1): 1, ("never_takers", 1): 0}
    return model.cate("group").estimates, {("compliers", "group"): 0, ("never_takers", "group"): 0}


def linear(rng, seed, binary):
    """Every model is right, with eight covariates of which three confound."""
    n = 1500
    x = rng.normal(size=(n, 8))
    z = rng.binomial(1, expit(0.4 * x[:, :3].sum(axis=1)))
    s = rng.binomial(1, expit(2 * z - 1 + 0.4 * x[:, 1]))
    link = 0.5 * x[:, :4].sum(axis=1)
    y = rng.binomial(1, expit(link)) if binary else link + rng.normal(size=n)
    data = DoubleMLPCEData(pd.DataFrame(x).add_prefix("x").assign(z=z, s=s, y=y), "y", "z", "s")
    return DoubleMLPCE(data, "glm", "glm", "glm", random_state=seed).fit().effects(), {"compliers": 0}


def many_groups(rng, seed):
    n = 4000
    x = rng.normal(size=(n, 4))
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, expit(0.4 + 0.5 * x[:, 0]))
    model = fit_glm(x, seed, z=z, s=s, y=s + x[:, 0] + x[:, 1] + rng.normal(size=n))
    return model.gate(rng.integers(20, size=n)), {("compliers", 0): 1}


def mediator(rng, seed, curved):
    """The treatment shifts the mediator. In the curved design it spreads it too, and the outcome is its square."""
    n = 3000
    x = rng.normal(size=(n, 2))
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, 0.7, n)
    m = 0.5 * s + (1 + 0.4 * curved * s) * rng.normal(size=n)
    y = x[:, 0] + 0.5 * s + 0.5 * m ** (2 if curved else 1) + rng.normal(size=n)
    result = fit_glm(x, seed, ["x0", "x1"], z=z, s=s, m=m, y=y).mediation("m")
    indirect = 0.5 * (0.5**2 + 1.4**2 - 1) if curved else 0.25
    return result, {("compliers", "direct"): 0.5, ("compliers", "indirect"): indirect}


def spread(rng, seed, curved, analysis):
    """The treatment has no effect. In the curved design, take-up and the outcome's spread rise with the same square."""
    n = 2000
    x = rng.normal(size=(n, 2))
    driver = np.minimum(x[:, 0] ** 2, 3) - 1 if curved else x[:, 0]
    z = rng.binomial(1, 0.5, n)
    s = z * rng.binomial(1, expit(0.3 + 1.2 * driver))
    y = 0.5 * x[:, 1] + rng.normal(size=n) * np.exp(0.5 * curved * driver)
    model = fit_glm(x, seed, z=z, s=s, y=y)
    if analysis == "transformed":
        return model.transformed(np.abs if curved else np.negative), {"compliers": 0}
    return model.distribution(np.linspace(-3, 3, 7)), {("compliers", -2.0): 0, ("compliers", 2.0): 0}


DESIGNS = {
    "right effects": partial(linear, binary=False),
    "right effects, binary": partial(linear, binary=True),
    "wrong gate": partial(small_group, slope=1, analysis="gate"),
    "right gate": partial(small_group, slope=0, analysis="gate"),
    "right gate, 20 groups": many_groups,
    "wrong cate": partial(small_group, slope=1, analysis="cate"),
    "wrong mediation": partial(mediator, curved=True),
    "right mediation": partial(mediator, curved=False),
    "wrong transformed": partial(spread, curved=True, analysis="transformed"),
    "right transformed": partial(spread, curved=False, analysis="transformed"),
    "wrong distribution": partial(spread, curved=True, analysis="distribution"),
    "right distribution": partial(spread, curved=False, analysis="distribution"),
}


def run(design, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, truth = DESIGNS[design](np.random.default_rng([seed, 23]), seed)
    bounds = result.confint().loc[list(truth)].to_numpy()
    true_values = np.array(list(truth.values()))
    covered = (bounds[:, 0] <= true_values) & (true_values <= bounds[:, 1])
    about_learners = ("Unreliable learner", "Leftover confounding", "Audit failed")
    replaced = any(str(warning.message).startswith(about_learners) for warning in caught)
    return pd.DataFrame([{"covered": covered.mean(), "replaced": replaced}])


def summarise(runs):
    return {
        "runs": len(runs),
        "coverage, %": f"{100 * runs['covered'].mean():.0f}",
        "replaced, %": f"{100 * runs['replaced'].mean():.0f}",
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/audited_results", __doc__, runs=100, keys=["design"], summarise=summarise)
