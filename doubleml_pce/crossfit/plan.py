"""The table of nuisances: which there are, and whether each is known, a plain frequency, or learned."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from doubleml.utils import PSProcessorConfig
from sklearn.base import BaseEstimator

from doubleml_pce._stored import Stored
from doubleml_pce.core.acceptance import Acceptance
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, GivenLearner, Learners, Splits
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.crossfit.nuisances.principal_score import PrincipalScore
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.crossfit.nuisances.shifts import Groundwork
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.boosters import cloneable
from doubleml_pce.learners.adapters.sklearn_api import members, resolve


@dataclass(frozen=True, eq=False)
class Plan(Stored):
    """All that it takes to fit the nuisances again."""

    #: The nuisances by key, in the order of all results.
    table: dict[str, Nuisance]
    #: ``ml_g``, ``ml_r`` and ``ml_c`` as the user gave them, from which the analyses' nuisances get their learners.
    cell_learners: dict[str, GivenLearner]
    config: PSProcessorConfig
    seed: int | None
    splits: Splits = field(default_factory=list)
    #: Hyperparameters by nuisance, repetition and fold.
    params: dict[str, list[Any]] = field(default_factory=dict)
    #: The user's own predictions, one column a repetition.
    external: dict[str, Array] = field(default_factory=dict)
    #: What the undersmoothing of the fit found, once there is a fit and if it was undersmoothed.
    groundwork: Groundwork | None = None
    #: Whether the threshold of ``config`` is the floor of every probability, or only the highest that a floor can be.
    has_fixed_threshold: bool = False
    #: The refusals that the user has overruled.
    acceptance: Acceptance = field(default_factory=Acceptance)

    @classmethod
    def of(cls, nuisances: list[Nuisance], learners: Learners, config: PSProcessorConfig, seed: int | None) -> "Plan":
        """Return the plan for some nuisances, which keeps copies of the user's learners for later analyses."""
        cell_learners = {role: _as_given(learners[role]) for role in ("ml_g", "ml_r", "ml_c")}
        return cls({nuisance.key: nuisance for nuisance in nuisances}, cell_learners, config, seed)

    @property
    def estimators(self) -> dict[str, Any]:
        """The learner of each nuisance that the design does not give; None stands for the training rows' mean."""
        return {key: nuisance.learner for key, nuisance in self.table.items() if nuisance.known is None}

    @property
    def known(self) -> dict[str, Any]:
        """The nuisances that the design gives."""
        return {key: nuisance.known for key, nuisance in self.table.items() if nuisance.known is not None}

    @property
    def roles(self) -> list[str]:
        """The learner arguments that have a nuisance here, in the order of the model's signature."""
        used = {nuisance.role for nuisance in self.table.values()}
        return [role for role in ("ml_g", "ml_m", "ml_r", "ml_c") if role in used]

    @property
    def assignment(self) -> list[Propensity]:
        """The probability of each treatment."""
        return [nuisance for nuisance in self.table.values() if isinstance(nuisance, Propensity)]

    @property
    def principal_scores(self) -> list[PrincipalScore]:
        """The models of the intermediate variable."""
        return [nuisance for nuisance in self.table.values() if isinstance(nuisance, PrincipalScore)]

    @property
    def response_models(self) -> list[Nuisance]:
        """The models of who is seen, or is followed to the horizon."""
        return [nuisance for nuisance in self.table.values() if nuisance.is_response]

    def is_learned(self, key: str) -> bool:
        """Say whether a learner is trained for a nuisance: it is not known, a plain mean or predicted externally."""
        nuisance = self.table[key]
        return nuisance.known is None and nuisance.learner is not None and key not in self.external

    def all_learners(self) -> list[BaseEstimator]:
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

    def given(self, predictions: dict[str, Array]) -> "Plan":
        """Return the plan in which each nuisance that follows others has its target made of their predictions."""
        later = [nuisance for nuisance in self.table.values() if nuisance.follows]
        ready = {
            nuisance.key: nuisance.given(predictions) for nuisance in later if set(nuisance.follows) <= set(predictions)
        }
        return replace(self, table=self.table | ready) if ready else self

    def in_repetition(self, rep: int) -> "Plan":
        """Return the plan for one of its repetitions."""
        return replace(
            self,
            table={key: nuisance.in_repetition(rep) for key, nuisance in self.table.items()},
            splits=[self.splits[rep]],
            params={key: [by_repetition[rep]] for key, by_repetition in self.params.items()},
            external={key: values[:, [rep]] for key, values in self.external.items()},
        )

    def on_rows(self, rows: Array) -> "Plan":
        """Return the plan for some rows, which may repeat. Every copy of a row stays in that row's fold."""

        def positions_of(chosen: Array) -> Array:
            return np.flatnonzero(np.isin(rows, chosen, kind="table"))

        splits = [[(positions_of(training), positions_of(test)) for training, test in folds] for folds in self.splits]
        return replace(
            self,
            table={key: nuisance.on_rows(rows) for key, nuisance in self.table.items()},
            splits=splits,
            external={key: values[rows] for key, values in self.external.items()},
            groundwork=None if self.groundwork is None else self.groundwork.take(rows),
        )

    def regressor(self, sample: Sample) -> Any:
        """Return ``ml_g`` for a target that is not binary, or None if there are no covariates."""
        self.require_covariates(sample)
        if not sample.x.shape[1]:
            return None
        return resolve(self.cell_learners["ml_g"], "ml_g", binary=False)

    def require_covariates(self, sample: Sample) -> None:
        """Refuse to fit further models if the covariates stayed with whoever made the external predictions."""
        if self.external and not sample.x.shape[1]:
            raise RefusalError(
                "This analysis fits outcome models, but the data have 0 covariates beside the external predictions. "
                "Name them in x_cols, or fit a new model with external predictions for the transformed outcome.",
                "no_covariates",
            )


def _as_given(given: GivenLearner) -> GivenLearner:
    """Copy the user's estimators. Names stay names, since another outcome may need a regressor for a classifier."""
    if isinstance(given, list | tuple):
        return [_as_given(member) for member in given]
    if isinstance(given, str):
        return given
    return cloneable(given)
