"""Coverage under the exclusion restriction, and the size and power of the tests of monotonicity and of the instrument.

python benchmarks/instrument.py coverage --runs 400
python benchmarks/instrument.py coverage --runs 60 --designs auto auto+clusters auto+attrition auto+censoring
python benchmarks/instrument.py tests --runs 400
python benchmarks/instrument.py tests --runs 60 --designs auto+null

A design is a list of words that are joined by "+". The learners are "glm" unless it has "auto". Principal ignorability
fails in all of them, since one rank decides the stratum and also enters the outcome.
"""

import sys
from contextlib import suppress
from functools import cache
from time import process_time

import numpy as np
import pandas as pd
from runner import coverage_rows, run_designs, side_by_side
from scipy.special import expit, stdtr

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, ExclusionRestriction, PCEScore, RefusalError

HORIZON = 2.5
LEVELS = [0.25, 0.5]
COVERAGE = [
    *("plain", "clusters", "attrition", "censoring", "arms", "binary", "binary+rare_events", "weak"),
    *("ignorable_always_takers", "balance_ipw", "parametric"),
    *("auto", "auto+clusters", "auto+attrition", "auto+censoring"),
]
TESTS = [
    *("null", "null+rare_s", "null+wide", "null+clusters", "null+two_way", "null+attrition", "null+repeated"),
    *("null+arms", "null+missing_x", "null+truncation", "auto+null"),
    *("tenth_reversed", "tenth_reversed+marked", "reversed_along_one", "reversed_along_four"),
    *("moved_by_0.2", "moved_by_0.5"),
]


def _lift(x, words):
    """Return what treatment adds to the log odds of S."""
    lifts = {
        "null": 0.0,
        "weak": 0.15,
        "tenth_reversed": np.where(x[:, 2] > 1.28, -1.2, 1.2),
        "reversed_along_one": 0.3 - 0.7 * x[:, 2],
        "reversed_along_four": 0.3 - 0.35 * x[:, :4].sum(axis=1),
        "moved_by_0.2": 0.42,
        "moved_by_0.5": 0.42,
    }
    return next((lift for word, lift in lifts.items() if word in words), 2.4)


def people(n, seed, words):
    """Draw people with both potential values of S and of the outcome."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 20 if "wide" in words else 4))
    table = pd.DataFrame(x).add_prefix("x").assign(g=1 * (x[:, 3] > 0), rank=rng.random(n))
    # The clusters of the truth's draw are many, so that their effects average out.
    n_clusters = 40 if n < 100_000 else n
    table = table.assign(site=rng.integers(n_clusters, size=n), wave=rng.integers(30, size=n))
    of_site = rng.normal(size=(2, n_clusters))[:, table["site"]] * bool({"clusters", "two_way"} & words)
    noise = rng.normal(size=n)
    uniform = rng.random(n)
    centre = 0.4 * x[:, 1] + 0.3 * of_site[0] - 3.2 * ("rare_s" in words)
    for z in (0, 1):
        table[f"s{z}"] = s = 1 * (table["rank"] < expit(centre + _lift(x, words) * (z - 0.5)))
        is_ignorable = "ignorable_always_takers" in words
        # Without the rank in the treated outcome, always-takers and compliers are alike under treatment.
        of_rank = 2 * (table["rank"] - 0.5) * (1 - s if is_ignorable else 1)
        curved = 0.4 * (x[:, 1] ** 2 - 1) * ("auto" in words)
        y = 0.7 * x[:, 0] + curved + s * (1 + 0.5 * table["g"] + 0.3 * of_site[1]) + of_rank + (1 + 0.3 * s) * noise
        for size in (0.2, 0.5):
            y = y + size * z * (1 - s) * (f"moved_by_{size}" in words)
        if "binary" in words:
            y = 1 * (uniform < expit(y - (6.5 if "rare_events" in words else 0.5)))
        table[f"y{z}"] = np.exp(y / 3) if "censoring" in words else y
    return table


def observed(seed, words):
    """Return the data of one study."""
    table = people(1000 if "auto" in words else 2000, seed, words)
    n = len(table)
    rng = np.random.default_rng([seed, 1])
    options = {"x_cols": [*table.filter(regex=r"^x\d").columns, "g"]}
    z = rng.binomial(1, 0.15 if "rare_s" in words else expit(0.5 * table["x0"]), n)
    table = table.assign(z=z, s=np.where(z, table["s1"], table["s0"]), y=np.where(z, table["y1"], table["y0"]))
    if "arms" in words:
        table["z"] = z * rng.integers(1, 3, size=n)
        options["arms"] = [0, 1, 2]
    if "clusters" in words:
        table["w"] = rng.uniform(0.5, 2, size=n)
        options |= {"cluster_cols": "site", "weights_col": "w"}
    if "two_way" in words:
        options["cluster_cols"] = ["site", "wave"]
    if "attrition" in words:
        has_s = rng.random(n) < expit(2 + 0.5 * table["x0"] - 0.5 * z)
        has_y = has_s & (rng.random(n) < expit(1.2 + 0.5 * table["x1"] + 0.5 * table["s"]))
        table = table.assign(s=table["s"].where(has_s), y=table["y"].where(has_y))
        options["attrition"] = "at_random"
    if "censoring" in words:
        lost = rng.exponential(5 * np.exp(0.3 * table["x0"]))
        table = table.assign(event=1 * (table["y"] <= lost), y=np.minimum(table["y"], lost))
        options["event_col"] = "event"
    if "marked" in words:
        # A covariate then singles out the tenth in which the direction is reversed.
        table["x2"] = 1 * (table["x2"] > 1.28)
    if "missing_x" in words:
        table["x2"] = table["x2"].mask(rng.random(n) < 0.2)
    if "truncation" in words:
        table["y"] = table["y"].where(table["s"] == 1)
    return DoubleMLPCEData(table, "y", "z", "s", **options)


def model(seed, words, **options):
    learner = "auto" if "auto" in words else "glm"
    if {"attrition", "censoring"} & words:
        options["ml_c"] = learner
    if "censoring" in words:
        options |= {"horizon": HORIZON, "n_bins": 12}
    options |= {"n_rep": 3 if "repeated" in words else 1, "n_folds": 1 if "parametric" in words else 5}
    data = observed(seed, words)
    return DoubleMLPCE(data, *[learner] * 3, balance_ipw="balance_ipw" in words, random_state=seed, **options)


@cache
def truths(words):
    """Return the compliers' true values, from two million people."""
    table = people(2_000_000, 0, words)
    own = table[table["s1"] > table["s0"]]
    horizon = HORIZON if "censoring" in words else np.inf
    effect = np.minimum(own["y1"], horizon) - np.minimum(own["y0"], horizon)
    return {
        "effect": effect.mean(),
        "groups": effect.groupby(own["g"]).mean().to_numpy(),
        "quantiles": np.quantile(own["y1"], LEVELS) - np.quantile(own["y0"], LEVELS),
        "survival": np.mean(1.0 * (own["y1"] > 1.2) - (own["y0"] > 1.2)),
        "treated": np.average(effect, weights=expit(0.5 * own["x0"])),
        "table": effect[own["g"] == 1].mean(),
    }


