"""Refuse, or warn of, learners and settings that do not suit the data."""

from itertools import chain

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.acceptance import TOO_MANY_LEVELS
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NO_CROSS_FITTING
from doubleml_pce.core.text import count
from doubleml_pce.crossfit.folds import unseen_level_warnings
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.covariates import factors
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import LEAST_ROWS, TOLERATED
from doubleml_pce.learners.adapters.estimator_kinds import final_estimators
from doubleml_pce.learners.adapters.routing import weight_argument
from doubleml_pce.learners.adapters.sklearn_api import is_parametric, members
from doubleml_pce.learners.base import BuiltInLearner
from doubleml_pce.learners.encoding import categorical_positions
from doubleml_pce.learners.estimators import BUILT_IN


def _has_unequal_weights(sample: Sample) -> bool:
    return sample.weights is not None and bool(np.ptp(sample.weights[sample.rows()]) > 0)


def require_weight_support(sample: Sample, estimators: dict[str, BaseEstimator]) -> None:
    """Refuse a learner that would have to ignore the sampling weights."""
    if not _has_unequal_weights(sample):
        return
    for key, learner in estimators.items():
        for estimator in members(learner):
            if estimator is not None and weight_argument(estimator) is None:
                raise RefusalError(
                    f"The data have sampling weights, but {_without_weights(estimator)}, the learner of {key}, takes "
                    "no sample_weight. Use one that does, such as 'auto', or pass external predictions.",
                    "learner_without_weights",
                )


def _without_weights(estimator: BaseEstimator) -> str:
    """Name an estimator, or the step or candidate inside it that takes no weights."""
    name = type(estimator).__name__
    for final in final_estimators(estimator):
        if final is not estimator and weight_argument(final) is None:
            return f"{type(final).__name__} in {name}"
    return name


def require_width(sample: Sample, plan: Plan) -> None:
    """Refuse more columns than ``"glm"`` or ``"gam"`` can hold a square matrix of."""
    one_of_each_class = {type(learner): learner for learner in plan.all_learners()}.values()
    linear = [learner for learner in one_of_each_class if isinstance(learner, BUILT_IN["glm"] + BUILT_IN["gam"])]
    if not linear:
        return
    x = sample.storage.columns_in_memory
    factor_sizes = sorted(x.iloc[:, position].nunique() for position in categorical_positions(x))
    n_numeric = x.shape[1] - len(factor_sizes)
    for learner in linear:
        coded_sizes = factor_sizes
        if type(learner) in BUILT_IN["glm"]:
            # The largest factor is absorbed, and gets no dummies.
            Limit.LEVELS.require(max(factor_sizes, default=0), "The largest factor")
            coded_sizes = factor_sizes[:-1]
        n_dummies = sum(min(size, learner._most_levels or size) for size in coded_sizes)
        Limit.COLUMNS.require(n_numeric + n_dummies, "The table")


def _level_notes(sample: Sample, plan: Plan, estimators: list[BaseEstimator]) -> list[Note]:
    """Refuse factors with more levels than a built-in learner gives coefficients to."""
    limited = [learner for learner in estimators if isinstance(learner, BuiltInLearner) and learner._most_levels]
    if not limited:
        return []
    most = min(learner._most_levels or 0 for learner in limited)
    codes = dict(factors(sample.x))
    if codes and all(isinstance(learner, BUILT_IN["auto"]) for learner in limited):
        # "auto" adjusts for every level of the largest factor.
        del codes[max(codes, key=lambda name: codes[name].max())]
    messages = []
    for name, levels in codes.items():
        sizes = np.sort(np.bincount(levels, sample.rows()))[::-1]
        # Levels of a few rows are mostly unseen in training, which has a warning of its own.
        beyond = int(sizes[most:][sizes[most:] >= LEAST_ROWS / 4].sum())
        if beyond > TOLERATED * sizes.sum():
            finding = (
                f"{name!r} has {np.count_nonzero(sizes):,} levels, and the learner adjusts for the {most} most "
                f"common, which leaves out {count(beyond, 'row')}."
            )
            messages.append(plan.acceptance.refuse(TOO_MANY_LEVELS, finding, "Merge levels, or use 'glm'.", [name]))
    return messages


def plan_warnings(sample: Sample, plan: Plan) -> list[Note]:
    """Warn of settings under which the intervals would not hold."""
    learned = {key: members(learner) for key, learner in plan.estimators.items() if plan.is_learned(key)}
    messages = unseen_level_warnings(sample, plan.splits) if learned else []
    messages += _level_notes(sample, plan, list(chain.from_iterable(learned.values())))
    flexible = [key for key, learners in learned.items() if not all(map(is_parametric, learners))]
    if flexible and len(plan.splits[0]) == 1:
        messages.append(
            NO_CROSS_FITTING(
                f"with one fold, {', '.join(flexible)} predict the rows that they were trained on, so the intervals "
                "may be too narrow. Use n_folds=5, or 'glm'."
            )
        )
    return messages


def require_calibration_applies(sample: Sample, plan: Plan) -> None:
    """Refuse a calibration of the propensity that would be ignored, or that would ignore the weights."""
    if not plan.config.calibration_method:
        return
    if plan.assignment[0].known is not None:
        reason = "A known probability of treatment is not calibrated"
    elif _has_unequal_weights(sample):
        reason = "DoubleML's calibration of the propensity would ignore the rows' weights"
    else:
        return
    raise RefusalError(f"{reason}, so leave calibration_method out.", "ignored_setting")
