"""Sensitivity of the effects to an assumption that cannot be tested."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce._upstream import aggregate
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.comparisons import join, join_messages
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.admissible import admissible_means, admissible_strata
from doubleml_pce.analyses.sensitivity.assumptions import direction_warnings, score_warnings
from doubleml_pce.analyses.sensitivity.grid import surfaces
from doubleml_pce.analyses.sensitivity.idle import idle_parameters
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.analyses.sensitivity.tipping import FOUND, RULED_OUT, TippingSearch
from doubleml_pce.analyses.sensitivity.yardstick import yardstick
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.symptoms import IGNORED, INADMISSIBLE
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Names
from doubleml_pce.results.doubts import are_small, small_labels, with_cautions
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.intervals.levels import bound_names, check_joint, check_level
from doubleml_pce.results.labels import COMPARISON, index_of, stratum_index
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.sensitivity import plot_one_parameter, plot_two_parameters
from doubleml_pce.results.plots.style import Panels, Plot, marking_small
from doubleml_pce.results.selection import Labelled
from doubleml_pce.scores.assumption import ArmModel, Assumption
from doubleml_pce.scores.outcomes import OutcomeModel
from doubleml_pce.scores.strata import Monotonicity

#: A joint band is calibrated on at most so many values of each parameter.
_BAND_POINTS = 7


class Sensitivity(Stored, Labelled, Publishable):
    """Effects over a grid of departures from an assumption, as :meth:`DoubleMLPCE.sensitivity` returns them.

    Attributes
    ----------
    notes : tuple of str
        The warnings that apply.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, MeanDifference
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
    >>> grid.summary.loc["compliers"].round(2)
            coef  std err  2.5 %  97.5 %  admissible
    delta1
    -0.3   -0.05     0.06  -0.16    0.06        True
     0.0    0.14     0.05   0.04    0.24        True
     0.3    0.33     0.05   0.23    0.44        True
    """

    def __init__(self, fit: Fit, model: Assumption, axes: dict[str, Array]) -> None:
        self._fit = fit
        self._model = model
        self._axes = axes
        self._title = f"{fit.title} under {type(model).__name__}"
        # This also refuses an outcome that the model does not suit.
        farthest = self._farthest()
        admissible, problems = self._admissible(axes)
        self._grid = self._tabulate(admissible, 0.95)

        messages = []
        if problems:
            n_ruled_out = int((~admissible).sum())
            lead = f"{n_ruled_out:,} of {admissible.size:,} grid points are ruled out; see the column 'admissible'."
            messages.append(INADMISSIBLE(" ".join([lead, *problems])))
        if isinstance(model, ArmModel | Monotonicity):
            messages += share_warnings(fit)
        if model.is_continuous:
            largest = {name: max(values, key=abs) for name, values in axes.items()}
            messages += score_warnings(rescored(fit, replace(model, **largest)))
        self.notes = tuple(messages + direction_warnings(farthest) + self._idle_warnings())

    def __getstate__(self) -> dict[str, Any]:
        # The user's table may have columns that no model used, such as addresses.
        fit = replace(self._fit, sample=self._fit.sample.bare(), models=None)
        attributes = {name: value for name, value in self.__dict__.items() if name != "_published"}
        return super().__getstate__() | {"attributes": attributes | {"_fit": fit}}

    def _tabulate(self, admissible: Array, level: float) -> pd.DataFrame:
        """Return a row for each grid point and each stratum that exists there."""
        n_rep = self._fit.n_rep
        mesh = np.meshgrid(*self._axes.values(), indexing="ij")
        points = {name: values.ravel() for name, values in zip(self._axes, mesh, strict=True)}
        tables = []
        for stratum, surface in surfaces(self._fit, self._model, self._axes).items():
            coef, error = aggregate(surface.all_coef.reshape(-1, n_rep), surface.all_se.reshape(-1, n_rep))
            ends = [surface.bound(side, level).ravel() for side in (-1, 1)]
            bounds = dict(zip(bound_names(level), ends, strict=True))
            table = pd.DataFrame({**points, "stratum": stratum, "coef": coef, "std err": error, **bounds})
            tables.append(table.assign(admissible=admissible.ravel())[~np.isnan(coef)])
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def _farthest(self) -> Fit:
        """Return the record at the largest finite departures, where a strata model leaves the fewest compliers."""
        ends = {}
        for name, values in self._axes.items():
            departures = values[np.isfinite(values) & (values != self._model.neutral)]
            ends[name] = departures.max() if len(departures) else values[0]
        return rescored(self._fit, replace(self._model, **ends))

    def _idle(self) -> dict[Any, list[str]]:
        """Return, for each stratum, the varied parameters that do not enter its effect."""
        strata = self._grid["stratum"].unique()
        return {stratum: idle_parameters(self._fit, self._model, self._axes, stratum) for stratum in strata}

    def _idle_warnings(self) -> list[Note]:
        """Warn if no varied parameter enters any effect."""
        idle = self._idle()
        if any(len(names) < len(self._axes) for names in idle.values()):
            return []

        def enters_some_effect(name: str) -> bool:
            return not all(idle_parameters(self._fit, self._model, [name], stratum) for stratum in idle)

        alternative = next(filter(enters_some_effect, self._model.parameters), "another assumption")
        detail = (
            f"the effect for {' and '.join(idle)} does not depend on {' or '.join(self._axes)} here, so the grid "
            f"is no evidence of robustness. Vary {alternative} instead."
        )
        return [IGNORED(detail)]

    def _admissible(self, axes: dict[str, Array]) -> tuple[Array, list[str]]:
        """Return which grid points the data allow, and the reasons against the others."""
        if isinstance(self._model, ArmModel):
            return admissible_means(self._fit, self._model, axes)
        return admissible_strata(self._fit, self._model, axes)

    def _is_admissible(self, point: Array) -> bool:
        admissible, _ = self._admissible(dict(zip(self._axes, point[:, None], strict=True)))
        return bool(admissible.all())

    @property
    def table(self) -> pd.DataFrame:
        """One row for each grid point and stratum, with a column ``comparison`` if there are several arms.

        It has the parameters, ``stratum``, ``coef``, ``std err``, the 95 % bounds, and ``admissible``, which is False
        where the data rule the point out.
        """
        return self._grid.copy()

    @property
    def _labels(self) -> pd.Index:
        return self.summary.index

    def __getitem__(self, labels: Any) -> pd.DataFrame:
        """Select rows of ``summary`` by a label, by its value in any level of the index, or by a list of such."""
        return self.summary.iloc[self._positions(labels)]

    @property
    def summary(self) -> pd.DataFrame:
        """The numbers of ``table``, indexed by the stratum and the parameters."""
        return self._indexed(self.table)

    def _indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_index([name for name in (COMPARISON, "stratum", *self._axes) if name in table])

    def confint(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Return the interval at each grid point, indexed like ``summary``.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the intervals hold for all strata and grid points at once, and not for each by itself.

        Returns
        -------
        DataFrame
            The lower and the upper end of each interval.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
        >>> grid.confint(level=0.9).loc["compliers"].round(2)
                5.0 %  95.0 %
        delta1
        -0.3    -0.14    0.04
         0.0     0.06    0.22
         0.3     0.25    0.42
        """
        check_joint(joint)
        level = check_level(level)
        pointwise = self._level_of_band(level) if joint else level
        bounds = self._indexed(self._table_at(pointwise))[bound_names(pointwise)]
        return bounds.set_axis(bound_names(level), axis=1)

    def _level_of_band(self, level: float) -> float:
        """Return the level at which pointwise intervals hold jointly. The effects are smooth, so a coarse grid does."""
        effects_at_points: dict[Hashable, Estimates] = dict(enumerate(self._coarse_effects()))
        tail = joined(effects_at_points, [], "point")._joint_tail(level)
        return max(1 - 2 * float(np.median(tail)), level)

    def _coarse_effects(self) -> Iterator[Estimates]:
        lines = []
        for values in self._axes.values():
            lines.append(np.unique(np.quantile(values, np.linspace(0, 1, _BAND_POINTS), method="nearest")))
        n_estimates = prod(map(len, lines)) * len(self._fit.strata)
        require_memory(
            2 * n_estimates * self._fit.n_rep * self._fit.units().count, "A joint band", "Use a smaller grid."
        )
        return self._effects_at(lines)

    def _to_pool(self) -> Estimates:
        """Return the effects at all grid points, in the order of ``summary``."""
        require_memory(
            2 * len(self._grid) * self._fit.n_rep * self._fit.units().count, "Pooling", "Use a smaller grid."
        )
        found = joined(dict(enumerate(self._effects_at(self._axes.values()))), [], "point")
        estimand = self._fit.effect(f" under {type(self._model).__name__}", varied=repr(self._model))
        result = Estimates(self._labels, found.all_coef, found._influence, estimand, self.notes, found._rule)
        return result._with(_context=found._context)

    @cached_property
    def _published(self) -> Published:
        """The effects with their p-values, for a table."""
        Limit.TABLE_ROWS.require(len(self._grid), "The table")
        published = self._to_pool()._published
        n_outer = published.summary.index.nlevels - len(self._axes)
        labels = []
        for label in published.summary.index:
            values = zip(self._axes, label[n_outer:], strict=True)
            labels.append((*label[:n_outer], ", ".join(f"{name} = {value:.6g}" for name, value in values)))
        summary = published.summary.assign(admissible=self._grid["admissible"].to_numpy())
        summary.index = index_of(labels, [*summary.index.names[:n_outer], "departure"])
        return published._replace(summary=summary)

    def _effects_at(self, lines: Iterable[Array]) -> Iterator[Estimates]:
        for point in product(*lines):
            yield effects(rescored(self._fit, replace(self._model, **dict(zip(self._axes, point, strict=True)))))

    def _table_at(self, level: float) -> pd.DataFrame:
        admissible, _ = self._admissible(self._axes)
        return self._tabulate(admissible, level)

    def yardstick(self) -> pd.DataFrame:
        """Return what to compare a tipping point with. Nothing is refitted.

        Two strata that share a cell differ in their covariates, and so in their fitted mean outcome. If a smaller
        hidden difference than that overturns a finding, the finding is fragile. The yardstick exists for
        ``MeanDifference``, ``MeanRatio`` and ``OutcomeOddsRatio``.

        Returns
        -------
        DataFrame
            By stratum and by each varied parameter that enters its effect: the value of the parameter that is
            ``explained by covariates``, and the ``std dev of outcome``.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
        >>> grid.yardstick().round(2)
                                 explained by covariates  std dev of outcome
        stratum       parameter
        compliers     delta1                        0.09                0.44
        always_takers delta1                        0.09                0.44
        """
        if not isinstance(self._model, OutcomeModel):
            raise RefusalError(
                "The yardstick is for how strata differ in outcome: MeanDifference, MeanRatio or OutcomeOddsRatio. "
                f"{type(self._model).__name__} has none.",
                "no_yardstick",
            )
        entering = {}
        for stratum, idle in self._idle().items():
            entering[stratum] = [name for name in self._axes if name not in idle]
        return yardstick(self._fit, self._model, entering)

    def tipping_points(self, level: float = 0.95) -> pd.DataFrame:
        """Return the smallest departure at which each stratum's estimate, and its interval, reaches zero.

        With two parameters, the departure is the straight-line distance from the neutral values. For ratios it is
        measured in logarithms.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The parameters and a ``status``, indexed by (stratum, ``"estimate"`` or ``"interval"``). The parameters are
            NaN if no point in the range tips the effect, or if they do not enter it.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
        >>> grid.tipping_points().loc["compliers"].round(2)
                      delta1 status
        reaches zero
        estimate       -0.22  found
        interval       -0.07  found
        """
        search = TippingSearch(self._fit, self._model, self._axes)
        strata = list(self._grid["stratum"].unique())
        rows = []
        for stratum in tracked(strata, len(strata), "Tipping points"):
            # Without a level, the search is for the estimate itself.
            for confidence in (None, check_level(level)):
                point, status = search.find(stratum, confidence)
                if point is None:
                    point = np.full(len(self._axes), np.nan)
                elif status == FOUND and not self._is_admissible(point):
                    status = RULED_OUT
                rows.append([*point, status])
        index = stratum_index(strata, ["estimate", "interval"], "reaches zero")
        return pd.DataFrame(rows, index=index, columns=[*self._axes, "status"])

    def plot(self, stratum: str | None = None, ax: Panels = None) -> Plot:
        """Draw curves with bands for one parameter, or a panel of contours a stratum for two.

        Parameters
        ----------
        stratum : str, optional
            The one stratum to draw. By default, all.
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
        >>> from doubleml_pce import DoubleMLPCE, MeanDifference
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> grid = pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3])
        >>> fig, ax = grid.plot()
        """
        table = self._grid
        if stratum is not None:
            if stratum not in set(table["stratum"]):
                raise RefusalError(
                    f"{stratum!r} is not among the results. {suggestion(stratum, list(table['stratum'].unique()))}",
                    "unknown_stratum",
                )
            table = table[table["stratum"] == stratum]
        if COMPARISON in table:
            table = table.assign(stratum=list(zip(table[COMPARISON], table["stratum"], strict=True)))
        with marking_small(small_labels(self.notes)):
            return self._draw(table, ax)

    def _draw(self, table: pd.DataFrame, ax: Panels) -> Plot:
        names = list(self._axes)
        idle = self._idle()
        if len(names) == 2:
            return plot_two_parameters(table, names, bound_names(), self._model.neutral, self._title, idle, ax)
        spans_a_decade = self._model.multiplicative and table[names[0]].max() >= 10 * table[names[0]].min()
        label = f"{self._fit.title}\n(95 % intervals)"
        return plot_one_parameter(table, names[0], bound_names(), label, spans_a_decade, idle, ax)

    @cached_property
    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        """The tables that are displayed, by their titles. The tipping points come first."""
        points = self.tipping_points()
        points = with_cautions(points, are_small(points.index, self.notes))
        tables = {f"Tipping points: {self._title}": points}
        has_yardstick = isinstance(self._model, OutcomeModel) and not self._fit.score.direct_effects
        if has_yardstick and len(yardsticks := self.yardstick()):
            tables["Yardstick: the value of each parameter that the measured covariates account for"] = yardsticks
        tables["Effects on the grid"] = self.table
        return tables

    def __repr__(self) -> str:
        blocks = [f"{title}\n{table.to_string(max_rows=30, na_rep='')}" for title, table in self._shown_tables.items()]
        return "\n".join(["\n\n".join(blocks), *self.notes])

    def _repr_html_(self) -> str:
        return html_tables(self._shown_tables, self.notes)


