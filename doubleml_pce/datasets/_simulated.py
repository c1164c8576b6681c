"""The simulation design of Jiang, Yang and Ding (2022)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce.core.types import Array
from doubleml_pce.datasets._packaging import generator_for, packaged
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.strata import Monotonicity

_MEAN = 0.25


def _index(x: Array, linear: bool) -> Array:
    return x - _MEAN if linear else (x**2 - 1) / np.sqrt(2)


def _intermediate(index: Array, z: Array | int) -> Array:
    return expit(0.4 * (2 * z - 1 - index))


def make_pce_JYD2022(
    n_obs: int = 500,
    *,
    tp: bool = True,
    ps: bool = True,
    om: bool = True,
    random_state: int | None = None,
    return_type: str = "DoubleMLPCEData",
) -> Any:
    """Simulate one of the eight scenarios of Jiang, Yang and Ding (2022), with columns y, z, s and X1 to X5.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    tp, ps, om : bool
        Whether a model linear in X is right for the treatment probability, the principal score and the outcome
        mean. Where it is not, the truth is quadratic. With ``tp=True`` the treatment is randomized.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_JYD2022
    >>> make_pce_JYD2022(200, om=False, random_state=1).x_cols
    ['X1', 'X2', 'X3', 'X4', 'X5']
    """
    rng = generator_for(random_state)
    x = np.column_stack([rng.normal(_MEAN, 1, (n_obs, 4)), rng.binomial(1, 0.5, n_obs)])
    z = rng.binomial(1, 0.5 if tp else expit(0.4 * _index(x[:, :4], False).sum(axis=1)), n_obs)
    s = rng.binomial(1, _intermediate(_index(x[:, :4], ps).sum(axis=1), z))
    y = _index(x, om).sum(axis=1) * (1 + z + s) / 4 + rng.normal(size=n_obs)
    x_cols = [f"X{j}" for j in range(1, 6)]
    return packaged(pd.DataFrame(x, columns=x_cols).assign(y=y, z=z, s=s), "y", "z", "s", x_cols, return_type)


def true_effects_JYD2022(*, tp: bool = True, ps: bool = True, om: bool = True) -> pd.Series:
    """Return each stratum's true effect in a scenario of :func:`make_pce_JYD2022`, by numerical integration.

    Parameters
    ----------
    tp, ps, om : bool
        The scenario. ``tp`` does not change the effects, and is accepted so that both functions take the same
        arguments.

    Returns
    -------
    Series
        One effect a stratum.

    Examples
    --------
    >>> from doubleml_pce.datasets import true_effects_JYD2022
    >>> true_effects_JYD2022(om=False).round(3).to_dict()
    {'compliers': -0.165, 'never_takers': 0.037, 'always_takers': -0.109}
    """
    nodes = np.linspace(-6.5, 6.5, 40)

    def total(values: Array) -> Array:
        """Sum over the four normal covariates, at every point of the product grid."""
        pair = np.add.outer(values, values)
        return np.add.outer(pair, pair).ravel()

    density = np.exp(total(-(nodes**2) / 2))
    index = total(_index(nodes + _MEAN, ps))
    outcome = total(_index(nodes + _MEAN, om)) + _index(np.array([0, 1]), om).mean()
    p1 = _intermediate(index, 1)
    p0 = _intermediate(index, 0)
    layout = Layout.of()
    effects = {}
    for stratum, e in zip(Monotonicity().allowed(layout), (p1 - p0, 1 - p1, p0), strict=True):
        effects[stratum] = np.average(outcome, weights=density * e) * (1 + layout.step(stratum)) / 4
    return pd.Series(effects, name="effect").rename_axis("stratum")
