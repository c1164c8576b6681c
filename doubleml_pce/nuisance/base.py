"""The entries of a table of nuisances. Each says its rows, target, features and learner, and what it builds on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol
from zlib import crc32

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.keys import TREATMENT, key_of

#: Changing these changes users' seeded results. Any other key is hashed.
_SEED_KEYS = {"ml_g00": 0, "ml_g01": 1, "ml_g10": 2, "ml_g11": 3, "ml_m": 4, "ml_r0": 5, "ml_r1": 6}


class Earlier(Protocol):
    """What the earlier stages have fitted on one fold."""

    #: The fitted learners by key; None where a constant is predicted.
    models: dict[str, Any]
    #: The fold's position in its repetition.
    fold: int

    def predict(self, key: str, rows: Array) -> Array:
        """Return what a nuisance's model of this fold predicts for any rows."""


@dataclass(frozen=True, eq=False)
class Nuisance(Stored):
    """A conditional mean, learned for the argument ``role`` on the rows with the given Z and S.

    For ``ml_m`` a ``z`` is the arm that is told from the control. For ``ml_r`` an ``s`` is the level that is reached by
    those at the one below or higher. Either is left out where it can only be 1.

    Other kinds override what differs. One that lists ``needs`` is of a later stage, and is handed their fold models.
    """

    role: str
    z: int | None = None
    s: int | None = None
    #: An estimator, or None for the training rows' mean.
    learner: Any = None
    #: What the design gives in place of a fit: a number, one value a row, or ``RANDOMIZED``.
    known: Any = None
    #: Whether its own predictions are wanted, or only its models, by a later stage.
    reported: ClassVar[bool] = True
    #: Whether a target that has one value only is nothing to warn of.
    may_be_constant: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its prediction for one row."""
        return ()

    @property
    def closed_form(self) -> bool:
        """Whether it is worked out where it is used, and needs no job."""
        return False

    @property
    def levels(self) -> tuple[int, ...]:
        """Its cell, its arm alone, or nothing."""
        return tuple(level for level in (self.z, self.s) if level is not None)

    @property
    def key(self) -> str:
        """Its name in ``predictions``."""
        return key_of(self.role, *self.levels)

    @property
    def seed_key(self) -> int:
        """What sets its random numbers apart, whatever else is in the table."""
        return _SEED_KEYS.get(self.key, len(_SEED_KEYS) + crc32(self.key.encode()))

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the nuisances that must be fitted before it."""
        return ()

    def rows(self, sample: Sample) -> Array:
        """Mark the rows that it is trained and judged on."""
        if self.role == TREATMENT:
            return sample.rows(0) | sample.rows(self.z or 1)
        if self.role == "ml_r":
            return sample.rows(self.z) & (sample.s >= (self.s or 1) - 1)
        return sample.rows(self.z, self.s) & sample.seen

    def target(self, sample: Sample) -> Array:
        """Return the variable that it predicts."""
        if self.role == TREATMENT:
            return sample.z == (self.z or 1)
        return sample.s >= (self.s or 1) if self.role == "ml_r" else sample.y

    def lines(self, sample: Sample, rows: Array, earlier: Earlier | None, seed: int) -> Lines:
        """Return what its learner gets of some training rows. In tuning there is nothing ``earlier``."""
        return Lines(rows, self.target(sample)[rows])

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        """Return the row behind each line that it is judged on, the target, and the predictions by repetition."""
        rows = np.flatnonzero(self.rows(sample))
        return rows, self.target(sample)[rows], predictions[rows]

    def fallback(self, sample: Sample, training: Array) -> float:
        """Return what to predict without training rows: the mean over both arms, or else over its own rows."""
        similar = training[(self if self.role == TREATMENT else replace(self, z=None)).rows(sample)[training]]
        return sample.mean(self.target(sample), similar if len(similar) else self.rows(sample))

    def features(self, sample: Sample) -> dict[Any, Any]:
        """Return the columns that its learner gets after the covariates."""
        return {}

    def fitted(self, train: Callable[..., Any], sample: Sample, rows: Array, earlier: Earlier) -> Any:
        """Return its model on a fold. ``train`` fits its learner, and passes on any keywords."""
        return train()

    def predicted(self, predict: Callable[[Any, Any], Array], model: Any, x: Any) -> Array:
        """Return its model's predictions for some features."""
        return predict(model, x)

    def known_value(self, sample: Sample) -> Any:
        """Return what the design gives, as a number or one value a row."""
        return sample.mean(self.target(sample), self.rows(sample)) if isinstance(self.known, str) else self.known

    def subject(self, sample: Sample) -> str:
        """Say what it predicts, in the user's terms."""
        names = sample.names
        if self.role == TREATMENT:
            return names.cell(self.z) if self.z else str(names.z)
        return (names.at_least(self.s) if self.s else str(names.s)) if self.role == "ml_r" else str(names.y)

    def where(self, sample: Sample) -> str:
        """Say on which rows, as a phrase to follow its subject."""
        names = sample.names
        if self.z is None or self.role == TREATMENT:
            return f" against {names.cell(0)}" * bool(self.z)
        if self.role == "ml_r":
            return f" where {names.cell(self.z)}" + (f", {names.at_least(self.s - 1)}" if self.s and self.s > 1 else "")
        return f" where {names.cell(*self.levels)}"

    def describe(self, sample: Sample) -> str:
        """Name it in the user's terms."""
        return f"{self.key} ({self.subject(sample)}{self.where(sample)})"
