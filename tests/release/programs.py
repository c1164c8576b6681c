"""Programs written against the public interface of a release. They run under that release and under today's code.

These are the programs of the first release. Every later one runs them too.
"""

import numpy as np
import optuna
import pandas as pd
from doubleml.utils import PSProcessorConfig
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge

import doubleml_pce as pce
from doubleml_pce.datasets import load_card, load_nsw, make_pce_JYD2022
from doubleml_pce.learners import AutoClassifier, AutoRegressor, BoostingRegressor, GAMRegressor, GLMClassifier

GLM = ["glm"] * 3
NEW_ROWS = pd.DataFrame({"a": [-0.5, 0.0, 1.0], "b": [1.0, np.nan, 0.0], "c": ["u", "v", "w"]})


def table(n=900):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, n))
    z = rng.binomial(1, expit(0.4 * a))
    s = rng.binomial(1, expit(2 * z - 1 + 0.4 * b))
    y = 8 + a + a * b + 2 * (b > 0.5) + z * (1 + s) + rng.normal(size=n)
    others = {"c": rng.choice(["u", "v", "w"], n), "w": rng.uniform(0.5, 2, n), "p": expit(0.4 * a)}
    clusters = {"f": rng.integers(60, size=n), "g": rng.integers(45, size=n)}
    frame = pd.DataFrame({"y": y, "z": z, "s": s, "a": a, "b": b, **others, **clusters})
    return frame.set_axis(frame.index[::-1] + 100)


def data(frame=None, x_cols=("a", "b", "c"), **roles):
    return pce.DoubleMLPCEData(table() if frame is None else frame, "y", "z", "s", list(x_cols), **roles)


def model(*learners, on=None, **options):
    return pce.DoubleMLPCE(on or data(), *(learners or GLM), **{"n_folds": 3, "random_state": 1} | options)


def tuned():
    space = {"ml_g": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 100, log=True)}}
    settings = {"n_trials": 2, "verbosity": optuna.logging.ERROR}
    ridge = model(Ridge(), "glm", LogisticRegression(), on=data(x_cols="ab"))
    return ridge.tune_ml_models(space, cv=2, optuna_settings=settings)


def forests():
    size = {"n_estimators": 5, "min_samples_leaf": 30}
    return model(RandomForestRegressor(**size), *[RandomForestClassifier(**size)] * 2, on=data(x_cols="ab"))


def changed(**columns):
    return data(table().assign(**columns))


#: Unfitted models whose seeded numbers are promised.
SEEDED = {
    "card": lambda: model(on=load_card(), n_folds=1),
    "repeated splits": lambda: model(n_rep=2, normalize_ipw=True),
    "weights": lambda: model(on=data(weights_col="w")),
    "known propensity": lambda: model(on=data(propensity_col="p"), strata=["never_takers", "compliers"]),
    "calibrated": lambda: model(ps_processor_config=PSProcessorConfig(calibration_method="isotonic")),
    "one-sided": lambda: model("glm", "randomized", "glm", on=changed(s=lambda d: d["s"] * d["z"])),
    "truncated": lambda: model("glm", 0.42, "glm", on=load_nsw()),
    "binary": lambda: model(on=changed(y=lambda d: d["y"] > 9.5), score=pce.PCEScore(pce.OutcomeOddsRatio(1.5, 0.8))),
    "decreasing": lambda: model(on=changed(s=lambda d: 1 - d["s"]), score=pce.PCEScore(pce.Monotonicity("decreasing"))),
    "defiers": lambda: model(score=pce.PCEScore(pce.DefierRatio(0.1), pce.MeanDifference(lambda x: 0.1 * x["a"]))),
    "odds of the strata": lambda: model(score=pce.PCEScore(pce.StrataOddsRatio(3), pce.MeanRatio(1.05, 0.95))),
    "no covariates": lambda: model(on=data(x_cols=[])),
    "simulated": lambda: model(on=make_pce_JYD2022(900, random_state=3), n_folds=2),
    "gam and boosting": lambda: model("gam", "boosting", "gam", n_folds=2, strata=["compliers"]),
    "forests": forests,
    "tuned": tuned,
}
#: Unfitted models whose point estimates are promised. Their errors were too small with few clusters.
CLUSTERED = {
    "clusters": lambda: model(on=data(cluster_cols="f", weights_col="w"), n_rep=2),
    "crossed clusters": lambda: model(on=data(cluster_cols=["f", "g"]), n_folds=2),
}
#: Unfitted models that may improve.
AUTO = {
    "auto": lambda: model("auto", "auto", "auto", on=changed(b=lambda d: d["b"].mask(d["w"] > 1.9)), n_folds=2),
    "auto with clusters": lambda: model("auto", "auto", "boosting", on=data(cluster_cols="f"), n_folds=2),
}


