"""``"auto"`` as the learner of an effect, which should predict well and adjusts for nothing.

Its response is mostly noise, with heavy tails and a spread that varies. A search would fit steps around single rows,
so the response is calmed first. Splines and trees then err in different ways, and their mixture is better than either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.additive import train_additive
from doubleml_pce.learners.auto.ridge import GroupRidge
from doubleml_pce.learners.auto.terms import Standardiser
from doubleml_pce.learners.base import FEW_ROWS, Predictor, Problem

#: This part of the usual degrees of freedom goes to terms without evidence. It still ranks rows by faint effects.
_BUDGET = 0.1
_PART_OF_TREES = 0.4
#: A residual is capped where it would give more than one part in so many of the sum of squares. Fewer and fewer rows
#: are capped as the table grows, and none of a rare outcome's events if there are more than this.
_FEWEST_SHARING = 60
_CAPPING_ROUNDS = 4
#: No row's noise is taken to be below this part of the mean.
_LEAST_SPREAD = 0.4
#: The linear fits that calm the response use so many levels of each factor.
_PILOT_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Mixture(Stored):
    """A constant plus some models, each with its weight."""

    constant: float
    parts: tuple[tuple[float, Predictor], ...]

    def __call__(self, x: Array) -> Array:
        """Predict the standardised target."""
        return sum((weight * model(x) for weight, model in self.parts), np.full(len(x), self.constant))


def train_effect(problem: Problem, most_levels: int, train_trees: Callable[[Problem], Predictor]) -> Predictor:
    """Mix splines and trees that are fitted to the calmed response. The predictions have the response's own mean."""
    if len(problem.y) < FEW_ROWS:
        return train_additive(problem, True, most_levels, budget=_BUDGET)
    calm, scale = _standardised(_calmed(problem))
    smooth = train_additive(calm, True, most_levels, budget=_BUDGET)
    mixture = Mixture(0.0, ((scale * (1 - _PART_OF_TREES), smooth), (scale * _PART_OF_TREES, train_trees(calm))))
    return replace(mixture, constant=float(np.average(problem.y - mixture(problem.x), weights=problem.weights)))


def _calmed(problem: Problem) -> Problem:
    """Give noisy rows less weight, and cap the largest residuals of a linear fit.

    The new weights are a function of the covariates, so they leave the target as it is. They fall with the spread and
    not with its square, since the predictions matter in the noisy rows too.
    """
    z = Standardiser(problem, _PILOT_LEVELS)(problem.x)
    pilot = _linear_fit(replace(problem, y=_capped(problem.y, problem.weights)), z)
    residuals = problem.y - pilot
    sizes = np.abs(_capped(residuals, problem.weights)) * np.sqrt(problem.weights)
    if not sizes.any():
        return problem
    spread = _linear_fit(replace(problem, y=sizes, weights=np.ones(len(sizes))), z)
    weights = problem.weights / np.maximum(spread, _LEAST_SPREAD * sizes.mean())
    weights *= problem.weights.sum() / weights.sum()
    return replace(problem, y=pilot + _capped(residuals, weights), weights=weights)


def _capped(residuals: Array, weights: Array) -> Array:
    """Cap residuals at a level that the data set, as in Wang, Zheng, Zhou and Zhou's (2021) Huber regression."""
    squares = weights * residuals**2
    # Only a tenth of the rows could share the sum of squares in a small table.
    sharing = min(_FEWEST_SHARING, len(squares) / 10)
    cap = np.inf
    for _ in range(_CAPPING_ROUNDS):
        cap = np.minimum(squares, cap).sum() / sharing
    reach = np.sqrt(cap / weights)
    return np.clip(residuals, -reach, reach)


def _linear_fit(problem: Problem, z: Array) -> Array:
    """Return the fitted values of a ridge regression, which is flat unless the columns matter."""
    standardised, scale = _standardised(problem)
    model = GroupRidge(standardised)
    model.add(z, 1 / len(z))
    model.refit(updates=6)
    return np.average(problem.y, weights=problem.weights) + scale * (model.design @ model.coef)


def _standardised(problem: Problem) -> tuple[Problem, float]:
    """Return the problem with a target of mean 0 and variance 1, and the deviation that it had."""
    deviations = problem.y - np.average(problem.y, weights=problem.weights)
    scale = float(np.sqrt(np.average(deviations**2, weights=problem.weights))) or 1.0
    return replace(problem, y=deviations / scale), scale
