"""How far a fitted probability may fall before it is raised, so that it can be divided by."""

import numpy as np

from doubleml_pce.core.types import Array

#: A floor is lowered in steps of this factor.
_STEP = 2**-0.5
#: A floor that had to be lowered is lowered by this factor more. At the observed rate itself it would clip the folds
#: whose predictions are low by chance, and shorten the intervals.
_ROOM = 0.5


def supported_floor(chances: Array, exposed: Array, events: Array, highest: Array | float, slack: float) -> Array:
    """Return a floor, up to ``highest``, that the rows below it bear out.

    Raising their chances to the floor claims that the event is that common among them. The floor is lowered until
    that claim exceeds their events by no more than the ``slack``. So it stays where a few predictions are low by
    mistake, and it falls below the observed rate where many are rightly low.

    ``exposed`` weighs the rows that could have had the event, and ``events`` those that had it. The last axis is the
    rows. It has length 1 in the result.
    """
    chances, exposed, events = np.broadcast_arrays(chances, exposed, events)
    floor = np.full((*chances.shape[:-1], 1), highest)
    is_low = (chances < floor).reshape(-1, chances.shape[-1]).any(axis=0)
    chances, exposed, events = (values[..., is_low] for values in (chances, exposed, events))
    while True:
        below = chances < floor
        excess = np.sum(below * (floor * exposed - events), axis=-1, keepdims=True)
        is_too_high = excess > slack
        if not is_too_high.any():
            return np.where(floor < highest, _ROOM * floor, floor)
        floor = np.where(is_too_high, _STEP * floor, floor)
