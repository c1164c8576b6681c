"""How often an ordinary table is refused or gets a note before any fit, and how long reading takes.

    python benchmarks/tables.py [--studies 2000] [--seed 0]
    python benchmarks/tables.py --times

Each study has a random design, size, outcome and set of covariates, and is given correctly.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEScore, PCEWarning, RefusalError, StrataCorrelation

PRICE_LISTS = [[9, 19, 99], [0, 9, 19, 99], [4.99, 9.99, 99.99], [0, 29, 49, 199, 999], [5, 10, 20, 50, 99]]


def banded(rng, latent, values):
    """Cut a standard normal variable at random places, and give each band one of the values."""
    edges = np.cumsum(rng.dirichlet(np.full(len(values), 4)))[:-1]
    return np.asarray(values)[np.searchsorted(edges, ndtr(latent))]


#: Each turns a standard normal variable into a column as studies have them.
NUMBERS = {
    "normal": lambda rng, v: v,
    "rounded": lambda rng, v: (120 + 15 * v).round(1),
    "age": lambda rng, v: (rng.uniform(40, 80) + 12 * v).round().clip(18, 99),
    "binary": lambda rng, v: (v > rng.uniform(-1, 1.3)).astype(int),
    "price": lambda rng, v: banded(rng, v, PRICE_LISTS[rng.integers(len(PRICE_LISTS))]),
    "revenue": lambda rng, v: rng.poisson(np.exp(0.5 * v)) * rng.choice([9, 19, 99], len(v), p=[0.6, 0.3, 0.1]),
    "likert": lambda rng, v: banded(rng, v, range(1, rng.choice([5, 7, 9]) + 1)),
    "score": lambda rng, v: (rng.uniform(40, 85) + 15 * v).round().clip(0, rng.choice([99, 100])),
    "change": lambda rng, v: (rng.uniform(-5, 12) + rng.uniform(2, 6) * v).round(),
    "count": lambda rng, v: rng.poisson(rng.uniform(0.5, 6) * np.exp(0.6 * v)),
    "top-coded count": lambda rng, v: rng.poisson(2 * np.exp(0.7 * v)).clip(max=9),
    "income": lambda rng, v: np.exp(10 + v).round(),
    "earnings": lambda rng, v: np.exp(10 + v).round(-2).clip(max=99_999) * (v > -0.5),
    "schooling": lambda rng, v: banded(rng, v, [6, 8, 9, 10, 12, 13, 14, 16, 18]),
    "hours": lambda rng, v: banded(rng, v, [0, 10, 20, 30, 35, 40, 45, 50, 60, 80]),
}
COVARIATES = NUMBERS | {
    "rare": lambda rng, v: v > 2,
    "year": lambda rng, v: banded(rng, v, range(2012, 2020)),
    "incomplete": lambda rng, v: np.where(rng.random(len(v)) < 0.1, np.nan, v),
    "text": lambda rng, v: banded(rng, v, ["north", "east", "south", "west"]),
    "category": lambda rng, v: pd.Categorical(banded(rng, v, range(12))),
    "band": lambda rng, v: banded(rng, v, ["18-24", "25-34", "35-49", "50-64", "65+"]),
    "date": lambda rng, v: (pd.Timestamp("2020-01-01") + pd.to_timedelta((200 * v).round(), "D")).strftime("%Y-%m-%d"),
}
DISCRETE = ["binary", "likert", "price", "text", "band", "rare", "year"]
KINDS = [
    "two-sided",
    "one-sided",
    "truncation",
    "attrition",
    "censoring",
    "landmark",
    "levels",
    "arms",
    "s_arm",
    "marker",
]
SAMPLINGS = ["people", "people", "weights", "villages", "sites", "households", "pairs"]


def groups_of(rng, sampling, n):
    """Return each row's cluster."""
    if sampling == "pairs":
        return np.arange(n) // 2
    if sampling == "households":
        return np.repeat(np.arange(n), 1 + rng.poisson(1.5, n))[:n]
    return rng.integers(rng.integers(20, 21 + n // 30), size=n)


def assignment(rng, sampling, groups, confounder, shared):
    """Return the treatment, and the ``ml_m`` that its user would pass."""
    n = len(groups)
    if sampling == "pairs":
        return (rng.integers(2, size=n)[groups] + np.arange(n)) % 2, 0.5
    if sampling == "villages":
        return rng.permutation(groups.max() + 1)[groups] % 2, "randomized"
    if rng.random() < 0.5:
        chance = rng.choice([0.5, 0.5, 0.3, 2 / 3])
        return rng.binomial(1, chance, n), chance if rng.random() < 0.5 else "randomized"
    # The members of a household tend to be treated alike, for reasons that do not touch the outcome.
    alike = rng.normal(size=n)[groups] if sampling == "households" else 0.4 * shared * (sampling == "sites")
    return rng.binomial(1, expit(0.6 * confounder + alike)), "auto"


def follow_up(rng, risk):
    """Return times and event codes, with one of three ways for follow-up to end."""
    n = len(risk)
    times = 5 * rng.weibull(rng.uniform(0.8, 1.5), n) * np.exp(-0.4 * risk)
    ends = [np.full(n, 5.0), rng.uniform(3, 6, n), np.minimum(rng.exponential(15, n), 6)][rng.integers(3)]
    unit = rng.choice([4, 12, 365])
    causes = rng.integers(1, rng.choice([2, 2, 3]), n)
    return np.ceil(np.minimum(times, ends) * unit) / unit, (times <= ends) * causes


def study(rng):
    """Return the design's name, a table, and the arguments of its data and of its model."""
    kind = str(rng.choice(KINDS))
    sampling = str(rng.choice(SAMPLINGS))
    n = 2 * int(np.exp(rng.uniform(np.log(200), np.log(3000))))
    groups = groups_of(rng, sampling, n)
    is_clustered = sampling not in ("people", "weights")
    shared = rng.normal(size=n)[groups] * is_clustered
    names = rng.choice(DISCRETE if rng.random() < 0.3 else list(COVARIATES), rng.integers(1, 8), replace=False)
    latent = rng.normal(size=(len(names), n))
    if is_clustered and rng.random() < 0.3:
        latent[-1] = rng.normal(size=n)[groups]
    df = pd.DataFrame({str(name): COVARIATES[name](rng, v) for name, v in zip(names, latent, strict=True)})
    data = {"x_cols": list(df) if rng.random() < 0.5 else None}
    z, ml_m = assignment(rng, sampling, groups, latent[0], shared)
    model = {"ml_m": ml_m}

    inclination = rng.logistic(size=n) + 0.5 * latent[0] + 2 * z - 1
    s = (inclination > 0) * (z if kind == "one-sided" else 1)
    level = 0.5 * latent.sum(axis=0) / np.sqrt(len(names)) + 0.4 * (s - 0.5) + 0.3 * shared + 0.8 * rng.normal(size=n)
    df = df.assign(z=z, s=s, y=NUMBERS[rng.choice(list(NUMBERS))](rng, level))
    if kind == "truncation":
        df["y"] = df["y"].where(s == 1)
    elif kind == "attrition":
        df["y"] = df["y"].where(rng.random(n) < expit(1.5 + 0.5 * latent[0]))
        df["s"] = df["s"].where(rng.random(n) < 0.95)
        data["attrition"] = "at_random"
    elif kind in ("censoring", "landmark"):
        df["y"], df["event"] = follow_up(rng, level if kind == "censoring" else level - 0.4 * s)
        data["event_col"] = "event"
        model["horizon"] = 3
        if kind == "landmark":
            df["s"] = df["s"].where(df["y"] > 0.5)
            data["landmark"] = 0.5
    elif kind == "levels":
        df["s"] = np.array(["none", "some", "full"])[np.searchsorted([-0.7, 0.7], inclination)]
        data["s_levels"] = ["none", "some", "full"]
    elif kind == "arms":
        doses = rng.choice(["low", "high"], n)
        df["z"] = np.where(z, doses[groups] if sampling == "villages" else doses, "control")
        data["arms"] = ["control", "low", "high"]
        model["ml_m"] = "auto" if ml_m == "auto" else "randomized"
    elif kind == "s_arm":
        df["s"] = df["s"].where(z == 1)
        data["s_arm"] = 1
    elif kind == "marker":
        df["s"] = np.exp(2 + 0.3 * inclination).round(rng.choice([1, 3]))
        data["s_continuous"] = True
        model["score"] = PCEScore(StrataCorrelation(0.5))

    if sampling == "weights":
        weights = rng.lognormal(5, 0.5, n)
        df["weight"] = weights.round() if rng.random() < 0.5 else weights
        data["weights_col"] = "weight"
    elif is_clustered:
        df["cluster"] = groups if rng.random() < 0.5 else [f"C{group}" for group in groups]
        data["cluster_cols"] = "cluster"
    if data["x_cols"] is not None:
        df = df.assign(id=np.arange(n), later=level + rng.normal(size=n), visits=rng.poisson(8, n) * s)
    if rng.random() < 0.3:
        df = df.sort_values([*map(str, names), "z", "s"])
    return f"{kind}, {sampling}", df, data, model


def outcome_of(df, data, model):
    """Return the code of the refusal, if any, and those of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            DoubleMLPCE(DoubleMLPCEData(df, "y", "z", "s", **data), **model, random_state=0)
        except RefusalError as refusal:
            return refusal, set()
    return None, {each.message.code for each in caught if isinstance(each.message, PCEWarning)}


def false_alarms(n_studies, seed):
    refused = 0
    noted = 0
    notes = Counter()
    for number in range(n_studies):
        design, *given = study(np.random.default_rng([seed, number]))
        refusal, codes = outcome_of(*given)
        if refusal is not None:
            refused += 1
            print(f"Study {number} ({design}) is refused as {refusal.code}: {refusal}", flush=True)
        noted += bool(codes)
        notes.update(codes)
    print(f"| ordinary studies | {n_studies:,} |")
    print(f"| refused | {refused} |")
    print(f"| with a note | {noted} ({noted / n_studies:.1%}): {dict(notes)} |")


def trial(n, x):
    rng = np.random.default_rng(1)
    z = rng.integers(2, size=n)
    s = rng.binomial(1, expit(2 * z - 1))
    return pd.DataFrame(x).add_prefix("x").assign(z=z, s=s, y=s + rng.normal(size=n))


def seconds(work, repeat=3):
    """Return the least processor time of some runs."""
    times = []
    for _ in range(repeat):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def report(name, ours, other):
    print(f"| {name} | {ours:.2f} s | {other:.2f} s | {ours / other:.2f} |", flush=True)


def timings():
    def read(df):
        return DoubleMLPCEData(df, "y", "z", "s")

    def set_up(df, ml_m="glm"):
        return DoubleMLPCE(read(df), "glm", ml_m, "glm", random_state=0)

    rng = np.random.default_rng(0)
    numbers = trial(50_000, rng.normal(size=(50_000, 200)))
    text = trial(50_000, {j: pd.Series(["no", "yes"]).take(rng.integers(2, size=50_000)).array for j in range(200)})
    report("Reading 200 text covariates, against numbers", seconds(lambda: read(text)), seconds(lambda: read(numbers)))
    large = trial(1_000_000, rng.normal(size=(20, 1_000_000)).T)
    fit = seconds(lambda: set_up(large).fit(audit=False), repeat=1)
    report("Reading 1,000,000 rows by 20, against a glm fit", seconds(lambda: read(large)), fit)
    report("The same with the model of a randomized trial", seconds(lambda: set_up(large, 0.5)), fit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--times", action="store_true")
    options = parser.parse_args()
    if options.times:
        timings()
    else:
        false_alarms(options.studies, options.seed)
