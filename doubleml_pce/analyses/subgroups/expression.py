"""One Python expression of a formula, such as ``I(age - age.mean())``, tied to the rows of the fit."""

import ast
import builtins
import re
from collections.abc import Callable, Container, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.subgroups.size import require_spline_size
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.data.covariates import read_covariates

_TEXT_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")
_NUMBERS = ("decimal", "floating", "integer", "mixed-integer-float")
#: The words with which an expression asks which values are missing, and those with which it fills them in.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "interpolate", "ffill", "bfill", "fmax", "fmin"}
_FILLS |= {"nan", "na", "fill_value"}


@dataclass(frozen=True)
class Columns:
    """The columns that an expression may name. Each is only read when it is asked for."""

    names: Container[Hashable]
    read: Callable[[Hashable], pd.Series]
    n_rows: int


class Expression(ast.NodeTransformer):
    """Keeps all that the expression learns from the fit's rows: means, quantiles, knots, bins and ranks.

    It must be called on those rows first.
    """

    def __init__(self, code: str, fitted: Columns) -> None:
        self._fitted = fitted
        self._kept: dict[str, Any] = {}
        # A name in backticks becomes a string, so that it cannot be run.
        quoted = _TEXT_OR_BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", code)
        tree = ast.parse(quoted.strip(), mode="eval").body
        #: The names whose missing values the expression looks for, and those whose missing values it fills in.
        self.tested = set(_names_beside(tree, _TESTS))
        self.filled = set(_names_beside(tree, _FILLS))
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            require_spline_size(call, fitted.n_rows)
            if isinstance(call.func, ast.Name) and call.func.id in fitted.names:
                # A column called C or log does not hide the function.
                call.func = ast.Name(_Scope.FUNCTION + call.func.id, ast.Load())
        with np.errstate(all="ignore"):
            self._tree = self.visit(tree)

    def __call__(self, columns: Columns) -> Any:
        """Evaluate the expression on any rows."""
        return self._run(self._tree, columns)

    def _run(self, node: ast.expr, columns: Columns) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, _Scope(columns, self._kept))

    def _keep(self, value: Any) -> ast.Name:
        name = f"__kept_{len(self._kept)}"
        self._kept[name] = value
        return ast.Name(name, ast.Load())

    def visit(self, node: ast.AST) -> Any:
        """Replace each summary of the rows by its value in the fit."""
        if isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            # These have variables of their own, so their parts cannot be evaluated alone.
            return node
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            value = self._run(node, self._fitted)
            if _is_summary(value, self._fitted.n_rows):
                if isinstance(node, ast.Call) and np.any(pd.isna(value)):
                    raise RefusalError(f"{ast.unparse(node)} is missing, and every comparison with it would be false.")
                return self._keep(value)
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Give a memory to the functions that learn from their rows."""
        function = self._run(node.func, self._fitted)
        if function in (np.zeros, np.ones, np.full):
            # A length is a summary, but here it has to follow the rows.
            return node
        self.generic_visit(node)
        if getattr(function, "__is_stateful_transform__", False):
            node.func = self._keep(partial(_transform, function, {}))
        elif function in (pd.cut, pd.qcut):
            node.func = self._keep(partial(_cut, function, {}))
        elif isinstance(node.func, ast.Attribute) and getattr(function, "__func__", None) is pd.Series.rank:
            node.args.insert(0, node.func.value)
            node.func = self._keep(partial(_rank, {}))
        return node


class _Scope(dict[str, Any]):
    """Hands out the columns on demand, so that no spelling reaches one unseen."""

    FUNCTION = "__function_"

    def __init__(self, columns: Columns, kept: dict[str, Any]) -> None:
        super().__init__(kept)
        self._columns = columns

    def __missing__(self, name: str) -> Any:
        from formulaic.transforms import TRANSFORMS

        if name in self._columns.names:
            return self._columns.read(name)
        functions = vars(builtins) | TRANSFORMS | {"pd": pd, "Q": self._columns.read}
        return functions[name.removeprefix(self.FUNCTION)]


def holds_numbers(column: pd.Series) -> bool:
    """Say whether the learners read a column as numbers. A database's decimals arrive as Python objects."""
    return pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column, skipna=True) in _NUMBERS


def is_time(values: Any) -> bool:
    """Say whether the values are a column of dates, periods or durations."""
    return type(values) is pd.Series and pd.api.types.infer_dtype(values, skipna=True) in _TIMES


def time_as_numbers(values: Any) -> Any:
    """Return dates, periods and durations as the learners see them, and anything else as it is."""
    return read_covariates(values.to_frame(values.name), [values.name]).iloc[:, 0] if is_time(values) else values


def _is_summary(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return len(value) != n_rows and all(_is_summary(part, n_rows) for part in parts)
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
        return n_rows not in value.shape
    return pd.api.types.is_scalar(value)


def _names_beside(tree: ast.expr, words: set[str]) -> Iterator[Any]:
    """Yield the names and strings in each operation that uses one of the words."""
    for node in ast.walk(tree):
        if _words(node) & words:
            yield from (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
            yield from (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))


def _words(node: ast.AST) -> set[str | None]:
    """Return what names an operation: its method, its keywords, and the functions and constants handed to it."""
    if isinstance(node, ast.Compare) and ast.dump(node.left) == ast.dump(node.comparators[0]):
        return {"isna"}
    if not isinstance(node, ast.Call):
        return set()
    parts: list[ast.AST] = [node.func]
    for argument in node.args:
        if isinstance(argument, ast.Lambda | ast.Attribute):
            parts.extend(ast.walk(argument))
    attributes = {getattr(part, "attr", None) for part in parts}
    return attributes | {keyword.arg for keyword in node.keywords}


def _transform(function: Callable[..., Any], state: dict[str, Any], x: Any, /, *args: Any, **options: Any) -> Any:
    return function(time_as_numbers(x), *args, _state=state, **options)


def _cut(function: Callable[..., Any], state: dict[str, Any], /, x: Any, *args: Any, **options: Any) -> Any:
    if state:
        return pd.cut(pd.Series(x), **state)
    binned, edges = function(pd.Series(x), *args, retbins=True, **options)
    state.update(
        bins=edges,
        labels=binned.cat.categories if binned.dtype == "category" else False,
        right=options.get("right", True),
        include_lowest=options.get("include_lowest", function is pd.qcut),
    )
    return binned


def _rank(state: dict[str, Any], x: pd.Series, /, *args: Any, **options: Any) -> pd.Series:
    """Rank among the fit's rows. A value between two of theirs gets a rank between theirs."""
    if not pd.api.types.is_numeric_dtype(x):
        return x.rank(*args, **options)
    if state:
        return pd.Series(np.interp(x.astype(float), **state), index=x.index)
    ranks = x.rank(*args, **options)
    by_value = ranks.groupby(x.astype(float)).mean()
    state.update(xp=by_value.index.to_numpy(), fp=by_value.to_numpy())
    return ranks
