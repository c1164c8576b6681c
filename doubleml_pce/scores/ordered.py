"""The probabilities of the strata of an ordered S under monotonicity.

People climb from their level under control. At an inner level, ``theta`` is the odds of going on for those who came
from below, over the odds for those who started there. Two levels have no inner one.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from doubleml_pce.scores.corrected import Corrected


def ladder(at_least: list[list[Corrected]], theta: Any) -> Callable[[int, int], Corrected]:
    """Return the probability of going from one level to another, given P(S >= level) in each arm, from 1 down to 0."""
    size = len(at_least[0]) - 1

    def at(arm: int, level: int) -> Corrected:
        return at_least[arm][level] - at_least[arm][level + 1]

    def lifted(level: int) -> Corrected:
        """The part that treatment takes from below a level to it or above."""
        return at_least[1][level] - at_least[0][level]

    @cache
    def going_on(level: int) -> Corrected:
        """The chance that someone who arrives at an inner level from below does not stay."""
        arriving, leaving = abs(lifted(level)), abs(lifted(level + 1))
        # The part that is ever at the level. The absolute values keep it positive where fitted curves cross.
        scale = (0.5 * (at(0, level) + at(1, level) + arriving + leaving)) ** -1
        chance = lifted(level + 1) * scale
        if np.all(theta == 1):
            return chance
        u, v, t = arriving * scale, leaving * scale, theta - 1
        root = (1 + 2 * t * (u * (1 - v) + v * (1 - u)) + t * t * (u - v) * (u - v)) ** 0.5
        return chance * (2 * theta) * (1 + t * (u + v) + root) ** -1

    def starting(level: int) -> Corrected:
        """The part that starts at a level below the top, and leaves it."""
        return lifted(level + 1) - lifted(level) * going_on(level) if level else lifted(1)

    def probability(before: int, after: int) -> Corrected:
        if before == after:
            return at(0, before) - starting(before) if before < size - 1 else at(0, before)
        e = starting(before)
        for level in range(before + 1, after):
            e = e * going_on(level)
        return e * (1 - going_on(after)) if after < size - 1 else e

    return probability
