"""DoubleML's sensitivity analysis, for a confounder of the treatment."""

from collections.abc import Hashable
from copy import deepcopy
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from doubleml_pce._upstream import sensitivity_text
from doubleml_pce.analyses.confounding.benchmark import benchmark
from doubleml_pce.analyses.confounding.contours import plot_contours
from doubleml_pce.analyses.confounding.scenario import sensitivity_analysis
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.model.attributes import ResultAttributes


class Confounding(ResultAttributes):
    """The members have DoubleML's arguments and layout, with one entry a stratum."""

    def sensitivity_analysis(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: ArrayLike = 0.0,
        *,
        worst_case: bool = True,
    ) -> Any:
        """Bound the effects under an omitted confounder of the treatment, without refitting.

        Parameters
        ----------
        cf_y : float
            The part of the residual variance of S and the outcome, in any mix, that the confounder explains.
        cf_d : float
            The part of the mean of 1 / (pi (1 - pi)) that is lost without it, as in ``DoubleMLIRM``.
        rho : float
            How far the two work together, from -1 to 1.
        level : float
            The level of each one-sided confidence bound.
        null_hypothesis : float, or one for each stratum
            The effect for which the robustness values are found.
        worst_case : bool
            Whether the confounder may also move each stratum's part of its cells. False assumes that it does not,
            which gives narrower bounds that hold only for a weak confounder.

        Returns
        -------
        DoubleMLPCE
            The model itself. The results are in ``sensitivity_params`` and ``sensitivity_summary``.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.sensitivity_analysis().sensitivity_params["rv"].round(3)
        array([0.021, 0.014, 0.016])
        """
        scenario = (cf_y, cf_d, rho, level, null_hypothesis, worst_case)
        self._fitted.scenario = self._run(sensitivity_analysis, *scenario)
        return self

    @property
    def sensitivity_params(self) -> dict[str, Any] | None:
        """The last scenario's ``theta``, ``se``, ``ci``, ``rv``, ``rva`` and ``input``. None after a new fit."""
        if self._results is None or self._results.scenario is None:
            return None
        return deepcopy(self._results.scenario.params)

    @property
    def sensitivity_summary(self) -> str:
        """The last scenario's bounds and robustness values, as text."""
        scenario = self._fitted.scenario
        return scenario.summary() if scenario else sensitivity_text(None, None, None)

    def sensitivity_plot(
        self,
        idx_treatment: int = 0,
        value: str = "theta",
        rho: float | None = None,
        level: float | None = None,
        null_hypothesis: float | None = None,
        include_scenario: bool = True,
        benchmarks: dict[str, Any] | None = None,
        fill: bool = True,
        grid_bounds: tuple[float, float] = (0.15, 0.15),
        grid_size: int = 100,
    ) -> Any:
        """Draw contours of an effect's bound over the strength of an omitted confounder.

        Call :meth:`sensitivity_analysis` first. The bound is the one on the side of the null hypothesis.

        Parameters
        ----------
        idx_treatment : int
            The position of the stratum in ``strata``.
        value : {"theta", "ci"}
            Whether the bound itself is drawn, or its confidence bound.
        rho, level, null_hypothesis : float, optional
            As in :meth:`sensitivity_analysis`. By default, those of its last call.
        include_scenario : bool
            Whether the ``cf_y`` and ``cf_d`` of that call are marked.
        benchmarks : dict, optional
            Further points to mark, as lists under the keys ``cf_y``, ``cf_d`` and ``name``.
        fill : bool
            Whether the contours are filled.
        grid_bounds : tuple of float
            The largest ``cf_d`` and ``cf_y`` to draw.
        grid_size : int
            The number of points along each axis.

        Returns
        -------
        plotly Figure
            The contours.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> figure = pce.sensitivity_analysis().sensitivity_plot(grid_size=20)
        """
        sensitivity_analysis.require(self._fitted.fit)
        scenario = self._fitted.scenario
        if scenario is None:
            raise RefusalError("Apply sensitivity_analysis() before sensitivity_plot().", "needs_scenario")
        changes = {"rho": rho, "level": level, "null_hypothesis": null_hypothesis}
        look = {"include_scenario": include_scenario, "fill": fill}
        return plot_contours(scenario, idx_treatment, value, changes, benchmarks, grid_bounds, grid_size, **look)

    def sensitivity_benchmark(
        self, benchmarking_set: list[Hashable], fit_args: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        """Measure how strong a confounder some observed covariates are, by refitting without them.

        The model is left as it is.

        Parameters
        ----------
        benchmarking_set : list of str
            The covariates to leave out.
        fit_args : dict, optional
            Arguments of :meth:`fit` for the refit.

        Returns
        -------
        DataFrame
            By stratum, the covariates' ``cf_y``, ``cf_d`` and ``rho``, and the change ``delta_theta`` in the effect.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.sensitivity_benchmark(["smsa66"]).round(2)
                       cf_y  cf_d   rho  delta_theta
        stratum
        compliers      0.01  0.24  0.67         0.06
        never_takers   0.01  0.24  1.00         0.06
        always_takers  0.00  0.24  1.00         0.03
        """
        return self._run(benchmark, benchmarking_set, fit_args)
