"""Turn a formula into a basis, with formulaic, and guard against the terms that it would get wrong."""

import ast
import re
import warnings
from collections.abc import Hashable, Iterator
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.subgroups.kinds import holds_numbers, is_time
from doubleml_pce.analyses.subgroups.size import require_basis_size, spline_width
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.covariates import read_covariates
from doubleml_pce.data.table import column_name, column_names

_BACKTICKS = re.compile(r"`([^`]*)`")
#: The words with which a term fills missing values in, and those with which it marks them.
_FILLS = re.compile(r"\b(fillna|nan_to_num)\b")
_MARKS = re.compile(r"\b(isna|isnull|notna|notnull|isnan)\b")


def parse(formula: str, names: pd.Index) -> Any:
    """Return formulaic's ``ModelSpec``. Text that is a column's name stands for that column, and is never run."""
    from formulaic import Formula, ModelSpec, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.types import Factor, Term

    if formula in names and formula != "1":
        terms = [Term([Factor("1", eval_method="literal")]), Term([Factor(formula, eval_method="lookup")])]
        return ModelSpec(formula=SimpleFormula(terms))
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = "'.' would take in the outcome" if "`.` operator" in str(error) else str(error).splitlines()[0]
        raise RefusalError(
            f"The formula {formula!r} cannot be read: {reason.rstrip('.')}. Name each covariate, in backticks if the "
            "name is not a plain word, as in 'age + `net pay`'.",
            "bad_formula",
        ) from error
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise RefusalError(
            f"The formula must have terms, no left-hand side and no '|', as in 'age + bs(income, df=4)', but is "
            f"{formula!r}. For a constant effect, use '1'.",
            "bad_formula",
        )
    for text in _code(parsed):
        if text in names:
            raise RefusalError(
                f"The column {text!r} would be run as code. Put its name in backticks.", "bad_formula", [text]
            )
    return ModelSpec(formula=parsed)


def variables_of(spec: Any, table: pd.DataFrame) -> list[Hashable]:
    """Return the columns that a formula names, in the table's order."""
    named = set(chain.from_iterable(_names_in(factor, table) for factor in _factors(spec.formula)))
    return [name for name in table.columns if name in named]


