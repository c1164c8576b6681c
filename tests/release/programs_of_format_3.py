"""Programs that use what the release of format 3 added: its designs, its analyses and its kinds of result."""

import numpy as np
import pandas as pd
import programs
import programs_of_format_2
from programs_of_format_2 import HORIZON, model
from scipy.special import expit

import doubleml_pce as pce
from doubleml_pce.datasets import load_card
from doubleml_pce.learners import AutoRegressor, GLMRegressor

#: With more than 150 columns, "auto" screens the covariates.
WIDE_COLUMNS = [f"x{number}" for number in range(160)]
#: With more than 100 levels, "auto" gives each level an intercept.
N_SCHOOLS = 120
REGIONS = {"large rise": lambda s1, s0: s1 - s0 > 1, "high if treated": lambda s1, s0: s1 > 1}


def table():
    """Add markers, metrics, schools and columns with gaps to the table of the second release."""
    frame = programs_of_format_2.table()
    rng = np.random.default_rng(2)
    n = len(frame)
    marker = 0.8 * frame["z"] + 0.4 * frame["a"] + rng.normal(size=n)
    views = 1 + rng.poisson(4, n)
    school = rng.integers(N_SCHOOLS, size=n)
    return frame.assign(
        marker=marker,
        hours=frame["z"] * marker.clip(lower=0),
        y_of_marker=frame["y"] + 0.5 * marker,
        antibodies=frame["s"].where(frame["z"] == 1),
        rescue=frame["s"].where(frame["z"] == 0),
        views=views,
        clicks=rng.binomial(views, 0.3 + 0.1 * frame["z"]),
        rare=rng.random(n) < 0.02,
        school=pd.Categorical(school),
        y_of_school=frame["y"] + rng.normal(size=N_SCHOOLS)[school],
    )


def data(y="y", z="z", s="s", x_cols=("a", "b", "c"), **roles):
    return pce.DoubleMLPCEData(table(), y, z, s, list(x_cols), **roles)


def times(**roles):
    return data("time", event_col="event", **roles)


def marker(s="marker", **roles):
    return data("y_of_marker", s=s, s_continuous=True, **roles)


def schools():
    return data("y_of_school", x_cols=["a", "b", "school"])


def wide():
    """Return data with many weak covariates. Some have gaps, and all bend the outcome a little."""
    frame = programs.table()
    rng = np.random.default_rng(3)
    x = pd.DataFrame(rng.normal(size=(len(frame), len(WIDE_COLUMNS))), frame.index, WIDE_COLUMNS)
    has_gap = rng.random(x.shape) < 0.03
    frame["y"] += (0.15 * x + 0.1 * x**2 + 0.8 * has_gap).sum(axis=1)
    return programs.data(frame.join(x.mask(has_gap)), x_cols=["a", "b", *WIDE_COLUMNS])


def curved():
    """Return data whose confounder acts through its square, which linear models miss."""
    frame = programs.table()
    rng = np.random.default_rng(4)
    square = frame["a"] ** 2
    z = rng.binomial(1, expit(square.clip(upper=3) - 1))
    s = rng.binomial(1, expit(2 * z - 1))
    y = 8 + 3 * square + z * (1 + s) + rng.normal(size=len(frame))
    return programs.data(frame.assign(z=z, s=s, y=y))


def few_compliers():
    """Return data whose S barely depends on the treatment, so that the compliers' share is near 0."""
    rng = np.random.default_rng(6)
    frame = table()
    return programs.data(frame.assign(s=rng.binomial(1, 0.5 + 0.04 * frame["z"])))


def correlated(rho):
    return pce.PCEScore(pce.StrataCorrelation(rho))


def other_people():
    """Return a table of another population, which has the covariates only."""
    return programs.table(300)[["a", "b", "c", "w"]].assign(a=lambda d: 0.8 * d["a"] + 0.2)


#: Unfitted models whose seeded numbers are promised.
SEEDED = {
    "open unions": lambda: model(data(), strata=["*->1", "0->*", "compliers"]),
    "open unions of doses": lambda: model(data(s="dose", s_levels=[0, 1, 2]), strata=["*->2", "0->*"]),
    "S under treatment only": lambda: model(data(s="antibodies", s_arm=1)),
    "S under control only": lambda: model(data(s="rescue", s_arm=0)),
    "landmark": lambda: model(times(landmark=0.1), horizon=HORIZON, n_bins=4, n_folds=2),
    "risk of a cause": lambda: model(times(), horizon=HORIZON, n_bins=4, n_folds=2, measure="risk", cause=2),
    "continuous S": lambda: model(marker(), score=correlated(0.5), margin=0.3, n_folds=2),
    "one-sided continuous S": lambda: model(marker("hours"), n_folds=2),
    "parametric": lambda: model(data(), n_folds=1),
    "balanced weights": lambda: model(data(weights_col="w"), balance_ipw=True),
    "rare events": lambda: model(data("rare", x_cols="a")),
    "small stratum": lambda: model(few_compliers()),
    "card at baseline": lambda: model(load_card(baseline_only=True), n_folds=1),
}
#: Unfitted models that may improve.
AUTO = {
    "auto on a wide table": lambda: model(wide(), "auto", "auto", "auto", n_folds=2),
    "auto with a large factor": lambda: model(schools(), "auto", "auto", "auto", n_folds=2),
    "auto with a continuous S": lambda: model(
        marker(), "auto", "auto", "auto", score=correlated(0.5), margin=0.3, n_folds=2
    ),
    "auto with risks": lambda: model(
        times(), "auto", "auto", "auto", ml_c="auto", horizon=HORIZON, n_bins=4, n_folds=2, measure="risk", cause=1
    ),
}
#: Unfitted models that are stored after a fit with the audit.
AUDITED = {
    "flagged learners": lambda: model(curved(), n_folds=2),
    "audit of a continuous S": SEEDED["continuous S"],
    "audit of auto": lambda: model(data(), "auto", "auto", "auto", n_folds=2),
}

