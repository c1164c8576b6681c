"""Coverage where a fixed floor, grid or lattice would fail, and how often the model refuses an ordinary study.

python benchmarks/floors.py coverage --learner glm --runs 200
python benchmarks/floors.py ordinary --learner glm --runs 100
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from doubleml.utils import PSProcessorConfig
from runner import print_table, simulate
from scipy.special import expit
from scipy.stats import norm

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEScore, RefusalError, StrataCorrelation

DATA_OPTIONS = (
    *("attrition", "event_col", "landmark", "s_arm", "s_continuous", "s_levels", "arms"),
    *("cluster_cols", "weights_col", "propensity_col"),
)
CORRELATED = {"s_continuous": True, "score": PCEScore(StrataCorrelation(0.5))}


def fitted(table, learner, **options):
    """Fit the columns whose names begin with x. The audit is left to "auto", so that a run of "glm" is short."""
    x_cols = [name for name in table if name.startswith("x")]
    of_data = {name: options.pop(name) for name in DATA_OPTIONS if name in options}
    data = DoubleMLPCEData(table, "y", "z", "s", x_cols, **of_data)
    learners = dict.fromkeys(["ml_g", "ml_r", "ml_c"] + ([] if "propensity_col" in of_data else ["ml_m"]), learner)
    return DoubleMLPCE(data, **learners | {"n_folds": 3} | options, random_state=0).fit(audit=learner == "auto")


def rare_s(rng, learner, *, flipped):
    """Treatment lifts S from 0.2 % to 0.7 %, or from 99.3 % to 99.8 %."""
    n = 20_000
    x, z, rank = rng.normal(size=n), rng.integers(2, size=n), rng.random(n)
    is_rare = rank < np.where(z != flipped, 0.007, 0.002) * np.exp(0.2 * x - 0.02)
    s = 1 * (is_rare != flipped)
    table = pd.DataFrame({"x": x, "z": z, "s": s, "y": x + s + rng.normal(size=n)})
    return {"effect": (fitted(table, learner, ml_m=0.5, strata="compliers"), 0, 1)}


def rare_treatment(rng, learner, *, in_group):
    """0.4 % are treated: of everyone, or of a group in which the effect is larger."""
    n = 20_000
    x, group = rng.normal(size=n), 1 * (rng.random(n) < 0.4)
    z = 1 * (rng.random(n) < (np.where(group, 0.004, 0.5) if in_group else 0.004 * np.exp(0.5 * x - 0.125)))
    s = z * (rng.random(n) < 0.7)
    table = pd.DataFrame({"x": x, "x_group": group, "z": z, "s": s})
    table["y"] = x + s * (1 + in_group * group) + rng.normal(size=n)
    return {"effect": (fitted(table, learner, strata="compliers"), 0, 1 + 0.4 * in_group)}


def rarely_seen(rng, learner, *, in_group):
    """The outcome is seen in 0.8 %: of everyone, or of a group."""
    n = 20_000
    x, group, z = rng.normal(size=n), 1 * (rng.random(n) < 0.5), rng.integers(2, size=n)
    s = z * (rng.random(n) < 0.8)
    y = x + s * (1 + in_group * group) + rng.normal(size=n)
    is_seen = rng.random(n) < np.where(in_group & (group == 0), 0.5, 0.008)
    table = pd.DataFrame({"x": x, "x_group": group, "z": z, "s": s, "y": np.where(is_seen, y, np.nan)})
    fit = fitted(table, learner, ml_m=0.5, attrition="at_random", strata="compliers")
    return {"effect": (fit, 0, 1 + 0.5 * in_group)}


def crowded_events(rng, learner, *, shape):
    """The hazard ratio is 0.5. With a large shape the events come just before the horizon, with a small one at once."""
    n = 1500
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    s = z * (rng.random(n) < 0.7)
    time = (40 if shape > 1 else 0.3) * (rng.exponential(size=n) / np.where(s, 0.5, 1)) ** (1 / shape)
    end = np.minimum(rng.exponential(200, n), 43)
    table = pd.DataFrame({"x": x, "z": z, "s": s, "y": np.minimum(time, end), "event": 1 * (time <= end)})
    fit = fitted(table, learner, ml_m=0.5, event_col="event", horizon=42, strata="compliers", n_folds=2)
    return {"hazard ratio": (fit.hazard_ratio(), 0, 0.5)}


def early_loss(rng, learner, *, by_arm):
    """Those whom treatment does not help are often lost before the landmark: in both arms, or if treated."""
    n = 3000
    x, z, adheres = 1 * (rng.random(n) < 0.5), rng.integers(2, size=n), rng.random(n) < 0.5
    early = rng.exponential(1 / 0.06, n)
    time = np.where(early <= 3, early, 3 + rng.exponential(1 / np.where(z * adheres * (1 - x), 0.018, 0.06)))
    lost = rng.exponential(1 / np.where(x * (z if by_arm else 1), 0.25, 0.005))
    lost = np.where(lost > 3, rng.uniform(20, 60, n), lost)
    table = pd.DataFrame({"x": x, "z": z, "y": np.minimum(time, lost), "event": 1 * (time <= lost)})
    table["s"] = pd.Series(1.0 * adheres).where((z == 1) & (table["y"] > 3))
    fit = fitted(table, learner, ml_m=0.5, event_col="event", s_arm=1, landmark=3, horizon=24, n_folds=2)
    truth = ((1 - np.exp(-21 * 0.018)) / 0.018 - (1 - np.exp(-21 * 0.06)) / 0.06) / 2
    return {"effect": (fit, "*->1", truth)}


def marker(rng, learner, *, n, slope, margin, shift):
    """Treatment changes a normal marker by a normal amount, and the outcome by as much."""
    x, z, before = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)
    after = shift + 0.5 * before + np.sqrt(0.75) * rng.normal(size=n)
    s = slope * x + np.where(z, after, before)
    table = pd.DataFrame({"x": x, "z": z, "s": s, "y": s + rng.normal(size=n)})
    fit = fitted(table, learner, ml_m=0.5, margin=margin, n_folds=2, **CORRELATED)
    low, high = -margin - shift, margin - shift
    share = norm.cdf(high) - norm.cdf(low)
    effect = shift + (norm.pdf(low) - norm.pdf(high)) / share
    return {"share": (fit.shares, "stays", share), "effect": (fit, "stays", effect)}


DESIGNS = {
    "rare S": partial(rare_s, flipped=False),
    "nearly universal S": partial(rare_s, flipped=True),
    "rare Z": partial(rare_treatment, in_group=False),
    "rare Z in a group": partial(rare_treatment, in_group=True),
    "rarely seen": partial(rarely_seen, in_group=False),
    "rarely seen in a group": partial(rarely_seen, in_group=True),
    "late events": partial(crowded_events, shape=30),
    "early events": partial(crowded_events, shape=0.7),
    "loss before the landmark": partial(early_loss, by_arm=False),
    "loss of the treated before the landmark": partial(early_loss, by_arm=True),
    "predicted marker": partial(marker, n=2000, slope=16, margin=0.25, shift=0.5),
    "predicted marker that hardly moves": partial(marker, n=2000, slope=8, margin=0.1, shift=0),
    "narrow margin": partial(marker, n=2000, slope=1, margin=0.05, shift=0.5),
    "narrow margin, no covariate matters": partial(marker, n=2000, slope=0, margin=0.03, shift=0),
}


def coverage_run(design, learner, seed):
    try:
        found = DESIGNS[design](np.random.default_rng(seed), learner)
    except RefusalError as refusal:
        return pd.DataFrame([{"result": "refused", "code": refusal.code}])
    rows = []
    for name, (result, label, truth) in found.items():
        position = label if label == 0 else list(result.summary.index).index(label)
        scale = np.log if name == "hazard ratio" else np.asarray
        low, high = scale(result.confint().to_numpy()[position])
        error = scale(result.coef[position]) - scale(truth)
        rows.append({"result": name, "error": error, "width": high - low, "covered": low <= scale(truth) <= high})
    return pd.DataFrame(rows)


def summarise_coverage(runs):
    if runs["result"].iloc[0] == "refused":
        return {"runs": len(runs), "coverage, %": ", ".join(runs["code"].unique()), "bias over spread": "", "width": ""}
    spread = runs["error"].std()
    return {
        "runs": len(runs),
        "coverage, %": f"{100 * runs['covered'].astype(float).mean():.1f}",
        "bias over spread": f"{runs['error'].mean() / spread:.2f}",
        "width": f"{runs['width'].median() / (2 * norm.ppf(0.975) * spread):.2f}",
    }


def ordinary_study(rng, design):
    """Return a table with a score, a price, a count and perhaps a factor, and the options for its design."""
    n = int(rng.choice([500, 1000, 2000]))
    cluster = rng.integers(40, size=n)
    score = rng.normal(size=40)[cluster] if design == "clusters" else rng.normal(size=n)
    table = pd.DataFrame({"x": score, "x_price": rng.lognormal(3, 0.5, n).round(2), "x_count": rng.poisson(2, n)})
    if rng.random() < 0.25:
        table["x_region"] = rng.choice(["north", "south", "east", "west"], n, p=[0.4, 0.3, 0.2, 0.1])
    other = (table["x_count"] - 2) / 1.4
    chance = np.full(n, rng.choice([0.3, 0.5, 0.67]))
    options = {"ml_m": float(chance[0])} if design == "known" or rng.random() < 0.3 else {}
    if design == "by row" or not options:
        chance = expit(rng.uniform(-0.7, 0.7) + rng.uniform(0, 1) * score + 0.3 * other * (design != "clusters"))
    z = 1 * ((rng.random(40)[cluster] if design == "clusters" else rng.random(n)) < chance)
    latent = 0.5 * score + rng.logistic(size=n)
    s = 1 * (latent + 2.4 * z > 1.2)
    y = score + 0.3 * other + s + rng.normal(size=n)
    table = table.assign(z=z, s=s, y=y)
    if design == "by row":
        return table.assign(p=chance), {"propensity_col": "p"}
    if design == "arms":
        return table.assign(z=z * rng.integers(1, 3, n)), {"arms": [0, 1, 2]}
    if design in ("censoring", "landmark"):
        time = rng.exponential(5 * np.exp(0.4 * score))
        time = np.where(time > 1, 1 + (time - 1) * (1 + s), time)
        end = rng.exponential(15 * np.exp(0.3 * other))
        table = table.assign(y=np.minimum(time, end), event=1 * (time <= end))
        options |= {"event_col": "event", "horizon": 4, "n_bins": 8}
        return table, options | ({"landmark": 1} if design == "landmark" else {})
    changes = {
        "clusters": ({"g": cluster}, {"cluster_cols": "g"}),
        "weights": ({"w": rng.lognormal(0, 0.5, n)}, {"weights_col": "w"}),
        "one-sided": ({"s": s * z}, {}),
        "truncation": ({"y": np.where(s, y, np.nan)}, {}),
        "attrition": ({"y": np.where(rng.random(n) < expit(1 + score), y, np.nan)}, {"attrition": "at_random"}),
        "levels": ({"s": np.digitize(latent + 2 * z, [0, 2])}, {"s_levels": [0, 1, 2], "strata": "compliers"}),
        "continuous": ({"s": latent + z, "y": y - s + latent + z}, CORRELATED | {"margin": 0.5}),
    }
    columns, further = changes.get(design, ({}, {}))
    return table.assign(**columns), options | further


ORDINARY = (
    *("plain", "known", "by row", "one-sided", "truncation", "attrition", "levels", "arms", "clusters", "weights"),
    *("censoring", "landmark", "continuous"),
)


def ordinary_run(design, learner, seed):
    """Fit a study, and every fifth also with the fixed threshold of 0.01."""
    table, options = ordinary_study(np.random.default_rng([seed, ORDINARY.index(design)]), design)
    row = {"refusal": "none", "notes": "none", "change": np.nan}
    try:
        fit = fitted(table, learner, **options)
    except RefusalError as refusal:
        return pd.DataFrame([row | {"refusal": refusal.code}])
    row["notes"] = " ".join(sorted({note.code for note in fit.notes if note.is_warning})) or "none"
    if seed % 5 == 0:
        fixed = fitted(table, learner, ps_processor_config=PSProcessorConfig(), **options)
        row["change"] = np.abs(fit.se / fixed.se - 1).max()
    return pd.DataFrame([row])


def summarise_ordinary(runs):
    def counted(texts):
        counts = texts[texts != "none"].str.split().explode().value_counts()
        return ", ".join(f"{code} {number}" for code, number in counts.items())

    changes = runs["change"].dropna()
    return {
        "runs": len(runs),
        "refusals": counted(runs["refusal"]),
        "notes": counted(runs["notes"]),
        "errors that change by 2 %": f"{(changes >= 0.02).sum()} of {len(changes)}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "ordinary"])
    parser.add_argument("--designs", nargs="+")
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    run, designs, keys, summarise = {
        "coverage": (coverage_run, DESIGNS, ["design", "result"], summarise_coverage),
        "ordinary": (ordinary_run, ORDINARY, ["design"], summarise_ordinary),
    }[given.part]
    cases = [{"design": design, "learner": given.learner} for design in given.designs or designs]
    rows = simulate(run, f"build/floors/{given.part}", cases, lambda case: given.runs, given.seed, given.jobs)
    print_table(rows, keys, summarise)
