"""The questions that only a continuous S allows."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.curve import effect_curve, plot_effect_curves
from doubleml_pce.designs.continuous.projection import projection
from doubleml_pce.designs.continuous.ranks import plot_ranks
from doubleml_pce.designs.continuous.regions import regions as in_regions
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.plots.style import Panels, Plot


class ContinuousAnalyses(ResultAttributes):
    """Each method holds the documentation of one analysis, and runs it."""

    def projection(
        self,
        basis: Mapping[Hashable, Callable[[Array, Array], ArrayLike]] | None = None,
        *,
        at: Any = None,
        rho: float | None = None,
    ) -> Estimates:
        """Describe how the effect depends on a continuous S, by the best linear fit on a basis.

        Parameters
        ----------
        basis : dict, optional
            Named functions of ``(s1, s0)``, the values of S under treatment and under control. An intercept is
            added. By default the one function is the change, ``s1 - s0``.
        at : optional
            Pairs ``(s1, s0)`` at which to evaluate the fitted effect, in place of returning the coefficients.
        rho : float, optional
            Another correlation of the two values of S than the fit's. Nothing is refitted.

        Returns
        -------
        Estimates
            The coefficients by term, or the effects at the given pairs.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, PCEScore, StrataCorrelation
        >>> from doubleml_pce.datasets import make_pce_marker
        >>> data = make_pce_marker(random_state=0)
        >>> score = PCEScore(StrataCorrelation(0.5))
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", score=score, margin=1, n_folds=1).fit()
        >>> pce.projection().summary.round(2)
                   coef  std err      t  P>|t|  2.5 %  97.5 %
        term
        Intercept  0.08     0.14   0.55   0.58  -0.20    0.36
        change     0.50     0.02  29.20   0.00   0.47    0.53
        """
        return self._run(projection, basis, at, rho)

    def effect_curve(
        self, changes: ArrayLike | None = None, *, knots: ArrayLike | None = None, rho: float | None = None
    ) -> Estimates:
        """Return the effect as a smooth function of the change that treatment makes in a continuous S.

        Parameters
        ----------
        changes : array, optional
            The changes at which to evaluate the curve. They must lie between the outer knots, or be 0. By default, a
            grid over the common ones.
        knots : array, optional
            The knots of the spline. By default they lie at quantiles of the change.
        rho : float, optional
            Another correlation of the two values of S than the fit's. Nothing is refitted.

        Returns
        -------
        Estimates
            The effects, indexed by the change. ``confint(joint=True)`` is a band for the whole curve.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, PCEScore, StrataCorrelation
        >>> from doubleml_pce.datasets import make_pce_marker
        >>> data = make_pce_marker(random_state=0)
        >>> score = PCEScore(StrataCorrelation(0.5))
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", score=score, margin=1, n_folds=1).fit()
        >>> pce.effect_curve([0, 2, 4]).coef.round(1)
        array([0.1, 1.1, 2. ])
        """
        return self._run(effect_curve, changes, knots, rho)

    def regions(
        self, regions: Mapping[Hashable, Callable[[Array, Array], ArrayLike]], *, rho: float | None = None
    ) -> Estimates:
        """Return the effect and the share in regions of a continuous S under treatment and under control.

        Parameters
        ----------
        regions : dict
            Named functions of ``(s1, s0)``, the values of S under treatment and under control. Each marks a group.
        rho : float, optional
            Another correlation of the two values of S than the fit's. Nothing is refitted.

        Returns
        -------
        Estimates
            The ``"effect"`` and the ``"share"`` of each region.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, PCEScore, StrataCorrelation
        >>> from doubleml_pce.datasets import make_pce_marker
        >>> data = make_pce_marker(random_state=0)
        >>> score = PCEScore(StrataCorrelation(0.5))
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", score=score, margin=1, n_folds=1).fit()
        >>> pce.regions({"rises by half": lambda s1, s0: s1 > 1.5 * s0}).coef.round(2)
        array([3.76, 0.3 ])
        """
        return self._run(in_regions, regions, rho)

    def plot_effect_curve(
        self,
        rho: ArrayLike | None = None,
        *,
        knots: ArrayLike | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Plot:
        """Draw the effect curve with its joint band, under one correlation or several.

        Parameters
        ----------
        rho : float or list, optional
            The correlations. By default, the fit's own.
        knots : array, optional
            The knots of the spline. By default they lie at quantiles of the change.
        level : float
            The confidence level.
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
        >>> from doubleml_pce import DoubleMLPCE, PCEScore, StrataCorrelation
        >>> from doubleml_pce.datasets import make_pce_marker
        >>> data = make_pce_marker(random_state=0)
        >>> score = PCEScore(StrataCorrelation(0.5))
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", score=score, margin=1, n_folds=1).fit()
        >>> fig, ax = pce.plot_effect_curve(rho=[0.2, 0.5])
        """
        values = [None] if rho is None else np.ravel(rho).tolist()
        if not values:
            raise RefusalError("rho must hold at least one correlation, or be None for the fit's own.", "bad_argument")
        curves = {value: self._run(effect_curve, None, knots, value) for value in values}
        return plot_effect_curves(self._fitted.fit, curves, level, ax)

    def plot_ranks(self, ax: Panels = None) -> Plot:
        """Draw each row's rank in its own fitted law of a continuous S. The ranks should be uniform.

        Parameters
        ----------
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
        >>> from doubleml_pce import DoubleMLPCE, PCEScore, StrataCorrelation
        >>> from doubleml_pce.datasets import make_pce_marker
        >>> data = make_pce_marker(random_state=0)
        >>> score = PCEScore(StrataCorrelation(0.5))
        >>> pce = DoubleMLPCE(data, "glm", 0.5, "glm", score=score, margin=1, n_folds=1).fit()
        >>> fig, axes = pce.plot_ranks()
        """
        return self._run(plot_ranks, ax)
