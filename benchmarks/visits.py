"""Coverage at each visit, and jointly, in trials where those who do badly leave.

    python benchmarks/visits.py [--designs death "death, glm"] [--runs 40] [--seed 1000] [--jobs 2]
    python benchmarks/visits.py --time

A design uses "auto", unless its name ends in "glm". Runs are kept in build/visits. Delete that folder after changing
the code.
"""

import sys
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import run_designs
from scipy.special import expit, ndtr

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, DoubleMLPCEVisitData, DoubleMLPCEVisits, RefusalError

#: (S under control, S under treatment) of each stratum. None stands for any.
PAIRS = {"compliers": (0, 1), "never_takers": (0, 0), "always_takers": (1, 1), "*->1": (None, 1)}


class Trial(NamedTuple):
    #: "person", "visit", "read at 2", "death" or "adherence".
    s: str
    n_people: int = 1500
    n_visits: int = 3
    #: Whether Z is confounded, and the outcome, its course and the dropout have curves and products.
    is_curved: bool = False
    #: Whether people miss single visits and come back, and a marker is measured too.
    has_returns: bool = False
    #: Whether people come in 60 randomized clusters, and have sampling weights.
    has_clusters: bool = False


TRIALS = {
    "one S a person": Trial("person"),
    "S by visit": Trial("visit"),
    "S read at visit 2": Trial("read at 2"),
    "death": Trial("death"),
    "adherers": Trial("adherence"),
    "nonlinear": Trial("person", is_curved=True),
    "returns": Trial("visit", has_returns=True),
    "six visits, 200 people": Trial("adherence", 200, 6),
    "clusters and weights": Trial("death", has_clusters=True),
}
DESIGNS = TRIALS | {f"{name}, glm": trial for name, trial in TRIALS.items() if not trial.is_curved}


def potential(trial, n, rng):
    """Return the covariates, and S and Y by (arm, visit, person) had nobody left."""
    x = rng.normal(size=(3, n))
    visits = np.arange(1, trial.n_visits + 1)[:, None]
    arm = np.arange(2)[:, None, None]
    if trial.s in ("death", "adherence"):
        hazard = expit(-2.0 - 0.7 * arm + 0.5 * x[0]) * 3 / trial.n_visits
        s = np.logical_and.accumulate(rng.random((trial.n_visits, n)) > hazard, axis=1)
    else:
        lasting = rng.normal(size=n)
        lots = 0.8 * lasting + 0.6 * rng.normal(size=(trial.n_visits, n)) if trial.s == "visit" else lasting
        s = ndtr(lots) + 0 * visits < expit(-0.8 + 1.7 * arm + 0.5 * x[0] - 0.3 * x[1])
    level = x[0] + 0.5 * x[1] + (np.sin(2 * x[0]) + x[1] * x[2] if trial.is_curved else 0)
    course = [rng.normal(size=n)]
    for _ in range(trial.n_visits - 1):
        bend = 0.5 * (np.abs(course[-1]) - 0.8) if trial.is_curved else 0
        course.append(0.8 * course[-1] + bend + 0.6 * rng.normal(size=n))
    # Those who stop the drug are compared with controls who stay on theirs.
    of_s = 0.0 if trial.s == "adherence" else 0.5 * s
    y = level + np.array(course) + of_s - arm * visits / trial.n_visits * (1 + 0.3 * x[0]) * (0.5 + s)
    return x, s, y


@cache
def truths(trial):
    _, s, y = potential(trial, 2_000_000, np.random.default_rng(0))
    found = {}
    for stratum, (control, treated) in PAIRS.items():
        members = (s[1] == treated) & (True if control is None else s[0] == control)
        found[stratum] = ((y[1] - y[0]) * members).sum(axis=1) / members.sum(axis=1)
    return found


def draw(trial, seed):
    """Return the long table."""
    rng = np.random.default_rng(seed)
    n = trial.n_people
    x, s, y = potential(trial, n, rng)
    people = pd.DataFrame({"id": np.arange(n), "x1": x[0], "x2": x[1], "x3": x[2]})
    z = (rng.random(n) < (expit(0.6 * np.sin(2 * x[0]) + 0.5 * np.tanh(x[1] * x[2])) if trial.is_curved else 0.5)) * 1
    if trial.has_clusters:
        cluster = np.arange(n) % 60
        z = rng.permutation(60)[cluster] % 2
        y = y + 0.4 * rng.normal(size=60)[cluster]
        people = people.assign(cluster=cluster, w=rng.uniform(0.5, 2, n))
    s, y = (np.where(z, values[1], values[0]) for values in (s, y))
    rate = -1.1 - np.log(trial.n_visits / 3) * 1.4
    is_in = rng.random(n) > expit(-2.5 + 0.3 * x[0])
    last = np.zeros(n)
    rows = []
    for visit in range(trial.n_visits):
        comes = is_in & (rng.random(n) > expit(-2.0 + 0.4 * last)) if trial.has_returns else is_in
        has_y = comes & (s[visit] | (trial.s not in ("death", "adherence")))
        has_s = {"person": True, "read at 2": comes & (visit == 1), "adherence": z == 1}.get(trial.s, comes)
        values = {"y": np.where(has_y, y[visit], np.nan), "s": np.where(has_s, s[visit], np.nan)}
        if trial.has_returns:
            values["marker"] = np.where(comes, y[visit] + rng.normal(size=n), np.nan)
        rows.append(people.assign(z=z, visit=visit + 1, **values))
        last = np.where(has_y, y[visit] - 0.5 * x[0], last)
        pressure = (
            1.2 * np.tanh(last) + 0.5 * np.tanh(last * x[1]) + 0.4 * (last > 1) if trial.is_curved else 0.6 * last
        )
        is_in = is_in & ~(comes & (rng.random(n) < expit(rate + pressure - 0.3 * z)))
    return pd.concat(rows, ignore_index=True)


