"""How well each nuisance is predicted, on its own rows."""

from collections.abc import Callable

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.adapters.sklearn_api import Stack, classifies, members
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners._base import BuiltInLearner
from doubleml_pce.learners._estimators import BUILT_IN
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.plan import Plan

#: Keeps a log loss moderate where a forest, or a bin without events, predicts exactly 0 or 1.
EDGE = 1e-4
#: Each needless coefficient adds about a half to a summed log loss. With rare events, that alone is many per cent.
_LEAST_EXCESS = 10.0


def is_probability(nuisance: Nuisance) -> bool:
    """Say whether a nuisance is judged by log loss, rather than by squared error."""
    return nuisance.role != "ml_g" or bool(nuisance.shape) or classifies(nuisance.learner)


def _row_losses(target: Array, prediction: Array, probability: bool, clip: float) -> Array:
    if not probability:
        return (target - prediction) ** 2
    return -np.log(np.clip(np.where(target == 1, prediction, 1 - prediction), clip, None))


def own_rows(nuisance: Nuisance, sample: Sample, predictions: Array) -> tuple[Array, Array, Array | None]:
    """Return the target, the predictions (one row a repetition) and the weights, on a nuisance's own rows."""
    rows, target, predicted = nuisance.judged(sample, predictions)
    return target, predicted.T, None if sample.weights is None else sample.weights[rows]


def loss(nuisance: Nuisance, sample: Sample, predictions: Array) -> Array:
    """Return the weighted log loss or root mean squared error, one row a repetition."""
    target, predicted, weights = own_rows(nuisance, sample, predictions)
    if not len(target):
        # With one-sided doses no control is at the level below, so no row is predicted wrongly.
        return np.zeros((len(predicted), 1))
    probability = is_probability(nuisance)
    mean = np.average(
        _row_losses(target, predicted, probability, EDGE if nuisance.shape else 1e-15), axis=1, weights=weights
    )
    return (mean if probability else np.sqrt(mean))[:, None]


def evaluate(nuisance: Nuisance, sample: Sample, predictions: Array, metric: Callable[..., float]) -> Array:
    """Return the user's metric, one row a repetition."""
    target, predicted, weights = own_rows(nuisance, sample, predictions)
    if not len(target):
        raise RefusalError(f"{nuisance.describe(sample)} has 0 rows to be judged on. Leave it out of learners.")
    weighted = {} if weights is None else {"sample_weight": weights}
    values = np.array([[metric(y_true=target.astype(float), y_pred=row, **weighted)] for row in predicted], dtype=float)
    if not np.isfinite(values).all():
        raise RefusalError(f"The metric is not finite for {nuisance.describe(sample)}. Leave it out of learners.")
    return values


def gain_over_constant(nuisance: Nuisance, sample: Sample, plan: Plan, predictions: Array) -> tuple[float, float]:
    """Return the part of a constant's loss that the predictions remove, and its standard error."""
    target, predicted, weights = own_rows(nuisance, sample, predictions)
    probability, clip = is_probability(nuisance), plan.config.clipping_threshold
    constant = _row_losses(target, np.average(target, weights=weights), probability, clip)
    if target.min() == target.max():
        return 0.0, 0.0
    saved = constant - _row_losses(target, predicted, probability, clip).mean(axis=0)
    share = np.full(len(target), 1 / len(target)) if weights is None else weights / weights.sum()
    base, gain = float(share @ constant), float(share @ saved)
    return gain / base, float(np.linalg.norm(share * (saved - gain) / base))


def clipped(key: str, sample: Sample, plan: Plan, predictions: Array) -> float:
    """Return how many rows' probabilities are at or beyond the clipping threshold, on average over repetitions."""
    threshold = plan.config.clipping_threshold
    extreme = (predictions <= threshold) | ((predictions >= 1 - threshold) & (plan.table[key].role != "ml_c"))
    return 0.0 if key in plan.known else float(extreme[sample.rows()].sum() / predictions.shape[1])


def quality_warnings(sample: Sample, plan: Plan, predictions: dict[str, Array]) -> list[Note]:
    """Warn of probabilities that are clearly worse than a constant."""
    messages = []
    for key, nuisance in plan.table.items():
        learned = nuisance.learner is not None or key in plan.external
        # The noise of single bins averages out of a hazard's sums, so their loss is no cause for alarm.
        if not learned or not is_probability(nuisance) or nuisance.shape:
            continue
        # Against confounding, "auto" fits an outcome more closely than is best for prediction.
        if nuisance.role == "ml_g" and _uses_auto(nuisance, plan):
            continue
        gain, error = gain_over_constant(nuisance, sample, plan, predictions[key])
        if gain < -max(0.05, 3 * error) and _total_excess(nuisance, sample, plan, predictions[key]) > _LEAST_EXCESS:
            detail = (
                f"out of fold, the log loss of {nuisance.describe(sample)} is {-gain:.0%} worse than a constant's, "
                f"which makes the estimates noisy. {_overfitting_remedy(nuisance, plan)}"
            )
            messages.append(Symptom.OVERFITTED(detail))
    return messages


def _total_excess(nuisance: Nuisance, sample: Sample, plan: Plan, predictions: Array) -> float:
    """Return by how much the log loss, summed over the effective rows, exceeds that of the training folds' mean.

    The mean of all rows would be an unfair rival where events or clusters are few, since it has seen them.
    """
    counted = nuisance.rows(sample)
    target = nuisance.target(sample)
    constants = np.full(predictions.shape, sample.mean(target, counted))
    for rep, folds in enumerate(plan.splits):
        for training, test in folds:
            if counted[training].any():
                constants[test, rep] = sample.mean(target, training[counted[training]])
    clip = plan.config.clipping_threshold
    observed, predicted, weights = own_rows(nuisance, sample, predictions)
    constant = own_rows(nuisance, sample, constants)[1]
    excess = _row_losses(observed, predicted, True, clip) - _row_losses(observed, constant, True, clip)
    effective_rows = len(observed) if weights is None else weights.sum() ** 2 / (weights @ weights)
    return float(effective_rows * np.average(excess.mean(axis=0), weights=weights))


def _uses_auto(nuisance: Nuisance, plan: Plan) -> bool:
    is_auto = (isinstance(learner, BUILT_IN["auto"]) for learner in members(nuisance.learner))
    return nuisance.key not in plan.external and any(is_auto)


def _overfitting_remedy(nuisance: Nuisance, plan: Plan) -> str:
    if nuisance.key in plan.external:
        return "Regularise the model behind these external predictions, or leave them out."
    if _uses_auto(nuisance, plan):
        return (
            "What the covariates say of it does not carry over to other folds. Leave out those that only identify "
            "rows or clusters, and repeat the splitting with n_rep=5."
        )
    if isinstance(nuisance.learner, Stack | BuiltInLearner):
        return f"For {nuisance.role}, use 'auto'."
    return "Regularise the learner, tune it with tune_ml_models(), or use 'auto'."
