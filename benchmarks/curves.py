"""Coverage with tied censoring, and of probabilities near 0 or 1.

    python benchmarks/curves.py [--designs months "rare events"] [--runs 300] [--seed 1000] [--jobs 2] [--learner glm]

Runs are kept in build/curves. Delete that folder after changing the code.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from runner import print_table, simulate

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

HORIZON = 4
#: A binary covariate multiplies the hazard, or the risk, by one of these.
RISKS = np.array([0.6, 1.4])


def trial(rng, n):
    """Only the treated can take part, and three quarters do. All strata have the same covariates."""
    z = rng.binomial(1, 0.5, n)
    columns = {"x": rng.binomial(1, 0.5, n), "noise": rng.normal(size=n), "z": z, "s": z * rng.binomial(1, 0.75, n)}
    return pd.DataFrame(columns)


def fitted(frame, learner, seed, roles, **options):
    data = DoubleMLPCEData(frame, "y", "z", "s", ["x", "noise"], **roles)
    return DoubleMLPCE(data, learner, 0.5, learner, ml_c=learner, random_state=seed, **options).fit(audit=False)


def fitted_to_times(frame, time, lost, learner, seed, **options):
    frame = frame.assign(y=np.minimum(time, lost), event=time <= lost)
    return fitted(frame, learner, seed, {"event_col": "event"}, horizon=HORIZON, **options)


def event_times(rng, frame, rates):
    """The hazard is the first of the rates without take-up, and the second with it."""
    return rng.exponential(1 / (np.take(rates, frame["s"]) * RISKS[frame["x"]]))


def true_survival(rate, times):
    return np.exp(-rate * np.outer(times, RISKS)).mean(axis=1)


def covers(result, truth, joint=False):
    """Say for each estimate, or for the whole of a band, whether it covers."""
    low, high = result.confint(joint=joint).to_numpy().T
    covered = (low <= truth) & (truth <= high)
    return covered.all() if joint else covered


def study_end(rng, time):
    """Four fifths are followed for two years, and the others for five."""
    return time, np.where(rng.random(len(time)) < 0.8, 2.0, 5.0)


def visits(rng, time):
    """As at a study's end, but the last visit is up to a week early or late, so no two times are equal."""
    time, lost = study_end(rng, time)
    return time, lost + rng.uniform(-7, 7, len(time)) / 365


def whole_units(rng, time, a_year):
    """Entry is staggered, and all times are rounded up to whole units."""
    lost = rng.uniform(0, 6, len(time))
    return np.ceil(time * a_year) / a_year, np.ceil(lost * a_year) / a_year


def days(rng, time):
    """A year of the other designs lasts 60 days here, so that very many days each hold a tie."""
    return whole_units(rng, time, 60)


def tied(rng, learner, seed, follow_up):
    """The sample is large, so that a small bias shows."""
    frame = trial(rng, 10_000)
    time, lost = follow_up(rng, event_times(rng, frame, [0.2, 0.1]))
    pce = fitted_to_times(frame, time, lost, learner, seed, strata=["compliers"], n_folds=1 if learner == "glm" else 2)
    times = [1, 2, 3, 4]
    control = pce.survival(times, arm=0)
    truth = true_survival(0.2, times)
    return {
        "survival at 2": covers(control, truth)[1],
        "survival at 4": covers(control, truth)[3],
        "band of one arm": covers(control, truth, joint=True),
    }


def survival_bands(rng, learner, seed, rates, start=0.0):
    """The times are those of plot_survival(), or the later ones among them."""
    frame = trial(rng, 1000)
    pce = fitted_to_times(frame, event_times(rng, frame, rates), rng.uniform(1, 9, 1000), learner, seed, n_folds=2)
    times = np.linspace(0, HORIZON, 41)
    times = times[times > start][:: 1 if start else 2]
    without, taking = (true_survival(rate, times) for rate in rates)
    treated = pce.survival(times, arm=1)
    effect = pce.survival(times)
    return {
        "band of one arm": covers(treated, np.r_[taking, without], joint=True),
        "band of the effect": covers(effect, np.r_[taking - without, 0 * times], joint=True),
        "first time, one arm": covers(treated, np.r_[taking, without])[0],
        "first time, effect": covers(effect, np.r_[taking - without, 0 * times])[0],
    }


def rare_outcome(rng, learner, seed, roles):
    """The compliers expect 2 events under treatment and 7 under control. Clusters differ widely in their risk."""
    frame = trial(rng, 1000).assign(weight=rng.lognormal(0, 0.6, 1000), cluster=rng.integers(30, size=1000))
    frailty = rng.gamma(1, 1, 30)[frame["cluster"]] if "cluster_cols" in roles else 1
    risk = np.where(frame["s"], 0.005, 0.014) * RISKS[frame["x"]] * frailty
    pce = fitted(frame.assign(y=rng.binomial(1, risk)), learner, seed, roles, n_folds=3)
    means = covers(pce.means, [0.014, 0.005, 0.014, 0.014])
    return {
        "mean under control": means[0],
        "mean under treatment": means[1],
        "effect": covers(pce, [-0.009, 0])[0],
        "effect in a group": covers(pce.gate("x"), np.r_[-0.009 * RISKS, 0, 0])[0],
    }


def tails(rng, learner, seed):
    """The outcome is uniform, and the thresholds reach into both tails."""
    frame = trial(rng, 600).assign(y=rng.random(600))
    thresholds = np.array([0.005, 0.02, 0.1, 0.5, 0.98, 0.995])
    curve = fitted(frame, learner, seed, {}, n_folds=2).distribution(thresholds, arm=1)
    truth = np.tile(thresholds, 2)
    return {"band of one arm": covers(curve, truth, joint=True), "lowest threshold": covers(curve, truth)[0]}


DESIGNS = {
    "study's end": partial(tied, follow_up=study_end),
    "visits": partial(tied, follow_up=visits),
    "months": partial(tied, follow_up=partial(whole_units, a_year=12)),
    "days": partial(tied, follow_up=days),
    "early times": partial(survival_bands, rates=[0.15, 0.09]),
    "later times": partial(survival_bands, rates=[0.15, 0.09], start=2.0),
    "rare events": partial(survival_bands, rates=[0.01, 0.003]),
    "rare outcome": partial(rare_outcome, roles={}),
    "rare outcome, weights": partial(rare_outcome, roles={"weights_col": "weight"}),
    "rare outcome, clusters": partial(rare_outcome, roles={"cluster_cols": "cluster"}),
    "tails": tails,
}


def run(design, learner, seed):
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    covered = DESIGNS[design](rng, learner, seed)
    return pd.DataFrame({"result": list(covered), "covered": list(covered.values())})


def summarise(runs):
    return {"runs": len(runs), "coverage, %": f"{100 * runs['covered'].mean():.1f}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--learner", default="glm")
    options = parser.parse_args()
    cases = [{"design": design, "learner": options.learner} for design in options.designs]
    rows = simulate(run, "build/curves", cases, lambda case: options.runs, options.seed, options.jobs)
    print_table(rows, ["design", "result"], summarise)
