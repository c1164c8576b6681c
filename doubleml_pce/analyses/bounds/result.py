"""The range in which each effect lies without principal ignorability, and an interval for the effect."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import brentq
from scipy.special import stdtr

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.comparisons import join
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names
from doubleml_pce.results.doubts import are_small, small_labels, with_cautions
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.levels import bound_names, check_joint, check_level
from doubleml_pce.results.intervals.wald import quantile
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.bounds import plot_bounds
from doubleml_pce.results.plots.style import Plot, marking_small
from doubleml_pce.results.selection import Labelled

ENDS = ("lower", "upper")


class Bounds(Stored, Labelled, Publishable):
    """Trimming bounds on each stratum's effect, as :meth:`DoubleMLPCE.bounds` returns them.

    Attributes
    ----------
    ends : Estimates
        The two ends, indexed by (stratum, ``"lower"`` or ``"upper"``). A stratum whose estimated share is not above
        zero has infinite bounds, and is left out.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> bounds = pce.bounds(sharpen=False)
    >>> bounds.ends["always_takers"].coef.round(2)
    array([-0.11,  0.22])
    """

    def __init__(self, ends: Estimates, effects: pd.Series, title: str) -> None:
        self.ends = ends
        self._effects = effects
        self._index = effects.index
        self._title = title

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that apply."""
        return self.ends.notes

    @property
    def _labels(self) -> pd.Index:
        return self._index

    def __getitem__(self, labels: Any) -> "Bounds":
        """Select strata by a label, by its value in any level of the index, or by a list of such."""
        effects = self._effects.iloc[self._positions(labels)]
        of_ends = self.ends.index.droplevel(-1)
        rows = np.concatenate([np.flatnonzero(of_ends.isin([stratum])) for stratum in effects.index])
        return Bounds(self.ends._take(rows), effects, self._title)

    def _to_pool(self) -> Estimates:
        return self.ends

    @property
    def _published(self) -> Published:
        estimand = replace(self.ends._estimand, title=self._title, quantity="bounds")
        remarks = ["The interval covers the effect, and not the whole range (Imbens and Manski 2004).", *self.notes]
        return Published(self.summary, estimand, remarks, is_small=are_small(self._index, self.ends.notes))

    @property
    def _as_column(self) -> Published:
        """A row for each end, beside the interval for the effect. An end gets no stars, as it is no effect."""
        published = self._published
        summary = published.summary
        strata = [label if self._index.nlevels > 1 else (label,) for label in self._index]
        labels = [(*stratum, f"{end} bound") for stratum in strata for end in ENDS]
        index = index_of(labels, [*self._index.names, "end"])
        ends, errors, interval = np.split(summary.to_numpy(), 3, axis=1)
        values = np.column_stack([ends.ravel(), errors.ravel(), np.repeat(interval, len(ENDS), axis=0)])
        return published._replace(summary=pd.DataFrame(values, index, ["coef", "std err", *bound_names()]))

    def _by_stratum(self, values: Array, otherwise: float | list[float]) -> Array:
        """Lay out one value an end as one row a stratum."""
        table = np.full((len(self._index), 2), otherwise)
        table[self._index.isin(self.ends.index.droplevel(-1))] = values.reshape(-1, 2)
        return table

    @property
    def summary(self) -> pd.DataFrame:
        """The ends, their standard errors, and the 95 % interval for the effect."""
        ends = self._by_stratum(self.ends.coef, [-np.inf, np.inf])
        errors = self._by_stratum(self.ends.se, np.nan)
        values = np.hstack([ends, errors])
        table = pd.DataFrame(values, index=self._index.copy(), columns=[*ENDS, *(f"std err {end}" for end in ENDS)])
        return table.join(self.confint())

    def confint(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Return the interval of Imbens and Manski (2004), which covers the effect and not the whole range.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the intervals hold for all strata at once, by Bonferroni's rule.

        Returns
        -------
        DataFrame
            The lower and the upper end of each interval.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> bounds = pce.bounds(sharpen=False)
        >>> bounds.confint().round(2)
                       2.5 %  97.5 %
        stratum
        compliers      -1.22    1.59
        never_takers   -0.24    0.21
        always_takers  -0.17    0.28
        """
        check_joint(joint)
        level = check_level(level)
        pointwise = 1 - (1 - level) / len(self) if joint else level
        normal = self.ends._normal()
        critical: Array = np.empty(normal.values.shape)
        for lower, rep in product(range(0, len(critical), 2), range(critical.shape[1])):
            pair = (slice(lower, lower + 2), rep)
            critical[pair] = _critical_value(normal.values[pair], normal.errors[pair], normal.df[lower], pointwise)
        below, above = np.where(
            self.ends._replaced()[:, None],
            self.ends._rule.ends(normal, stdtr(normal.df[:, None], -critical)),
            [normal.values - critical * normal.errors, normal.values + critical * normal.errors],
        )
        # The interval runs from below the lower end to above the upper one.
        crossed = normal.values[::2] >= normal.values[1::2]
        low = np.where(crossed, np.minimum(below[::2], below[1::2]), below[::2])
        high = np.where(crossed, np.maximum(above[::2], above[1::2]), above[1::2])
        found = np.median([low, high], axis=2).T
        values = self._by_stratum(found, [-np.inf, np.inf])
        return pd.DataFrame(values, index=self._index.copy(), columns=bound_names(level))

    def plot(self, level: float = 0.95, ax: Axes | None = None) -> Plot:
        """Draw each range and its interval beside the fit's estimate.

        Parameters
        ----------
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
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> bounds = pce.bounds(sharpen=False)
        >>> fig, ax = bounds.plot()
        """
        ranges = self.summary[list(ENDS)].to_numpy()
        intervals = self.confint(level).to_numpy()
        with marking_small(small_labels(self.ends.notes)):
            return plot_bounds(self._index, ranges, intervals, self._effects.to_numpy(), self._title, level, ax)

    def _table(self) -> pd.DataFrame:
        return with_cautions(self.summary, are_small(self._index, self.ends.notes))

    def __repr__(self) -> str:
        return "\n".join([self._title, self._table().to_string(), *self.ends._remarks()])

    def _repr_html_(self) -> str:
        return html_tables({self._title: self._table()}, self.ends._remarks())


@join.register
def _join(first: Bounds, results: dict[Hashable, Bounds], names: Names) -> Bounds:
    ends = join(first.ends, {label: result.ends for label, result in results.items()}, names)
    tables = {label: result._effects.to_frame() for label, result in results.items()}
    effects = join(first._effects.to_frame(), tables, names)
    return Bounds(ends, effects.iloc[:, 0], first._title)


def _critical_value(ends: Array, errors: Array, df: float, level: float) -> float:
    """Return Imbens and Manski's, which falls from the two-sided value to the one-sided as the ends move apart."""
    two_sided = float(quantile((1 + level) / 2, df))
    if ends[0] >= ends[1] or not errors.any():
        return two_sided
    width = (ends[1] - ends[0]) / errors.max()
    return float(brentq(lambda c: stdtr(df, c + width) - stdtr(df, -c) - level, quantile(level, df) - 1, two_sided + 1))
