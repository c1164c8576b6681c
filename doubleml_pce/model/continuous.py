"""The questions that only a continuous S allows."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array
from doubleml_pce.analysis.continuous.curve import EffectCurve, effect_curve, plot_effect_curves
from doubleml_pce.analysis.continuous.projection import projection
from doubleml_pce.analysis.continuous.ranks import plot_ranks
from doubleml_pce.analysis.continuous.regions import regions as in_regions
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.plots.style import Panels, Plot


class ContinuousAnalyses(ResultAttributes):
    """Each method hands the record of the fit to one module of ``analysis.continuous``."""

    def projection(
        self,
        basis: Mapping[Hashable, Callable[[Array, Array], Any]] | None = None,
        *,
        at: Any = None,
        rho: float | None = None,
    ) -> Estimates:
        """Project the effect on functions of a continuous S under treatment and under control."""
        result = projection(self._fitted.fit, basis, at, rho)
        return self._fitted.audited(result, lambda rival: projection(rival, basis, at, rho))

    def effect_curve(
        self, changes: ArrayLike | None = None, *, knots: ArrayLike | None = None, rho: float | None = None
    ) -> Estimates:
        """Return the effect as a smooth function of the change that treatment makes in a continuous S."""
        return self._audited_curve(changes, knots, rho)

    def _audited_curve(self, changes: ArrayLike | None, knots: ArrayLike | None, rho: float | None) -> EffectCurve:
        curve = effect_curve(self._fitted.fit, changes, knots, rho)
        self._fitted.audited(curve, lambda rival: effect_curve(rival, curve.index, curve.knots, rho))
        return curve

    def regions(
        self, regions: Mapping[Hashable, Callable[[Array, Array], Any]], *, rho: float | None = None
    ) -> Estimates:
        """Return the effect and the share in regions of a continuous S under treatment and under control."""
        result = in_regions(self._fitted.fit, regions, rho)
        return self._fitted.audited(result, lambda rival: in_regions(rival, regions, rho))

    def plot_effect_curve(
        self,
        rho: ArrayLike | None = None,
        *,
        knots: ArrayLike | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Plot:
        """Draw the effect curve with its joint band, under one correlation or several."""
        values = [None] if rho is None else np.ravel(rho).tolist()
        if not values:
            raise RefusalError("rho must hold at least one correlation, or be None for the fit's own.")
        curves = {value: self._audited_curve(None, knots, value) for value in values}
        return plot_effect_curves(self._fitted.fit, curves, level, ax)

    def plot_ranks(self, ax: Panels = None) -> Plot:
        """Draw each row's rank in its own fitted law of a continuous S. The ranks should be uniform."""
        return plot_ranks(self._fitted.fit, ax)
