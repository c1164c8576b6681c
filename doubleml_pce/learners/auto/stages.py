"""The stages of ``"auto"``, and how they depend on what is learned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.additive import train_additive
from doubleml_pce.learners.auto.effects import train_effect
from doubleml_pce.learners.auto.levels import train_with_levels
from doubleml_pce.learners.auto.wide import train_narrowed
from doubleml_pce.learners.base import Predictor, Problem

#: Beside the largest factor, so many levels of each get a coefficient. More would adjust for rarer levels, at a time
#: that grows with the cube of their number.
MOST_DUMMIES = 500
#: A chance of being seen or followed spends this part of the usual degrees of freedom on terms without evidence.
#: The score divides by it, and over many bins its noise multiplies.
_RESPONSE_BUDGET = 0.1
#: The role of a model that predicts an effect.
EFFECT_ROLE = "effect"


@dataclass(frozen=True)
class Purpose(Stored):
    """What a model is for."""

    #: The argument that it stands for, such as ``"ml_g"``, if that is known.
    role: str | None = None
    #: Whether the last column numbers the bins of a hazard.
    has_bins: bool = False


@dataclass(frozen=True, eq=False)
class BinsAsFactor(Stored):
    """A model that sees the bin both as a number and as a factor."""

    inner: Predictor

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        return self.inner(_with_last_repeated(x))


def _with_last_repeated(x: Array) -> Array:
    return np.hstack([x, x[:, -1:]])


def train_auto_effect(problem: Problem, train_trees: Callable[[Problem], Predictor]) -> Predictor:
    """Fit an effect, inside the same stages for a wide table and for a large factor. Nothing is undersmoothed."""
    train_narrow = partial(train_effect, most_levels=MOST_DUMMIES, train_trees=train_trees)
    return train_with_levels(problem, partial(train_narrowed, train=train_narrow, is_outcome=False), is_outcome=False)


def train_auto(problem: Problem, purpose: Purpose, boost: Callable[[Problem, Predictor], Predictor]) -> Predictor:
    """Fit splines and then trees, inside the stages for a wide table and for a large factor."""
    is_outcome = purpose.role == "ml_g" or not (problem.binary or purpose.role == "ml_r")
    budget = _RESPONSE_BUDGET if purpose.role == "ml_c" else 1.0

    def train_narrow(narrow: Problem) -> Predictor:
        smooth = train_additive(narrow, True, MOST_DUMMIES, undersmooth=is_outcome, budget=budget)
        return boost(narrow, smooth)

    train_wide = partial(train_narrowed, train=train_narrow, is_outcome=is_outcome)
    if not purpose.has_bins:
        return train_with_levels(problem, train_wide, is_outcome)
    # Bins differ in width, and many rows may be censored in one of them, so a smooth curve over them is not enough.
    extended = replace(problem, x=_with_last_repeated(problem.x), categorical=np.r_[problem.categorical, True])
    return BinsAsFactor(train_with_levels(extended, train_wide, is_outcome))
