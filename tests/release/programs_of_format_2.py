"""Programs that use what the release of format 2 added: its designs, its analyses and its kinds of result."""

import numpy as np
import pandas as pd
import programs
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import doubleml_pce as pce

HORIZON = 1.5


def table():
    """Add a mediator, a dose, a third arm, censored times, dropout and sites to the table of the first release."""
    frame = programs.table(1200)
    rng = np.random.default_rng(1)
    n = len(frame)
    time = rng.exponential(np.exp(0.3 * frame["a"] + 0.3 * frame["s"]))
    lost = rng.exponential(3, n)
    has_s = rng.random(n) < 0.93
    has_y = has_s & (rng.random(n) < expit(1.5 + 0.4 * frame["a"]))
    return frame.assign(
        m=0.5 * frame["s"] + 0.3 * frame["a"] + rng.normal(size=n),
        dose=frame["s"] * (1 + rng.binomial(1, 0.3 + 0.3 * frame["z"])),
        arm=np.where(frame["z"] == 0, "control", rng.choice(["low", "high"], n)),
        time=np.minimum(time, lost),
        event=np.where(time <= lost, rng.integers(1, 3, n), 0),
        seen_s=frame["s"].where(has_s),
        seen_y=frame["y"].where(has_y),
        site=pd.Categorical(rng.integers(12, size=n)),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=n), unit="D"),
    )


def data(y="y", z="z", s="s", x_cols=("a", "b", "c"), **roles):
    return pce.DoubleMLPCEData(table(), y, z, s, list(x_cols), **roles)


def model(on, *learners, **options):
    return programs.model(*learners, on=on, **{"ml_c": "glm"} | options)


def attrition(**roles):
    return data("seen_y", s="seen_s", attrition="at_random", **roles)


def times(**roles):
    return data("time", event_col="event", **roles)


def doses():
    return data(s="dose", s_levels=[0, 1, 2])


def arms():
    return data(z="arm", arms=["control", "low", "high"])


#: Unfitted models whose seeded numbers are promised.
SEEDED = {
    "attrition": lambda: model(attrition(weights_col="w")),
    "nonresponse": lambda: model(attrition(), score=pce.PCEScore(pce.NonresponseShift(0.3, -0.2))),
    "censoring": lambda: model(times(), horizon=HORIZON, n_bins=6),
    "censoring without covariates": lambda: model(times(x_cols=[]), horizon=HORIZON, n_folds=1),
    "doses": lambda: model(doses()),
    "pooled doses": lambda: model(doses(), strata=["compliers"], score=pce.PCEScore(pce.Monotonicity(theta=2))),
    "arms": lambda: model(arms()),
    "sites": lambda: model(data(x_cols=["a", "site"], cluster_cols="site")),
    "dates": lambda: model(data(x_cols=["a", "day"])),
    "lists": lambda: model(data(x_cols="ab"), [Ridge(300), "glm"], "glm", [LogisticRegression(C=0.01), "glm"]),
}
#: Unfitted models that may improve.
AUTO = {
    "auto with attrition": lambda: model(attrition(), "auto", "auto", "auto", ml_c="auto", n_folds=2),
    "auto with censoring": lambda: model(
        times(), "auto", 0.5, "auto", ml_c="auto", horizon=HORIZON, n_bins=4, n_folds=2
    ),
}
#: Unfitted models that are stored after a fit with the audit.
AUDITED = {
    "audit of weights": programs.SEEDED["weights"],
    "audit of clusters": programs.CLUSTERED["clusters"],
    "audit of attrition": SEEDED["attrition"],
    "audit of censoring": SEEDED["censoring"],
    "audit of arms": SEEDED["arms"],
}


def confounding(fitted):
    params = fitted.sensitivity_analysis(0.02, 0.03).sensitivity_params
    return pd.DataFrame({"rv": params["rv"], **params["theta"]})


#: Each returns estimates or a table.
ANALYSES = {
    "survival": lambda m: m.survival([0.5, 1.0], arm=1),
    "effect on survival": lambda m: m.survival([0.5, 1.0]),
    "incidence": lambda m: m.incidence([1.0], cause=2),
    "mediation": lambda m: m.mediation("m"),
    "bounds": lambda m: m.bounds(),
    "plain bounds": lambda m: m.bounds(sharpen=False),
    "confounding": confounding,
    "shift": lambda m: m.under(pce.NonresponseShift(delta1=-0.5)),
    "learner weights": lambda m: m.learner_weights,
}


def results(objects):
    """Return, by name, further results to store, given the fitted models."""
    censored = objects["fitted: censoring"]
    sites = objects["fitted: sites"]
    several = objects["fitted: arms"]
    with_gaps = objects["fitted: attrition"]
    return {
        "data: times": censored._dml_data,
        "data: arms": several._dml_data,
        "data: attrition": with_gaps._dml_data,
        "survival": censored.survival([0.5, 1.0], arm=0).bootstrap(n_rep_boot=50),
        "incidence": censored.incidence([1.0], cause=1),
        "mediation": sites.mediation("m"),
        "bounds": sites.bounds(),
        "bounds of arms": several.bounds(),
        "grid of arms": several.sensitivity(pce.MeanDifference, delta1=[-9, 0]),
        "grid of shifts": with_gaps.sensitivity(pce.NonresponseShift, delta1=[-1, 0]),
        "formula of arms": several.cate("a"),
        "many groups": sites.gate(np.arange(len(table())) % 201),
        "score with a shift": pce.PCEScore(pce.Monotonicity(theta=2), pce.NonresponseShift(0.1)),
    }
