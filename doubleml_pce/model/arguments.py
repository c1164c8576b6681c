"""Check the model's plain arguments, and write them out as code."""

import inspect
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from doubleml.utils import PSProcessorConfig

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import literal
from doubleml_pce.scores.score import PCEScore

#: An argument whose code is longer than this is written as a name.
_LONGEST_CODE = 120


def require(is_valid: bool, name: str, expected: str, value: object) -> None:
    """Refuse an argument that is not what was ``expected``."""
    if not is_valid:
        raise WrongTypeError(f"{name} must be {expected}, but is {value!r}.")


def require_flags(**flags: object) -> None:
    """Refuse any of the arguments that is not True or False."""
    for name, value in flags.items():
        require(isinstance(value, bool), name, "True or False", value)


def plain_int(number: Any) -> Any:
    """Turn a NumPy integer, which DoubleML refuses, into Python's. Anything else is left for later checks."""
    return int(number) if isinstance(number, np.integer) else number


def checked_seed(random_state: int | None) -> int | None:
    """Return the seed, after checking it."""
    seed = plain_int(random_state)
    is_valid = seed is None or (isinstance(seed, int) and seed >= 0)
    require(is_valid, "random_state", "None or an integer >= 0", seed)
    return seed


def require_one_propensity(ml_m: object, propensity_col: Hashable) -> None:
    """Refuse an ``ml_m`` that the data's known probabilities would take the place of."""
    if not (isinstance(ml_m, str) and ml_m == "auto"):
        raise RefusalError(
            f"The data have the known probabilities {propensity_col!r}, so ml_m would be ignored. Leave out ml_m, or "
            "else propensity_col.",
            "ignored_setting",
            [propensity_col],
        )


def as_code(constructor: Callable[..., None], given: dict[str, Any]) -> Iterator[str]:
    """Yield the keyword arguments that differ from their defaults. An object stands under its argument's name."""
    for name, parameter in inspect.signature(constructor).parameters.items():
        if parameter.default is not parameter.empty and name != "accept":
            code = _code(given[name])
            if code != _code(parameter.default):
                yield f"{name}={code if code and len(code) <= _LONGEST_CODE else name}"


def _code(value: object) -> str | None:
    """Return the code of a value, if it can be written out."""
    if isinstance(value, PCEScore):
        if any(_code(parameter) is None for model in value.models for parameter in model.parameters.values()):
            return None
        defaults = list(map(repr, PCEScore().models))
        return f"PCEScore({', '.join(repr(model) for model in value.models if repr(model) not in defaults)})"
    if isinstance(value, list | tuple):
        return literal(list(value)) if len(value) < _LONGEST_CODE and all(map(_code, value)) else None
    return literal(value) if value is None or isinstance(value, str | int | float | np.number) else None


def sets_threshold(config: PSProcessorConfig | None) -> bool:
    """Say whether the user chose a clipping threshold. A configuration that is given for its calibration does not."""
    if config is None:
        return False
    return not config.calibration_method or config.clipping_threshold != PSProcessorConfig().clipping_threshold


def checked_config(config: PSProcessorConfig | None) -> PSProcessorConfig:
    """Return the default configuration, or a copy of the user's, so that editing theirs changes no model."""
    if config is None:
        return PSProcessorConfig()
    require(isinstance(config, PSProcessorConfig), "ps_processor_config", "a PSProcessorConfig", config)
    return replace(config)
