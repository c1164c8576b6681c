"""The exclusion restriction, as a model for the outcome."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.scores.layout import ALWAYS_TAKERS, NEVER_TAKERS
from doubleml_pce.scores.outcomes import OutcomeModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExclusionRestriction(OutcomeModel):
    """Treatment has no effect, or a stated one, on the people whose S it does not change.

    This is the assumption of instrumental variables, and it takes the place of principal ignorability. With the default
    values the compliers' effect is the LATE. It needs monotonicity, and an S of two levels that is seen in both arms.

    Parameters
    ----------
    never_takers : float, one value a row, a function of the covariates, or None
        The direct effect of treatment on the never-takers. With None their effect is estimated, and they are taken
        to have the compliers' mean outcome in the cell that the two share, as under principal ignorability.
    always_takers : float, one value a row, a function of the covariates, or None
        The same for the always-takers.

    Notes
    -----
    Under decreasing monotonicity, read defiers for compliers. In one-sided data the absent stratum's value does not
    enter. An effect that is assumed has a standard error of 0, and neither a t statistic nor a p-value.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, ExclusionRestriction
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.under(ExclusionRestriction()).coef.round(2)
    array([0.32, 0.  , 0.  ])
    >>> pce.under(ExclusionRestriction(never_takers=0.02, always_takers=None)).coef.round(2)
    array([0.15, 0.02, 0.03])
    """

    never_takers: Any = 0.0
    always_takers: Any = 0.0

    takes_none: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.direct_effects:
            raise RefusalError(
                "ExclusionRestriction with never_takers=None and always_takers=None restricts nobody. Give one of them "
                "a direct effect such as 0, or use PrincipalIgnorability().",
                "bad_argument",
            )

    @property
    def direct_effects(self) -> dict[str, Any]:
        """The effect of each stratum that is given one."""
        return {stratum: value for stratum, value in self.parameters.items() if value is not None}

    @staticmethod
    def sharing(arm: int, step: int) -> str:
        """Return the stratum that shares the movers' cell in an arm, if treatment moves S by this step."""
        return ALWAYS_TAKERS if (arm == 1) == (step > 0) else NEVER_TAKERS

    def parameter(self, arm: int, step: int = 1) -> tuple[str, Any]:
        stratum = self.sharing(arm, step)
        return stratum, self.parameters[stratum]

    def departs(self, *arms: int) -> bool:
        # Direct effects of zero are another assumption than principal ignorability.
        return True

    def unshifted(self) -> "ExclusionRestriction":
        shifted = [stratum for stratum, value in self.direct_effects.items() if np.any(value)]
        return replace(self, **dict.fromkeys(shifted, 0.0)) if shifted else self
