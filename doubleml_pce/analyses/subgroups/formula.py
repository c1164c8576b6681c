"""Turn a formula into a basis in which a row's values do not depend on which other rows are evaluated with it."""

import ast
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.subgroups.expression import Columns, Expression, holds_numbers, is_time, time_as_numbers
from doubleml_pce.analyses.subgroups.size import most_columns, require_basis_size
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.filters import ignoring_warnings, raising_warnings
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.covariates import read_covariates
from doubleml_pce.data.table import column_name, column_names

#: How many of a column's values are tried where it is missing, to see whether that matters.
_TRIED_VALUES = 8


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
            "name is not a plain word, as in 'age + `net pay`'."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise RefusalError(
            f"The formula must have no left-hand side and no '|', as in 'age + bs(income, df=4)', but is {formula!r}."
        )
    if not len(parsed):
        raise RefusalError(
            f"The formula {formula!r} has no terms. Name a covariate, as in 'age', or use '1' for a constant effect."
        )
    spelt = {_as_code(name): name for name in names if isinstance(name, str) and name in formula}
    return ModelSpec(formula=_looked_up(parsed, spelt))


class FormulaBasis:
    """A formula's columns on the rows of the fit, ``fitted``, and on any others.

    The Python in the formula is evaluated here; formulaic only encodes and multiplies the results. ``admit`` sees the
    name of each column before it is read, and may refuse it. Rows that are not marked as ``counted`` may lack values.
    """

    def __init__(
        self,
        spec: Any,
        table: pd.DataFrame,
        counted: Array | None,
        admit: Callable[[Hashable], None] = lambda name: None,
    ) -> None:
        from formulaic import ModelSpec

        self._table = table
        self._admit = admit
        self._counted = counted
        self._columns: dict[Hashable, pd.Series] = {}
        factors = _variable_factors(spec.formula)
        fitted_columns = Columns(table.columns, self._fitted_column, len(table))
        with self._explained(table):
            #: The factors that are Python expressions, by their text.
            self._code: dict[str, Expression] = {}
            for factor in factors:
                if factor.eval_method.value == "python":
                    self._code[factor.expr] = Expression(factor.expr, fitted_columns)
            #: The columns that each factor reads row by row.
            self._reads: dict[str, set[Hashable]] = {factor.expr: set() for factor in factors}
            without_code = _looked_up(spec.formula, {text: text for text in self._code})
            self._spec = ModelSpec(formula=without_code, na_action="raise")
            self.fitted = self._matrix(self._fitted_column, len(table))
        self.variables = [name for name in table.columns if any(name in read for read in self._reads.values())]
        self._rows = pd.DataFrame({name: self._columns[name] for name in self.variables}, index=range(len(table)))
        self._refuse_hidden_missing(self._rows, self.fitted)

    def at(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the basis on new rows."""
        column_names(frame, self.variables, "The formula")
        pairs = {name: _alike(self._rows[name], _plain(frame, name)) for name in self.variables}
        old = pd.DataFrame({name: column for name, (column, _) in pairs.items()}, index=range(len(self._rows)))
        new = pd.DataFrame({name: column for name, (_, column) in pairs.items()}, index=range(len(frame)))
        if new.equals(old):
            return self.fitted
        with self._explained(new):
            alone = self._on(new)
            mixed = self._on(pd.concat([new[::-1], old], ignore_index=True))
        # An expression can depend on other rows in endless ways, so the outcome is checked and not the spelling.
        if not agree(mixed, pd.concat([alone[::-1], self.fitted])):
            return self._recall(old, new)
        self._refuse_hidden_missing(new, alone)
        return alone

    @property
    def names_read(self) -> set[Hashable]:
        """The columns that the formula reads, row by row or as a whole."""
        return set(self._columns)

    def typical(self) -> dict[Hashable, Any]:
        """Return each variable's median, or its most common level."""
        typical = {}
        for name, column in self._rows.items():
            is_number = column.nunique() > 2 and pd.api.types.is_numeric_dtype(column)
            typical[name] = column.median() if is_number else column.mode().iloc[0]
        return typical

    def _fitted_column(self, name: Hashable) -> pd.Series:
        if name not in self._columns:
            self._admit(column_name(self._table, name, "The formula"))
            self._columns[name] = filled_outside(_plain(self._table, name), self._counted)
        return self._columns[name]

    def _on(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self._matrix(rows.__getitem__, len(rows))

    def _matrix(self, column: Callable[[Hashable], pd.Series], n_rows: int) -> pd.DataFrame:
        from formulaic.errors import DataMismatchWarning

        def evaluate(factor: str) -> Any:
            def read(name: Hashable) -> pd.Series:
                self._reads[factor].add(name)
                return column(name).copy()

            code = self._code.get(factor)
            return code(Columns(self._table.columns, read, n_rows)) if code else read(factor)

        values = {factor: _encodable(evaluate(factor)) for factor in self._reads}
        terms = ([factor.expr for factor in term.factors] for term in self._spec.formula)
        require_basis_size(n_rows, most_columns(terms, values))
        with raising_warnings(DataMismatchWarning):
            matrix = self._spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
        self._spec = matrix.model_spec
        return pd.DataFrame(np.asarray(matrix), columns=list(matrix.columns))

    @contextmanager
    def _explained(self, rows: pd.DataFrame) -> Iterator[None]:
        """Turn whatever the user's code raises into one kind of error, which names any missing values."""
        try:
            yield
        except Exception as error:
            missing = [_missing(rows[name]) for name in self._columns if name in rows and rows[name].hasnans]
            remedy = f" {'; '.join(missing)}: fill them in, or leave it out." if missing else ""
            raise RefusalError(f"The formula cannot be evaluated on these rows: {error}{remedy}") from error

    def _recall(self, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        """Give each new row the basis of the fit's rows that are equal to it, if there are some and they agree."""
        both = pd.concat([old, new], ignore_index=True)
        keys = [both[name] for name in both] or np.zeros(len(both))
        # Equal rows get the same number.
        kinds = both.groupby(keys, dropna=False, observed=True).ngroup()
        known = self.fitted.astype(float).groupby(kinds[: len(old)].to_numpy())
        low = known.min().reindex(kinds[len(old) :])
        high = known.max().reindex(kinds[len(old) :])
        unknown = int((~np.isclose(low, high, rtol=1e-9, atol=0).all(axis=1)).sum())
        if unknown:
            raise RefusalError(
                f"The formula's value for a row depends on the other rows, so it is not defined for "
                f"{count(unknown, 'new row')}. Compute that term as a column of the data, and name the column."
            )
        return low

    def _refuse_hidden_missing(self, rows: pd.DataFrame, basis: pd.DataFrame) -> None:
        """Refuse missing values that matter and that the formula does not mention: a comparison makes them False."""
        tested = set().union(*(code.tested for code in self._code.values()))
        for factor, code in self._code.items():
            for name in self._reads[factor] - tested - code.filled:
                if rows[name].hasnans and self._missing_values_matter(rows, basis, name):
                    term = f"I(Q({name!r}).isna())"
                    raise RefusalError(
                        f"{_missing(rows[name])}, which {factor} would treat as if the value were known. Fill "
                        f"it in, or give those rows a term of their own by adding {term} to the formula."
                    )

    def _missing_values_matter(self, rows: pd.DataFrame, basis: pd.DataFrame, name: Hashable) -> bool:
        """Say whether the basis changes when the missing values are filled in. Another variable may mask them."""
        seen = self._rows[name].dropna()
        # Values that lead to different rows of the basis are the likeliest to show a change.
        tried = [*seen[~self.fitted.loc[seen.index].duplicated()].head(_TRIED_VALUES)]
        if seen.empty:
            return True
        for _, column in self.fitted.loc[seen.index].items():
            tried += [seen[column.idxmin()], seen[column.idxmax()]]
        for value in dict.fromkeys(tried):
            filled = rows.copy()
            filled[name] = rows[name].fillna(value)
            with self._explained(rows):
                if not agree(self._on(filled), basis):
                    return True
        return False


def filled_outside(column: pd.Series, counted: Array | None) -> pd.Series:
    """If only rows of weight 0 lack a value, give them that of a row that counts."""
    if counted is None or not column.hasnans or column[counted].hasnans:
        return column
    return column.fillna(column[counted].iloc[0])


def agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Say whether two bases are the same but for rounding, on the scale of each column."""
    a = first.to_numpy(dtype=float)
    b = second.to_numpy(dtype=float)
    if a.shape != b.shape:
        return False
    scale = np.abs(np.nan_to_num(b, posinf=0, neginf=0)).max(axis=0)
    return bool(np.isclose(a, b, rtol=0, atol=1e-10 * scale).all())


def _encodable(value: Any) -> Any:
    """Return times as numbers, and text as a category, which formulaic recognises in every pandas version."""
    if type(value) in (pd.Series, np.ndarray) and value.ndim == 1 and pd.api.types.infer_dtype(value) == "string":
        return pd.Series(value).astype("category")
    if type(value) is pd.Series and value.dtype == object and holds_numbers(value):
        return value.astype(float)
    return time_as_numbers(value)


def _variable_factors(formula: Any) -> list[Any]:
    """Return each of a formula's factors once, without the constants."""
    factors = dict.fromkeys(chain.from_iterable(term.factors for term in formula))
    return [factor for factor in factors if factor.eval_method.value != "literal"]


def _looked_up(formula: Any, names: dict[str, str]) -> Any:
    """Return the formula with the given pieces of code replaced by names that are looked up."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    def replaced(factor: Any) -> Any:
        named = factor.eval_method.value == "python" and factor.expr in names
        return Factor(names[factor.expr], eval_method="lookup") if named else factor

    return SimpleFormula([Term(map(replaced, term.factors)) for term in formula])


def _as_code(name: str) -> str:
    """Spell a name as formulaic would if it took it for code."""
    with suppress(SyntaxError, ValueError), ignoring_warnings():
        return ast.unparse(ast.parse(name, mode="eval"))
    return name


def _plain(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column as numbers, dates or a category."""
    column = frame[name].reset_index(drop=True)
    if holds_numbers(column):
        column = read_covariates(frame, [name])[name]
        # The square of an age overflows the single byte in which Stata stores it.
        return column.astype(np.int64) if column.dtype.kind in "iu" and column.dtype.itemsize < 8 else column
    return column if is_time(column) else column.astype("category").cat.remove_unused_categories()


def _alike(old: pd.Series, new: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Give a variable one type in the fit's rows and in new ones, so that an expression treats them alike."""
    if isinstance(old.dtype, pd.CategoricalDtype):
        old = old.cat.add_categories([level for level in new.dropna().unique() if level not in old.cat.categories])
        return old, new.astype(object).astype(old.dtype)
    if new.isna().all():
        return old, old[:0].reindex(new.index)
    if is_time(old) != is_time(new) or isinstance(new.dtype, pd.CategoricalDtype):
        raise RefusalError(
            f"{old.name!r} holds {'dates or durations' if is_time(old) else 'numbers'} in the fit, but not in "
            "new_data. Convert it."
        )
    with suppress(ValueError, TypeError), np.errstate(invalid="ignore"):
        if (new.astype(old.dtype) == new).all():
            return old, new.astype(old.dtype)
    return (old.astype(float), new.astype(float)) if old.dtype == bool else (old, new)


def _missing(column: pd.Series) -> str:
    return f"{column.name!r} is missing in {count(int(column.isna().sum()), 'row')}"
