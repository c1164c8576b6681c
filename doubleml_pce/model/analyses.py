"""The questions that a fitted model answers."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, holding, warn
from doubleml_pce.analysis.checks import balance, diagnostics, profile, small_strata
from doubleml_pce.analysis.checks.auditor import some_points
from doubleml_pce.analysis.checks.former_labels import accept_former_labels
from doubleml_pce.analysis.checks.rival import audited_keys, with_auto
from doubleml_pce.analysis.comparisons import across
from doubleml_pce.analysis.curves import distribution, quantiles, survival
from doubleml_pce.analysis.curves.hazard_ratio import hazard_ratio
from doubleml_pce.analysis.effects import estimators, instrument
from doubleml_pce.analysis.effects.instrument import ExclusionTest
from doubleml_pce.analysis.effects.mediation import mediation
from doubleml_pce.analysis.effects.outcomes import outcomes
from doubleml_pce.analysis.sensitivity import assumptions, trimming
from doubleml_pce.analysis.sensitivity.bounds import Bounds
from doubleml_pce.analysis.sensitivity.result import Sensitivity, sensitivity
from doubleml_pce.analysis.subgroups.groups import gate
from doubleml_pce.analysis.subgroups.projection import Projection
from doubleml_pce.analysis.weights.named import check_population, in_named_population
from doubleml_pce.analysis.weights.quantities import quantity_named
from doubleml_pce.analysis.weights.sandwich import sandwich
from doubleml_pce.analysis.weights.transport import transported
from doubleml_pce.data.mediators import read_mediators
from doubleml_pce.data.other_outcomes import read_metrics
from doubleml_pce.data.pce_data import DoubleMLPCEData
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.model.arguments import require_flags
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.plots import checks
from doubleml_pce.plots.style import Panels, Plot
from doubleml_pce.scores.assumption import Assumption


class Analyses(ResultAttributes):
    """Each method hands the record of the fit to one module of ``analysis``."""

    _dml_data: DoubleMLPCEData

    def _learners_of(self, *roles: str) -> dict[str, Any]:
        return {role: self._fitted.fit.plan.cell_learners[role] for role in roles}

    def _audited_refit(self, result: Estimates, analysis: Callable[..., Estimates], *args: Any) -> Estimates:
        """Return the result of an analysis that refits the outcome models, after auditing it."""
        return self._fitted.audited(result, lambda rival: across(rival, analysis, *args), self._learners_of("ml_g"))

    def effects(self, scale: str = "difference") -> Estimates:
        """Return the effects as a ``"difference"``, ``"ratio"`` or ``"odds_ratio"`` of the two arms' means."""
        return self._fitted.scaled(scale)

    def target(
        self, population: Any, what: str = "effects", *, ml_t: Any = None, weights_col: Hashable | None = None
    ) -> Estimates:
        """Return the effects in another population."""
        fit = self._record("target")
        quantity = quantity_named(what)
        if not isinstance(population, str):
            return transported(fit, self._fitted.models, population, quantity, ml_t, weights_col)
        check_population(population, ml_t, weights_col)
        result = across(fit, in_named_population, population, quantity)
        return self._fitted.audited(result, lambda rival: across(rival, in_named_population, population, quantity))

    def sandwich(self, what: str = "effects", *, leverage: bool = True) -> Estimates:
        """Return the estimates of a parametric fit, with standard errors that allow for the fitting of its models."""
        require_flags(leverage=leverage)
        return across(self._record("sandwich"), sandwich, quantity_named(what), leverage)

    def robust_confset(self, level: float = 0.95) -> dict[str, list[tuple[float, float]]]:
        """Return confidence sets that hold however small a stratum is: an interval, two rays, or the whole line.

        With several arms, the result is a dict of such by comparison.
        """
        return across(self._record("robust_confset"), small_strata.robust_confset, level)

    def test_exclusion_restriction(self) -> ExclusionTest:
        """Test that treatment has no effect on never-takers and always-takers, whichever the data identify.

        With several arms, the result is a dict with one test for each comparison.
        """
        return across(self._record("test_exclusion_restriction"), instrument.exclusion_test)

    def late(self) -> Estimates:
        """Return the LATE, the average effect ``ate``, and the LATE's gap to the principal effect that it should equal.

        The gap is ``late - compliers``, or under decreasing monotonicity ``late + defiers``. With more than two levels
        of S there is none, and the LATE is per level.
        """
        return across(self._record("late"), instrument.late)

    def mediation(self, m_cols: Any, arm: int = 1, *, ml_nested: Any = None) -> Estimates:
        """Return natural ``direct`` and ``indirect`` effects and their ``total``, indexed by (stratum, effect).

        Parameters
        ----------
        m_cols : str or list of str
            The mediators, measured after S and before the outcome. Several act as one block.
        arm : {1, 0}
            The arm in which the indirect effect is taken. The direct one holds the mediators as in the other arm.
        ml_nested : regressor, name or list, optional
            The learner for the mean, given the covariates, of the outcome model's predictions. By default ``ml_g``.
        """
        fit = self._record("mediation")
        mediators = read_mediators(self._dml_data, m_cols)
        refitted = self._learners_of("ml_g", "ml_r")
        nested_stack = None
        if ml_nested is not None:
            refitted["ml_nested"] = ml_nested
            nested_stack = with_auto(ml_nested)
        result = across(fit, mediation, mediators, arm, ml_nested)
        return self._fitted.audited(
            result, lambda rival: across(rival, mediation, mediators, arm, nested_stack), refitted
        )

    def compare_estimators(self, n_rep_boot: int = 0, n_jobs: int | None = None) -> pd.DataFrame:
        """Return the six estimators of Jiang, Yang and Ding, indexed by (estimator, stratum).

        Parameters
        ----------
        n_rep_boot : int
            With this many draws of the refit bootstrap, the table gains standard errors and intervals.
            Draws are capped at five robust deviations from their median, because a ratio has rare wild ones.
            ``attrs["failed_draws"]`` counts the draws that could not be fitted.
        n_jobs : int, optional
            The number of processes for the draws.
        """
        return across(self._record("compare_estimators"), estimators.compare_estimators, n_rep_boot, n_jobs)

    @property
    def principal_scores(self) -> pd.DataFrame:
        """Each row's fitted probability of each stratum. It is negative where the fitted p1 and p0 cross."""
        return profile.principal_scores(self._record("principal_scores"))

    def profile(self) -> pd.DataFrame:
        """Return the covariates' means in each stratum, with intervals, indexed by (stratum, covariate)."""
        return across(self._record("profile"), profile.profile)

    def balance(self, functions: Any = None) -> pd.DataFrame:
        """Return each covariate's mean under four weightings, which agree if the fitted probabilities are right.

        Parameters
        ----------
        functions : dict, list or function, optional
            Further functions of the covariates' DataFrame to check, such as ``{"age2": lambda x: x["age"] ** 2}``.
        """
        return across(self._record("balance"), balance.balance, functions)

    def diagnostics(self) -> pd.DataFrame:
        """Return cell counts, clipped rows, effective sample sizes, the learners' gains and the leftover bias."""
        fit = self._record("diagnostics")
        return accept_former_labels(across(fit, diagnostics.diagnostics, self._fitted.leftover), fit.sample.names)

    def under(self, *models: Assumption) -> Estimates:
        """Return the effects under other assumptions, without refitting. A kind of model not given stays as fitted."""
        return across(self._record("under"), assumptions.under, *models)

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
        """
        return across(self._record("sensitivity"), sensitivity, model, fixed, parameters)

    def bounds(self, *, sharpen: bool = True) -> Bounds:
        """Return the range of each effect if principal ignorability fails entirely, with an interval for the effect.

        Parameters
        ----------
        sharpen : bool
            Whether the covariates narrow the range. That needs monotonicity at each of their values, and several
            folds. The bounds are adjusted for the covariates either way.
        """
        return across(self._record("bounds"), trimming.bounds, sharpen)

    def gate(self, groups: Any) -> Estimates:
        """Return effects by (stratum, group), for a column name, a Series, an array, or a frame of indicators."""
        result = across(self._record("gate"), gate, groups)
        return self._fitted.audited(result, lambda rival: across(rival, gate, groups))

    def cate(self, basis: Any) -> Projection:
        """Project each stratum's effect on a DataFrame, or on a formula such as ``"bs(age, df=4) + sex"``.

        A formula includes an intercept; a DataFrame is used as it is.
        """
        projection = Projection(self._record("cate"), basis)
        self._fitted.audited(projection.estimates, lambda rival: Projection(rival, basis).estimates)
        return projection

    def transformed(self, h: Callable[[Array], Any]) -> Estimates:
        """Return the effects on ``h(Y)``, refitting only the outcome models. ``h`` gets an array of outcomes."""
        result = across(self._record("transformed"), distribution.transformed, h)
        return self._audited_refit(result, distribution.transformed, h)

    def distribution(self, thresholds: ArrayLike, arm: int | None = None) -> Estimates:
        """Return P(Y <= threshold) by (stratum, threshold): in arm 0 or 1, or by default treated minus control."""
        result = across(self._record("distribution"), distribution.distribution, thresholds, arm)
        return self._audited_refit(result, distribution.distribution, some_points(result), arm)

    def quantiles(self, levels: ArrayLike, arm: int | None = None) -> Estimates:
        """Return quantiles by (stratum, level): in arm 0 or 1, or by default treated minus control."""
        result = across(self._record("quantiles"), quantiles.quantiles, levels, arm)
        return self._audited_refit(result, quantiles.quantiles, some_points(result), arm)

    def outcomes(self, columns: Any) -> Estimates:
        """Return the effects on other columns, by (outcome, stratum). A pair (a, b) is the ratio of their means."""
        fit = self._record("outcomes")
        metrics = read_metrics(self._dml_data, columns)
        result = outcomes(fit, metrics, self._fitted.auditor is not None)
        return self._fitted.audited(result, lambda rival: outcomes(rival, metrics, False), self._learners_of("ml_g"))

    def hazard_ratio(self) -> Estimates:
        """Return each stratum's hazard of an event under treatment, over that under control."""
        result = across(self._record("hazard_ratio"), hazard_ratio)
        return self._fitted.audited(result, lambda rival: across(rival, hazard_ratio))

    def survival(self, times: ArrayLike, arm: int | None = None) -> Estimates:
        """Return the chance of no event by (stratum, time): in arm 0 or 1, or by default treated minus control."""
        result = across(self._record("survival"), survival.survival, times, arm)
        return self._fitted.audited(result, lambda rival: across(rival, survival.survival, times, arm))

    def incidence(self, times: ArrayLike, cause: int, arm: int | None = None) -> Estimates:
        """Return the chance of an event of one cause by (stratum, time), with the other causes competing."""
        result = across(self._record("incidence"), survival.incidence, times, cause, arm)
        return self._audited_refit(result, survival.incidence, times, cause, arm)

    def plot_survival(
        self, times: ArrayLike | None = None, cause: int | None = None, level: float = 0.95, ax: Panels = None
    ) -> Plot:
        """Draw both arms' survival, or a cause's incidence, with joint bands and one panel a stratum.

        Returns matplotlib's ``(fig, ax)``. For the arms' difference, call ``survival(times).plot(joint=True)``.
        """
        fit = self._record("survival")
        plot = survival.plot_survival(fit, times, cause, level, ax)
        if self._fitted.auditor is not None and audited_keys(fit.plan):
            self._audit_curves(times, cause)
        return plot

    def _audit_curves(self, times: ArrayLike | None, cause: int | None) -> None:
        """Give the audit's warnings about the difference between the two curves of a plot."""
        if times is None:
            outcome = self._fitted.fit.design.outcome.require_times()
            times = np.linspace(outcome.start, outcome.end, 6)[1:]
        with holding() as messages:
            if cause is None:
                self.survival(times)
            else:
                self.incidence(times, cause)
        warn(message for message in messages if message.symptom is Symptom.AUDIT)

    def plot_effects(self, level: float = 0.95, joint: bool = False, ax: Axes | None = None) -> Plot:
        """Draw the effects with their intervals, and return matplotlib's ``(fig, ax)``."""
        return self._fitted.effects.plot(level, joint, ax)

    def plot_overlap(self, nuisance: str = "ml_m", ax: Panels = None) -> Plot:
        """Draw the fitted probabilities of a nuisance such as ``"ml_m"`` or ``"ml_r0"``, and return ``(fig, ax)``."""
        return diagnostics.plot_overlap(self._record("diagnostics"), nuisance, ax)

    def plot_balance(self, functions: Any = None, ax: Axes | None = None) -> Plot:
        """Draw the largest standardised differences of :meth:`balance`, and return ``(fig, ax)``."""
        table = balance.of_estimated_strata(self._fitted.fit, self.balance(functions))
        return checks.plot_balance(table[balance.LARGEST_IMBALANCE], ax)

    def plot_estimators(self, table: pd.DataFrame | None = None, ax: Axes | None = None) -> Plot:
        """Draw a table of :meth:`compare_estimators`, by default the estimates alone, and return ``(fig, ax)``."""
        return estimators.plot_estimators(self._record("compare_estimators"), table, ax)
