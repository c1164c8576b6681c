"""The best linear approximation of how the effect varies among a stratum's members."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.base import ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.comparisons import across, labelled_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.coefficients import coefficients
from doubleml_pce.analyses.subgroups.formula import FormulaBasis, agree, filled_outside, parse, variables_of
from doubleml_pce.analyses.subgroups.grouping import require_baseline
from doubleml_pce.analyses.subgroups.kinds import holds_numbers
from doubleml_pce.analyses.subgroups.size import require_basis_size
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.table import as_pandas, column_name, column_names
from doubleml_pce.data.values import read_numbers
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.plots.curves import plot_curves
from doubleml_pce.results.plots.style import Panels, Plot, marking_small
from doubleml_pce.results.selection import Labelled


class Projection(Stored, Labelled, Publishable):
    """Each stratum's effect as a linear function of a basis, as :meth:`DoubleMLPCE.cate` returns it.

    Attributes
    ----------
    estimates : Estimates
        The coefficients, indexed by (stratum, term).

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> data = load_card(baseline_only=True)
    >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
    >>> pce.cate("age").estimates.coef.round(2)
    array([-0.15,  0.01])
    """

    def __init__(self, fit: Fit, basis: Any) -> None:
        self._counted: Array | None = fit.sample.rows()
        self._table = fit.sample.table
        self._strata = labelled_strata(fit)
        self._effect = fit.effect(analysis="cate")
        self._spec = parse(basis, self._table.columns) if isinstance(basis, str) else None
        #: The columns along which a basis that was given as a table can still be drawn after it is stored.
        self._covariates: list[Hashable] = []
        if self._spec is None:
            given = pd.DataFrame(fit.sample.align(basis, "basis"))
            require_basis_size(*given.shape)
            require_baseline(fit.sample, list(given.columns))
            self._basis = given.apply(filled_outside, counted=self._counted).copy()
            self._covariates = list(fit.sample.storage.columns_in_memory.columns)
        else:
            require_baseline(fit.sample, variables_of(self._spec, self._table))
            self._table = self._columns(variables_of(self._spec, self._table))
            self._basis = FormulaBasis(self._spec, self._table, self._counted).fitted
        self.estimates = across(fit, coefficients, _numbers(self._basis), list(self._basis.columns))

    def _columns(self, names: list[Hashable]) -> pd.DataFrame:
        """Return some columns of the table, without the user's index."""
        columns = {name: self._table[name].reset_index(drop=True) for name in names}
        return pd.DataFrame(columns, index=range(len(self._table)))

    def __getstate__(self) -> dict[str, Any]:
        # The user's table may have columns that no model used, such as addresses.
        if self._spec is not None:
            table = self._columns(variables_of(self._spec, self._table))
        elif isinstance(self._table, pd.DataFrame):
            used = {*self._basis.columns, *self._covariates}
            table = self._columns([name for name in self._table.columns if name in used])
        else:
            # A table on a cluster may be out of reach by now, so no column of it is read.
            table = self._basis.reset_index(drop=True)
        attributes = {"_table": table, "_basis": self._basis.reset_index(drop=True)}
        return super().__getstate__() | {"attributes": self.__dict__ | attributes}

    def _formula(self) -> FormulaBasis | None:
        """Evaluate the formula afresh: what it keeps of the fit's rows can be any object, which may not pickle."""
        if self._spec is None:
            return None
        formula = FormulaBasis(self._spec, self._table, self._counted)
        if not agree(formula.fitted, self._basis):
            raise RefusalError(
                "The formula no longer gives the basis that the coefficients belong to. If it draws random numbers, "
                "put them in a column of the data. Then call cate() again.",
                "unstable_formula",
            )
        return formula

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficients, with DoubleML's columns."""
        return self.estimates.summary

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that apply."""
        return self.estimates.notes

    @property
    def _published(self) -> Published:
        return self.estimates._published

    def _to_pool(self) -> Estimates:
        return self.estimates

    def _noted(self, notes: Iterable[Note]) -> "Projection":
        noted = object.__new__(Projection)
        vars(noted).update(vars(self), estimates=self.estimates._noted(notes))
        return noted

    @property
    def _labels(self) -> pd.Index:
        return self.estimates.index

    def __getitem__(self, labels: Any) -> Estimates:
        """Select coefficients, as in ``estimates``."""
        return self.estimates[labels]

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return pointwise or joint intervals for the coefficients.

        Parameters
        ----------
        joint : bool
            Whether the intervals hold for all estimates at once, and not for each by itself.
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
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> pce.cate("age").confint().round(2)
                                2.5 %  97.5 %
        stratum      term
        never_takers Intercept  -0.57    0.28
                     age        -0.01    0.02
        """
        return self.estimates.confint(joint, level)

    def predict(self, new_data: Any) -> Estimates:
        """Return the effects for new rows.

        Parameters
        ----------
        new_data : DataFrame or dict
            After a formula, its variables. Otherwise, the columns of the basis.

        Returns
        -------
        Estimates
            The effects, indexed by (stratum, row). ``confint(joint=True)`` gives a band.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> pce.cate("age").predict({"age": [25, 30]}).coef.round(2)
        array([0.  , 0.03])
        """
        if self._spec is None and isinstance(new_data, np.ndarray):
            new_data = pd.DataFrame(new_data, columns=self._basis.columns)
        frame = as_pandas(pd.DataFrame(new_data) if isinstance(new_data, dict) else new_data, "new_data")
        if formula := self._formula():
            matrix = formula.at(frame)
        else:
            matrix = frame[column_names(frame, list(self._basis.columns), "The basis")]
        return self._at(_numbers(matrix), frame.index)

    def _at(self, basis: Array, labels: pd.Index) -> Estimates:
        index = stratum_index(self._strata, labels, "row")
        return self.estimates._combine(np.kron(np.eye(len(self._strata)), basis), index, self._effect)

    def plot(self, along: Hashable | None = None, level: float = 0.95, joint: bool = False, ax: Panels = None) -> Plot:
        """Draw the effects along one column of the data.

        The line spans the middle 98 % of the column. A formula's other variables are held at their median or their most
        common level. A basis given as a table must depend on that column alone.

        Parameters
        ----------
        along : str, optional
            The column. It can be left out if the formula has only one.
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
        >>> data = load_card(baseline_only=True)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["never_takers"], n_folds=1).fit()
        >>> fig, ax = pce.cate("age").plot()
        """
        formula = self._formula()
        variables = formula.variables if formula else []
        if along is None and len(variables) != 1:
            raise RefusalError(
                f"Say which column to draw along, as in plot({(variables or ['age'])[0]!r}).", "bad_argument"
            )
        name = column_name(self._table, variables[0] if along is None else along, "along")
        if not holds_numbers(self._table[name]):
            raise RefusalError(
                f"{name!r} is not numeric, so there is no curve to draw. Use gate({name!r}).plot(), or plot the "
                "result of predict().",
                "not_numeric",
                [name],
            )
        values = read_numbers(self._table[name])
        x = np.unique(np.nanquantile(values, np.linspace(0.01, 0.99, 99), method="nearest"))
        if formula is None:
            basis = pd.DataFrame(_numbers(self._basis)).groupby(values)
            if not np.allclose(basis.min(), basis.max()):
                raise RefusalError(
                    f"The basis varies among rows with the same {name!r}. Use a formula, or plot the result of "
                    "predict().",
                    "basis_varies",
                    [name],
                )
            effects = self._at(basis.first().loc[x].to_numpy(), pd.Index(x))
        else:
            effects = self._at(_numbers(formula.at(pd.DataFrame(formula.typical() | {name: x}))), pd.Index(x))
        label = f"{self._effect.title}\n({100 * level:g} % {'joint' if joint else 'pointwise'} bands)"
        strata = effects.index.droplevel(-1).to_flat_index()
        bounds = effects.confint(joint, level).to_numpy()
        with marking_small(strata[effects._small]):
            return plot_curves(strata, np.tile(x, len(self._strata)), effects.coef, bounds, name, label, ax)

    def __repr__(self) -> str:
        return repr(self.estimates)

    def _repr_html_(self) -> str:
        return self.estimates._repr_html_()


@analysis(refuses=ONLY_STRONG_INSTRUMENT, by_comparison=False, auditing=Auditing())
def cate(fit: Fit, basis: Any) -> Projection:
    """Project each stratum's effect on a formula or on a table of columns."""
    return Projection(fit, basis)


def _numbers(basis: pd.DataFrame) -> Array:
    for name, column in basis.items():
        if not holds_numbers(column):
            raise RefusalError(
                f"The basis column {name!r} is not numeric. Use a formula, which encodes categories.",
                "not_numeric",
                [name],
            )
        bad = int((~np.isfinite(read_numbers(column))).sum())
        if bad:
            raise RefusalError(
                f"The basis column {name!r} is missing or infinite in {count(bad, 'row')}. Give every row a number.",
                "missing_values",
                [name],
            )
    return basis.to_numpy(dtype=float)
