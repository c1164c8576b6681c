"""Read the treatment, the outcome, weights, probabilities and clusters, however they are stored."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import count

_WORDS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
_LIKELY_ZERO = ("control", "placebo", "un", "no", "dead", "died")


def show(values: Any) -> str:
    """List the first few values."""
    plain = [value.item() if isinstance(value, np.generic) else value for value in list(values)[:6]]
    shown = [f"{value:g}" if isinstance(value, float) else repr(value) for value in plain]
    return ", ".join(shown[:5] + ["..."] * (len(shown) > 5))


def _word(value: Any) -> str:
    return str(value).strip().lower()


def require_complete(column: pd.Series) -> None:
    """Refuse a column with gaps."""
    missing = int(column.isna().sum())
    if missing:
        raise ValueError(
            f"{column.name!r} is missing in {count(missing, 'row')}. Fill them in, or drop them with "
            f"df.dropna(subset=[{column.name!r}])."
        )


def read_binary(column: pd.Series) -> Array:
    """Return 0 and 1 from numbers, booleans, or the words yes/no and true/false."""
    require_complete(column)
    codes, values = pd.factorize(column)
    words = [_word(value) for value in values]
    if all(word in _WORDS for word in words):
        return np.array([_WORDS[word] for word in words], dtype=np.int8)[codes]
    name = column.name
    distinct = sorted(
        {_WORDS.get(word, word): value for word, value in zip(words, values, strict=True)}.values(), key=_rank
    )
    if len(distinct) == 1:
        raise ValueError(
            f"{name!r} is {show(distinct)} in all {count(len(column), 'row')}, but must take the values 0 and 1."
        )
    if len(distinct) == 2:
        one = show(value for value, word in zip(values, words, strict=True) if word == _word(distinct[1]))
        recoded = f".isin([{one}])" if len(values) > 2 else f" == {one}"
        raise ValueError(
            f"{name!r} has the 2 values {show(distinct)}, and which of them means 1 is for you to say. "
            f"Recode it, for example df[{name!r}] = df[{name!r}]{recoded}"
        )
    example = f"> {show(distinct[:1])}" if pd.api.types.is_numeric_dtype(column) else f"== {show(distinct[-1:])}"
    raise ValueError(
        f"{name!r} must be binary, but has {len(distinct):,} values: {show(distinct)}. "
        f"Recode it, for example (df[{name!r}] {example})."
    )


def _rank(value: Any) -> tuple[int, Any]:
    """Order values so that the one likeliest to mean 0 comes first."""
    if isinstance(value, int | float | np.number):
        return 0, value
    return 1 if _word(value).startswith(_LIKELY_ZERO) else 2, _word(value)


def numbers_as_text(name: Any, rows: int, examples: Any) -> ValueError:
    """Return the error for numbers that were read as text."""
    return ValueError(
        f"{name!r} should hold numbers, but is text in {count(rows, 'row')}, such as {show(examples)}. Read the file "
        "with decimal=',' or na_values=['.'], or convert it: "
        f"pd.to_numeric(df[{name!r}].str.replace(',', '.'), errors='coerce')."
    )


def read_numbers(column: pd.Series, required: Array | None = None) -> Array:
    """Return floats, with NaN for gaps. Other text is refused, in the ``required`` rows if those are given."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, values = pd.factorize(column)
    parsed = pd.to_numeric(pd.Series([_WORDS.get(_word(v), _word(v)) for v in values], dtype=object), errors="coerce")
    numbers = np.append(parsed.to_numpy(dtype=float), np.nan)[codes]
    unreadable = np.isnan(numbers) & (codes >= 0) & (True if required is None else required)
    if unreadable.any():
        raise numbers_as_text(column.name, int(unreadable.sum()), column[unreadable].unique())
    return numbers


def read_weights(column: pd.Series) -> Array:
    """Return sampling weights, scaled to mean one."""
    require_complete(column)
    weights = read_numbers(column)
    bad = int((~np.isfinite(weights) | (weights < 0)).sum())
    if bad:
        raise ValueError(
            f"The weights {column.name!r} are negative or infinite in {count(bad, 'row')}. "
            "Correct them, or set them to 0 to leave those rows out."
        )
    if not weights.any():
        raise ValueError(
            f"The weights {column.name!r} are 0 in all {count(len(weights), 'row')}. Leave out weights_col."
        )
    return weights / weights.mean()


def read_propensity(column: pd.Series) -> Array:
    """Return known probabilities of treatment."""
    require_complete(column)
    values = read_numbers(column)
    bad = (values <= 0) | (values >= 1)
    if bad.any():
        raise ValueError(
            f"The known propensity {column.name!r} must lie strictly between 0 and 1, but is "
            f"{show(np.unique(values[bad]))} in {count(int(bad.sum()), 'row')}. Give it as a fraction, and drop "
            "rows whose treatment was certain: they have no counterpart in the other arm."
        )
    return values


def read_clusters(columns: list[pd.Series]) -> dict[Any, Array]:
    """Number the clusters of each variable. Of two nested variables, only the coarser is kept."""
    if len(columns) > 2:
        raise ValueError(f"cluster_cols names {len(columns)} columns, but at most 2 are supported. Keep the coarsest.")
    for column in columns:
        require_complete(column)
    codes = {column.name: pd.factorize(column)[0] for column in columns}
    if len(codes) == 2:
        coarse, fine = sorted(codes, key=lambda name: codes[name].max())
        parent = np.zeros(codes[fine].max() + 1, dtype=int)
        parent[codes[fine]] = codes[coarse]
        if np.array_equal(parent[codes[fine]], codes[coarse]):
            del codes[fine]
    for name, labels in codes.items():
        if labels.max() == 0:
            raise ValueError(f"{name!r} has 1 cluster, so no variance can be estimated. Leave it out of cluster_cols.")
    return codes
