"""Check the types of the model's plain arguments."""

from dataclasses import replace
from typing import Any

import numpy as np
from doubleml.utils import PSProcessorConfig

from doubleml_pce.core.errors import WrongTypeError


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