class FormulaBasis:
    """A formula's columns on the rows of the fit, ``fitted``, and on any others.

    formulaic sees only the columns that the formula names. Rows that are not marked as ``counted`` may lack values.
    """

    def __init__(self, spec: Any, table: pd.DataFrame, counted: Array | None) -> None:
        from formulaic import ModelSpec

        self.variables = variables_of(spec, table)
        self._spec = ModelSpec(formula=spec.formula, na_action="raise")
        columns = {name: filled_outside(self._plain(table, name), counted) for name in self.variables}
        self._rows = pd.DataFrame(columns, index=range(len(table)))
        self._require_size()
        self._require_values(self._rows)
        self.fitted = self._matrix(self._rows)

    def at(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the basis on new rows."""
        column_names(frame, self.variables, "The formula")
        new = pd.DataFrame({name: self._like_the_fit(frame, name) for name in self.variables}, index=range(len(frame)))
        self._require_values(new)
        alone = self._matrix(new)
        # A term can depend on other rows in endless ways, so its values are checked and not its spelling.
        mixed = self._matrix(pd.concat([new[::-1], self._rows], ignore_index=True))
        return alone if agree(mixed, pd.concat([alone[::-1], self.fitted])) else self._recalled(new)

    def typical(self) -> dict[Hashable, Any]:
        """Return each variable's median, or its most common level."""
        typical = {}
        for name, column in self._rows.items():
            is_number = column.nunique() > 2 and pd.api.types.is_numeric_dtype(column)
            typical[name] = column.median() if is_number else column.mode().iloc[0]
        return typical

    def _plain(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        """Return a column as the learners read it. A date stays one if the formula takes it apart with ``.dt``."""
        column = frame[name].reset_index(drop=True)
        if not holds_numbers(column) and not is_time(column):
            return column.astype("category").cat.remove_unused_categories()
        if any(re.search(rf"{re.escape(str(name))}\W*\.dt\b", text) for text in _code(self._spec.formula)):
            return column
        column = read_covariates(frame, [name])[name].reset_index(drop=True)
        # The square of an age overflows the single byte in which Stata stores it.
        return column.astype(np.int64) if column.dtype.kind in "iu" else column

    def _like_the_fit(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        old = self._rows[name]
        new = self._plain(frame, name)
        if isinstance(old.dtype, pd.CategoricalDtype):
            levels = dict.fromkeys([*old.cat.categories, *new.dropna().unique()])
            return new.astype(object).astype(pd.CategoricalDtype(list(levels)))
        if isinstance(new.dtype, pd.CategoricalDtype) and not new.hasnans:
            raise RefusalError(
                f"{name!r} holds numbers in the fit, but not in new_data. Convert it.", "not_numeric", [name]
            )
        # A term such as ~flag means something else for 0 and 1.
        return new.astype(bool) if old.dtype == bool and new.isin([0, 1]).all() else new

    def _matrix(self, rows: pd.DataFrame) -> pd.DataFrame:
        from formulaic.errors import DataMismatchWarning

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self._spec.get_model_matrix(rows, context={"np": np, "pd": pd, "Q": rows.__getitem__})
        except Exception as error:
            # A formula is the user's own code, and can raise anything.
            raise RefusalError(f"The formula cannot be evaluated on these rows: {error}", "bad_formula") from error
        self._spec = matrix.model_spec
        return pd.DataFrame(np.asarray(matrix, dtype=float), columns=list(matrix.columns))

    def _recalled(self, new: pd.DataFrame) -> pd.DataFrame:
        """Give each new row the basis of the fit's rows that are equal to it, if there are some and they agree."""
        both = pd.concat([self._rows, new], ignore_index=True)
        # Equal rows get the same number.
        kinds = both.groupby(self.variables or np.zeros(len(both)), dropna=False, observed=True).ngroup().to_numpy()
        known = self.fitted.groupby(kinds[: len(self._rows)])
        low, high = (extreme.reindex(kinds[len(self._rows) :]) for extreme in (known.min(), known.max()))
        unknown = int((~np.isclose(low, high, rtol=1e-9, atol=0).all(axis=1)).sum())
        if unknown:
            raise RefusalError(
                f"The formula's value for a row depends on the other rows, so it is not defined for "
                f"{count(unknown, 'new row')}. Use center() or scale(), or compute that term as a column of the data.",
                "depends_on_other_rows",
                self.variables,
            )
        return low

    def _require_values(self, rows: pd.DataFrame) -> None:
        """Refuse missing values that the formula does not deal with: a comparison would make them False."""
        for name in [name for name in self.variables if rows[name].hasnans]:
            uses = [factor.expr for factor in _factors(self._spec.formula) if name in _names_in(factor, rows)]
            if not any(map(_MARKS.search, uses)) and not all(map(_FILLS.search, uses)):
                raise RefusalError(
                    f"{name!r} is missing in {count(int(rows[name].isna().sum()), 'row')}. Fill it in with fillna(), "
                    f"and give those rows a term of their own by adding I(Q({name!r}).isna()) to the formula.",
                    "missing_values",
                    [name],
                )

    def _require_size(self) -> None:
        """Refuse too large a basis before it is built, by the levels of its factors and the sizes of its splines."""
        widths = {}
        for name, column in self._rows.items():
            widths[f"C({name})"] = column.nunique()
            widths[str(name)] = column.nunique() if isinstance(column.dtype, pd.CategoricalDtype) else 1
        for text in _code(self._spec.formula):
            widths.setdefault(text, spline_width(_tree(text)))
        n_columns = sum(prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._spec.formula)
        require_basis_size(len(self._rows), n_columns)


def filled_outside(column: pd.Series, counted: Array | None) -> pd.Series:
    """If only rows of weight 0 lack a value, give them that of a row that counts."""
    if counted is None or not column.hasnans or column[counted].hasnans:
        return column
    return column.fillna(column[counted].iloc[0])


def agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Say whether two bases are the same but for rounding, on the scale of each column."""
    if first.shape != second.shape:
        return False
    values = second.to_numpy(dtype=float)
    scale = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)
    return bool(np.isclose(first.to_numpy(dtype=float), values, rtol=0, atol=1e-10 * scale).all())


def _factors(formula: Any) -> list[Any]:
    """Return each of a formula's factors once, without the constants."""
    factors = dict.fromkeys(chain.from_iterable(term.factors for term in formula))
    return [factor for factor in factors if factor.eval_method.value != "literal"]


def _code(formula: Any) -> list[str]:
    return [factor.expr for factor in _factors(formula) if factor.eval_method.value == "python"]


def _tree(code: str) -> ast.AST:
    return ast.parse(_BACKTICKS.sub(lambda name: f"Q({name[1]!r})", code), mode="eval")


def _names_in(factor: Any, table: pd.DataFrame) -> Iterator[Hashable]:
    """Yield what a factor may read as a column: its own name, or the variables and the quoted names in its code."""
    if factor.eval_method.value == "lookup":
        yield column_name(table, factor.expr, "The formula")
        return
    nodes = list(ast.walk(_tree(factor.expr)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    yield from (node.id for node in nodes if isinstance(node, ast.Name) and node not in functions)
    for call in calls:
        if getattr(call.func, "id", None) == "Q":
            yield from (argument.value for argument in call.args if isinstance(argument, ast.Constant))
