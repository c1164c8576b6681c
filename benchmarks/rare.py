"""Coverage and width of the intervals where strata, events or rows are few, and their change in ordinary studies.

python benchmarks/rare.py
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from runner import run_designs
from scipy import stats

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, OutcomeOddsRatio, RefusalError

COLUMNS = ["coef", "2.5 %", "97.5 %"]


def fitted(df, seed, chance=0.5, data=None, **options):
    data = DoubleMLPCEData(df, "y", "z", "s", **{"x_cols": [name for name in "gx" if name in df]} | (data or {}))
    return DoubleMLPCE(data, "glm", chance, "glm", random_state=seed, **options).fit(audit=False)


def assigned(rng, n, compliers, chance=0.5, one_sided=False):
    """Draw Z and S. Those who do not comply are never-takers, or else half of them are always-takers."""
    z = 1 * (rng.random(n) < chance)
    is_always_taker = (rng.random(n) < 0.5) & (not one_sided)
    return pd.DataFrame({"z": z, "s": np.where(rng.random(n) < compliers, z, is_always_taker)})


def bounded(pce):
    """Return the bounds' intervals. They have no estimate whose spread their width could be compared with."""
    return pce.bounds().summary.assign(coef=np.nan)


def unconfounded(pce):
    ends = pce.sensitivity_analysis(0.0, 0.0, level=0.975).sensitivity_params["ci"]
    return pd.DataFrame(dict(zip(COLUMNS, [pce.coef, ends["lower"], ends["upper"]], strict=True)))


def small_stratum(rng, seed, n, by_group):
    """The compliers are mostly in the group in which S adds 4, so their effect is correlated with their share."""
    g = 1 * (rng.random(n) < 0.3)
    by_group = np.array(by_group)
    df = assigned(rng, n, by_group[g]).assign(g=g, x=rng.normal(size=n))
    df["y"] = 0.5 * df["x"] + df["s"] * (1 + 3 * g) + rng.normal(size=n)
    df["m"] = df["s"] + rng.normal(size=n)
    df["views"] = 1 + rng.poisson(2, n)
    parts = by_group * [0.7, 0.3] / (by_group @ [0.7, 0.3])
    effect = parts @ [1, 4]
    shifted = effect + parts @ ((1 - by_group) / (1 + by_group))
    pce = fitted(df, seed, strata=["compliers", "never_takers"])
    groups = cache(lambda: pce.gate("g"))
    return {
        "effect": (lambda: pce, effect),
        "mean": (lambda: pce.means[("compliers", 1)], effect),
        "contrast": (lambda: pce.effects().contrast({"compliers": 1, "never_takers": -1}), effect),
        "under": (lambda: pce.under(MeanDifference(delta1=1)), shifted),
        "grid": (lambda: pce.sensitivity(MeanDifference, delta1=[1, 2]), shifted),
        "gate": (lambda: groups()[("compliers", 1)], 4),
        "contrast of groups": (lambda: groups().contrast({("compliers", 1): 1, ("compliers", 0): -1}), 3),
        "cate": (lambda: pce.cate("x").predict({"x": [1.0]}), effect),
        "distribution": (lambda: pce.distribution([2], arm=1), parts @ stats.norm.cdf(2, [1, 4], np.sqrt(1.25))),
        "mediation": (lambda: pce.mediation("m"), effect),
        "target": (lambda: pce.target("treated"), effect),
        "ratio metric": (lambda: pce.outcomes([("y", "views")]), effect / 3),
        "profile": (pce.profile, parts[1]),
        "bounds": (partial(bounded, pce), effect),
        "confounding": (partial(unconfounded, pce), effect),
    }


def weak_instrument(rng, seed, n, compliers):
    """The always-takers have a far higher outcome, and S has no effect."""
    z = rng.integers(2, size=n)
    kind = rng.choice(3, n, p=[compliers, (1 - compliers) / 2, (1 - compliers) / 2])
    df = pd.DataFrame({"y": 5 * (kind == 2) + rng.normal(0, 0.5, n), "z": z, "s": np.where(kind, kind - 1, z)})
    return {"late": (fitted(df, seed).late, 0)}


