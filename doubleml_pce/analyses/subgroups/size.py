"""Refuse a basis that is too large, before it is built."""

import ast

from doubleml_pce.core.limits import Limit

#: The transforms of formulaic that give as many columns as they are asked for.
_SPLINES = ("bs", "cr", "cs", "cc", "poly")


def require_basis_size(n_rows: int, n_columns: int) -> None:
    """Refuse a basis beyond the limits."""
    Limit.BASIS_COLUMNS.require(n_columns, "The basis")
    Limit.BASIS_VALUES.require(n_rows * n_columns, f"A basis of {n_rows:,} rows times {n_columns:,} columns")


def spline_width(code: ast.AST) -> int:
    """Return the most columns that a call such as ``bs(age, df=50000)`` in some code asks for, or else 1."""
    widths = [1]
    for call in ast.walk(code):
        if isinstance(call, ast.Call) and getattr(call.func, "id", None) in _SPLINES:
            named = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
            constants = [node.value for node in (*call.args[1:2], *named) if isinstance(node, ast.Constant)]
            widths += [value for value in constants if isinstance(value, int)]
    return max(widths)
