"""The effects on other scales, for other people, and on other outcomes."""

from collections.abc import Hashable
from typing import Any

from matplotlib.axes import Axes

from doubleml_pce.analyses.checks import small_strata
from doubleml_pce.analyses.checks.exclusion import ExclusionTest, exclusion_test
from doubleml_pce.analyses.effects.outcomes import outcome_samples, outcomes
from doubleml_pce.analyses.effects.quantities import quantity_named
from doubleml_pce.analyses.estimators.sandwich import sandwich
from doubleml_pce.analyses.mediation.effects import mediation
from doubleml_pce.analyses.populations.named import check_population, in_named_population
from doubleml_pce.analyses.populations.table import transported
from doubleml_pce.analyses.subgroups.groups import gate
from doubleml_pce.analyses.subgroups.projection import Projection, cate
from doubleml_pce.analyses.subgroups.result import GroupEffects
from doubleml_pce.analyses.subgroups.search.analysis import audited_heterogeneity
from doubleml_pce.analyses.subgroups.search.result import Heterogeneity
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import ColumnNames, GivenLearner
from doubleml_pce.data.further import read_mediators, read_metrics
from doubleml_pce.data.target_table import read_target_table
from doubleml_pce.designs.discrete.late import late
from doubleml_pce.model.arguments import require_flags
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.model.data import DoubleMLPCEData
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.plots.style import Plot


