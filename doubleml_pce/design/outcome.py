"""The two kinds of outcome, a plain value and a censored time. Both answer the same questions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array, Cell
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.design.horizon import require_follow_up
from doubleml_pce.design.keys import key_of, residual_key
from doubleml_pce.scores.censoring import TimeGrid


class PlainOutcome:
    """An outcome that is either seen exactly or missing."""

    is_censored: ClassVar[bool] = False
    #: The value at which the outcome is cut off before its mean is taken.
    horizon: ClassVar[float] = np.inf
    #: About how much work a row makes for the outcome's learner, relative to a plain outcome.
    training_cost: ClassVar[int] = 1
    #: How a message describes the rows of which all is known, and what it advises if they are few.
    complete_rows: ClassVar[str] = "with an outcome"
    remedy_if_few: ClassVar[str] = ""

    def describe(self, name: Hashable) -> str:
        """Say what the effects are on, given the name of the outcome's column."""
        return str(name)

    def summary_lines(self, names: Names) -> list[str]:
        """Return what a printed summary must say of this kind of outcome."""
        return []

    def assumptions(self, names: Names) -> list[str]:
        """Return the assumptions that this kind of outcome adds, as sentences."""
        return []

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether the means in these cells are probabilities."""
        return sample.is_binary(cells)

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether ``ml_g`` has a binary target in these cells."""
        return sample.is_binary(cells)

    def restricted(self, y: Array) -> Array:
        """Cut values of the outcome off at the horizon, if there is one."""
        return y

    def rows_to_count(self, sample: Sample) -> dict[str, Array]:
        """Mark the rows whose numbers show how complete the outcome is, by a phrase that describes them."""
        if sample.attrition:
            return {f"missing {sample.names.y}": ~sample.seen}
        return {}

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        """Refuse cells that are not followed to the horizon, if there is one."""

    def require_grid(self) -> TimeGrid:
        """Return the bins of time, or refuse an analysis that needs them."""
        raise RefusalError(
            "Survival and incidence are for censored times, but the data have no event_col. Name it, and give a "
            "horizon. For an outcome that is always seen, use distribution()."
        )

    def values_to_score(self, sample: Sample, mu: dict[Cell, Array], predictions: dict[str, Array]) -> Array:
        """Return the outcome as it enters the score. It is 0 where it is not seen, so that the score is finite."""
        return np.where(sample.seen, sample.y, 0.0)

    def response_probability(self, sample: Sample, cell: Cell, predictions: dict[str, Array], floor: float) -> Array:
        """Return what the score divides a cell's residual by, under attrition."""
        return np.maximum(predictions[key_of("ml_c", *cell)], floor)


@dataclass(frozen=True, eq=False)
class CensoredTime:
    """A time to an event that may be censored. Effects are on its restricted mean, up to the grid's horizon.

    Its members mean what those of :class:`PlainOutcome` do.
    """

    grid: TimeGrid

    is_censored: ClassVar[bool] = True
    # A hazard is learned from several records a row.
    training_cost: ClassVar[int] = 4
    complete_rows: ClassVar[str] = "followed to the horizon"
    remedy_if_few: ClassVar[str] = " Choose a smaller horizon."

    @property
    def horizon(self) -> float:
        """The time up to which effects are estimated."""
        return self.grid.horizon

    def describe(self, name: Hashable) -> str:
        """Say that the effects are on the restricted time."""
        return f"{name} (event-free time up to {self.horizon:g})"

    def summary_lines(self, names: Names) -> list[str]:
        """Name the horizon and the number of bins."""
        return [
            f"Censored times: effects are on the restricted mean of {names.y}, up to the horizon "
            f"{self.horizon:g}, in {len(self.grid):,} bins"
        ]

    def assumptions(self, names: Names) -> list[str]:
        """State that censoring is independent."""
        return [
            f"Being censored says nothing of when the event would come, given the covariates, {names.z} and {names.s}."
        ]

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say no: a mean time is no probability, even if all times are 0 or 1."""
        return False

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say yes: ``ml_g`` learns a hazard."""
        return True

    def restricted(self, y: Array) -> Array:
        """Cut times off at the horizon."""
        return np.minimum(y, self.horizon)

    def rows_to_count(self, sample: Sample) -> dict[str, Array]:
        """Mark the rows that are censored before the horizon, and those that reach it."""
        early = sample.y < self.horizon
        return {"censored before the horizon": early & (sample.event == 0), self.complete_rows: ~early}

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        """Refuse cells that are not followed to the horizon."""
        require_follow_up(sample, self.grid, cells)

    def require_grid(self) -> TimeGrid:
        """Return the bins of time."""
        return self.grid

    def values_to_score(self, sample: Sample, mu: dict[Cell, Array], predictions: dict[str, Array]) -> Array:
        """Return a complete outcome that has the same mean and residual as the censored time."""
        y = np.where(sample.seen, sample.y, 0.0)
        for cell, mean in mu.items():
            y = np.where(sample.rows(*cell), mean + predictions[residual_key(cell)], y)
        return y

    def response_probability(self, sample: Sample, cell: Cell, predictions: dict[str, Array], floor: float) -> Array:
        """Return ones, since the residual of a censored time already holds the weights for censoring."""
        return np.ones(len(sample))


OutcomeKind: TypeAlias = PlainOutcome | CensoredTime
