"""A censored time as the outcome: what is estimated of it, and how it enters the score."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import residual_key
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.outcome import PlainOutcome
from doubleml_pce.designs.survival.hazards import CauseShare, EventHazard, for_bins
from doubleml_pce.designs.survival.horizon import RESTRICTED_MEAN, RISK, require_follow_up
from doubleml_pce.designs.survival.reduction import reduced
from doubleml_pce.designs.survival.score import Payoff, TimeGrid, still_followed
from doubleml_pce.learners.adapters.sklearn_api import resolve


@dataclass(frozen=True, eq=False)
class CensoredTime(PlainOutcome):
    """A time to an event that may be censored. Effects are on its restricted mean, or on a risk, up to the horizon.

    The sample's times and the grid count from the landmark, and whatever is shown counts on the user's clock.
    """

    grid: TimeGrid
    #: The landmark on the user's clock, or 0.
    start: float
    #: The name of the event codes.
    event: Hashable
    #: Whether the effects are on the risk of an event, and the cause whose events then count.
    is_risk: bool = False
    cause: int | None = None

    # A hazard is learned from several records a row.
    training_cost: ClassVar[int] = 4

    @property
    def horizon(self) -> float:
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
    def measure(self) -> dict[str, Any]:
        return {"horizon": self.end, "measure": RISK if self.is_risk else RESTRICTED_MEAN, "cause": self.cause}

    @property
    def risk(self) -> str:
        """The risk, in words that can follow "the"."""
        return "risk of an event" if self.cause is None else f"risk of {self.event}={self.cause}"

    def describe(self, name: Hashable) -> str:
        return f"the {self.describe_chance(name)}" if self.is_risk else f"{name} (event-free time {self.period})"

    def describe_chance(self, name: Hashable, event: str = "") -> str:
        return f"{self.risk} ({name} {self.period})"

    def is_binary(self, sample: Sample, cells: list[Cell]) -> bool:
        # A mean time is no probability, even if all times are 0 or 1.
        return self.is_risk

    def may_be_probability(self) -> bool:
        return self.is_risk

    def require_odds(self, what: str, remedy: str) -> None:
        if not self.is_risk:
            raise RefusalError(
                f"{what} needs an outcome in [0, 1], but with event_col it is a time. {remedy} For risks, fit with "
                'measure="risk", or use survival().',
                "outcome_range",
                [self.event],
            )

    def takes_classifier(self, sample: Sample, cells: list[Cell]) -> bool:
        # The learner's target is a hazard.
        return True

    def observed(self, sample: Sample) -> Array:
        if not self.is_risk:
            return np.minimum(sample.y, self.horizon)
        event = np.asarray(sample.event)
        counts = event > 0 if self.cause is None else event == self.cause
        return 1.0 * (counts & (sample.y <= self.horizon))

    def completed(self, sample: Sample) -> Array:
        is_censored = (np.asarray(sample.event) == 0) & (sample.y < self.horizon)
        return np.where(is_censored, np.nan, self.observed(sample))

    def followed_part(self, sample: Sample, rows: Array, times: Array) -> Array:
        """Return Kaplan and Meier's estimate."""
        weights = sample.weigh(np.ones(len(sample)))
        return still_followed(sample.y[rows], np.asarray(sample.event)[rows] == 0, weights[rows], times)

    def require_follow_up(self, sample: Sample, cells: list[Cell]) -> None:
        require_follow_up(sample, self.grid, cells)

    def models(self, sample: Sample, design: Design, cells: list[Cell], learners: Learners) -> list[Nuisance]:
        learner = for_bins(resolve(learners["ml_g"], "ml_g", binary=True, hazard=True))
        models: list[Nuisance] = []
        for cell in cells:
            in_cell = design.learner_in(cell, sample, learner)
            models.append(EventHazard(*cell, in_cell, grid=self.grid))
            if self.cause is not None:
                models.append(CauseShare(*cell, in_cell, grid=self.grid, cause=self.cause))
        return models

    def reduced(self, raw: Fit) -> Fit:
        payoff = Payoff(np.ones_like, 0.0, self.cause) if self.is_risk else self.grid.restricted_time
        predictions, hazard_losses = reduced(raw.sample, raw.plan, raw.predictions, payoff)
        return replace(raw, predictions=predictions, hazard_losses=hazard_losses)

    def values_to_score(self, sample: Sample, mu: dict[Cell, Array], predictions: dict[str, Array]) -> Array:
        """Return a complete outcome that has the same mean and residual as the censored time."""
        y = np.where(sample.seen, sample.y, 0.0)
        for cell, mean in mu.items():
            y = np.where(sample.rows(*cell), mean + predictions[residual_key(cell)], y)
        return y


def censored_time(fit: Fit) -> CensoredTime:
    """Return the outcome of a fit that is known to have censored times."""
    outcome = fit.design.outcome
    assert isinstance(outcome, CensoredTime)
    return outcome


#: What the analyses of censored times need of a fit.
CENSORED_TIMES = {
    "censoring": "is for censored times, but the data have no event_col. Name it, and give a horizon. For an outcome "
    "that is always seen, use distribution()."
}
