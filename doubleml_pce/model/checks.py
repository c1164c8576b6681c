"""Who is in each stratum, and whether to believe the fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.analyses.checks import balance, diagnostics, profile
from doubleml_pce.analyses.estimators import comparison as estimators
from doubleml_pce.analyses.instrument.inequalities import InequalityTest
from doubleml_pce.analyses.instrument.monotonicity import monotonicity_test
from doubleml_pce.analyses.instrument.validity import DEFAULT_BINS, instrument_test
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.results.plots.style import Panels, Plot


class Checks(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    @property
    def principal_scores(self) -> pd.DataFrame:
        """Each row's fitted probability of each stratum. It is negative where the fitted p1 and p0 cross."""
        return self._run(profile.principal_scores)

    def profile(self) -> pd.DataFrame:
        """Describe who is in each stratum, by the means of the covariates.

        Returns
        -------
        DataFrame
            Each mean with its standard error and interval, and the ``overall`` mean, indexed by (stratum, covariate).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.profile().xs("black", level="covariate").round(2)
                       coef  std err  2.5 %  97.5 %  overall
        stratum
        compliers      0.20     0.07   0.06    0.34     0.23
        never_takers   0.32     0.01   0.30    0.35     0.23
        always_takers  0.14     0.02   0.11    0.18     0.23
        """
        return self._run(profile.profile)

    def balance(self, functions: Any = None) -> pd.DataFrame:
        """Return each covariate's mean under four weightings, which agree if the fitted probabilities are right.

        Parameters
        ----------
        functions : dict, list or function, optional
            Further functions of the covariates' DataFrame to check, such as ``{"age2": lambda x: x["age"] ** 2}``.

        Returns
        -------
        DataFrame
            By (stratum, covariate): the four means, their standardised differences, and the largest z statistic of an
            imbalance. One above 4 is more than chance.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.balance()["max |z|"].max().round(1).item()
        2.2
        """
        return self._run(balance.balance, functions)

    def diagnostics(self) -> pd.DataFrame:
        """Return the numbers that tell whether to believe the fit.

        Returns
        -------
        DataFrame
            One ``value`` for each (check, item): the cells' rows, the clipped rows, the effective sample sizes, the
            learners' gains over a constant, and the leftover bias.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.diagnostics().loc["rows"]
                              value
        item
        nearc4=0, college=0   553.0
        nearc4=0, college=1   404.0
        nearc4=1, college=0   936.0
        nearc4=1, college=1  1117.0
        """
        return self._run(diagnostics.diagnostics, self._fitted.leftover)

    def test_monotonicity(self, groups: Any = None) -> InequalityTest | dict[Hashable, InequalityTest]:
        """Test that in no group does treatment move S against the direction of monotonicity. Nothing is refitted.

        Defiers who are outnumbered by compliers at every value of the covariates cannot be seen. A rejection can also
        mean that the treatment is confounded. One-sided data are refused, since monotonicity holds there by design.

        Parameters
        ----------
        groups : column name, Series or DataFrame, optional
            As in :meth:`gate`. By default: everyone; the lowest and the highest quarter of each covariate; each level
            of a factor, and the rest; and, with several folds, the rows whose fitted probabilities of S differ the
            forbidden way. A group is left out unless each arm has ten rows and, with clusters, two of those.

        Returns
        -------
        InequalityTest
            Each group's ``coef`` is its share of compliers less that of defiers, or under decreasing monotonicity the
            reverse. With several arms, a dict with a test for each treatment that is not one-sided.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.test_monotonicity().summary.sort_values("t").head(1).round(2)
                    coef  std err     t  adjusted p
        group
        reg668 > 0 -0.22     0.11 -2.02        0.04
        """
        return self._run(monotonicity_test, groups)

    def test_instrument(
        self, bins: int | Sequence[float] = DEFAULT_BINS
    ) -> InequalityTest | dict[Hashable, InequalityTest]:
        """Test the exclusion restriction and monotonicity together, without assuming principal ignorability.

        The two assumptions imply a distribution of the compliers' outcomes, in which no chance may be negative. A large
        share of compliers can hide a direct effect, and violations can cancel over the covariates. A rejection can also
        mean that the treatment is confounded. The outcome models are refitted at each cut.

        Parameters
        ----------
        bins : int or list of float
            The number of bins, which are cut at the outcome's quantiles, or the cuts. An outcome with no more values
            than that number gets a bin for each. A bin includes its upper end.

        Returns
        -------
        InequalityTest
            By (stratum, bin), ``coef`` is the compliers' share times their implied chance of the bin, in the cell that
            they share with that stratum. With several arms, a dict with a test for each treatment.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> round(pce.test_instrument().pvalue, 2)
        0.83
        """
        return self._run(instrument_test, bins)

    def compare_estimators(self, n_rep_boot: int = 0, n_jobs: int | None = None) -> pd.DataFrame:
        """Return the six estimators of Jiang, Yang and Ding. They agree if all models are right.

        Parameters
        ----------
        n_rep_boot : int
            With this many draws of the refit bootstrap, the table gains standard errors and intervals.
            Draws are capped at five robust deviations from their median, because a ratio has rare wild ones.
            ``attrs["failed_draws"]`` counts the draws that could not be fitted.
        n_jobs : int, optional
            The number of processes for the draws.

        Returns
        -------
        DataFrame
            The estimates, indexed by (estimator, stratum).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.compare_estimators().xs("compliers", level="stratum").round(2)
                          coef
        estimator
        tp-ps            -0.58
        tp-ps-stabilized  0.17
        tp-om             0.14
        tp-om-stabilized  0.15
        ps-om             0.15
        triply-robust     0.14
        """
        return self._run(estimators.compare_estimators, n_rep_boot, n_jobs)

    def plot_overlap(self, nuisance: str = "ml_m", ax: Panels = None) -> Plot:
        """Draw a fitted probability, among the rows where its event did and did not occur.

        Parameters
        ----------
        nuisance : str
            ``"ml_m"`` for the probability of treatment, or a key of ``predictions`` such as ``"ml_r0"``.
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
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> fig, ax = pce.plot_overlap()
        """
        return self._run(diagnostics.plot_overlap, nuisance, ax)

    def plot_balance(self, functions: Any = None, ax: Axes | None = None) -> Plot:
        """Draw the largest standardised differences of :meth:`balance`, in the strata whose effects are estimated.

        Parameters
        ----------
        functions : dict, list or function, optional
            Further functions of the covariates, as in :meth:`balance`.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel, or an array of them if there are several.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> fig, ax = pce.plot_balance()
        """
        return self._run(balance.plot_balance, functions, ax)

    def plot_estimators(self, table: pd.DataFrame | None = None, ax: Axes | None = None) -> Plot:
        """Draw the six estimators side by side.

        Parameters
        ----------
        table : DataFrame, optional
            A result of :meth:`compare_estimators`. By default the estimates are drawn without intervals.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel, or an array of them if there are several.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> fig, ax = pce.plot_estimators()
        """
        return self._run(estimators.plot_estimators, table, ax)