def results(pce, words):
    """Yield each result's name, the name of its truth, and how to ask for it."""
    yield "effect", "effect", pce.effects
    if "weak" in words or "rare_events" in words:
        return
    yield "groups", "groups", lambda: pce.gate("g")
    if "binary" not in words:
        yield "quantiles", "quantiles", lambda: pce.quantiles(LEVELS)
    if "censoring" in words and "auto" not in words:
        yield "survival", "survival", lambda: pce.survival([1.2])
    if "parametric" in words:
        yield "sandwich", "effect", pce.sandwich
    if "plain" in words:
        yield "among the treated", "treated", lambda: pce.target("treated")
        others = people(2000, pce.random_state + 10**6, words).query("g == 1")
        yield "in a table", "table", lambda: pce.target(others)


def run_coverage(design, seed):
    words = frozenset(design.split("+"))
    restriction = ExclusionRestriction(always_takers=None if "ignorable_always_takers" in words else 0.0)
    pce = model(seed, words, score=PCEScore(restriction), strata=["compliers"])
    found = {}
    asked = ["effect"]
    with suppress(RefusalError):
        pce.fit(audit="auto" in words, store_models="plain" in words)
        asked = []
        for name, truth, ask in results(pce, words):
            asked.append(name)
            with suppress(RefusalError):
                result = ask()
                found[name] = (result, np.resize(truths(words)[truth], len(result)))
    refused = pd.DataFrame({"result": [name for name in asked if name not in found], "row": -1})
    return pd.concat([coverage_rows(found), refused]) if found else refused


def summarise_coverage(runs):
    given = runs[runs["row"] >= 0]
    by_row = given.astype({"covered": float}).groupby("row")
    return {
        "runs": by_row.size().iloc[0],
        "refused": len(runs) - len(given),
        "coverage, %": side_by_side(100 * by_row["covered"].mean(), ".1f"),
        "median bias over error": side_by_side((by_row["error"].median() / by_row["se"].median()).round(2) + 0, ".2f"),
    }


def run_tests(design, seed):
    words = frozenset(design.split("+"))
    start = process_time()
    try:
        pce = model(seed, words).fit(audit="auto" in words)
    except RefusalError:
        return pd.DataFrame({"result": ["fit refused"], "p": 0.0, "plain p": 0.0, "fits": 1.0})
    fit_time = process_time() - start
    rows = []
    for name in ("monotonicity", "instrument"):
        if name == ("instrument" if "reversed" in design else "monotonicity" if "moved" in design else ""):
            continue
        start = process_time()
        test = getattr(pce, f"test_{name}")()
        fits = (process_time() - start) / fit_time
        test = test[1] if "arms" in words else test
        # Bonferroni's plain rule counts every row. This comparison takes no account of few clusters.
        plain = len(test.summary) * stdtr(np.inf, test.summary["t"].min())
        rows.append({"result": name, "p": test.pvalue, "plain p": plain, "fits": fits})
    return pd.DataFrame(rows)


def summarise_tests(runs):
    return {
        "runs": len(runs),
        "rejects at 5 %": f"{100 * (runs['p'] < 0.05).mean():.1f}",
        "plain Bonferroni": f"{100 * (runs['plain p'] < 0.05).mean():.1f}",
        "time, in fits": f"{runs['fits'].median():.2f}",
    }


if __name__ == "__main__":
    part = sys.argv.pop(1)
    run, designs, summarise = {
        "coverage": (run_coverage, COVERAGE, summarise_coverage),
        "tests": (run_tests, TESTS, summarise_tests),
    }[part]
    run_designs(run, designs, f"build/instrument_{part}", __doc__, 400, summarise=summarise)
