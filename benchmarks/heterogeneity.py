"""The size of the test of heterogeneity(), and the coverage of its groups, calibration and importance.

The compliers' share varies with a covariate that predicts the outcome. Their effect is constant, except in the designs
called "varying". The truth of a group, or of a prediction's calibration, is that of the rows and predictions at hand.
Each fit also gives the tests of gate() that two factors' groups have equal effects.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from runner import run_designs
from scipy.special import expit
from sklearn.tree import DecisionTreeRegressor

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, ExclusionRestriction, PCEScore, RefusalError
from doubleml_pce.analyses.subgroups.search import judging
from doubleml_pce.analyses.subgroups.search.learner import EffectLearner
from doubleml_pce.analyses.subgroups.search.steps import validation_without

X = ["x0", "x1", "x2", "x3", "x4"]
#: By name, the traits of each design. With "auto" every learner is that, and with "auto_effect" only the effect's.
#: Otherwise the nuisances are linear and the learners are "glm".
DESIGNS = {
    name: set(name.split("+"))
    for name in [
        "auto",
        "auto+clusters",
        "auto+weights",
        "auto+rare",
        "auto_effect+clusters",
        "auto_effect+weights",
        "auto_effect+rare",
        "auto_effect+varying",
        "stump",
        "few_clusters",
        "sites",
        "survey",
        "skewed",
        "attrition",
        "balanced",
        "exclusion",
        "rare+repeated",
        "varying",
        "varying+clusters+weights",
    ]
}


def study(traits, rng):
    """Return the table, the arguments of the data, and each row's chance of complying and effect if it does."""
    n = 1200 if "rare" in traits else 800
    x = rng.normal(size=(5, n))
    n_clusters = 20 if "few_clusters" in traits else 30 if "sites" in traits else 60
    cluster = rng.integers(n_clusters, size=n)
    z = rng.binomial(1, expit(0.5 * x[0]))
    noise = rng.lognormal(size=n) if "skewed" in traits else rng.normal(size=n)
    roles = {"x_cols": X}
    if traits & {"clusters", "few_clusters", "sites", "survey"}:
        roles["cluster_cols"] = "cluster"
        x[4] = rng.normal(size=n_clusters)[cluster]
        noise += 0.4 * rng.normal(size=n_clusters)[cluster]
    if traits & {"clusters", "few_clusters"}:
        z = rng.permutation(n_clusters)[cluster] % 2
    if "sites" in traits:
        roles["x_cols"] = [*X[:4], "site"]
    if traits & {"weights", "survey"}:
        roles["weights_col"] = "w"
    if "survey" in traits:
        roles["survey_strata_col"] = "layer"

    chances = [expit(-1.5 + 0.3 * x[1]), expit(1.2 + 0.9 * x[1])]
    chances[1] = np.maximum(*chances)
    s = 1 * (rng.random(n) < np.where(z, chances[1], chances[0]))
    baseline = x[0] + x[1] + (np.sin(2 * x[0]) + 0.5 * x[2] ** 2 if "auto" in traits else 0)
    effect = 1 + (0.5 * x[2] + 0.5 * (x[1] > 0) if "varying" in traits else np.zeros(n))
    # Only S acts, so the exclusion restriction holds beside principal ignorability.
    y = baseline + s * effect + noise
    if "rare" in traits:
        effect = np.full(n, 0.015)
        y = rng.binomial(1, 0.05 * expit(baseline) + s * effect)
    if "attrition" in traits:
        y = np.where(rng.random(n) < expit(1.2 + 0.6 * x[0] - 0.4 * z), y, np.nan)
        roles["attrition"] = "at_random"

    frame = pd.DataFrame(dict(zip(X, x, strict=True))).assign(y=y, z=z, s=s, cluster=cluster, layer=cluster // 2)
    frame["site"] = [f"site {number}" for number in cluster]
    frame["w"] = rng.lognormal(0, 0.5, n) * (1 + (x[1] > 0))
    frame["half"] = x[3] > 0
    frame["quarter"] = pd.qcut(x[0], 4, labels=False)
    return frame, roles, chances[1] - chances[0], effect


def fitted(traits, frame, roles, seed):
    name = "auto" if "auto" in traits else "glm"
    options = {"n_rep": 3 if "repeated" in traits else 1, "balance_ipw": "balanced" in traits}
    if "exclusion" in traits:
        options["score"] = PCEScore(ExclusionRestriction())
    if "attrition" in traits:
        options["ml_c"] = name
    ml_m = "randomized" if traits & {"clusters", "few_clusters"} else name
    data = DoubleMLPCEData(frame, "y", "z", "s", **roles)
    pce = DoubleMLPCE(data, name, ml_m, name, strata=["compliers"], random_state=seed, **options)
    pce.fit(audit=name == "auto")
    if "stump" in traits:
        return pce, DecisionTreeRegressor(max_depth=1)
    return pce, "auto" if "auto_effect" in traits else name


def covers(estimates, truth):
    low, high = estimates.confint().to_numpy().T
    return np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))


