"""Refuse numbers whose squares a float cannot hold: every variance would be infinite, or zero."""

from collections.abc import Hashable

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.snippets import assignment, column_code

#: Floats end near 1e308 and 1e-308. This leaves room for sums of squares over many rows.
LARGEST = 1e150


def require_usable_scale(name: Hashable, values: Array) -> None:
    """Refuse a column with huge values, or with only tiny ones. Missing values are ignored."""
    largest = max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0))
    if largest == 0 or 1 / LARGEST <= largest <= LARGEST:
        return
    sizes = np.abs(values)
    numbers = f"{column_code(name)}.astype(float)"
    rescale = assignment(name, f"{numbers} / 1e{int(np.log10(largest))}")
    if largest < 1:
        raise RefusalError(
            f"{name!r} is too small to compute with: at most {largest:.3g} in size in all "
            f"{count(len(values), 'row')}. Change its unit: {rescale}."
        )
    found = (
        f"{name!r} is too large to compute with in {count(int((sizes > LARGEST).sum()), 'row')}, up to {largest:.3g}."
    )
    if not ((sizes > 0) & (sizes < LARGEST**0.5)).any():
        raise RefusalError(f"{found} Change its unit: {rescale}.")
    # Another unit would turn the ordinary values into zeros.
    masked = assignment(name, f"{numbers}.mask({numbers}.abs() > {LARGEST})")
    raise RefusalError(
        f"{found} If those are codes or errors, mark them as missing: {masked}. Otherwise take logarithms."
    )


def require_comparable_weights(name: Hashable, weights: Array) -> None:
    """Refuse a few weights so large that adding the others to them changes nothing."""
    largest = weights.max()
    heavy = int((weights > largest * np.finfo(float).eps).sum())
    if heavy < np.count_nonzero(weights) / 2 and (heavy < 10 or largest > LARGEST):
        raise RefusalError(
            f"The weights {name!r} reach {largest:.3g} in {count(heavy, 'row')}, beside which the other rows count "
            "for nothing. Correct them: they may be codes for missing, or come from a probability of zero."
        )
