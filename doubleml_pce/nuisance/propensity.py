"""The probability of each arm: known, or learned as one binary model for each treatment against the control."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count, literal
from doubleml_pce._types import Array
from doubleml_pce.adapters.sklearn_api import resolve
from doubleml_pce.data.read.columns import read_propensity
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.keys import RANDOMIZED, TREATMENT
from doubleml_pce.nuisance.base import Nuisance


def assignment_entries(sample: Sample, ml_m: Any, calibrated: bool) -> list[Nuisance]:
    """Return one entry for each treatment."""
    names = sample.names
    treatments = [None] if names.n_arms == 2 else list(range(1, names.n_arms))
    known = _by_arm(ml_m, sample) if isinstance(ml_m, Mapping) else [_known(ml_m, sample)] * len(treatments)
    if names.n_arms > 2 and not isinstance(ml_m, Mapping | str) and known[0] is not None:
        raise RefusalError(
            f"With {names.n_arms} arms, one probability of treatment, as ml_m or propensity_col, is not enough. Leave "
            "propensity_col out, and pass ml_m='randomized', or a dict with the probability of each of "
            f"{literal(list(names.arms or ()))}."
        )
    if names.n_arms > 2 and calibrated:
        raise RefusalError(f"DoubleML's calibration is for two arms, not {names.n_arms}. Leave calibration_method out.")
    learner = resolve(ml_m, TREATMENT, binary=True) if known[0] is None else None
    return [Nuisance(TREATMENT, z, learner=learner, known=own) for z, own in zip(treatments, known, strict=True)]


def _known(ml_m: Any, sample: Sample) -> Any:
    if isinstance(ml_m, str):
        return RANDOMIZED if ml_m == RANDOMIZED else None
    if isinstance(ml_m, float | int | np.number):
        if not 0 < ml_m < 1:
            raise RefusalError(
                f"ml_m, as a known probability of treatment, must lie strictly between 0 and 1, but is {ml_m}."
            )
        return float(ml_m)
    # A list is one probability a row if it is that long, or holds only numbers. Otherwise it holds learners.
    by_row = isinstance(ml_m, list) and ml_m and (len(ml_m) == len(sample) or all(isinstance(p, Real) for p in ml_m))
    if isinstance(ml_m, np.ndarray | pd.Series) or by_row:
        return read_propensity(pd.Series(sample.per_row(ml_m, "ml_m"), name="ml_m"))
    return None


def _by_arm(given: Mapping[Any, Any], sample: Sample) -> list[Any]:
    """Turn each arm's known probability into that of each treatment among itself and the control."""
    labels = list(sample.names.arms or (0, 1))
    if set(given) != set(labels):
        raise RefusalError(f"As a dict, ml_m must have the keys {literal(labels)}, but has {literal(list(given))}.")
    chances = [_known(given[label], sample) for label in labels]
    if any(chance is None or isinstance(chance, str) for chance in chances):
        raise RefusalError("As a dict, ml_m must hold each arm's probability: a number, or one value a row.")
    totals = np.broadcast_to(sum(chances), len(sample))
    # Thirds are often written with three digits.
    if (wrong := np.abs(totals - 1) > 0.0005 * len(labels)).any():
        raise RefusalError(
            f"The probabilities in ml_m must sum to 1, but sum to {totals[wrong][0]:.4g} in "
            f"{count(int(wrong.sum()), 'row')}. Correct them."
        )
    return [chance / (chance + chances[0]) for chance in chances[1:]]


def arm_probabilities(pairwise: list[Array], treated: int, floor: float) -> tuple[Array, Array]:
    """Return the probabilities of the control and of one treatment, from each treatment's against the control."""
    if len(pairwise) == 1:
        return 1 - pairwise[0], pairwise[0]
    odds = [chance / (1 - chance) for chance in pairwise]
    total = 1 + sum(odds)
    return np.maximum(1 / total, floor), np.maximum(odds[treated - 1] / total, floor)
