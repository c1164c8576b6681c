"""Draw up the table of nuisances: which there are, and whether each is known, a plain frequency, or learned."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from doubleml.utils import PSProcessorConfig

from doubleml_pce._errors import RefusalError
from doubleml_pce._limits import Limit
from doubleml_pce._stored import Stored
from doubleml_pce._text import count
from doubleml_pce._types import Array, Cell, Splits
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.adapters.boosters import cloneable
from doubleml_pce.adapters.estimator_kinds import final_estimators
from doubleml_pce.adapters.routing import weight_argument
from doubleml_pce.adapters.sklearn_api import is_parametric, members, resolve
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import LEAST_ROWS, TOLERATED, factors
from doubleml_pce.design.design import Design
from doubleml_pce.design.folds import unseen_level_warnings
from doubleml_pce.design.keys import TREATMENT
from doubleml_pce.design.outcome import CensoredTime
from doubleml_pce.learners._base import BuiltInLearner
from doubleml_pce.learners._encoding import categorical_positions
from doubleml_pce.learners._estimators import BUILT_IN
from doubleml_pce.nuisance.attrition import ResponseProbability, response_probability
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.hazards import CensoringHazard, hazards
from doubleml_pce.nuisance.outcome_mean import OutcomeMean
from doubleml_pce.nuisance.principal_score import PrincipalScore, principal_scores
from doubleml_pce.nuisance.propensity import Propensity, propensities


@dataclass(frozen=True, eq=False)
class Plan(Stored):
    """All that it takes to fit the nuisances again."""

    #: The nuisances by key, in the order of all results.
    table: dict[str, Nuisance]
    #: ``ml_g``, ``ml_r`` and ``ml_c`` as the user gave them, from which the analyses' nuisances get their learners.
    cell_learners: dict[str, Any]
    config: PSProcessorConfig
    seed: int | None
    splits: Splits = field(default_factory=list)
    #: Hyperparameters by nuisance, repetition and fold.
    params: dict[str, list[Any]] = field(default_factory=dict)
    #: The user's own predictions, one column a repetition.
    external: dict[str, Array] = field(default_factory=dict)

    @property
    def estimators(self) -> dict[str, Any]:
        """The learner of each nuisance that the design does not give; None stands for the training rows' mean."""
        return {key: nuisance.learner for key, nuisance in self.table.items() if nuisance.known is None}

    @property
    def known(self) -> dict[str, Any]:
        """The nuisances that the design gives."""
        return {key: nuisance.known for key, nuisance in self.table.items() if nuisance.known is not None}

    @property
    def assignment(self) -> list[Propensity]:
        """The probability of each treatment."""
        return [nuisance for nuisance in self.table.values() if isinstance(nuisance, Propensity)]

    @property
    def principal_scores(self) -> list[PrincipalScore]:
        """The models of the intermediate variable."""
        return [nuisance for nuisance in self.table.values() if isinstance(nuisance, PrincipalScore)]

    @property
    def response_models(self) -> list[ResponseProbability | CensoringHazard]:
        """The models of who is seen, or is followed to the horizon."""
        kinds = (ResponseProbability, CensoringHazard)
        return [nuisance for nuisance in self.table.values() if isinstance(nuisance, kinds)]

    def all_learners(self) -> list[Any]:
        """Return the estimator of every learned nuisance, with lists of learners taken apart."""
        learners = []
        for learner in self.estimators.values():
            if learner is not None:
                learners.extend(members(learner))
        return learners

    def learner(self, role: str) -> Any:
        """Return a role's estimator, a known propensity, or None if the role needs no learner."""
        for nuisance in self.table.values():
            if nuisance.role == role and nuisance.learner is not None:
                return nuisance.learner
        if role != TREATMENT:
            return None
        known = self.assignment[0].known
        if len(self.assignment) > 1 and isinstance(known, float):
            return "known, by arm"
        return known

    def with_entries(self, entries: Iterable[Nuisance]) -> "Plan":
        """Return the plan for another table, on the same folds."""
        table = {nuisance.key: nuisance for nuisance in entries}
        external = {key: self.external[key] for key in table if key in self.external}
        return replace(self, table=table, external=external)

    def for_outcomes(self, sample: Sample, design: Design, cells: list[Cell]) -> "Plan":
        """Return the plan that learns only the sample's outcome in the given cells, on the same folds."""
        self._require_covariates(sample)
        outcomes, responses = _cell_nuisances(sample, design, cells, self.cell_learners)
        return replace(self, external={}).with_entries(outcomes + responses)

    def regressor(self, sample: Sample) -> Any:
        """Return ``ml_g`` for a target that is not binary, or None if there are no covariates."""
        self._require_covariates(sample)
        if not sample.x.shape[1]:
            return None
        return resolve(self.cell_learners["ml_g"], "ml_g", binary=False)

    def _require_covariates(self, sample: Sample) -> None:
        if self.external and not sample.x.shape[1]:
            raise RefusalError(
                "This analysis fits outcome models, but the data have 0 covariates beside the external predictions. "
                "Name them in x_cols, or fit a new model with external predictions for the transformed outcome."
            )


