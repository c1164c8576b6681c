"""Check what the user asks to vary, and lay out the grid."""

from dataclasses import fields
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import rescored, with_thin_cells
from doubleml_pce.analyses.sensitivity.result import Sensitivity
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import OutcomeModel
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


@analysis()
def sensitivity(
    fit: Fit, kind: type[Assumption], fixed: tuple[Assumption, ...], parameters: dict[str, Any]
) -> Sensitivity:
    """Check the request, and compute the grid. A parameter with a single value is held there."""
    variable = _check_request(kind, parameters)
    axes = {name: _axis(kind, name, parameters[name]) for name in variable if np.ndim(parameters.get(name, 0))}
    if not axes:
        raise RefusalError(
            f"Give a list of values for {' or '.join(variable)}. For a single value, use under().", "bad_argument"
        )
    first_values = {name: values[0] for name, values in axes.items()}
    if any(len(values) > 1 for values in axes.values()):
        axes = {name: values for name, values in axes.items() if len(values) > 1}
    if kind is Monotonicity:
        parameters = {"direction": "increasing" if fit.score.strata_model.step > 0 else "decreasing"} | parameters
    model = kind(**(parameters | first_values))
    # This refuses a fixed assumption of the same kind as the varied one.
    PCEScore(model, *fixed)
    fit = with_thin_cells(fit, model, *fixed)
    if isinstance(model, ExclusionRestriction):
        # The cells, the errors and the notes are then those of an instrument.
        fixed = (*fixed, model)
    elif isinstance(model, OutcomeModel):
        fit = fit.unrestricted()
    return Sensitivity(rescored(fit, *fixed), model.map_rows(fit.sample.per_row), axes)


def _check_request(kind: type[Assumption], parameters: dict[str, Any]) -> list[str]:
    """Refuse unknown parameters and too large a grid, and return the names of all that the kind can vary."""
    if not (isinstance(kind, type) and issubclass(kind, Assumption)):
        raise WrongTypeError(
            f"The first argument must be a class, as in sensitivity(MeanRatio, eps1=[0.9, 1, 1.1]), not {kind!r}."
        )
    known = [field.name for field in fields(kind)]
    variable = [name for name in known if name != "direction"]
    if not variable:
        raise RefusalError(
            f"{kind.__name__} has no parameter to vary. Use a model such as MeanDifference or DefierRatio.",
            "bad_argument",
        )
    for name in parameters:
        if name not in known:
            raise RefusalError(
                f"{kind.__name__} has no parameter {name!r}. {suggestion(name, variable)}", "bad_argument"
            )
    sizes = {name: len(values) for name, values in parameters.items() if pd.api.types.is_list_like(values)}
    for name, size in sizes.items():
        Limit.POINTS.require(size, name)
    Limit.GRID.require(prod(sizes.values()), " by ".join(sizes))
    return variable


def _axis(kind: type[Assumption], name: str, values: Any) -> Array:
    if np.ndim(values) != 1 or not len(values):
        raise RefusalError(f"{name} must be a list of values, but has shape {np.shape(values)}.", "wrong_shape")
    axis = pd.unique(np.asarray(values, dtype=float))
    # Building the assumption checks each value.
    for value in axis:
        kind(**{name: value})
    return axis
