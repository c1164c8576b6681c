"""A model for how those who did not respond differ from those who did."""

from dataclasses import dataclass
from typing import Any

from doubleml_pce.scores.assumption import ArmModel


@dataclass(frozen=True, eq=False, repr=False)
class NonresponseShift(ArmModel):
    """Rows that lack the outcome, or S, have a mean outcome that differs from the respondents' by a fixed amount.

    It is for data with ``attrition="at_random"``. The comparison is given Z, S and the covariates. S itself is still
    taken to be missing at random.

    Parameters
    ----------
    delta1 : float, one value a row, or a function of the covariates
        Nonrespondents' minus respondents' mean outcome under treatment.
    delta0 : float, one value a row, or a function of the covariates
        The same under control.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, NonresponseShift
    >>> from doubleml_pce.datasets import make_pce_attrition
    >>> data = make_pce_attrition(random_state=0)
    >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", n_folds=1).fit()
    >>> pce.under(NonresponseShift(delta1=-1)).coef.round(1)
    array([ 1.6, -0.3,  0.1])
    """

    delta1: Any = 0.0
    delta0: Any = 0.0
