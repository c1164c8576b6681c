"""Run the programs that a release supports, and record what they build and report.

python recording.py FORMAT FILE
"""

import pickle
import sys
import traceback
import warnings
from pathlib import Path

import pandas as pd
import programs
import programs_of_format_2
import programs_of_format_3

import doubleml_pce as pce

#: The programs that each stored format added.
ADDED = {1: programs, 2: programs_of_format_2, 3: programs_of_format_3}
SEEDED = programs.SEEDED | programs_of_format_2.SEEDED | programs_of_format_3.SEEDED
AUTO = programs.AUTO | programs_of_format_2.AUTO | programs_of_format_3.AUTO
MODELS = SEEDED | programs.CLUSTERED | AUTO
AUDITED = programs_of_format_2.AUDITED | programs_of_format_3.AUDITED
ANALYSES = programs.ANALYSES | programs_of_format_2.ANALYSES | programs_of_format_3.ANALYSES
#: These analyses fit no learner, and apply to every design.
BASIC_ANALYSES = ["effects", "shares", "gate"]
ANALYSED_IN_EVERY_FORMAT = ["repeated splits", "clusters", "attrition", "censoring", "arms"]


def first_format(name):
    """Return the format whose programs added a model."""
    if name in programs.CLUSTERED:
        return 1
    return next(number for number, module in ADDED.items() if name in module.SEEDED | module.AUTO)


def model_names(number):
    """Return the names of the models that the release of a format can fit."""
    return [name for name in MODELS if first_format(name) <= number]


def audited_names(number):
    """Return the names of the models that the release of a format fits with the audit, which came with format 2."""
    return [name for added_in in range(2, number + 1) for name in ADDED[added_in].AUDITED]


def analysis_names(name, number):
    """Return the analyses to try on a model: all in the release that added it, and a few in later ones."""
    if name in AUTO or (number != first_format(name) and name not in ANALYSED_IN_EVERY_FORMAT):
        return BASIC_ANALYSES
    return [analysis for added_in in range(1, first_format(name) + 1) for analysis in ADDED[added_in].ANALYSES]


def is_refusal(error):
    """Say whether the package raised a ValueError on purpose."""
    if hasattr(pce, "RefusalError"):
        return isinstance(error, pce.RefusalError)
    # Before format 3, a refusal was a plain ValueError from one of the package's own raise statements.
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_in_package = Path(origin.filename).is_relative_to(Path(pce.__file__).parent)
    return type(error) is ValueError and is_in_package and origin.line.startswith("raise ")


def analyse(fitted, names):
    """Return the table of each analysis that the model does not refuse. Any other error is raised."""
    tables = {}
    for name in names:
        try:
            result = ANALYSES[name](fitted)
        except ValueError as error:
            if is_refusal(error):
                continue
            raise
        tables[name] = getattr(result, "summary", result)
    return tables


def contents(stored):
    """Return all that a stored object shows without estimating anything anew."""
    if isinstance(stored, pce.DoubleMLPCEData):
        roles = stored.y_col, stored.d_cols, stored.s_col, stored.x_cols, stored.cluster_cols, stored.weights_col
        return [stored.data, roles, stored.y, stored.d, stored.s, stored.binary_outcome]
    if isinstance(stored, pce.Estimates):
        joint = stored.confint(joint=True), stored.p_adjust(), stored.contrast({stored.index[0]: 2}).summary
        return [stored.summary, stored.all_coef, stored.all_se, stored.title, stored.framework.scaled_psi, *joint]
    if isinstance(stored, pce.Sensitivity):
        return [stored.table, stored.notes]
    if isinstance(stored, pce.Projection):
        return [stored.summary, stored.predict(programs.NEW_ROWS.fillna(0).assign(one=1.0)).summary]
    if isinstance(stored, pce.ExclusionTest):
        return [stored.statistic, stored.df, stored.pvalue, stored.strata]
    if isinstance(stored, pce.PCEScore):
        return [repr(stored)]
    if isinstance(stored, pce.DoubleMLPCE):
        return model_contents(stored)
    if type(stored).__name__ == "Bounds":
        return [stored.summary, stored.ends.summary, stored.notes]
    if isinstance(stored, pd.DataFrame):
        # The table of pool() also knows how to print and to publish itself.
        return [pd.DataFrame(stored), repr(stored), stored.__maketables_coef_table__]
    if isinstance(stored, str):
        return [str(stored), stored._repr_html_()]
    return [predictions(stored, programs.NEW_ROWS)]


def predictions(learner, x):
    return getattr(learner, "predict_proba", learner.predict)(x)


def with_further_column(x, learner):
    """Add the column that a learner has beside the covariates: the bin of a hazard, or a continuous S."""
    if getattr(learner, "n_features_in_", 0) <= x.shape[1]:
        return x
    return x.assign(**{learner.feature_names_in_[-1]: 1})


def model_contents(model):
    shown = [model.smpls, model.params, model.strata, repr(model.score), model.random_state, model.normalize_ipw]
    if model.framework is None:
        return shown
    results = model.summary, model.confint(joint=True), model.p_adjust(), model.boot_t_stat, model.psi
    parts = model.shares.summary, model.means.summary, model.predictions, model.nuisance_loss
    x = model._sample.x.head(5)
    predicted = []
    for by_treatment in model.models.values():
        for folds in by_treatment[model._dml_data.d_cols[0]]:
            for learner in folds or ():
                if learner is not None:
                    predicted.append(predictions(learner, with_further_column(x, learner)))
    return [*shown, *results, *parts, predicted]


def findings(model):
    """Return what a model shows of its checks."""
    return [model.summary, model.learner_audit, model.diagnostics()]


def notes(stored):
    """Return the text of an object's warnings and remarks."""
    return [str(note) for note in getattr(stored, "notes", ())]


def record(number):
    """Return the pickles of everything that the programs of a format build, and what each shows."""
    objects = {}
    tables = {}
    audits = {}
    # Only a fit without the audit promises the numbers of the user's learners. The first release had no audit.
    without_audit = {"audit": False} if number >= 2 else {}
    for name in model_names(number):
        fitted = MODELS[name]().fit(store_models=True, **without_audit).bootstrap(n_rep_boot=50)
        objects[f"unfitted: {name}"] = MODELS[name]()
        objects[f"fitted: {name}"] = fitted
        tables[name] = analyse(fitted, analysis_names(name, number))
        if number >= 2:
            audits[name] = [fitted.learner_audit, fitted.sensitivity_params]
    for name in audited_names(number):
        objects[f"audited: {name}"] = AUDITED[name]().fit(store_models=True).bootstrap(n_rep_boot=50)
    for added_in, module in ADDED.items():
        if added_in <= number:
            objects |= module.results(objects)
    shown = {name: contents(stored) for name, stored in objects.items()}
    found = {name: findings(objects[f"audited: {name}"]) for name in audited_names(number)}
    noted = {name: notes(stored) for name, stored in objects.items() if number >= 3}
    pickles = {name: pickle.dumps(stored) for name, stored in objects.items()}
    return {
        "package": pce.__file__,
        "pickles": pickles,
        "contents": shown,
        "tables": tables,
        "audits": audits,
        "findings": found,
        "notes": noted,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with open(sys.argv[2], "wb") as file:
        pickle.dump(record(int(sys.argv[1])), file)
