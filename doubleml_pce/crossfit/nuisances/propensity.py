"""The probability of each arm: known, or learned as one binary model for each treatment against the control."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal
from doubleml_pce.core.types import RANDOMIZED, Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sampling import read_propensity
from doubleml_pce.learners.adapters.sklearn_api import resolve

#: By how much each arm's given probability may be rounded. Thirds are often written with three digits.
_ROUNDING = 0.0005


@dataclass(frozen=True, eq=False)
class Propensity(Nuisance):
    """P(Z = z | Z is 0 or z, X). With two arms, ``z`` is left out, and this is P(Z = 1 | X)."""

    role = TREATMENT

    @property
    def _treatment(self) -> int:
        return self.z or 1

    def rows(self, sample: Sample) -> Array:
        return sample.rows(0) | sample.rows(self._treatment)

    def target(self, sample: Sample) -> Array:
        return sample.z == self._treatment

    def fallback(self, sample: Sample, training: Array) -> float:
        return self._training_mean(sample, training[self.rows(sample)[training]])

    def known_value(self, sample: Sample) -> Any:
        if isinstance(self.known, str):
            # In a randomized study the share of the treated estimates everyone's probability.
            return sample.mean(self.target(sample), self.rows(sample))
        return self.known

    def subject(self, sample: Sample) -> str:
        if self.z is None:
            return str(sample.names.z)
        return sample.names.cell(self.z)

    def where(self, sample: Sample) -> str:
        if self.z is None:
            return ""
        return f" against {sample.names.cell(0)}"


def propensities(sample: Sample, ml_m: Any, calibrated: bool) -> list[Propensity]:
    """Return one nuisance for each treatment."""
    names = sample.names
    treatments = [None] if names.n_arms == 2 else list(range(1, names.n_arms))
    known_values: Sequence[float | Array | str | None]
    if isinstance(ml_m, Mapping):
        known_values = _read_by_arm(ml_m, sample)
    else:
        known_values = [_read_known(ml_m, sample)] * len(treatments)
    is_known = known_values[0] is not None

    if names.n_arms > 2 and is_known and not isinstance(ml_m, Mapping | str):
        raise RefusalError(
            f"With {names.n_arms} arms, one probability of treatment, as ml_m or propensity_col, is not enough. Leave "
            "propensity_col out, and pass ml_m='randomized', or a dict with the probability of each of "
            f"{literal(list(names.arms or ()))}.",
            "probability_by_arm",
        )
    if names.n_arms > 2 and calibrated:
        raise RefusalError(
            f"DoubleML's calibration is for two arms, not {names.n_arms}. Leave calibration_method out.",
            "conflicting_settings",
        )

    learner = None if is_known else resolve(ml_m, TREATMENT, binary=True)
    return [Propensity(z, learner=learner, known=known) for z, known in zip(treatments, known_values, strict=True)]


def _read_known(ml_m: object, sample: Sample) -> float | Array | str | None:
    """Return a known probability as a number, one value a row or ``RANDOMIZED``, or None if ``ml_m`` is a learner."""
    if isinstance(ml_m, str):
        return RANDOMIZED if ml_m == RANDOMIZED else None
    if isinstance(ml_m, float | int | np.number):
        if not 0 < ml_m < 1:
            raise RefusalError(
                f"ml_m, as a known probability of treatment, must lie strictly between 0 and 1, but is {ml_m}.",
                "not_probability",
            )
        return float(ml_m)
    if _is_one_value_a_row(ml_m, sample):
        return read_propensity(pd.Series(sample.per_row(ml_m, "ml_m"), name="ml_m"))
    return None


def _is_one_value_a_row(ml_m: object, sample: Sample) -> bool:
    if isinstance(ml_m, list) and ml_m:
        # Any other list holds learners.
        return len(ml_m) == len(sample) or all(isinstance(value, Real) for value in ml_m)
    return isinstance(ml_m, np.ndarray | pd.Series)


def _read_by_arm(given: Mapping[Hashable, object], sample: Sample) -> list[float | Array]:
    """Turn each arm's known probability into that of each treatment among itself and the control."""
    labels = list(sample.names.arms or (0, 1))
    if set(given) != set(labels):
        raise RefusalError(
            f"As a dict, ml_m must have the keys {literal(labels)}, but has {literal(list(given))}.",
            "probability_by_arm",
        )
    values = [_read_known(given[label], sample) for label in labels]
    probabilities = [value for value in values if value is not None and not isinstance(value, str)]
    if len(probabilities) < len(labels):
        raise RefusalError(
            "As a dict, ml_m must hold each arm's probability: a number, or one value a row.", "probability_by_arm"
        )
    totals = np.broadcast_to(sum(probabilities), len(sample))
    wrong = np.abs(totals - 1) > _ROUNDING * len(labels)
    if wrong.any():
        raise RefusalError(
            f"The probabilities in ml_m must sum to 1, but sum to {totals[wrong][0]:.4g} in "
            f"{count(int(wrong.sum()), 'row')}. Correct them.",
            "not_probability",
        )
    control, *treatments = probabilities
    return [treatment / (treatment + control) for treatment in treatments]


def arm_probabilities(pairwise: list[Array], treated: int) -> tuple[Array, Array]:
    """Return the probabilities of the control and of one treatment, from each treatment's against the control."""
    if len(pairwise) == 1:
        return 1 - pairwise[0], pairwise[0]
    odds = [probability / (1 - probability) for probability in pairwise]
    total = sum(odds, np.ones(1))
    return 1 / total, odds[treated - 1] / total
