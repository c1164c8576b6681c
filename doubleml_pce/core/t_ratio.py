"""The ratio of an estimate to its standard error."""

import numpy as np

from doubleml_pce.core.types import Array


def t_ratio(values: Array, errors: Array) -> Array:
    """Divide by a standard error, which is zero for a quantity that the design or an assumption fixes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, values / errors)
