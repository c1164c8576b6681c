"""Recover the decimals that a column of single precision stands for."""

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array

#: Single precision keeps any decimal of six significant digits.
_SHORT_DECIMAL = "%.6g"
#: So many values are tried first, which spares most columns the rest of the work.
_FIRST_VALUES = 100


def as_recorded(values: Array) -> Array:
    """Return the decimals, if all values are short decimals in single precision. Otherwise return the values.

    Stata and Parquet files often hold 0.3 as 0.30000001. Everyone with that value would then fall on the wrong side of
    a threshold, a horizon or a margin of 0.3.
    """
    finite = np.isfinite(values)
    numbers = values[finite]
    if _short_decimals(numbers[:_FIRST_VALUES]) is None:
        return values
    positions, distinct = pd.factorize(numbers)
    decimals = _short_decimals(distinct)
    if decimals is None:
        return values
    recorded = values.copy()
    recorded[finite] = decimals[positions]
    return recorded


def _short_decimals(values: Array) -> Array | None:
    """Return the short decimals that single precision stores as these values, or None if a value has none."""
    decimals = np.char.mod(_SHORT_DECIMAL, values).astype(float)
    with np.errstate(over="ignore"):
        stored = decimals.astype(np.float32)
    return decimals if np.array_equal(stored, values) else None
