"""Check predictions that the user made elsewhere."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import TREATMENT, key_of
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design


def check_external(given: Any, sample: Sample, design: Design, plan: Plan, n_rep: int) -> dict[str, Array]:
    """Return copies of the external predictions that the plan has a use for, one column a repetition."""
    if given is None:
        return {}
    treatment = sample.names.z
    if not isinstance(given, dict) or list(given) != [treatment] or not isinstance(given[treatment], dict):
        found = list(given) if isinstance(given, dict) else type(given).__name__
        raise RefusalError(
            f"external_predictions must look like {{{treatment!r}: {{'ml_m': array, ...}}}}, but has {found}."
        )
    external = {}
    keys = _admissible_keys(sample, design, plan)
    for key, values in given[treatment].items():
        if sample.names.s_continuous and key != TREATMENT:
            raise RefusalError(
                f"With s_continuous, only {TREATMENT} can be predicted externally, but external_predictions has "
                f"{key!r}. Pass the model behind it as a learner."
            )
        if key not in keys:
            raise RefusalError(f"external_predictions has {key!r}, which is not one of the nuisances {keys}.")
        if values is None or key not in plan.table:
            continue
        if plan.table[key].is_hazard:
            raise RefusalError(
                f"{key} cannot be predicted externally: with event_col it stands for a hazard in every bin of time, "
                "and survival() fits it again. Pass a classifier as its learner."
            )
        checked = _check_predictions(values, plan.table[key], sample, n_rep)
        if key not in plan.known:
            external[key] = checked
        elif not np.allclose(checked.T, plan.table[key].known_value(sample)):
            raise RefusalError(
                f"{key} is fixed by the design, and the external predictions differ from it. Leave them out."
            )
    return external


def _admissible_keys(sample: Sample, design: Design, plan: Plan) -> list[str]:
    """Return the keys that may be given. Those of cells that no requested stratum needs are among them."""
    keys = [key_of("ml_g", *cell) for cell in design.counts]
    keys += [nuisance.key for nuisance in (*plan.assignment, *plan.principal_scores)]
    if sample.attrition or design.outcome.is_censored:
        keys += [key_of("ml_c", z) for z in design.arms]
        keys += [key_of("ml_c", *cell) for cell in design.counts]
    return keys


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
        raise RefusalError(f"{what} must have shape (n_obs, n_rep) = {(n, n_rep)}, but has shape {array.shape}.")
    array = array.reshape(n, n_rep)
    # A row of weight 0 may lack its predictions. One half is admissible for every nuisance.
    array[~sample.rows()[:, None] & ~np.isfinite(array)] = 0.5
    bad = int((~np.isfinite(array)).any(axis=1).sum())
    if bad:
        raise RefusalError(
            f"{what} is missing or infinite in {count(bad, 'row')}. Predict for all rows, also outside its cell."
        )
    outside = int(((array < 0) | (array > 1)).any(axis=1).sum())
    if outside and not nuisance.is_outcome:
        raise RefusalError(
            f"{what} is a probability, but lies outside [0, 1] in {count(outside, 'row')}. Use predict_proba."
        )
    return array
