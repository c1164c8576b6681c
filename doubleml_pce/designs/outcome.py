"""What the outcome is. A plain value is the usual kind, and a feature may bring another."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import resolve

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design


class PlainOutcome:
    """An outcome that is either seen exactly or missing."""

    #: About how much work a row makes for the outcome's learner, relative to a plain outcome.
    training_cost: ClassVar[int] = 1

    @property
    def horizon(self) -> float:
        """The value at which the outcome is cut off before its mean is taken."""
        return np.inf

    @property
    def measure(self) -> dict[str, Any]:
        """The arguments that decide which summary of the outcome is estimated."""
        return {}

    def describe(self, name: Hashable) -> str:
        """Say what the effects are on, given the name of the outcome's column."""
        return str(name)

    def describe_chance(self, name: Hashable, event: str) -> str:
        """Say what the mean of a binary outcome is, after "their", given the words for its column and its value 1."""
        return f"chance of {event}"

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether the means in these cells are probabilities."""
        return sample.is_binary(cells)

    def may_be_probability(self) -> bool:
        """Say whether means of values in [0, 1] must stay in that range."""
        return True

    def require_odds(self, what: str, remedy: str) -> None:
        """Refuse a kind of outcome whose mean has no odds, whatever its values."""

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether ``ml_g`` has a binary target in these cells."""
        return sample.is_binary(cells)

    def observed(self, sample: Sample) -> Array:
        """Return each row's value of what the effects are on, as far as it was followed."""
        return sample.y

    def completed(self, sample: Sample) -> Array:
        """Return those values, with NaN for a row that was not followed for long enough to know its own."""
        return sample.y

    def followed_part(self, sample: Sample, rows: Array, times: Array) -> Array:
        """Return the part of the marked rows that is not censored before each time."""
        return np.ones(len(times))

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        """Refuse cells that are not followed to the horizon, if there is one."""

    def models(self, sample: Sample, design: "Design", cells: list[Cell], learners: Learners) -> list[Nuisance]:
        """Return the cells' models of the outcome."""
        learner = resolve(learners["ml_g"], "ml_g", self.takes_classifier(sample, cells))
        return [OutcomeMean(*cell, design.learner_in(cell, sample, learner)) for cell in cells]

    def reduced(self, raw: Fit) -> Fit:
        """Return the record that can be scored, from one that holds the models' predictions as they came."""
        return raw

    def values_to_score(self, sample: Sample, mu: dict[Cell, Array], predictions: dict[str, Array]) -> Array:
        """Return the outcome as it enters the score. It is 0 where it is not seen, so that the score is finite."""
        return np.where(sample.seen, sample.y, 0.0)
