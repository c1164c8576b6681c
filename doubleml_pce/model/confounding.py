"""DoubleML's sensitivity analysis, for a confounder of the treatment."""

from copy import deepcopy
from typing import Any

import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._upstream import sensitivity_text
from doubleml_pce.analysis.sensitivity.benchmark import benchmark
from doubleml_pce.analysis.sensitivity.confounding import Scenario
from doubleml_pce.analysis.sensitivity.contours import plot_contours
from doubleml_pce.model.attributes import ResultAttributes


class Confounding(ResultAttributes):
    """The members have DoubleML's arguments and layout, with one entry a stratum."""

    def sensitivity_analysis(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: Any = 0.0,
        *,
        worst_case: bool = False,
    ) -> Any:
        """Bound the effects under an omitted confounder of the treatment, without refitting, and return the model.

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
            Whether the confounder may also move each stratum's part of its cells, which widens the bounds.
        """
        fit = self._record("sensitivity_analysis")
        self._fitted.scenario = Scenario(fit, cf_y, cf_d, rho, level, null_hypothesis, worst_case)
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
        """Return plotly contours of the bound (``"theta"``) or confidence bound (``"ci"``) on the side of the null.

        ``idx_treatment`` is a position in ``strata``. ``rho``, ``level`` and ``null_hypothesis`` are by default those
        of the last scenario. ``benchmarks`` is a dict of lists under the keys ``cf_y``, ``cf_d`` and ``name``.
        """
        self._record("sensitivity_analysis")
        scenario = self._fitted.scenario
        if scenario is None:
            raise RefusalError("Apply sensitivity_analysis() before sensitivity_plot().")
        changes = {"rho": rho, "level": level, "null_hypothesis": null_hypothesis}
        look = {"include_scenario": include_scenario, "fill": fill}
        return plot_contours(scenario, idx_treatment, value, changes, benchmarks, grid_bounds, grid_size, **look)

    def sensitivity_benchmark(
        self, benchmarking_set: list[Any], fit_args: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        """Refit without some covariates, and return by stratum their ``cf_y``, ``cf_d``, ``rho`` and ``delta_theta``.

        ``fit_args`` holds arguments of :meth:`fit` for that refit. The model is left as it is.
        """
        return benchmark(self._record("sensitivity_benchmark"), benchmarking_set, fit_args)
