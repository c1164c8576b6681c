"""Combine the results of several imputed tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.t_ratio import t_ratio
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Origin
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.levels import bound_names
from doubleml_pce.results.intervals.wald import LARGEST_TAIL, quantile, statistics_from_ends, wald_end, wald_p_values
from doubleml_pce.results.likeness import require_alike
from doubleml_pce.results.pooled import PooledTable


@runtime_checkable
class Poolable(Protocol):
    """A model or a result that has estimates to pool."""

    def _to_pool(self) -> Estimates: ...


def pool(results: Iterable[Any]) -> pd.DataFrame:
    """Combine one result for each imputed table by Rubin's rules.

    Parameters
    ----------
    results : list of fitted DoubleMLPCE, or of their results
        At least two, of the same quantity: the same analysis, columns, arms, horizon and assumptions. A result is an
        ``Estimates``, or that of ``cate()``, ``bounds()`` or ``sensitivity()``. Ratios are combined on the log scale.

    Returns
    -------
    DataFrame
        The columns of ``summary``, the degrees of freedom ``df``, and ``fmi``, the fraction of missing information.
        With clusters, ``df`` is that of Barnard and Rubin (1999). Where an interval does not follow from the standard
        error, each side of it is pooled by itself, so one that is infinite in any result stays so.
        ``maketables.ETable`` takes the table as a column.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, pool
    >>> from doubleml_pce.datasets import make_pce_JYD2022
    >>> fits = [DoubleMLPCE(make_pce_JYD2022(2000, random_state=m), *["glm"] * 3, n_folds=1).fit() for m in range(3)]
    >>> list(pool(fits).columns)
    ['coef', 'std err', 't', 'P>|t|', '2.5 %', '97.5 %', 'df', 'fmi']
    """
    listed = _checked(results)
    first = listed[0]
    values = np.array([result.framework.thetas for result in listed])
    complete_df = np.mean([result.df for result in listed], axis=0)
    coef = values.mean(axis=0)
    error, df, fmi = _rubin(values, np.array([result.se for result in listed]), complete_df)

    def ends_at(tail: Array | float) -> list[Array]:
        errors = np.array([_errors_by_side(result, tail) for result in listed])
        ends = []
        for side, on_side in zip((-1, 1), errors.swapaxes(0, 1), strict=True):
            pooled_error, pooled_df, _ = _rubin(values, on_side, complete_df)
            ends.append(wald_end(coef, pooled_error, pooled_df, side, tail))
        return ends

    lower, upper = ends_at(0.025)
    p_value = wald_p_values(coef, error, df)
    is_replaced = np.any([result._replaced() for result in listed], axis=0)
    if is_replaced.any():
        p_value = np.where(is_replaced, 2 * ndtr(-statistics_from_ends(ends_at, np.zeros(len(coef)))), p_value)
    t_stat = t_ratio(coef, error)
    # A value that all results assume stays exact, and has no test.
    is_assumed = np.all([result._rule.assumed(result._normal()) for result in listed], axis=0)
    is_assumed &= np.ptp(values, axis=0) == 0
    coef, lower, upper = (np.where(is_assumed, values[0], column) for column in (coef, lower, upper))
    error, fmi = (np.where(is_assumed, 0.0, column) for column in (error, fmi))
    t_stat, p_value = (np.where(is_assumed, np.nan, column) for column in (t_stat, p_value))
    df = np.where(is_assumed, np.inf, df)
    columns = [
        first._shown(coef),
        error,
        t_stat,
        p_value,
        first._shown(lower),
        first._shown(upper),
        df,
        fmi,
    ]
    names = [*first.summary.columns[:4], *bound_names(), "df", "fmi"]
    table = PooledTable(dict(zip(names, columns, strict=True)), index=first.index.copy())
    table._estimand = replace(first._estimand, origin=_common_origin(listed))
    table._small_labels = tuple(first.index[np.any([result._small for result in listed], axis=0)])
    contexts = [result._context for result in listed if result._context is not None]
    if len(contexts) == len(listed):
        table._context = dict(zip(first.index, np.mean(contexts, axis=0), strict=True))
    return table


def _rubin(values: Array, errors: Array, complete_df: Array) -> tuple[Array, Array, Array]:
    """Return the standard error, its degrees of freedom and the fraction of missing information."""
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    variance = np.mean(errors**2, axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = np.where(variance > 0, between / variance, 0.0)
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - lost)
        observed_df = np.where(np.isinf(complete_df), np.inf, observed_df)
        df = 1 / (lost**2 / (m - 1) + 1 / observed_df)
    return np.sqrt(variance), df, lost + (1 - lost) * 2 / (df + 3)


def _errors_by_side(result: Estimates, tail: Array | float) -> Array:
    """Return the standard errors or, under another rule, those that would reach the lower and the upper ends."""
    is_replaced = result._replaced()
    if not is_replaced.any():
        return np.array([result.se, result.se])
    tails = np.broadcast_to(np.minimum(tail, LARGEST_TAIL), len(result))
    reach = np.abs(result._bounds(tails[:, None]).T - result.framework.thetas)
    return np.where(is_replaced, reach / -quantile(tails, result.df), result.se)


def _common_origin(results: list[Estimates]) -> Origin | None:
    """Return the origin with the fewest rows. The rows differ only where an imputed column selects them."""
    origins = filter(None, (result._estimand.origin for result in results))
    return min(origins, key=lambda origin: origin.rows, default=None)


def _checked(results: Iterable[Any]) -> list[Estimates]:
    """Return the estimates of each result, after checking that all are of the same quantity."""
    given = [results] if isinstance(results, Poolable) else list(results)
    for result in given:
        if not isinstance(result, Poolable):
            raise WrongTypeError(
                "results must hold fitted models, Estimates, or the results of cate(), bounds() or sensitivity(), not "
                f"a {type(result).__name__}."
            )
    listed = [result._to_pool() for result in given]
    if len(listed) < 2:
        raise RefusalError(
            f"Pooling needs at least 2 results, one for each imputed table, but got {len(listed)}.", "bad_argument"
        )
    require_alike(listed)
    return listed
