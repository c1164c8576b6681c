"""The one result type."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLFramework
from scipy.special import ndtr, ndtri, stdtr

from doubleml_pce._stored import Stored
from doubleml_pce._upstream import Framework, LazyCore
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array
from doubleml_pce.results.doubts import are_small, with_cautions
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.intervals.binomial import Normal, Proportions
from doubleml_pce.results.intervals.robust import Intervals, Ratio, format_set, robust_set
from doubleml_pce.results.labels import COMPARISON, joined_index
from doubleml_pce.results.maketables import Origin, Publishable
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.estimates import Points, plot_estimates
from doubleml_pce.results.plots.style import Panels, Plot, pretty
from doubleml_pce.results.units.base import quantile

_DEFAULT_DRAWS = 2000
_RARE_REMARK = (
    "For {} of these estimates, events or non-events are too few for the normal approximation. Their intervals and "
    "p-values come from Korn and Graubard's binomial intervals, not from the standard errors."
)


def check_level(level: float) -> float:
    """Return a confidence level, after checking it."""
    if not 0 < level < 1:
        raise RefusalError(f"level must lie strictly between 0 and 1, such as 0.95, but is {level}.")
    return float(level)


def bound_names(level: float = 0.95) -> list[str]:
    """Return DoubleML's column names for the two ends of an interval."""
    return [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, 1 - (1 - level) / 2)]


def check_joint(joint: object) -> None:
    """Refuse a level that was given in the place of ``joint``."""
    if not isinstance(joint, bool):
        level = joint if isinstance(joint, float) and 0 < joint < 1 else 0.9
        raise TypeError(f"joint must be True or False, but is {joint!r}. Give a level by name: confint(level={level}).")


