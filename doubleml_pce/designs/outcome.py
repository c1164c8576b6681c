"""The two kinds of outcome, a plain value and a censored time. Both answer the same questions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import show
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.nuisances.keys import key_of, residual_key
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.designs.survival.horizon import require_follow_up
from doubleml_pce.designs.survival.score import Payoff, TimeGrid, still_followed

#: The values of the model's argument ``measure``.
RESTRICTED_MEAN = "restricted_mean"
RISK = "risk"


class PlainOutcome:
    """An outcome that is either seen exactly or missing."""

    is_censored: ClassVar[bool] = False
    #: Whether its means are mean times without an event.
    is_time: ClassVar[bool] = False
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

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether the means in these cells are probabilities."""
        return sample.is_binary(cells)

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say whether ``ml_g`` has a binary target in these cells."""
        return sample.is_binary(cells)

    def observed(self, sample: Sample) -> Array:
        """Return each row's value of what the effects are on, as far as it was followed."""
        return sample.y

    def followed_part(self, sample: Sample, rows: Array, times: Array) -> Array:
        """Return the part of the marked rows that is not censored before each time."""
        return np.ones(len(times))

    def rows_to_count(self, sample: Sample) -> dict[str, Array]:
        """Mark the rows whose numbers show how complete the outcome is, by a phrase that describes them."""
        if sample.attrition:
            return {f"missing {sample.names.y}": ~sample.seen}
        return {}

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        """Refuse cells that are not followed to the horizon, if there is one."""

    def require_times(self) -> "CensoredTime":
        """Return the outcome as a censored time, or refuse an analysis that needs one."""
        raise RefusalError(
            "Survival, incidence and hazard ratios are for censored times, but the data have no event_col. Name it, "
            "and give a horizon. For an outcome that is always seen, use distribution()."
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

    Its members mean what those of :class:`PlainOutcome` do. The sample's times and the grid count from the landmark,
    and whatever is shown counts on the user's clock.
    """

    grid: TimeGrid
    #: The landmark on the user's clock, or 0.
    start: float
    #: The name of the event codes, and the cause that a risk is about.
    event: Hashable
    cause: int | None

    is_censored: ClassVar[bool] = True
    is_time: ClassVar[bool] = True
    # A hazard is learned from several records a row.
    training_cost: ClassVar[int] = 4
    complete_rows: ClassVar[str] = "followed to the horizon"
    remedy_if_few: ClassVar[str] = " Choose a smaller horizon."

    @property
    def horizon(self) -> float:
        """The time up to which effects are estimated."""
        return self.grid.horizon

    @property
    def end(self) -> float:
        """The horizon on the user's clock."""
        return self.start + self.horizon

    @property
    def period(self) -> str:
        """The time that is looked at, as a phrase."""
        return f"from {self.start:g} to {self.end:g}" if self.start else f"up to {self.end:g}"

    @property
    def payoff(self) -> Payoff:
        """The outcome as a function of the time and the cause of an event."""
        return self.grid.restricted_time

    def describe(self, name: Hashable) -> str:
        """Say that the effects are on the restricted time."""
        return f"{name} (event-free time {self.period})"

    def summary_lines(self, names: Names) -> list[str]:
        """Name the horizon and the number of bins."""
        since = f"from the landmark {self.start:g} " if self.start else ""
        return [
            f"Censored times: effects are on {self._measure(names)}, {since}up to the horizon {self.end:g}, in "
            f"{len(self.grid):,} bins"
        ]

    def _measure(self, names: Names) -> str:
        return f"the restricted mean of {names.y}"

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say no: a mean time is no probability, even if all times are 0 or 1."""
        return False

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say yes: ``ml_g`` learns a hazard."""
        return True

    def observed(self, sample: Sample) -> Array:
        """Cut times off at the horizon."""
        return np.minimum(sample.y, self.horizon)

    def followed_part(self, sample: Sample, rows: Array, times: Array) -> Array:
        """Return Kaplan and Meier's estimate."""
        weights = sample.weigh(np.ones(len(sample)))
        return still_followed(sample.y[rows], np.asarray(sample.event)[rows] == 0, weights[rows], times)

    def rows_to_count(self, sample: Sample) -> dict[str, Array]:
        """Mark the rows that are censored before the horizon, and those that reach it."""
        early = sample.y < self.horizon
        return {"censored before the horizon": early & (sample.event == 0), self.complete_rows: ~early}

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        """Refuse cells that are not followed to the horizon."""
        require_follow_up(sample, self.grid, cells)

    def require_times(self) -> "CensoredTime":
        """Return the outcome itself."""
        return self

    def values_to_score(self, sample: Sample, mu: dict[Cell, Array], predictions: dict[str, Array]) -> Array:
        """Return a complete outcome that has the same mean and residual as the censored time."""
        y = np.where(sample.seen, sample.y, 0.0)
        for cell, mean in mu.items():
            y = np.where(sample.rows(*cell), mean + predictions[residual_key(cell)], y)
        return y

    def response_probability(self, sample: Sample, cell: Cell, predictions: dict[str, Array], floor: float) -> Array:
        """Return ones, since the residual of a censored time already holds the weights for censoring."""
        return np.ones(len(sample))


@dataclass(frozen=True, eq=False)
class CensoredRisk(CensoredTime):
    """Whether an event, of one cause or of any, occurs by the horizon."""

    is_time: ClassVar[bool] = False

    @property
    def payoff(self) -> Payoff:
        """One for an event by the horizon, and otherwise zero."""
        return Payoff(np.ones_like, 0.0, self.cause)

    def describe(self, name: Hashable) -> str:
        """Say that the effects are on a risk."""
        return f"{self._risk} ({name} {self.period})"

    def _measure(self, names: Names) -> str:
        return self._risk

    @property
    def _risk(self) -> str:
        return "the risk of an event" if self.cause is None else f"the risk of {self.event}={self.cause}"

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        """Say yes."""
        return True

    def observed(self, sample: Sample) -> Array:
        """Mark the events that count, as 1."""
        event = np.asarray(sample.event)
        counts = event > 0 if self.cause is None else event == self.cause
        return 1.0 * (counts & (sample.y <= self.horizon))


def check_measure(sample: Sample, grid: TimeGrid | None, measure: object, cause: int | None) -> None:
    """Refuse a measure or a cause that does not suit the data."""
    if not isinstance(measure, str) or measure not in (RESTRICTED_MEAN, RISK):
        raise RefusalError(
            f"measure must be {RESTRICTED_MEAN!r} or {RISK!r}, but is {measure!r}. For other summaries, call "
            "hazard_ratio() or quantiles() after the fit."
        )
    if measure == RISK and grid is None:
        raise RefusalError(
            "measure is for censored times, but the data have no event_col. Name it, or leave measure out: the mean "
            "of a binary outcome is a risk already."
        )
    if cause is None:
        return
    if measure != RISK or grid is None:
        raise RefusalError(
            'cause says which events a risk is about, so it needs measure="risk" and data with event_col. The '
            "restricted mean is the time without an event of any cause."
        )
    check_cause(sample, grid, cause)


def check_cause(sample: Sample, grid: TimeGrid, cause: int) -> int:
    """Return a cause, after checking that it occurs by the horizon."""
    codes = np.asarray(sample.event)[sample.rows() & sample.seen & (sample.y <= grid.horizon)]
    present = np.unique(codes[codes > 0]).tolist()
    if np.ndim(cause) or cause not in present:
        raise RefusalError(
            f"cause must be one that occurs by the horizon, which are {show(present)}, but is {cause!r}."
        )
    return int(cause)


OutcomeKind: TypeAlias = PlainOutcome | CensoredTime
