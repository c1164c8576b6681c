"""Set up and fit the model for repeated visits."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from doubleml.utils import PSProcessorConfig

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.audit.overall import Audit
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import require_suitable_outcome
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, warn
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import GivenLearner, Splits, StratumLabel
from doubleml_pce.crossfit.folds import draw_folds
from doubleml_pce.crossfit.plan_checks import plan_warnings
from doubleml_pce.designs.visits import refusals
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.designs.visits.audit import VisitAuditor, audit_visits
from doubleml_pce.designs.visits.course import notes_over_visits
from doubleml_pce.designs.visits.design import sample_at
from doubleml_pce.designs.visits.fitting import fit_visits
from doubleml_pce.designs.visits.refitting import attendance_of
from doubleml_pce.designs.visits.screening import screen
from doubleml_pce.model.arguments import (
    as_code,
    checked_config,
    checked_seed,
    plain_int,
    require,
    require_flags,
    require_one_propensity,
    sets_threshold,
)
from doubleml_pce.model.study import setup_warnings
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData
from doubleml_pce.model.visit_results import VisitResults
from doubleml_pce.model.visit_study import DoubleMLPCEAtVisit, VisitAcceptance, studies_of
from doubleml_pce.scores.score import PCEScore


class DoubleMLPCEVisits(Stored, VisitResults):
    """Principal causal effects at each of several visits, where leaving may depend on how people were doing.

    Dropout is made up for by weights and by regressions that go back over the visits. Principal ignorability is still
    assumed given the baseline covariates alone.

    Parameters
    ----------
    obj_dml_data : DoubleMLPCEVisitData
        The long table.
    ml_g, ml_m, ml_r : estimator or {"auto", "glm", "gam", "boosting"}, or a list of them
        The learners for the outcome, the treatment and S, as in :class:`DoubleMLPCE`. After the baseline, ``ml_g`` and
        ``ml_r`` get the earlier visits' values after the covariates.
    ml_c : classifier, name or list
        The learner for the chance of staying.
    visits : list, optional
        The visits to report. By default, all at which anyone has an outcome. The work grows with the square of their
        number, so naming only the last saves most of it.
    n_folds, n_rep : int
        The number of folds, which split the people, and how often the splitting is repeated.
    score : PCEScore
        The assumptions; by default monotonicity and principal ignorability.
    strata : list of str, optional
        By default, the strata that all reported visits identify.
    normalize_ipw, ps_processor_config, random_state, accept : optional
        As in :class:`DoubleMLPCE`.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCEVisits
    >>> from doubleml_pce.datasets import make_pce_visits
    >>> data = make_pce_visits(random_state=0)
    >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", n_folds=1).fit()
    >>> pce.summary.index.get_level_values("visit").tolist()
    [4, 8, 12, 24]
    """

    def __init__(
        self,
        obj_dml_data: DoubleMLPCEVisitData,
        ml_g: GivenLearner = "auto",
        ml_m: Any = "auto",
        ml_r: GivenLearner = "auto",
        *,
        ml_c: GivenLearner = "auto",
        visits: Sequence[Hashable] | None = None,
        n_folds: int = 5,
        n_rep: int = 1,
        score: PCEScore = PCEScore(),  # noqa: B008 (it is immutable)
        strata: str | Sequence[str] | None = None,
        normalize_ipw: bool = False,
        ps_processor_config: PSProcessorConfig | None = None,
        random_state: int | None = None,
        accept: str | Sequence[str] | None = None,
    ) -> None:
        acceptance = VisitAcceptance.of(accept, as_code(DoubleMLPCEVisits.__init__, dict(locals())))
        data = obj_dml_data
        require(isinstance(data, DoubleMLPCEVisitData), "obj_dml_data", "a DoubleMLPCEVisitData", type(data))
        require(isinstance(score, PCEScore), "score", "a PCEScore, such as PCEScore(DefierRatio(0.1))", score)
        require_flags(normalize_ipw=normalize_ipw)
        config = checked_config(ps_processor_config)
        seed = checked_seed(random_state)
        if data._propensity is not None:
            require_one_propensity(ml_m, data._propensity_col)
            ml_m = data._propensity
        learners = {"ml_g": ml_g, "ml_m": ml_m, "ml_r": ml_r, "ml_c": ml_c}
        schedule = data._panel.schedule
        numbers = data._panel.outcome_visits if visits is None else schedule.numbers(visits, "visits")

        self._data = data
        self._models = None
        self._unfitted: dict[Hashable, Fit] = {}
        self._setup_notes: dict[Hashable, list[Note]] = {}
        splits: Splits = []
        for number, study in zip(numbers, studies_of(data, numbers, strata, score), strict=True):
            plan = study.plan(learners, config, seed)
            plan = replace(plan, has_fixed_threshold=sets_threshold(ps_processor_config), acceptance=acceptance)
            sample, _ = study.sample_for(plan)
            splits = splits or _splits(data, sample.adjusts_small_sites, n_folds, n_rep, seed)
            fit = Fit(sample, study.design, replace(plan, splits=splits), {}, study.score, normalize_ipw)
            with refusals.refusing_at(attendance_of(fit)):
                require_suitable_outcome(fit)
                refusals.require_training_people(fit)
                refusals.require_weighted_learners(fit)
            self._unfitted[schedule.label(number)] = fit
            self._setup_notes[schedule.label(number)] = setup_warnings(fit)
        self._design_messages = warn(notes_over_visits(self._setup_notes))
        self._fit_messages: tuple[Note, ...] = ()

    @property
    def visits(self) -> list[Hashable]:
        """The visits that are reported."""
        return list(self._unfitted)

    @property
    def strata(self) -> list[StratumLabel]:
        """The strata whose effects are estimated; with arms, (comparison, stratum)."""
        return labelled_strata(self._unfitted[self.visits[-1]])

    def fit(self, n_jobs_cv: int | None = None, *, audit: bool = True) -> "DoubleMLPCEVisits":
        """Cross-fit the models of all visits, and estimate the effects. If it fails, earlier results stay.

        Parameters
        ----------
        n_jobs_cv : int, optional
            The number of processes. Each works on one visit and repetition at a time.
        audit : bool
            Whether the learners are checked, as in :meth:`DoubleMLPCE.fit`. If they fail at any visit, all visits get
            the results of their stacks with ``"auto"``.

        Returns
        -------
        DoubleMLPCEVisits
            The model itself.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(random_state=0)
        >>> DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4], n_folds=1).fit().coef.shape
        (1,)
        """
        require_flags(audit=audit)
        unfitted = list(self._unfitted.values())
        of_all = [*screen(unfitted), *plan_warnings(unfitted[0].sample, unfitted[0].plan)]
        own = fit_visits(unfitted, n_jobs_cv, "Cross-fitting")
        audits = audit_visits(own) if audit else list(map(Audit, own))
        models = {}
        by_visit = {}
        for (visit, fit), attempt, found in zip(self._unfitted.items(), own, audits, strict=True):
            with refusals.refusing_at(attendance_of(fit)):
                results = Results(attempt, store_predictions=True, audited=audit, found=found)
            if results.auditor is not None:
                results.auditor = VisitAuditor(results.fit, found.rival)
            by_visit[visit] = results.messages
            results.messages = [*of_all, *results.messages]
            models[visit] = DoubleMLPCEAtVisit(self._data, fit, results, self._setup_notes[visit])
        self._fit_messages = warn([*of_all, *notes_over_visits(by_visit)])
        self._keep(models)
        return self


def _splits(
    data: DoubleMLPCEVisitData, adjusts_small_sites: bool, n_folds: int, n_rep: int, seed: int | None
) -> Splits:
    """Draw folds that are stratified by what the first visit shows, and so do not depend on the visits reported."""
    for name, number in {"n_folds": n_folds, "n_rep": n_rep}.items():
        require(type(plain_int(number)) is int, name, "an integer", number)
        if number < 1:
            raise RefusalError(f"{name} must be at least 1, but is {number}.", "bad_argument")
    people = replace(data._people, adjusts_small_sites=adjusts_small_sites)
    first = sample_at(people, Attendance.of(data._panel, people, 1))
    rng = generator(seed, Stream.SPLITS, 0)
    return [draw_folds(first, int(n_folds), rng) for _ in range(n_rep)]
