"""How well each nuisance is predicted, on its own rows."""

from collections.abc import Callable

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.learners import classifies
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.table import NUISANCES, TREATMENT

#: The part of the rows whose propensity may be clipped before overlap counts as poor.
_CLIPPED_LIMIT = 0.05


def is_probability(key: str, plan: Plan) -> bool:
    """Say whether a nuisance is judged by log loss, rather than by squared error."""
    return NUISANCES[key].role != "ml_g" or classifies(plan.estimators[key])


def _row_losses(target: Array, prediction: Array, probability: bool, clip: float = 1e-15) -> Array:
    if not probability:
        return (target - prediction) ** 2
    return -np.log(np.clip(np.where(target == 1, prediction, 1 - prediction), clip, None))


def _own(key: str, sample: Sample, predictions: Array) -> tuple[Array, Array, Array | None]:
    rows = np.flatnonzero(NUISANCES[key].rows(sample))
    weights = None if sample.weights is None else sample.weights[rows]
    return NUISANCES[key].target(sample)[rows], predictions[rows].T, weights


def loss(key: str, sample: Sample, plan: Plan, predictions: Array) -> Array:
    """Return the weighted log loss or root mean squared error, one row a repetition."""
    target, predicted, weights = _own(key, sample, predictions)
    probability = is_probability(key, plan)
    mean = np.average(_row_losses(target, predicted, probability), axis=1, weights=weights)
    return (mean if probability else np.sqrt(mean))[:, None]


def evaluate(key: str, sample: Sample, predictions: Array, metric: Callable[..., float]) -> Array:
    """Return the user's metric, one row a repetition."""
    target, predicted, weights = _own(key, sample, predictions)
    weighted = {} if weights is None else {"sample_weight": weights}
    values = np.array([[metric(y_true=target.astype(float), y_pred=row, **weighted)] for row in predicted], dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"The metric is not finite for {NUISANCES[key].describe(sample)}. Leave it out of learners.")
    return values


def gain_over_constant(key: str, sample: Sample, plan: Plan, predictions: Array) -> tuple[float, float]:
    """Return the part of a constant's loss that the predictions remove, and its standard error."""
    target, predicted, weights = _own(key, sample, predictions)
    probability, clip = is_probability(key, plan), plan.config.clipping_threshold
    constant = _row_losses(target, np.average(target, weights=weights), probability, clip)
    saved = constant - _row_losses(target, predicted, probability, clip).mean(axis=0)
    share = np.full(len(target), 1 / len(target)) if weights is None else weights / weights.sum()
    base, gain = float(share @ constant), float(share @ saved)
    if np.ptp(target) == 0:
        return 0.0, 0.0
    return gain / base, float(np.linalg.norm(share * (saved - gain))) / base


def clipped(key: str, sample: Sample, plan: Plan, predictions: Array) -> float:
    """Return how many rows' probabilities are at or beyond the clipping threshold, on average over repetitions."""
    threshold = plan.config.clipping_threshold
    extreme = (predictions <= threshold) | (predictions >= 1 - threshold)
    return 0.0 if key in plan.known else float(extreme[sample.rows()].sum() / predictions.shape[1])


def quality_warnings(sample: Sample, plan: Plan, predictions: dict[str, Array]) -> list[str]:
    """Warn of probabilities that are clearly worse than a constant, and of poor overlap."""
    messages = []
    for key, estimator in plan.estimators.items():
        if (estimator is not None or key in plan.external) and is_probability(key, plan):
            gain, error = gain_over_constant(key, sample, plan, predictions[key])
            if gain < -max(0.05, 3 * error):
                messages.append(
                    Symptom.OVERFITTED(
                        f"out of fold, the log loss of {NUISANCES[key].describe(sample)} is {-gain:.0%} worse than a "
                        "constant's, which makes the estimates noisy. Regularise the learner, tune it with "
                        "tune_ml_models(), or use 'auto'."
                    )
                )
    extreme, rows = clipped(TREATMENT.key, sample, plan, predictions[TREATMENT.key]), int(sample.rows().sum())
    if extreme > _CLIPPED_LIMIT * rows:
        messages.append(
            Symptom.OVERLAP(
                f"the probability of {sample.names.z} was clipped in {extreme:,.0f} of {rows:,} rows, so the result "
                "leans on extrapolation. See plot_overlap(), and consider a population in which both arms occur."
            )
        )
    else:
        messages += _unrepresented(sample, predictions[TREATMENT.key].mean(axis=1))
    return messages


def _unrepresented(sample: Sample, propensity: Array) -> list[str]:
    """Warn of an arm whose inverse probability weights clearly fall short of the sample.

    This shows a lack of overlap even when the learner keeps its probabilities away from the clipping threshold.
    """
    messages = []
    for arm, probability in enumerate((1 - propensity, propensity)):
        weights = (sample.z == arm) / probability
        reach = sample.mean(weights)
        if reach > 0.9:
            continue
        deviations = sample.weigh(weights - reach) / len(sample)
        by_unit = [np.bincount(codes, deviations) for codes in sample.clusters.values()] or [deviations]
        if 1 - reach > 4 * np.linalg.norm(np.concatenate(by_unit)):
            messages.append(
                Symptom.OVERLAP(
                    f"weighted by their probability, the rows with {sample.names.cell(arm)} stand for only {reach:.0%} "
                    "of the sample. Either some kinds of row never occur in that arm, or the probability is wrong. "
                    "See plot_overlap()."
                )
            )
    return messages
