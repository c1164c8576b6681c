"""The questions that a fitted model answers."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.analysis.checks import balance, diagnostics, profile, small_strata
from doubleml_pce.analysis.curves import distribution, quantiles, survival
from doubleml_pce.analysis.effects import estimators, instrument, scales
from doubleml_pce.analysis.effects.instrument import ExclusionTest
from doubleml_pce.analysis.sensitivity import assumptions, trimming
from doubleml_pce.analysis.sensitivity.bounds import Bounds
from doubleml_pce.analysis.sensitivity.result import Sensitivity, sensitivity
from doubleml_pce.analysis.subgroups.groups import gate
from doubleml_pce.analysis.subgroups.projection import Projection
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.plots import checks
from doubleml_pce.plots.style import Plot
from doubleml_pce.scores.assumption import Assumption


class Analyses(ResultAttributes):
    """Each method hands the record of the fit to one module of ``analysis``."""

    def effects(self, scale: str = "difference") -> Estimates:
        """Return the effects as a ``"difference"``, ``"ratio"`` or ``"odds_ratio"`` of the two arms' means."""
        return scales.effects(self._record("effects"), scale, self._fitted.effects.notes)

    def robust_confset(self, level: float = 0.95) -> dict[str, list[tuple[float, float]]]:
        """Return confidence sets that hold however small a stratum is: an interval, two rays, or the whole line."""
        return small_strata.robust_confset(self._record("robust_confset"), level)

    def test_exclusion_restriction(self) -> ExclusionTest:
        """Test that treatment has no effect on never-takers and always-takers, whichever the data identify."""
        return instrument.exclusion_test(self._record("test_exclusion_restriction"))

    def late(self) -> Estimates:
        """Return the LATE, the average effect ``ate``, and the LATE's gap to the principal effect that it should equal.

        The gap is ``late - compliers``, or under decreasing monotonicity ``late + defiers``.
        """
        return instrument.late(self._record("late"))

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
        return estimators.compare_estimators(self._record("compare_estimators"), n_rep_boot, n_jobs)

    @property
    def principal_scores(self) -> pd.DataFrame:
        """Each row's fitted probability of each stratum. It is negative where the fitted p1 and p0 cross."""
        return profile.principal_scores(self._record("principal_scores"))

    def profile(self) -> pd.DataFrame:
        """Return the covariates' means in each stratum, with intervals, indexed by (stratum, covariate)."""
        return profile.profile(self._record("profile"))

    def balance(self, functions: Any = None) -> pd.DataFrame:
        """Return each covariate's mean under four weightings, which agree if the fitted probabilities are right.

        Parameters
        ----------
        functions : dict, list or function, optional
            Further functions of the covariates' DataFrame to check, such as ``{"age2": lambda x: x["age"] ** 2}``.
        """
        return balance.balance(self._record("balance"), functions)

    def diagnostics(self) -> pd.DataFrame:
        """Return cell counts, clipped rows, effective sample sizes, how often p1 < p0, and each learner's gain."""
        return diagnostics.diagnostics(self._record("diagnostics"))

    def under(self, *models: Assumption) -> Estimates:
        """Return the effects under other assumptions, without refitting. A kind of model not given stays as fitted."""
        return assumptions.under(self._record("under"), *models)

    def sensitivity(self, model: type[Assumption], *fixed: Assumption, **parameters: Any) -> Sensitivity:
        """Return the effects over a grid of one or two parameters of an assumption.

        Parameters
        ----------
        model : class
            The assumption to vary, such as ``MeanRatio``.
        *fixed
            An assumption of the other kind to hold, such as ``DefierRatio(0.1)``.
        **parameters
            A list of values for each parameter to vary. One given a single value is held there.
        """
        return sensitivity(self._record("sensitivity"), model, fixed, parameters)

    def bounds(self, *, sharpen: bool = True) -> Bounds:
        """Return the range of each effect if principal ignorability fails entirely, with an interval for the effect.

        Parameters
        ----------
        sharpen : bool
            Whether the covariates narrow the range. That needs monotonicity at each of their values, and several
            folds. The bounds are adjusted for the covariates either way.
        """
        return trimming.bounds(self._record("bounds"), sharpen)

    def gate(self, groups: Any) -> Estimates:
        """Return effects by (stratum, group), for a column name, a Series, an array, or a frame of indicators."""
        return gate(self._record("gate"), groups)

    def cate(self, basis: Any) -> Projection:
        """Project each stratum's effect on a DataFrame, or on a formula such as ``"bs(age, df=4) + sex"``.

        A formula includes an intercept; a DataFrame is used as it is.
        """
        return Projection(self._record("cate"), basis)

    def transformed(self, h: Callable[[Array], Any]) -> Estimates:
        """Return the effects on ``h(Y)``, refitting only the outcome models. ``h`` gets an array of outcomes."""
        return distribution.transformed(self._record("transformed"), h)

    def distribution(self, thresholds: Any, arm: int | None = None) -> Estimates:
        """Return P(Y <= threshold) by (stratum, threshold): in arm 0 or 1, or by default treated minus control."""
        return distribution.distribution(self._record("distribution"), thresholds, arm)

    def quantiles(self, levels: Any, arm: int | None = None) -> Estimates:
        """Return quantiles by (stratum, level): in arm 0 or 1, or by default treated minus control."""
        return quantiles.quantiles(self._record("quantiles"), levels, arm)

    def survival(self, times: Any, arm: int | None = None) -> Estimates:
        """Return the chance of no event by (stratum, time): in arm 0 or 1, or by default treated minus control."""
        return survival.survival(self._record("survival"), times, arm)

    def incidence(self, times: Any, cause: int, arm: int | None = None) -> Estimates:
        """Return the chance of an event of one cause by (stratum, time), with the other causes competing."""
        return survival.incidence(self._record("incidence"), times, cause, arm)

    def plot_survival(self, times: Any = None, cause: int | None = None, level: float = 0.95, ax: Any = None) -> Plot:
        """Draw both arms' survival, or a cause's incidence, with joint bands and one panel a stratum.

        Returns matplotlib's ``(fig, ax)``. For the arms' difference, call ``survival(times).plot(joint=True)``.
        """
        return survival.plot_survival(self._record("survival"), times, cause, level, ax)

    def plot_effects(self, level: float = 0.95, joint: bool = False, ax: Any = None) -> Plot:
        """Draw the effects with their intervals, and return matplotlib's ``(fig, ax)``."""
        return self._fitted.effects.plot(level, joint, ax)

    def plot_overlap(self, nuisance: str = "ml_m", ax: Any = None) -> Plot:
        """Draw the fitted probabilities of a nuisance such as ``"ml_m"`` or ``"ml_r0"``, and return ``(fig, ax)``."""
        return diagnostics.plot_overlap(self._record("diagnostics"), nuisance, ax)

    def plot_balance(self, functions: Any = None, ax: Any = None) -> Plot:
        """Draw the largest standardised differences of :meth:`balance`, and return ``(fig, ax)``."""
        return checks.plot_balance(self.balance(functions)[balance.LARGEST_GAP], ax)

    def plot_estimators(self, table: pd.DataFrame | None = None, ax: Any = None) -> Plot:
        """Draw a table of :meth:`compare_estimators`, by default the estimates alone, and return ``(fig, ax)``."""
        return estimators.plot_estimators(self._record("compare_estimators"), table, ax)