def of_groups(found, members, effect):
    [finding] = found._findings
    truths = [np.bincount(labels, members * effect)[1:] / np.bincount(labels, members)[1:] for labels in finding.groups]
    truth = np.median(truths, axis=0)
    try:
        groups = found.groups
    except RefusalError:
        return {}
    gap = groups.contrast({("compliers", 4): 1, ("compliers", 1): -1})
    return {f"group {k}": hit for k, hit in enumerate(covers(groups, truth), start=1)} | {
        "gap": covers(gap, truth[3] - truth[0])[0]
    }


def of_predictions(found, e, effect, with_importance):
    """Judge the same predictions against the true effects, in the place of the score."""
    [learned] = found._findings[0].repetitions
    task = learned.task
    known = replace(learned, task=replace(task, delta=e, numerator=e * effect))

    def truth(quotient):
        return (task.a @ quotient.numerator) / ((task.a @ quotient.denominator) or 1)

    row = {"calibration": covers(found.calibration, truth(judging.calibration(known)))[0]}
    if with_importance:
        learner = EffectLearner.of(found._regressors, found._x, found._fit.sample)
        true = truth(judging.importance(known, validation_without(learner, "x2", task, None)))
        importance = found.importance()
        row["importance"] = covers(importance["x2"], true)[0]
        row["idle found"] = importance["x3"].confint().iloc[0, 0] > 0
    return row


def ordinary_test(found):
    """Say whether the one-sided test would reject if it ranked by ordinary out-of-fold predictions."""
    [finding] = found._findings
    learned = finding.repetitions[0]
    task = learned.task
    products = judging._centred(task, judging._midranks(task, learned.out_of_fold)) * judging._residuals(task)
    mean = np.average(products, weights=task.a)
    return mean > 1.645 * finding.units(found._fit).standard_error(products - mean)


def run(design, seed):
    traits = DESIGNS[design]
    frame, roles, e, effect = study(traits, np.random.default_rng(seed))
    try:
        pce, learner = fitted(traits, frame, roles, seed)
        found = pce.heterogeneity(learner=learner)
    except RefusalError:
        return pd.DataFrame([{"refused": 1}])
    row = {"refused": 0, "rejects": found.summary["P>t"].iloc[0] < 0.05, "ordinary": ordinary_test(found)}
    row |= of_groups(found, e * (frame["w"] if "weights_col" in roles else 1), effect)
    if "repeated" not in traits:
        row |= of_predictions(found, e, effect, with_importance="varying" in traits and learner == "glm")
    if "varying" not in traits:
        try:
            p_values = pce.gate(["half", "quarter"]).test_equality()["pvalue"]
            row |= {"2 groups": p_values.iloc[0] < 0.05, "4 groups": p_values.iloc[1] < 0.05}
        except RefusalError:
            pass
    return pd.DataFrame([row]).astype(float)


def summarise(runs):
    def percent(*names):
        means = runs.reindex(columns=names).mean()
        return " / ".join("-" if np.isnan(mean) else f"{100 * mean:.1f}" for mean in means)

    return {
        "runs (refused, without groups)": f"{len(runs)} ({runs['refused'].sum():.0f}, {runs['gap'].isna().sum()})",
        "rejects, %": percent("rejects"),
        "out of fold": percent("ordinary"),
        "groups cover": percent("group 1", "group 2", "group 3", "group 4"),
        "4 less 1": percent("gap"),
        "calibration / importance": percent("calibration", "importance"),
        "idle modifier found": percent("idle found"),
        "gate() rejects, 2 / 4 groups": percent("2 groups", "4 groups"),
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/heterogeneity", __doc__, runs=200, keys=["design"], summarise=summarise)
