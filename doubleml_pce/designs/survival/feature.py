"""Censoring, as a feature of a design."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.gaps import counted_by_cell, once, response_notes, thin_response_warnings
from doubleml_pce.analyses.checks.voids import VoidFinder
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import require_suitable_range
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.feature import Feature
from doubleml_pce.designs.survival.curves import plot_survival
from doubleml_pce.designs.survival.hazards import CensoringHazard, for_bins
from doubleml_pce.designs.survival.horizon import RISK, check_measure, time_grid
from doubleml_pce.designs.survival.outcome import CensoredTime
from doubleml_pce.designs.survival.quantiles import time_quantiles
from doubleml_pce.designs.survival.score import still_followed
from doubleml_pce.learners.adapters.sklearn_api import resolve
from doubleml_pce.report.blocks import Figure, Part
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Assumed, Topic
from doubleml_pce.report.words import Words
from doubleml_pce.scores.outcomes import OutcomeOddsRatio
from doubleml_pce.scores.score import PCEScore

#: Censoring has thinned a cell if it leaves under this part of the rows, and under this number.
_THINNED_PART = 0.5
_THINNED_ROWS = 50


@dataclass(frozen=True, eq=False)
class Censoring(CensoredTime, Feature):
    """The outcome is a censored time. Those who are still followed are weighted to stand for the others."""

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("censoring", "with censored times (event_col)", (self.event,))]

    def require_assumptions(self, fit: Fit) -> None:
        if fit.score.response_model:
            raise RefusalError(
                "NonresponseShift does not apply with event_col: censoring is taken to be independent of the time, "
                "given Z, S and the covariates, and a shift of the mean says nothing of when. See survival() for the "
                "curves.",
                "not_with_censoring",
                [self.event],
            )
        if isinstance(fit.score.outcome_model, OutcomeOddsRatio):
            require_suitable_range(fit)

    def cell_nuisances(self, sample: Sample, design: Design, cells: list[Cell], learners: Learners) -> list[Nuisance]:
        learner = for_bins(resolve(learners["ml_c"], "ml_c", binary=True))
        return [CensoringHazard(*cell, design.learner_in(cell, sample, learner), grid=self.grid) for cell in cells]

    def nuisance_keys(self, design: Design) -> list[str]:
        return [key_of("ml_c", z) for z in design.arms] + [key_of("ml_c", *cell) for cell in design.counts]

    def versions(self) -> Mapping[str, Callable[..., Any]]:
        return {"quantiles": time_quantiles}

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        sample = unfitted.sample
        hazards = [each for each in unfitted.plan.response_models if isinstance(each, CensoringHazard)]
        thinned = [hazard for hazard in hazards if self._has_thinned(sample, hazard.rows(sample))]
        return thin_response_warnings(sample, thinned, "followed to the horizon", " Choose a smaller horizon.")

    def _has_thinned(self, sample: Sample, rows: Array) -> bool:
        """Say whether few rows reach the horizon because of censoring. A row with an earlier event lacks nothing."""
        censored = np.asarray(sample.event)[rows] == 0
        [followed] = still_followed(sample.y[rows], censored, np.ones(len(censored)), np.array([self.horizon]))
        return bool(followed < _THINNED_PART and followed * len(censored) < _THINNED_ROWS)

    def fit_notes(self, fit: Fit) -> list[Note]:
        sample = fit.sample
        n_bins_at_risk, _ = self.grid.follow(sample.y, np.asarray(sample.event))
        notes = []
        for hazard in fit.plan.response_models:
            if isinstance(hazard, CensoringHazard):
                rows = hazard.rows(sample)
                finder = VoidFinder(sample, rows, n_bins_at_risk == len(self.grid), partial(_left_open, sample, rows))
                notes += response_notes(fit, hazard, finder, "is followed to the horizon")
        return once(notes)

    def incomplete_rows(self, sample: Sample, design: Design) -> dict[tuple[str, str], int]:
        early = sample.y < self.horizon
        censored = counted_by_cell(sample, design, "censored before the horizon", early & (sample.event == 0))
        return censored | counted_by_cell(sample, design, "followed to the horizon", ~early)

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        measure = self.risk if self.is_risk else f"restricted mean of {sample.names.y}"
        since = f"from the landmark {self.start:g} " if self.start else ""
        return [
            f"Censored times: effects are on the {measure}, {since}up to the horizon {self.end:g}, in "
            f"{len(self.grid):,} bins"
        ]

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        sentence = (
            f"Being censored says nothing of when the event would come, given the covariates, {words.z} and {words.s}."
        )
        return [Assumed("independent censoring", sentence, not_varied="censoring that is unrelated to the outcome")]

    def findings(self, fit: Fit) -> list[Topic]:
        return [Topic("Survival", _survival_curves)]


def _left_open(sample: Sample, cell: Array, group: Array) -> float:
    """Return the part of a cell that is in a group, and is still without an event when the group's follow-up ends."""
    has_event = np.asarray(sample.event)[group] > 0
    weights = sample.weigh(np.ones(len(sample)))[group]
    # With events in the place of censorings, this is Kaplan and Meier's estimate of survival.
    [event_free] = still_followed(sample.y[group], has_event, weights, np.array([np.inf]))
    return sample.mean(group, cell) * float(event_free)


def _survival_curves(subject: Subject) -> Iterator[Part]:
    yield Figure.of(subject.ask(plot_survival, None, None, 0.95, None), "Survival in each stratum and arm")


def censoring_of(
    sample: Sample, cells: list[Cell], horizon: Any, n_bins: Any, measure: Any, cause: Any
) -> list[Feature]:
    """Return the feature if the outcome is a censored time, after checking the model's arguments that concern it."""
    grid = time_grid(sample, horizon, n_bins)
    check_measure(sample, grid, measure, cause)
    if grid is None:
        return []
    names = sample.names
    censoring = Censoring(
        grid, names.landmark or 0.0, names.event, measure == RISK, None if cause is None else int(cause)
    )
    censoring.require_follow_up(sample, cells)
    return [censoring]
