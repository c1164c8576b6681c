"""Check and evaluate the user's functions of the pair (s1, s0)."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.types import Array

PairFunction: TypeAlias = Callable[[Array, Array], ArrayLike]

#: Each function is evaluated at some 800 pairs a row.
_MOST_FUNCTIONS = 50


def checked_functions(given: object, argument: str, example: str) -> dict[Hashable, PairFunction]:
    """Return the functions by name."""
    if not isinstance(given, Mapping) or not given or not all(map(callable, given.values())):
        raise WrongTypeError(
            f"{argument} must be a dict of functions of (s1, s0), such as {example}, but is {given!r}."
        )
    if len(given) > _MOST_FUNCTIONS:
        raise RefusalError(
            f"{argument} has {len(given):,} functions, but at most {_MOST_FUNCTIONS} are supported.", "over_limit"
        )
    return dict(given)


def evaluated(functions: Mapping[Hashable, PairFunction], s1: Array, s0: Array) -> Array:
    """Return the functions' values along a new first axis. They get flat copies, which they may change."""
    values = np.empty((len(functions), s1.size))
    for row, (name, function) in zip(values, functions.items(), strict=True):
        with np.errstate(all="ignore"):
            found = np.asarray(function(s1.flatten(), s0.flatten()), dtype=float)
        if found.shape not in ((), row.shape):
            raise RefusalError(
                f"{name!r} must return one value for each pair, but returned shape {found.shape}.", "wrong_shape"
            )
        row[:] = found
        undefined = ~np.isfinite(row)
        if undefined.any():
            pair = f"s1={s1.flat[undefined.argmax()]:g}, s0={s0.flat[undefined.argmax()]:g}"
            raise RefusalError(
                f"{name!r} is missing or infinite at {pair}. Define it for every pair of values of S.",
                "undefined_function",
            )
    return values.reshape(len(functions), *s1.shape)
