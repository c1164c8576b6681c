"""Long tables of trials with repeated visits: a population whose moments are exact sums, and samples."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce import DoubleMLPCEVisitData, DoubleMLPCEVisits

VISITS = (1, 2, 3)


def branched(paths, name, chance):
    """Split each path in two, by a binary variable with the given chance."""
    chance = np.broadcast_to(chance, len(paths))
    both = pd.concat([paths.assign(**{name: v}, mass=paths["mass"] * (chance if v else 1 - chance)) for v in (0, 1)])
    return both[both["mass"] > 0].reset_index(drop=True)


@cache
def paths(s="by visit", returns=False, skips=False, traced=False):
    """Return every course that a person can take, with its mass: all values, and which of them are seen.

    S is "by visit", "death" or "one value". Whether someone comes depends on their last recorded values alone.
    """
    found = branched(pd.DataFrame({"mass": [1.0]}), "x", 0.45)
    found = branched(found, "z", 0.35 + 0.3 * found["x"]).assign(s0=1, y0=0, came0=1, last=0)
    for t in VISITS:
        earlier = found[f"s{t - 1}"]
        chance = expit(-0.9 + 1.5 * found["z"] + 0.4 * found["x"] + 0.5 * earlier + 0.6 * found[f"y{t - 1}"])
        if s == "death":
            chance = earlier * (0.6 + 0.3 * chance)
        found = branched(found, f"s{t}", earlier if s == "one value" and t > 1 else chance)
        level = -0.8 + 1.6 * found[f"y{t - 1}"] + 0.5 * found["x"] + (0.3 * t - found["x"]) * found["z"]
        found = branched(found, f"y{t}", expit(level + 0.7 * found[f"s{t}"]))
        staying = expit(1.5 - 1.2 * found["last"] + 0.4 * found["z"] - 0.3 * found["x"])
        found = branched(found, f"came{t}", np.where(found[f"came{t - 1}"], staying, 0.6 * staying * returns))
        found = branched(found, f"has_y{t}", found[f"came{t}"] * (0.7 if skips and t == 2 else 1))
        found[f"has_s{t}"] = np.maximum(found[f"came{t}"], int(traced or s == "one value"))
        if s == "death":
            found[f"has_y{t}"] *= found[f"s{t}"]
        found["last"] = np.where(found[f"has_y{t}"], found[f"y{t}"], found["last"])
    return found


def long_table(found):
    """Return what is seen of the paths."""
    visits = [
        found[["x", "z", "mass"]].assign(
            visit=t, y=found[f"y{t}"].where(found[f"has_y{t}"] == 1), s=found[f"s{t}"].where(found[f"has_s{t}"] == 1)
        )
        for t in VISITS
    ]
    return pd.concat(visits).rename_axis("id").reset_index()


def draw(n=400, seed=0, s="one value", dropout=True):
    """Sample a trial with a numeric outcome. Z is randomized, and those whose last outcome was high leave."""
    rng = np.random.default_rng(seed)
    x, lot, course = rng.normal(size=(3, n))
    z = rng.integers(2, size=n)
    people = pd.DataFrame({"id": np.arange(n) + 100, "z": z, "x": x, "sex": rng.choice(["f", "m"], n)})
    is_in = state = np.ones(n, dtype=bool)
    visits = []
    for t in VISITS:
        if s == "death":
            state = state & (rng.random(n) > 0.15 - 0.06 * z)
        else:
            state = (lot if s == "one value" else 0.7 * lot + 0.7 * rng.normal(size=n)) < -0.6 + 1.2 * z + 0.3 * x
        course = 0.8 * course + 0.6 * rng.normal(size=n)
        y = np.where(state | (s != "death"), x + course + 0.5 * state - 0.3 * t * z, np.nan)
        visits.append(people.assign(visit=t, s=state * 1, y=y)[is_in])
        if dropout:
            is_in = is_in & (rng.random(n) > expit(-1.2 + 0.7 * course))
    return pd.concat(visits, ignore_index=True)


def data_of(table, x_cols=("x",), **settings):
    settings = {"id_col": "id", "visit_col": "visit", "attrition": "at_random"} | settings
    return DoubleMLPCEVisitData(table, "y", "z", "s", None if x_cols is None else list(x_cols), **settings)


def model_of(data, learner="glm", **settings):
    settings = {"ml_m": 0.5, "ml_r": learner, "ml_c": learner, "n_folds": 1, "random_state": 0} | settings
    return DoubleMLPCEVisits(data if isinstance(data, DoubleMLPCEVisitData) else data_of(data), learner, **settings)


def fit(data, learner="glm", **settings):
    return model_of(data, learner, **settings).fit(audit=False)
