"""How well each nuisance is predicted, on the rows that it is learned from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import highest_floor
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import Stack, members
from doubleml_pce.learners.base import BuiltInLearner
from doubleml_pce.learners.estimators import BUILT_IN

OVERFITTED = Symptom("overfitted", "Overfitted probabilities", quotes_rows=False)

#: Keeps a log loss moderate where a forest, or a bin without events, predicts exactly 0 or 1.
EDGE = 1e-4
#: Each needless coefficient adds about a half to a summed log loss. With rare events, that alone is many per cent.
_LEAST_EXCESS = 10.0


def _row_losses(target: Array, prediction: Array | float, probability: bool, clip: float) -> Array:
    if not probability:
        return (target - prediction) ** 2
    return -np.log(np.clip(np.where(target == 1, prediction, 1 - prediction), clip, None))


def _clip_for(plan: Plan, rate: float) -> float:
    """Return the lowest probability that a log loss counts. It must lie well below the rate of the rarer value."""
    return float(highest_floor(plan, min(rate, 1 - rate)))


class Judged(NamedTuple):
    """The records that a nuisance is judged on: those of the rows that it is learned from."""

    target: Array
    #: One row a repetition.
    predicted: Array
    weights: Array | None

    @classmethod
    def of(cls, nuisance: Nuisance, sample: Sample, predictions: Array) -> "Judged":
        """Pick a nuisance's records out of its predictions for all rows."""
        rows, target, predicted = nuisance.judged(sample, predictions)
        return cls(target, predicted.T, None if sample.weights is None else sample.weights[rows])

    @property
    def shares(self) -> Array:
        """The weights, scaled to sum to 1."""
        if self.weights is None:
            return np.full(len(self.target), 1 / len(self.target))
        return self.weights / self.weights.sum()


def loss(nuisance: Nuisance, sample: Sample, predictions: Array) -> Array:
    """Return the weighted log loss or root mean squared error, one row a repetition."""
    target, predicted, weights = Judged.of(nuisance, sample, predictions)
    if not len(target):
        # With one-sided doses no control is at the level below, so no row is predicted wrongly.
        return np.zeros((len(predicted), 1))
    clip = EDGE if nuisance.is_hazard else 1e-15
    row_losses = _row_losses(target, predicted, nuisance.is_probability, clip)
    mean = np.average(row_losses, axis=1, weights=weights)[:, None]
    return mean if nuisance.is_probability else np.sqrt(mean)


def evaluate(nuisance: Nuisance, sample: Sample, predictions: Array, metric: Callable[..., float]) -> Array:
    """Return the user's metric, one row a repetition."""
    values = np.empty((predictions.shape[1], 1))
    for rep in range(len(values)):
        target, [predicted], weights = Judged.of(nuisance.in_repetition(rep), sample, predictions[:, [rep]])
        if not len(target):
            raise RefusalError(
                f"{nuisance.describe(sample)} has 0 rows to be judged on. Leave it out of learners.", "no_rows_to_judge"
            )
        weighted = {} if weights is None else {"sample_weight": weights}
        values[rep] = metric(y_true=target.astype(float), y_pred=predicted, **weighted)
    if not np.isfinite(values).all():
        raise RefusalError(
            f"The metric is not finite for {nuisance.describe(sample)}. Leave it out of learners.", "no_rows_to_judge"
        )
    return values


def gain_over_constant(nuisance: Nuisance, sample: Sample, plan: Plan, predictions: Array) -> tuple[float, float]:
    """Return the part of a constant's loss that the predictions remove, and its standard error."""
    judged = Judged.of(nuisance, sample, predictions)
    target, predicted, weights = judged
    if target.min() == target.max():
        return 0.0, 0.0
    constant = float(np.average(target, weights=weights))
    clip = _clip_for(plan, constant)
    constant_losses = _row_losses(target, constant, nuisance.is_probability, clip)
    saved = constant_losses - _row_losses(target, predicted, nuisance.is_probability, clip).mean(axis=0)
    shares = judged.shares
    constant_loss = float(shares @ constant_losses)
    mean_saved = float(shares @ saved)
    return mean_saved / constant_loss, float(np.linalg.norm(shares * (saved - mean_saved) / constant_loss))


def is_clearly_better(nuisance: Nuisance, sample: Sample, predictions: Array, others: Array) -> bool:
    """Say whether some predictions have a lower loss than others, by far more than chance explains."""
    judged = Judged.of(nuisance, sample, predictions)
    if not len(judged.target):
        return False
    both = (judged.predicted, Judged.of(nuisance, sample, others).predicted)
    lower, higher = (_row_losses(judged.target, each, nuisance.is_probability, EDGE).mean(axis=0) for each in both)
    saved = judged.shares * (higher - lower)
    return bool(saved.sum() > 3 * np.linalg.norm(saved))


def quality_warnings(sample: Sample, plan: Plan, predictions: dict[str, Array]) -> list[Note]:
    """Warn of probabilities that are clearly worse than a constant."""
    messages = []
    for key, nuisance in plan.table.items():
        learned = nuisance.learner is not None or key in plan.external
        # The noise of single bins averages out of a hazard's sums, so their loss is no cause for alarm.
        if not learned or not nuisance.is_probability or nuisance.is_hazard:
            continue
        # Against confounding, "auto" fits an outcome more closely than is best for prediction.
        if nuisance.is_outcome and _uses_auto(nuisance, plan):
            continue
        gain, error = gain_over_constant(nuisance, sample, plan, predictions[key])
        if gain < -max(0.05, 3 * error) and _total_excess(nuisance, sample, plan, predictions[key]) > _LEAST_EXCESS:
            detail = (
                f"out of fold, the log loss of {nuisance.describe(sample)} is {-gain:.0%} worse than a constant's, "
                f"which makes the estimates noisy. {_overfitting_remedy(nuisance, plan)}"
            )
            messages.append(OVERFITTED(detail))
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
    clip = _clip_for(plan, sample.mean(target, counted))
    observed, predicted, weights = Judged.of(nuisance, sample, predictions)
    constant = Judged.of(nuisance, sample, constants).predicted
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
