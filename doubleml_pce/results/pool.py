"""Combine the results of several imputed tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import stdtr

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.model.pce import DoubleMLPCE
from doubleml_pce.results.estimates import Estimates, bound_names
from doubleml_pce.results.likeness import require_alike
from doubleml_pce.results.maketables import Origin
from doubleml_pce.results.pooled import PooledTable
from doubleml_pce.results.units.base import quantile


def pool(results: Iterable[DoubleMLPCE | Estimates]) -> pd.DataFrame:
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
    lower = coef + below * quantile(0.025, df_below)
    upper = coef + above * quantile(0.975, df_above)
    p_value = np.where(coef > 0, _p_value(coef, below, df_below), _p_value(coef, above, df_above))
    columns = [first._shown(coef), error, _t(coef, error), p_value, first._shown(lower), first._shown(upper), df, fmi]
    names = [*first.summary.columns[:4], *bound_names(), "df", "fmi"]
    table = PooledTable(dict(zip(names, columns, strict=True)), index=first.index)
    table._title = first.title
    table._made_from = _common_origin(listed)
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
    rare = result._rare()
    if not rare.any():
        return result.se
    reach = np.abs(result._bounds(0.025, rare)[:, side] - result.framework.thetas)
    return np.where(rare, reach / quantile(0.975, result.df), result.se)


def _t(coef: Array, error: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(coef == 0, 0.0, coef / error)


def _p_value(coef: Array, error: Array, df: Array) -> Array:
    return 2 * stdtr(df, -np.abs(_t(coef, error)))


def _common_origin(results: list[Estimates]) -> Origin | None:
    """Return the origin with the fewest rows. The rows differ only where an imputed column selects them."""
    origins = [result._origin for result in results if result._origin is not None]
    return min(origins, key=lambda origin: origin.rows, default=None)


def _checked(results: Iterable[DoubleMLPCE | Estimates]) -> list[Estimates]:
    """Return the estimates of each result, after checking that all are of the same quantity."""
    given = [results] if isinstance(results, DoubleMLPCE | Estimates) else list(results)
    listed = [_estimates_of(result) for result in given]
    if len(listed) < 2:
        raise RefusalError(f"Pooling needs at least 2 results, one for each imputed table, but got {len(listed)}.")
    outcomes = [result._design.outcome for result in given if isinstance(result, DoubleMLPCE)]
    horizons = sorted({outcome.require_times().end for outcome in outcomes if outcome.is_censored})
    if len(horizons) > 1:
        raise RefusalError(f"All models must have the same horizon, but they have {horizons}. Fit them with one.")
    require_alike(listed, [result._origin for result in given])
    return listed


def _estimates_of(result: object) -> Estimates:
    if isinstance(result, DoubleMLPCE):
        return result._fitted.effects
    if isinstance(result, Estimates):
        return result
    raise TypeError(f"results must hold fitted models or Estimates, not a {type(result).__name__}.")
