"""Return a data set in the form that the user asked for."""

from typing import Any

import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce.data.pce_data import DoubleMLPCEData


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
    frame = frame[[y_col, *filter(None, [design.get("event_col")]), d_col, s_col, *others, *x_cols]].copy()
    if return_type in ("DataFrame", pd.DataFrame):
        return frame
    if return_type in ("DoubleMLPCEData", DoubleMLPCEData):
        return DoubleMLPCEData(frame, y_col, d_col, s_col, x_cols, **design)
    raise RefusalError(f"return_type must be 'DoubleMLPCEData' or 'DataFrame', but is {return_type!r}.")