def few_events(rng, seed, n, chance, risks, one_sided):
    df = assigned(rng, n, 0.6, chance, one_sided).assign(x=rng.normal(size=n))
    df["y"] = 1 * (rng.random(n) < np.take(risks, df["s"]))
    df["views"] = 1 + rng.poisson(2, n)
    df["spent"] = df["y"] * rng.gamma(4, 5, n)
    df["m"] = rng.normal(size=n)
    effect = risks[1] - risks[0]
    pce = fitted(df, seed, chance, {"x_cols": []} if one_sided else {}, strata=["compliers"])
    return {
        "ratio": (lambda: pce.effects("ratio"), risks[1] / risks[0]),
        "late": (pce.late, effect),
        "cate": (lambda: pce.cate("x").predict({"x": [1.0]}), effect),
        "bounds": (partial(bounded, pce), effect),
        "grid": (lambda: pce.sensitivity(OutcomeOddsRatio, rho1=[1, 2]), effect),
        "ratio metric": (lambda: pce.outcomes([("y", "views")]), effect / 3),
        "amounts": (lambda: pce.outcomes(["spent"]), 20 * effect),
        "mediation": (lambda: pce.mediation("m"), effect),
    }


def timed(df, time, end, seed, horizon):
    df = df.assign(y=np.minimum(time, end), event=1 * (time <= end))
    return fitted(df, seed, data={"event_col": "event"}, horizon=horizon, ml_c="glm", strata=["compliers"])


def restricted_mean(rng, seed, n, means):
    df = assigned(rng, n, 0.5)
    time = rng.exponential(np.take(means, df["s"]))
    end = rng.uniform(1, 8, n)
    truths = [mean * (1 - np.exp(-2 / mean)) for mean in means]
    pce = cache(partial(timed, df, time, end, seed, 2))
    return {"mean": (lambda: pce().means[1], truths[1]), "effect": (pce, truths[1] - truths[0])}


def quantiles(rng, seed, n, level, laws):
    df = assigned(rng, n, 0.5)
    df["y"] = np.where(df["s"], laws[1].rvs(size=n, random_state=rng), laws[0].rvs(size=n, random_state=rng))
    pce = cache(partial(fitted, df, seed, strata=["compliers"]))
    return compared_quantiles(pce, level, [law.ppf(level) for law in laws])


def compared_quantiles(pce, level, truths):
    return {
        "quantile": (lambda: pce().quantiles([level], arm=1), truths[1]),
        "effect": (lambda: pce().quantiles([level]), truths[1] - truths[0]),
    }


def time_quantiles(rng, seed, n, level, laws):
    df = assigned(rng, n, 0.5)
    time = np.where(df["s"], laws[1].rvs(size=n, random_state=rng), laws[0].rvs(size=n, random_state=rng))
    pce = cache(partial(timed, df, time, rng.uniform(4, 40, n), seed, 10))
    return compared_quantiles(pce, level, [law.ppf(level) for law in laws])


def empty_cell(rng, seed, n, n_treated, n_compliers):
    df = pd.DataFrame({"z": 1 * (np.arange(n) < n_treated)})
    df["s"] = 1 * (np.arange(n) < n_compliers)
    df["y"] = df["s"] + rng.normal(size=n)
    return {"effect": (lambda: fitted(df, seed, "randomized", strata=["compliers"]), 1)}


def few_clusters(rng, seed, n_villages, n_treated):
    village = np.repeat(np.arange(n_villages), 30)
    df = assigned(rng, len(village), 0.6, village < n_treated, one_sided=True).assign(village=village)
    df["y"] = df["s"] + rng.normal(0, 0.4, n_villages)[village] + rng.normal(size=len(df))
    framework = fitted(df, seed, "randomized", {"cluster_cols": "village"}).framework
    return {"framework": (lambda: framework.confint().assign(coef=framework.thetas), 1)}


def ordinary(rng, seed, n, is_binary):
    g = 1 * (rng.random(n) < 0.5)
    df = assigned(rng, n, 0.4 + 0.1 * g).assign(g=g, x=rng.normal(size=n))
    df["y"] = 3 + 0.5 * df["x"] + df["s"] + rng.normal(size=n)
    control, treated = 3, 4
    if is_binary:
        df["y"] = 1 * (df["y"] > 3.5)
        control, treated = stats.norm.sf(3.5, [3, 4], np.sqrt(1.25))
    pce = fitted(df, seed)
    effect = treated - control
    calls = {
        "effect": (pce.effects, effect),
        "ratio": (lambda: pce.effects("ratio"), treated / control),
        "late": (pce.late, effect),
        "gate": (lambda: pce.gate("g"), effect),
        "cate": (lambda: pce.cate("x").estimates, effect),
    }
    return calls if is_binary else calls | {"quantile": (lambda: pce.quantiles([0.5]), effect)}