def first_covariate(fitted):
    frame = fitted._dml_data.data
    return frame["a" if "a" in frame else "age" if "age" in frame else "X1"]


def gate(fitted):
    column = first_covariate(fitted)
    return fitted.gate(column > column.median())


def exclusion(fitted):
    tested = fitted.test_exclusion_restriction()
    # With several arms, there is a test for each comparison.
    tests = tested.values() if isinstance(tested, dict) else [tested]
    return pd.DataFrame({"p": [test.pvalue for test in tests]})


#: Each returns estimates or a table.
ANALYSES = {
    "effects": lambda m: m.effects(),
    "shares": lambda m: m.shares,
    "means": lambda m: m.means,
    "ratios": lambda m: m.effects("ratio"),
    "contrast": lambda m: m.means.contrast({(m.strata[0], 1): 2, (m.strata[-1], 0): -1}),
    "under": lambda m: m.under(pce.MeanDifference(0.02, -0.01)),
    "grid": lambda m: m.sensitivity(pce.MeanDifference, delta1=[-0.02, 0.01], delta0=[0, 0.02]).table,
    "late": lambda m: m.late(),
    "gate": gate,
    "cate": lambda m: m.cate(f"bs({first_covariate(m).name}, df=3)").estimates,
    "transformed": lambda m: m.transformed(np.sqrt),
    "distribution": lambda m: m.distribution([np.nanmedian(m._dml_data.y)]),
    "quantiles": lambda m: m.quantiles([0.5], arm=1),
    "estimators": lambda m: m.compare_estimators(3),
    "profile": lambda m: m.profile(),
    "balance": lambda m: m.balance().drop(columns="max |z|"),
    "diagnostics": lambda m: m.diagnostics(),
    "principal scores": lambda m: m.principal_scores,
    "robust sets": lambda m: pd.DataFrame([piece for pieces in m.robust_confset().values() for piece in pieces]),
    "exclusion": exclusion,
    "bootstrap": lambda m: m.effects().bootstrap("wild", 50).confint(joint=True),
    "p_adjust": lambda m: m.effects().p_adjust(),
}


def results(objects):
    """Return, by name, further results to store, given the fitted models."""
    found = {}
    for name in ("repeated splits", "clusters"):
        fitted = objects[f"fitted: {name}"]
        by_kind = {
            "data": fitted._dml_data,
            "groups": gate(fitted).bootstrap("Bayes", 50),
            "ratios": fitted.effects("ratio"),
            "grid": fitted.sensitivity(pce.MeanDifference, delta1=[-9, 0]),
            "grid of defiers": fitted.sensitivity(pce.DefierRatio, xi=[0, 0.1]),
            "formula": fitted.cate("bs(a, df=4) + c"),
            "basis": fitted.cate(table()[["a"]].assign(one=1.0)),
            "prediction": fitted.cate("a").predict(NEW_ROWS),
            "test": fitted.test_exclusion_restriction(),
        }
        found |= {f"{kind}: {name}": result for kind, result in by_kind.items()}
    frame = table(3000)
    for kind in (AutoRegressor, GAMRegressor, BoostingRegressor, AutoClassifier, GLMClassifier):
        target = frame["s" if hasattr(kind, "predict_proba") else "y"]
        found[f"learner: {kind.__name__}"] = kind().fit(frame[list(NEW_ROWS)], target)
    found["score"] = pce.PCEScore(pce.Monotonicity("decreasing"), pce.MeanRatio(1.1))
    return found