def data_of(trial, table):
    settings = {
        "read at 2": {"s_visit": 2},
        "death": {"s_absorbing": 0},
        "adherence": {"s_absorbing": 0, "s_arm": 1},
    }.get(trial.s, {})
    if trial.has_returns:
        settings |= {"history_cols": "marker"}
    if trial.has_clusters:
        settings |= {"cluster_cols": "cluster", "weights_col": "w"}
    return DoubleMLPCEVisitData(table, "y", "z", "s", id_col="id", visit_col="visit", attrition="at_random", **settings)


def fitted(trial, table, learner, seed, audit=False):
    strata = ["*->1"] if trial.s == "adherence" else None
    ml_m = learner if trial.is_curved else 0.5
    model = DoubleMLPCEVisits(
        data_of(trial, table), learner, ml_m, learner, ml_c=learner, strata=strata, random_state=seed
    )
    return model.fit(audit=audit or learner == "auto")


def run(design, seed):
    trial = DESIGNS[design]
    start = time.process_time()
    try:
        pce = fitted(trial, draw(trial, seed), "glm" if design.endswith("glm") else "auto", seed)
    except RefusalError as refusal:
        return pd.DataFrame({"seed": [seed], "refusal": refusal.code})
    truth = np.array([truths(trial)[stratum] for stratum in pce.strata])

    def covers(bounds, values):
        return (bounds.iloc[:, 0].to_numpy() <= values) & (values <= bounds.iloc[:, 1].to_numpy())

    columns = {
        "seed": seed,
        "error": pce.coef - truth.ravel(),
        "se": pce.se,
        "covered": covers(pce.confint(), truth.ravel()),
        "jointly": covers(pce.confint(joint=True), truth.ravel()).all(),
        "average": covers(pce.average().confint(), truth.mean(axis=1)).mean(),
        "notes": " ".join(sorted({note.code for note in pce.notes if note.is_warning})),
        "seconds": time.process_time() - start,
    }
    return pce.summary.index.to_frame(index=False).assign(**columns)


def summarise(runs):
    refusals = runs["refusal"].dropna() if "refusal" in runs else pd.Series()
    runs = runs.dropna(subset="error")
    by_run = runs.groupby("seed").first()
    last = runs[runs["visit"] == runs["visit"].max()].groupby("stratum", sort=False)
    by_visit = runs.astype({"covered": float}).groupby("visit")["covered"].mean()
    return {
        "runs": len(by_run) + len(refusals),
        "by visit, %": " / ".join(f"{100 * part:.0f}" for part in by_visit),
        "jointly, %": f"{100 * by_run['jointly'].astype(float).mean():.0f}",
        "average, %": f"{100 * by_run['average'].mean():.0f}",
        "last visit's bias over error": " / ".join(f"{b:.2f}" for b in last["error"].mean() / last["se"].median()),
        "warned": int(by_run["notes"].notna().sum()),
        "refused": ", ".join(f"{n} ({code})" for code, n in refusals.value_counts().items()) or "0",
    }


def timings():
    """Print the processor time of six visits beside that of a plain fit to the first of them."""
    for s, n_people in [("person", 1000), ("death", 1000), ("visit", 1000), ("person", 4000), ("person", 16000)]:
        trial = Trial(s, n_people, 6)
        table = draw(trial, 0)
        first = table[table["visit"] == 1].dropna(subset=["s"] if s == "death" else ["s", "y"])
        plain = DoubleMLPCE(DoubleMLPCEData(first, "y", "z", "s", ["x1", "x2", "x3"]), random_state=0).fit()
        start = time.process_time()
        plain.fit()
        middle = time.process_time()
        DoubleMLPCEVisits(data_of(trial, table), random_state=0).fit()
        seconds = time.process_time() - middle
        print(
            f"S: {s}; {n_people:,} people: {seconds:.1f} s, or {seconds / (middle - start):.1f} plain fits", flush=True
        )


if __name__ == "__main__":
    if "--time" in sys.argv:
        timings()
    else:
        run_designs(run, DESIGNS, "build/visits", __doc__, runs=40, keys=["design"], summarise=summarise)
