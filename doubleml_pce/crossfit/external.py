"""Check predictions that the user made elsewhere."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample


def check_external(given: Any, sample: Sample, keys: list[str], plan: Plan, n_rep: int) -> dict[str, Array]:
    """Return copies of the external predictions that the plan has a use for, one column a repetition."""
    if given is None:
        return {}
    treatment = sample.names.z
    if not isinstance(given, dict) or list(given) != [treatment] or not isinstance(given[treatment], dict):
        found = list(given) if isinstance(given, dict) else type(given).__name__
        raise RefusalError(
            f"external_predictions must look like {{{treatment!r}: {{'ml_m': array, ...}}}}, but has {found}.",
            "bad_external",
        )
    external = {}
    for key, values in given[treatment].items():
        if key not in keys:
            raise RefusalError(
                f"external_predictions has {key!r}, which is not one of the nuisances {keys}.", "bad_external"
            )
        if values is None or key not in plan.table:
            continue
        if reason := plan.table[key].why_not_external:
            raise RefusalError(f"{key} cannot be predicted externally: {reason}", "not_external")
        checked = _check_predictions(values, plan.table[key], sample, n_rep)
        if key not in plan.known:
            external[key] = checked
        elif not np.allclose(checked.T, plan.table[key].known_value(sample)):
            raise RefusalError(
                f"{key} is fixed by the design, and the external predictions differ from it. Leave them out.",
                "conflicting_settings",
            )
    return external


def _check_predictions(values: Any, nuisance: Nuisance, sample: Sample, n_rep: int) -> Array:
    what = f"The external prediction {nuisance.key}"
    n = len(sample)
    if isinstance(values, pd.Series | pd.DataFrame):
        values = sample.align(values, what)
    array = np.array(values, dtype=float)
    shapes: list[tuple[int, ...]] = [(n, n_rep), (n, n_rep, 1)]
    if n_rep == 1:
        shapes.append((n,))
    if array.shape not in shapes:
        raise RefusalError(
            f"{what} must have shape (n_obs, n_rep) = {(n, n_rep)}, but has shape {array.shape}.", "wrong_shape"
        )
    array = array.reshape(n, n_rep)
    # A row of weight 0 may lack its predictions. One half is admissible for every nuisance.
    array[~sample.rows()[:, None] & ~np.isfinite(array)] = 0.5
    bad = int((~np.isfinite(array)).any(axis=1).sum())
    if bad:
        raise RefusalError(
            f"{what} is missing or infinite in {count(bad, 'row')}. Predict for all rows, also outside its cell.",
            "missing_values",
        )
    outside = int(((array < 0) | (array > 1)).any(axis=1).sum())
    if outside and not nuisance.is_outcome:
        raise RefusalError(
            f"{what} is a probability, but lies outside [0, 1] in {count(outside, 'row')}. Use predict_proba.",
            "not_probability",
        )
    return array
