"""Combine the results of several imputed tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from doubleml_pce.inference.estimates import Estimates, bound_names
from doubleml_pce.inference.likeness import require_alike
from doubleml_pce.inference.pooled import PooledTable
from doubleml_pce.inference.publication import Origin
from doubleml_pce.inference.units import quantile
from doubleml_pce.model.pce import DoubleMLPCE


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
        With clusters, ``df`` is that of Barnard and Rubin (1999). ``maketables.ETable`` takes it as a column.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, pool
    >>> from doubleml_pce.datasets import make_pce_JYD2022
    >>> fits = [DoubleMLPCE(make_pce_JYD2022(2000, random_state=m), *["glm"] * 3, n_folds=1).fit() for m in range(3)]
    >>> list(pool(fits).columns)
    ['coef', 'std err', 't', 'P>|t|', '2.5 %', '97.5 %', 'df', 'fmi']
    """
    listed = _checked(results)
    first, m = listed[0], len(listed)
    values = np.array([each.framework.thetas for each in listed])
    coef, between = values.mean(axis=0), (1 + 1 / m) * values.var(axis=0, ddof=1)
    variance = np.mean([each.se**2 for each in listed], axis=0) + between
    complete = np.mean([each.df for each in listed], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = np.where(variance > 0, between / variance, 0.0)
        observed = np.where(np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete * (1 - lost))
        df = 1 / (lost**2 / (m - 1) + 1 / observed)
        t = np.where(coef == 0, 0.0, coef / np.sqrt(variance))
    bounds = coef[:, None] + np.sqrt(variance)[:, None] * quantile(np.array([0.025, 0.975]), df[:, None])
    columns = [first._shown(coef), np.sqrt(variance), t, 2 * stdtr(df, -np.abs(t)), *first._shown(bounds).T]
    names = [*first.summary.columns[:4], *bound_names()]
    table = PooledTable(dict(zip(names, columns, strict=True)), index=first.index)
    table._title = first.title
    table._made_from = _common_origin(listed)
    return table.assign(df=df, fmi=lost + (1 - lost) * 2 / (df + 3))


def _common_origin(results: list[Estimates]) -> Origin | None:
    """Return the origin with the fewest rows. The rows differ only where an imputed column selects them."""
    origins = [result._origin for result in results if result._origin is not None]
    return min(origins, key=lambda origin: origin.rows, default=None)


def _checked(results: Any) -> list[Estimates]:
    given = [results] if isinstance(results, DoubleMLPCE | Estimates) else list(results)
    listed = [each._fitted.effects if isinstance(each, DoubleMLPCE) else each for each in given]
    for each in listed:
        if not isinstance(each, Estimates):
            raise TypeError(f"results must hold fitted models or Estimates, not a {type(each).__name__}.")
    if len(listed) < 2:
        raise ValueError(f"Pooling needs at least 2 results, one for each imputed table, but got {len(listed)}.")
    grids = [each._design.grid for each in given if isinstance(each, DoubleMLPCE)]
    if len(horizons := sorted({grid.horizon for grid in grids if grid is not None})) > 1:
        raise ValueError(f"All models must have the same horizon, but they have {horizons}. Fit them with one.")
    require_alike(listed, [result._origin for result in given])
    return listed