class JoinedSensitivity(Sensitivity):
    """The grids of several comparisons."""

    def __init__(self, parts: dict[Any, Sensitivity], names: Names) -> None:
        first = next(iter(parts.values()))
        self._parts = parts
        # These are the same in all parts, as far as printing and plotting read them.
        self._fit = first._fit
        self._model = first._model
        self._axes = first._axes
        self._title = first._title
        self._grid = _stacked({label: part._grid for label, part in parts.items()})
        self.notes = tuple(join_messages({label: part.notes for label, part in parts.items()}, names))

    def _idle(self) -> dict[Any, list[str]]:
        idle: dict[Any, list[str]] = {}
        for label, part in self._parts.items():
            for stratum, names in part._idle().items():
                idle[label, stratum] = names
        return idle

    def tipping_points(self, level: float = 0.95) -> pd.DataFrame:
        tables = {label: part.tipping_points(level) for label, part in self._parts.items()}
        return join(next(iter(tables.values())), tables, self._fit.sample.names)

    def _coarse_effects(self) -> Iterator[Estimates]:
        return chain.from_iterable(part._coarse_effects() for part in self._parts.values())

    def _effects_at(self, lines: Iterable[Array]) -> Iterator[Estimates]:
        return chain.from_iterable(part._effects_at(lines) for part in self._parts.values())

    def yardstick(self) -> pd.DataFrame:
        tables = {label: part.yardstick() for label, part in self._parts.items()}
        return join(next(iter(tables.values())), tables, self._fit.sample.names)

    def _table_at(self, level: float) -> pd.DataFrame:
        return _stacked({label: part._table_at(level) for label, part in self._parts.items()})


def _stacked(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Put the comparisons' tables under each other, with the comparison as the first column."""
    return pd.concat(tables, names=[COMPARISON]).reset_index(COMPARISON).reset_index(drop=True)


@join.register
def _join(first: Sensitivity, results: dict[Any, Sensitivity], names: Names) -> Sensitivity:
    return JoinedSensitivity(results, names)
