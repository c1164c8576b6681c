"""What all data sets share: their seeds, and the forms in which they are returned."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.model.data import DoubleMLPCEData


def packaged(
    frame: pd.DataFrame,
    y_col: str,
    d_col: str,
    s_col: str,
    x_cols: list[str],
    return_type: Any,
    others: tuple[str, ...] = (),
    **design: Any,
) -> Any:
    """Return the named columns as ``DoubleMLPCEData`` or as a DataFrame."""
    outcome_cols = [y_col, design["event_col"]] if "event_col" in design else [y_col]
    frame = frame[[*outcome_cols, d_col, s_col, *others, *x_cols]].copy()
    if return_type in ("DataFrame", pd.DataFrame):
        return frame
    if return_type in ("DoubleMLPCEData", DoubleMLPCEData):
        return DoubleMLPCEData(frame, y_col, d_col, s_col, x_cols, **design)
    message = f"return_type must be 'DoubleMLPCEData' or 'DataFrame', but is {return_type!r}."
    raise RefusalError(message, "bad_argument")


def generator_for(random_state: int | np.random.Generator | None) -> np.random.Generator:
    """Return the generator of a simulation. Without a seed, NumPy's global state is followed."""
    if random_state is None:
        random_state = np.random.randint(2**31 - 1)  # noqa: NPY002
    return np.random.default_rng(random_state)
