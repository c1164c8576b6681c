"""The probabilities of the strata of an ordered S under monotonicity.

Treatment moves a person up from their level under control, one level at a time, until they stop. At an inner level,
``theta`` is the odds of continuing for those who came from below, over the odds for those who started there. A binary
S has no inner level, so ``theta`` does not enter.
"""

import numpy as np

from doubleml_pce.scores.assumption import NumberOrRows
from doubleml_pce.scores.corrected import Corrected


class Transitions:
    """The joint distribution of S under control and under treatment, given X.

    ``at_least[arm][k]`` is P(S >= k) in an arm. It is 1 at the lowest level, and has a last entry of 0.
    """

    def __init__(self, at_least: list[list[Corrected]], theta: NumberOrRows) -> None:
        self._at_least = at_least
        self._theta = theta
        self._top = len(at_least[0]) - 2
        # Many pairs of levels pass through the same inner level, so its continuation probability is kept.
        self._continuations: dict[int, Corrected] = {}

    def probability(self, before: int, after: int) -> Corrected:
        """Return e, the probability of being at level ``before`` under control and at ``after`` under treatment."""
        if before == after == self._top:
            return self._q(0, before)
        if before == after:
            return self._q(0, before) - self._leaving(before)
        e = self._leaving(before)
        for k in range(before + 1, after):
            e = e * self._continuation(k)
        if after == self._top:
            return e
        return e * (1 - self._continuation(after))

    def _q(self, arm: int, k: int) -> Corrected:
        """Return P(S = k) in an arm."""
        return self._at_least[arm][k] - self._at_least[arm][k + 1]

    def _lifted(self, k: int) -> Corrected:
        """Return D_k, the probability that treatment takes S from below level k to it or above."""
        return self._at_least[1][k] - self._at_least[0][k]

    def _leaving(self, k: int) -> Corrected:
        """Return L_k, the probability of starting at a level below the top and leaving it."""
        if k == 0:
            return self._lifted(1)
        return self._lifted(k + 1) - self._lifted(k) * self._continuation(k)

    def _continuation(self, k: int) -> Corrected:
        """Return g_k, the probability that someone who arrives at an inner level from below moves on."""
        if k not in self._continuations:
            self._continuations[k] = self._compute_continuation(k)
        return self._continuations[k]

    def _compute_continuation(self, k: int) -> Corrected:
        theta = self._theta
        # The absolute values keep T_k, the probability of ever being at the level, positive where fitted curves cross.
        arriving = abs(self._lifted(k))
        departing = abs(self._lifted(k + 1))
        inverse_total = (0.5 * (self._q(0, k) + self._q(1, k) + arriving + departing)) ** -1
        if_independent = self._lifted(k + 1) * inverse_total
        if np.all(theta == 1):
            return if_independent

        # The further factor is C(u, v; theta) / (u v), with Plackett's copula C.
        u = arriving * inverse_total
        v = departing * inverse_total
        t = theta - 1
        root = (1 + 2 * t * (u * (1 - v) + v * (1 - u)) + t * t * (u - v) * (u - v)) ** 0.5
        return if_independent * (2 * theta) * (1 + t * (u + v) + root) ** -1
