"""Check the covariates, and give them the plain types that learners expect."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from doubleml_pce._warnings import Symptom, count
from doubleml_pce.data.columns import numbers_as_text

_NUMBER = r"[-+]?[$€£]?\s?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?\s?[%$€£]?"
_PLACEHOLDER = r"\.[a-z]?|[-–—.?*]*|n\.?/?a\.?|#n/a|nan|null|missing"
#: Text with more distinct numbers than this is not taken for the labels of a factor.
_MOST_NUMBERED_LEVELS = 20


def read_covariates(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return the covariates under a plain row index: NumPy numbers and booleans, text, and categories."""
    x = frame[names].reset_index(drop=True)
    for position in range(x.shape[1]):
        column = x.iloc[:, position]
        plain = _plain(column)
        if plain is not column:
            x.isetitem(position, plain)
    return x


def _plain(column: pd.Series) -> pd.Series:
    dtype, name = column.dtype, column.name
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "biuf":
        if dtype.kind == "f" or column.hasnans:
            column = column if dtype == np.float64 else _floats(column)
            infinite = int(np.isinf(column.to_numpy()).sum())
            if infinite:
                raise ValueError(
                    f"The covariate {name!r} is infinite in {count(infinite, 'row')}. Transform it, or mark those "
                    f"as missing: df[{name!r}].replace([np.inf, -np.inf], np.nan)."
                )
            return column
        return column if isinstance(dtype, np.dtype) else column.astype(bool if dtype.kind == "b" else np.int64)
    values = column.astype(object).where(column.notna(), np.nan)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return _plain(values.astype(float))
    if dtype.kind in "mMc" or kind not in ("string", "mixed", "mixed-integer"):
        raise TypeError(
            f"The covariate {name!r} has type {dtype}, which learners cannot use. Turn it into numbers (for a date, "
            f"df[{name!r}].dt.year), or leave it out of x_cols."
        )
    _refuse_numbers(values)
    if kind != "string":
        return values.map(str, na_action="ignore")
    return column if getattr(dtype, "na_value", None) is not pd.NA else values


def _floats(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _refuse_numbers(column: pd.Series) -> None:
    """Refuse text that is a misread numeric column. A few whole numbers are taken for the labels of a factor."""
    counts = column.value_counts()
    words = pd.Series([str(value).strip().lower() for value in counts.index], dtype=object)
    number, placeholder = (words.str.fullmatch(pattern).to_numpy(dtype=bool) for pattern in (_NUMBER, _PLACEHOLDER))
    many = number.sum() > _MOST_NUMBERED_LEVELS and number.mean() > 0.8
    spoilt = number.any() and (number | placeholder).all() and not words.str.fullmatch(r"-?\d+").all()
    if many or spoilt:
        odd = pd.to_numeric(words, errors="coerce").isna().to_numpy()
        blamed = counts[odd] if odd.any() else counts
        error = numbers_as_text(column.name, int(blamed.sum()), blamed.index)
        raise ValueError(f"{error} If the values are labels, say so with df[{column.name!r}].astype('category').")


def identifier_warnings(x: pd.DataFrame) -> list[str]:
    """Return a warning for each column of whole numbers or text that differs in every row."""
    return [
        Symptom.IDENTIFIER(
            f"{name!r} has a different value in each of the {len(x):,} rows. If it labels the rows, "
            "drop it or list the covariates in x_cols."
        )
        for name, column in x.items()
        if len(x) >= 30 and _could_label(column.iloc[:1000]) and _could_label(column)
    ]


def _could_label(column: pd.Series) -> bool:
    return (column.dtype.kind != "f" or bool((column % 1 == 0).all())) and column.is_unique
