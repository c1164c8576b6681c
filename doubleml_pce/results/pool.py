"""Combine the results of several imputed tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Origin
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.levels import bound_names
from doubleml_pce.results.intervals.wald import quantile, t_ratio, wald_end, wald_p_values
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
    results : list of fitted DoubleMLPCE, or of Estimates
        At least two, of the same quantity: the same analysis, columns, arms, horizon and assumptions. Ratios are
        combined on the log scale.

    Returns
    -------
    DataFrame
        The columns of ``summary``, the degrees of freedom ``df``, and ``fmi``, the fraction of missing information.
        With clusters, ``df`` is that of Barnard and Rubin (1999). Where a result has a binomial interval, because
        events are few, each side of it is pooled by itself. ``maketables.ETable`` takes the table as a column.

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
    # The two sides of an interval differ only where events are few.
    below, df_below, _ = _rubin(values, np.array([_error_on_side(result, 0) for result in listed]), complete_df)
    above, df_above, _ = _rubin(values, np.array([_error_on_side(result, 1) for result in listed]), complete_df)
    lower = wald_end(coef, below, df_below, -1, 0.025)
    upper = wald_end(coef, above, df_above, 1, 0.025)
    p_value = np.where(coef > 0, wald_p_values(coef, below, df_below), wald_p_values(coef, above, df_above))
    columns = [
        first._shown(coef),
        error,
        t_ratio(coef, error),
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


def _error_on_side(result: Estimates, side: int) -> Array:
    """Return the standard error or, for a binomial interval, the one that would reach its lower (0) or upper end."""
    rare = result._replaced()
    if not rare.any():
        return result.se
    reach = np.abs(result._bounds(0.025)[:, side] - result.framework.thetas)
    return np.where(rare, reach / quantile(0.975, result.df), result.se)


def _common_origin(results: list[Estimates]) -> Origin | None:
    """Return the origin with the fewest rows. The rows differ only where an imputed column selects them."""
    origins = filter(None, (result._estimand.origin for result in results))
    return min(origins, key=lambda origin: origin.rows, default=None)


def _checked(results: Iterable[Any]) -> list[Estimates]:
    """Return the estimates of each result, after checking that all are of the same quantity."""
    given = [results] if isinstance(results, Poolable) else list(results)
    for result in given:
        if not isinstance(result, Poolable):
            raise WrongTypeError(f"results must hold fitted models or Estimates, not a {type(result).__name__}.")
    listed = [result._to_pool() for result in given]
    if len(listed) < 2:
        raise RefusalError(
            f"Pooling needs at least 2 results, one for each imputed table, but got {len(listed)}.", "bad_argument"
        )
    warn(require_alike(listed))
    return listed