def make_plan(
    sample: Sample,
    design: Design,
    cells: list[Cell],
    learners: dict[str, Any],
    config: PSProcessorConfig,
    seed: int | None,
) -> Plan:
    """Plan the models of Z and S, those of the outcome in the given cells, and those of what is missing."""
    outcomes, outcome_responses = _cell_nuisances(sample, design, cells, learners)
    nuisances = list(outcomes)
    nuisances += propensities(sample, learners["ml_m"], calibrated=bool(config.calibration_method))
    nuisances += principal_scores(design, resolve(learners["ml_r"], "ml_r", binary=True))
    if sample.has_gaps:
        response_learner = resolve(learners["ml_c"], "ml_c", binary=True)
        nuisances += [response_probability(sample, response_learner, z) for z in design.arms]
    nuisances += outcome_responses
    if not sample.x.shape[1]:
        nuisances = [replace(nuisance, learner=None) for nuisance in nuisances]

    table = {nuisance.key: nuisance for nuisance in nuisances}
    cell_learners = {role: _as_given(learners[role]) for role in ("ml_g", "ml_r", "ml_c")}
    return Plan(table, cell_learners, config, seed)


def _cell_nuisances(
    sample: Sample, design: Design, cells: list[Cell], learners: dict[str, Any]
) -> tuple[list[Nuisance], list[Nuisance]]:
    """Return the cells' models of the outcome, and their models of whether it is seen."""
    kind = design.outcome
    binary = kind.takes_classifier(sample, cells)
    ml_g = resolve(learners["ml_g"], "ml_g", binary, hazard=kind.is_censored)
    ml_c = resolve(learners["ml_c"], "ml_c", binary=True)
    outcomes: list[Nuisance] = []
    responses: list[Nuisance] = []
    for cell in cells:
        z, s = cell
        is_learned = sample.x.shape[1] > 0 and cell not in design.thin
        outcome_learner = ml_g if is_learned else None
        response_learner = ml_c if is_learned else None
        if isinstance(kind, CensoredTime):
            event, censoring = hazards(cell, kind.grid, outcome_learner, response_learner)
            outcomes.append(event)
            responses.append(censoring)
        else:
            outcomes.append(OutcomeMean(z, s, outcome_learner))
            if sample.has_gaps:
                responses.append(response_probability(sample, response_learner, z, s))
    return outcomes, responses


def _as_given(given: Any) -> Any:
    """Copy the user's estimators. Names stay names, since another outcome may need a regressor for a classifier."""
    if isinstance(given, list | tuple):
        return [_as_given(member) for member in given]
    if isinstance(given, str):
        return given
    return cloneable(given)