#: Each returns estimates or a table.
ANALYSES = {
    "hazard ratio": lambda m: m.hazard_ratio(),
    "effect on a quantile": lambda m: m.quantiles([0.3]),
    "outcomes": lambda m: m.outcomes(["m", ("clicks", "views")]),
    "among the treated": lambda m: m.target("treated"),
    "shares in the overlap": lambda m: m.target("overlap", "shares"),
    "among other people": lambda m: m.target(other_people(), weights_col="w"),
    "projection": lambda m: m.projection(),
    "projection at pairs": lambda m: m.projection({"s1": lambda s1, s0: s1}, at={"s1": [1, 2], "s0": [0, 0]}),
    "effect curve": lambda m: m.effect_curve([0.5, 1.0]),
    "regions": lambda m: m.regions(REGIONS),
    "correlations": lambda m: m.sensitivity(pce.StrataCorrelation, rho=[0.2, 0.7]).table,
    "sandwich": lambda m: m.sandwich(),
    "sandwich of means": lambda m: m.sandwich("means", leverage=False),
    "yardstick": lambda m: m.sensitivity(pce.MeanDifference, delta1=[-9, 0]).yardstick(),
}


def pooled(analysis):
    """Pool an analysis over three tables, which differ as imputations do."""
    frame = programs.table()
    rng = np.random.default_rng(5)
    tables = [frame.assign(y=frame["y"] + rng.normal(0, 0.3, len(frame))) for _ in range(3)]
    return pce.pool([analysis(model(programs.data(each)).fit(audit=False)) for each in tables])


def results(objects):
    """Return, by name, further results to store, given the fitted models."""
    unions = objects["fitted: open unions"]
    risks = objects["fitted: risk of a cause"]
    landmark = objects["fitted: landmark"]
    continuous = objects["fitted: continuous S"]
    parametric = objects["fitted: parametric"]
    flagged = objects["audited: flagged learners"]
    x, y = with_schools_as_c(table()), table()["y_of_school"]
    return {
        "data: landmark": landmark._dml_data,
        "data: continuous S": continuous._dml_data,
        "data: S under treatment only": objects["fitted: S under treatment only"]._dml_data,
        "selected share": parametric.shares["compliers"],
        "means of rare events": objects["fitted: rare events"].means,
        "effects with a small stratum": objects["fitted: small stratum"].effects(),
        "risks": risks.means,
        "hazard ratio": landmark.hazard_ratio(),
        "quantiles of times": landmark.quantiles([0.3], arm=1),
        "outcomes": ANALYSES["outcomes"](unions).bootstrap(n_rep_boot=50),
        "among the treated": unions.target("treated"),
        "among other people": ANALYSES["among other people"](parametric),
        "projection": continuous.projection(),
        "effect curve": continuous.effect_curve(),
        "regions": continuous.regions(REGIONS),
        "grid of correlations": continuous.sensitivity(pce.StrataCorrelation, rho=[0.2, 0.7]),
        "grid with a yardstick": parametric.sensitivity(pce.MeanDifference, delta1=[-9, 0]),
        "sandwich": parametric.sandwich(),
        "late": parametric.late(),
        "pooled effects": pooled(lambda m: m),
        "pooled ratios": pooled(lambda m: m.effects("ratio")),
        "flagged groups": programs.gate(flagged),
        "report": parametric.report(labels={"y": "Income"}),
        "score with a correlation": correlated(0.5),
        "learner: GLMRegressor with a large factor": GLMRegressor().fit(x, y),
        "learner: AutoRegressor with a large factor": AutoRegressor().fit(x, y),
        "learner: AutoRegressor with many bends": learner_of_many_bends(),
    }


def learner_of_many_bends():
    """Return "auto" fitted to a wave, and to a jump where two covariates are both high."""
    frame = programs.table(3000)
    wave = 3 * np.sin(6 * frame["a"])
    jump = 4 * ((frame["a"] > 0) & (frame["b"] > 0))
    return AutoRegressor().fit(frame[list(programs.NEW_ROWS)], frame["y"] + wave + jump)


def with_schools_as_c(frame):
    """Return the columns of the new rows, with a large factor that includes their levels."""
    names = [*programs.NEW_ROWS["c"], *(f"school {number}" for number in range(N_SCHOOLS))]
    return frame[["a", "b"]].assign(c=[names[school] for school in frame["school"]])
