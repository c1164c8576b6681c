"""Decide, for each nuisance, whether it is known, a plain frequency, or learned."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils import PSProcessorConfig

from doubleml_pce._types import Array, Cell, Splits
from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.columns import read_propensity
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import LEAST_ROWS, TOLERATED, factors
from doubleml_pce.learners._base import BuiltInLearner
from doubleml_pce.nuisance.design import Design
from doubleml_pce.nuisance.keywords import weight_argument
from doubleml_pce.nuisance.learners import is_parametric, resolve
from doubleml_pce.nuisance.splits import unseen_level_warnings
from doubleml_pce.nuisance.table import INTERMEDIATE, NUISANCES, OUTCOME, TREATMENT

RANDOMIZED = "randomized"


@dataclass(frozen=True, eq=False)
class Plan:
    """All that it takes to fit the nuisances again."""

    #: The estimator of each nuisance that is learned; None stands for the training rows' mean.
    estimators: dict[str, Any]
    #: The nuisances that the design gives: a number, one value a row, or ``RANDOMIZED``.
    known: dict[str, Any]
    #: ``ml_g`` as the user gave it, from which other outcomes get their learner.
    outcome_learner: Any
    config: PSProcessorConfig
    seed: int | None
    splits: Splits = field(default_factory=list)
    #: Hyperparameters by nuisance, repetition and fold.
    params: dict[str, list[Any]] = field(default_factory=dict)
    #: The user's own predictions, one column a repetition.
    external: dict[str, Array] = field(default_factory=dict)

    @property
    def keys(self) -> list[str]:
        """The nuisances in use, in their fixed order."""
        return [key for key in NUISANCES if key in self.estimators or key in self.known]

    def learner(self, role: str) -> Any:
        """Return a role's estimator, a known propensity, or None if the role needs no learner."""
        used = (e for key, e in self.estimators.items() if NUISANCES[key].role == role and e is not None)
        return next(used, self.known.get(role))

    def known_value(self, key: str, sample: Sample) -> Any:
        """Return a known nuisance as a number or one value a row."""
        return sample.mean(sample.z) if isinstance(self.known[key], str) else self.known[key]

    def for_outcomes(self, sample: Sample, design: Design, cells: list[Cell]) -> "Plan":
        """Return the plan that learns only the sample's outcome in the given cells, on the same folds."""
        if self.external and not sample.x.shape[1]:
            raise ValueError(
                "This analysis fits outcome models, but the data have 0 covariates beside the external predictions. "
                "Name them in x_cols, or fit a new model with external predictions for the transformed outcome."
            )
        estimator = resolve(self.outcome_learner, "ml_g", sample.is_binary(cells))
        learnable = [cell for cell in cells if sample.x.shape[1] and cell not in design.thin]
        estimators = {OUTCOME[cell].key: estimator if cell in learnable else None for cell in cells}
        return replace(self, estimators=estimators, known={}, external={})


def make_plan(
    sample: Sample,
    design: Design,
    cells: list[Cell],
    learners: dict[str, Any],
    config: PSProcessorConfig,
    seed: int | None,
) -> Plan:
    """Plan the treatment and intermediate models, and the outcome models of the given cells."""
    ml_g = learners["ml_g"]
    outcome = resolve(ml_g, "ml_g", sample.is_binary(cells))
    estimators = dict.fromkeys((OUTCOME[cell].key for cell in cells), outcome)
    known: dict[str, Any] = {}
    propensity = _known_propensity(learners["ml_m"], sample)
    if propensity is None:
        estimators[TREATMENT.key] = resolve(learners["ml_m"], "ml_m", binary=True)
    else:
        known[TREATMENT.key] = propensity
    intermediate = resolve(learners["ml_r"], "ml_r", binary=True)
    for z, nuisance in enumerate(INTERMEDIATE):
        if design.counts[z, 0] and design.counts[z, 1]:
            estimators[nuisance.key] = None if {(z, 0), (z, 1)} & set(design.thin) else intermediate
        else:
            known[nuisance.key] = float(design.counts[z, 1] > 0)
    if not sample.x.shape[1]:
        estimators = dict.fromkeys(estimators)
    return Plan(estimators, known, ml_g if isinstance(ml_g, str) else outcome, config, seed)


def _known_propensity(ml_m: Any, sample: Sample) -> Any:
    if isinstance(ml_m, str):
        return RANDOMIZED if ml_m == RANDOMIZED else None
    if isinstance(ml_m, float | int | np.number):
        if not 0 < ml_m < 1:
            raise ValueError(
                f"ml_m, as a known probability of treatment, must lie strictly between 0 and 1, but is {ml_m}."
            )
        return float(ml_m)
    if isinstance(ml_m, np.ndarray | pd.Series | list):
        return read_propensity(pd.Series(sample.per_row(ml_m, "ml_m"), name="ml_m"))
    return None


def require_weight_support(sample: Sample, estimators: dict[str, Any]) -> None:
    """Refuse a learner that would have to ignore the sampling weights."""
    if sample.weights is None or np.ptp(sample.weights[sample.rows()]) == 0:
        return
    for key, estimator in estimators.items():
        if estimator is not None and weight_argument(estimator) is None:
            raise TypeError(
                f"The data have sampling weights, but {type(estimator).__name__}, the learner of {key}, takes no "
                "sample_weight. Use one that does, such as 'auto', or pass external predictions."
            )


def _level_warnings(sample: Sample, estimators: list[Any]) -> list[str]:
    """Warn of factors with more levels than a built-in learner gives coefficients to."""
    most = min((e._most_levels for e in estimators if isinstance(e, BuiltInLearner) and e._most_levels), default=None)
    messages = []
    for name, levels in factors(sample.x) if most else ():
        sizes = np.sort(np.bincount(levels, sample.rows()))[::-1]
        # Levels of a few rows are mostly unseen in training, which has a warning of its own.
        beyond = int(sizes[most:][sizes[most:] >= LEAST_ROWS / 4].sum())
        if beyond > TOLERATED * sizes.sum():
            messages.append(
                Symptom.UNSEEN_LEVELS(
                    f"{name!r} has {np.count_nonzero(sizes):,} levels, and the learner adjusts for the {most} most "
                    f"common, which leaves out {count(beyond, 'row')}. Merge levels, or use 'glm'."
                )
            )
    return messages


def plan_warnings(sample: Sample, plan: Plan) -> list[str]:
    """Warn of settings under which the intervals would not hold."""
    learned = [key for key, estimator in plan.estimators.items() if key not in plan.external and estimator is not None]
    messages = unseen_level_warnings(sample, plan.splits) if learned else []
    messages += _level_warnings(sample, [plan.estimators[key] for key in learned])
    flexible = [key for key in learned if not is_parametric(plan.estimators[key])]
    if flexible and len(plan.splits[0]) == 1:
        messages.append(
            Symptom.NO_CROSS_FITTING(
                f"with one fold, {', '.join(flexible)} predict the rows that they were trained on, so the intervals "
                "may be too narrow. Use n_folds=5, or 'glm'."
            )
        )
    if plan.config.calibration_method and sample.weights is not None and TREATMENT.key in plan.estimators:
        messages.append(
            Symptom.IGNORED(
                "DoubleML's calibration of the propensity takes no sampling weights. If the weights depend on the "
                "treatment, leave calibration_method out."
            )
        )
    return messages