SCALE = stats.rv_discrete(values=(range(5), [0.2, 0.29, 0.21, 0.2, 0.1]))
DESIGNS = {
    "share of 2 %": partial(small_stratum, n=1000, by_group=[0.003, 0.06]),
    "share of 10 %": partial(small_stratum, n=1500, by_group=[0.06, 0.2]),
    "first stage of 2 %": partial(weak_instrument, n=1000, compliers=0.02),
    "first stage of 12 %": partial(weak_instrument, n=1000, compliers=0.12),
    "events, small control arm": partial(few_events, n=3000, chance=0.9, risks=[0.006, 0.004], one_sided=True),
    "events, small trial": partial(few_events, n=600, chance=0.5, risks=[0.02, 0.04], one_sided=False),
    "times, 4 events": partial(restricted_mean, n=200, means=[100, 100]),
    "times, 20 events": partial(restricted_mean, n=600, means=[40, 80]),
    "five-point scale": partial(quantiles, n=600, level=0.5, laws=[SCALE, SCALE]),
    "counts": partial(quantiles, n=400, level=0.75, laws=[stats.poisson(6), stats.poisson(9)]),
    "99th percentile": partial(quantiles, n=300, level=0.99, laws=[stats.expon(), stats.expon(1)]),
    "5th percentile": partial(quantiles, n=400, level=0.05, laws=[stats.norm(), stats.norm(1)]),
    "times at visits": partial(time_quantiles, n=600, level=0.5, laws=[stats.geom(0.3), stats.geom(0.2)]),
    "early times": partial(time_quantiles, n=400, level=0.04, laws=[stats.expon(0, 8), stats.expon(0, 12)]),
    "cell of 5 rows": partial(empty_cell, n=200, n_treated=5, n_compliers=5),
    "cell of 9 rows": partial(empty_cell, n=40, n_treated=12, n_compliers=9),
    "4 of 40 villages": partial(few_clusters, n_villages=40, n_treated=4),
    "5 of 10 villages": partial(few_clusters, n_villages=10, n_treated=5),
    "ordinary": partial(ordinary, n=2000, is_binary=False),
    "ordinary, binary": partial(ordinary, n=2000, is_binary=True),
}


def first_row(call, truth):
    """Describe the first estimate of a result. Ratios are compared in logarithms."""
    try:
        result = call()
    except RefusalError:
        return {"refused": True}
    if hasattr(result, "se"):
        values = np.array([result.coef[0], *result.confint().iloc[0], truth])
    else:
        values = np.append(getattr(result, "summary", result)[COLUMNS].iloc[0].to_numpy(dtype=float), truth)
    is_ratio = getattr(result, "title", "").endswith("ratio of means")
    with np.errstate(divide="ignore"):
        coef, low, high, truth = np.log(values) if is_ratio else values
    row = {"refused": False, "error": coef - truth, "width": high - low, "covered": float(low <= truth <= high)}
    if hasattr(result, "se"):
        row["change"] = abs(row["width"] / (2 * stats.norm.ppf(0.975) * result.se[0]) - 1) if result.se[0] else np.nan
    return row


def run(design, seed):
    calls = DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]), seed)
    rows = [{"result": name} | first_row(call, truth) for name, (call, truth) in calls.items()]
    return pd.DataFrame(rows, columns=["result", "refused", "error", "width", "covered", "change"])


def summarise(runs):
    answered = runs[~runs["refused"]]
    needed = 2 * stats.norm.ppf(0.975) * answered["error"].std()
    width = answered["width"].median()
    is_ordinary = runs["design"].iloc[0].startswith("ordinary")
    return {
        "runs": len(runs),
        "refused, %": f"{100 * runs['refused'].mean():.0f}",
        "coverage, %": f"{100 * answered['covered'].mean():.1f}",
        "unbounded, %": f"{100 * np.isinf(answered['width']).mean():.0f}",
        "median width over that needed": f"{width / needed:.2f}" if needed > 0 and np.isfinite(width) else "",
        "mean change from Wald, %": f"{100 * answered['change'].mean():.2f}" if is_ordinary else "",
    }


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/rare", __doc__, 200, summarise=summarise)
