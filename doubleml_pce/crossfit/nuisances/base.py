"""What all kinds of nuisance have in common."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeAlias
from zlib import crc32

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array, Features
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import classifies
from doubleml_pce.learners.adapters.training_set import TrainingSet

#: A function that returns a fitted model's predicted means for some features.
Predict: TypeAlias = Callable[[BaseEstimator, Features], Array]


class FittedFold(Protocol):
    """The models that have been fitted on one fold so far."""

    #: The fitted learners by key; None where a constant is predicted.
    models: dict[str, BaseEstimator]
    #: The fold's position in its repetition.
    fold: int

    def predict(self, key: str, rows: Array) -> Array:
        """Return what a nuisance's model of this fold predicts for any rows."""


@dataclass(frozen=True, eq=False)
class Nuisance(Stored):
    """A conditional mean that is learned, or known, in the arm ``z`` or in the cell ``(z, s)``.

    Each kind is a subclass. It sets ``role``, defines ``rows``, ``target`` and ``subject``, and overrides whatever else
    differs. A kind that lists ``needs`` is fitted after those nuisances, and is handed their models of the same fold.
    """

    z: int | None = None
    s: int | None = None
    #: An estimator, or None for the training rows' mean.
    learner: Any = None
    #: What the design gives in place of a fit: a number, one value a row, or ``RANDOMIZED``.
    known: Any = None

    #: Whether its predictions are wanted, or only its models, by a later nuisance.
    reported: ClassVar[bool] = True
    #: Whether other arms or cells have the same target and features, so that ``"auto"`` can fit one model to all.
    is_shared: ClassVar[bool] = False
    #: Whether its training records may have weights of their own.
    weighs_records: ClassVar[bool] = False
    #: Why the user cannot give its predictions, and what to do instead. It is empty if they can.
    why_not_external: ClassVar[str] = ""
    #: What a message advises if its event never, or hardly ever, occurs in a part of the sample.
    remedy_if_rare: ClassVar[str] = ""

    @property
    def role(self) -> str:
        """The argument of the model that gives its learner, such as ``"ml_g"``."""
        raise NotImplementedError

    @property
    def is_outcome(self) -> bool:
        """Whether it models the outcome."""
        return False

    @property
    def is_response(self) -> bool:
        """Whether it models who stays in the study: the probability of being seen, or the hazard of censoring."""
        return False

    @property
    def is_hazard(self) -> bool:
        """Whether it has a value for each bin of time."""
        return False

    @property
    def may_be_constant(self) -> bool:
        """Whether it is nothing to warn of if the target has only one value."""
        return False

    @property
    def shows_models(self) -> bool:
        """Whether users may get its stored models, which must then know the names of their columns."""
        return True

    @property
    def is_spread(self) -> bool:
        """Whether it is a spread, which must stay positive and so is not undersmoothed."""
        return False

    @property
    def levels(self) -> tuple[int, ...]:
        """Those of ``z`` and ``s`` that it has: its cell, its arm alone, or nothing."""
        return tuple(level for level in (self.z, self.s) if level is not None)

    @property
    def key(self) -> str:
        """Its name in ``predictions``."""
        return key_of(self.role, *self.levels)

    @property
    def seed_key(self) -> int:
        """The number that sets its random draws apart, whichever other nuisances are fitted with it."""
        return crc32(self.key.encode())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its prediction for one row."""
        return ()

    @property
    def is_probability(self) -> bool:
        """Whether it is judged by log loss, rather than by squared error."""
        return True

    @property
    def closed_form(self) -> bool:
        """Whether it is worked out where it is used, and needs no cross-fitting job."""
        return False

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the nuisances that must be fitted before it."""
        return ()

    @property
    def follows(self) -> tuple[str, ...]:
        """The keys of the nuisances whose held-out predictions its target is made of. It is fitted in a later pass."""
        return ()

    def given(self, predictions: dict[str, Array]) -> "Nuisance":
        """Return the nuisance whose target is made of these predictions, which have one column a repetition."""
        return self

    def in_repetition(self, rep: int) -> "Nuisance":
        """Return the nuisance with the target of one repetition."""
        return self

    def on_rows(self, rows: Array) -> "Nuisance":
        """Return the nuisance for some rows of the sample, if it holds any values by row."""
        return replace(self, known=np.asarray(self.known)[rows]) if np.ndim(self.known) > 0 else self

    def shown(self, sample: Sample, predictions: Array) -> Array:
        """Return what users see of a fit's predictions: one value for each row and repetition."""
        return predictions

    @property
    def subsample(self) -> tuple[int, ...]:
        """The arm or the cell that its rows come from."""
        return self.levels

    def rows(self, sample: Sample) -> Array:
        """Mark the rows that it is trained and judged on."""
        raise NotImplementedError

    def target(self, sample: Sample) -> Array:
        """Return the variable that it predicts, for all rows."""
        raise NotImplementedError

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        """Return the columns that its learner gets after the covariates."""
        return {}

    def training_set(self, sample: Sample, rows: Array, fitted_fold: FittedFold | None, seed: int) -> TrainingSet:
        """Return what its learner gets of some training rows. In tuning there is no fitted fold."""
        return TrainingSet(rows, self.target(sample)[rows])

    def classes_for_splitting(self, sample: Sample) -> Array:
        """Return one value a row, by which a splitter may stratify the folds of tuning."""
        return self.target(sample)

    def can_learn_from(self, sample: Sample, rows: Array) -> bool:
        """Say whether the target varies in these rows, and suits the learner."""
        target = self.target(sample)[rows].astype(float)
        if classifies(self.learner) and not ((target == 0) | (target == 1)).all():
            return False
        return bool(len(target) and np.ptp(target) > 0)

    def fitted(
        self, train: Callable[..., BaseEstimator], sample: Sample, rows: Array, fitted_fold: FittedFold
    ) -> BaseEstimator:
        """Return its model on a fold. ``train`` fits its learner, and passes on any keywords."""
        return train()

    def predicted(self, predict: Predict, model: BaseEstimator, x: Features) -> Array:
        """Return its model's predictions for some features."""
        return predict(model, x)

    def for_prediction(self) -> "Nuisance":
        """Return a stand-in with the same ``predicted`` and ``shape``, which is cheap to send to another machine."""
        return Nuisance()

    def fallback(self, sample: Sample, training: Array) -> float:
        """Return what to predict in a fold without training rows: the mean over all arms, or else over its own rows."""
        in_any_arm = replace(self, z=None).rows(sample)
        return self._training_mean(sample, training[in_any_arm[training]])

    def _training_mean(self, sample: Sample, training: Array) -> float:
        return sample.mean(self.target(sample), training if len(training) else self.rows(sample))

    def without_model(self, sample: Sample, training: Array) -> Array | None:
        """Return what a fold without a model predicts for everyone, if that is more than one number."""
        return None

    def known_value(self, sample: Sample) -> Any:
        """Return what the design gives, as a number or one value a row."""
        return self.known

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        """Return the row behind each record that it is judged on, the target, and the predictions by repetition."""
        rows = np.flatnonzero(self.rows(sample))
        return rows, self.target(sample)[rows], predictions[rows]

    def subject(self, sample: Sample) -> str:
        """Say what its learner predicts, in the user's terms."""
        raise NotImplementedError

    def chance_of(self, sample: Sample) -> str:
        """Say what a fit's stored predictions are the probability of."""
        return self.subject(sample)

    def where(self, sample: Sample) -> str:
        """Say on which rows it is learned, as a phrase to follow its subject."""
        if self.z is None:
            return ""
        return f" where {sample.names.cell(*self.levels)}"

    def describe(self, sample: Sample) -> str:
        """Name it in the user's terms."""
        return f"{self.key} ({self.subject(sample)}{self.where(sample)})"
