"""Effects by group, with the tests that they are equal and their forest plot."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from doubleml_pce.analyses.comparisons import join, join_estimates
from doubleml_pce.analyses.subgroups.equality import Equality, equality
from doubleml_pce.analyses.subgroups.grouping import FACTOR
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.maketables import Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.curves import positions_of
from doubleml_pce.results.plots.estimates import Points
from doubleml_pce.results.plots.forest import Forest, plot_forest
from doubleml_pce.results.plots.style import Panels, Plot

_TESTS = "Tests that the groups have equal effects"


class GroupEffects(Estimates):
    """Effects within groups, as :meth:`DoubleMLPCE.gate` returns them. They are :class:`Estimates`.

    For a list of factors, the printed result shows the tests of :meth:`test_equality`, and the plot is a forest plot.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> data = load_card(baseline_only=True)
    >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
    >>> pce.gate(["black", "smsa66"])["black"].coef.round(2)
    array([0.03, 0.01])
    """

    #: For each estimate, the number of rows in its group and in all.
    _row_counts: Array
    #: With a list of factors, the effects in all rows.
    _overall: Estimates | None

    def _take(self, positions: Array) -> "GroupEffects":
        return as_groups(super()._take(positions), self._row_counts[positions], self._overall)

    def test_equality(self) -> pd.DataFrame:
        """Test, for each stratum and factor, that the effect is the same in all groups.

        This is the test of interaction in a forest plot, on the scale of the effects. It is Wald's test, with an
        allowance for few clusters. Where events or members are few, it follows the groups' own intervals.

        Returns
        -------
        DataFrame
            The chi-squared ``statistic`` that is as extreme as the test, its ``df`` and the ``pvalue``; with repeated
            splits, their medians. A group whose interval is a point or the whole line is not counted. If fewer than
            two groups remain, as for an assumed effect, ``df`` is 0 and the others are NaN.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> pce.gate(["black", "smsa66"]).test_equality().round(2)
                             statistic  df  pvalue
        stratum      factor
        never_takers black        0.08   1    0.77
                     smsa66       0.06   1    0.81
        """
        return self._tests.copy()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        factors = self.index.droplevel("group")
        normal = self._normal()
        matrices = self._influence.matrices()
        tests = []
        for positions in positions_of(factors.to_flat_index()).values():
            rule = self._rule.select(positions, len(self))
            tests.append(equality(normal.take(positions), rule, [matrix[positions] for matrix in matrices]))
        return pd.DataFrame(tests, index=factors.unique(), columns=Equality._fields).astype({"df": int})

    def plot(self, level: float = 0.95, joint: bool = False, ax: Panels = None) -> Plot:
        """Draw the effects with their intervals. For a list of factors, that is a forest plot.

        A forest plot has a panel for each stratum, with the overall effect and a heading for each factor. Beside each
        interval are the group's rows in the two arms and its estimate, and beside each heading the test of equality.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the groups' intervals hold for all of them at once, and not for each by itself.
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
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> fig, ax = pce.gate(["black", "smsa66"]).plot()
        """
        if self._overall is None:
            return super().plot(level, joint, ax)
        points = Points(self.coef, self.confint(joint, level).to_numpy(), self._small)
        overall = self._overall
        overall_points = Points(overall.coef, overall.confint(level=level).to_numpy(), overall._small)
        pvalues = self._pvalues()
        forests = {}
        for key, positions in positions_of(self.index.droplevel([FACTOR, "group"]).to_flat_index()).items():
            labels = self.index[positions]
            forests[key] = Forest(
                factors=labels.get_level_values(FACTOR),
                groups=labels.get_level_values("group"),
                points=points.take(positions),
                row_counts=self._row_counts[positions, 0],
                pvalues=pvalues[positions],
                overall=overall_points.take(np.array([overall.index.get_loc(key)])),
                total=self._row_counts[positions[0], 1],
            )
        interval = f"{100 * level:g} % {'joint interval' if joint else 'interval'}"
        return plot_forest(forests, self.title, interval, ax, self._estimand.is_logged)

    @property
    def _published(self) -> Published:
        published = super()._published
        if self._overall is None:
            return published
        is_first = ~self.index.droplevel("group").duplicated()
        tests = np.where(is_first, self._pvalues(), np.nan)
        further = {"rows": self._row_counts[:, 0], "p for equal effects": tests}
        return published._replace(summary=published.summary.assign(**further))

    def _pvalues(self) -> Array:
        """Return, for each estimate, the p-value of its factor's test, or NaN if there is nothing to test."""
        codes, _ = self.index.droplevel("group").factorize()
        return self._tests["pvalue"].to_numpy()[codes]

    def _shown_tests(self) -> dict[str, pd.DataFrame]:
        return {} if self._overall is None else {_TESTS: self._tests}

    def __repr__(self) -> str:
        tables = [f"\n{title}\n{table.to_string(max_rows=60)}" for title, table in self._shown_tests().items()]
        return "\n".join([super().__repr__(), *tables])

    def _repr_html_(self) -> str:
        return html_tables({self.title: self._table()} | self._shown_tests(), self._remarks())


def as_groups(estimates: Estimates, row_counts: Array, overall: Estimates | None) -> GroupEffects:
    """Return estimates as those of groups, with the attributes that these have besides."""
    result = object.__new__(GroupEffects)
    vars(result).update(vars(estimates), _row_counts=row_counts, _overall=overall)
    return result


@join.register
def _join_groups(first: GroupEffects, results: dict[Hashable, GroupEffects], names: Names) -> GroupEffects:
    overall = {label: result._overall for label, result in results.items() if result._overall is not None}
    row_counts = np.concatenate([result._row_counts for result in results.values()])
    effects = join_estimates(first, dict(results), names)
    return as_groups(effects, row_counts, join_estimates(first, overall, names) if overall else None)
