"""Combine several learners' out-of-fold predictions: the short-stacking of Ahrens, Hansen, Schaffer and Wiemann."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array, Features
from doubleml_pce.crossfit.fitted import FittedNuisances
from doubleml_pce.crossfit.losses import EDGE, Judged, loss
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import Stack, classifies, features_for, predict


@dataclass(frozen=True, eq=False)
class StackedModel(Stored):
    """One fold's fitted candidates by name, and their weights."""

    models: dict[str, BaseEstimator]
    weights: dict[str, float]
    #: What undersmoothing adds to the mixture.
    corrections_: tuple[Callable[[Features, Array], Array], ...] = ()

    def _mean(self, X: Features) -> Array:
        predictions = []
        for model in self.models.values():
            is_ready = isinstance(model, StackedModel) or not hasattr(X, "columns")
            features = X if is_ready else features_for(model, X)
            predictions.append(predict(model, features))
        mean = np.dot(list(self.weights.values()), predictions)
        for correction in self.corrections_:
            mean = correction(X, mean)
        return mean

    def _classifies(self) -> bool:
        return all(map(classifies, self.models.values()))

    def predict(self, X: Features) -> Array:
        """Predict the target's mean or, if all candidates are classifiers, the more probable class."""
        return (self._mean(X) > 0.5).astype(int) if self._classifies() else self._mean(X)

    @available_if(_classifies)
    def predict_proba(self, X: Features) -> Array:
        """Predict the probability of each class."""
        p = self._mean(X)
        return np.column_stack([1 - p, p])


def stacks(plan: Plan) -> dict[str, Stack]:
    """Return the lists of learners that have to be fitted, by key."""
    listed = {key: learner for key, learner in plan.estimators.items() if isinstance(learner, Stack)}
    return {key: stack for key, stack in listed.items() if key not in plan.external}


def candidate_plan(plan: Plan, position: int) -> Plan:
    """Return the plan for one candidate of every list. The first also holds all that is not stacked."""
    entries = []
    params = dict(plan.params)
    for key, nuisance in plan.table.items():
        if not isinstance(nuisance.learner, Stack):
            if position == 0:
                entries.append(nuisance)
        elif position < len(nuisance.learner.members):
            name, member = list(nuisance.learner.members.items())[position]
            entries.append(replace(nuisance, learner=member))
            by_rep = params.get(key, [None] * len(plan.splits))
            params[key] = [_member_params(by_fold, name, nuisance) for by_fold in by_rep]
    return replace(plan, params=params).with_entries(entries)


def _member_params(by_fold: list[dict[str, Any]] | None, name: str, nuisance: Nuisance) -> list[dict[str, Any]] | None:
    """Pick a candidate's parameters, which are written ``name__parameter``."""
    names = list(nuisance.learner.members)
    picked = []
    for params in by_fold or ():
        of_member = {}
        for parameter, value in params.items():
            prefix, separator, rest = parameter.partition("__")
            if prefix not in names:
                raise RefusalError(
                    f"{nuisance.key} has a list of learners, so its parameter {parameter!r} must begin with the name "
                    f"of one, as in '{names[0]}__{parameter}'. {suggestion(prefix, names)}",
                    "stack_parameters",
                )
            if prefix == name and separator:
                of_member[rest] = value
        picked.append(of_member)
    return picked if any(picked) else None


def stacked(sample: Sample, plan: Plan, fits: list[FittedNuisances]) -> FittedNuisances:
    """Combine the cross-fits of the plans that :func:`candidate_plan` gave."""
    first = fits[0]
    predictions = dict(first.predictions)
    models = dict(first.models)
    candidates = {}
    for key, stack in stacks(plan).items():
        nuisance = plan.table[key]
        # Another nuisance may have a longer list.
        by_name = dict(zip(stack.members, fits, strict=False))
        predictions[key], weights = combine(nuisance, sample, [fit.predictions[key] for fit in by_name.values()])
        for (name, fit), weight in zip(by_name.items(), weights.mean(axis=0), strict=True):
            candidates[key, name] = (float(weight), float(loss(nuisance, sample, fit.predictions[key]).mean()))
        models[key] = []
        for rep, weights_of_rep in enumerate(weights):
            by_fold = zip(*(fit.models[key][rep] for fit in by_name.values()), strict=True)
            models[key].append([_stacked_model(list(by_name), of_fold, weights_of_rep) for of_fold in by_fold])
    trained = {}
    for key, n_rows in first.trained.items():
        trained[key] = min(fit.trained.get(key, n_rows) for fit in fits)
    return FittedNuisances(predictions, models, first.messages, trained, candidates)


