"""The best linear approximation of how the effect varies among a stratum's members."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import count
from doubleml_pce.analysis.coefficients import coefficients
from doubleml_pce.analysis.effects import title
from doubleml_pce.analysis.subgroups import require_baseline
from doubleml_pce.data.columns import read_numbers
from doubleml_pce.data.covariates import read_covariates
from doubleml_pce.data.table import as_pandas, column_name, column_names
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.record import Fit, stratum_index
from doubleml_pce.plots.estimates import plot_curves
from doubleml_pce.plots.style import Plot


class Projection:
    """Each stratum's effect as a linear function of a basis, as :meth:`DoubleMLPCE.cate` returns it.

    Attributes
    ----------
    estimates : Estimates
        The coefficients, indexed by (stratum, term).
    """

    def __init__(self, fit: Fit, basis: Any) -> None:
        self._table, self._strata, self._title = fit.sample.table, fit.strata, title(fit)
        self._spec: Any = None
        self._variables: list[Hashable] = []
        if isinstance(basis, str):
            self._basis = self._parse(basis)
        else:
            self._basis = pd.DataFrame(fit.sample.align(basis, "basis")).copy()
        require_baseline(fit.sample, self._variables or list(self._basis.columns))
        self.estimates = coefficients(fit, _numbers(self._basis), list(self._basis.columns))

    def _parse(self, formula: str) -> pd.DataFrame:
        from formulaic import Formula, ModelSpec

        parsed = Formula(formula)
        if hasattr(parsed, "lhs"):
            raise ValueError(
                f"The formula must have no left-hand side, as in 'age + bs(income, df=4)', but is {formula!r}."
            )
        self._spec = ModelSpec.from_spec(parsed, na_action="raise")
        # Which names are columns is only certain once the formula has been evaluated.
        self._variables = [name for name in self._table.columns if isinstance(name, str) and name in formula]
        matrix = self._evaluate(self._table, checked=[])
        self._spec = matrix.model_spec
        used = self._spec.variables_by_source.get("data", set())
        self._variables = [name for name in self._variables if name in used]
        return pd.DataFrame(np.asarray(matrix), columns=list(matrix.columns))

    def _evaluate(self, frame: pd.DataFrame, checked: list[Hashable]) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        column_names(frame, checked, "The formula")
        columns = pd.DataFrame(
            {name: _formula_column(frame, name) for name in self._variables}, index=range(len(frame))
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return self._spec.get_model_matrix(columns)
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            gaps = [
                f"{name!r} is missing in {count(int(c.isna().sum()), 'row')}"
                for name, c in columns.items()
                if c.hasnans
            ]
            remedy = f" {'; '.join(gaps)}: fill the gaps, or leave it out." if gaps else ""
            raise ValueError(f"The formula cannot be evaluated on these rows: {error}{remedy}") from error

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficients, with DoubleML's columns."""
        return self.estimates.summary

    def predict(self, new_data: Any) -> Estimates:
        """Return the effects on new rows, indexed by (stratum, row). ``confint(joint=True)`` gives a band.

        After a formula, ``new_data`` holds its variables; otherwise it holds the columns of the basis.
        """
        if self._spec is None and isinstance(new_data, np.ndarray):
            new_data = pd.DataFrame(new_data, columns=self._basis.columns)
        frame = as_pandas(pd.DataFrame(new_data) if isinstance(new_data, dict) else new_data, "new_data")
        if self._spec is None:
            matrix = frame[column_names(frame, list(self._basis.columns), "The basis")]
        else:
            matrix = pd.DataFrame(
                np.asarray(self._evaluate(frame, checked=self._variables)), columns=self._basis.columns
            )
        return self._at(_numbers(matrix), frame.index)

    def _at(self, basis: Array, labels: pd.Index) -> Estimates:
        index = stratum_index(self._strata, labels, "row")
        return self.estimates._combine(np.kron(np.eye(len(self._strata)), basis), index, self._title)

    def plot(self, along: Hashable | None = None, level: float = 0.95, joint: bool = False, ax: Any = None) -> Plot:
        """Draw the effects along one column of the data, and return matplotlib's ``(fig, ax)``.

        The line spans the middle 98 % of the column. A formula's other variables are held at their median or most
        common level. A basis given as a table must depend on ``along`` alone.
        """
        if along is None and len(self._variables) != 1:
            raise ValueError(f"Say which column to draw along, as in plot({(self._variables or ['age'])[0]!r}).")
        name = column_name(self._table, self._variables[0] if along is None else along, "along")
        if not pd.api.types.is_numeric_dtype(self._table[name]):
            raise ValueError(f"{name!r} is not numeric, so there is no curve to draw. Use gate({name!r}).plot().")
        values = read_numbers(self._table[name])
        x = np.unique(np.nanquantile(values, np.linspace(0.01, 0.99, 99), method="nearest"))
        if self._spec is None:
            basis = pd.DataFrame(_numbers(self._basis)).groupby(values)
            if not np.allclose(basis.min(), basis.max()):
                raise ValueError(
                    f"The basis varies among rows with the same {name!r}. Use a formula, or plot the result of "
                    "predict()."
                )
            effects = self._at(basis.first().loc[x].to_numpy(), pd.Index(x))
        else:
            typical = {other: _typical(_formula_column(self._table, other)) for other in self._variables}
            effects = self.predict(pd.DataFrame(typical | {name: x}))
        label = f"{self._title}\n({100 * level:g} % {'joint' if joint else 'pointwise'} bands)"
        strata, bounds = effects.index.get_level_values(0), effects.confint(joint, level).to_numpy()
        return plot_curves(strata, np.tile(x, len(self._strata)), effects.coef, bounds, name, label, ax)

    def __repr__(self) -> str:
        return repr(self.estimates)

    def _repr_html_(self) -> str:
        return self.estimates._repr_html_()


def _formula_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column in plain types. Text becomes a category, which formulaic recognises in every pandas version."""
    column = frame[name].reset_index(drop=True)
    if pd.api.types.is_numeric_dtype(column):
        return read_covariates(frame, [name])[name]
    return column.astype("category").cat.remove_unused_categories()


def _typical(column: pd.Series) -> Any:
    return column.median() if column.nunique() > 2 and pd.api.types.is_numeric_dtype(column) else column.mode().iloc[0]


def _numbers(basis: pd.DataFrame) -> Array:
    for name, column in basis.items():
        if not pd.api.types.is_numeric_dtype(column):
            raise ValueError(f"The basis column {name!r} is not numeric. Use a formula, which encodes categories.")
        bad = int((~np.isfinite(read_numbers(column))).sum())
        if bad:
            raise ValueError(
                f"The basis column {name!r} is missing or infinite in {count(bad, 'row')}. Give every row a number."
            )
    return basis.to_numpy(dtype=float)
