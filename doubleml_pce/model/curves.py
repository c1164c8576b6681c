"""Effects on the distribution of the outcome, and on censored times."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from doubleml_pce.analyses.curves import distribution, quantiles
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import Array
from doubleml_pce.designs.survival import curves as survival
from doubleml_pce.designs.survival.hazard_ratio import hazard_ratio
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.plots.style import Panels, Plot


class Curves(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    def transformed(self, h: Callable[[Array], ArrayLike]) -> Estimates:
        """Return the effects on a function of the outcome. Only the outcome models are refitted.

        Parameters
        ----------
        h : function
            It gets an array of outcomes, and returns one number for each.

        Returns
        -------
        Estimates
            One effect a stratum.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.transformed(lambda log_wage: log_wage > 6.2).coef.round(2)
        array([0.08, 0.05, 0.02])
        """
        return self._run(distribution.transformed, h)

    def distribution(self, thresholds: ArrayLike, arm: int | None = None) -> Estimates:
        """Return the probability that the outcome is at most each threshold.

        Parameters
        ----------
        thresholds : array
            Values of the outcome.
        arm : {None, 0, 1}
            0 for the values under control, and 1 for those under treatment. By default, treatment minus control.

        Returns
        -------
        Estimates
            The probabilities or their differences, indexed by (stratum, threshold).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.distribution([6, 6.5], arm=1)["compliers"].coef.round(2)
        array([0.16, 0.53])
        """
        return self._run(distribution.distribution, thresholds, arm)

    def quantiles(self, levels: ArrayLike, arm: int | None = None) -> Estimates:
        """Return quantiles of the outcome in each stratum.

        Parameters
        ----------
        levels : array
            Numbers between 0 and 1, such as 0.5 for the median.
        arm : {None, 0, 1}
            0 for the values under control, and 1 for those under treatment. By default, treatment minus control.

        Returns
        -------
        Estimates
            The quantiles or their differences, indexed by (stratum, level).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_mediation
        >>> data = make_pce_mediation(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", n_folds=1).fit()
        >>> pce.quantiles([0.25, 0.75])["compliers"].coef.round(1)
        array([2.1, 2. ])
        """
        return self._run(quantiles.quantiles, levels, arm)

    def survival(self, times: ArrayLike, arm: int | None = None) -> Estimates:
        """Return the probability of having no event by each time. It needs data with an ``event_col``.

        Parameters
        ----------
        times : array
            Times up to the horizon.
        arm : {None, 0, 1}
            0 for the values under control, and 1 for those under treatment. By default, treatment minus control.

        Returns
        -------
        Estimates
            The probabilities or their differences, indexed by (stratum, time).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_survival
        >>> data = make_pce_survival(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", horizon=4, n_folds=1).fit()
        >>> pce.survival([1, 3], arm=1)["compliers"].coef.round(2)
        array([0.85, 0.61])
        """
        return self._run(survival.survival, times, arm)

    def incidence(self, times: ArrayLike, cause: int, arm: int | None = None) -> Estimates:
        """Return the probability of an event of one cause by each time. The other causes compete with it.

        Parameters
        ----------
        times : array
            Times up to the horizon.
        cause : int
            The code of the cause in ``event_col``.
        arm : {None, 0, 1}
            0 for the values under control, and 1 for those under treatment. By default, treatment minus control.

        Returns
        -------
        Estimates
            The probabilities or their differences, indexed by (stratum, time).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_survival
        >>> data = make_pce_survival(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", horizon=4, n_folds=1).fit()
        >>> pce.incidence([3], cause=1).coef.round(2)
        array([-0.16,  0.01, -0.02])
        """
        return self._run(survival.incidence, times, cause, arm)

    def hazard_ratio(self) -> Estimates:
        """Return each stratum's hazard of an event under treatment, over that under control.

        If the hazards are not proportional, the ratio is an average over the time up to the horizon.

        Returns
        -------
        Estimates
            One ratio a stratum. Its standard error is on the log scale.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_survival
        >>> data = make_pce_survival(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", horizon=4, n_folds=1).fit()
        >>> pce.hazard_ratio().coef.round(2)
        array([0.67, 1.13, 1.14])
        """
        return self._run(hazard_ratio)

    def plot_survival(
        self, times: ArrayLike | None = None, cause: int | None = None, level: float = 0.95, ax: Panels = None
    ) -> Plot:
        """Draw both arms' survival, or a cause's incidence, with joint bands and one panel a stratum.

        For the difference between the arms, call ``survival(times).plot(joint=True)``.

        Parameters
        ----------
        times : array, optional
            The times to draw. By default, 41 from the start to the horizon.
        cause : int, optional
            The code of a cause, to draw its incidence.
        level : float
            The confidence level.
        ax : matplotlib Axes or a list of them, optional
            Where to draw, with one Axes for each panel. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel, or an array of them if there are several.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_survival
        >>> data = make_pce_survival(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", ml_c="glm", horizon=4, n_folds=1).fit()
        >>> fig, axes = pce.plot_survival()
        """
        record = self._fitted.record_for(*survival.plotted_difference(self._fitted.fit, times, cause))
        plot = survival.plot_survival(record.value, times, cause, level, ax)
        warn([*record.notes, *plot.notes])
        return plot.value
