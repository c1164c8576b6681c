"""Combine the results of several imputed tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from doubleml_pce.inference.estimates import Estimates, bound_names
from doubleml_pce.inference.units import quantile
from doubleml_pce.model.pce import DoubleMLPCE


def pool(results: Iterable[DoubleMLPCE | Estimates]) -> pd.DataFrame:
    """Combine one result for each imputed table by Rubin's rules.

    Parameters
    ----------
    results : list of fitted DoubleMLPCE, or of Estimates
        At least two, with the same rows. Ratios are combined on the log scale.

    Returns
    -------
    DataFrame
        The columns of ``summary``, the degrees of freedom ``df``, and ``fmi``, the fraction of missing information.
        With clusters, ``df`` is that of Barnard and Rubin (1999).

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
    table = pd.DataFrame(
        dict(zip([*first.summary.columns[:4], *bound_names()], columns, strict=True)), index=first.index
    )
    return table.assign(df=df, fmi=lost + (1 - lost) * 2 / (df + 3))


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
    for position, each in enumerate(listed):
        if not each.index.equals(listed[0].index) or each._log != listed[0]._log:
            raise ValueError(
                f"All results must have the same rows and scale, but result {position} is {each.title!r} with "
                f"{len(each)} rows, and result 0 is {listed[0].title!r} with {len(listed[0])}. Fit each table with the "
                "same strata, and ask each for the same analysis."
            )
    return listed