def require_weight_support(sample: Sample, estimators: dict[str, Any]) -> None:
    """Refuse a learner that would have to ignore the sampling weights."""
    if sample.weights is None or np.ptp(sample.weights[sample.rows()]) == 0:
        return
    for key, estimator in ((key, each) for key, learner in estimators.items() for each in members(learner)):
        if estimator is not None and weight_argument(estimator) is None:
            raise TypeError(
                f"The data have sampling weights, but {_without_weights(estimator)}, the learner of {key}, takes no "
                "sample_weight. Use one that does, such as 'auto', or pass external predictions."
            )


def _without_weights(estimator: Any) -> str:
    """Name an estimator, or the step or candidate inside it that takes no weights."""
    name = type(estimator).__name__
    for final in final_estimators(estimator):
        if final is not estimator and weight_argument(final) is None:
            return f"{type(final).__name__} in {name}"
    return name


def require_width(sample: Sample, plan: Plan) -> None:
    """Refuse more columns than ``"glm"`` or ``"gam"`` can hold a square matrix of."""
    learners = {type(each): each for learner in plan.estimators.values() for each in members(learner)}
    linear = [each for each in learners.values() if isinstance(each, BUILT_IN["glm"] + BUILT_IN["gam"])]
    if not linear or sample.partitioned:
        return
    sizes = sorted(sample.x.iloc[:, j].nunique() for j in categorical_positions(sample.x))
    for learner in linear:
        absorbs = type(learner) in BUILT_IN["glm"]
        Limit.LEVELS.require(max(sizes, default=0) * absorbs, "The largest factor")
        dummies = sum(min(size, learner._most_levels or size) for size in sizes[: len(sizes) - absorbs])
        Limit.COLUMNS.require(sample.x.shape[1] - len(sizes) + dummies, "The table")


def _level_warnings(sample: Sample, estimators: list[Any]) -> list[Note]:
    """Warn of factors with more levels than a built-in learner gives coefficients to."""
    limited = [learner for learner in estimators if isinstance(learner, BuiltInLearner) and learner._most_levels]
    if not limited:
        return []
    most = min(learner._most_levels or 0 for learner in limited)
    codes = dict(factors(sample.x))
    if codes and all(isinstance(learner, BUILT_IN["auto"]) for learner in limited):
        # "auto" adjusts for every level of the largest factor.
        del codes[max(codes, key=lambda name: codes[name].max())]
    messages = []
    for name, levels in codes.items():
        sizes = np.sort(np.bincount(levels, sample.rows()))[::-1]
        # Levels of a few rows are mostly unseen in training, which has a warning of its own.
        beyond = int(sizes[most:][sizes[most:] >= LEAST_ROWS / 4].sum())
        if beyond > TOLERATED * sizes.sum():
            messages.append(
                Symptom.UNSEEN_LEVELS(
                    f"{name!r} has {np.count_nonzero(sizes):,} levels, and the learner adjusts for the {most} most "
                    f"common, which leaves out {count(beyond, 'row')}. Merge levels, or use 'glm'."
                )
            )
    return messages


def plan_warnings(sample: Sample, plan: Plan) -> list[Note]:
    """Warn of settings under which the intervals would not hold."""
    learned = [key for key, estimator in plan.estimators.items() if key not in plan.external and estimator is not None]
    messages = unseen_level_warnings(sample, plan.splits) if learned else []
    messages += _level_warnings(sample, [each for key in learned for each in members(plan.estimators[key])])
    flexible = [key for key in learned if not all(map(is_parametric, members(plan.estimators[key])))]
    if flexible and len(plan.splits[0]) == 1:
        messages.append(
            Symptom.NO_CROSS_FITTING(
                f"with one fold, {', '.join(flexible)} predict the rows that they were trained on, so the intervals "
                "may be too narrow. Use n_folds=5, or 'glm'."
            )
        )
    if plan.config.calibration_method and sample.weights is not None and TREATMENT in plan.estimators:
        messages.append(
            Symptom.IGNORED(
                "DoubleML's calibration of the propensity takes no sampling weights. If the weights depend on the "
                "treatment, leave calibration_method out."
            )
        )
    return messages
