"""Read an S that is any number, and refuse the designs that it does not combine with."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.missing_codes import refuse_codes
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.values import read_amounts, require_usable_scale

_FEWEST_VALUES = 3


def check_s_continuous(s_continuous: object) -> bool:
    """Say whether S is any number."""
    if not isinstance(s_continuous, bool | np.bool_):
        raise WrongTypeError(f"s_continuous must be True or False, but is {s_continuous!r}.")
    return bool(s_continuous)


def require_plain_design(names: Names, attrition: bool, is_remote: bool) -> None:
    """Refuse the other options of the data."""
    obstacles = [
        (names.s_levels is not None, "s_levels", "Pass one of the two."),
        (names.n_arms > 2, "more than two arms", "Fit the control with one treatment at a time."),
        (attrition, "attrition", "Impute what is missing, and combine the fits with pool()."),
        (names.event is not None, "event_col", "Cut S into bands, and list them in s_levels."),
        (names.s_arm is not None, "s_arm", "Give S one value, such as 0, in the arm that lacks it."),
        (is_remote, "a table that stays on its Dask cluster", "Fit on a part of the rows that can be collected."),
    ]
    for applies, what, remedy in obstacles:
        if applies:
            raise RefusalError(
                f"s_continuous is not available with {what}. {remedy}", "conflicting_settings", [names.s]
            )


def with_continuous_s(sample: Sample, column: pd.Series) -> Sample:
    """Return the sample with the values of S and their normal scores."""
    counted = sample.rows()
    values = read_amounts(column, required=counted)
    _check_values(sample, values)
    _require_every_outcome(sample)
    scores = np.zeros(len(sample))
    weights = sample.weigh(np.ones(len(sample)))
    for z in (0, 1):
        rows = sample.rows(z)
        scores[rows] = ndtri(mid_ranks(values[rows], weights[rows]))
        # A row of weight 0 may lack S, so it borrows a value of its arm.
        values[~counted & (sample.z == z)] = values[rows.argmax()]
    return replace(sample, s_values=values, s_scores=scores)


def mid_ranks(values: Array, weights: Array) -> Array:
    """Return, for each value, the part of the weight below it plus half the part at it."""
    _, positions = np.unique(values, return_inverse=True)
    masses = np.bincount(positions, weights) / weights.sum()
    return np.clip(np.cumsum(masses) - masses / 2, 1e-12, 1 - 1e-12)[positions]


def _check_values(sample: Sample, values: Array) -> None:
    name = sample.names.s
    counted = sample.rows()
    n_unusable = int((counted & ~np.isfinite(values)).sum())
    if n_unusable:
        raise RefusalError(
            f"{name!r} is missing or infinite in {count(n_unusable, 'row')}, but s_continuous needs a number in every "
            "row. If an arm cannot have it, give that arm one value, such as 0. Otherwise impute, and use pool().",
            "missing_values",
            [name],
        )
    require_usable_scale(name, values[counted])
    refuse_codes(sample.table, name, values, counted, sample.clusters.values(), sample.accepted)
    if all(np.ptp(values[sample.rows(z)]) == 0 for z in (0, 1)):
        raise RefusalError(
            f"{name!r} is constant in both arms, so everyone is in one stratum. Check s_col, or estimate the average "
            "effect with DoubleMLIRM.",
            "constant",
            [name],
        )
    n_values = len(np.unique(values[counted]))
    if n_values < _FEWEST_VALUES:
        raise RefusalError(
            f"{name!r} has only {n_values} values, but s_continuous needs at least {_FEWEST_VALUES}. Leave that option "
            "out, and list the values in s_levels.",
            "not_continuous",
            [name],
        )


def _require_every_outcome(sample: Sample) -> None:
    n_missing = int((sample.rows() & ~sample.seen).sum())
    if n_missing:
        raise RefusalError(
            f"{sample.names.y!r} is missing or infinite in {count(n_missing, 'row')}, but s_continuous takes neither "
            "attrition nor truncation by death. Impute those values and use pool(), or cut S into s_levels.",
            "missing_values",
            [sample.names.y],
        )
