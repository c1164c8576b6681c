"""The steps from a long table and the user's settings to one study a visit, and the model that shows one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar, NoReturn

from doubleml.utils import PSProcessor

from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import Acceptance
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.discrete.design import DiscreteDesign
from doubleml_pce.designs.visits import refusals
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.designs.visits.design import design_of, sample_at, strata_to_request
from doubleml_pce.designs.visits.feature import Visit
from doubleml_pce.model.pce import DoubleMLPCE
from doubleml_pce.model.study import Study
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData, PeopleAtVisit
from doubleml_pce.results.units.dominance import require_clusters
from doubleml_pce.scores.score import PCEScore


@dataclass(frozen=True)
class VisitAcceptance(Acceptance):
    """Its advice names the model for visits."""

    model: ClassVar[str] = "DoubleMLPCEVisits"

    def fitted(self, judgement: Symptom) -> str:
        return f"(pce := {super().fitted(judgement)}).at(pce.visits[-1])"


def studies_of(
    data: DoubleMLPCEVisitData, visits: list[int], strata: str | Sequence[str] | None, score: PCEScore
) -> list[Study]:
    """Return the study of each visit, and refuse those whose records do not support the effects."""
    people = data._people
    require_clusters(people)
    score = score.map_rows(people.per_row)
    model = score.strata_model
    attendances = [Attendance.of(data._panel, people, visit) for visit in visits]
    samples = [sample_at(people, attendance) for attendance in attendances]
    for attendance, sample in zip(attendances, samples, strict=True):
        with refusals.refusing_at(attendance):
            refusals.refuse_gaps(sample, [(z, 1) for z in range(people.names.n_arms) if strata is None])
    if people.attrition:
        refusals.refuse_misread_s(data._panel, people)

    designs = list(map(_design, attendances, samples, repeat(strata), repeat(score)))
    if strata is None:
        designs = list(map(_design, attendances, samples, strata_to_request(designs, model), repeat(score)))
    studies = []
    for attendance, sample, design in zip(attendances, samples, designs, strict=True):
        cells = design.modelled(score)
        with refusals.refusing_at(attendance):
            refusals.refuse_gaps(sample, cells)
            refusals.refuse_undefined_outcome(attendance, people)
            refusals.require_outcomes(attendance, sample, design, score)
        is_for_survivors = isinstance(design, DiscreteDesign) and design.survivors_only
        used = replace(sample, exists=sample.s > 0) if is_for_survivors else sample
        studies.append(Study(used, design.with_features([Visit(attendance=attendance)]), score, cells))
    return studies


def _design(attendance: Attendance, sample: Sample, strata: str | Sequence[str] | None, score: PCEScore) -> Design:
    with refusals.refusing_at(attendance):
        design = design_of(sample, strata, score.strata_model)
        design.require_score(score)
        design.needed(score.strata_model)
    return design


class DoubleMLPCEAtVisit(DoubleMLPCE):
    """One visit of a fitted ``DoubleMLPCEVisits``, with one row a person. It cannot be fitted by itself."""

    def __init__(self, data: DoubleMLPCEVisitData, unfitted: Fit, results: Results, notes: Sequence[Note]) -> None:
        plan = unfitted.plan
        self._design = unfitted.design
        self._plan = replace(plan, splits=[])
        self._sample = unfitted.sample
        self._ps_processor = PSProcessor.from_config(plan.config)
        self._normalize_ipw = unfitted.normalize_ipw
        self._balance_ipw = False
        self._draws = 1
        self._set_up_doubleml(PeopleAtVisit(data, unfitted.sample), len(plan.splits[0]), unfitted.n_rep, unfitted.score)
        self._adopt_splits(plan.splits)
        self._design_messages = tuple(notes)
        self._results = results

    def _refuse(self, method: str) -> NoReturn:
        raise RefusalError(
            f"{method}() is not available at one of several visits, since its models are fitted with those of the "
            "other visits. Set up DoubleMLPCEVisits as you want it, and fit that.",
            "not_with_visits",
        )

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; fit the model of all visits."""
        self._refuse("fit")

    def draw_sample_splitting(self) -> NoReturn:
        """Not available; the visits share their folds."""
        self._refuse("draw_sample_splitting")

    def set_sample_splitting(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; the visits share their folds."""
        self._refuse("set_sample_splitting")

    def tune_ml_models(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; pass learners that tune themselves."""
        self._refuse("tune_ml_models")

    def set_ml_nuisance_params(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; pass learners that have those parameters."""
        self._refuse("set_ml_nuisance_params")