class Estimates(Stored, Publishable):
    """Named estimates with their influence values. The methods of a fitted model return these.

    With repeated splits, estimates, bounds and p-values are medians over the repetitions, as in DoubleML. For ratios,
    ``coef`` and the bounds are ratios, and everything else is on the log scale. With clusters, intervals and tests use
    the t distribution with ``df`` degrees of freedom. ``maketables.ETable`` takes them as a column.

    A probability with fewer than 10 effective events or non-events gets Korn and Graubard's interval, which is not
    symmetric. Differences of such probabilities get intervals and p-values that are built from those.

    Select estimates by their labels, as in ``shares["compliers"]``. An estimate whose stratum is too small for its
    interval is marked when it is printed or drawn, and gets no stars in a table.

    Attributes
    ----------
    index : pandas.Index
        The name of each estimate.
    title : str
        What is estimated.
    notes : tuple of str
        The warnings that apply to these estimates.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.shares["compliers"].summary.round(2)
               coef  std err    t  P>|t|  2.5 %  97.5 %
    stratum
    compliers  0.12     0.02  5.0    0.0   0.07    0.17
    """

    #: The probabilities that the estimates are made of, if they are. Results of earlier releases have none.
    _proportions: Proportions | None = None
    #: For the effects of small strata, what their robust sets are made from, by label.
    _ratios: Mapping[Any, list[Ratio]] = {}

    def __init__(
        self,
        index: pd.Index,
        values: Array,
        influence: Influence,
        title: str,
        origin: Origin | None,
        *,
        log: bool = False,
        effect: bool = True,
        notes: tuple[Note, ...] = (),
        proportions: Proportions | None = None,
    ) -> None:
        self.index = index
        self.title = title
        self.notes = notes
        self._influence = influence
        self._made_from = origin
        # Whether the values are logarithms of ratios, and whether a plot should mark "no effect".
        self._log = log
        self._effect = effect
        self._proportions = proportions
        core = LazyCore(values, influence.standard_errors(), influence)
        self._framework = Framework(core, [self._name_of(label) for label in index])

    def _name_of(self, label: Hashable) -> str:
        """Write a label of the index as text, on the scale of the tests."""
        name = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
        return f"log {name}" if self._log else name

    @property
    def framework(self) -> DoubleMLFramework:
        """The estimates as a ``DoubleMLFramework``, to combine with other models on the same rows.

        It has DoubleML's normal intervals, also with clusters or with few events.
        """
        return self._framework

    @property
    def _published(self) -> "Estimates":
        return self

    @property
    def _origin(self) -> Origin | None:
        return self._made_from

    def _shown(self, values: Array) -> Array:
        """Turn values on the scale of the tests into those that are reported."""
        return np.exp(values) if self._log else values.copy()

    @property
    def coef(self) -> Array:
        """The estimates."""
        return self._shown(self._framework.thetas)

    @property
    def se(self) -> Array:
        """The standard errors."""
        return self._framework.ses.copy()

    @property
    def t_stat(self) -> Array:
        """The t statistics."""
        # An estimate that is known exactly, such as the share of everyone, has no error to divide by.
        with np.errstate(divide="ignore"):
            return self._framework.t_stats

    @property
    def pval(self) -> Array:
        """The two-sided p-values for zero, or for a ratio of one."""
        with np.errstate(divide="ignore"):
            return self._as_normal().pvals

    @property
    def df(self) -> Array:
        """The degrees of freedom of each interval and test. They are finite with clusters or few rows."""
        return self._influence.degrees_of_freedom()

    def _as_normal(self) -> Framework:
        """Return the framework with the normal statistics that are as extreme as those of the tests."""
        df = self.df[:, None]
        rare = self._rare()
        if np.isinf(df).all() and not rare.any():
            return self._framework
        statistics = -ndtri(stdtr(df, -np.abs(self._framework.all_t_stats)))
        if self._proportions is not None and rare.any():
            statistics[rare] = self._proportions.take(rare).statistics(self._normal().take(rare))
        return self._framework.with_statistics(statistics)

    def _normal(self) -> Normal:
        return Normal(self._framework.all_thetas, self._framework.all_ses, self.df)

    def _rare(self, joint: bool = False) -> Array:
        """Mark the estimates that rest on too few events for a normal interval."""
        if self._proportions is None:
            return np.zeros(len(self), dtype=bool)
        return self._proportions.rare(joint)

    @property
    def all_coef(self) -> Array:
        """The estimates, one column a repetition."""
        return self._shown(self._framework.all_thetas)

    @property
    def all_se(self) -> Array:
        """The standard errors, one column a repetition."""
        return self._framework.all_ses.copy()

    @property
    def summary(self) -> pd.DataFrame:
        """A table with DoubleML's columns."""
        error = "std err (log)" if self._log else "std err"
        table = pd.DataFrame(
            {"coef": self.coef, error: self.se, "t": self.t_stat, "P>|t|": self.pval}, index=self.index
        )
        table[bound_names()] = self.confint().to_numpy()
        return table

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> "Estimates":
        """Run the multiplier bootstrap behind joint intervals and tests.

        Parameters
        ----------
        method : {"normal", "wild", "Bayes"}
            The distribution of the multipliers.
        n_rep_boot : int
            The number of draws.

        Returns
        -------
        Estimates
            The estimates themselves.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1, random_state=0).fit()
        >>> pce.shares.bootstrap("wild", 1000).confint(joint=True).round(2)
                       2.5 %  97.5 %
        stratum
        compliers       0.07    0.17
        never_takers    0.44    0.49
        always_takers   0.37    0.46
        """
        self._framework.bootstrap(method, n_rep_boot)
        return self

    def _bootstrapped(self) -> Framework:
        if self._framework.boot_t_stat is None:
            self.bootstrap(n_rep_boot=_DEFAULT_DRAWS)
        return self._framework

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals.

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
        >>> pce.shares.confint(level=0.9).round(2)
                       5.0 %  95.0 %
        stratum
        compliers       0.08    0.16
        never_takers    0.45    0.49
        always_takers   0.38    0.45
        """
        check_joint(joint)
        level = check_level(level)
        bounds = self._band(level) if joint else self._bounds((1 - level) / 2, self._rare())
        return pd.DataFrame(self._shown(bounds), index=self.index, columns=bound_names(level))

    def _bounds(self, tail: Array | float, rare: Array) -> Array:
        """Return the two ends of each interval, as medians over the repetitions."""
        normal = self._normal()
        reach = -quantile(tail, normal.df[:, None]) * normal.errors
        ends = np.array([normal.values - reach, normal.values + reach])
        if self._proportions is not None and rare.any():
            ends[:, rare] = self._proportions.take(rare).bounds(normal.take(rare), tail)
        return np.median(ends, axis=2).T

    def _band(self, level: float) -> Array:
        """Return pointwise intervals at a higher level, which the bootstrap finds."""
        tail = ndtr(-self._bootstrapped().joint_critical_values(level))
        rare = self._rare(joint=True)
        if not rare.any():
            return self._bounds(tail, rare)
        # The bootstrap does not see estimates without events, and the pointwise intervals may be of the other kind.
        pointwise_tail = (1 - level) / 2
        band = self._bounds(np.minimum(tail, pointwise_tail), rare)
        pointwise = self._bounds(pointwise_tail, self._rare())
        return np.column_stack([np.minimum(band[:, 0], pointwise[:, 0]), np.maximum(band[:, 1], pointwise[:, 1])])

    def p_adjust(self, method: str = "romano-wolf") -> pd.DataFrame:
        """Return p-values that are adjusted for testing all the estimates.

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
        >>> pce.effects().p_adjust("holm").round(2)
                       thetas  pval
        stratum
        compliers        0.14  0.01
        never_takers     0.02  0.55
        always_takers    0.03  0.55
        """
        if str(method).lower() in ("rw", "romano-wolf"):
            self._bootstrapped()
        table, _ = self._as_normal().p_adjust(method)
        return table.set_axis(self.index).assign(thetas=self.coef)

    def contrast(self, weights: Mapping[Any, Any]) -> "Estimates":
        """Return linear combinations of the estimates, with standard errors that allow for their covariances.

        Parameters
        ----------
        weights : dict
            ``{label: weight}`` for one combination, or ``{name: {label: weight}}`` for several. If the index has
            several levels, a label is a tuple.

        Returns
        -------
        Estimates
            One row a combination. Ratios are combined, and returned, on the log scale.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> pce.effects().contrast({"compliers": 1, "never_takers": -1}).summary.round(2)
                                  coef  std err     t  P>|t|  2.5 %  97.5 %
        compliers - never_takers  0.12     0.04  2.72   0.01   0.03    0.21
        """
        if not isinstance(weights, Mapping) or not weights:
            raise TypeError(f"weights must be a dict such as {{{self.index[0]!r}: 1, ...}}, but is {weights!r}.")
        is_several = all(isinstance(entry, Mapping) for entry in weights.values())
        by_name = weights if is_several else {self._formula(weights): weights}
        matrix = np.array([self._row_of_weights(combination) for combination in by_name.values()])
        heading = "Contrast on the log scale" if self._log else "Contrast"
        result = self._combine(matrix, pd.Index(list(by_name)), f"{heading}: {self.title}")
        result.notes = tuple(self._carried_over(note, matrix, result.index) for note in self.notes)
        return result

    def _carried_over(self, note: Note, matrix: Array, index: pd.Index) -> Note:
        """Return a note on small strata as one about every combination that they enter."""
        is_small = are_small(self.index, [note])
        if not is_small.any():
            return note
        return note.about(index[(matrix[:, is_small] != 0).any(axis=1)])

    def __getitem__(self, labels: Any) -> "Estimates":
        """Select estimates by a label, by the first levels of one, or by a list of such."""
        wanted = labels if isinstance(labels, list) else [labels]
        if not wanted:
            raise KeyError("The list of labels is empty.")
        positions = np.concatenate([self._positions(label) for label in wanted])
        matrix = np.zeros((len(positions), len(self)))
        matrix[np.arange(len(positions)), positions] = 1
        selected = self._combine(matrix, self.index[positions], self.title)
        selected._log = self._log
        selected._effect = self._effect
        selected._ratios = {label: self._ratios[label] for label in selected.index if label in self._ratios}
        return selected

    def __contains__(self, label: Hashable) -> bool:
        return label in self.index

    def _positions(self, wanted: Hashable) -> Array:
        """Return where the labels are that equal the wanted one, or begin with it."""
        labels = list(self.index)
        if self.index.nlevels > 1 and isinstance(wanted, tuple):
            labels = [label[: len(wanted)] for label in labels]
        elif self.index.nlevels > 1:
            labels = [label[0] for label in labels]
        positions = np.flatnonzero([label == wanted for label in labels])
        if not len(positions):
            raise KeyError(
                f"{wanted!r} is not among these estimates. {suggestion(wanted, list(dict.fromkeys(labels)))}"
            )
        return positions

    def _row_of_weights(self, combination: Mapping[Hashable, float]) -> Array:
        """Return the weight of every estimate in one linear combination."""
        labels = list(self.index)
        row = np.zeros(len(labels))
        for label, weight in combination.items():
            if labels.count(label) != 1:
                raise RefusalError(f"{label!r} does not name one of these estimates. {suggestion(label, labels)}")
            if not np.isfinite(weight):
                raise RefusalError(f"The weight of {label!r} must be a finite number, but is {weight}.")
            row[labels.index(label)] = weight
        return row

    def _formula(self, combination: Mapping[Hashable, float]) -> str:
        """Write a linear combination out, to serve as its label."""
        formula = ""
        for label, weight in combination.items():
            sign = "-" if weight < 0 else "+"
            size = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            formula += f" {sign} {size}{self._name_of(label)}"
        return formula.removeprefix(" + ").strip()

    def _combine(self, matrix: Array, index: pd.Index, title: str) -> "Estimates":
        values = matrix @ self._framework.all_thetas
        influence = self._influence.combine(matrix)
        proportions = None if self._proportions is None else self._proportions.combine(matrix)
        return Estimates(index, values, influence, title, self._made_from, notes=self.notes, proportions=proportions)

    def plot(self, level: float = 0.95, joint: bool = False, ax: Panels = None) -> Plot:
        """Draw the estimates with their intervals: as dots, or as curves if they lie along a scale.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the intervals hold for all estimates at once, and not for each by itself.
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
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> fig, ax = pce.shares.plot()
        """
        bounds = self.confint(joint, level).to_numpy()
        kind = "joint intervals" if joint else "intervals"
        label = f"{self.title}\n({100 * level:g} % {kind})"
        robust_sets = self._robust_sets(level)
        points = Points(self.coef, bounds, self._small, [robust_sets.get(row, []) for row in self.index])
        grouped_by = self.title.partition(", by ")[2] if self.index.names[-1] == "group" else ""
        return plot_estimates(self.index, points, label, ax, self._log, self._effect, grouped_by)

    @property
    def _small(self) -> Array:
        """Mark the estimates whose stratum is too small for the usual interval."""
        is_small = are_small(self.index, self.notes)
        if self._ratios:
            is_small |= [label in self._ratios for label in self.index]
        return is_small

    def _robust_sets(self, level: float = 0.95) -> dict[Hashable, Intervals]:
        return {label: robust_set(ratios, level) for label, ratios in self._ratios.items()}

    def __len__(self) -> int:
        return len(self.index)

    def _table(self) -> pd.DataFrame:
        """Return the summary as it is shown, with the degrees of freedom if they matter and with any cautions."""
        table = self.summary.assign(df=self.df.round(1)) if np.isfinite(self.df).any() else self.summary
        return with_cautions(table, self._small)

    def _remarks(self) -> tuple[str, ...]:
        remarks = []
        if self._log:
            remarks.append("The standard errors and tests are on the log scale.")
        for label, intervals in self._robust_sets().items():
            remarks.append(f"Robust 95 % confidence set for {pretty(label)}: {format_set(intervals)}")
        return (*remarks, *self._remarks_on_rare_events(), *self.notes)

    def _remarks_on_rare_events(self) -> tuple[str, ...]:
        number = int(self._rare().sum())
        return (_RARE_REMARK.format(f"{number:,}"),) if number else ()

    def __repr__(self) -> str:
        return "\n".join([self.title, self._table().to_string(max_rows=60), *self._remarks()])

    def _repr_html_(self) -> str:
        return html_tables({self.title: self._table()}, self._remarks())


def joined(parts: Mapping[Hashable, Estimates], notes: tuple[Note, ...], level: str = COMPARISON) -> Estimates:
    """Put several results one after the other, under a new first ``level`` of the index."""
    listed = list(parts.values())
    first = listed[0]
    index = joined_index({label: part.index for label, part in parts.items()}, level)
    values = np.vstack([part.framework.all_thetas for part in listed])
    influence = Influence.joined([part._influence for part in listed])
    result = Estimates(
        index, values, influence, first.title, first._made_from, log=first._log, effect=first._effect, notes=notes
    )
    result._ratios = _joined_ratios(parts)
    if any(part._proportions is not None for part in listed):
        described = [part._proportions or Proportions.none(*part.all_coef.shape) for part in listed]
        result._proportions = Proportions.joined(described)
    return result


def _joined_ratios(parts: Mapping[Hashable, Estimates]) -> dict[Hashable, list[Ratio]]:
    ratios: dict[Hashable, list[Ratio]] = {}
    for name, part in parts.items():
        for label, of_label in part._ratios.items():
            ratios[(name, *label) if isinstance(label, tuple) else (name, label)] = of_label
    return ratios
