"""Planning another study from a fitted one."""

import pandas as pd
from numpy.typing import ArrayLike

from doubleml_pce.analyses.planning import pilot
from doubleml_pce.model.attributes import ResultAttributes


class Planning(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    def plan_study(
        self,
        *,
        effect: ArrayLike | None = None,
        n: ArrayLike | None = None,
        power: ArrayLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Take this study as a pilot, and work out the size, the power or the detectable effect of one like it.

        Only the standard errors are used, and never the estimates. Clusters grow in number and not in size. A stratum
        whose share is under three standard errors is refused.

        Parameters
        ----------
        effect, n, power : float or list of float
            Give two, of which one may be a list: the stratum's effect in the units of ``summary``, the number of people
            who enter the study in all arms together, and the chance of a significant result.
        level : float
            One less the size of the two-sided normal test.

        Returns
        -------
        DataFrame
            By stratum, and by the values of any list: ``n``, ``effect``, ``power`` and ``std err``. A computed ``n`` is
            rounded up, and the power is that of the rounded number. Its ``plot()`` draws the power curves.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.plan_study(effect=0.1, n=5000)["power"].round(1).tolist()
        [0.7, 1.0, 1.0]
        """
        return self._run(pilot.plan_study, effect, n, power, level)
