"""Coverage, error and width on random studies, each judged against the same estimator given the true nuisances.

    python benchmarks/random_studies.py [--designs first later LightGBM] [--runs 100] [--seed 1000] [--jobs 2]

"first", "edged" and "later" fit the default to the families of confounders in study_terms.py. The other designs fit
other learners to the studies of "first". Runs are kept in build/random_studies. Delete it after changing the code.
"""

import time

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from runner import run_designs
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from studies import draw_study
from study_terms import EDGED, FIRST, LATER

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: The kinds of confounder, the regressor and the classifier.
DESIGNS = {
    "first": (FIRST, "auto", "auto"),
    "edged": (EDGED, "auto", "auto"),
    "later": (LATER, "auto", "auto"),
    "LightGBM": (FIRST, LGBMRegressor(verbose=-1, n_jobs=1), LGBMClassifier(verbose=-1, n_jobs=1)),
    "forest": (FIRST, RandomForestRegressor(20, max_features=0.33), RandomForestClassifier(20)),
    "glm": (FIRST, "glm", "glm"),
}


def run(design, seed):
    kinds, regressor, classifier = DESIGNS[design]
    study = draw_study(seed, kinds)
    ml_g = classifier if study.traits["outcome"] == "binary" else regressor
    ml_m = 0.5 if study.is_randomized else classifier
    model = DoubleMLPCE(DoubleMLPCEData(study.frame, "y", "z", "s"), ml_g, ml_m, classifier, random_state=seed)
    ideal = model.fit(external_predictions={"z": study.nuisances}, audit=False).effects()
    start = time.process_time()
    model.fit()
    seconds = time.process_time() - start
    truth = study.effects[model.strata].to_numpy()
    low, high = model.confint().to_numpy().T
    columns = {
        "stratum": model.strata,
        "error": model.coef - truth,
        "se": model.se,
        "covered": (low <= truth) & (truth <= high),
        "ideal error": ideal.coef - truth,
        "ideal se": ideal.se,
        "replaced": model.learner_audit is not None and model.learner_audit["flagged"].any(),
    }
    return pd.DataFrame(columns).assign(seed=seed, seconds=seconds, **study.traits)


def summarise(runs):
    """Errors are in the ideal's standard errors, so that studies on any scale count alike."""
    error, ideal_error = (np.mean((runs[name] / runs["ideal se"]) ** 2) for name in ("error", "ideal error"))
    is_far = (runs["error"] - runs["ideal error"]).abs() > 2 * runs["se"]
    return {
        "studies": len(runs),
        "coverage, %": f"{100 * runs['covered'].mean():.1f}",
        "the ideal's, %": f"{100 * (runs['ideal error'].abs() < 1.96 * runs['ideal se']).mean():.1f}",
        "error": f"{np.sqrt(error / ideal_error):.2f}",
        "width": f"{(runs['se'] / runs['ideal se']).median():.2f}",
        "far from the ideal, %": f"{100 * is_far.mean():.1f}",
        "replaced, %": f"{100 * runs['replaced'].mean():.0f}",
        "seconds": f"{runs['seconds'].median():.1f}",
    }


if __name__ == "__main__":
    run_designs(
        run, DESIGNS, "build/random_studies", __doc__, runs=100, keys=["design", "stratum"], summarise=summarise
    )
