"""Run the programs that a release supports, and record what they build and report.

python recording.py FORMAT FILE
"""

import pickle
import sys
import warnings

import programs
import programs_of_format_2

import doubleml_pce as pce

#: The programs that each stored format added.
ADDED = {1: programs, 2: programs_of_format_2}
SEEDED = programs.SEEDED | programs_of_format_2.SEEDED
AUTO = programs.AUTO | programs_of_format_2.AUTO
MODELS = SEEDED | programs.CLUSTERED | AUTO
ANALYSES = programs.ANALYSES | programs_of_format_2.ANALYSES


def model_names(number):
    """Return the names of the models that the release of a format can fit."""
    later = programs_of_format_2.SEEDED | programs_of_format_2.AUTO
    return [name for name in MODELS if number >= 2 or name not in later]


def analysis_names(name):
    """Return the analyses to try on a model. Those of a later release need the columns of its table."""
    if name in AUTO:
        return ["effects", "shares", "gate"]
    return list(ANALYSES if name in programs_of_format_2.SEEDED else programs.ANALYSES)


def analyse(fitted, names):
    """Return the table of each analysis that the model does not refuse."""
    tables = {}
    for name in names:
        try:
            result = ANALYSES[name](fitted)
        except (ValueError, AttributeError) as error:
            # With several arms a few analyses return a dict, which the programs for two arms cannot read.
            if isinstance(error, AttributeError) and "'dict' object" not in str(error):
                raise
            continue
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
    return [predictions(stored, programs.NEW_ROWS)]


def predictions(learner, x):
    return getattr(learner, "predict_proba", learner.predict)(x)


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
                    is_hazard = getattr(learner, "n_features_in_", 0) > x.shape[1]
                    predicted.append(predictions(learner, x.assign(time_bin=1) if is_hazard else x))
    return [*shown, *results, *parts, predicted]


def record(number):
    """Return the pickles of everything that the programs of a format build, and what each shows."""
    objects = {}
    tables = {}
    audits = {}
    for name in model_names(number):
        fitted = MODELS[name]().fit(store_models=True).bootstrap(n_rep_boot=50)
        objects[f"unfitted: {name}"] = MODELS[name]()
        objects[f"fitted: {name}"] = fitted
        tables[name] = analyse(fitted, analysis_names(name))
        if number >= 2:
            audits[name] = [fitted.learner_audit, fitted.sensitivity_params]
    for added_in, module in ADDED.items():
        if added_in <= number:
            objects |= module.results(objects)
    shown = {name: contents(stored) for name, stored in objects.items()}
    pickles = {name: pickle.dumps(stored) for name, stored in objects.items()}
    return {"package": pce.__file__, "pickles": pickles, "contents": shown, "tables": tables, "audits": audits}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with open(sys.argv[2], "wb") as file:
        pickle.dump(record(int(sys.argv[1])), file)
