"""Attrition, as a feature of a design."""

from dataclasses import dataclass

import numpy as np

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.gaps import counted_by_cell, once, response_notes, thin_response_warnings
from doubleml_pce.analyses.checks.voids import VoidFinder
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.attrition.nuisances import ResponseProbability, response_probability
from doubleml_pce.designs.attrition.report import NONRESPONSE
from doubleml_pce.designs.attrition.residuals import AttritionResiduals
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.feature import Feature
from doubleml_pce.learners.adapters.sklearn_api import resolve
from doubleml_pce.report.topics import Assumed, Topic
from doubleml_pce.report.words import Words
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore


@dataclass(frozen=True)
class Attrition(Feature):
    """S or the outcome may be missing at random. Those who are seen are weighted to stand for the others."""

    #: Whether it accounts for missing outcomes, and not only for a missing S. Censoring accounts for those of a time.
    covers_outcome: bool = True

    explains_missing = True

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("attrition", "with attrition", (fit.sample.names.y,))] if fit.sample.is_incomplete else []

    def nuisances(self, sample: Sample, design: Design, learners: Learners) -> list[Nuisance]:
        if not sample.is_incomplete:
            return []
        learner = resolve(learners["ml_c"], "ml_c", binary=True)
        return [response_probability(sample, learner, z) for z in design.arms]

    def cell_nuisances(self, sample: Sample, design: Design, cells: list[Cell], learners: Learners) -> list[Nuisance]:
        if not (self.covers_outcome and sample.is_incomplete):
            return []
        learner = resolve(learners["ml_c"], "ml_c", binary=True)
        return [response_probability(sample, design.learner_in(cell, sample, learner), *cell) for cell in cells]

    def nuisance_keys(self, design: Design) -> list[str]:
        return [key_of("ml_c", z) for z in design.arms] + [key_of("ml_c", *cell) for cell in design.counts]

    def adjusted(
        self, residuals: Residuals, sample: Sample, design: Design, predictions: dict[str, Array]
    ) -> Residuals:
        if key_of("ml_c", 0) not in predictions:
            return residuals

        def chance(*levels: int) -> Array:
            return predictions[key_of("ml_c", *levels)]

        v = tuple(chance(z) for z in design.arms)
        c = {cell: chance(*cell) if self.covers_outcome else np.ones(len(sample)) for cell in residuals.mu}
        complete = (residuals.layout, residuals.z, residuals.s, residuals.y, residuals.pi, residuals.p, residuals.mu)
        return AttritionResiduals(*complete, seen=sample.seen, v=v, c=c)

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        responses = [each for each in unfitted.plan.response_models if isinstance(each, ResponseProbability)]
        return thin_response_warnings(unfitted.sample, responses, "with an outcome")

    def fit_notes(self, fit: Fit) -> list[Note]:
        sample = fit.sample
        notes = []
        for response in fit.plan.response_models:
            if isinstance(response, ResponseProbability):
                finder = VoidFinder(sample, response.rows(sample), response.target(sample))
                column = sample.names.s if response.s is None else sample.names.y
                notes += response_notes(fit, response, finder, f"has a value of {column!r}")
        return once(notes)

    def incomplete_rows(self, sample: Sample, design: Design) -> dict[tuple[str, str], int]:
        names = sample.names
        counts = {}
        if sample.rows(s=-1).any():
            counts = {(f"missing {names.s}", names.cell(z)): int(sample.rows(z, -1).sum()) for z in design.arms}
        if self.covers_outcome:
            counts |= counted_by_cell(sample, design, f"missing {names.y}", ~sample.seen)
        return counts

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        return ["Attrition: data are missing at random, given the covariates and what came before"]

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        if not fit.sample.is_incomplete:
            return []
        sentence = "People with missing data are like the others, given the covariates and what came before"
        if shift := fit.score.response_model:
            return [Assumed(f"the model {shift!r} for missing data", f"{sentence}, but for {shift!r}.")]
        return [Assumed("that data are missing at random", f"{sentence}.")]

    def sensitivities(self, fit: Fit) -> list[Topic]:
        return [NONRESPONSE] if fit.sample.is_incomplete else []