def joined_with(sample: Sample, plan: Plan, fitted: FittedNuisances, added: FittedNuisances) -> FittedNuisances:
    """Return a cross-fit with one more candidate for some nuisances. It is the last of their stacks in the plan."""
    predictions = dict(fitted.predictions)
    models = dict(fitted.models)
    candidates = dict(fitted.candidates)
    for key, of_added in added.predictions.items():
        nuisance = plan.table[key].given(predictions)
        *earlier, last = nuisance.learner.members
        predictions[key], weights = combine(nuisance, sample, [fitted.predictions[key], of_added])
        kept, given = weights.mean(axis=0).tolist()
        alone = (1.0, float(loss(nuisance, sample, fitted.predictions[key]).mean()))
        for name in earlier:
            weight, its_loss = candidates.get((key, name), alone)
            candidates[key, name] = (kept * weight, its_loss)
        candidates[key, last] = (given, float(loss(nuisance, sample, of_added).mean()))
        if key in models:
            names = [" + ".join(earlier), last]
            models[key] = [
                [_stacked_model(names, pair, of_rep) for pair in zip(first, second, strict=True)]
                for first, second, of_rep in zip(models[key], added.models[key], weights, strict=True)
            ]
    return replace(fitted, predictions=predictions, models=models, candidates=candidates)


def _stacked_model(names: list[str], models: tuple[BaseEstimator, ...], weights: Array) -> StackedModel | None:
    if any(model is None for model in models):
        return None
    return StackedModel(dict(zip(names, models, strict=True)), dict(zip(names, weights.tolist(), strict=True)))


def combine(nuisance: Nuisance, sample: Sample, candidates: list[Array]) -> tuple[Array, Array]:
    """Return the best mixture of predictions, one column a repetition, and its weights by repetition and candidate."""
    judged = [Judged.of(nuisance, sample, predictions) for predictions in candidates]
    target = judged[0].target
    shares = judged[0].shares
    best_weights = _best_for_log_loss if nuisance.is_probability else _best_for_squared_error
    by_rep = []
    for rep in range(len(judged[0].predicted)):
        predicted = np.array([candidate.predicted[rep] for candidate in judged])
        by_rep.append(best_weights(target, predicted, shares))
    weights = np.array(by_rep)
    # The axes are the candidate, the row and the repetition. A hazard has one more, for the bins.
    return np.einsum("cnr...,rc->nr...", candidates, weights, order="F"), weights


def _best_for_log_loss(target: Array, predicted: Array, shares: Array) -> Array:
    likelihoods = np.maximum(np.where(target == 1, predicted, 1 - predicted), EDGE)

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        mixed = np.maximum(weights @ likelihoods, EDGE)
        return -shares @ np.log(mixed), -likelihoods @ (shares / mixed)

    return _minimise_on_simplex(loss_and_gradient, len(predicted))


def _best_for_squared_error(target: Array, predicted: Array, shares: Array) -> Array:
    errors = (predicted - target) * np.sqrt(shares)
    sizes = np.linalg.norm(errors, axis=1)
    if not sizes.all():
        # One candidate is perfect.
        return np.eye(len(predicted))[sizes.argmin()]
    gram = (errors / sizes.min()) @ (errors / sizes.min()).T

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        # The logarithm keeps the problem well scaled beside a candidate that is wildly wrong.
        squares = max(weights @ gram @ weights, 1e-12)
        return np.log(squares), 2 * gram @ weights / squares

    return _minimise_on_simplex(loss_and_gradient, len(predicted))


def _minimise_on_simplex(loss_and_gradient: Callable[[Array], tuple[float, Array]], n_weights: int) -> Array:
    """Return weights that are not negative and sum to 1. They are never worse than the best single candidate."""

    def loss_at(weights: Array) -> float:
        return loss_and_gradient(weights)[0]

    start = min(np.eye(n_weights), key=loss_at)
    sum_is_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    bounds = [(0, 1)] * n_weights
    found = minimize(
        loss_and_gradient, start, jac=True, method="SLSQP", bounds=bounds, constraints=sum_is_one, tol=1e-12
    )
    weights = np.where(found.x > 1e-9, found.x, 0.0)
    return min([start, weights / weights.sum()], key=loss_at)
