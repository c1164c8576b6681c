"""Combine several learners' out-of-fold predictions: the short-stacking of Ahrens, Hansen, Schaffer and Wiemann."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from sklearn.utils.metaestimators import available_if

from doubleml_pce._errors import RefusalError
from doubleml_pce._stored import Stored
from doubleml_pce._text import suggestion
from doubleml_pce._types import Array
from doubleml_pce.adapters.sklearn_api import Stack, classifies, features_for, predict
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.losses import EDGE, is_probability, own_rows
from doubleml_pce.nuisance.plan import Plan


@dataclass(frozen=True, eq=False)
class StackedModel(Stored):
    """One fold's fitted candidates by name, and their weights."""

    models: dict[str, Any]
    weights: dict[str, float]

    def _mean(self, X: Any) -> Array:
        given = (features_for(model, X) if hasattr(X, "columns") else X for model in self.models.values())
        return np.dot(list(self.weights.values()), list(map(predict, self.models.values(), given)))

    def _classifies(self) -> bool:
        return all(map(classifies, self.models.values()))

    def predict(self, X: Any) -> Array:
        """Predict the target's mean or, if all candidates are classifiers, the more probable class."""
        return (self._mean(X) > 0.5).astype(int) if self._classifies() else self._mean(X)

    @available_if(_classifies)
    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class."""
        p = self._mean(X)
        return np.column_stack([1 - p, p])


def stacks(plan: Plan) -> dict[str, Stack]:
    """Return the lists of learners that have to be fitted, by key."""
    return {key: e for key, e in plan.estimators.items() if isinstance(e, Stack) and key not in plan.external}


def candidate_plan(plan: Plan, position: int) -> Plan:
    """Return the plan for one candidate of every list. The first also holds all that is not stacked."""
    entries, params = [], dict(plan.params)
    for key, nuisance in plan.table.items():
        if not isinstance(nuisance.learner, Stack):
            entries += [nuisance] * (position == 0)
        elif position < len(nuisance.learner.members):
            name, member = list(nuisance.learner.members.items())[position]
            entries.append(replace(nuisance, learner=member))
            params[key] = [
                _member_params(folds, name, nuisance) for folds in params.get(key, [None] * len(plan.splits))
            ]
    return replace(plan, params=params).with_entries(entries)


def _member_params(folds: list[dict[str, Any]] | None, name: str, nuisance: Nuisance) -> list[dict[str, Any]] | None:
    """Pick a candidate's parameters, which are written ``name__parameter``."""
    names = list(nuisance.learner.members)
    for parameter in {parameter for fold in folds or () for parameter in fold}:
        if parameter.partition("__")[0] not in names:
            raise RefusalError(
                f"{nuisance.key} has a list of learners, so its parameter {parameter!r} must begin with the name of "
                f"one, as in '{names[0]}__{parameter}'. {suggestion(parameter.partition('__')[0], names)}"
            )
    own = [{p.partition("__")[2]: v for p, v in fold.items() if p.startswith(f"{name}__")} for fold in folds or ()]
    return own if any(own) else None


def combine(nuisance: Nuisance, sample: Sample, candidates: list[Array]) -> tuple[Array, Array]:
    """Return the best mixture of predictions, one column a repetition, and its weights by repetition and candidate."""
    owns = [own_rows(nuisance, sample, each) for each in candidates]
    (target, _, weights), probability = owns[0], is_probability(nuisance)
    share = np.full(len(target), 1 / len(target)) if weights is None else weights / weights.sum()
    found = np.array(
        [_best(target, np.array(rep), share, probability) for rep in zip(*(own[1] for own in owns), strict=True)]
    )
    return np.einsum("cnr...,rc->nr...", candidates, found, order="F"), found


def _best(target: Array, predictions: Array, share: Array, probability: bool) -> Array:
    """Minimise the log loss or the squared error over weights that are not negative and sum to 1."""
    count = len(predictions)
    if probability:
        chances = np.maximum(np.where(target == 1, predictions, 1 - predictions), EDGE)

        def loss(weights: Array) -> tuple[float, Array]:
            mixed = np.maximum(weights @ chances, EDGE)
            return -share @ np.log(mixed), -chances @ (share / mixed)
    else:
        errors = (predictions - target) * np.sqrt(share)
        sizes = np.linalg.norm(errors, axis=1)
        if not sizes.all():
            return np.eye(count)[sizes.argmin()]
        gram = (errors / sizes.min()) @ (errors / sizes.min()).T

        def loss(weights: Array) -> tuple[float, Array]:
            # The logarithm keeps the problem well scaled beside a candidate that is wildly wrong.
            squares = max(weights @ gram @ weights, 1e-12)
            return np.log(squares), 2 * gram @ weights / squares

    start = min(np.eye(count), key=lambda weights: loss(weights)[0])
    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    found = minimize(loss, start, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=total, tol=1e-12).x
    found = np.where(found > 1e-9, found, 0.0)
    return min([start, found / found.sum()], key=lambda weights: loss(weights)[0])
