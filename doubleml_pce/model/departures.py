"""The effects if an assumption about the strata, or about missing data, fails."""

from typing import Any

from doubleml_pce.analyses.bounds import trimming
from doubleml_pce.analyses.bounds.result import Bounds
from doubleml_pce.analyses.instrument.departure import implied_departure
from doubleml_pce.analyses.sensitivity import assumptions
from doubleml_pce.analyses.sensitivity.request import sensitivity
from doubleml_pce.analyses.sensitivity.result import Sensitivity
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.scores.assumption import Assumption


class Departures(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    def under(self, *models: Assumption) -> Estimates:
        """Return the effects under other assumptions, without refitting.

        Parameters
        ----------
        *models
            Assumptions such as ``MeanDifference(delta1=0.1)``, ``ExclusionRestriction()`` or ``DefierRatio(0.2)``, at
            most one of each kind. A kind that is not given stays as in the fit, and so does a direction. A value that
            the data refute is refused.

        Returns
        -------
        Estimates
            One effect a stratum.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.under(MeanDifference(delta1=-0.1)).coef.round(2)
        array([0.08, 0.02, 0.05])
        """
        return self._run(assumptions.under, *models)

    def sensitivity(self, model: type[Assumption], *fixed: Assumption, **parameters: Any) -> Sensitivity:
        """Return the effects over a grid of one or two parameters of an assumption.

        Parameters
        ----------
        model : class
            The assumption to vary, such as ``MeanRatio``.
        *fixed
            An assumption of another kind to hold, such as ``DefierRatio(0.1)``.
        **parameters
            A list of values for each parameter to vary. One given a single value is held there.

        Returns
        -------
        Sensitivity
            The grid, with its tipping points, its yardstick and its plot.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
        >>> grid.tipping_points().loc["compliers"].round(2)
                      delta1 status
        reaches zero
        estimate       -0.22  found
        interval       -0.07  found
        """
        return self._run(sensitivity, model, fixed, parameters)

    def implied_departure(self) -> Estimates:
        """Return how far principal ignorability must fail if the exclusion restriction holds.

        That is the constant ``MeanDifference`` which gives the same effects as ``ExclusionRestriction()``, whatever the
        outcome model of the fit. It is a yardstick for the tipping points of ``MeanDifference``. It needs the model for
        S to be right, and is refused with a weak instrument.

        Returns
        -------
        Estimates
            ``delta1`` and ``delta0``. In one-sided data, only the one whose cell holds two strata.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.implied_departure().summary[["coef", "std err"]].round(2)
                   coef  std err
        parameter
        delta1     0.15     0.14
        delta0    -0.12     0.15
        """
        return self._run(implied_departure)

    def bounds(self, *, sharpen: bool = True) -> Bounds:
        """Return the range of each effect if principal ignorability fails entirely, with an interval for the effect.

        Parameters
        ----------
        sharpen : bool
            Whether the covariates narrow the range. That needs several folds.
            The bounds are adjusted for the covariates either way.

        Returns
        -------
        Bounds
            The two ends for each stratum.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> bounds = pce.bounds(sharpen=False)
        >>> bounds.summary[["lower", "upper"]].round(2)
                       lower  upper
        stratum
        compliers      -1.00   1.37
        never_takers   -0.17   0.15
        always_takers  -0.11   0.22
        """
        return self._run(trimming.bounds, sharpen)
