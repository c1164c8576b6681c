"""Refuse a basis that is too large, before it is built."""

import ast
from collections.abc import Iterable, Mapping
from math import prod

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import Limit

#: The transforms of formulaic that give as many columns as they are asked for.
_SPLINES = ("bs", "cr", "cs", "cc", "poly")


def require_basis_size(n_rows: int, n_columns: int) -> None:
    """Refuse a basis beyond the limits."""
    Limit.BASIS_COLUMNS.require(n_columns, "The basis")
    Limit.BASIS_VALUES.require(n_rows * n_columns, f"A basis of {n_rows:,} rows times {n_columns:,} columns")


def require_spline_size(call: ast.Call, n_rows: int) -> None:
    """Refuse a call such as ``bs(age, df=50000)``, which would take minutes to evaluate."""
    if not isinstance(call.func, ast.Name) or call.func.id not in _SPLINES:
        return
    named = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for width in (*call.args[1:2], *named):
        if isinstance(width, ast.Constant) and isinstance(width.value, int):
            require_basis_size(n_rows, width.value)


def most_columns(terms: Iterable[Iterable[str]], values: Mapping[str, object]) -> int:
    """Count a formula's columns from its factors' values, as if no level were left out as the reference."""
    widths = {factor: _width(value) for factor, value in values.items()}
    return sum(prod(widths.get(factor, 1) for factor in term) for term in terms)


def _width(value: object) -> int:
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value)
    if isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2:
        return int(value.shape[1])
    column = pd.Series(value)
    if getattr(kind, "value", None) == "categorical" or not pd.api.types.is_numeric_dtype(column):
        return int(column.nunique())
    return 1
