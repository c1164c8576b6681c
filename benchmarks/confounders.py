"""Bias and coverage of the default learners where confounding is spread thinly: over many covariates, or many sites.

    python benchmarks/confounders.py [--designs "200 equal"] [--runs 100] [--seed 1000] [--jobs 2]

Runs are kept in build/confounders. Delete that folder after changing the code.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from runner import run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData


def weak_confounders(rng, count, decay=0.0, n=2000, correlation=0.0, strength=1.0, binary=False, two_sided=False):
    """Each covariate adds a little to one frailty, which drives the treatment and the outcome.

    The j-th weight is proportional to j to the power of minus ``decay``.
    """
    x = rng.normal(size=(n, count))
    for j in range(1, count if correlation else 0):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    weights = np.arange(1, count + 1) ** -decay * rng.choice([-1, 1], count)
    frailty = x @ weights / np.linalg.norm(weights)
    return trial(rng, pd.DataFrame(x).add_prefix("x"), frailty, strength * frailty, binary, two_sided)


def shaped_confounders(rng, count, shape):
    """As above with equal weights, but what each covariate adds is not a straight line in a normal number."""
    normal = rng.normal(size=(2000, count))
    if shape == "missing values":
        parts = rng.random(normal.shape) < 0.2
        covariates = pd.DataFrame(np.where(parts, np.nan, normal))
    elif shape == "factors":
        levels = np.digitize(normal, [-0.67, 0, 0.67])
        parts = rng.normal(size=(count, 4))[np.arange(count), levels]
        covariates = pd.DataFrame(levels).astype("category")
    else:
        parts = {"squares": normal**2, "long tails": np.exp(normal), "logarithms": normal}[shape]
        covariates = pd.DataFrame(normal if shape == "squares" else np.exp(normal))
    total = parts.sum(axis=1)
    frailty = (total - total.mean()) / total.std()
    return trial(rng, covariates.add_prefix("x"), frailty, frailty)


def hidden_confounders(rng, count):
    """A product of two covariates and a wave in a third confound. The other covariates are noise."""
    x = rng.normal(size=(2000, count))
    frailty = 0.6 * np.clip(x[:, 3] * x[:, 7], -3, 3) + 0.8 * np.cos(3 * x[:, 5])
    return trial(rng, pd.DataFrame(x).add_prefix("x"), frailty, frailty)


def sites(rng, count, rows=20, clustered=True, dummies=False, binary=False):
    """The sites differ in treatment, take-up and outcome."""
    site = np.repeat(np.arange(count), rows)
    level = rng.uniform(-1.7, 1.7, count)[site]
    covariates = pd.DataFrame(rng.normal(size=(len(site), 2))).add_prefix("x").assign(site=pd.Categorical(site))
    if dummies:
        covariates = pd.get_dummies(covariates)
    frame, true, roles = trial(rng, covariates, level, covariates["x0"].to_numpy() + 0.4 * level, binary, take_up=1.5)
    if clustered and not dummies:
        roles["cluster_cols"] = "site"
    return frame, true, roles


def trial(rng, covariates, frailty, prognosis, binary=False, two_sided=False, take_up=0.0):
    """Return the table, its true nuisances, and the roles of its columns."""
    link = expit if binary else np.asarray
    true = {"ml_m": expit(0.8 * frailty), "ml_r1": expit(0.85 + take_up * (frailty - 0.37))}
    true |= {"ml_g00": link(prognosis), "ml_g11": link(prognosis + 1)}
    if two_sided:
        # Take-up depends on the frailty in both arms, and so does the effect.
        true |= {"ml_r0": expit(0.6 * frailty - 1.5), "ml_r1": expit(0.6 * frailty + 1)}
        true["ml_g11"] = link(1.5 * prognosis + 1)
    z = rng.binomial(1, true["ml_m"])
    s = rng.binomial(1, np.where(z, true["ml_r1"], true.get("ml_r0", 0)))
    mean = np.where(s, true["ml_g11"], true["ml_g00"])
    y = rng.binomial(1, mean) if binary else mean + rng.normal(size=len(z))
    return covariates.assign(z=z, s=s, y=y), true, {"x_cols": list(covariates)}


DESIGNS = {
    **{f"{count} equal": partial(weak_confounders, count=count) for count in (100, 200, 400, 1000)},
    **{f"{count} decaying": partial(weak_confounders, count=count, decay=0.5) for count in (100, 200, 400)},
    "300 steeply decaying": partial(weak_confounders, count=300, decay=1.0),
    "300 correlated": partial(weak_confounders, count=300, correlation=0.7),
    "300 faint in the outcome": partial(weak_confounders, count=300, strength=0.2),
    "300 with a binary outcome": partial(weak_confounders, count=300, binary=True),
    "300 two-sided": partial(weak_confounders, count=300, two_sided=True),
    "120 faint in the outcome": partial(weak_confounders, count=120, strength=0.2),
    "200 squares": partial(shaped_confounders, count=200, shape="squares"),
    "200 long tails": partial(shaped_confounders, count=200, shape="long tails"),
    "200 logarithms": partial(shaped_confounders, count=200, shape="logarithms"),
    "200 with missing values": partial(shaped_confounders, count=200, shape="missing values"),
    "50 factors": partial(shaped_confounders, count=50, shape="factors"),
    "300 sites": partial(sites, count=300),
    "300 sites with a binary outcome": partial(sites, count=300, binary=True),
    "300 sites as dummies": partial(sites, count=300, dummies=True),
    "1000 sites of 4": partial(sites, count=1000, rows=4),
    "1500 sites": partial(sites, count=1500),
}


def compare_with_truth(frame, true, roles, seed, **options):
    """Fit one study. The fit with the true nuisances shares most of its noise, which makes a bias easy to see."""
    model = DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s", **roles), strata=["compliers"], random_state=seed)
    ideal = model.fit(external_predictions={"z": true}, audit=False).coef[0]
    truth = np.average(true["ml_g11"] - true["ml_g00"], weights=true["ml_r1"] - true.get("ml_r0", 0))
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DoubleMLPCE(model._dml_data, strata=["compliers"], random_state=seed, **options).fit()
    low, high = model.confint().iloc[0]
    row = {
        "excess error": model.coef[0] - ideal,
        "std err": model.se[0],
        "covered": low <= truth <= high,
        "warnings": "; ".join(str(warning.message).partition(":")[0] for warning in caught) or "none",
        "seconds": time.process_time() - start,
    }
    return pd.DataFrame([row])


def run(design, seed):
    rng = np.random.default_rng([seed, 23])
    return compare_with_truth(*DESIGNS[design](rng), seed)


def summarise(runs):
    bias = runs["excess error"] / runs["std err"].mean()
    warned = runs["warnings"] != "none"
    return {
        "runs": len(runs),
        "bias, in standard errors": f"{bias.mean():.2f} ± {bias.sem():.2f}",
        "standard error": f"{runs['std err'].median():.3f}",
        "coverage, %": f"{100 * runs['covered'].mean():.0f}",
        "warned, %": f"{100 * warned.mean():.0f}",
        "wrong and unwarned, %": f"{100 * (~runs['covered'] & ~warned).mean():.0f}",
        "seconds": f"{runs['seconds'].median():.1f}",
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/confounders", __doc__, runs=100, keys=["design"], summarise=summarise)
