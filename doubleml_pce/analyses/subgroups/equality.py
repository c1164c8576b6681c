"""Test that several groups have the same effect.

Each group's own interval says how far a common value lies from its estimate, as a signed statistic. The test takes the
value that fits best. So it is Wald's test where the intervals are Wald's, and follows them where they are not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, stdtr
from scipy.stats import chi2, f

from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.wald import Normal, Wald

#: The statistics at which each group's interval is tabulated. Between and beyond them it is taken to be linear.
_STATISTICS = np.r_[0.01, np.arange(1, 17) / 4, 5, 6, 7]
_SIGNED = np.r_[-_STATISTICS[::-1], _STATISTICS]
#: Stands for an infinite end, so that differences of ends are defined.
_FAR = 1e150
_TRIED_VALUES = 41
#: The correlations of more groups than this, or those that are nearly singular, are not inverted.
_MOST_CORRELATED = 200
_LEAST_EIGENVALUE = 1e-3


class Equality(NamedTuple):
    """One test. With repeated splits, each field is the median."""

    #: The chi-squared statistic that is as extreme as the test.
    statistic: float
    df: float
    pvalue: float


def equality(normal: Normal, rule: Wald, influence: list[sparse.csr_array]) -> Equality:
    """Test some estimates, given their units' influence values by repetition.

    A group whose interval is a point or the whole line says nothing. Without two others there is no test, on 0 df.
    """
    shares_units = any(np.bincount(matrix.indices).max(initial=0) > 1 for matrix in influence)
    # Independent groups each allow for their own degrees of freedom. Correlated ones do so together, afterwards.
    as_normal = _ends(normal, rule, np.full(len(normal.df), np.inf))
    as_student = _ends(normal, rule, normal.df) if shares_units else as_normal
    tests = []
    for rep, matrix in enumerate(influence):
        ends = as_normal[..., rep]
        is_bounded = np.abs(ends[len(_STATISTICS)]) < _FAR
        used = np.flatnonzero(is_bounded & (ends[0] < ends[-1]))
        df = len(used) - 1
        if df < 1:
            tests.append(Equality(0.0, 0, 1.0))
        elif not shares_units:
            statistic = _least(ends[:, used], lambda distances: float(distances @ distances))
            tests.append(Equality(statistic, df, chi2.sf(statistic, df)))
        else:
            freedom = normal.df[used].min()
            tests.append(_of_correlated(as_student[:, used, rep], matrix[used], freedom) or _of_any(ends[:, used]))
    test = Equality(*np.median(tests, axis=0))
    return test if test.df >= 1 else Equality(np.nan, 0, np.nan)


def _ends(normal: Normal, rule: Wald, df: Array) -> Array:
    """Return the values that each estimate's test finds as far away as ``_SIGNED``, if that has ``df``."""
    tails = [np.where(np.isinf(df), ndtr(-statistic), stdtr(df, -statistic)) for statistic in _STATISTICS]
    lower, upper = np.swapaxes([rule.ends(normal, tail[:, None]) for tail in tails], 0, 1)
    return np.maximum.accumulate(np.clip(np.concatenate([lower[::-1], upper]), -_FAR, _FAR))


def _of_correlated(ends: Array, influence: sparse.csr_array, freedom: float) -> Equality | None:
    """Return Hotelling's test for groups that share rows or clusters, if their correlations can be estimated."""
    df = ends.shape[1] - 1
    if df > min(_MOST_CORRELATED, freedom / 2):
        return None
    covariance = (influence @ influence.T).toarray()
    deviations = np.sqrt(np.diag(covariance))
    # A group without events may have no error, and is then correlated with no other.
    deviations[deviations == 0] = 1
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        return None
    inverse = np.linalg.inv(correlation)
    statistic = _least(ends, lambda distances: distances @ inverse @ distances)
    if np.isinf(freedom):
        return Equality(statistic, df, chi2.sf(statistic, df))
    remaining = freedom - df + 1
    return _with_pvalue(f.sf(statistic * remaining / (freedom * df), df, remaining), df)


def _of_any(ends: Array) -> Equality:
    """Return the test of whether Bonferroni's intervals have a point in common, which needs no correlations."""
    n_groups = ends.shape[1]
    largest = _least(ends, lambda distances: np.abs(distances).max())
    return _with_pvalue(min(2 * n_groups * ndtr(-largest), 1.0), n_groups - 1)


def _with_pvalue(pvalue: float, df: int) -> Equality:
    return Equality(chi2.isf(pvalue, df), df, pvalue)


def _least(ends: Array, misfit: Callable[[Array], float]) -> float:
    """Return the least misfit that any common value gives to the groups' signed statistics."""
    groups = np.arange(ends.shape[1])

    def misfit_at(value: float) -> float:
        below = np.clip((ends <= value).sum(axis=0) - 1, 0, len(ends) - 2)
        start = ends[below, groups]
        width = ends[below + 1, groups] - start
        part = (value - start) / np.where(width > 0, width, np.inf)
        return misfit(_SIGNED[below] + part * np.diff(_SIGNED)[below])

    tried = np.unique(np.quantile(ends[np.abs(ends) < _FAR], np.linspace(0, 1, _TRIED_VALUES)))
    misfits = list(map(misfit_at, tried))
    best = int(np.argmin(misfits))
    low, high = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
    refined = minimize_scalar(lambda part: misfit_at(low + part * (high - low)), bounds=(0, 1), method="bounded")
    return float(min(refined.fun, misfits[best]))
