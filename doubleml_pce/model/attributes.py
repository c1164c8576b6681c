"""DoubleML's attributes for the results of a fit."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from doubleml import DoubleMLFramework
from sklearn.exceptions import NotFittedError
from sklearn.metrics import root_mean_squared_error

from doubleml_pce.analyses.base import Analysis
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.losses import evaluate
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.maketables import Publishable, Published


class ResultAttributes(Publishable):
    """DoubleML's result attributes, with one entry a stratum."""

    _results: Results | None
    _unfitted: Callable[[], Fit]
    notes: Any

    @property
    def _fitted(self) -> Results:
        if self._results is None:
            raise NotFittedError(
                "There are no results yet. Apply fit() first, and again after changing the sample splitting."
            )
        return self._results

    @property
    def _published(self) -> Published:
        published = self._fitted.effects._published
        warnings = [note for note in self.notes if note.is_warning]
        return published._replace(remarks=[*published.remarks, *warnings])

    def _to_pool(self) -> Estimates:
        return self._fitted.effects

    def _run(self, analysis: Analysis[Any], *args: Any) -> Any:
        return self._fitted.run(analysis, *args)

    @property
    def _framework(self) -> DoubleMLFramework | None:
        return None if self._results is None else self._results.effects.framework

    @_framework.setter
    def _framework(self, value: None) -> None:
        # DoubleML's constructor resets its framework; here that means having no results.
        self._results = value

    @property
    def coef(self) -> Array:
        """The effects."""
        return self._fitted.effects.coef

    @property
    def se(self) -> Array:
        """Their standard errors."""
        return self._fitted.effects.se

    @property
    def t_stat(self) -> Array:
        """Their t statistics."""
        return self._fitted.effects.t_stat

    @property
    def pval(self) -> Array:
        """Their p-values: with repeated splits, the medians."""
        return self._fitted.effects.pval

    @property
    def df(self) -> Array:
        """The degrees of freedom of their intervals and tests. They are finite with clusters or few rows."""
        return self._fitted.effects.df

    @property
    def all_coef(self) -> Array:
        """The effects, one column a repetition."""
        return self._fitted.effects.all_coef

    @property
    def all_se(self) -> Array:
        """The standard errors, one column a repetition."""
        return self._fitted.effects.all_se

    @property
    def summary(self) -> pd.DataFrame:
        """A table of the effects, one row a stratum."""
        return self._fitted.effects.summary

    @property
    def shares(self) -> Estimates:
        """The size of each stratum, as a part of the population."""
        return self._fitted.shares

    @property
    def means(self) -> Estimates:
        """The mean outcomes, indexed by (stratum, arm)."""
        return self._fitted.means

    @property
    def psi_elements(self) -> dict[str, Array]:
        """``psi_a`` and ``psi_b``, times the sampling weights, of shape (n_obs, n_rep, strata)."""
        return self._fitted.psi_elements

    @property
    def psi(self) -> Array:
        """The score at the estimates."""
        return self.psi_elements["psi_a"] * self.all_coef.T + self.psi_elements["psi_b"]

    @property
    def psi_deriv(self) -> Array:
        """The score's derivative in the effect."""
        return self.psi_elements["psi_a"]

    @property
    def predictions(self) -> dict[str, Array] | None:
        """The nuisance predictions, of shape (n_obs, n_rep, 1)."""
        return self._results.predictions if self._results and self._results.store_predictions else None

    @property
    def nuisance_targets(self) -> dict[str, Array] | None:
        """What each nuisance predicts, with NaN outside its own rows."""
        return self._results.targets if self._results and self._results.store_predictions else None

    @property
    def nuisance_loss(self) -> dict[str, Array] | None:
        """Each nuisance's weighted log loss or root mean squared error, on its own rows."""
        return None if self._results is None else self._results.loss

    @property
    def models(self) -> dict[str, Any] | None:
        """After ``fit(store_models=True)``, ``models[nuisance][treatment][repetition][fold]``, or None if unfitted."""
        return None if self._results is None else self._results.models

    @property
    def learner_weights(self) -> pd.DataFrame:
        """Each learner's weight in its stack and its own loss, by (nuisance, learner), averaged over repetitions."""
        return self._fitted.learner_weights

    @property
    def learner_audit(self) -> pd.DataFrame | None:
        """By stratum, your learners' effects beside those with each stacked with ``"auto"``; None without an audit."""
        return None if self._results is None or self._results.audit is None else self._results.audit.copy()

    def construct_framework(self) -> DoubleMLFramework:
        """Return the effects as a new ``DoubleMLFramework``.

        Returns
        -------
        DoubleMLFramework
            It can be added to, or concatenated with, that of another model on the same rows.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.construct_framework().thetas.round(2)
        array([0.14, 0.02, 0.03])
        """
        return self._fitted.scaled("difference").framework

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for the effects.

        Parameters
        ----------
        joint : bool
            Whether the intervals hold for all estimates at once, and not for each by itself. If :meth:`bootstrap` was
            not run, it is run with 2,000 draws.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The lower and the upper end of each interval.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.confint(level=0.9).round(2)
                       5.0 %  95.0 %
        stratum
        compliers       0.06    0.22
        never_takers   -0.02    0.06
        always_takers  -0.01    0.07
        """
        return self._fitted.effects.confint(joint, level)

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Any:
        """Run the multiplier bootstrap behind joint intervals and adjusted p-values.

        Parameters
        ----------
        method : {"normal", "wild", "Bayes"}
            The distribution of the multipliers.
        n_rep_boot : int
            The number of draws.

        Returns
        -------
        DoubleMLPCE
            The model itself.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1, random_state=0).fit()
        >>> pce.bootstrap().confint(joint=True).round(2)
                       2.5 %  97.5 %
        stratum
        compliers       0.02    0.26
        never_takers   -0.04    0.09
        always_takers  -0.04    0.09
        """
        self._fitted.effects.bootstrap(method, n_rep_boot)
        return self

    def p_adjust(self, method: str = "romano-wolf") -> pd.DataFrame:
        """Return p-values adjusted for testing several strata.

        Parameters
        ----------
        method : str
            ``"romano-wolf"``, or any method of statsmodels' ``multipletests``, such as ``"holm"``.

        Returns
        -------
        DataFrame
            The estimates as ``thetas``, and the adjusted p-values as ``pval``.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.p_adjust("holm").round(2)
                       thetas  pval
        stratum
        compliers        0.14  0.01
        never_takers     0.02  0.55
        always_takers    0.03  0.55
        """
        return self._fitted.effects.p_adjust(method)

    def evaluate_learners(
        self, learners: list[str] | None = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Array]:
        """Judge each nuisance's predictions on its own rows, by a metric of your choice.

        Parameters
        ----------
        learners : list of str, optional
            Keys of ``predictions``. By default, all.
        metric : function
            It is called as ``metric(y_true=, y_pred=)``, and with ``sample_weight=`` if the data have weights.

        Returns
        -------
        dict
            For each nuisance, an array with one row a repetition.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.evaluate_learners(["ml_g11"])["ml_g11"].round(2)
        array([[0.38]])
        """
        fit = self._fitted.fit
        table = fit.plan.table
        known = [key for key, nuisance in table.items() if not nuisance.is_hazard]
        if learners is None:
            learners = [key for key in known if table[key].rows(fit.sample).any()]
        keys = [learners] if isinstance(learners, str) else learners
        if not set(keys) <= set(known):
            message = f"learners must be among {known}, but is {learners}."
            if fit.hazard_losses:
                message += " For hazards, see nuisance_loss."
            raise RefusalError(message, "bad_argument")
        if not callable(metric):
            raise WrongTypeError(
                f"metric must be a function such as sklearn.metrics.mean_absolute_error, not {metric!r}."
            )
        return {key: evaluate(table[key], fit.sample, fit.predictions[key], metric) for key in keys}
