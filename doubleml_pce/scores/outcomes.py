"""Models for how two strata that share a cell differ in mean outcome.

They are worded for increasing monotonicity. Where it is decreasing, read defiers for compliers, and exchange
always-takers and never-takers.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import ArmModel, NumberOrRows, plackett

MeanAndSlopes: TypeAlias = tuple[Array, NumberOrRows, NumberOrRows]


class OutcomeModel(ArmModel):
    """A model for the compliers' mean outcome in a cell that they share with another stratum."""

    @staticmethod
    def mean(mu: Array, w: Array, value: NumberOrRows) -> MeanAndSlopes:
        """Return the compliers' mean, and its derivatives in the cell's mean ``mu`` and their part ``w`` of it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class PrincipalIgnorability(OutcomeModel):
    """Given the covariates, strata that share a cell have the same mean outcome. This is the default.

    Examples
    --------
    >>> from doubleml_pce import PCEScore
    >>> PCEScore().outcome_model
    PrincipalIgnorability()
    """


@dataclass(frozen=True, eq=False, repr=False)
class MeanRatio(OutcomeModel):
    """The compliers' mean is a multiple of that of the stratum in the same cell. For outcomes of one sign.

    Parameters
    ----------
    eps1 : float, one value a row, or a function of the covariates
        Compliers' over always-takers' mean outcome under treatment.
    eps0 : float, one value a row, or a function of the covariates
        Compliers' over never-takers' mean outcome under control.

    Notes
    -----
    Under decreasing monotonicity, defiers are compared with never-takers (1) and with always-takers (0).

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, MeanRatio
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.under(MeanRatio(eps1=0.99)).coef.round(2)
    array([0.1 , 0.02, 0.04])
    """

    eps1: Any = 1.0
    eps0: Any = 1.0
    neutral: ClassVar[float] = 1.0
    multiplicative: ClassVar[bool] = True

    @staticmethod
    def mean(mu: Array, w: Array, value: NumberOrRows) -> MeanAndSlopes:
        factor = value / (1 + (value - 1) * w)
        by_w = (1 - value) / value * factor**2 * mu
        return factor * mu, factor, by_w


@dataclass(frozen=True, eq=False, repr=False)
class MeanDifference(OutcomeModel):
    """The compliers' mean exceeds that of the stratum in the same cell by a fixed amount. For any outcome.

    Parameters
    ----------
    delta1 : float, one value a row, or a function of the covariates
        Compliers' minus always-takers' mean outcome under treatment.
    delta0 : float, one value a row, or a function of the covariates
        Compliers' minus never-takers' mean outcome under control.

    Notes
    -----
    Under decreasing monotonicity, defiers are compared with never-takers (1) and with always-takers (0).

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, MeanDifference
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.under(MeanDifference(delta0=0.1)).coef.round(2)
    array([0.07, 0.04, 0.03])
    """

    delta1: Any = 0.0
    delta0: Any = 0.0

    @staticmethod
    def mean(mu: Array, w: Array, value: NumberOrRows) -> MeanAndSlopes:
        return mu + (1 - w) * value, 1.0, -value


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeOddsRatio(OutcomeModel):
    """The compliers' odds are a multiple of those of the stratum in the same cell. For outcomes in [0, 1].

    The model is that of Nguyen's R package PIsens. It needs the models for S and for the outcome to be right.

    Parameters
    ----------
    rho1 : float, one value a row, or a function of the covariates
        Compliers' over always-takers' odds under treatment.
    rho0 : float, one value a row, or a function of the covariates
        Compliers' over never-takers' odds under control.

    Notes
    -----
    Under decreasing monotonicity, defiers are compared with never-takers (1) and with always-takers (0).

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, OutcomeOddsRatio
    >>> from doubleml_pce.datasets import make_pce_survival
    >>> data = make_pce_survival(random_state=0)
    >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", horizon=4, measure="risk", n_folds=1).fit()
    >>> pce.under(OutcomeOddsRatio(rho1=1.5)).coef.round(2)
    array([-0.11,  0.05,  0.01])
    """

    rho1: Any = 1.0
    rho0: Any = 1.0
    neutral: ClassVar[float] = 1.0
    multiplicative: ClassVar[bool] = True

    @staticmethod
    def mean(mu: Array, w: Array, value: NumberOrRows) -> MeanAndSlopes:
        # Odds do not exist for a regressor's prediction outside [0, 1]; there the two strata are taken as equal.
        inside = np.clip(mu, 0, 1)
        m, root = plackett(w, inside, value)
        by_mu = np.where(mu == inside, (value * (1 - m) + m) / root, 1.0)
        by_w = (1 - value) * m * (1 - m) / root
        return m + (mu - inside), by_mu, by_w
