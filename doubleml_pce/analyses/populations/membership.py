"""The nuisances for a table of other people: the fit's own at their covariates, and the chance of being one of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.notes import Note
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import Array, Splits
from doubleml_pce.crossfit.losses import quality_warnings
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.stacking import StackedModel
from doubleml_pce.crossfit.worker import predictions
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.target_table import TargetTable
from doubleml_pce.learners.adapters.sklearn_api import features_for

#: The value of Z that puts the table's rows in neither arm.
_NEITHER_ARM = -1
#: What the sample's arrays hold for those rows.
_FILLERS = {
    "y": np.nan,
    "z": _NEITHER_ARM,
    "s": 0,
    "exists": True,
    "seen": False,
    "event": 0,
    "infinite": False,
    "entry_weights": 1.0,
}


@dataclass(frozen=True, eq=False)
class Membership(Nuisance):
    """The probability, given the covariates, that a row is the table's and not the study's."""

    role = "ml_t"

    def rows(self, sample: Sample) -> Array:
        return sample.rows()

    def target(self, sample: Sample) -> Array:
        return sample.z == _NEITHER_ARM

    def subject(self, sample: Sample) -> str:
        return "being in the other table"


def with_table(sample: Sample, plan: Plan, table: TargetTable) -> tuple[Sample, Plan]:
    """Append the table's rows, of which nothing but the covariates is known, and deal them to the fit's folds."""
    n_added = len(table.weights)

    by_row: dict[str, Any] = {}
    for name, filler in _FILLERS.items():
        if (values := getattr(sample, name)) is not None:
            by_row[name] = np.concatenate([values, np.full(n_added, filler, dtype=values.dtype)])
    clusters = {name: np.r_[codes, codes.max() + 1 + np.arange(n_added)] for name, codes in sample.clusters.items()}
    weights = np.r_[sample.weigh(np.ones(len(sample))), table.weights]
    both = replace(sample, x=table.x, table=table.x, weights=weights, clusters=clusters, survey=None, **by_row)
    return both, replace(plan, splits=_dealt(plan, len(sample), n_added), external={}, groundwork=None)


def _dealt(plan: Plan, n_study: int, n_added: int) -> Splits:
    splits = []
    added = n_study + np.arange(n_added)
    for rep, folds in enumerate(plan.splits):
        fold_of_row = generator(plan.seed, Stream.TARGET, rep).permutation(n_added) % len(folds)
        extended = []
        for number, (training, test) in enumerate(folds):
            is_tested = fold_of_row == number
            is_trained = ~is_tested if len(folds) > 1 else is_tested
            extended.append((np.r_[training, added[is_trained]], np.r_[test, added[is_tested]]))
        splits.append(extended)
    return splits


def membership(both: Sample, plan: Plan, learner: BaseEstimator, n_jobs: int | None) -> tuple[Array, list[Note]]:
    """Cross-fit the chance of being in the table. Return it by repetition, and warnings to give."""
    nuisance = Membership(learner=learner if both.x.shape[1] else None)
    plan = replace(plan, params={}).with_entries([nuisance])
    fitted = fit_nuisances(both, plan, n_jobs, description="The other table")
    return fitted.predictions[nuisance.key], fitted.messages + quality_warnings(both, plan, fitted.predictions)


def predicted_for_table(
    both: Sample, plan: Plan, models: dict[str, list[list[BaseEstimator]]], of_study: dict[str, Array]
) -> dict[str, Array]:
    """Predict each of the table's rows by the stored models of its fold. The study's rows get a filler."""
    found = {}
    for key, nuisance in plan.table.items():
        if nuisance.closed_form:
            continue
        # The plug-in part of a score does not depend on the propensity, so it keeps the filler.
        found[key] = np.full((len(both), len(plan.splits), *nuisance.shape), 0.5)
        if isinstance(nuisance, Propensity):
            continue
        for rep, folds in enumerate(plan.splits):
            for number, (training, test) in enumerate(folds):
                rows = test[both.z[test] == _NEITHER_ARM]
                model = models[key][rep][number] if nuisance.known is None else None
                if model is None:
                    found[key][rows, rep] = _constant(both, nuisance, training, of_study[key][:, rep], test)
                elif len(rows):
                    x = both.x if isinstance(model, StackedModel) else features_for(model, both.x)
                    found[key][rows, rep] = predictions(nuisance, model, x.take(rows), nuisance.describe(both))
    return found


def _constant(both: Sample, nuisance: Nuisance, training: Array, of_study: Array, test: Array) -> Array | float:
    """Return what a fold without a model predicts for everyone."""
    if (for_everyone := nuisance.without_model(both, training)) is not None:
        return for_everyone
    tested = test[test < len(of_study)]
    # With two cluster variables a fold may test none of the study's rows.
    return float(of_study[tested[0]] if len(tested) else np.median(of_study))
