"""The steps from a user's data and settings to the design, the plan and the sample of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from doubleml.utils import PSProcessorConfig

from doubleml_pce.analyses.checks.assignment import mismatch_notes
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Cell, GivenLearner
from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.plan_checks import require_calibration_applies, require_width
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.attrition.feature import Attrition
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.continuous.design import ContinuousDesign
from doubleml_pce.designs.discrete.design import DiscreteDesign
from doubleml_pce.designs.feature import Feature
from doubleml_pce.designs.survival.feature import censoring_of
from doubleml_pce.designs.survival.landmark import Landmark
from doubleml_pce.learners.base import BuiltInLearner
from doubleml_pce.model.table_checks import check_table
from doubleml_pce.results.units.dominance import require_clusters
from doubleml_pce.scores.score import PCEScore


class TimeSettings(NamedTuple):
    """The model's arguments that concern censored times."""

    horizon: float | None
    n_bins: int
    measure: str
    cause: int | None


@dataclass(frozen=True, eq=False)
class Study:
    """A sample whose design has been recognised, and which holds what the requested effects need."""

    sample: Sample
    design: Design
    #: The score, with any parameter that depends on the covariates worked out for each row.
    score: PCEScore
    #: The cells whose outcome is modelled.
    cells: list[Cell]

    @classmethod
    def of(
        cls, sample: Sample, strata: str | Sequence[str] | None, score: PCEScore, times: TimeSettings, margin: float
    ) -> "Study":
        """Recognise the design, and refuse strata or a horizon that the sample does not support."""
        design = _design(sample, strata, margin)
        if isinstance(design, DiscreteDesign) and design.survivors_only:
            sample = sample.for_survivors()
        require_clusters(sample)
        design.require_score(score)
        score = score.map_rows(sample.per_row)
        design = design.under(score.strata_model)
        cells = design.modelled(score)
        require_outcome(sample, cells, partial(design.strata_outside, model=score.strata_model))
        design = design.with_features(_features(sample, cells, times))
        return cls(sample, design, score, cells)

    def plan(self, learners: dict[str, GivenLearner], config: PSProcessorConfig, seed: int | None) -> Plan:
        """Decide what is learned and by which learner, given the user's learners by role."""
        plan = self.design.plan(self.sample, self.cells, learners, config, seed)
        require_width(self.sample, plan)
        return plan

    def sample_for(self, plan: Plan) -> tuple[Sample, list[Note]]:
        """Return the sample as the features and the plan's learners need it, and any notes on that."""
        sample = self.sample
        notes: list[Note] = []
        for feature in self.design.features:
            sample, of_feature = feature.prepared(Fit(sample, self.design, plan, {}, self.score, False))
            notes += of_feature
        require_calibration_applies(sample, plan)
        learners = [learner for learner in plan.estimators.values() if learner is not None]
        if all(map(is_auto, learners)):
            sample = replace(sample, adjusts_small_sites=True)
        if not all(isinstance(learner, BuiltInLearner) for learner in learners):
            # Other learners may refuse missing covariates, even in rows of weight zero.
            sample = sample.with_stand_ins()
        return sample, notes


def _design(sample: Sample, strata: str | Sequence[str] | None, margin: float) -> Design:
    if sample.names.s_continuous:
        return ContinuousDesign.within(margin, sample, strata)
    if np.any(margin != 0):
        raise RefusalError(
            "margin is for an S that is any number. Pass s_continuous=True to DoubleMLPCEData.", "ignored_setting"
        )
    return DiscreteDesign.of(sample, strata)


def _features(sample: Sample, cells: list[Cell], times: TimeSettings) -> list[Feature]:
    """Return the features that the study has beside its kind of S."""
    censoring = censoring_of(sample, cells, *times)
    attrition = [Attrition(covers_outcome=not censoring)] if sample.attrition else []
    landmark = [] if sample.names.landmark is None else [Landmark(sample.names.landmark)]
    return [*attrition, *censoring, *landmark]


def setup_warnings(unfitted: Fit) -> list[Note]:
    """Return the warnings that can be given before anything is fitted."""
    notes = mismatch_notes(unfitted)
    for feature in unfitted.design.features:
        notes += feature.setup_notes(unfitted)
    return notes + check_table(unfitted.sample, unfitted.plan)