class Effects(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    _dml_data: DoubleMLPCEData

    def effects(self, scale: str = "difference") -> Estimates:
        """Return the effects as a difference, a ratio or an odds ratio of the two arms' means.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            A ratio needs positive means, and an odds ratio an outcome between 0 and 1.

        Returns
        -------
        Estimates
            One effect a stratum. The standard errors of ratios are on the log scale.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.effects("ratio").coef.round(3)
        array([1.022, 1.003, 1.005])
        """
        return self._fitted.scaled(scale)

    def plot_effects(self, level: float = 0.95, joint: bool = False, ax: Axes | None = None) -> Plot:
        """Draw the effects with their intervals.

        The estimate of a small stratum is hollow. An arrowhead shows where an interval runs off the axis.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the intervals hold for all estimates at once, and not for each by itself.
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
        >>> fig, ax = pce.plot_effects(level=0.9)
        """
        return self._fitted.effects.plot(level, joint, ax)

    def robust_confset(self, level: float = 0.95) -> dict[str, list[tuple[float, float]]]:
        """Return confidence sets for the effects that hold however small a stratum is.

        A set is an interval, two rays, or the whole line. The last two mean that the data do not bound the effect.
        Where a share is uncertain enough for it to matter, the interval in ``summary`` is the span of this set.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        dict
            For each stratum, a list of intervals (low, high). With several arms, a dict of such by comparison.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> [(low, high)] = pce.robust_confset()["compliers"]
        >>> round(low, 2), round(high, 2)
        (0.04, 0.25)
        """
        return self._run(small_strata.robust_confset, level)

    def sandwich(self, what: str = "effects", *, leverage: bool = True) -> Estimates:
        """Return the estimates of a parametric fit, with standard errors that allow for the fitting of its models.

        It is for ``"glm"`` learners with ``n_folds=1``. The errors stay valid if one of the three models is wrong.

        Parameters
        ----------
        what : {"effects", "shares", "means"}
            What to estimate.
        leverage : bool
            Whether each row's residual is inflated for its leverage, which helps in small samples.

        Returns
        -------
        Estimates
            The same estimates as the fit's, with sandwich standard errors.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.sandwich().se.round(3)
        array([0.05 , 0.026, 0.026])
        """
        require_flags(leverage=leverage)
        return self._run(sandwich, quantity_named(what), leverage)

    def target(
        self,
        population: Any,
        what: str = "effects",
        *,
        ml_t: GivenLearner | None = None,
        weights_col: Hashable | None = None,
    ) -> Estimates:
        """Return the effects in another population.

        Parameters
        ----------
        population : {"treated", "controls", "overlap"} or DataFrame
            The people to average over. A table needs the covariates of the fit, and a fit with ``store_models=True``.
        what : {"effects", "shares", "means"}
            What to estimate.
        ml_t : classifier, name or list, optional
            For a table, the learner of the probability that a row belongs to it. By default ``ml_r``.
        weights_col : str, optional
            For a table, the column of its sampling weights.

        Returns
        -------
        Estimates
            One estimate a stratum, or for means one a stratum and arm.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.target("treated").coef.round(2)
        array([0.12, 0.02, 0.02])
        """
        quantity = quantity_named(what)
        if isinstance(population, str):
            check_population(population, ml_t, weights_col)
            return self._run(in_named_population, population, quantity)
        fit = self._fitted.fit
        transported.require(fit)
        return self._run(transported, read_target_table(fit.sample, population, weights_col), quantity, ml_t)

    def gate(self, groups: Any, scale: str = "difference") -> GroupEffects:
        """Return each stratum's effect within groups of people. Nothing is refitted.

        Parameters
        ----------
        groups : str, list, Series, array or DataFrame
            A column of the data, one label a row, one column of indicators a group, or a list of factors, each a
            column's name or a named Series. The groups must be known before treatment.
        scale : {"difference", "ratio", "odds_ratio"}
            As in :meth:`effects`.

        Returns
        -------
        GroupEffects
            The effects, indexed by (stratum, group). A list of factors gives each one's groups in turn, indexed by
            (stratum, factor, group), with a test for each factor and a forest plot.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> pce.gate("black").summary.round(2)
                            coef  std err     t  P>|t|  2.5 %  97.5 %
        stratum      group
        never_takers 0      0.03     0.03  0.78   0.44  -0.04    0.09
                     1      0.01     0.04  0.27   0.78  -0.07    0.09
        """
        return self._run(gate, groups, scale)

    def cate(self, basis: Any) -> Projection:
        """Describe how each stratum's effect varies with covariates, by the best linear fit on a basis.

        Parameters
        ----------
        basis : str or DataFrame
            A formula such as ``"bs(age, df=4) + sex"``, which includes an intercept. A DataFrame is used as it is.

        Returns
        -------
        Projection
            The coefficients, with methods to predict and to plot.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> pce.cate("age").summary.round(2)
                                coef  std err     t  P>|t|  2.5 %  97.5 %
        stratum      term
        never_takers Intercept -0.15     0.22 -0.68   0.50  -0.57    0.28
                     age        0.01     0.01  0.77   0.44  -0.01    0.02
        """
        return self._run(cate, basis)

    def heterogeneity(
        self, modifiers: ColumnNames | None = None, learner: GivenLearner = "auto", *, n_groups: int = 4
    ) -> Heterogeneity:
        """Let a learner find for whom each stratum's effect is large, and test whether it varies at all.

        Every test and interval judges the learner on rows that it has not seen. No nuisance is refitted.

        Parameters
        ----------
        modifiers : str or list of str, optional
            The covariates with which the effect may vary. By default, all of them.
        learner : regressor or {"auto", "glm", "gam", "boosting"}, or a list of them
            What predicts the effect. It must take ``sample_weight``. It is fitted 15 times for each stratum and
            repetition.
        n_groups : int
            Into how many groups each stratum is sorted by its predicted effect, from 2 to 10.

        Returns
        -------
        Heterogeneity
            The test, the groups and their profiles, the predictions, and the importance of each modifier.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_JYD2022
        >>> data = make_pce_JYD2022(2000, random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
        >>> pce.heterogeneity(["X1", "X2"], "glm").groups.coef.round(1)
        array([-0.8, -0.3,  0. ,  0.9])
        """
        result = audited_heterogeneity(self._fitted, modifiers, learner, n_groups)
        warn(result.notes)
        return result

    def outcomes(self, columns: Any, scale: str = "difference", groups: Any = None) -> Estimates:
        """Return the effects on other columns of the data. Only the outcome models are refitted.

        Parameters
        ----------
        columns : str or list
            The names of the columns. A pair ``(a, b)`` stands for the ratio of their means, such as clicks per view.
        scale : {"difference", "ratio", "odds_ratio"}
            As in :meth:`effects`. A ratio, less one, is the relative lift.
        groups : str, list, Series, array or DataFrame, optional
            Segments of the rows, as in :meth:`gate`.

        Returns
        -------
        Estimates
            The effects, indexed by (outcome, stratum). They allow joint intervals across the outcomes. With
            ``groups`` they are :class:`GroupEffects`, whose index goes on as that of :meth:`gate` does.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_mediation
        >>> data = make_pce_mediation(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", n_folds=1).fit()
        >>> pce.outcomes(["score", "exercise"])["exercise"].coef.round(1)
        array([1., 0., 0.])
        """
        fit = self._fitted.fit
        outcomes.require(fit)
        metrics = read_metrics(self._dml_data._sample, self._dml_data._taken, columns)
        samples = outcome_samples(fit, metrics)
        return self._run(outcomes, metrics, samples, scale, groups, self._fitted.auditor is not None)

    def mediation(self, m_cols: ColumnNames, arm: int = 1, *, ml_nested: GivenLearner | None = None) -> Estimates:
        """Split each effect into a part that passes through mediators, and a direct part.

        Parameters
        ----------
        m_cols : str or list of str
            The mediators, measured after S and before the outcome. Several act as one block.
        arm : {1, 0}
            The arm in which the indirect effect is taken. The direct one holds the mediators as in the other arm.
        ml_nested : regressor, name or list, optional
            The learner for the mean, given the covariates, of the outcome model's predictions. By default ``ml_g``.

        Returns
        -------
        Estimates
            The natural ``direct`` and ``indirect`` effects and their ``total``, indexed by (stratum, effect).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_mediation
        >>> data = make_pce_mediation(random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", n_folds=1).fit()
        >>> pce.mediation("exercise")["compliers"].summary.round(1)
                            coef  std err     t  P>|t|  2.5 %  97.5 %
        stratum   effect
        compliers direct     0.6      0.2   3.3    0.0    0.2     0.9
                  indirect   1.4      0.1  11.2    0.0    1.2     1.6
                  total      2.0      0.2  10.8    0.0    1.6     2.3
        """
        mediation.require(self._fitted.fit)
        return self._run(
            mediation, read_mediators(self._dml_data._sample, self._dml_data._taken, m_cols), arm, ml_nested
        )

    def late(self) -> Estimates:
        """Return the local average treatment effect (LATE) that an instrumental-variables analysis would give.

        It equals the compliers' effect if Z acts on the outcome only through S. With more than two levels of S, it is
        the effect per level.

        Returns
        -------
        Estimates
            The ``late``, and the average effect of Z on everyone, ``ate``. With a binary S, a third row is ``late -
            compliers``, or under decreasing monotonicity ``late + defiers``.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.late().summary.round(2)
                          coef  std err     t  P>|t|  2.5 %  97.5 %
        late              0.32     0.17  1.94   0.05   -0.0    0.65
        ate               0.04     0.02  1.98   0.05    0.0    0.08
        late - compliers  0.18     0.14  1.28   0.20   -0.1    0.46
        """
        return self._run(late)

    def test_exclusion_restriction(self) -> ExclusionTest:
        """Test that treatment has no effect on the people whose S it does not change.

        An instrument needs that, and so does a good surrogate. The test rests on principal ignorability.

        Returns
        -------
        ExclusionTest
            The Wald test. With several arms, a dict with one for each comparison.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.test_exclusion_restriction()
        Test of the exclusion restriction (no effect for never_takers and always_takers)
        chi2(2) = 1.836, p-value = 0.3992
        """
        return self._run(exclusion_test)
