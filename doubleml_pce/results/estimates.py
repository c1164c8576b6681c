"""The one result type."""

from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from doubleml import DoubleMLFramework
from scipy import sparse
from scipy.special import ndtr

from doubleml_pce._stored import Stored
from doubleml_pce._upstream import Framework, LazyCore
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array
from doubleml_pce.results.doubts import are_small, with_cautions
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.framework import ResultFramework
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.intervals.joining import joined_rule
from doubleml_pce.results.intervals.levels import bound_names, check_joint, check_level
from doubleml_pce.results.intervals.robust import Denominators, Robust
from doubleml_pce.results.intervals.wald import WALD, Normal, Wald
from doubleml_pce.results.labels import COMPARISON, index_of, joined_index
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.estimates import Points, plot_estimates
from doubleml_pce.results.plots.style import Panels, Plot
from doubleml_pce.results.selection import Labelled

Result = TypeVar("Result", bound="Estimates")

_DEFAULT_DRAWS = 2000
#: In the place of a denominator's position, this marks an estimate that divides by none.
NO_DENOMINATOR = -1


class Estimates(Stored, Labelled, Publishable):
    """Named estimates with their influence values. The methods of a fitted model return these.

    With repeated splits, estimates, bounds and p-values are medians over the repetitions, as in DoubleML. For ratios,
    ``coef`` and the bounds are ratios, and everything else is on the log scale. With clusters, intervals and tests use
    the t distribution with ``df`` degrees of freedom. ``paper_table`` and ``maketables.ETable`` take them.

    A probability with fewer than 10 effective events or non-events gets Korn and Graubard's interval, which is not
    symmetric. Differences of such probabilities get intervals and p-values that are built from those.

    An estimate that divides by an uncertain share gets the span of Fieller's robust set, which may be infinite. A
    quantile among ties or at the edge gets its interval from the distribution function. A p-value is always the level
    at which the interval reaches zero, and the printed result says which intervals do not follow from ``se``.

    Select estimates by their labels, as in ``shares["compliers"]``. An estimate for a small stratum is marked when it
    is printed or drawn.

    Attributes
    ----------
    index : pandas.Index
        The name of each estimate.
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

    index: pd.Index
    notes: tuple[Note, ...]
    _estimand: Estimand
    _rule: Wald
    _influence: Influence
    _framework: Framework
    #: For effects, what a table shows beside each: its stratum's share, and its means under control and treatment.
    _context: Array | None

    def __init__(
        self,
        index: pd.Index,
        values: Array,
        influence: Influence,
        estimand: Estimand,
        notes: Iterable[Note] = (),
        rule: Wald = WALD,
    ) -> None:
        vars(self).update(index=index, notes=tuple(dict.fromkeys(notes)), _estimand=estimand, _rule=rule)
        vars(self).update(_context=None)
        core = LazyCore(values, influence.standard_errors(), influence)
        vars(self).update(_influence=influence, _framework=Framework(core, list(map(self._name_of, index))))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A result cannot be changed, so {name} cannot be set. Its summary is a copy to edit.")

    def _with(self: Result, **attributes: Any) -> Result:
        """Return a copy with other attributes."""
        changed = copy(self)
        vars(changed).update(attributes)
        return changed

    def _noted(self: Result, *notes: Iterable[Note]) -> Result:
        """Return the estimates with further notes."""
        return self._with(notes=tuple(dict.fromkeys(chain(self.notes, *notes))))

    def _described(self: Result, estimand: Estimand) -> Result:
        """Return the estimates as those of another estimand on the same scale."""
        return self._with(_estimand=estimand)

    def _ruled(self: Result, rule: Wald) -> Result:
        """Return the estimates with another rule for their intervals."""
        return self._with(_rule=rule)

    def _beside(self: Result, shares: Array, control: Array, treated: Array) -> Result:
        """Return effects with the shares and the arms' means that a table shows, each by (estimate, repetition)."""
        return self._with(_context=np.median([shares, control, treated], axis=2).T)

    def _over(self: Result, denominators: "Estimates", owners: Array | None = None) -> Result:
        """Return the estimates with intervals that allow for the positive ``denominators`` by which they divide.

        ``owners`` gives the position of each one's denominator. By default that is the one named after its stratum.
        """
        if owners is None:
            owners = denominators.index.get_indexer(self.index.get_level_values("stratum"))
        divides = owners != NO_DENOMINATOR
        found = Denominators.of(self._influence, denominators.all_coef, denominators._influence, owners * divides)
        return self._ruled(Robust(self._rule.usual, found.combine(sparse.diags_array(1.0 * divides))))

    @property
    def title(self) -> str:
        """What is estimated."""
        return self._estimand.title

    @property
    def _labels(self) -> pd.Index:
        return self.index

    def _name_of(self, label: Hashable) -> str:
        """Write a label of the index as text, on the scale of the tests."""
        name = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
        return f"log {name}" if self._estimand.is_logged else name

    @property
    def framework(self) -> DoubleMLFramework:
        """The estimates as a ``DoubleMLFramework``, to combine with other models on the same rows.

        It has the result's own intervals and p-values. Its sums and multiples have Wald intervals, with the fewest
        degrees of freedom of their parts. For a small stratum or few events, combine estimates by :meth:`contrast`.
        """
        return ResultFramework(self)

    @property
    def _published(self) -> Published:
        return Published(self.summary, self._estimand, self._remarks(), self._context, self._small)

    def _to_pool(self) -> "Estimates":
        return self

    def _shown(self, values: Array) -> Array:
        """Turn values on the scale of the tests into those that are reported."""
        return np.exp(values) if self._estimand.is_logged else values.copy()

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
        """The t statistics. A value that is assumed has none."""
        return np.where(self._rule.assumed(self._normal()), np.nan, self._framework.t_stats)

    @property
    def pval(self) -> Array:
        """The two-sided p-values for zero, or for a ratio of one."""
        return self._as_normal().pvals

    @property
    def df(self) -> Array:
        """The degrees of freedom of each interval and test. They are finite with clusters or few rows."""
        return self._influence.degrees_of_freedom()

    def _as_normal(self) -> Framework:
        """Return the framework with the normal statistics that are as extreme as those of the tests."""
        return self._framework.with_statistics(self._rule.statistics(self._normal()))

    def _normal(self) -> Normal:
        return Normal(self._framework.all_thetas, self._framework.all_ses, self.df)

    def _replaced(self, joint: bool = False) -> Array:
        """Mark the estimates whose interval does not follow from their standard error."""
        return self._rule.replaced(self._normal(), joint)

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
        error = "std err (log)" if self._estimand.is_logged else "std err"
        table = pd.DataFrame(
            {"coef": self.coef, error: self.se, "t": self.t_stat, "P>|t|": self.pval}, index=self.index.copy()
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
        bounds = self._band(level) if joint else self._bounds((1 - level) / 2)
        return pd.DataFrame(self._shown(bounds), index=self.index.copy(), columns=bound_names(level))

    def _bounds(self, tail: Array | float, joint: bool = False) -> Array:
        """Return the two ends of each interval, as medians over the repetitions."""
        return np.median(self._rule.ends(self._normal(), tail, joint), axis=2).T

    def _joint_tail(self, level: float) -> Array:
        """Return, for each repetition, the tail at which pointwise intervals hold for all estimates at once."""
        return ndtr(-self._bootstrapped().joint_critical_values(level))

    def _band(self, level: float) -> Array:
        tail = self._joint_tail(level)
        if not self._replaced(joint=True).any():
            return self._bounds(tail, joint=True)
        # The bootstrap does not see estimates without events, and the pointwise intervals may be of the other kind.
        pointwise_tail = (1 - level) / 2
        band = self._bounds(np.minimum(tail, pointwise_tail), joint=True)
        pointwise = self._bounds(pointwise_tail)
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
        return table.set_axis(self.index.copy()).assign(thetas=self.coef)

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
            raise WrongTypeError(f"weights must be a dict such as {{{self.index[0]!r}: 1, ...}}, but is {weights!r}.")
        is_several = all(isinstance(entry, Mapping) for entry in weights.values())
        by_name = weights if is_several else {self._formula(weights): weights}
        matrix = np.array([self._row_of_weights(combination) for combination in by_name.values()])
        index = pd.Index(list(by_name))
        notes = tuple(self._carried_over(note, matrix, index) for note in self.notes)
        return self._combine(matrix, index, self._estimand.contrasted())._with(notes=notes)

    def _carried_over(self, note: Note, matrix: Array, index: pd.Index) -> Note:
        """Return a note on small strata as one about every combination that they enter."""
        is_small = are_small(self.index, [note])
        if not is_small.any():
            return note
        return note.about(index[(matrix[:, is_small] != 0).any(axis=1)])

    def __getitem__(self, labels: Any) -> "Estimates":
        """Select estimates by a label, by its value in any level of the index, or by a list of such."""
        return self._take(self._positions(labels))

    def _take(self, positions: Array) -> "Estimates":
        matrix = np.zeros((len(positions), len(self)))
        matrix[np.arange(len(positions)), positions] = 1
        taken = self._combine(matrix, self.index[positions], self._estimand)
        return taken if self._context is None else taken._with(_context=self._context[positions])

    def _row_of_weights(self, combination: Mapping[Hashable, float]) -> Array:
        """Return the weight of every estimate in one linear combination."""
        labels = list(self.index)
        row = np.zeros(len(labels))
        for label, weight in combination.items():
            if labels.count(label) != 1:
                raise RefusalError(
                    f"{label!r} does not name one of these estimates. {suggestion(label, labels)}", "unknown_label"
                )
            if not np.isfinite(weight):
                raise RefusalError(f"The weight of {label!r} must be a finite number, but is {weight}.", "bad_argument")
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

    def _combine(self, matrix: Array, index: pd.Index, estimand: Estimand) -> "Estimates":
        values = matrix @ self._framework.all_thetas
        return Estimates(
            index, values, self._influence.combine(matrix), estimand, self.notes, self._rule.combine(matrix)
        )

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
        estimand = self._estimand
        points = Points(self.coef, bounds, self._small)
        index, grouped_by = self._drawn_labels()
        return plot_estimates(index, points, label, ax, estimand.is_logged, estimand.compares_arms, grouped_by)

    def _drawn_labels(self) -> tuple[pd.Index, str]:
        """Return the index with the arms as the user's table has them, and the column that its last level is of."""
        origin = self._estimand.origin
        if self.index.names[-1] != "arm" or origin is None or origin.names is None:
            return self.index, self._estimand.grouped_by
        names = origin.names
        arms = [names.arm(0), "treatment" if names.n_arms > 2 else names.arm(1)]
        return index_of([(*label[:-1], arms[label[-1]]) for label in self.index], self.index.names), str(names.z)

    @property
    def _small(self) -> Array:
        """Mark the estimates whose stratum's share is not clearly above zero."""
        return are_small(self.index, self.notes)

    def _table(self) -> pd.DataFrame:
        """Return the summary as it is shown, with the degrees of freedom if they matter and with any cautions."""
        table = self.summary.assign(df=self.df.round(1)) if np.isfinite(self.df).any() else self.summary
        return with_cautions(table, self._small)

    def _interval_remarks(self) -> list[str]:
        """Say which intervals do not follow from the standard errors."""
        return self._rule.remarks(self._normal())

    def _remarks(self) -> tuple[str, ...]:
        remarks = ["The standard errors and tests are on the log scale."] if self._estimand.is_logged else []
        return (*remarks, *self._interval_remarks(), *self.notes)

    def __repr__(self) -> str:
        return "\n".join([self.title, self._table().to_string(max_rows=60), *self._remarks()])

    def _repr_html_(self) -> str:
        return html_tables({self.title: self._table()}, self._remarks())


def joined(parts: Mapping[Hashable, Estimates], notes: Iterable[Note], level: str = COMPARISON) -> Estimates:
    """Put several results one after the other, under a new first ``level`` of the index."""
    listed = list(parts.values())
    index = joined_index({label: part.index for label, part in parts.items()}, level)
    values = np.vstack([part._framework.all_thetas for part in listed])
    influence = Influence.joined([part._influence for part in listed])
    rule = joined_rule([part._rule for part in listed], list(map(len, listed)), values.shape[1])
    result = Estimates(index, values, influence, listed[0]._estimand, notes, rule)
    contexts = [part._context for part in listed if part._context is not None]
    return result._with(_context=np.vstack(contexts)) if len(contexts) == len(listed) else result
