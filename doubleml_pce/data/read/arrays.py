"""Put arrays of equal length together as a table."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError


def assembled(given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """Return the table, and the names of the columns that came from each argument that was given."""
    given = {name: values for name, values in given.items() if values is not None}
    parts = {name: _as_columns(values, name) for name, values in given.items()}
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(part):,}" for name, part in parts.items())
        raise RefusalError(f"All arrays must have the same number of rows, but {lengths}.")
    indexes = {name: values.index for name, values in given.items() if isinstance(values, pd.Series | pd.DataFrame)}
    index = next(iter(indexes.values()), pd.RangeIndex(len(parts["y"])))
    for name, other_index in indexes.items():
        if not other_index.equals(index):
            raise RefusalError(
                f"The index of {name} differs from that of {next(iter(indexes))}. Align them with .reindex(), "
                "or pass .to_numpy() if their rows are in the same order."
            )
    return pd.concat(parts.values(), axis=1).set_axis(index), {name: list(part) for name, part in parts.items()}


def _as_columns(values: Any, name: str) -> pd.DataFrame:
    frame = pd.DataFrame(values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values))
    frame = frame.reset_index(drop=True)
    if name == "x" and isinstance(values, pd.DataFrame):
        return frame
    prefix = {"x": "X", "cluster_vars": "cluster_var"}.get(name)
    if prefix is None and frame.shape[1] != 1:
        raise RefusalError(f"{name} must be one column, but has {frame.shape[1]}.")
    return frame.set_axis([name] if prefix is None else [f"{prefix}{j + 1}" for j in range(frame.shape[1])], axis=1)
