"""Bias and coverage of the default in every design and refitting analysis, under confounding that no learner lists.

    python benchmarks/hard_designs.py [--designs clusters refits] [--runs 50] [--seed 1000] [--jobs 2]

A product of three covariates and the number of a ward drive the treatment, the take-up and the outcome of 2,000 rows.
Runs are kept in build/hard_designs. Delete that folder after changing the code.
"""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from runner import coverage_rows, run_designs
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEScore, StrataCorrelation

N_ROWS = 2000
COVARIATES = [*"abcde", "ward"]
WARD_LEVELS = np.random.default_rng(0).normal(size=50)
HORIZON = 1.5


def people(rng, n=N_ROWS):
    """Return the covariates and the confounder."""
    x = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde")).assign(ward=rng.integers(100, 150, n))
    return x, (0.9 * np.clip(x["a"] * x["b"] * x["c"], -2, 2) + 0.6 * WARD_LEVELS[x["ward"] - 100]).to_numpy()


def take_up(confounder):
    return expit(0.7 + 0.4 * confounder)


def study(rng):
    """Return a table in which taking the treatment adds 1 to the outcome, and the confounder."""
    x, confounder = people(rng)
    z = rng.binomial(1, expit(0.8 * confounder))
    s = z * rng.binomial(1, take_up(confounder))
    return x.assign(z=z, s=s, y=confounder + 0.5 * x["d"] + s + rng.normal(size=N_ROWS)), confounder


def fit(frame, seed, x_cols=COVARIATES, roles=None, store_models=False, **options):
    data = DoubleMLPCEData(frame, "y", "z", "s", x_cols, **(roles or {}))
    return DoubleMLPCE(data, random_state=seed, **options).fit(store_models=store_models)


def effects(model, truth=(1, 0)):
    return {"effects": (model.effects(), np.array(truth))}


def clusters(rng, seed):
    frame, _ = study(rng)
    frame["home"] = np.arange(N_ROWS) // 5
    frame["y"] += 0.7 * rng.normal(size=N_ROWS)[frame["home"]]
    return effects(fit(frame, seed, roles={"cluster_cols": "home"}))


def weights(rng, seed):
    frame, _ = study(rng)
    frame["w"] = np.exp(0.3 * frame["e"]) * rng.uniform(0.5, 1.5, N_ROWS)
    return effects(fit(frame, seed, roles={"weights_col": "w"}))


def attrition(rng, seed):
    frame, confounder = study(rng)
    frame["y"] = frame["y"].where(rng.random(N_ROWS) < expit(1.4 + confounder * (frame["z"] - 0.4)))
    return effects(fit(frame, seed, roles={"attrition": "at_random"}))


def censoring(rng, seed):
    def rate(confounder, s):
        return np.exp(-0.8 * confounder - 0.5 * s)

    frame, confounder = study(rng)
    time = rng.exponential(1 / rate(confounder, frame["s"]))
    lost = rng.exponential(np.exp(1.2 + 0.3 * confounder))
    frame = frame.assign(y=np.minimum(time, lost), event=time <= lost)
    _, everyone = people(np.random.default_rng(0), 200_000)
    without, with_s = (-np.expm1(-HORIZON * rate(everyone, s)) / rate(everyone, s) for s in (0, 1))
    model = fit(frame, seed, roles={"event_col": "event"}, horizon=HORIZON, n_bins=8)
    return effects(model, (np.average(with_s - without, weights=take_up(everyone)), 0))


def levels(rng, seed):
    frame, confounder = study(rng)
    higher = frame["s"] * rng.binomial(1, expit(0.6 * confounder))
    frame = frame.assign(s=frame["s"] + higher, y=frame["y"] + higher)
    model = fit(frame, seed, roles={"s_levels": [0, 1, 2]}, strata=["0->0", "0->1", "0->2"])
    return effects(model, (0, 1, 2))


def arms(rng, seed):
    frame, confounder = study(rng)
    frame["z"] += frame["z"] * rng.binomial(1, expit(-0.5 * confounder))
    return effects(fit(frame, seed, roles={"arms": [0, 1, 2]}), (1, 0, 1, 0))


def continuous(rng, seed):
    frame, confounder = study(rng)
    frame["y"] += frame["z"] - frame["s"]
    frame["s"] = 0.5 * confounder + 0.4 * frame["z"] + rng.normal(size=N_ROWS)
    model = fit(frame, seed, roles={"s_continuous": True}, score=PCEScore(StrataCorrelation(0.5)), margin=0.3)
    return effects(model, (1, 1, 1))


def wide(rng, seed):
    frame, _ = study(rng)
    noise = pd.DataFrame(rng.normal(size=(N_ROWS, 200))).add_prefix("noise")
    return effects(fit(frame.join(noise), seed, [*COVARIATES, *noise]))


def on_dask(rng, seed):
    frame, _ = study(rng)
    with dask.config.set({"scheduler": "synchronous", "doubleml_pce.collect_bytes": "1 B"}):
        return effects(fit(dd.from_pandas(frame, npartitions=2), seed))


def refits(rng, seed):
    """The further outcome has a confounded term that the first one lacks."""
    frame, confounder = study(rng)
    frame["m"] = 0.5 * frame["s"] + 0.3 * confounder + rng.normal(size=N_ROWS)
    frame["y"] += frame["m"] - 0.5 * frame["s"]
    frame["other"] = np.abs(confounder) - 1.5 * confounder + 2 * frame["s"] + rng.normal(size=N_ROWS)
    others, _ = people(rng, 1000)
    model = fit(frame, seed, store_models=True, strata=["compliers"])
    return {
        "quantiles": (model.quantiles([0.5]), np.array([1])),
        "mediation": (model.mediation("m"), np.array([0.5, 0.5, 1])),
        "outcomes": (model.outcomes(["other"]), np.array([2])),
        "target": (model.target(others.assign(a=others["a"] + 0.4)), np.array([1])),
    }


DESIGNS = {
    design.__name__: design
    for design in (clusters, weights, attrition, censoring, levels, arms, continuous, wide, on_dask, refits)
}


def run(design, seed):
    return coverage_rows(DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]), seed))


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/hard_designs", __doc__, runs=50)
